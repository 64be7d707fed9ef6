"""Admit laws to the search by the list of checks, and count the work that this takes."""

import math
from collections.abc import Sequence
from functools import partial

from psp_control.psp.formula.nodes import parts
from psp_control.psp.law import Law
from psp_control.psp.search.objective import Depth, Inspection
from psp_control.simulation.analysis.loop import Effort, loop_of
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.analysis.specification import CUSTOMARY
from psp_control.simulation.checks.evidence import Evidence, Recovery, Yardstick
from psp_control.simulation.checks.rules import admission
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.loading import each_case
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.scenarios import Scenario

_SPARE_MARGIN = 1.01  # so that a margin on the limit survives rounding and another's arithmetic
_SEED = -1  # Monte Carlo's seeds are never negative
# Counted work of what `Evidence` tallies, beside the steps of its flights.
_WORK = {"calls": 1.5e-3, "margins": 1.2e-3, "flights": 5e-4}
# These grow with the plant. They double at so many operations.
_GROWING_WORK, _DOUBLING = {"residuals": 5e-5, "models": 4e-4, "series": 1.5e-3}, 100
_LONE_FLIGHT = 17  # it costs as much as so many in a batch
_SHARE_WITHOUT_NOISE = 0.15  # of the disturbed flights, which are then all alike


def inspect(
    law: Law, yardstick: Yardstick, flight_work: float, depth: Depth, stride: int = 1
) -> Inspection:
    problem = yardstick.margins.problem
    found = Evidence(problem, law, _SEED, yardstick=yardstick, depth=depth, stride=stride)
    fault, price = admission(found)
    box, counts = found.hull, found.work
    share = 1 if problem.disturbances.random else _SHARE_WITHOUT_NOISE
    flights = share * counts["disturbed"] + _LONE_FLIGHT * counts["lengths"]
    work = flights * flight_work + sum(counts[name] * each for name, each in _WORK.items())
    growing = sum(counts[name] * each for name, each in _GROWING_WORK.items())
    work += growing * (1 + _operations(problem) / _DOUBLING)
    return Inspection(box, fault, price, work)


@kept_by_the_problem
def _operations(problem: Problem) -> int:
    return len(parts(problem.formulas))


def matching(yardstick: Yardstick, baseline: Law, scenarios: Sequence[Scenario]) -> Yardstick:
    """With the customary margins that the baseline has, and its recoveries.

    Where it has less, a law may go halfway to that, by ratio, so that the baseline itself passes.
    """
    problem, asked = yardstick.margins.problem, yardstick.margins.asked
    recoveries = [recovery_in(problem, s) for s in scenarios if s.kind.demanded]
    loops = [loop_of(case, baseline, Effort.LOCAL) for case in each_case(problem).values()]
    linear = [loop for loop in loops if loop and not loop.course.plant.has_levels]
    found = [point.margins for loop in linear for point in loop.all_points if point.margins]
    tracks = any(loop.course.tracking for loop in linear)
    if not found or "gain_margin" in asked or (tracks and asked):
        return yardstick._replace(recoveries=recoveries)
    least = Margins.least(found)
    up, phase = (_SPARE_MARGIN * CUSTOMARY[figure] for figure in ("gain_margin", "phase_margin"))
    gains = {
        name: (1 / up if low < 1 / up else math.sqrt(low), up if high > up else math.sqrt(high))
        for name, (low, high) in least.gain_margin.items()
    }
    # At an equilibrium, a thin phase margin has a price from the quick estimate instead.
    phases = {n: phase if x > phase else x / 2 for n, x in least.phase_margin.items() if tracks}
    return yardstick._replace(gains=gains, phases=phases, recoveries=recoveries)


def recovery_in(problem: Problem, scenario: Scenario) -> Recovery:
    kind, share_of = scenario.kind, partial(_share, problem, scenario)
    return Recovery(kind.title, scenario.pool.many, scenario.success_rate, share_of, kind.demanded)


def _share(problem: Problem, scenario: Scenario, law: Law) -> float:
    return float(scenario.recovered(problem, law).mean())
