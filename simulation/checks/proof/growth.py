"""Choose which cells of a patch to try next.

The proved set grows outwards from a few seeds. A cell is tried once it touches that set, large
cells before small ones, and is halved if it fails. So no work goes where nothing converges.
"""

from collections.abc import Iterator

import numpy as np

from psp_control.simulation.checks.proof.layout import DEEPEST
from psp_control.simulation.checks.proof.patches import depths_of
from psp_control.simulation.checks.proof.proof import Proof

_SCOUTS, _SEEDS = 256, 16  # starts that are simulated, and how many of them become seeds
_ROUND_WORK = 0.1  # seconds of work in a round, after which its cells can end other flights
_ROUND_SIZES = (4, 4096)
_THIN_WAVE = 0.02  # of the waiting cells: with fewer to try, smaller cells are let in
_MOST_WAITING = 4_000_000  # cells, for the sake of memory


class Growth:
    """`work` and `history` say how much it has cost, and what it had gained when."""

    def __init__(self, proof: Proof, name: str) -> None:
        self.proof, self.name, self.tiling = proof, name, proof.tilings[name]
        self.work = 0.0
        self.history = [(0.0, 0.0)]
        self.all_converge = True  # as far as simulation has seen
        self._rounds = self._grow()

    def advance(self) -> bool:
        """Try one round of cells. False if there are no more."""
        before = self.proof.machine.work
        more = next(self._rounds, False)
        self.work += self.proof.machine.work - before
        self.history.append((self.work, self.tiling.share))
        return more

    def gain(self, since: float) -> float:
        """The part of what it has proved that came after this share of its work."""
        works, shares = np.array(self.history).T
        then = float(np.interp(since * self.work, works, shares))
        return 1 - then / self.tiling.share if self.tiling.share else 1.0

    def _converge(self, places: np.ndarray) -> np.ndarray:
        proof = self.proof
        found = proof.machine.simulate(proof.model, proof.goal(), self.tiling.patch.at(places))
        self.all_converge &= bool(found.all())
        return found

    def _grow(self) -> Iterator[bool]:
        patch, machine = self.tiling.patch, self.proof.machine
        seeds = patch.places(self.proof.design.equilibrium[None, : machine.order])[0]
        scouts = np.random.default_rng(0).uniform(-1, 1, (_SCOUTS, len(patch.directions)))
        for group in np.split(scouts, _SCOUTS // _SEEDS):
            seeds = np.vstack([seeds, group[self._converge(group)]])
            yield True
            if len(seeds) > _SEEDS:
                break
        waiting = np.array([2, 3])
        centres, widths = self.tiling.cells(waiting)
        seeded = _hold_any(centres, widths, seeds)
        deepest, size = 1, _ROUND_SIZES[0]
        while deepest <= DEEPEST and 0 < len(waiting) < _MOST_WAITING:
            large = np.flatnonzero(waiting >> deepest <= 1)
            touching = self.tiling.meets(*(centres[large] + s * widths[large] for s in (-1, 1)))
            wave = large[seeded[large] | touching]
            wave = wave[np.argsort(waiting[wave])]
            failed, done = np.zeros(len(wave), bool), 0
            while done < len(wave):
                chosen, before = wave[done : done + size], machine.work
                failed[done : done + size] = ~self._try(waiting[chosen], centres[chosen])
                done += size
                affordable = len(chosen) * _ROUND_WORK / (machine.work - before)
                size = int(np.clip(min(affordable, 2 * size), *_ROUND_SIZES))
                yield True
            split = wave[failed & (depths_of(waiting[wave]) < DEEPEST)]
            halves = np.concatenate([2 * waiting[split], 2 * waiting[split] + 1])
            middles, radii = self.tiling.cells(halves)
            sown = np.tile(seeded[split], 2)
            sown[sown] = _hold_any(middles[sown], radii[sown], seeds)
            waiting, centres, widths, seeded = (
                np.concatenate([np.delete(old, wave, axis=0), new])
                for old, new in (
                    (waiting, halves),
                    (centres, middles),
                    (widths, radii),
                    (seeded, sown),
                )
            )
            deepest += len(wave) <= _THIN_WAVE * len(large)

    def _try(self, codes: np.ndarray, centres: np.ndarray) -> np.ndarray:
        proved = self._converge(centres)
        proved[proved] = self.proof.add_cells(self.name, codes[proved])
        return proved


def _hold_any(centres: np.ndarray, widths: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A seed on an edge counts for one cell, since in many dimensions a corner has thousands."""
    offsets = seeds[None] - centres[:, None]
    return ((-widths[:, None] <= offsets) & (offsets < widths[:, None])).all(axis=2).any(axis=1)
