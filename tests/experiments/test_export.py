import json
import math
import shutil
import subprocess
from pathlib import Path

import pytest

from psp_control.experiments.export.run import export, load_law
from psp_control.experiments.storage.run_folder import ScoredLaw, write_result, write_setup
from psp_control.experiments.storage.settings import Settings
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

LAW = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"
TYPED = ("lunar-descent", "--law", LAW)
MEASURED = "92.00% of 2000"
needs_gcc = pytest.mark.skipif(shutil.which("gcc") is None, reason="needs gcc")


@pytest.fixture
def run(tmp_path):
    folder, problem = tmp_path / "run", load_problem("lunar-descent", {"thrust": 450})
    front = [ScoredLaw(read_law(problem, "3"), 9.0), ScoredLaw(read_law(problem, LAW), 1.0)]
    validation = {"runs": 2000, "success_rate": 0.92, "interval": [0.907, 0.931], "seed": 1}
    summary = {"law": front[1].law.text, "parameters": {}, "validation": validation}
    folder.mkdir()
    write_setup(folder, problem, Settings(seed=77))
    write_result(folder, front, [], summary)
    return folder


def run_check():
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-O2", "-include", "law.h"]
    subprocess.run(["gcc", *flags, "law.c", "law_check.c", "-lm", "-o", "check"], check=True)
    return subprocess.run(["./check"], capture_output=True, text=True)


@pytest.mark.parametrize("language", ["c", "python", "matlab", "latex", "sympy"])
def test_a_file_opens_with_what_an_engineer_needs(psp, run, language):
    text = psp("export", run, "--to", language).out
    for fact in ("h [m]", "to 15000", "period: 0.5", MEASURED, "seed 77", "thrust = 450"):
        assert fact in text


@pytest.mark.parametrize(
    ("options", "applies"),
    [
        (("--size", 100), True),
        (("--set", "thrust=450"), True),
        (("--size", 1), False),
        (("--set", "noise=0.1"), False),
        (("--law", "3.1"), False),
    ],
)
def test_the_success_rate_goes_only_with_the_law_that_was_measured(psp, run, options, applies):
    assert (MEASURED in psp("export", run, "--to", "c", *options).out) == applies


@pytest.mark.slow
def test_json_flies_as_the_run_does(psp, run):
    assert psp("export", run, "--to", "json", "--out", "law.json", "--json").json["files"]
    flown = psp("simulate", run, "--json").json
    assert psp("simulate", "law.json", "--json").json == flown
    on_problem = ("simulate", "lunar-descent", "--law", "law.json", "--json")
    assert psp(*on_problem, "--set", "thrust=450").json == flown
    assert psp(*on_problem).json["time"] == pytest.approx(1000.540, abs=1e-3)
    assert psp("export", "law.json", "--to", "c").out == psp("export", run, "--to", "c").out
    assert load_law("law.json")(0, 0, -5) == pytest.approx(math.tanh(-0.668) - 9.449 + 2 * math.tau)


def test_an_edited_json_law_loses_its_success_rate(psp, run):
    Path("law.json").write_text(export(run, "json").text.replace("9.449", "9.4"))
    assert "not measured" in psp("export", "law.json", "--to", "c").out


@pytest.mark.slow
def test_json_keeps_several_controls_free_parameters_and_defined_inputs(tmp_path):
    formulas = {"theta": "altitude/1e4", "psi": "-1", "F": "2*max_thrust"}
    law = read_law(load_problem("lunar-pinpoint"), formulas, {"a0": 31.5, "b0": 39.25})
    export("lunar-pinpoint", "json", law=law, out=tmp_path / "law.json")
    loaded = load_law(tmp_path / "law.json")
    assert loaded == law
    assert loaded(5000, 0, 0, 0, 0, 0) == (0.5, math.tau - 1, 1500)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "Upgrade"),
        ({"law": 3}, "law.json: law"),
        ({"law": {"beta": "2h"}}, "2*h"),
        ({"problem": {}}, "problem.name"),
        ({"parameters": {"thrust": 1}}, "free"),
    ],
)
def test_a_damaged_json_law_is_refused(psp, change, message):
    stored = json.loads(psp("export", *TYPED, "--to", "json").out)
    Path("law.json").write_text(json.dumps(stored | change))
    outcome = psp("simulate", "law.json")
    assert (outcome.status, message in outcome.err) == (2, True)


@pytest.mark.slow
@needs_gcc
@pytest.mark.parametrize(("options", "wrong"), [((), "9.44900000001"), (("--single",), "9.4495")])
def test_the_vectors_pass_and_catch_a_changed_constant(psp, options, wrong):
    psp("export", *TYPED, "--to", "c", "--out", "law.c", "--test-vectors", *options)
    passed = run_check()
    assert (passed.returncode, passed.stdout) == (0, "64 of 64 vectors pass\n")
    assert Path("law_vectors.csv").read_text().startswith("control,h,u,v,expected,tolerance\n")
    Path("law.c").write_text(Path("law.c").read_text().replace("9.449", wrong))
    assert run_check().returncode == 1


@needs_gcc
def test_each_phase_gets_its_own_function_and_limits(psp):
    laws = ("--law", "beta_braking=3 - v/r", "--law", "beta_vertical=t")
    psp("export", "lunar-two-phase", *laws, "--to", "c", "--out", "law.c", "--test-vectors")
    header = Path("law.h").read_text()
    assert "double beta_vertical(double h, double u, double v, double r, double t);" in header
    assert "clipped to [1.53588974, 1.60570291]" in header
    assert "it is 1737100 + h" in header
    assert run_check().stdout == "128 of 128 vectors pass\n"


def test_single_precision_reports_a_flight_that_it_breaks(psp):
    law = "3 + 1e-9/((u + 1e12) - 1e12)"  # u vanishes in a float
    outcome = psp("export", "lunar-descent", "--law", law, "--to", "c", "--single")
    assert "NaN or infinity" in outcome.err
    assert "Undisturbed flight: FAILS (u too high)" in outcome.out
    assert "float beta(float h, float u, float v)" in outcome.out


@pytest.mark.parametrize("existing", ["law.c", "law.h", "law_check.c"])
def test_nothing_is_overwritten(psp, existing):
    Path(existing).write_text("mine")
    outcome = psp("export", *TYPED, "--to", "c", "--out", "law.c", "--test-vectors")
    assert outcome.status == 2
    assert {path.name: path.read_text() for path in Path().iterdir()} == {existing: "mine"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--to", "pyton"), "'python'"),
        (("--to", "python", "--single"), "for C"),
        (("--to", "c", "--test-vectors"), "--out"),
        (("--to", "c", "--out", "law.h"), "law.c"),
        (("--to", "matlab", "--out", "my-law.m"), "control_law.m"),
        (("--to", "c", "--size", 3), "RUN"),
    ],
)
def test_bad_options_are_refused(psp, options, message):
    outcome = psp("export", *TYPED, *options)
    assert (outcome.status, message in outcome.err) == (2, True)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("g++") is None, reason="needs g++")
@pytest.mark.parametrize("compiler", ["gcc", "g++"])
def test_a_cpp_program_links_with_the_law_compiled_as_either_language(psp, compiler):
    psp("export", "lunar-descent", "--law", "h/4", "--to", "c", "--out", "law.c", "--test-vectors")
    inputs = ", ".join(["2"] * len(read_law(load_problem("lunar-descent"), "h").inputs))
    Path("use.cpp").write_text(f'#include "law.h"\nint main() {{ return beta({inputs}) != 0.5; }}')
    subprocess.run([compiler, "-c", "law.c"], check=True)
    for program in ("use.cpp", "law_check.c"):
        subprocess.run(["g++", program, "law.o", "-o", "program"], check=True)
        subprocess.run(["./program"], check=True)


@pytest.mark.parametrize(
    "law",
    [
        pytest.param("^".join(["tanh(h)"] * 63), id="powers"),
        pytest.param("-" * 63 + "h", id="signs"),
        pytest.param("h + -u*(" * 62 + "h" + ")" * 62, id="negative terms"),
        pytest.param("+".join(["(" + "+".join("h" * 80) + ")"] * 100), id="length"),
        pytest.param("v + tanh(1/(thrust - 440))", id="infinite once the parameter is a number"),
    ],
)
@pytest.mark.slow
def test_whatever_is_exported_as_json_reads_back(tmp_path, law):
    export("lunar-descent", "json", law=law, out=tmp_path / "law.json")
    assert load_law(tmp_path / "law.json") == read_law(load_problem("lunar-descent"), law)
    assert export(tmp_path / "law.json", "json").text == (tmp_path / "law.json").read_text()
