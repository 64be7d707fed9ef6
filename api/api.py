"""The public names. `psp_control` imports this module when one of them is first used."""

from typing import TYPE_CHECKING, Any

from psp_control.commands import evolve, montecarlo, simulate
from psp_control.experiments.analysis.run import analyze
from psp_control.experiments.authoring.check import check
from psp_control.experiments.authoring.starter import new_problem
from psp_control.experiments.evolution.search import Interrupted, Progress, resume
from psp_control.experiments.evolution.tuning import tune
from psp_control.experiments.experiment.run import run_experiment
from psp_control.experiments.export.run import export, load_law
from psp_control.experiments.fit.result import Fit, FitError
from psp_control.experiments.fit.run import fit
from psp_control.experiments.optimum.run import optimum
from psp_control.experiments.own_simulator.search import search
from psp_control.experiments.proof.certificate import check_certificate
from psp_control.experiments.proof.run import prove
from psp_control.experiments.report.validation import validate
from psp_control.experiments.storage.run_folder import Run, load_run
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.law import Law
from psp_control.psp.version import VERSION as __version__
from psp_control.simulation.problem.from_control import from_control
from psp_control.simulation.problem.loading import builtin_names as problems
from psp_control.simulation.problem.loading import load_problem

if TYPE_CHECKING:
    from psp_control.experiments.reproduce.run import reproduce
else:

    def __getattr__(name: str) -> Any:
        """The papers' reproduction is loaded only for those who ask for it."""
        if name != "reproduce":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from psp_control.experiments.reproduce.run import reproduce

        return reproduce


__all__ = [
    "Fit",
    "FitError",
    "InputError",
    "Interrupted",
    "Law",
    "Progress",
    "PspError",
    "Run",
    "__version__",
    "analyze",
    "check",
    "check_certificate",
    "evolve",
    "export",
    "fit",
    "from_control",
    "load_law",
    "load_problem",
    "load_run",
    "montecarlo",
    "new_problem",
    "optimum",
    "problems",
    "prove",
    "reproduce",
    "resume",
    "run_experiment",
    "search",
    "simulate",
    "tune",
    "validate",
]
