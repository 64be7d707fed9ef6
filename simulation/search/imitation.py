"""How far a law's flight strays from the optimum's. Laws fitted to that start near the optimum.

They are fitted in closed loop, so an error that the plant amplifies counts by its effect.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Name
from psp_control.psp.search.objective import Demonstration, Reference, Run
from psp_control.simulation.analysis.envelope import envelope_around
from psp_control.simulation.optimum.solution import Optimum
from psp_control.simulation.plants.simulator import PhaseResult
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.neighbours import TRACKING, TUBES, neighbours
from psp_control.simulation.structure.structure import structure_of

_MOMENTS = 24  # at which the flights are compared
_CLOSE = 0.05  # of a state's range; beyond it a deviation counts by its logarithm
_STILL = 1e-6  # a state whose range is under this share of its size does not move


def reference_from(problem: Problem, optimum: Optimum, inputs: Sequence[str]) -> Reference:
    if len(problem.phases) > 1 or "t" in inputs or not structure_of(problem).aims:
        return Reference(_run_of(optimum))
    shown = []
    for tube in TUBES if problem.disturbances.random else (*TUBES, TRACKING):
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError):
            shown.append(
                _demonstration(problem, optimum, inputs, neighbours(problem, optimum, tube))
            )
    return Reference(_run_of(optimum), shown)


def _demonstration(
    problem: Problem, optimum: Optimum, inputs: Sequence[str], values: Mapping[str, np.ndarray]
) -> Demonstration:
    """From t, the states and the commands at many points near the optimum."""
    known = {**problem.parameters, **optimum.parameters, **values}
    read = [evaluate(problem.inputs.get(n, Name(n)), known) + 0 * values["t"] for n in inputs]
    table = np.asarray_chkfinite([*read, *(values[name] for name in problem.control_names)])
    rows, on_path = table.tolist(), {**known, **optimum.series}
    flown = {n: np.asarray(evaluate(problem.inputs.get(n, Name(n)), on_path)) for n in inputs}
    free = [optimum.parameters[parameter.name] for parameter in problem.free]
    envelope = dict(envelope_around(problem, flown).box)
    return Demonstration(dict(zip(inputs, rows, strict=False)), rows[len(inputs) :], free, envelope)


def _run_of(optimum: Optimum) -> Run:
    """Rows of t and the states, at even times from the start to the end."""
    times = np.linspace(0, optimum.time, _MOMENTS + 1)
    states = [np.interp(times, optimum.times, values) for values in optimum.states.values()]
    return np.column_stack([times, *states]).tolist()


def deviations(results: Sequence[PhaseResult], reference: np.ndarray) -> np.ndarray:
    """For each recorded flight, one for each moment and state. An ended flight stays put."""
    width, times = reference.shape[1], reference[1:, 0]
    flown = np.concatenate([r.trace[:, 0, :, :width] for r in results if r.trace is not None], 1)
    clock = np.maximum.accumulate(flown[..., 0], axis=1)
    later = (clock[..., None] < times).sum(axis=1).clip(1, clock.shape[1] - 1)
    rows = np.arange(len(flown))[:, None]
    before, after = flown[rows, later - 1], flown[rows, later]
    share = np.clip((times - before[..., 0]) / (after[..., 0] - before[..., 0] + 1e-300), 0, 1)
    apart = before + share[..., None] * (after - before) - reference[1:]
    ranges = np.ptp(reference, axis=0)
    moves = ranges > _STILL * abs(reference).max(axis=0)
    moves[0] = False
    scaled = np.arcsinh(apart[..., moves] / (_CLOSE * ranges[moves]))
    return scaled.reshape(len(flown), -1) / np.sqrt(scaled[0].size)
