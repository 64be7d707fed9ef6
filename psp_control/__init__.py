"""The public Python API of psp-control. docs/python-api.md describes it.

These names keep working in later releases. The packages behind them are internal.
"""

from experiments.check import check
from experiments.evolution.search import Interrupted, Progress, resume
from experiments.experiment.run import run_experiment
from experiments.export.run import export, load_law
from experiments.optimum import optimum
from experiments.reproduce.run import reproduce
from experiments.run_folder import Run, load_run
from experiments.starter import new_problem
from experiments.validation import validate
from psp.errors import InputError, PspError
from psp.law import Law
from psp.search.function_objective import search
from psp.version import VERSION as __version__
from psp_control.commands import evolve, montecarlo, simulate
from simulation.problem.loading import builtin_names as problems
from simulation.problem.loading import load_problem

__all__ = [
    "InputError",
    "Interrupted",
    "Law",
    "Progress",
    "PspError",
    "Run",
    "__version__",
    "check",
    "evolve",
    "export",
    "load_law",
    "load_problem",
    "load_run",
    "montecarlo",
    "new_problem",
    "optimum",
    "problems",
    "reproduce",
    "resume",
    "run_experiment",
    "search",
    "simulate",
    "validate",
]
