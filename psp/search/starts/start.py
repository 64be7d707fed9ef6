"""A way to give a new population its first laws."""

from collections.abc import Callable
from typing import NamedTuple

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.objective import Cases, Objective, Reference


class Proposal(NamedTuple):
    law: Candidate
    envelope: Box | None = None  # in which it has to stay finite, if that is known already


class Start(NamedTuple):
    name: str
    # Beside the others' chances; 0 where it does not apply. The reference may be yet to come.
    chance: Callable[[Objective, Reference | None], float]
    propose: Callable[[Context, Cases, Reference], Proposal]
    work: float = 0.0  # for so long it goes on proposing, after its first law
    imitation_work: float = 0.0  # for so long the merit is the distance from the optimum's run
    blind_share: float = 0.0  # of the population's mutations are of those that use no gradients
