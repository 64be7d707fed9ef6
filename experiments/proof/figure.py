"""The proved region over the simulated one, with the problem's starts."""

from itertools import combinations
from pathlib import Path

import numpy as np

from psp_control.experiments.figures.drawing import Axes, Figure, own_style, patches
from psp_control.experiments.figures.plots import BLUE, INK, RED, label, panel_grid
from psp_control.experiments.proof.certificate import stored_region
from psp_control.experiments.proof.region import Region
from psp_control.psp.law import Law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.proof.patches import sampled_starts
from psp_control.simulation.proof.proof import Proof

_PROVED, _SIMULATED = "#7fb8d8", "#f6d58a"
_PANELS, _STARTS = 6, 150
_PIXELS = 384  # along each axis, for the proved region
_GRIDS = (6, 12, 24, 48, 96, 192)  # for the simulated one: the finest that `_WORK` pays for
_WORK = 1.0  # seconds


def stored_figure(folder: Path, problem: Problem, law: Law) -> tuple[Figure, str] | None:
    """The figure and its caption, if the folder has a certificate for this very problem and law."""
    region = stored_region(folder, problem, law)
    if region is None or region.certificate is None:
        return None
    check = f"psp prove --check {region.certificate.name} verifies the proof again."
    return region_figure(region), " ".join([region.sentence, *region.notes, check])


@own_style()
def region_figure(region: Region) -> Figure:
    """Beyond two states, each panel is a slice through the rest point."""
    proof, states = region.proof, list(region.box)
    assert proof is not None
    pairs = _pairs(len(states))
    figure, panels = panel_grid(len(pairs), height={1: 1.6, 2: 5.6}.get(len(states), 3.1))
    starts = np.unique(sampled_starts(region.problem, proof.machine.loop, _STARTS), axis=0)
    inside = proof.contains(starts)
    for (across, up), axes in zip(pairs, panels, strict=True):
        _draw_slice(axes, proof, across, up, _WORK / len(pairs))
        marks = (
            (starts[inside], ".", BLUE, "start, proved"),
            (starts[~inside], "x", RED, "start, not proved"),
            (proof.design.rest[None], "+", INK, "rest point"),
        )
        for points, marker, colour, text in marks:
            if len(points):
                heights = points[:, up] if up != across else np.full(len(points), 0.5)
                size = 4 if len(points) > 1 else 9
                axes.plot(points[:, across], heights, marker, color=colour, ms=size, label=text)
        axes.set(xlabel=label(region.problem, states[across]), xlim=proof.box[:, across])
        if up == across:
            axes.set(ylim=(0, 1), yticks=[])
        else:
            axes.set(ylabel=label(region.problem, states[up]), ylim=proof.box[:, up])
    handles = [
        patches.Patch(color=_PROVED, label="proved"),
        patches.Patch(color=_SIMULATED, label="comes to rest in simulation"),
        *panels[0].get_legend_handles_labels()[0],
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False, fontsize=9.5)
    if len(states) > 2:
        note = "Slices with the other states at rest. The starts are projected onto each."
        figure.supxlabel(note, fontsize=9, color=INK)
    return figure


def _pairs(order: int) -> list[tuple[int, int]]:
    """The first with the second, the third with the fourth, and so on; then the nearest others."""
    pairs = list(combinations(range(order), 2)) or [(0, 0)]
    return sorted(pairs, key=lambda pair: (pair[1] - pair[0], pair[0] % 2))[:_PANELS]


def _draw_slice(axes: Axes, proof: Proof, across: int, up: int, work: float) -> None:
    machine = proof.machine

    def grid(count: int) -> np.ndarray:
        places = (np.arange(count) + 0.5) / count
        points = np.tile(
            proof.design.rest[: machine.order], (count if up != across else 1, count, 1)
        )
        for axis, along in ((up, places[: len(points), None]), (across, places[None, :])):
            points[..., axis] = proof.box[0, axis] + along * np.ptp(proof.box[:, axis])
        return points.reshape(-1, machine.order)

    for count in _GRIDS:
        points, before = grid(count), machine.work
        rests = proof.contains(points)
        rests[~rests] = machine.simulate(proof.model, proof.goal(), points[~rests])
        if 4 * (machine.work - before) > work:
            break
    extent = (*proof.box[:, across], *(proof.box[:, up] if up != across else (0, 1)))
    layers = ((rests, count, _SIMULATED), (proof.contains(grid(_PIXELS)), _PIXELS, _PROVED))
    for mask, width, colour in layers:
        pixels = np.outer(mask, [*bytes.fromhex(colour[1:]), 255]).astype(np.uint8)
        image = pixels.reshape(-1, width, 4)
        axes.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="nearest")
