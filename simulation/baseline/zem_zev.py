"""Zero-effort-miss, zero-effort-velocity guidance, as a law, with its flight time tuned.

Along each axis it asks for the acceleration that reaches the target at a fixed time with the least
integral of its square: 6 (r_f - r)/t_go^2 - (4 v + 2 v_f)/t_go, less what gravity gives.
It knows nothing of the ground or the engine's limits. The usual remedy is a waypoint.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution, minimize

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Const, Formula, Name, call, names, unused_name
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law
from psp_control.simulation.baseline.point_mass import Axis, PointMass, find_point_mass, refusal
from psp_control.simulation.plants.flight import run_law, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.model import Problem

NAME = "ZEM/ZEV guidance"

_SEED = -5  # Monte Carlo's seeds are never negative
_FLIGHTS, _FEW_FLIGHTS = 1024, 32
_GENERATIONS, _POLISHING = 30, 200  # of the search for a waypoint; the latter are evaluations
_COARSE, _FINE = 40, 20  # flight times that are tried, over all and then around the best
_LEAST_TO_GO = 4  # periods of the law; below that, the sampled loop would be unstable


class Gate(NamedTuple):
    """Where to be at a time, and how fast, along each axis."""

    time: float
    places: Sequence[float]
    speeds: Sequence[float]


@kept_by_the_problem
def zem_zev_law(problem: Problem) -> Law:
    """With the flight time that succeeds most often, and then costs least.

    It flies by a waypoint if that makes more flights succeed. Raises `InputError`, with the
    reason, where no such law fits the problem.
    """
    vehicle = find_point_mass(problem)
    direct = direct_law(problem, vehicle)
    if not (failing := _rank(problem, direct)[0]):
        return direct
    detour = _by_a_waypoint(problem, vehicle)
    return detour if _rank(problem, detour)[0] < failing else direct


def direct_law(problem: Problem, vehicle: PointMass) -> Law:
    step = problem.max_time / _COARSE

    def law(time: float) -> Law:
        return law_through(problem, vehicle, [_end(problem, vehicle, time)])

    def best_of(times: np.ndarray) -> float:
        return min(map(_short, times), key=lambda time: _rank(problem, law(time)))

    rough = best_of(step * np.arange(1, _COARSE + 1))
    return law(best_of(rough + step * np.linspace(-1, 1, _FINE + 1)[1:]))


def law_through(problem: Problem, vehicle: PointMass, gates: Sequence[Gate]) -> Law:
    """Towards each gate in turn."""

    terms: dict[str, Formula] = {}
    taken = {*problem.start(), *problem.definitions, *problem.control_names}

    def term(name: str, formula: Formula) -> Name:
        terms[name := unused_name(name, taken)] = formula
        return Name(name)

    signs = [call("sign", call("-", Name("t"), gate.time)) for gate in gates[:-1]]
    passed = [term("passed" + "_" * k, call("max", sign, 0)) for k, sign in enumerate(signs)]

    def in_turn(values: Sequence[float]) -> Formula:
        now: Formula = Const(values[0])
        for beyond, before, after in zip(passed, values, values[1:], strict=False):
            now = _plus(now, round(after - before, 9), beyond)
        return now

    least = _LEAST_TO_GO * (problem.period or problem.max_time / 1000)
    left = term("t_left", call("-", in_turn([gate.time for gate in gates]), Name("t")))
    to_go, wanted = term("t_go", call("max", left, least)), list[Formula]()
    for number, axis in enumerate(vehicle.axes):
        place = in_turn([gate.places[number] for gate in gates])
        speed = in_turn([gate.speeds[number] for gate in gates])
        damping = call("*", 4, Name(axis.velocity))
        if speed != Const(0.0):  # while the time to go is held, the aim moves on at that speed
            moved = call("*", speed, call("-", to_go, left))
            place = moved if place == Const(0.0) else call("+", place, moved)
            damping = call("+", damping, call("*", 2, speed))
        miss = call("/", call("*", 6, call("-", place, Name(axis.position))), call("^", to_go, 2))
        total = call("-", miss, call("/", damping, to_go))
        drift = axis.drift
        total = _plus(total, -drift.value) if isinstance(drift, Const) else call("-", total, drift)
        wanted.append(term(f"a_{axis.position}", total))
    return make_law(problem, Program(tuple(terms), (*terms.values(), *vehicle.allocate(wanted))))


def _plus(formula: Formula, number: float, factor: Formula | None = None) -> Formula:
    """formula + number*factor, as one would write it."""
    term = Const(abs(number)) if factor is None else call("*", abs(number), factor)
    return call("+" if number > 0 else "-", formula, term) if number else formula


def _end(problem: Problem, vehicle: PointMass, time: float) -> Gate:
    places, speeds = zip(*(_aim(problem, axis) for axis in vehicle.axes), strict=True)
    return Gate(time, places, speeds)


def _by_a_waypoint(problem: Problem, vehicle: PointMass) -> Law:
    """The flight time and the waypoint are tuned together."""
    start, end = problem.start(), _end(problem, vehicle, problem.max_time)
    way = np.array([start[axis.position] for axis in vehicle.axes]) - end.places
    speed = np.linalg.norm([start[axis.velocity] for axis in vehicle.axes])
    speed = max(speed, 2 * np.linalg.norm(way) / problem.max_time)

    def law(genes: np.ndarray) -> Law:
        time, share = genes[0] * problem.max_time, genes[1]
        along, moving = np.split(genes[2:], 2)
        places, speeds = (list(map(_short, v)) for v in (end.places + along * way, moving * speed))
        gates = [Gate(_short(share * time), places, speeds), end._replace(time=_short(time))]
        return law_through(problem, vehicle, gates)

    def score(genes: np.ndarray, flights: int) -> float:
        return _rank(problem, law(genes), flights)[1]

    bounds = [(0.05, 1.0), (0.1, 0.9), *[(0.0, 2.0)] * len(way), *[(-1.0, 1.0)] * len(way)]
    rough = differential_evolution(
        score, bounds, (_FEW_FLIGHTS,), maxiter=_GENERATIONS, popsize=5, seed=0, polish=False
    )
    options = {"maxfev": _POLISHING}
    return law(minimize(score, rough.x, (_FLIGHTS,), "Nelder-Mead", options=options).x)


def _short(value: float) -> float:
    return float(f"{value:.4g}")


def _aim(problem: Problem, axis: Axis) -> tuple[float, float]:
    """The position and the velocity at the end."""
    place, speed = _target(problem, axis.position), _target(problem, axis.velocity)
    event = problem.phases[0].event
    if speed and event and (ground := _ground(problem, event, axis.position)):
        (level, downwards), (middle, room) = ground, speed
        # A vehicle that aims to stop on the ground may hover just above it for ever.
        return level, middle or downwards * room / 2
    if place is None or speed is None:
        missing = axis.position if place is None else axis.velocity
        raise refusal(problem, f"it has no target with a value for {missing}")
    return place[0], speed[0]


def _target(problem: Problem, state: str) -> tuple[float, float] | None:
    """The middle of a state's target, and how far from it a flight may end."""
    for target in problem.phases[0].targets:
        if target.formula == Name(state) and math.isfinite(width := target.high - target.low):
            return target.low + width / 2, width / 2 + target.tolerance
    return None


def _ground(problem: Problem, event: Formula, position: str) -> tuple[float, float] | None:
    """Where along this axis the flight ends, and the sign of the way there."""
    if set(names(event)) - set(problem.parameters) != {position}:
        return None
    start = problem.start()
    height = float(evaluate(event, start))
    slope = float(evaluate(event, start | {position: start[position] + 1})) - height
    return (start[position] - height / slope, -math.copysign(1, slope)) if slope else None


def _rank(problem: Problem, law: Law, count: int = _FLIGHTS) -> tuple[float, float]:
    """By failures, and then by the search's own score, which also tells near misses from far."""
    scorer, disturbed = scorer_for(problem), problem.disturbances.random
    flights = Flights(_SEED, 0, count if disturbed else 1, disturbed)
    results = run_law(scorer, law, flights)
    failing = np.mean(scorer.failures(results) != "")
    return float(failing), float(np.nan_to_num(scorer.scores(results)[0], nan=np.inf).mean())
