"""Linear-tangent guidance, flown by the kernel that flies the laws, so through the same noise."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from psp_control.psp.formula.bytecode import Bytecode
from psp_control.psp.formula.nodes import Name
from psp_control.simulation.baseline import steering
from psp_control.simulation.baseline.vehicle import Lander, find_lander, refuse
from psp_control.simulation.plants.flight import Outcomes, outcomes_of, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Condition, Problem, middle

NAME = "linear-tangent guidance"

# The best on lunar-descent, in flights of negative seeds, which Monte Carlo never flies. The grid
# had dampings of 0.03 to 300, memories of 0.03 to 0.3, and weights of 0.2 to 10.
_DAMPING = 0.5  # a change of 1 in a tangent costs as much as this many squared tolerances
_MEMORY = 0.1  # of the estimate of the thrust, as a fraction of the flight
_HEIGHT_WEIGHT = 3.0  # of a miss in height, against the miss in speed that it would cause


@dataclass(frozen=True)
class LinearTangent:
    """The baseline, set up for one problem."""

    problem: Problem
    inputs: tuple[str, ...]  # the names of t, h, u and v
    constants: tuple[float, ...]  # the given rows of `steering`

    def fly_many(self, seed: int, first: int, count: int) -> Outcomes:
        """The disturbed flights that `fly_many` gives a law."""
        problem, scorer = self.problem, scorer_for(self.problem)
        kernel = scorer.kernels[0].steered_by(steering.steer)
        simulator = copy.copy(scorer.simulator)
        simulator.kernels = [kernel]
        base, given = kernel.first_free_row, np.array(self.constants)
        rows = [base, *kernel.command_rows, *[kernel.input_rows[name] for name in self.inputs]]
        program = Bytecode(np.array([rows], dtype=np.int64), given, base, base + steering.ROWS)
        constants = np.append(given, [problem.parameters[p.name] for p in problem.free])
        flights = Flights(seed, first, count, True)
        return outcomes_of(scorer, simulator.run([program], constants[None], flights, False))

    def __str__(self) -> str:
        return f"{NAME}, solved again every {self.problem.period:g} from {', '.join(self.inputs)}"


def linear_tangent(problem: Problem) -> LinearTangent:
    """The baseline for this problem's vehicle. Raises InputError, with the reason, if none fits."""
    lander = find_lander(problem)
    if problem.period == 0:
        refuse(problem, "law.period is 0, and the baseline works in cycles")
    start = problem.start()
    h, u, v = (start[name] for name in lander.states)
    across, down = (_speed_target(problem, name) for name in lander.states[1:])
    aim = [(target.low + target.high) / 2 for target in (across, down)]
    widths = [target.tolerance + (target.high - target.low) / 2 for target in (across, down)]
    side, state = math.copysign(1, aim[0] - u), [h - lander.vehicle.ground, u, v]
    first, last, duration = _first_plan(problem, lander, side, state, aim)
    # Speeds change by a tolerance in about this time, so a miss in height counts by that measure.
    moment = min(widths) / lander.vehicle.acceleration
    height = moment * max(abs(aim[1]), widths[1])
    constants = (
        *lander.vehicle,
        *(side, middle(problem.phases[0].controls[0]), problem.period),
        *(_DAMPING, max(_MEMORY * duration, 10 * problem.period)),
        *(*aim, _HEIGHT_WEIGHT / height, 1 / widths[0], 1 / widths[1]),
        *(first, last, duration, 0.0, *state),
    )
    constants += (0.0,) * (steering.GIVEN_ROWS - len(constants))  # no cycle and no Jacobian yet
    return LinearTangent(problem, ("t", *lander.states), tuple(map(float, constants)))


def _speed_target(problem: Problem, state: str) -> Condition:
    for target in problem.phases[0].targets:
        if (
            target.formula == Name(state)
            and 0 < target.high - target.low + target.tolerance < math.inf
        ):
            return target
    refuse(problem, f"it has no target with a value and a tolerance for {state}")


def _first_plan(
    problem: Problem, lander: Lander, side: float, state: list[float], aim: list[float]
) -> np.ndarray:
    """The first and last tangent, and the duration, that land the undisturbed vehicle."""
    vehicle = lander.vehicle
    model = (vehicle.acceleration, vehicle.burn_rate, vehicle.gravity, vehicle.curvature, side)
    longest = min(problem.max_time, 0.99 / vehicle.burn_rate if vehicle.burn_rate > 0 else math.inf)
    speed = math.hypot(state[1] - aim[0], state[2] - aim[1]) + math.sqrt(
        abs(vehicle.gravity * state[0])
    )

    def miss(plan: np.ndarray) -> np.ndarray:
        first, last, duration = plan

        def rates(t: float, y: np.ndarray) -> tuple[float, ...]:
            return steering.rates.py_func(model, t, first + (last - first) * t / duration, *y)

        end = solve_ivp(rates, (0, duration), state, "DOP853", rtol=1e-9).y[:, -1]
        return (end - [0, *aim]) / [speed * longest, speed, speed]

    guess = np.clip(
        speed / (vehicle.acceleration + vehicle.burn_rate * speed), 1e-3 * longest, 0.9 * longest
    )
    bounds = [-np.inf, -np.inf, 1e-4 * longest], [np.inf, np.inf, longest]
    found = least_squares(miss, [0, 1, guess], bounds=bounds, x_scale=[1, 1, longest], gtol=1e-14)
    if not np.max(abs(found.fun)) < 1e-6:
        refuse(problem, "no such steering reaches the targets within max_time")
    return found.x
