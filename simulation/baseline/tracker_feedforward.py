"""The commands that hold a plant on its references, as short formulas of the law's inputs.

The candidate terms are the references, the model's own functions of the states that those
references stand for, and their products. A few are chosen to fit the motions on several references.
"""

from collections.abc import Collection, Sequence
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import (
    FUNCTIONS,
    Const,
    Formula,
    Name,
    call,
    names,
    parts,
    size,
    substitute,
)
from psp_control.simulation.problem.laws import needs_plant
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.conserved import affine_fit
from psp_control.simulation.structure.reference_motion import Motion
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.structure.symmetry import Mirror
from psp_control.simulation.structure.tracking import tracking_of

ONE = Const(1.0)
_SAME = 0.02  # of its spread: a state and an input that differ by less are one on the reference
_VANISHING = 0.01  # of an input's usual change
_LARGEST_FUNCTION = 6  # nodes
_MOST_TERMS = 7
_CLOSE_ENOUGH = 0.01  # of the command: the feedback makes up for the rest
_WORTH_A_NODE = 0.03  # of what is left unexplained, which a term must remove for each of its nodes
_NEW = 1e-3  # of a term, what the chosen ones must leave unexplained


class Feedforward:
    """`fed_back` inputs are no terms, since a term of theirs would undo the feedback."""

    def __init__(
        self,
        problem: Problem,
        motions: Sequence[Motion],
        fed_back: Collection[str],
        mirrors: Sequence[Mirror],
    ) -> None:
        plant = structure_of(problem)
        points = np.hstack([motion.points for motion in motions])
        # A step of the reference asks for more than the bounds give, and teaches nothing.
        kept = ((plant.low[:, None] <= points) & (points <= plant.high[:, None])).all(axis=0)
        kept = kept if kept.any() else ~kept

        def along(formula: Formula) -> np.ndarray:
            found = [evaluate(formula, m.values(problem)) + 0 * m.times for m in motions]
            return np.concatenate(found)[kept]

        self.controls = points[plant.order :, kept]
        self.inputs = {name: along(formula) for name, formula in problem.inputs.items()}
        told = {n: values for n, values in self.inputs.items() if n not in fed_back and n != "t"}
        states = dict(zip(problem.state_names, points[:, kept], strict=False))
        self.terms = _candidates(problem, told, _stand_ins(problem, states, told))
        self._allowed = [
            np.array(
                [all(m.allows(term, m.controls[name]) for m in mirrors) for term in self.terms]
            )
            for name in problem.control_names
        ]
        columns = [evaluate(term, self.inputs) + np.zeros(kept.sum()) for term in self.terms]
        self._columns = np.nan_to_num(np.array(columns).T, posinf=0.0, neginf=0.0)

    def fitted(self, wanted: np.ndarray, control: int) -> dict[Formula, float]:
        """The factor on each of a few terms whose sum comes near `wanted`, by forward selection."""
        sizes = np.array([size(term) + 3 for term in self.terms])  # with its factor and its sign
        enough = _CLOSE_ENOUGH * np.linalg.norm(self.controls[control])
        enough = max(float(enough), 1e-6 * float(np.linalg.norm(self.controls)))
        chosen: list[int] = []
        while len(chosen) < _MOST_TERMS and (left := self._unexplained(wanted, chosen)) > enough:
            remains = np.where(self._allowed[control], self._with_one_more(wanted, chosen), np.inf)
            charged = np.maximum(remains, enough) * (1 + _WORTH_A_NODE) ** sizes
            if not charged.min() < max(left, enough * (1 + _WORTH_A_NODE) ** sizes.min()):
                break
            chosen.append(int(charged.argmin()))
        for term in chosen.copy():  # an early choice may have stood in for later ones
            others = [k for k in chosen if k != term]
            with_it = self._unexplained(wanted, chosen) * (1 + _WORTH_A_NODE) ** sizes[term]
            chosen = others if self._unexplained(wanted, others) <= max(with_it, enough) else chosen
        factors = np.linalg.lstsq(self._columns[:, chosen], wanted, rcond=None)[0]
        return {self.terms[k]: float(factor) for k, factor in zip(chosen, factors, strict=True)}

    def _beyond(self, values: np.ndarray, chosen: list[int]) -> np.ndarray:
        basis = np.linalg.qr(self._columns[:, chosen])[0]
        return values - basis @ (basis.T @ values)

    def _unexplained(self, wanted: np.ndarray, chosen: list[int]) -> float:
        return float(np.linalg.norm(self._beyond(wanted, chosen)))

    def _with_one_more(self, wanted: np.ndarray, chosen: list[int]) -> np.ndarray:
        """What would be left unexplained, for each term."""
        left, news = self._beyond(wanted, chosen), self._beyond(self._columns, chosen)
        lengths = np.linalg.norm(news, axis=0)
        usable = lengths > _NEW * np.linalg.norm(self._columns, axis=0)
        explained = np.where(usable, left @ news / np.where(usable, lengths, 1.0), 0.0)
        return np.where(usable, np.sqrt(np.maximum(left @ left - explained**2, 0.0)), np.inf)


def _stand_ins(
    problem: Problem, states: dict[str, np.ndarray], told: dict[str, np.ndarray]
) -> dict[str, Formula]:
    """For each state, an input that equals it on the reference. A reference before a sensor."""
    found: dict[str, Formula] = {}
    for name in sorted(told, key=lambda name: name in states):
        for state, values in states.items():
            if (
                np.std(told[name] - values) + abs(np.mean(told[name] - values))
                < _SAME * values.std()
            ):
                found.setdefault(state, Name(name))
    return found


def _candidates(
    problem: Problem, told: dict[str, np.ndarray], stand_ins: dict[str, Formula]
) -> list[Formula]:
    plant = structure_of(problem)
    sensors = {n for n in told if (plant.read_by([problem.inputs[n]])).any()}
    given = [Name(n) for n in told if n not in sensors or not _vanishes(problem, n, told[n])]
    known = {**problem.numbers, **stand_ins}
    functions = [
        substitute(part, known)
        for part in parts(plant.rate_formulas)
        if part.op in FUNCTIONS
        and part.size <= _LARGEST_FUNCTION
        and set(known).issuperset(names(part))
        and set(names(part)) & set(stand_ins)
        and not needs_plant(part)
    ]
    counts = (0, 1) if _is_linear(problem) else (0, 1, 2)
    products = [group for count in counts for group in combinations_with_replacement(given, count)]
    groups = [*products, *[(f, *group) for f in functions for group in products]]
    return [reduce(lambda a, b: call("*", a, b), group) if group else ONE for group in groups]


def _is_linear(problem: Problem) -> bool:
    """For such a plant a product can only stand in for an input that is missing, by chance."""
    plant, tracking = structure_of(problem), tracking_of(problem)
    if tracking is None or any("t" in names(rate) for rate in plant.rate_formulas):
        return False
    points = plant.samples(plant.start, structure_of(problem).sizes)
    values = plant.function([*plant.rate_formulas, *tracking.errors])(points)
    return all(affine_fit(points, row) is not None for row in values)


def _vanishes(problem: Problem, name: str, values: np.ndarray) -> bool:
    """Whether an input is an error, and so about 0 on the reference."""
    plant, sizes = structure_of(problem), structure_of(problem).sizes
    usual = plant.function([problem.inputs[name]])(plant.samples(plant.start, sizes), 0.0)
    return bool(abs(values).max() < _VANISHING * np.nanstd(usual))
