"""A search between two rounds, as plain data. It is all that a checkpoint has to hold.

Each task's random numbers follow from the seed, the round and the task's number, so those three
are the whole random state.
"""

from collections.abc import Callable, Iterable
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from psp_control.psp.search.candidate import Entry, Member
from psp_control.psp.search.objective import Reference
from psp_control.psp.search.tuning.effort import FIRST_DAMPING
from psp_control.psp.search.wide.polynomial import Term

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True)


class Population(_Data):
    """A family of laws. Its members are its best of each size, by merit."""

    start: str = "random"  # the name of the way in which it got its first laws
    origin: str = ""  # where they came from instead, if they were given to it
    members: list[Member] = []
    work: float = 0.0
    level: int = 0  # the older a population, the higher the fidelity at which its laws are tried
    imitating: bool = False  # whether its merit is still the distance from the reference
    promoted_with: float | None = None  # its merit as it left the level below
    damping: float = FIRST_DAMPING
    strictness: float = 1.0
    thorough: bool = False  # whether it judges on many more cases, since some fail rarely
    hard: list[int] = []  # rare cases that its best laws came near to failing
    credit: dict[str, tuple[float, float]] = {}  # each mutation's recent gain and work
    certifying_work: float = 0.0  # the part of its work that went into exact scores
    score: float | None = None  # the best exact score of its sound laws
    failing: float | None = None  # of its best member, if just scored; 1 if that is unsound


class PaperSwarm(_Data):
    positions: list[list[float]]
    velocities: list[list[float]]
    best_positions: list[list[float]]
    best_scores: list[float | None]  # None stands for infinity
    trail: list[float | None]  # the best score after each of the latest iterations


class WideSum(_Data):
    """A wide law, at some stage of its thinning."""

    terms: list[Term]
    row: list[float]
    loss: float
    entry: Entry  # factored, and with the loss for its score
    parts: list[str] = []  # signals that it has grown, which follow the base signals
    # Where cases are dear: how its tuning stood, and the stages since its line last gained.
    covariance: list[list[float]] = []
    idle: int = 0


class Widening(_Data):
    signals: list[str]
    stage: int = 0
    sums: list[WideSum] = []  # that the next stage goes on from
    wide: WideSum | None = None  # the best of any stage: a yardstick for the short laws
    ladder: list[Entry] = []  # the best of each size
    done: bool = False
    max_size: int = 0  # the limit that its laws suggest, once it is done
    again: float = 0.0  # the work at which it begins anew, if there is a budget left; 0 for never


class Improvement(_Data):
    seconds: float
    cases: int
    work: float
    entry: Entry


class SearchState(_Data):
    round: int = 0
    cases: int = 0
    work: float = 0.0
    seconds: float = 0.0
    front: list[Entry] = []  # sound, and scored exactly on cases that no law was tuned on
    unsound: list[Entry] = []  # the front of the others, to show if no sound law will do
    textbook: Entry | None = None  # the objective's first start, as it came
    linear: Entry | None = None  # the result of a first search for linear laws alone
    linear_work: float = 0.0  # that it took
    history: list[Improvement] = []
    stopped: Literal["cases", "time", "work", "converged"] | None = None
    filled: float = 0.0  # a budget of cases that the last round was cut to fit
    inherited: list[Entry] = []  # laws that were scored otherwise, for the next round to take up
    inherited_size: int = 0  # of the largest, which the limit on size has to leave room for
    grown: bool = False  # whether the limit on size has been raised, for want of success
    halvings: int = 0  # of the objective's step, since laws lived on its error
    reference: Reference | None = None  # empty if one was sought and not found
    populations: list[Population] = []  # the leader, then the challengers
    records: list[list[float]] = []  # for each level, the merits with which populations left it
    start_merits: dict[str, float] = {}  # for each start, the least of those that it led to
    start_counts: dict[str, int] = {}  # and how many populations it has begun
    widening: Widening | None = None
    swarm: PaperSwarm | None = None
