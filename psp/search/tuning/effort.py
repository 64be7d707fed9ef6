"""What a tuner is given, and what it gives back. Dampings are shares of the merit."""

import math
from typing import NamedTuple

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.objective import Cases

FIRST_DAMPING = 3.0


class Effort(NamedTuple):
    cases: Cases
    damping: float
    iterations: int
    bar: float = math.inf  # the merit to beat; a tuner may give up if it will not get there
    envelope: Box | None = None  # in which the law has to stay finite


class Tuned(NamedTuple):
    candidate: Candidate
    merit: float
    damping: float
