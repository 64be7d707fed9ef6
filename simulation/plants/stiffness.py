"""How fast a plant's fastest mode decays, from its Jacobian. RK4 needs steps shorter than that."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.plants.reflight.formulas import Formulas
from psp_control.simulation.problem.model import Phase, Problem

_DIFFERENCE = 1e-7  # of a state's size
_MOST_STEPS = 1500  # of a trial flight's phase
_MOMENTS = 9  # of it, evenly in time, at which the Jacobian is taken
_TOLERANCE = 1e-5

_Rates = Callable[[float, np.ndarray], np.ndarray]


def decay_at_start(problem: Problem, controls: np.ndarray) -> float:
    """The median over rows of `controls`, which go by `Problem.law_controls`."""
    phase, start = problem.phases[0], _start(problem)
    return float(np.median([_decay(_rates(problem, phase, row), 0.0, start) for row in controls]))


def decay_in_flight(problem: Problem, controls: np.ndarray) -> float:
    """The same along flights by LSODA, which no stiffness upsets, in the stiffest phase."""
    each, found = len(problem.control_names), []
    for row in controls:
        t, state, fastest = 0.0, _start(problem), 0.0
        for number, phase in enumerate(problem.phases):
            values = _values(problem, t, state)
            jumps = [phase.jumps.get(name) for name in problem.state_names]
            state = np.array(
                [evaluate(f, values) if f else x for f, x in zip(jumps, state, strict=True)]
            )
            rates = _rates(problem, phase, row[number * each :])
            times, states = _flown(problem, phase, rates, t, state)
            t, state = times[-1], states[-1]
            moments = np.searchsorted(times, np.linspace(times[0], t, _MOMENTS))
            # The upper quartile, since a singular point at either end is no lasting stiffness.
            decays = [_decay(rates, times[k], states[k]) for k in moments]
            fastest = max(fastest, float(np.quantile(decays, 0.75)))
        found.append(fastest)
    return float(np.median(found))


def _start(problem: Problem) -> np.ndarray:
    start = problem.start()
    return np.array([start[name] for name in problem.state_names])


def _values(problem: Problem, t: float, state: np.ndarray) -> dict[str, Any]:
    return {**problem.parameters, "t": t, **dict(zip(problem.state_names, state, strict=True))}


def _rates(problem: Problem, phase: Phase, controls: Sequence[float] | np.ndarray) -> _Rates:
    held = dict(zip(problem.control_names, controls, strict=False))
    formulas = Formulas(phase.rates, ["t", *problem.state_names], {**problem.parameters, **held})
    return lambda t, state: np.array(formulas(t, *state))


def _flown(
    problem: Problem, phase: Phase, rates: _Rates, t: float, state: np.ndarray
) -> tuple[list[float], list[np.ndarray]]:
    from scipy.integrate import LSODA

    times, states = [t], [state]
    end = evaluate(phase.end_time, problem.parameters) if phase.end_time else phase.max_time
    if not (end > t and np.isfinite(state).all()):
        return times, states
    atol = _TOLERANCE**2 * (abs(state).max() or 1.0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        solver = LSODA(rates, t, state, end, rtol=_TOLERANCE, atol=atol)
        while solver.status == "running" and len(times) < _MOST_STEPS:
            solver.step()
            ended = phase.event and evaluate(phase.event, _values(problem, solver.t, solver.y)) < 0
            if ended or not np.isfinite(solver.y).all():
                break
            times.append(solver.t)
            states.append(solver.y.copy())
    return times, states


def _decay(rates: _Rates, t: float, state: np.ndarray) -> float:
    """The largest magnitude among the eigenvalues of modes that do not grow."""
    shifts = _DIFFERENCE * np.where(state != 0, abs(state), abs(state).max() or 1.0)

    def jacobian(share: float) -> np.ndarray:
        moves = np.diag(shifts * share)
        changes = [rates(t, state + move) - rates(t, state - move) for move in moves]
        return np.column_stack(changes) / (2 * shifts * share)

    with np.errstate(all="ignore"):
        near, far = jacobian(1.0), jacobian(10.0)
        # A slope that depends on the difference's length is a jump, as dry friction's is.
        smooth = np.where(abs(near - far) < 0.1 * abs(near), near, 0.0)
    poles = np.linalg.eigvals(smooth)
    return float(abs(poles[poles.real <= 1e-3 * abs(poles)]).max(initial=0.0))
