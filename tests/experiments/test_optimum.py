import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

from psp_control.experiments.optimum.plots import optimum_figure
from psp_control.experiments.optimum.run import optimum
from psp_control.simulation.problem.loading import load_problem

MINIMUM_TIME = Path(__file__).parents[2] / "examples" / "minimum-time.toml"


@pytest.mark.slow
def test_json_is_all_that_is_printed(psp):
    result = psp("optimum", "lunar-descent", "--set", "start_altitude=50e3", "--json").json
    assert result["time"] == result["cost"] == approx(1012.2919, abs=0.01)
    assert result["state"]["v"] == approx(-5)
    assert abs(result["miss"]["h"]) < 0.01


@pytest.mark.slow
def test_the_summary_for_people(psp):
    outcome = psp("optimum", "lunar-vertical", "--method", "pontryagin", "--starts", "1")
    assert "The least cost is 26.54948." in outcome.out
    assert "Ignition: 11.88923" in outcome.out


@pytest.mark.slow
def test_a_sweep_with_its_table_and_figure(psp):
    files = "--csv", "out/path.csv", "--plot", "out/path.png"
    rows = psp("optimum", MINIMUM_TIME, "--sweep", "distance=1,4", *files, "--json").json["sweep"]
    assert [row["set"] for row in rows] == [{"distance": 1}, {"distance": 4}]
    assert [row["time"] for row in rows] == approx([2, 4], abs=1e-4)
    header, first, *_, last = csv.reader(Path("out/path.csv").read_text().splitlines())
    assert header == ["distance", "t", "x", "v", "u"]
    assert list(map(float, first)) == approx([1, 0, 1, 0, -1], abs=1e-3)
    assert list(map(float, last)) == approx([4, 4, 0, 0, 1], abs=1e-3)
    assert Path("out/path.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_sweep_goes_on_after_a_failure(psp):
    outcome = psp("optimum", MINIMUM_TIME, "--sweep", "distance=100,1", "--starts", "3", "--json")
    too_far, near = json.loads(outcome.out)["sweep"]
    assert outcome.status == 1
    assert "infeasible" in too_far["failure"]
    assert near["time"] == approx(2, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "options"),
    [("lunar-vertical", "--set max_flow=0.5"), ("lunar-descent", "--set thrust=100 --starts 1")],
)
def test_too_little_thrust_to_land(psp, problem, options):
    outcome = psp("optimum", problem, *options.split(), "--json")
    assert (outcome.status, outcome.out) == (1, "")
    assert "infeasible" in outcome.err
    assert "strong enough" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--method", "colocation"], "Did you mean 'collocation'?"),
        (["--method", "pontryagin"], "does not fit"),
        (["--intervals", "0"], "--intervals"),
        (["--starts", "0"], "--starts"),
        (["--time-limit", "nan"], "--time-limit"),
        (["--sweep", "thrus=1,2"], "thrust"),
        (["--sweep", "thrust=1,2", "--set", "thrust=3"], "Keep one"),
        (["--plot", "figure.doc"], ".png"),
        (["--csv", "mine.csv"], "already exists"),
    ],
)
def test_bad_input(psp, arguments, message):
    Path("mine.csv").write_text("mine")
    outcome = psp("optimum", "lunar-descent", *arguments)
    assert outcome.status == 2
    assert message in outcome.err
    assert Path("mine.csv").read_text() == "mine"


@pytest.mark.slow
def test_the_figure_draws_what_the_file_names(tmp_path):
    file = tmp_path / "plotted.toml"
    file.write_text(
        MINIMUM_TIME.read_text()
        + '[definitions]\nenergy = { formula = "v^2/2", unit = "$^$" }\n'
        + '[plot]\npath = ["x", "v", "energy"]\nshow = ["energy"]\n'
    )
    figure = optimum_figure({"": (load_problem(file), optimum(file))})
    figure.savefig(tmp_path / "figure.png")
    *_, energy, path = figure.axes
    assert energy.lines[0].get_ydata().max() == approx(0.5, abs=0.01)
    assert path.name == "3d"


# Says when IPOPT is about to run, since there CasADi catches Ctrl-C before Python does.
INTERRUPTED = """
import signal, sys, casadi
from psp_control.experiments.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
nlpsol = casadi.nlpsol
def announced(*arguments):
    solver = nlpsol(*arguments)
    print("solving", file=sys.stderr, flush=True)
    return solver
casadi.nlpsol = announced
main(["optimum", "orbit-transfer", "--json"])
"""


@pytest.mark.slow
def test_ctrl_c_while_ipopt_runs():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        process.stderr.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.1)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    assert (process.returncode, out) == (130, "")
    assert "Traceback" not in err
