"""Estimate by simulation how much of the box converges. It measures a proof, and proves nothing."""

import math
from typing import NamedTuple

from psp_control.simulation.checks.proof.proof import BOX, Proof

FEWEST_SAMPLES, MOST_SAMPLES = 2**4, 2**15


class Basin(NamedTuple):
    volume: float | None  # None if the region is too small for the sample to hit
    samples: int  # of the box; the same number gives the same estimate again


UNMEASURED = Basin(None, 0)


def simulated_basin(proof: Proof, work: float = math.inf, samples: int = MOST_SAMPLES) -> Basin:
    """The starts in the box that converge: the proved ones, and a sample of the others.

    The sample doubles until it has cost `work`, or has reached `samples`.
    """
    from scipy.stats import qmc

    machine, box = proof.machine, proof.tilings[BOX].patch
    sampler, begun = qmc.Sobol(machine.order, seed=1), machine.work
    count = proved = further = 0
    while count < samples and machine.work - begun < work:
        points = box.at(2 * sampler.random(count or FEWEST_SAMPLES) - 1)
        inside = proof.contains(points)
        further += int(machine.simulate(proof.model, proof.goal(), points[~inside]).sum())
        count, proved = count + len(points), proved + int(inside.sum())
    if not proved + further:
        return Basin(None, count)
    unseen = 0.5 if proved < count else 0.0  # the sample may just have missed the rest
    return Basin(min(proof.volume() + box.volume * max(further, unseen) / count, box.volume), count)
