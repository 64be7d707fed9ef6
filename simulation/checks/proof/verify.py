"""Take the steps of a stored proof again. Nothing is searched for, and nothing is simulated."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psp_control.simulation.checks.proof.equilibrium import NotProvedError
from psp_control.simulation.checks.proof.proof import Proof


class Steps(NamedTuple):
    radii: list[float]
    opening: float
    rounds: list[tuple[str, np.ndarray]]


def replay(
    proof: Proof, steps: Steps, verify: bool, progress: Callable[[float], None] | None = None
) -> None:
    """Fill an empty proof. Without `verify` the steps are taken on trust, to draw the region."""
    if not verify:
        proof.radii, proof.opening = steps.radii, steps.opening
        for name, codes in steps.rounds:
            proof.keep_cells(name, codes)
        return
    for number, radius in enumerate(steps.radii):
        if not proof.add_ellipsoid(radius):
            fault = f"Its ellipsoid {number + 1} does not flow into the one before"
            raise NotProvedError(f"{fault if number else 'Its core does not contract'}.")
    if steps.opening and not proof.add_opening(steps.opening):
        raise NotProvedError("Its ellipsoid of starts does not flow to rest.")
    for number, (name, codes) in enumerate(steps.rounds, 1):
        if len(failed := codes[~proof.add_cells(name, codes)]):
            raise NotProvedError(f"Its cell {failed[0]} does not flow into what is proved.")
        if progress:
            progress(number / len(steps.rounds))
