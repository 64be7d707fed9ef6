"""Places in a program, and edits of them. An edit can be made by any amount, so it has a slope."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.memory import MEMORY_OPERATORS
from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    Path,
    call,
    constants_of,
    is_condition,
    replace_at,
    size,
    walk,
)
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.objective import Samples
from psp_control.psp.search.sampling import sampled, typical

_WITH_NUMBERS = ("^", *MEMORY_OPERATORS)  # after their first argument, and those are no sites
_OFFSET_WORTH = 0.4  # a stand-in gets an offset if that leaves this share of its error


class Site(NamedTuple):
    line: int
    path: Path
    node: Formula


class Edit(NamedTuple):
    """`change(node, amount)` leaves the node's values as they are when the amount is 0."""

    site: Site
    change: Callable[[Formula, float], Formula]
    growth: int  # nodes, roughly
    replacement: Formula | None = None  # if given, the edit is only ever made in full
    one_way: bool = False  # whether the amount has to be positive

    def applied(self, parent: Candidate, amount: float) -> Candidate:
        line, path, _ = self.site
        node = formula = parent.lines[line]
        for i in path:
            assert isinstance(node, Call)
            node = node.args[i]
        whole = self.replacement if amount == 1 else None
        return parent.with_line(line, replace_at(formula, path, whole or self.change(node, amount)))

    def lost_constants(self, parent: Candidate) -> slice:
        """Those of the parent's row that a replacement takes away."""
        if self.replacement is None:
            return slice(0)
        line, path, _ = self.site
        before = sum(len(constants_of(formula)) for formula in parent.lines[:line])
        node = parent.lines[line]
        for i in path:
            assert isinstance(node, Call)
            before += sum(len(constants_of(arg)) for arg in node.args[:i])
            node = node.args[i]
        return slice(before, before + len(constants_of(node)))


def sites_of(parent: Candidate, line: int) -> list[Site]:
    nodes = [(path, node) for path, node in walk(parent.lines[line]) if not is_condition(node)]
    calls = [(path, n) for path, n in nodes if isinstance(n, Call) and n.op in _WITH_NUMBERS]
    numbers = {(*path, place) for path, node in calls for place in range(1, len(node.args))}
    return [Site(line, path, node) for path, node in nodes if path not in numbers]


def bare(part: Formula) -> Formula:
    """Without a leading constant factor, which an edit's own gain makes redundant."""
    if isinstance(part, Call) and part.op in ("*", "/"):
        left, right = part.args
        if isinstance(left, Const):
            return right if part.op == "*" else part
        return call(part.op, bare(left), right)
    return part


def fitted(site: Site, stand_in: Formula, samples: Samples) -> Edit | None:
    """Replace the site by gain * stand_in, plus an offset if that fits it much better."""
    old, new = np.broadcast_arrays(
        *[np.atleast_1d(sampled(f, samples)) for f in (site.node, stand_in)]
    )
    gain, old_mean, new_mean = float(old @ new / (new @ new)), old.mean(), new.mean()
    centred = new - new_mean
    slope = float(old @ centred / (centred @ centred))
    offset = float(old_mean - slope * new_mean)
    with_offset, without = typical(old - slope * new - offset), typical(old - gain * new)
    if (old != old[0]).any() and with_offset < _OFFSET_WORTH * without:
        return replaced(site, call("+", call("*", slope, stand_in), offset))
    return replaced(site, call("*", gain, stand_in))


def replaced(site: Site, new: Formula) -> Edit | None:
    if not all(map(math.isfinite, constants_of(new))):
        return None
    growth = size(new) - size(site.node)
    return Edit(site, lambda s, a: call("+", call("*", 1 - a, s), call("*", a, new)), growth, new)
