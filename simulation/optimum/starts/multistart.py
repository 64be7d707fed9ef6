"""Try starts in waves, cheap ones first, until enough of them agree on the best solution.

A wave's starts and its limits are fixed before it begins, and its results are read in order. So
the outcome is the same on any number of cores, unless the time limit cuts in.
"""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from psp_control.simulation.optimum.deadline import OutOfTime
from psp_control.simulation.optimum.model.convexity import has_linear_plant, is_convex
from psp_control.simulation.optimum.nlp.program import INFEASIBLE, ITERATIONS, UNBOUNDED, NoSolution
from psp_control.simulation.optimum.solution import Evidence, LocalOptimum, Optimum, is_cheaper
from psp_control.simulation.optimum.starts.basins import CLOSE, SAME_COST, Basin, sort_into
from psp_control.simulation.optimum.starts.coarse import Coarse, CoarseProblem, attempt
from psp_control.simulation.optimum.starts.flown import (
    Witness,
    is_stiff,
    stiff_start,
    witness_start,
)
from psp_control.simulation.optimum.starts.guess import Start, derived_starts, file_start
from psp_control.simulation.optimum.starts.revolutions import (
    on_its_angle,
    with_revolutions,
)
from psp_control.simulation.optimum.starts.steering import steered_starts
from psp_control.simulation.optimum.starts.switching import is_bang_bang, switching_starts

Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # a `map`

WAVE = 4  # starts
_FEWEST_BRED, _MOST_BRED = 8, 16  # once the cheap starts have left a doubt
_ENOUGH = 3  # starts that reach the best cost
_MOST_FINISHES = 4  # coarse solutions that are refined in one go
_MOST_REVOLUTIONS = 8  # that are taken from a flight, or added, one at a time
_FEWEST_LEFT = 2  # revolutions
_MOST_SWITCHING_WAVES = 3
_LEVELS = (0.9, 0.0, -0.9)  # of the controls in the flights of a plant that may be stiff
_EXPLORING = 0.65  # of the time limit; the rest is kept for refining a first solution


class Multistart:
    """`finish` takes a coarse solution to a verified optimum, or raises NoSolution."""

    def __init__(
        self, task: CoarseProblem, finish: Callable[[Coarse], Optimum], final_mesh: bool
    ) -> None:
        self.task, self._finish, self._final_mesh = task, finish, final_mesh
        self.witnesses: list[Witness] = []
        self.failures: list[NoSolution] = []  # of starts
        self.rejections: list[NoSolution] = []  # of coarse solutions
        self.cut_short = False
        self._basins: list[Basin] = []
        self._tried = 0
        self._most = sys.maxsize  # starts
        self._convex = is_convex(task.equations)
        self._enough = 1 if self._convex else _ENOUGH
        self._hurried = replace(task, deadline=task.deadline.share(_EXPLORING))

    def explore(self, starts: int | None, witnesses: Sequence[Witness], spread: Spread) -> None:
        """With a number of `starts`, exactly so many are tried, or twice as many if all fail."""
        with self._until_the_deadline():
            self._try_witnesses(witnesses)
            if starts is None:
                self._explore_until_sure(spread)
            else:
                self._explore_exactly(starts, spread)
        with self._until_the_deadline():
            self._finish_the_promising()

    def afresh(self) -> "Multistart":
        return Multistart(self.task, self._finish, self._final_mesh)

    def start_from(self, witnesses: Sequence[Witness], look_around: bool = True) -> None:
        """With `look_around`, flights of a revolution more or less are tried as well."""
        with self._until_the_deadline():
            self._try_witnesses(witnesses)
            if look_around:
                self._vary_revolutions()
        with self._until_the_deadline():
            self._finish_the_promising()

    def best(self) -> Optimum | None:
        if not (winner := self._winner) or not winner.optimum:
            return None
        rest = [b for b in self._basins if b is not winner and (b.optimum or not b.cheats)]
        rest = [] if self._convex else rest
        others = [
            LocalOptimum(b.cost, float(b.members[0].solution.arcs[-1].edges[-1]), len(b.members))
            for b in sorted(rest, key=lambda basin: basin.cost)
            if b.cost > winner.cost
        ]
        lower = sorted(b.cost for b in rest if b.cost < winner.cost - CLOSE * abs(winner.cost))
        origins = [member.origin for member in winner.members]
        evidence = Evidence(
            self._tried, origins, others, lower, self.cut_short, convex=self._convex
        )
        return replace(winner.optimum, evidence=evidence)

    @property
    def _winner(self) -> Basin | None:
        return min((b for b in self._basins if b.optimum), key=lambda b: b.cost, default=None)

    @property
    def _lowest(self) -> Basin | None:
        """That with the lowest cost that may yet be true."""
        honest = (b for b in self._basins if b.optimum or not (b.cheats or b.rejected))
        return min(honest, key=lambda basin: basin.cost, default=None)

    @property
    def _support(self) -> int:
        """How many starts reached that cost."""
        return len(self._lowest.members) if self._lowest else 0

    @property
    def _unanimous(self) -> bool:
        honest = [basin for basin in self._basins if not basin.cheats] or self._basins
        if self._convex:  # its coarse solutions differ only by their meshes
            return bool(honest)
        return len(honest) == 1 and len(honest[0].members) >= _ENOUGH

    def _all_failed_as(self, cause: str) -> bool:
        return not self._basins and all(str(f).startswith(cause) for f in self.failures)

    @contextmanager
    def _until_the_deadline(self) -> Iterator[None]:
        try:
            yield
        except OutOfTime:
            self.cut_short = True

    def _explore_until_sure(self, spread: Spread) -> None:
        plain = self.task.plain
        if self._convex and self._basins:  # from a law's flight
            self._finish_the_promising()
            if self._winner:
                return
        if own := file_start(plain):
            self._try([own])
            self._finish_the_promising()
            if self._winner:  # a file's own guess, if it works, is trusted
                return
        if self._explore_revolutions():
            return
        cheap = derived_starts(plain)
        for number, start in enumerate(itertools.islice(cheap, WAVE)):
            self._try([start])  # a pool would take longer to start
            if number == 0 and not self._support and is_stiff(plain):
                self._explore_stiff()
                if self._support:
                    return
            if self._unanimous:
                break
        if self._vary_switches() or self._unanimous:
            self._finish_the_promising()
            if self._winner or self._final_mesh:
                return
        if not self._basins and any(str(failure) == UNBOUNDED for failure in self.failures):
            return
        if not self._tried and is_stiff(plain):
            self._explore_stiff()
            return
        lowest = self._lowest
        self._breed_until_sure(cheap, spread)
        if self._lowest is not lowest:
            self._vary_switches()

    def _vary_switches(self) -> bool:
        """Until that finds nothing better. Whether enough starts then agree."""
        if self._convex or not is_bang_bang(self.task.plain):
            return False
        if self._unanimous and has_linear_plant(self.task.plain):  # its switches hide no optimum
            return True
        for _ in range(_MOST_SWITCHING_WAVES):
            if (lowest := self._lowest) is None or self._tried >= self._most:
                return False
            duration = lowest.leader.solution.arcs[-1].edges[-1]
            starts = switching_starts(self._hurried.plain, duration, wave=self._tried)
            self._try(starts[: self._most - self._tried])
            if self._lowest is lowest and self._support >= self._enough:
                return True
        return False

    def _explore_revolutions(self) -> bool:
        """Whether it is a flight of many revolutions, and solved. No ramp would come near one."""
        self._try(steered_starts(self.task.plain))
        if not self._vary_revolutions():
            return False
        self._finish_the_promising()
        return self._winner is not None

    def _vary_revolutions(self) -> bool:
        """Each number of them has a local optimum. False if no solution so far revolves."""
        revolving = [basin.leader for basin in self._basins if basin.leader.revolutions]
        if not revolving:
            return False
        first = best = min(revolving, key=lambda coarse: coarse.cost)
        for change in (-1, 1):
            for _ in range(_MOST_REVOLUTIONS):
                if best.revolutions + change < _FEWEST_LEFT or self._tried >= self._most:
                    break
                found = self._try([with_revolutions(self.task.plain, best.solution, change)])
                if not found or not is_cheaper(found[0].cost, best.cost):
                    break
                best = found[0]
            if best is not first:
                break
        return True

    def _explore_stiff(self) -> None:
        """RK4 can fly neither ramps nor a population."""
        self._try(filter(None, (stiff_start(self.task.plain, level) for level in _LEVELS)))
        self._basins = [basin for basin in self._basins if not basin.cheats] or self._basins

    def _breed_until_sure(self, cheap: Iterator[Start], spread: Spread) -> None:
        converged = self._tried - len(self.failures)
        for first in range(0, _MOST_BRED, WAVE):
            self._try(range(first, first + WAVE), spread)
            if self._all_failed_as(INFEASIBLE):
                return
            if first == 0 and not self._basins:
                self._try(list(itertools.islice(cheap, WAVE)), spread)
            if first + WAVE >= _FEWEST_BRED and self._support >= self._enough:
                self._finish_the_promising()
                if self._winner and self._support >= self._enough:
                    return
            if first + WAVE >= _FEWEST_BRED and self._tried - len(self.failures) == converged:
                return  # breeding does not suit this problem

    def _explore_exactly(self, starts: int, spread: Spread) -> None:
        own, cheap = file_start(self.task.plain), derived_starts(self.task.plain)
        series: Iterator[Start | int] = itertools.chain(
            [own] if own else [], itertools.islice(cheap, WAVE), itertools.count()
        )
        self._most = starts
        if not own:
            self._try(steered_starts(self.task.plain))
        revolves = self._vary_revolutions()
        for start in itertools.islice(series, max(min(starts - revolves * self._tried, WAVE), 0)):
            self._try([start])
        self._vary_switches()
        while self._tried < (wanted := starts if self._basins else 2 * starts):
            self._try(list(itertools.islice(series, min(wanted - self._tried, 4 * WAVE))), spread)

    def _try_witnesses(self, witnesses: Sequence[Witness]) -> None:
        self.witnesses += witnesses
        for start in filter(None, (witness_start(self.task.plain, w) for w in witnesses)):
            if (turning := on_its_angle(self.task.plain, start)) and self._try([turning]):
                continue
            if not self._try([start]):
                self._try([replace(start, near=False)])

    def _try(self, starts: Iterable[Start | int], spread: Spread = map) -> list[Coarse]:
        # With a solution in hand, a start that wanders is not worth the wait.
        iterations = ITERATIONS // 2 if self._tried else ITERATIONS
        task = self._hurried if self._basins and not self._winner else self.task
        late, found = None, []
        for outcome in spread(partial(attempt, task, iterations), starts):
            if isinstance(outcome, OutOfTime):
                late = outcome
                continue
            self._tried += 1
            if isinstance(outcome, Coarse):
                sort_into(self._basins, outcome, self.task.equations)
                found.append(outcome)
            else:
                self.failures.append(outcome)
        if late:
            raise late
        return found

    def _finish_the_promising(self) -> None:
        for _ in range(_MOST_FINISHES):
            winner = self._winner
            waiting = [b for b in self._basins if not b.optimum and not b.rejected]
            if winner:  # a coarse mesh errs, so a close second may be first
                waiting = [b for b in waiting if b.cost < max(winner.cost, winner.leader.cost)]
            if not waiting:
                return
            basin = min(waiting, key=lambda basin: (basin.cheats, basin.cost))
            try:
                basin.optimum = self._finish(basin.leader)
            except NoSolution as rejection:
                self.rejections.append(rejection)
                basin.rejected = True
            if winner and basin.optimum and np.isclose(basin.cost, winner.cost, SAME_COST, 0):
                winner.members += basin.members
                self._basins = [other for other in self._basins if other is not basin]
