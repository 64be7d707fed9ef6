"""python-control's margins of a frequency response."""

import control as ct
import numpy as np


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
