"""Make one law of the designs for several cases, and move a law to meet its requirements."""

from collections.abc import Mapping, Sequence

import numpy as np

from psp_control.psp.formula.memory import tied_constants
from psp_control.psp.formula.nodes import Formula, Name, call, map_constants, names
from psp_control.psp.law import Law
from psp_control.simulation.analysis.operating_points import OperatingPoints
from psp_control.simulation.baseline.lqr_formulas import Gain, plus, significant
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.regulation import Regulation

_WORTH_A_SCHEDULE = 0.1  # the change of a gain over the cases, as a share of it
_EXCHANGES = 4  # of tuning, and then adding the corners that are worst for its result
_FIRMNESS = 30.0  # of a shortfall, against changing a constant by a factor of e
_MOST_STEPS, _DIFFERENCE = 15, 1e-4
_FURTHEST = 6.0  # factors of e


class Schedule:
    """Fits gains to the inputs that tell the cases apart, such as a dynamic pressure."""

    def __init__(self, problem: Problem, cases: Sequence[Regulation]) -> None:
        self._values: dict[str, np.ndarray] = {}
        known = np.ones((1, len(cases)))
        for name in problem.scheduling_inputs:
            values = np.array([case.inputs[name] for case in cases])
            wider = np.vstack([known, values / (abs(values).max() or 1.0)])
            steady = set(names(problem.inputs[name])) <= set(problem.parameters)
            if steady and np.linalg.matrix_rank(wider, 1e-6) > len(known):
                self._values[name], known = values, wider

    def fitted(self, gains: np.ndarray) -> Gain:
        """From one for each case: by powers of the inputs, or by a line where a sign changes."""
        if not self._values or np.ptp(gains) < _WORTH_A_SCHEDULE * abs(gains).max():
            return Gain(float(gains[np.argmin(abs(gains))]))
        table = np.array(list(self._values.values())).T
        if (table > 0).all() and (gains * gains[0] > 0).all():
            logarithms = np.log(table)
            powers = _fit(logarithms, np.log(abs(gains)))[1:]
            powers = np.round(powers, 2) * (abs(powers) * np.ptp(logarithms, axis=0) > 0.01)
            schedule: Formula | None = None
            for name, power in zip(self._values, powers.tolist(), strict=True):
                if power:
                    raised = call("^", Name(name), power)
                    schedule = call("*", schedule, raised) if schedule else raised
            factor = np.exp(np.mean(np.log(abs(gains)) - logarithms @ powers))
            return Gain(float(np.sign(gains[0]) * factor), schedule)
        offset, *slopes = map(significant, _fit(table, gains))
        line = plus(None, offset)
        for name, slope in zip(self._values, slopes, strict=True):
            line = plus(line, slope, Name(name))
        return Gain(1.0, line)


def _fit(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The offset, and then the slopes."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(values)), columns]), values, rcond=None)[0]


def meeting(points: OperatingPoints, law: Law, asked: Mapping[str, float]) -> tuple[Law, float]:
    """The nearest law of this form that has these margins, and the most that it falls short by."""
    from scipy.optimize import least_squares

    given = np.array(law.program.constants)
    if (first := points.shortfalls(law.program, asked)) is None:
        return law, np.inf
    shortfalls = first

    def residuals(changes: np.ndarray) -> np.ndarray:
        return np.hstack([_FIRMNESS * shortfalls(given * np.exp(changes)), changes])

    def slopes(change: np.ndarray) -> np.ndarray:
        found = residuals(change + _DIFFERENCE * np.eye(len(given) + 1, len(given), -1))
        return (found[1:] - found[0]).T / _DIFFERENCE

    if len(given) and shortfalls(given[None]).any():
        change, tried = np.zeros(len(given)), []
        for _ in range(_EXCHANGES):
            change = least_squares(
                lambda change: residuals(change[None])[0],
                change,
                slopes,
                bounds=(-_FURTHEST, _FURTHEST),
                max_nfev=_MOST_STEPS,
                ftol=1e-2,
            ).x
            tried.append(given * np.exp(change))
            known = shortfalls(tried[-1][None], 0.0).max()
            shortfalls = points.shortfalls(law.program, asked, tried) or shortfalls
            if shortfalls(tried[-1][None], 0.0).max() <= known:
                break
        moved = [
            significant(x * np.exp(c)) if abs(c) > 1e-3 else x
            for x, c in zip(given.tolist(), change, strict=True)
        ]
        given = np.array(moved)[tied_constants(law.program.lines)]
        values = iter(given.tolist())
        program = law.program.mapped(lambda line: map_constants(line, lambda _: next(values)))
        law = make_law(points.problem, program, law.parameters)
    return law, float(shortfalls(given[None], 0.0).max())
