"""Where each quantity sits in the arrays that Python and a generated kernel exchange."""

from typing import NamedTuple

from simulation.problem.model import Phase, Problem, Spread

FLYING, ENDED, OUT_OF_TIME, NOT_FINITE, CROSSING = 0.0, 1.0, 2.0, 3.0, 4.0  # a lane's status

SPREAD_KINDS = ("noise", "dispersion", "sensor_noise", "sensor_bias")


class Clock(NamedTuple):
    """The kernel's whole-number options."""

    seed: int
    first_flight: int
    flights: int  # for each set of constants
    sample_every: int  # steps between samples of the law
    noise_every: int  # steps between values of the white noise; 0 for none
    stride: int  # above 1, steps grow up to this many times while the end is far
    sensing: int  # whether the law reads the sensor rows
    tracking: int  # whether to find the point nearest to the targets
    record_every: int
    first_constant: int  # row


class Columns:
    """The columns of a flight's result.

    A point is t, the states, the cost integral, the control's total variation, and the worst
    excess of each path constraint. A block is a point, then the cost, the event and the targets.
    """

    def __init__(self, problem: Problem, phase: Phase) -> None:
        self.states = slice(1, 1 + len(problem.states))
        self.integral = self.states.stop
        self.variation = self.integral + 1
        self.excess = slice(self.variation + 1, self.variation + 1 + len(phase.constraints))
        self.point = self.excess.stop
        self.cost = self.point
        self.event = self.cost + 1
        self.targets = slice(self.event + 1, self.event + 1 + len(phase.targets))
        self.block = self.targets.stop
        self.end, self.nearest = slice(0, self.block), slice(self.block, 2 * self.block)
        self.status = 2 * self.block
        self.steps = self.status + 1
        self.controls = slice(self.steps + 1, self.steps + 1 + len(phase.controls))
        self.width = self.controls.stop


def spreads(problem: Problem) -> list[tuple[str, Spread]]:
    return [(kind, s) for kind in SPREAD_KINDS for s in getattr(problem.disturbances, kind)]


def setting_names(problem: Problem, phase: Phase) -> list[str]:
    """The kernel's real-valued options. They are read at run time, so --set compiles nothing."""
    found = ["step", "max_time", "noise_period", "event_weight"]
    for j in range(len(phase.controls)):
        found += [f"low{j}", f"high{j}", f"rate_limit{j}", f"variation_weight{j}"]
    for j in range(len(phase.targets)):
        found += [f"target_low{j}", f"target_high{j}", f"target_weight{j}"]
    for j in range(len(phase.constraints)):
        found += [f"constraint_low{j}", f"constraint_high{j}"]
    for j in range(len(spreads(problem))):
        found += [f"relative{j}", f"absolute{j}"]
    return found
