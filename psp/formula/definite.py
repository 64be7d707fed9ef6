"""Recognise a positive definite quadratic form, such as x^2 - x*v + v^2.

It touches 0 at its origin, where no enclosure with room for rounding stays above 0. But rounding
errors shrink with the terms, so they cannot outweigh the sum until the terms underflow.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS
from psp_control.psp.formula.tape import Part

_Monomial = tuple[float, tuple[int, ...]]  # a coefficient, and the slots that it multiplies

_LEAST_EIGENVALUE = 1e-9  # of the terms' sizes: far above the rounding of the longest formula
_UNDERFLOW = (-170, -150)  # powers of ten between which squares lose their digits
_TRIALS = 20_000


class Definite:
    """A sum of products of two parts each, which is positive unless all of those parts are 0."""

    def __init__(self, part: Part, slot: int, scales: Mapping[int, float]) -> None:
        self.part, self.slot, self.scales = part, slot, scales

    def survives_underflow(self) -> bool:
        """Whether it stays at 0 or more there. Its terms take few values, which trials cover."""
        random = np.random.default_rng(0)
        sizes = 10 ** random.uniform(*_UNDERFLOW, _TRIALS)
        values: dict[int, Any] = dict(self.part.numbers)
        for slot, scale in self.scales.items():
            values[slot] = sizes * random.normal(size=_TRIALS) * random.choice([1, scale], _TRIALS)

        def value(slot: int) -> Any:
            if slot not in values:
                op, args, _ = self.part.tape.steps[slot]
                values[slot] = NUMPY_OPERATIONS[op](*map(value, args))
            return values[slot]

        return bool((value(self.slot) >= 0).all())


def definite_form(part: Part, slot: int) -> Definite | None:
    monomials = _monomials(part, slot)
    if any(len(slots) != 2 for _, slots in monomials):
        return None
    variables = sorted({variable for _, slots in monomials for variable in slots})
    matrix, sizes = np.zeros((2, len(variables), len(variables)))
    for coefficient, slots in monomials:
        place = tuple(map(variables.index, slots))
        matrix[place] += coefficient
        sizes[place] += abs(coefficient)
    if not (np.isfinite(sizes).all() and (np.diag(matrix) > 0).all()):
        return None
    scales = np.diag(matrix) ** -0.5
    weights = np.outer(scales, scales)
    least = np.linalg.eigvalsh((matrix + matrix.T) / 2 * weights)[0]
    if not least > _LEAST_EIGENVALUE * (sizes * weights).sum():
        return None
    return Definite(part, slot, dict(zip(variables, scales, strict=True)))


def _monomials(part: Part, slot: int) -> list[_Monomial]:
    """Whatever is no product, and no sum of products of two, counts as a variable."""
    if slot in part.numbers:
        return [(part.numbers[slot], ())]
    op, args = part.tape.steps[slot][:2] if slot in part.tape.steps else ("", ())
    found: list[_Monomial] = []
    if op in ("+", "-", "neg"):
        signs = {"+": (1, 1), "-": (1, -1), "neg": (-1,)}[op]
        for sign, arg in zip(signs, args, strict=True):
            found += [(sign * c, slots) for c, slots in _monomials(part, arg)]
        found = found if op == "neg" or all(len(slots) == 2 for _, slots in found) else []
    elif op == "/" and part.numbers.get(args[1]):
        found = [(c / part.numbers[args[1]], slots) for c, slots in _monomials(part, args[0])]
    elif op == "*" or (op == "^" and part.numbers.get(args[1]) == 2):
        left = _monomials(part, args[0])
        right = _monomials(part, args[1]) if op == "*" else left
        if len(left[0][1]) + len(right[0][1]) <= 2:
            found = [(c * d, a + b) for c, a in left for d, b in right]
    return found or [(1.0, (slot,))]
