"""What the search needs to know of a task. A case is one trial of a law, such as one flight."""

from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.sketch import Sketch

Samples = Mapping[str, np.ndarray]  # values that the inputs take together
INTERVAL = "#interval"  # among samples: the time since the last, or 0 where a run starts
COARSE_STEP = "it owes its score to the error of the integration step"  # a fault
HARD_SEED = 2**62
Run = list[list[float]]  # an ideal one to imitate, as plain data that only the task reads


class Demonstration(NamedTuple):
    """What a good feedback commands, at many points."""

    inputs: dict[str, list[float]]
    commands: list[list[float]]  # for each output
    free: list[float]
    envelope: dict[str, tuple[float, float]]  # that a law like it would have


class Reference(NamedTuple):
    """What the task's optimum teaches."""

    run: Run = []  # noqa: RUF012
    demonstrations: list[Demonstration] = []  # noqa: RUF012
    score: float | None = None  # of that run
    setbacks: int = 0  # above 0 once the laws that were fitted to it have gone on failing
    room: float | None = None  # the share of the cost that it saves, where a design does the task


class Signal(NamedTuple):
    """An input of the law."""

    name: str
    target: float = 0.0  # where it should end up
    angle: bool = False  # whether its sine and cosine mean something
    paper_unit: float = 1.0
    rests: bool = False  # whether it stays at its target, so that a person writes its error


class BaseSignal(NamedTuple):
    """A formula of the inputs, whose products a wide law is made of."""

    formula: Formula
    group: int = 0  # those of one are taken together, and those of 0 always
    given: bool = False  # whether no command can move it, as with a reference
    shakes: bool = False  # whether it is a dither, which has to act before its answer can be read


class Mirror(NamedTuple):
    """Changes of sign under which the task is the same."""

    inputs: Mapping[str, int]
    outputs: Sequence[int]


class Range(NamedTuple):
    """The usual values of an output, or the bounds of a free parameter."""

    middle: float
    half: float
    wraps: bool = False
    evolves: bool = True  # or else the output is a constant
    positive: bool = False  # a time constant, which is drawn about its middle by ratio


class Variant(IntEnum):
    """Of a task's cases."""

    OWN = 0
    WIDER = 1  # they scatter more
    AT_THE_GOAL = 2  # they start where they should end, so that a law first learns to stay there


class Cases(NamedTuple):
    seed: int
    many: int
    stride: int = 1  # above 1, an approximation that is about this many times cheaper
    first: int = 0
    strictness: float = 1.0  # a factor on the penalty
    reference: Run | None = None  # if given, the merit is the distance from it
    hard: tuple[int, ...] = ()  # cases of HARD_SEED, whose penalty is added to the merit
    plain: bool = False  # whether the task adds no cases of its own
    variant: Variant = Variant.OWN
    often: bool = False  # whether the program will run so often that it is worth its own code


class Behaviour(Protocol):
    """What a law does along the way. It measures how far apart two laws are."""

    values: np.ndarray  # (rows, points), in half ranges

    def weights(self) -> np.ndarray:
        """Of the points, for the first row."""
        ...

    def samples(self) -> list[Samples]:
        """The inputs that the first row met, for each output."""
        ...


class Measurement(NamedTuple):
    """Arrays over (rows of constants, cases), and the last three over residuals too.

    The task may add cases of its own to those that were asked for.
    """

    merit: np.ndarray  # a smooth stand-in for the score: the base plus a penalty on the residuals
    base: np.ndarray
    residuals: np.ndarray
    slope: np.ndarray  # of the penalty, along each miss
    curvature: np.ndarray
    behaviour: Behaviour | None
    work: float  # about seconds, but counted and not timed, so that a search repeats exactly

    @property
    def means(self) -> np.ndarray:
        """Each row's merit."""
        return np.add.reduce(self.merit, axis=1) / self.merit.shape[1]  # `mean` is slower


def least_squares(
    base: np.ndarray, residuals: np.ndarray, behaviour: Behaviour | None, work: float
) -> Measurement:
    """The measurement whose penalty is the sum of the squared residuals."""
    merit = base + np.sum(residuals**2, axis=2)
    merit[~np.isfinite(merit)] = np.inf
    return Measurement(
        merit, base, residuals, 2 * residuals, np.full(residuals.shape, 2.0), behaviour, work
    )


class Scores(NamedTuple):
    """Arrays over (rows of constants, cases)."""

    score: np.ndarray
    failed: np.ndarray
    graded: np.ndarray  # a score that slopes towards success, for searches that have no merit
    work: float
    narrow: int = 0  # how many succeeded by next to nothing


class Depth(IntEnum):
    """Of an inspection."""

    YOUNG = 0  # what admits a law to a young population
    MATURE = 1
    FRONT = 2


class Inspection(NamedTuple):
    """Whether a law is admissible."""

    envelope: Box  # in which it has to be finite
    fault: str = ""  # why it may not enter the front
    handicap: float = 0.0  # added to its merit, as a share of it; infinite if it may not breed
    work: float = 0.0


class Ranking(NamedTuple):
    """How the scores of a task's laws are to be read."""

    origin: float = 0.0  # the score of a law that costs nothing
    failure_charge: float = 0.0  # in the score, for failing in every case
    immaterial: float = 0.0  # a share of the cost that is not worth a longer law
    cost_scale: float = 0.0  # that a strictness of 1 is sized for; 0 if it must stay 1
    by_success: bool = False  # whether failed cases count by their number alone
    noticeable: float = 0.0  # a difference in a cost that may be of either sign; 0 for any other

    def score(self, scores: np.ndarray, failed: np.ndarray) -> float:
        """A law's, from those of its cases."""
        if not self.by_success or failed.all():
            return float(scores.mean())
        return float(scores[~failed].mean() + self.failure_charge * failed.mean())


class Structure(Protocol):
    """A program made ready to run. A row holds its constants, then the free parameters."""

    def measure(self, rows: np.ndarray, cases: Cases, watch: bool) -> Measurement: ...

    def score(self, rows: np.ndarray, cases: Cases) -> Scores: ...


class Objective(Protocol):
    """It travels to the workers, so it has to be picklable."""

    inputs: Sequence[Signal]
    outputs: Sequence[Range]
    free: Sequence[Range]
    random: bool  # whether cases differ
    choosing_cases: int  # on which the laws of the front are scored
    strides: Sequence[int]  # those to search at, from coarse to fine
    dear: bool  # whether a case takes so long that only some thousands can be afforded
    spare_rows: int  # a measurement of so many rows of one case costs little more than of one
    ranking: Ranking
    starts: Sequence[Candidate]  # laws that theory gives, the textbook's first
    sketches: Sequence[
        Sketch
    ]  # programs that theory gives, but for their constants; the usual one first
    offered: Sequence[Formula]  # of the inputs: quantities that matter to this plant
    signals: Sequence[BaseSignal]  # empty where a wide law is not worth its work
    mirrors: Sequence[Mirror]  # that a wide law keeps to

    @property
    def variations(self) -> Collection[Variant]:
        """Those that it has beside its own cases."""
        ...

    def prepare(self, program: Program) -> Structure: ...

    def inspect(self, candidate: Candidate, depth: Depth, stride: int) -> Inspection: ...

    def refined(self, halvings: int) -> "Objective":
        """The same task with a shorter step, for when its best laws have the fault COARSE_STEP."""
        ...

    def guided_by(self, wide: Candidate) -> "Objective":
        """The same task, with the wider cases that this law copes with beside its own."""
        ...

    def first_samples(self) -> list[Samples]:
        """Typical inputs for each output, before there is any law."""
        ...

    def first_envelope(self) -> Box:
        """And the envelope that goes with those."""
        ...
