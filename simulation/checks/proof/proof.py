"""A proof, which grows only by steps that it has verified. The search and the check both use it.

1. The core: an ellipsoid that contracts.
2. Larger ellipsoids, each of which flows into the last.
3. Cells of the box and of the starts, each of which flows into what was proved before.

With memory, a flight that comes back to a proved cell has other values in its memory than the
cell was proved for. So only the ellipsoids, which span the memory too, can end a flight. The
region then has an ellipsoid of its own, the `opening`, which is flown from the first sample.
"""

import math
from functools import cached_property

import numpy as np

from psp_control.psp.interrupts import interrupts_deferred
from psp_control.simulation.checks.proof.core import contracts
from psp_control.simulation.checks.proof.equilibrium import Design, NotProvedError, fixed_point
from psp_control.simulation.checks.proof.layout import ARRIVED, ROOT_ROUNDING, Goal
from psp_control.simulation.checks.proof.machine import Machine
from psp_control.simulation.checks.proof.matrices import ellipsoid
from psp_control.simulation.checks.proof.patches import (
    Tiling,
    box_patch,
    halving_order,
    starts_patch,
)
from psp_control.simulation.problem.model import Problem

BOX, STARTS = "box", "starts"
_EDGE = 1e-8  # of the box: a start on its edge is inside, whatever the rounding
_THICKNESS = 1e-9  # of the box, so that a start is still in its patch after rounding
_VOLUME_SAMPLES = 2**15


class Proof:
    def __init__(
        self,
        problem: Problem,
        machine: Machine,
        box: np.ndarray,
        design: Design,
        axes: dict[str, np.ndarray] | None = None,
    ) -> None:
        """`box` has a row of lows and one of highs. `axes` gives each patch's order of halving."""
        self.machine, self.box, self.design = machine, box, design
        whole = box_patch(*box)
        patches = {
            BOX: whole,
            STARTS: starts_patch(problem, machine.loop, _THICKNESS * whole.half_widths),
        }
        self.tilings = {
            name: Tiling(patch, axes[name] if axes else halving_order(patch, design.shape))
            for name, patch in patches.items()
        }
        scale = np.diag(whole.directions)
        self.model = machine.model(design.leg, design.most_legs, scale, design.weights)
        self.radii: list[float] = []
        self.opening = 0.0
        self.rounds: list[tuple[str, np.ndarray]] = []  # cells that were proved side by side
        self._no_cells = Tiling(whole, self.tilings[BOX].axes).tree

    @cached_property
    def equilibrium(self) -> np.ndarray:
        """A core contracts even if it is off centre, so the design's point is only a guess."""
        return fixed_point(self.machine, self.design.equilibrium, self.design.leg)

    @property
    def has_memory(self) -> bool:
        return bool(self.machine.loop.memory)

    @property
    def radius(self) -> float:
        """Of the ellipsoid of starts."""
        return self.opening if self.has_memory else max(self.radii, default=0.0)

    def goal(self, radius: float | None = None) -> Goal:
        """All that is proved, or else one ellipsoid alone."""
        cells = self.tilings[BOX]
        return Goal(
            equilibrium=self.design.equilibrium,
            shape=self.design.shape,
            radius=float(self.radii[-1] if radius is None else radius),
            tree=cells.tree if radius is None and not self.has_memory else self._no_cells,
            origin=cells.patch.origin,
            half_widths=self.model.scale,
        )

    def add_ellipsoid(self, radius: float) -> bool:
        """Each `add` method tries to prove something more, and keeps it only if it succeeds."""
        if self.radii:
            proved = self._flows(len(self.design.equilibrium), radius, first=False)
        else:
            proved = contracts(self.machine, self.model, self.goal(radius))
        if proved:
            self.radii.append(radius)
        return proved

    def add_opening(self, radius: float) -> bool:
        proved = self._flows(self.machine.order, radius, first=True)
        if proved:
            self.opening = radius
        return proved

    def _flows(self, size: int, radius: float, first: bool) -> bool:
        shape = ellipsoid(self.design.shape[:size, :size], radius)
        centre = self.design.equilibrium[None, :size]
        outcomes = self.machine.fly_sets(self.model, self.goal(), centre, shape, first=first)
        return bool(outcomes[0] == ARRIVED)

    def add_cells(self, name: str, codes: np.ndarray) -> np.ndarray:
        """Which of them are proved. They must not overlap each other, or earlier ones."""
        tiling = self.tilings[name]
        patch, (centres, widths) = tiling.patch, tiling.cells(codes)
        outcomes = self.machine.fly_sets(
            self.model, self.goal(), patch.at(centres), patch.margin(), widths, patch.directions,
            first=self.has_memory,
        )  # fmt: skip
        proved = outcomes == ARRIVED
        if proved.any():
            self.keep_cells(name, codes[proved])
        return proved

    def keep_cells(self, name: str, codes: np.ndarray) -> None:
        with interrupts_deferred():
            if not self.tilings[name].add(codes):
                raise NotProvedError("Its cells overlap.")
            self.rounds.append((name, codes))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """For rows of the loop's states."""
        with np.errstate(all="ignore"):
            inside = self._in_ellipsoid(points)
            for tiling in self.tilings.values():
                inside |= tiling.contains(points)
            return inside & self._in_box(points)

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        edge = _EDGE * self.model.scale
        return ((self.box[0] - edge <= points) & (points <= self.box[1] + edge)).all(axis=1)

    def _in_ellipsoid(self, points: np.ndarray) -> np.ndarray:
        order = self.machine.order
        offsets = (points - self.design.equilibrium[:order]) @ self.design.shape[:order, :order].T
        return np.linalg.norm(offsets, axis=1) < self.radius * (1 - ROOT_ROUNDING)

    @property
    def starts_in_box(self) -> bool:
        starts = self.tilings[STARTS].patch
        return bool(self._in_box(starts.origin + np.outer([-1, 1], starts.half_widths)).all())

    @property
    def holds_starts(self) -> bool:
        return self.tilings[STARTS].complete and self.starts_in_box

    @property
    def cell_volume(self) -> float:
        return self.tilings[BOX].share * self.tilings[BOX].patch.volume

    def volume(self) -> float:
        """The box's cells count exactly. What lies outside them is estimated from samples."""
        cells, starts = self.tilings[BOX], self.tilings[STARTS]
        order, random = self.machine.order, np.random.default_rng(0)
        volume = self.cell_volume
        cube = random.uniform(-1, 1, (_VOLUME_SAMPLES, order))
        if self.radius:
            axes = self.radius * np.linalg.inv(self.design.shape[:order, :order])
            whole = math.pi ** (order / 2) / math.gamma(order / 2 + 1) * abs(np.linalg.det(axes))
            sphere = random.normal(size=(_VOLUME_SAMPLES, order + 2))  # its shadow is uniform
            ball = sphere[:, :order] / np.linalg.norm(sphere, axis=1, keepdims=True)
            points = self.design.equilibrium[:order] + ball @ axes.T
            if whole > cells.patch.volume:
                whole, points = cells.patch.volume, cells.patch.at(cube)
            more = self._in_ellipsoid(points) & self._in_box(points) & ~cells.contains(points)
            volume += whole * more.mean()
        if starts.share and starts.patch.volume:
            points = starts.patch.at(cube)
            counted = cells.contains(points) | self._in_ellipsoid(points) | ~self._in_box(points)
            volume += starts.patch.volume * (starts.contains(points) & ~counted).mean()
        return min(float(volume), cells.patch.volume)
