"""Growing: graft a new part onto a site. A swarm looks for the one that promises most."""

import math

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, call, size
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import pick
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.variation.mutation import Mutation
from psp_control.psp.search.variation.parent import Parent
from psp_control.psp.search.variation.screening import Prospect, first_admissible, screen
from psp_control.psp.search.variation.sites import Edit, Site, bare, sites_of
from psp_control.psp.search.variation.vocabulary import PART_TOKENS, Vocabulary

_PARTICLES, _MOVES, _INERTIA = 10, 3, 0.7
_ROOT_SHARE = 1 / 3  # extra sites for the whole line, where most parts belong
_AT_THE_ROOT = (("add", 0.7), ("multiply", 0.06), ("divide", 0.09), ("schedule", 0.15))
_INSIDE = (("add", 0.5), ("multiply", 0.15), ("divide", 0.25), ("power", 0.03), ("soften", 0.07))
_SOFT_LIMITS = ("tanh", "atan", "sin")


def grow(parent: Parent) -> Candidate | None:
    """A particle is a site, a kind of graft, and then a formula as the paper encodes one."""
    context, line = parent.context, parent.some_line()
    if parent.law.size > context.constraints.max_size:
        return None
    vocabulary, sites = parent.vocabulary(line), graft_sites(parent.law, line)
    swarm = Swarm.scattered(_PARTICLES, 3 + PART_TOKENS, context.rng)
    found: list[Prospect] = []
    seen = set()
    for _ in range(_MOVES):
        grafts: list[Edit | None] = []
        for place, way, *tokens in swarm.positions.tolist():
            site = sites[min(int(place * len(sites)), len(sites) - 1)]
            choice = site, graft_kind(site, way), vocabulary.decoded(tokens)
            grafts.append(None if choice in seen else graft(*choice, vocabulary))
            seen.add(choice)
        prospects = screen(parent, grafts)
        found += filter(None, prospects)
        swarm.tell(-np.array([_worth(prospect) if prospect else 0.0 for prospect in prospects]))
        context.move(swarm, _INERTIA)
    return first_admissible(parent, sorted(found, key=_worth, reverse=True))


def _worth(prospect: Prospect) -> float:
    return prospect.gain / prospect.edit.growth


def graft_sites(parent: Candidate, line: int) -> list[Site]:
    sites = sites_of(parent, line)
    return sites + sites[:1] * max(1, int(_ROOT_SHARE * len(sites)))


def graft_kind(site: Site, place: float) -> str:
    return pick(_INSIDE if site.path else _AT_THE_ROOT, place)


def graft(site: Site, kind: str, part: Formula, vocabulary: Vocabulary) -> Edit | None:
    """Add the part to the site, multiply or divide by it, or else bend the site."""
    values = sampled(site.node, vocabulary.samples)
    scale = typical(values) if site.path or not vocabulary.half else vocabulary.half
    if kind in ("power", "soften") and not isinstance(site.node, Const) and scale > 0:
        if kind == "power" and np.min(values) > 0:
            return _power(site, scale)
        return _softened(site, scale, vocabulary.context.one_of(_SOFT_LIMITS))
    part = bare(simplify(part))
    gain = 1 / typical(sampled(part, vocabulary.samples))
    if not gain * scale > 0:
        return None
    growth = size(call("+", site.node, call("*", gain, part))) - size(site.node)
    if kind == "schedule":
        return _scheduled(site, float(np.mean(values)), call("*", gain, part), growth + 3)
    if kind not in ("multiply", "divide"):
        return Edit(site, lambda s, a: call("+", s, call("*", a * gain * scale, part)), growth)
    op = "*" if kind == "multiply" else "/"
    return Edit(site, lambda s, a: call(op, s, call("+", 1, call("*", a * gain, part))), growth + 1)


def _scheduled(site: Site, usual: float, part: Formula, growth: int) -> Edit:
    """Gain scheduling: divide only the site's departure from its usual value."""

    def scheduled(node: Formula, amount: float) -> Formula:
        divisor = call("+", 1, call("*", amount, part))
        return call("+", usual, call("/", call("-", node, usual), divisor))

    return Edit(site, scheduled, growth)


def _power(site: Site, scale: float) -> Edit:
    def raised(node: Formula, amount: float) -> Formula:
        return call("*", float(np.float64(scale) ** -amount), call("^", node, 1 + amount))

    return Edit(site, raised, growth=2)


def _softened(site: Site, scale: float, limit: str) -> Edit:
    def softened(node: Formula, amount: float) -> Formula:
        rate = math.sqrt(abs(amount)) / scale
        return call("*", 1 / rate, call(limit, call("*", rate, node)))

    return Edit(site, softened, growth=3, one_way=True)


GROW = Mutation("grow", grow, 0.16)
