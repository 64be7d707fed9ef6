"""The proved region over the simulated one, with the problem's starts."""

import textwrap
from itertools import combinations
from pathlib import Path

import numpy as np

from psp_control.experiments.figures.drawing import Axes, Figure, own_style, patches
from psp_control.experiments.figures.plots import BLUE, INK, RED, label, panel_grid, set_title
from psp_control.experiments.proof import wording
from psp_control.experiments.proof.case_region import CaseRegion
from psp_control.experiments.proof.certificate import stored_region
from psp_control.experiments.proof.region import Region
from psp_control.psp.law import Law
from psp_control.simulation.checks.proof.patches import sampled_starts
from psp_control.simulation.checks.proof.proof import Proof
from psp_control.simulation.problem.model import Problem

_PROVED, _SIMULATED = "#7fb8d8", "#f6d58a"
_PANELS, _STARTS = 6, 128
_FOOTNOTE_WIDTH = 125  # characters
_LINE_HEIGHT = 0.17  # inches, of the footnote
_PIXELS = 384  # along each axis, for the proved region
_GRIDS = (6, 12, 24, 48, 96, 192)  # for the simulated one: the finest that `_WORK` pays for
_WORK = 1.0  # seconds


def stored_figure(folder: Path, problem: Problem, law: Law) -> tuple[Figure, str] | None:
    """The figure and its caption, if the folder has a certificate for this very problem and law."""
    region = stored_region(folder, problem, law)
    if region is None or region.certificate is None:
        return None
    check = f"psp prove --check {region.certificate.name} verifies the proof again."
    return region_figure(region), f"{region.paragraph} {check}"


@own_style()
def region_figure(region: Region) -> Figure:
    """Beyond two states, each panel is a slice through the equilibrium."""
    smallest = sorted(region.parts, key=lambda part: part.volume)[:_PANELS]
    views = [
        (part, pair)
        for part in smallest
        for pair in _pairs(len(part.box))[: _PANELS // len(smallest)]
    ]
    order = max(len(part.box) for part in smallest)
    height = 1.6 if order == 1 else 5.6 if len(views) == 1 else 3.1
    figure, panels = panel_grid(len(views), height=height)
    handles = {
        "proved": patches.Patch(color=_PROVED),
        "converges in simulation": patches.Patch(color=_SIMULATED),
    }
    for (part, pair), axes in zip(views, panels, strict=True):
        _draw_panel(axes, part, *pair, _WORK / len(views))
        marks, texts = axes.get_legend_handles_labels()
        handles |= dict(zip(texts, marks, strict=True))
    figure.legend(
        handles.values(), handles, loc="outside upper center", ncols=5, frameon=False, fontsize=9.5
    )
    # The image travels without the text, so it carries its own assumptions.
    notes = [f"{wording.premise(region.parts)}.", *wording.failing_flights(region.parts)]
    if len(smallest) < len(region.parts):
        notes.append(f"These are the {len(smallest)} smallest of {len(region.parts)} regions.")
    if order > 2:
        notes.append("Slices through the equilibrium. The starts are projected onto each.")
    lines = [line for note in notes for line in textwrap.wrap(note, _FOOTNOTE_WIDTH)]
    figure.supxlabel("\n".join(lines), fontsize=9, color=INK, parse_math=False)
    figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * len(lines))
    return figure


def _draw_panel(axes: Axes, part: CaseRegion, across: int, up: int, work: float) -> None:
    proof, problem, states = part.proof, part.problem, list(part.box)
    assert proof is not None
    _draw_slice(axes, proof, across, up, work)
    starts = np.unique(sampled_starts(problem, proof.machine.loop, _STARTS), axis=0)
    inside = proof.contains(starts)
    marks = (
        (starts[inside], ".", BLUE, "start, inside"),
        (starts[~inside], "x", RED, "start, outside"),
        (proof.equilibrium[None], "+", INK, "equilibrium"),
    )
    for points, marker, colour, text in marks:
        if len(points):
            heights = points[:, up] if up != across else np.full(len(points), 0.5)
            size = 4 if len(points) > 1 else 9
            axes.plot(points[:, across], heights, marker, color=colour, ms=size, label=text)
    axes.set(xlabel=label(problem, states[across]), xlim=proof.box[:, across])
    if up == across:
        axes.set(ylim=(0, 1), yticks=[])
    else:
        axes.set(ylabel=label(problem, states[up]), ylim=proof.box[:, up])
    if problem.case:
        set_title(axes, f"case {problem.case}")


def _pairs(order: int) -> list[tuple[int, int]]:
    """The first with the second, the third with the fourth, and so on; then the nearest others."""
    pairs = list(combinations(range(order), 2)) or [(0, 0)]
    return sorted(pairs, key=lambda pair: (pair[1] - pair[0], pair[0] % 2))[:_PANELS]


def _draw_slice(axes: Axes, proof: Proof, across: int, up: int, work: float) -> None:
    machine = proof.machine

    def grid(count: int) -> np.ndarray:
        places = (np.arange(count) + 0.5) / count
        points = np.tile(
            proof.design.equilibrium[: machine.order], (count if up != across else 1, count, 1)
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
