"""A way to change a program, and how its offspring is tuned."""

from collections.abc import Callable
from typing import NamedTuple

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Tuner
from psp_control.psp.search.tuning.levenberg_marquardt import levenberg_marquardt
from psp_control.psp.search.variation.parent import Parent


class Mutation(NamedTuple):
    name: str
    propose: Callable[[Parent], Candidate | None]
    least_chance: float  # what these leave of 1 is shared out by recent gain for work
    tuner: Tuner = levenberg_marquardt
    more_cases: int = 1  # times the training cases; small gains show only on many
    blind: bool = False  # whether it does without gradients
    shrinks: bool = False  # whether it can make a law shorter
    keeps_form: bool = False  # whether it changes constants alone
    on_request: str = ""  # a function that the user has to list, for it to be tried at all
