"""Where each quantity sits in the arrays that Python and a generated kernel exchange."""

from enum import IntEnum
from typing import NamedTuple

from psp_control.simulation.problem.model import Phase, Problem

# A lane's status. One that DIVERGED stopped before a step that RK4 did not resolve.
FLYING, ENDED, OUT_OF_TIME, NOT_FINITE, CROSSING, DIVERGED = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
# A stepped plant may also raise an error, hang, crash, return NaN, or end its episode too soon.
PLANT_FAILED, PLANT_HUNG, PLANT_CRASHED, PLANT_NOT_FINITE, PLANT_ENDED = 6.0, 7.0, 8.0, 9.0, 10.0
PIECE = 3  # rows for one step of a delayed signal: its first value, its last, and its bulge


class Routine(IntEnum):
    """What the driver can ask of a model's code. `entry.py` names the function for each."""

    START = 0
    DRAW = 1
    SENSE = 2
    ACTUATE = 3
    BEGIN = 4
    STEP = 5
    REWIND = 6
    STAGE = 7
    TRACK = 8
    COMMIT = 9
    BRACKET = 10
    REFINE = 11
    REPORT = 12
    SEND = 13
    RECEIVE = 14


class Variation(NamedTuple):
    """A change to the flights that compiles nothing. An empty tuple changes nothing."""

    spreads: tuple[float, ...] = ()  # a multiple of each of `Disturbances.spreads`
    length: float = 1.0  # a multiple of the fixed end time
    start: tuple[float, ...] = ()  # added to each state's start
    parameters: tuple[float, ...] = ()  # in place of all the problem's own values
    steady_noise: bool = False  # the first draw of the noise lasts for the whole phase
    # Between the law and the controls' limits, a command u becomes centre + gain*(u - centre).
    gains: tuple[float, ...] = ()  # for each control
    gain_centres: tuple[float, ...] = ()  # 0 unless given
    clock: float = 0.0  # the time at the start, so that the plant's steps come sooner or later
    # What is added to each control of a stepped plant, for the one period after `pulse_time`.
    pulse: tuple[float, ...] = ()
    pulse_time: float = 0.0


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
    first_history: int = 0  # row, of the delayed signals' ring
    law_address: int = 0  # of the law's machine code, if it has any
    # A stepped plant's function and its data, and the one batch that the driver is then to fly.
    plant_address: int = 0
    plant_context: int = 0
    first_result: int = 0
    last_result: int = 0


class Columns:
    """The columns of a flight's result.

    A point is t, the states, the cost integral, the control's total variation, and the worst
    excess of each path constraint. A block is a point, then the cost, the event and the targets.
    The misses are those of the judged block: the targets, the event if any, and the constraints.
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
        self.end, self.judged = slice(0, self.block), slice(self.block, 2 * self.block)
        misses = len(phase.targets) + (phase.event is not None) + len(phase.constraints)
        self.misses = slice(self.judged.stop, self.judged.stop + misses)
        self.status = self.misses.stop
        self.steps = self.status + 1
        self.controls = slice(self.steps + 1, self.steps + 1 + len(phase.controls))
        coloured = sum(spread.correlation_time > 0 for _, spread in problem.disturbances.spreads)
        self.width = self.controls.stop + coloured
        self.carried = slice(self.controls.start, self.width)  # into the next phase

    def __repr__(self) -> str:
        return f"Columns({vars(self)})"
