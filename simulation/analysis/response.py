"""How a loop answers its first step, and how much sensor noise reaches its commands."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, names
from psp_control.simulation.analysis.signals import along, calm_flights, recording_of
from psp_control.simulation.plants.kernel.layout import Variation
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording, Simulator
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.clock import Clock
from psp_control.simulation.structure.course import course_of
from psp_control.simulation.structure.regulation import regulation_of
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.structure.tracking import squared_errors

BAND = 0.02  # of the step, within which an error has settled
_NOISE_SEED = -4  # Monte Carlo's seeds are never negative
_A_STEP = 0.05  # of an error's largest value; a smaller one at the start is no step

Fly = Callable[[Flights, Recording], list[PhaseResult]]  # some laws, or rows of constants


class Step(NamedTuple):
    """Arrays over (laws, cases), for the worst error. NaN where no error starts with a step."""

    overshoot: np.ndarray  # beyond the target, as a share of the step
    settling_time: np.ndarray  # infinite if it has not settled by the next step, or by the end
    late_error: np.ndarray  # the largest after the required settling time, as a share of the step


@kept_by_the_problem
def step_errors(problem: Problem) -> list[Formula]:
    """Those of the targets, or else of the cost. Empty unless the task regulates or tracks."""
    course, controls = course_of(problem), set(problem.control_names)
    stays = problem.wiring and problem.phases[0].end_time is not None
    if len(problem.phases) > 1 or not (course or stays or regulation_of(problem)):
        return []
    aims = structure_of(problem).aims or squared_errors(problem.running_cost)
    errors = [aim.error for aim in aims if controls.isdisjoint(names(aim.error))]
    return errors or list(course.errors if course else ())


@kept_by_the_problem
def step_times(problem: Problem) -> list[float]:
    """At which a load or a set-point jumps."""
    plant = structure_of(problem)
    return Clock(
        problem, [*plant.rate_formulas, *problem.inputs.values(), *step_errors(problem)]
    ).jumps


def step_response(simulator: Simulator, fly: Fly, samples: int, stride: int = 1) -> Step:
    """Undisturbed, from the first moment at which there is an error until the next jump."""
    problem = simulator.problem
    flights = calm_flights(problem)._replace(stride=stride)
    trace = fly(flights, recording_of(simulator, flights, samples))[0].trace
    assert trace is not None
    flat = trace.reshape(-1, *trace.shape[2:])
    every = flights._replace(many=len(flat))
    errors = np.array(along(problem, make_law(problem, []), every, step_errors(problem), flat))
    times, edges = flat[..., 0], [0.0, *step_times(problem), math.inf]
    found = np.full((3, len(flat)), np.nan)
    for begin, end in reversed(list(pairwise(edges))):
        inside = (times >= begin) & (times < end)
        first = np.take_along_axis(errors, inside.argmax(axis=1)[None, :, None], axis=2)
        stepped = abs(first) > _A_STEP * np.fmax.reduce(abs(errors), axis=2, keepdims=True)
        with np.errstate(all="ignore"):
            shares = np.where(stepped & inside, np.nan_to_num(errors / first, nan=1.0), 0.0)
        sizes, elapsed = abs(shares).max(axis=0), times - begin
        outside = np.where(sizes > BAND, elapsed, 0.0).max(axis=1)
        settled = np.where(inside & (elapsed > outside[:, None]), elapsed, math.inf).min(axis=1)
        late = np.where(elapsed >= (problem.requirements.settling_time or math.inf), sizes, 0.0)
        own = [(-shares).max(axis=(0, 2), initial=0.0) + 0.0, settled, late.max(axis=1)]
        found = np.where((stepped & inside).any(axis=(0, 2)), own, found)
    return Step(*found.reshape(3, *trace.shape[:2]))


def has_sensor_noise(problem: Problem) -> bool:
    return any(spread.active for spread in problem.disturbances.sensor_noise)


def command_noise(simulator: Simulator, fly: Fly, samples: int, repeats: int) -> np.ndarray:
    """Over (laws, cases, controls): the RMS of what sensor noise adds, in a flight's later half."""
    problem, calm = simulator.problem, calm_flights(simulator.problem)
    alone = tuple(float(kind == "sensor_noise") for kind, _ in problem.disturbances.spreads)
    noisy = Flights(_NOISE_SEED, 0, repeats * calm.many, True, variation=Variation(spreads=alone))
    without, with_it = (
        fly(f, recording_of(simulator, f, samples))[-1].trace for f in (calm, noisy)
    )
    assert without is not None and with_it is not None
    with_it = with_it.reshape(len(with_it), repeats, *without.shape[1:])
    controls = slice(-len(problem.control_names), None)
    later = without[:, None, ..., :1] >= without[:, None, :, -1:, :1] / 2
    added = (with_it - without[:, None])[..., controls]
    for k, control in enumerate(problem.phases[-1].controls):
        if control.wrap:
            added[..., k] -= (span := control.high - control.low) * np.round(added[..., k] / span)
    with np.errstate(all="ignore"):
        return np.sqrt(np.mean(added**2, axis=(1, 3), where=later))
