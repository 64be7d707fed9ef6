"""The short formulas that particles decode to, built from features, terms and borrowed parts."""

from collections.abc import Mapping, Sequence

import numpy as np

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.nodes import (
    FUNCTIONS,
    Call,
    Formula,
    Name,
    call,
    is_condition,
    names,
    walk,
)
from psp_control.psp.search.context import Context, Observed
from psp_control.psp.search.objective import INTERVAL, Samples
from psp_control.psp.search.particles.decoding import Grammar, decode
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.variation.features import MARGINS

PART_TOKENS, SHORT_PART_TOKENS = 6, 4
_TOKEN_SHARES = (0.74, 0.09, 0.15, 0.02)  # of variables, operators, functions and constants
_LARGEST_CONSTANT = 2.0
_OPERATORS = ("*", "*", "*", "/", "/", "/", "+", "-")
_FUNCTIONS = (
    "(",
    "pow",
    "sqrt",
    "sqrt",
    "tanh",
    "tanh",
    "abs",
    "exp",
    "sin",
    "atan2",
    "min",
    "max",
)
_LARGEST_BORROWED = 14  # nodes of a part that is taken from a good law
_BORROWED_SHARE = 1 / 3  # of the other features
_TERM_DRAWS = 2  # how many features a term of the law counts as
_POINTS = 48  # of the envelope, at which a divisor's sign is looked at
_AT_AN_EDGE = 1 / 3  # of each input's points, on each side


class Vocabulary:
    """For one line of one law. No formula of it has a pole in the envelope that sampling shows."""

    def __init__(
        self,
        context: Context,
        samples: Samples,
        envelope: Box,
        donors: Sequence[Formula] = (),
        terms: Mapping[str, Formula] | None = None,  # that the line may read
        half: float | None = None,  # of its range, if the line is a command
        bases: Sequence[Formula] = (),  # further variables
    ) -> None:
        self.context, self.samples, self.half = context, samples, half
        ranges = {n: (v.min(), v.max()) for n, v in samples.items() if n != INTERVAL}
        envelope = {**ranges, **envelope}
        self._points = dict(_points_in(envelope, context.rng))
        for name, formula in (terms or {}).items():
            self._points[name] = sampled(formula, self._points)
        self._grammar = Grammar(
            self._variables(envelope, donors, list(terms or ()), bases),
            [op for op in _OPERATORS if context.constraints.allows(op)],
            _functions(context),
            _LARGEST_CONSTANT,
            _TOKEN_SHARES,
        )

    def decoded(self, particle: Sequence[float]) -> Formula:
        return self.without_poles(decode(particle, self._grammar))

    def drawn(self, tokens: int) -> Formula:
        return self.decoded(self.context.rng.random(1 + tokens).tolist())

    def without_poles(self, part: Formula) -> Formula:
        """With each divisor and root that changes its sign in the envelope made positive."""
        if not isinstance(part, Call):
            return part
        args = [self.without_poles(arg) for arg in part.args]
        if part.op in ("/", "sqrt", "log"):
            values = sampled(args[-1], self._points)
            if part.op == "sqrt" and np.min(values) < 0:
                args[-1] = self._magnitude(args[-1])
            elif (
                part.op != "sqrt"
                and np.min(values) <= 0
                and (part.op == "log" or np.max(values) >= 0)
            ):
                magnitude = self._magnitude(args[-1])
                margin = self.context.log_uniform(MARGINS) ** 0.5
                args[-1] = call("+", magnitude, margin * typical(sampled(magnitude, self.samples)))
        return call(part.op, *args)

    def _magnitude(self, part: Formula) -> Formula:
        with_a_corner = self.context.constraints.allows("abs") and self.context.rng.integers(2)
        return call("abs", part) if with_a_corner else call("^", part, 2)

    def _variables(
        self, envelope: Box, donors: Sequence[Formula], terms: list[str], bases: Sequence[Formula]
    ) -> list[Formula]:
        context, signals = self.context, self.context.objective.inputs
        inputs = [Observed(s, self.samples[s.name], *envelope[s.name]) for s in signals]
        parts = [
            part for seen in inputs for make in context.features for part in make(seen, context)
        ]
        lasts = [name for name in context.constraints.controls if name in self.samples]
        readable = {*(signal.name for signal in signals), *lasts, *terms}
        borrowed = [
            node
            for donor in donors
            for _, node in walk(donor)
            if isinstance(node, Call) and node.size <= _LARGEST_BORROWED and not is_condition(node)
        ]
        order = context.rng.permutation(len(borrowed))[: 1 + int(_BORROWED_SHARE * len(parts))]
        parts += [borrowed[i] for i in order if readable.issuperset(names(borrowed[i]))]
        parts += [*map(Name, [*lasts, *terms * _TERM_DRAWS]), *context.objective.offered, *bases]
        return [
            self._scaled(part) for part in parts if not context.constraints.forbidden_in([part])
        ]

    def _scaled(self, part: Formula) -> Formula:
        scale = typical(sampled(part, self.samples))
        return call("*", 1 / scale, part) if scale > 0 else part


def _functions(context: Context) -> list[str]:
    """The usual ones that are allowed, and any other that the user named."""
    constraints = context.constraints
    meaning = {"(": "+", "pow": "^" if constraints.allows("^") else "*"}
    named = sorted(set(constraints.functions or ()) & set(FUNCTIONS) - set(_FUNCTIONS))
    named += ["integral"] * constraints.allows("integral")
    return [name for name in _FUNCTIONS if constraints.allows(meaning.get(name, name))] + named


def _points_in(envelope: Box, rng: np.random.Generator) -> Samples:
    reach = _AT_AN_EDGE / (1 - 2 * _AT_AN_EDGE)
    places = np.clip(rng.uniform(-reach, 1 + reach, (len(envelope), _POINTS)), 0, 1)
    return {
        name: low + (high - low) * place
        for (name, (low, high)), place in zip(envelope.items(), places, strict=True)
    }
