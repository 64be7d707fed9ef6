"""What a fit returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psp_control.psp.errors import PspError
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True)
class Fit:
    """A model fitted to a log. Errors are RMS, by output, of a free simulation."""

    parameters: dict[str, float]
    dispersions: dict[str, float]  # how far each parameter may be off, either way
    rmse: dict[str, float]
    held_out_rmse: dict[str, float]  # of a fit that did not see those rows
    test_rmse: dict[str, float]  # empty without a test log
    noise: dict[str, float]
    models: dict[str, dict[str, str]]  # without equations: the kind, by output and input
    faults: list[str]  # why no model was written
    notes: list[str]
    text: str  # of the problem file; empty if there are faults
    out: Path | None
    figure: Path | None

    @property
    def problem(self) -> Problem:
        """The fitted problem, for `evolve`."""
        if self.faults:
            raise FitError(self)
        return problem_from_text(self.text, str(self.out or "fitted.toml"))

    def summary(self) -> dict[str, Any]:
        """The object that `psp fit --json` prints."""
        paths = {"out": self.out and str(self.out), "figure": self.figure and str(self.figure)}
        return {key: value for key, value in vars(self).items() if key != "text"} | paths


class FitError(PspError):
    """The log does not support a model. `fit` has the figures that were reached."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.fit = fit

    def __str__(self) -> str:
        shown = f" See {self.fit.figure}." if self.fit.figure else ""
        return "\n".join([*self.fit.faults, f"No model was written.{shown}"])
