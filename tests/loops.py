"""Margins and poles of linear loops, by python-control and SciPy."""

import control as ct
import numpy as np
from scipy.linalg import expm


def crossings(frequencies, response):
    """Its gain margins, its phase margins and their frequencies.

    python-control is slow on a fine grid, so it gets the points beside a crossing and a few others.
    """
    changes = np.diff(abs(response) > 1) | np.diff(response.imag > 0)
    kept = np.convolve(np.append(changes, True), np.ones(7), "same") > 0
    kept[:: len(kept) // 30] = True
    data = ct.frd(response[kept], frequencies[kept], smooth=True)
    gains, phases, _, _, crossovers, _ = ct.stability_margins(data, returnall=True)
    return gains, phases, crossovers


def radius(a, b, gains, period, delays):
    """The spectral radius of x' = a x + b u with u = gains x, held and late by each one's delay."""
    (order, controls), (whole, part) = np.shape(b), np.divmod(np.divide(delays, period), 1)

    def flow(time):
        return expm(
            np.block([[np.array(a), np.array(b)], [np.zeros((controls, order + controls))]]) * time
        )[:order]

    step = np.eye(order * (int(max(whole)) + 2), k=-order)  # of x now, and of its earlier samples
    step[:order, :order] = flow(period)[:, :order]
    for j, late in enumerate(whole.astype(int)):
        newer = flow((1 - part[j]) * period)[:, order + j]
        for age, effect in ((late, newer), (late + 1, flow(period)[:, order + j] - newer)):
            step[:order, order * age : order * (age + 1)] += np.outer(effect, gains[j])
    return abs(np.linalg.eigvals(step)).max()
