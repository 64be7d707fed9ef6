"""What a plant, or a part of it, nearly conserves with the controls off, and how they change it.

Such an energy has the square of some speed in it. So for each input in turn, the rate of its square
is fitted by the rates of other products of the inputs, and what cancels it completes the energy.
"""

from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, call
from psp_control.psp.formula.simplify import simplify
from psp_control.simulation.structure.cloud import Cloud, start_of
from psp_control.simulation.structure.drive import Drive
from psp_control.simulation.structure.regression import (
    Fit,
    factors_of,
    products_of,
    rms,
    shortest_fit,
    sparse_fits,
)

_DEGREE = 4  # a product of two speeds and of two sines, as in a double pendulum
_PARTS_TRIED, _MOST_PARTS = 24, 9
_NEARLY = 0.3  # of the square's rate, that may be left
_MUCH_BETTER = 0.25  # a longer energy has to leave at most this share of a shorter one's rate
_HARDLY_LONGER = 1.4  # times its parts; such an energy then takes the shorter one's place
_TIGHT = 1e-4  # a leak that is only the error of finite differences
_DRIVEN = 0.1  # how much the controls move a speed, at least, beside the one that they move most
_WELL_DRIVEN = 0.1  # the largest push moves such a speed by this share of its own motion
_INPUT_GAIN_ERROR = 0.3
_LEAST_GAP = 0.05  # from the start to the rest, as a share of an energy's spread


class Energy(NamedTuple):
    formula: Formula  # of the inputs
    input_gains: list[Fit]  # its rate for a unit of each control
    leak: float  # its rate with the controls off, as a share of its square's


def energies_of(
    cloud: Cloud, drive: Drive, controls: np.ndarray, equilibrium: np.ndarray
) -> list[Energy]:
    """With the `controls` held, those that tell the start from `equilibrium`, shortest first."""
    library = products_of(cloud, _DEGREE)
    rates = cloud.change(library, drive.drift + np.tensordot(controls, drive.effects, 1))
    found: dict[frozenset[Formula], Energy] = {}
    squares = [simplify(call("^", factor, 2)) for factor in factors_of(cloud)]
    natural = {s: rates[library.index(s)] for s in squares if s in library}
    driven = {
        square: rms(np.array([cloud.change([square], e) for e in drive.effects])) / rms(own)
        for square, own in natural.items()
        if rms(own) > 0
    }
    # A wheel that only the motor turns has no motion of its own, and must not set the bar.
    bar_for_speeds = _DRIVEN * min(max(driven.values(), default=0.0), _WELL_DRIVEN / drive.reach)
    for square in [s for s in driven if driven[s] > bar_for_speeds]:
        own = natural[square]
        others = [j for j, part in enumerate(library) if part not in (square, Const(1.0))]
        parts = [library[j] for j in others]
        fits = sparse_fits(parts, rates[others], -own, _PARTS_TRIED, together=True)
        bar = _NEARLY
        for fit in fits[1:_MOST_PARTS]:
            formula = Fit([square, *fit.parts], [1.0, *fit.gains], 0.0).formula
            if (leak := fit.error / rms(own)) < bar and _has_to_change(cloud, formula, equilibrium):
                bar = _MUCH_BETTER * leak if leak > _TIGHT else 0.0
                energy = Energy(formula, _input_gains(cloud, drive, formula, library), leak)
                if any(input_gain.parts for input_gain in energy.input_gains):
                    found.setdefault(frozenset([square, *fit.parts]), energy)

    def is_outdone(parts: frozenset[Formula]) -> bool:
        near = [e for own, e in found.items() if len(own) <= _HARDLY_LONGER * len(parts)]
        return min(e.leak for e in near) + _TIGHT < _MUCH_BETTER * found[parts].leak

    return [found[parts] for parts in sorted(found, key=len) if not is_outdone(parts)]


def _has_to_change(cloud: Cloud, energy: Formula, equilibrium: np.ndarray) -> bool:
    """At high speeds a kinetic energy alone is nearly conserved, but it is no guide to the top."""
    gap = cloud.of(energy, equilibrium) - cloud.of(energy, start_of(cloud.problem))
    return bool(abs(gap) > _LEAST_GAP * cloud.of(energy).std())


def _input_gains(cloud: Cloud, drive: Drive, energy: Formula, library: list[Formula]) -> list[Fit]:
    effects = [cloud.change([energy], effect)[0] for effect in drive.effects]
    felt = 1e-4 * rms(cloud.of(energy)) / (cloud.problem.max_time * drive.reach)
    allowed = max(_INPUT_GAIN_ERROR * max(map(rms, effects)), felt)
    return [shortest_fit(cloud, library, effect, allowed, 2) for effect in effects]
