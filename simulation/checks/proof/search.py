"""Grow a proof for as long as time allows and it still gains."""

import math
import time
from collections.abc import Callable

import numpy as np

from psp_control.simulation.checks.proof.basin import simulated_basin
from psp_control.simulation.checks.proof.equilibrium import NotProvedError
from psp_control.simulation.checks.proof.growth import Growth
from psp_control.simulation.checks.proof.proof import BOX, STARTS, Proof

_SHRINK, _CORE_TRIALS = 4.0, 20
_FIRST_FACTOR, _LAST_FACTOR = 4.0, 1.02  # by which an ellipsoid tries to outgrow the last
_LEAST_WORK = 1.0  # seconds of work before a patch may count as finished
_RECENT, _SLIGHT = 1 / 3, 0.01  # it is finished if two thirds of its work gained under 1 %
_MOST, _PATIENT_WORK = 0.9, 20.0  # but only with this share proved, or after this much work
_GLANCE = 0.02  # of the work so far, to estimate that share
_ASIDE = 4.0  # starts that cannot all be covered get this much less work than the box


def find_core(proof: Proof) -> None:
    radius = _covering_radius(proof)
    for _ in range(_CORE_TRIALS):
        if proof.add_ellipsoid(radius):
            return
        radius /= _SHRINK
    raise NotProvedError(
        "No ellipsoid about the equilibrium could be shown to shrink. The loop may be barely "
        "stable or very stiff, or have a sharp kink at rest, such as a control at its bound."
    )


def grow(proof: Proof, deadline: float, watch: Callable[[], None]) -> bool:
    """`deadline` is on the monotonic clock. Returns whether it ended by itself before that."""
    if proof.has_memory:
        trials = proof.radii[0] / _SHRINK ** np.arange(_CORE_TRIALS // 4)
        any(proof.add_opening(radius) for radius in trials.tolist())
    _enlarge(proof.add_ellipsoid, proof.radii[-1], _covering_radius(proof), deadline)
    if proof.opening:
        _enlarge(proof.add_opening, proof.opening, _covering_radius(proof), deadline)
    starts = proof.tilings[STARTS].patch
    growing = [Growth(proof, BOX)]
    if np.isfinite(starts.half_widths).all():
        growing.insert(0, Growth(proof, STARTS))
    patience = dict.fromkeys(growing, _LEAST_WORK)
    while growing and time.monotonic() < deadline:
        watch()
        growth = min(growing, key=lambda g: g.work * (_ASIDE if _lost_starts(g) else 1.0))
        if not growth.advance():
            growing.remove(growth)
        elif growth.work > patience[growth] and growth.gain(_RECENT) < _SLIGHT:
            patience[growth] = 2 * growth.work
            if _is_enough(growth):
                growing.remove(growth)
    return not growing


def _lost_starts(growth: Growth) -> bool:
    """Whether these are the starts, and cannot all be covered."""
    return growth.name == STARTS and not (growth.proof.starts_in_box and growth.all_converge)


def _is_enough(growth: Growth) -> bool:
    """Gains also pause before a narrow passage, which only smaller cells get through."""
    if growth.name == STARTS:
        return _lost_starts(growth)
    simulated = simulated_basin(growth.proof, _GLANCE * growth.work).volume
    return growth.work > _PATIENT_WORK or growth.proof.volume() > _MOST * (simulated or math.inf)


def _covering_radius(proof: Proof) -> float:
    """Of an ellipsoid that holds the whole box."""
    order = proof.machine.order
    farthest = abs(proof.box - proof.design.equilibrium[:order]).max(axis=0)
    return 1.01 * float(np.linalg.norm(abs(proof.design.shape[:, :order]) @ farthest))


def _enlarge(add: Callable[[float], bool], radius: float, most: float, deadline: float) -> None:
    factor = _FIRST_FACTOR
    while factor > _LAST_FACTOR and radius < most and time.monotonic() < deadline:
        if add(larger := min(radius * factor, most)):
            radius = larger
        else:
            factor = math.sqrt(factor)
