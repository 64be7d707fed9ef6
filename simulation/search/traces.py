"""What the search learns from recorded flights: a law's behaviour, and typical inputs."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Name
from psp_control.psp.search.objective import INTERVAL, Cases, Objective, Samples
from psp_control.simulation.analysis.signals import parameters_read
from psp_control.simulation.plants.calibration import probe
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.plants.scoring import Scorer
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem

_DEAR_SLOTS = 250


class Traces:
    """A `Behaviour`: the commands at the recorded moments, then the free parameters."""

    def __init__(
        self,
        objective: Objective,
        problem: Problem,
        flights: Flights,
        results: Sequence[PhaseResult],
        rows: np.ndarray,
    ) -> None:
        self.objective, self.problem, self.flights = objective, problem, flights
        self.traces = [result.trace for result in results if result.trace is not None]
        column, each = 1 + len(self.problem.states), len(self.problem.phases[0].controls)
        values = []
        for number, trace in enumerate(self.traces):
            for j, usual in enumerate(objective.outputs[number * each : (number + 1) * each]):
                commands = trace[..., column + j].reshape(len(rows), -1)
                # Far outside its bounds, a command's exact size hardly matters.
                values.append(np.arcsinh((commands - usual.middle) / usual.half))
        if objective.free:
            values.append(rows[:, -len(objective.free) :] / [r.half for r in objective.free])
        self.values = np.concatenate(values, axis=1)

    def weights(self) -> np.ndarray:
        weights = []
        for trace in self.traces:
            times = trace[0, :, :, 0]
            spans = np.zeros(times.shape)
            spans[:, :-1] = times[:, 1:] - times[:, :-1]
            # By time, as the cost counts it, but the short last steps must not go unseen.
            live = spans > 0
            shares = spans / (spans.sum() + 1e-300) + 0.1 / (np.count_nonzero(live) + 1) * live
            weights += [np.fmax(shares.ravel(), 0.0)] * len(self.problem.phases[0].controls)
        return np.concatenate([*weights, [0.01] * len(self.objective.free)])

    def samples(self) -> list[Samples]:
        inputs = [signal.name for signal in self.objective.inputs]
        return _samples(self.problem, inputs, self.flights, [trace[:1] for trace in self.traces])


def recording_for(scorer: Scorer, cases: Cases) -> Recording:
    steps = scorer.simulator.most_steps / cases.stride + 16 * math.log(cases.stride)
    slots = _slots(scorer, 160 if cases.many == 1 else 40)
    return Recording(min(cases.many, 6), slots, math.ceil(steps / slots))


def _slots(scorer: Scorer, usual: int) -> int:
    """A stepped plant flies few flights, and may end them long before their time."""
    return (
        min(_DEAR_SLOTS, scorer.simulator.most_steps + 1)
        if scorer.simulator.problem.wiring
        else usual
    )


def _samples(
    problem: Problem, inputs: Sequence[str], flights: Flights, traces: list[np.ndarray]
) -> list[Samples]:
    """The traces are of the first of these flights, each with its own parameters."""
    formulas = {name: problem.inputs.get(name, Name(name)) for name in inputs}
    recorded = flights._replace(many=traces[0].shape[1])
    parameters = parameters_read(problem, recorded, list(formulas.values()), {})
    found: list[Samples] = []
    for whole in traces:
        intervals = np.diff(whole[..., 0], prepend=-np.inf)
        fresh = (intervals > 0) & np.isfinite(whole[..., : 1 + len(problem.states)]).all(axis=-1)
        points, values = np.zeros((1, whole.shape[-1])), dict[str, Any](problem.parameters)
        if fresh.any():
            points = whole[fresh]
            values |= {n: np.broadcast_to(p, fresh.shape)[fresh] for n, p in parameters.items()}
        values |= zip(["t", *problem.state_names], points.T, strict=False)
        samples = {
            name: np.nan_to_num(evaluate(formula, values)) + np.zeros(len(points))
            for name, formula in formulas.items()
        }
        samples[INTERVAL] = (
            np.nan_to_num(intervals[fresh], posinf=0.0) if fresh.any() else points[:, 0]
        )
        applied = np.nan_to_num(points.T[points.shape[1] - len(problem.control_names) :])
        samples |= zip([control.name for control in problem.law_controls], cycle(applied))
        found += [samples] * len(problem.control_names)
    return found


@kept_by_the_problem
def probe_samples(problem: Problem, inputs: tuple[str, ...]) -> list[Samples]:
    """From the probes that came nearest to success, since the others may run away."""
    scorer, disturbed = scorer_for(problem), problem.disturbances.random
    simulator = scorer.simulator
    many, slots = 2 if problem.wiring else 4, _slots(scorer, 40)
    recording = Recording(many if disturbed else 1, slots, math.ceil(simulator.most_steps / slots))
    flights = Flights(-1, 0, recording.flights, disturbed)
    results = probe(simulator, flights, recording)
    merits = scorer.assess(results).merit.reshape(-1, recording.flights).mean(axis=1)
    best = np.argsort(merits, kind="stable")[:4]
    traces = [result.trace[best] for result in results if result.trace is not None]
    return _samples(problem, inputs, flights, traces)
