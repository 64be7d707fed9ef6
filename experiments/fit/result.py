"""What a fit returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psp_control.psp.errors import PspError
from psp_control.simulation.problem.loading import problem_from_text
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True)
class Fit:
    """A model fitted to a log.

    Attributes
    ----------
    parameters, dispersions
        The fitted values, and how far each may be off.
    rmse, held_out_rmse, test_rmse, noise
        By output: the errors of a free simulation, and their white part.
    problem, text
        The fitted problem, and its file's text.
    faults, notes
        Why no model was written, and what else to know.

    Examples
    --------
    >>> t = np.arange(100.0)
    >>> found = psp.fit(time=t, inputs=t >= 10, outputs=1 - np.exp(-(t - 13).clip(0) / 8))
    >>> list(found.problem.inputs)
    ['y_error']
    """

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
    """The log does not support a model.

    Attributes
    ----------
    fit
        The faults, and the figures that were reached.

    Examples
    --------
    >>> try:
    ...     psp.fit(period=1, inputs=np.ones(50), outputs=np.arange(50))
    ... except psp.FitError as error:
    ...     print(error.fit.faults[0][:25])
    The input u does not move
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.fit = fit

    def __str__(self) -> str:
        shown = f" See {self.fit.figure}." if self.fit.figure else ""
        return "\n".join([*self.fit.faults, f"No model was written.{shown}"])
