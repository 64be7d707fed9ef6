"""A wide law: each command is a sum of products of signals, and is linear in its gains."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, Name, call
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.sums import sum_of
from psp_control.psp.search.objective import Range

_FIRST_LENGTH = 0.1  # of an angle's two sums, so that the first steps can turn it round
_STAND_IN = 1e6 * math.e  # for the first gain; no signal holds such a number
Product = tuple[int, ...]  # the places of its signals, in order; empty for the constant 1


class Term(NamedTuple):
    """gain*product, or with a `carrier`, carrier*integral(gain*product): a gain that adapts."""

    output: int  # the place of its sum
    product: Product
    carrier: Product | None = None


def sums_for(outputs: Sequence[Range]) -> list[Range]:
    """A sum for each output. An angle that wraps is the direction of two: its sine and cosine."""
    sums = []
    for usual in outputs:
        middle = usual.middle * math.pi / usual.half
        parts = [Range(_FIRST_LENGTH * part(middle), 1.0) for part in (math.sin, math.cos)]
        sums += parts if usual.wraps else [usual]
    return sums


def _commands(outputs: Sequence[Range], sums: Sequence[Formula]) -> list[Formula]:
    left, commands = iter(sums), []
    for usual in outputs:
        command = call("atan2", next(left), next(left)) if usual.wraps else next(left)
        in_radians = not usual.wraps or math.isclose(usual.half, math.pi)
        commands.append(command if in_radians else call("*", usual.half / math.pi, command))
    return commands


def states_of(terms: Sequence[Term]) -> list[tuple[int, Product]]:
    """The terms of one output and one carrier share an integral."""
    return [*dict.fromkeys((t.output, t.carrier) for t in terms if t.carrier is not None)]


def with_used_signals(
    signals: Sequence[Formula], terms: Sequence[Term], kept: int
) -> tuple[list[Term], list[Formula]]:
    """The terms numbered anew, and those signals after the first `kept` that they still read."""
    used = sorted({k for term in terms for k in term.product if k >= kept})
    places = {k: kept + place for place, k in enumerate(used)}
    terms = [t._replace(product=tuple(places.get(k, k) for k in t.product)) for t in terms]
    return terms, [signals[k] for k in used]


def runnable(
    signals: Sequence[Formula], terms: Sequence[Term], outputs: Sequence[Range]
) -> tuple[Program, np.ndarray]:
    """A program that computes each product once, and the places of the gains among its constants.

    A term is then one multiply-add.
    """
    lines: dict[str, Formula] = {}

    def named(product: Product) -> Formula:
        name = f"#{product}"
        if len(product) == 1 and isinstance(signals[product[0]], Name):
            return signals[product[0]]
        if name not in lines:
            alone = len(product) == 1
            lines[name] = (
                signals[product[0]]
                if alone
                else call("*", named(product[:-1]), named(product[-1:]))
            )
        return Name(name)

    def total(output: int, carrier: Product | None) -> list[Formula]:
        own = [k for k, t in enumerate(terms) if (t.output, t.carrier) == (output, carrier)]
        # Each stand-in differs, since integrals that are written alike would share their gains.
        gains = [(Const(_STAND_IN + k), terms[k].product) for k in own]
        return [call("*", gain, named(product)) if product else gain for gain, product in gains]

    commands = []
    for output in range(len(sums_for(outputs))):
        addends = total(output, None)
        for carrier in [carrier for own, carrier in states_of(terms) if own == output]:
            integral = call("integral", _added(total(output, carrier)))
            addends.append(call("*", named(carrier), integral) if carrier else integral)
        commands.append(_added(addends) if addends else call("-", *[named((0,))] * 2))
    program = Program(tuple(lines), (*lines.values(), *_commands(outputs, commands)))
    constants = program.constants
    return program, np.array([constants.index(_STAND_IN + k) for k in range(len(terms))], int)


def _added(addends: Sequence[Formula]) -> Formula:
    return reduce(lambda left, right: call("+", left, right), addends)


def factored(
    signals: Sequence[Formula],
    terms: Sequence[Term],
    gains: Sequence[float],
    outputs: Sequence[Range],
) -> list[Formula]:
    """Each command as a person would write it."""

    def total(output: int, carrier: Product | None) -> dict[Product, float]:
        pairs = zip(terms, gains, strict=True)
        return {t.product: g for t, g in pairs if (t.output, t.carrier) == (output, carrier)}

    commands = []
    for output in range(len(sums_for(outputs))):
        addends = _nested(signals, total(output, None))
        for carrier in [carrier for own, carrier in states_of(terms) if own == output]:
            integral = call("integral", _summed(_nested(signals, total(output, carrier))))
            addends.append(_times([*(signals[k] for k in carrier), integral]))
        commands.append(_summed(addends))
    return _commands(outputs, commands)


def _nested(signals: Sequence[Formula], gains: dict[Product, float]) -> list[Formula]:
    """The addends, with the commonest signal taken out of its terms each time: Horner's rule."""
    counts = Counter(k for product in gains for k in dict.fromkeys(product))
    if max(counts.values(), default=0) < 2:
        return [_times([Const(g), *(signals[k] for k in product)]) for product, g in gains.items()]
    common = counts.most_common(1)[0][0]
    inner = {
        p[: p.index(common)] + p[p.index(common) + 1 :]: g for p, g in gains.items() if common in p
    }
    others = {product: gain for product, gain in gains.items() if common not in product}
    return [call("*", signals[common], _summed(_nested(signals, inner))), *_nested(signals, others)]


def _summed(addends: Sequence[Formula]) -> Formula:
    return sum_of([(1, addend) for addend in addends]) if addends else Const(0.0)


def _times(factors: Sequence[Formula]) -> Formula:
    return reduce(lambda left, right: call("*", left, right), factors)
