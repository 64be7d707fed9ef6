"""Cutting a part out, swapping it for another, and dropping inputs."""

import math
from functools import reduce

import numpy as np

from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    call,
    is_condition,
    names,
    substitute,
    walk,
    whole_exponent,
)
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.tuning.swarming import wide_swarm_tuner
from psp_control.psp.search.variation.mutation import Mutation
from psp_control.psp.search.variation.parent import Parent
from psp_control.psp.search.variation.screening import by_gain, first_admissible, screen
from psp_control.psp.search.variation.sites import Edit, Site, bare, fitted, replaced
from psp_control.psp.search.variation.vocabulary import SHORT_PART_TOKENS, Vocabulary

_CUTS = (("operand", 0.5), ("inner part", 0.35), ("number", 0.15))
_SWAPS = (
    *(("part", 0.35), ("times part", 0.15), ("over part", 0.15)),
    *(("limit", 0.1), ("angle", 0.05), ("wrap", 0.2)),
)
_WRAPPERS = ("sqrt", "log", "^", "tanh", "atan", "abs", "exp")
_CLIPPED_SHARE = 0.1  # of a part's values, that a new min or max cuts off
_MILD_CUTS = 3
_NO_CHANGE = 1e-9  # a share of the merit that is mere rounding
_THINNING_SHARE = 0.15  # of the inputs that a law still reads, dropped in one step


def prune(parent: Parent) -> Candidate | None:
    """The cut that promises the least loss."""
    return first_admissible(parent, by_gain(screen(parent, _some_cuts(parent))))


def cut_blindly(parent: Parent) -> Candidate | None:
    """One of the cuts that do least harm at full size. A swarm then has to make up for it."""
    context = parent.context
    shorter = [edit.applied(parent.law, 1.0).simplified() for edit in _some_cuts(parent)]
    shorter.sort(key=lambda law: context.evaluator.measure(law, parent.cases).means[0])
    mildest = list(filter(parent.may_have, shorter[:_MILD_CUTS]))
    return context.one_of(mildest) if mildest else None


def _some_cuts(parent: Parent) -> list[Edit]:
    cuts = [cut(site, vocabulary) for site, vocabulary in parent.some_sites()]
    distinct = {(edit.site, edit.replacement): edit for edit in cuts if edit}
    parent.context.evaluator.work += EDIT_WORK * len(distinct)
    return [
        edit
        for edit in distinct.values()
        if edit.applied(parent.law, 1.0).simplified().size < parent.law.size
    ]


def replace(parent: Parent) -> Candidate | None:
    """The swap that promises most, or the least loss."""
    swaps = [swap(site, vocabulary) for site, vocabulary in parent.some_sites()]
    ranked, least = by_gain(screen(parent, swaps)), _NO_CHANGE * parent.model.size
    # An edit that changes nothing has no loss to show, and is not worth tuning.
    return first_admissible(parent, [p for p in ranked if abs(p.gain) > least])


def drop_inputs(parent: Parent) -> Candidate | None:
    """Hold at their targets the inputs that the lines miss least. This thins a linear design."""
    evaluator, law = parent.context.evaluator, parent.law
    targets = {signal.name: Const(signal.target) for signal in evaluator.objective.inputs}

    def without(law: Candidate, reading: tuple[int, str]) -> Candidate:
        line, name = reading
        return law.with_line(line, substitute(law.lines[line], {name: targets[name]}))

    readings = [(line, name) for line, f in enumerate(law.lines) for name in names(f)]
    readings = [(line, name) for line, name in readings if name in targets]
    evaluator.work += EDIT_WORK * len(readings)
    readings.sort(key=lambda one: evaluator.measure(without(law, one), parent.cases).means[0])
    count = max(1, int(_THINNING_SHARE * len(readings)))
    thinner = reduce(without, readings[:count], law).simplified()
    return thinner if readings and parent.may_have(thinner) else None


def cut(site: Site, vocabulary: Vocabulary) -> Edit | None:
    """Put something smaller in the site's place: a number, or one of its own parts."""
    node, context, samples = site.node, vocabulary.context, vocabulary.samples
    if not isinstance(node, Call):
        return None
    kind = context.draw(_CUTS)
    if node.op == "^" and not whole_exponent(node) and isinstance(node.args[1], Const):
        base, halves = node.args[0], round(2 * node.args[1].value)
        rounder = call("sqrt", base) if halves == 1 else call("^", base, halves / 2)
        return fitted(site, rounder, samples)
    if node.op == "where":
        test, *branches = node.args
        assert isinstance(test, Call)
        halves_of_test = test.args if test.op in ("and", "or") else ()
        simpler = [call("where", half, *branches) for half in halves_of_test]
        return replaced(site, context.one_of([*branches, *simpler]))
    if kind == "operand" and node.op in ("+", "-", "min", "max"):
        left, right = node.args
        return replaced(
            site, context.one_of([left, call("neg", right) if node.op == "-" else right])
        )
    if kind == "operand" and node.op == "*" and isinstance(gain := node.args[0], Const):
        # The other gains may make up for this one, as where only a direction or a sign counts.
        return replaced(site, node.args[1] if gain.value > 0 else call("neg", node.args[1]))
    if kind == "number":
        return replaced(site, Const(float(np.median(sampled(node, samples)))))
    near = [
        part
        for path, part in walk(node)
        if len(path) in (1, 2) and not (isinstance(part, Const) or is_condition(part))
    ]
    return fitted(site, context.one_of(near), samples) if near else None


def swap(site: Site, vocabulary: Vocabulary) -> Edit | None:
    """Put something else in the site's place: a new part, or the site changed outright."""
    node, context, samples = site.node, vocabulary.context, vocabulary.samples
    kind = context.draw(_SWAPS)
    if kind in ("part", "times part", "over part") or isinstance(node, Const):
        part = vocabulary.drawn(SHORT_PART_TOKENS)
        if kind == "over part":
            part = vocabulary.without_poles(call("/", 1, part))
        part = bare(simplify(part))
        alone = kind == "part" or isinstance(node, Const)
        return fitted(site, part if alone else simplify(call("*", node, part)), samples)
    values = sampled(node, samples)
    if kind == "limit":
        op, share = context.one_of([("max", _CLIPPED_SHARE), ("min", 1 - _CLIPPED_SHARE)])
        return replaced(site, call(op, node, float(np.quantile(values, share))))
    if kind == "angle" and isinstance(node, Call) and node.op == "/":
        # An angle in place of a ratio stays finite where the divisor passes zero.
        above, below = node.args
        sign = math.copysign(1, np.median(sampled(below, samples)))
        gain = sign * context.rng.random() / typical(values)
        return fitted(site, call("atan2", call("*", gain, above), call("*", sign, below)), samples)
    inner: Formula = node.args[0] if isinstance(node, Call) and len(node.args) == 1 else node
    op = context.one_of(_WRAPPERS + ("lag",) * context.constraints.allows("lag"))
    if op == "lag":
        time = context.log_uniform(context.constraints.time_constants)
        return replaced(site, call(op, node, time))
    if op in ("tanh", "atan", "exp") and inner is node:
        inner = call("*", 1 / typical(values), inner)
    return fitted(site, call(op, inner, 2) if op == "^" else call(op, inner), samples)


PRUNE = Mutation("prune", prune, 0.12, shrinks=True)
CUT_AND_SWARM = Mutation(
    "cut, sampled", cut_blindly, 0.01, wide_swarm_tuner, blind=True, shrinks=True
)
REPLACE = Mutation("replace", replace, 0.14, shrinks=True)
DROP_INPUTS = Mutation("drop inputs", drop_inputs, 0.02, shrinks=True)
