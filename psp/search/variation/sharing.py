"""Making a term of what lines have in common, using a term elsewhere, and dissolving one."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, replace_at, size
from psp_control.psp.formula.sums import sum_of, terms_of
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.terms import dissolved, spare_name, uses, with_term
from psp_control.psp.search.variation.mutation import Mutation
from psp_control.psp.search.variation.parent import SITES_TRIED, Parent
from psp_control.psp.search.variation.screening import by_gain, first_admissible, screen
from psp_control.psp.search.variation.sites import Site, bare, fitted, sites_of

_LIKE_RATIO = 1.3  # gains whose ratios differ by less than this factor can share a term
_LIKE_SHAPE = 0.9  # the least correlation of two parts, for one to stand in for the other
_LEAST_PART = 4  # nodes


class _Sum(NamedTuple):
    site: Site
    gains: dict[Formula, float]  # of each of its addends that is no number


def share(parent: Parent) -> Candidate | None:
    """A new term, for addends that several sums have in like ratios, or for a part and its like."""
    context, law = parent.context, parent.law
    if (name := spare_name(law.program, context.constraints.term_names)) is None:
        return None
    options = [*with_shared_sums(law, name), *_with_shared_parts(parent, name)]
    context.evaluator.work += EDIT_WORK * (1 + len(options))
    shorter = [option for option in map(Candidate.simplified, options) if option.size < law.size]
    shorter.sort(key=lambda option: context.evaluator.measure(option, parent.cases).means[0])
    return next(filter(parent.may_have, shorter), None)


def with_shared_sums(law: Candidate, name: str) -> Iterator[Candidate]:
    """Such as the thrust and the torque that two motors of a linear design both follow."""
    sums = list(_sums_in(law))
    for first, second in combinations(sums, 2):
        ratios = {p: second.gains[p] / gain for p, gain in first.gains.items() if p in second.gains}
        groups = {_like(ratios, ratio) for ratio in ratios.values()}
        for group in sorted((g for g in groups if len(g) > 1), key=str):
            body = sum_of([(1, call("*", first.gains[part], part)) for part in group])
            shared, lines = law, set[int]()
            for own in sums:
                if own.site.line in lines or not all(part in own.gains for part in group):
                    continue
                own_ratios = {part: own.gains[part] / first.gains[part] for part in group}
                if _like(own_ratios, ratio := own_ratios[group[0]]) == group:
                    rest = [t for t in terms_of(own.site.node) if _split(t[1])[1] not in group]
                    total = sum_of([*rest, (1, call("*", ratio, Name(name)))])
                    line = replace_at(law.lines[own.site.line], own.site.path, total)
                    shared, lines = shared.with_line(own.site.line, line), lines | {own.site.line}
            if len(lines) > 1:
                yield shared._replace(program=with_term(shared.program, name, body))


def _like(ratios: dict[Formula, float], ratio: float) -> tuple[Formula, ...]:
    return tuple(p for p, own in ratios.items() if 1 / _LIKE_RATIO < own / ratio < _LIKE_RATIO)


def _sums_in(law: Candidate) -> Iterator[_Sum]:
    for line in range(len(law.lines)):
        sums = {s.path: s for s in sites_of(law, line) if len(terms_of(s.node)) > 1}
        for path, site in sums.items():
            if not (path[-1:] == (0,) and path[:-1] in sums):  # or else it starts a longer sum
                addends = [(sign, *_split(addend)) for sign, addend in terms_of(site.node)]
                gains = {p: s * g for s, g, p in addends if g and names(p)}
                yield _Sum(site, gains)


def _split(addend: Formula) -> tuple[float, Formula]:
    """Its gain, and the rest."""
    if isinstance(addend, Call) and addend.op == "neg":
        gain, rest = _split(addend.args[0])
        return -gain, rest
    if isinstance(addend, Call) and addend.op in ("*", "/"):
        left, right = addend.args
        if isinstance(left, Const) and addend.op == "*":
            return left.value, right
        gain, rest = _split(left)
        return gain, call(addend.op, rest, right)
    return 1.0, addend


def _with_shared_parts(parent: Parent, name: str) -> Iterator[Candidate]:
    """A part becomes a term, and stands in for another whose values follow its own."""
    law, context = parent.law, parent.context
    sites = [s for line in parent.open_lines for s in sites_of(law, line)]
    sites = [site for site in sites if size(site.node) >= _LEAST_PART]
    samples = parent.samples[-1]
    with np.errstate(all="ignore"):
        values = [sampled(site.node, samples) + 0 * next(iter(samples.values())) for site in sites]
        likeness = abs(np.corrcoef(values)) if len(sites) > 1 else np.zeros((0, 0))
    pairs = [(sites[i], sites[j]) for i, j in np.argwhere(np.triu(likeness > _LIKE_SHAPE, 1))]
    pairs = [(a, b) for a, b in pairs if a.line != b.line or b.path[: len(a.path)] != a.path]
    pairs = [(a, b) for a, b in pairs if set(names(a.node)) & set(names(b.node))]
    for place in context.rng.permutation(len(pairs))[: SITES_TRIED // 4]:
        kept, other = pairs[place]
        known = {**samples, name: sampled(kept.node, samples)}
        if (edit := fitted(other, Name(name), known)) is not None:
            shared = edit.applied(law, 1.0)
            line = replace_at(shared.lines[kept.line], kept.path, Name(name))
            program = with_term(shared.with_line(kept.line, line).program, name, kept.node)
            yield law._replace(program=program)


def reuse(parent: Parent) -> Candidate | None:
    """Put a term in the place of some later part, or make that part grow or shrink with it."""
    law, context, swaps = parent.law, parent.context, []
    sites = [site for line in parent.open_lines if line for site in sites_of(law, line)]
    for _ in range(SITES_TRIED if law.terms and sites else 0):
        site = context.one_of(sites)
        term, samples = Name(context.one_of(law.terms[: site.line])), parent.samples[site.line]
        stand_ins = [term, call("*", bare(site.node), term), call("/", bare(site.node), term)]
        if typical(samples[term.name]) > 0 and site.node != term:
            swaps.append(fitted(site, context.one_of(stand_ins), samples))
    return first_admissible(parent, by_gain(screen(parent, swaps)))


def dissolve(parent: Parent) -> Candidate | None:
    """Write a shared term out, so that each of its uses has constants of its own."""
    law, counts = parent.law, uses(parent.law.program)
    if not (shared := [term for term in law.terms if counts[term] > 1]):
        return None
    apart = law._replace(program=dissolved(law.program, parent.context.one_of(shared))).simplified()
    return apart if apart.size <= parent.context.constraints.largest else None


SHARE = Mutation("share", share, 0.015, shrinks=True)
REUSE = Mutation("reuse", reuse, 0.015, shrinks=True)
DISSOLVE = Mutation("dissolve", dissolve, 0.005)
