"""Find the planar lander in a problem's equations, whatever its names, or say why there is none."""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Name, names
from psp_control.simulation.problem.model import Problem


class Vehicle(NamedTuple):
    """With h the height above the ground, s = 1/(1 + curvature h) and a = acceleration/mass:

        h' = v    u' = -curvature s u v + a d_u    v' = curvature s u^2 - gravity s^2 + a d_v

    The mass is 1 - burn_rate t. The thrust's direction d turns with the control.
    """

    acceleration: float  # of the thrust, at the start
    burn_rate: float  # as a fraction of the mass at the start
    gravity: float  # at the ground
    curvature: float  # 1/radius of the ground; 0 if it is flat
    ground: float  # the value of the height's state there
    zero_angle: float  # the angle of d from the horizontal when the control is 0
    handedness: float  # 1 if that angle grows with the control, and else -1


class Lander(NamedTuple):
    states: tuple[str, str, str]  # the names of h, u and v
    vehicle: Vehicle


def refuse(problem: Problem, reason: str) -> NoReturn:
    raise InputError(
        f"{problem.source}: the linear-tangent baseline does not fit, since {reason}. It steers a "
        "planar descent at constant thrust, like lunar-descent. Fly a formula with --law instead."
    )


def find_lander(problem: Problem) -> Lander:
    h, u, v = states = _find_states(problem)
    phase, start = problem.phases[0], problem.start()
    rates = dict(zip(problem.state_names, phase.rates, strict=True))
    others = {name for s in (u, v) for name in names(rates[s])} & set(rates) - set(states)
    if len(others) > 1:
        refuse(problem, f"its accelerations read {', '.join(sorted(others))}, not just a mass")
    (control,), mass = problem.control_names, min(others, default=None)
    assert phase.event is not None
    top, ground = start[h], start[h] - float(evaluate(phase.event, start))
    burn_rate = -evaluate(rates[mass], start | {control: 0.0}) / start[mass] if mass else 0.0

    def flown(*point: float) -> np.ndarray:
        """The event, the mass's rate, u' and v' at (t, h, u, v, control)."""
        values = start | dict(zip(("t", *states, control), point, strict=True))
        flow = 0.0
        if mass:
            values[mass] = start[mass] * (1 - burn_rate * point[0])
            flow = evaluate(rates[mass], values) / start[mass]
        assert phase.event is not None
        return np.array(
            [evaluate(phase.event, values), flow, *(evaluate(rates[s], values) for s in (u, v))]
        )

    def coasting(speed: float) -> np.ndarray:
        return (flown(0, ground, speed, 0, 0) + flown(0, ground, speed, 0, math.pi))[2:] / 2

    with np.errstate(all="ignore"):
        speed = max(math.hypot(start[u], start[v]), 1.0)
        at_rest = coasting(0)
        first, second = (flown(0, ground, 0, 0, angle)[2:] - at_rest for angle in (0, math.pi / 2))
        vehicle = Vehicle(
            acceleration=math.hypot(*first),
            burn_rate=float(burn_rate),
            gravity=-at_rest[1],
            curvature=(coasting(speed) - at_rest)[1] / speed**2,
            ground=ground,
            zero_angle=math.atan2(first[1], first[0]),
            handedness=math.copysign(1, first[0] * second[1] - first[1] * second[0]),
        )
        span = min(problem.max_time, 0.5 / burn_rate if burn_rate > 0 else math.inf)
        corners = (0, ground, -speed, -speed, -math.pi), (span, top, speed, speed, math.pi)
        for point in np.random.default_rng(0).uniform(*corners, size=(20, 5)):
            if not np.allclose(flown(*point), _modelled(vehicle, *point), rtol=1e-6, atol=1e-9):
                refuse(problem, "it is not just gravity and a constant thrust, turned in radians")
    return Lander(states, vehicle)


def _find_states(problem: Problem) -> tuple[str, str, str]:
    if len(problem.phases) > 1:
        refuse(problem, "it has several phases")
    phase = problem.phases[0]
    if len(phase.controls) != 1:
        refuse(problem, f"it has {'several controls' if phase.controls else 'no control'}")
    rates = dict(zip(problem.state_names, phase.rates, strict=True))
    heights = [name for name in names(phase.event) if name in rates] if phase.event else []
    if len(heights) != 1:
        refuse(problem, 'it does not end at a height, as with when = "h <= 0"')
    steered = [name for name, rate in rates.items() if phase.controls[0].name in names(rate)]
    climb = rates[heights[0]]
    if not isinstance(climb, Name) or climb.name not in steered or len(steered) != 2:
        refuse(problem, "its control does not steer a horizontal and a vertical speed alone")
    steered.remove(climb.name)
    return heights[0], steered[0], climb.name


def _modelled(
    vehicle: Vehicle, t: float, h: float, u: float, v: float, control: float
) -> list[float]:
    shrink = 1 / (1 + vehicle.curvature * (h - vehicle.ground))
    push = vehicle.acceleration / (1 - vehicle.burn_rate * t)
    angle = vehicle.zero_angle + vehicle.handedness * control
    return [
        h - vehicle.ground,
        -vehicle.burn_rate,
        -vehicle.curvature * shrink * u * v + push * math.cos(angle),
        (vehicle.curvature * u * u - vehicle.gravity * shrink) * shrink + push * math.sin(angle),
    ]
