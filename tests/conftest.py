import gc
import json
import signal
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from psp_control.experiments.analysis.soundness import soundness
from psp_control.experiments.cli import search_display
from psp_control.experiments.cli.main import main
from psp_control.experiments.evolution import search
from psp_control.experiments.figures import plots
from psp_control.experiments.report import validation
from tests.runs import without_optimum

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

gc.set_threshold(100_000)  # as the command does; Python's 700 searches the libraries' objects often

# A shell starts background jobs with Ctrl-C ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

plots.DOTS_PER_INCH = 30  # figures are still drawn whole, and no test looks at a pixel


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def no_evidence(monkeypatch):
    """End a search without its optimum, Monte Carlo and plots, which are slow and tested apart."""
    monkeypatch.setattr(search, "add_evidence", lambda run, *_: run)
    print_soundness = search_display._print_soundness

    def analysed_first(run):
        run.summary["analysis"] = soundness(run.problem, run.law).of_a_run()
        print_soundness(run)

    monkeypatch.setattr(search_display, "_print_soundness", analysed_first)


@pytest.fixture
def no_optimum(monkeypatch):
    """For a search or a report whose optimum would take longer than all that is tested."""
    without_optimum(monkeypatch)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(validation, "draw_figures", lambda studies: ({}, {}))


@pytest.fixture
def psp(capfd, tmp_path, monkeypatch):
    """Run the `psp` command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capfd.readouterr())

    return run
