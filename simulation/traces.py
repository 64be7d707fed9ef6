"""What the search learns from recorded flights: a law's behaviour, and typical inputs."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from psp.formula.evaluate import evaluate
from psp.formula.nodes import Name
from psp.search.objective import (
    Behaviour,
    Cases,
    Objective,
    Samples,
)
from simulation.problem.model import Problem
from simulation.scoring import Scorer
from simulation.simulator import Flights, PhaseResult, Recording


def behaviour_of(
    problem: Problem, objective: Objective, results: Sequence[PhaseResult], rows: np.ndarray
) -> Behaviour:
    first, each = 1 + len(problem.states), len(problem.control_names)
    usual = np.array(objective.outputs)[:, :2].reshape(len(results), each, 2)
    values, weights = [], []
    for result, ranges in zip(results, usual, strict=True):
        assert result.trace is not None
        commands = (result.trace[..., first : first + each] - ranges[:, 0]) / ranges[:, 1]
        # Far outside its bounds, a command's exact size hardly matters.
        values.append(np.arcsinh(commands).reshape(len(rows), -1))
        times = result.trace[0, :, :, 0]
        spans = np.diff(times, append=times[:, -1:])
        # By time, as the cost counts it, but the short last steps must not go unseen.
        live = spans > 0
        shares = spans / (spans.sum() + 1e-300) + 0.1 * live / (live.sum() + 1)
        weights.append(np.repeat(shares.ravel(), each))
    if objective.free:
        values.append(rows[:, -len(objective.free) :] / [r.half for r in objective.free])
        weights.append(np.full(len(objective.free), 0.01))
    inputs = [signal.name for signal in objective.inputs]
    return Behaviour(
        np.concatenate(values, axis=1),
        np.nan_to_num(np.concatenate(weights)),
        lambda: _samples(problem, inputs, results, slice(1)),
    )


def recording_for(scorer: Scorer, cases: Cases) -> Recording:
    steps = scorer.simulator.most_steps / cases.stride + 16 * math.log(cases.stride)
    slots = 160 if cases.many == 1 else 40
    return Recording(min(cases.many, 6), slots, math.ceil(steps / slots))


def _samples(
    problem: Problem, inputs: Sequence[str], results: Sequence[PhaseResult], rows: slice
) -> list[Samples]:
    found: list[Samples] = []
    for result in results:
        assert result.trace is not None
        trace = result.trace[rows, :, :, : 1 + len(problem.states)]
        fresh = (np.diff(trace[..., 0], prepend=-np.inf) > 0) & np.isfinite(trace).all(axis=-1)
        points = trace[fresh] if fresh.any() else np.zeros((1, trace.shape[-1]))
        values = {
            **problem.parameters,
            **dict(zip(["t", *problem.state_names], points.T, strict=True)),
        }
        samples = {
            name: np.nan_to_num(evaluate(problem.inputs.get(name, Name(name)), values))
            + np.zeros(len(points))
            for name in inputs
        }
        found += [samples] * len(problem.control_names)
    return found


@lru_cache(maxsize=8)
def probe_samples(scorer: Scorer, inputs: tuple[str, ...]) -> list[Samples]:
    """From the probes that came nearest to success, since the others may run away."""
    simulator = scorer.simulator
    disturbed = simulator.problem.disturbances.random
    recording = Recording(4 if disturbed else 1, 40, math.ceil(simulator.most_steps / 40))
    results = simulator.probe(Flights(-1, 0, recording.flights, disturbed), recording)
    merits = scorer.assess(results).merit.reshape(-1, recording.flights).mean(axis=1)
    best = np.argsort(merits, kind="stable")[:4]
    results = [r._replace(trace=r.trace[best]) for r in results if r.trace is not None]
    return _samples(simulator.problem, inputs, results, slice(None))
