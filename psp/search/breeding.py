"""Children of one parent. Edits are screened by one run each; only the most promising is tuned."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp.formula.nodes import Formula
from psp.search import edits
from psp.search.candidate import Candidate, Meter, Trial
from psp.search.decoding import Grammar, decode
from psp.search.edits import Edit
from psp.search.linear_model import LinearModel, Slopes, solve
from psp.search.objective import Cases
from psp.search.state import Plan
from psp.search.swarm import Swarm
from psp.search.terms import TOKENS, term_grammar

_NUDGE = 1e-6
_PARTICLES, _MOVES, _INERTIA = 10, 3, 0.7
_TRIES = 24  # of cuts or swaps
_EDIT_WORK = 2e-4


class Prospect(NamedTuple):
    edit: Edit
    slopes: Slopes  # along the parent's constants, and last along the edit
    gain: float  # in merit, that the model expects of the edit


class Breeder:
    def __init__(
        self,
        meter: Meter,
        plan: Plan,
        parent: Candidate,
        cases: Cases,
        damping: float,
        donors: Sequence[Formula],
        rng: np.random.Generator,
    ) -> None:
        self.meter, self.parent, self.damping, self.rng = meter, parent, damping, rng
        self.without = plan.without
        self.model = LinearModel(Trial(meter, parent.formulas), parent.row(), cases)
        self.samples = self.model.behaviour.samples()
        self.donors = [*parent.formulas, *donors]

    def grown(self, room: int) -> Candidate | None:
        """A swarm looks for the graft that promises most for its size."""
        output = int(self.rng.integers(len(self.parent.formulas)))
        objective, samples = self.meter.objective, self.samples[output]
        grammar = self._grammar(output)
        sites = edits.sites_of(self.parent, output)
        sites += sites[:1] * max(1, len(sites) // 3)
        swarm = Swarm.scattered(_PARTICLES, TOKENS + 3, self.rng)
        best, best_worth, seen = None, 0.0, set()
        for _ in range(_MOVES):
            worths = np.zeros(_PARTICLES)
            for i, (place, kind, *tokens) in enumerate(swarm.positions.tolist()):
                site, term = sites[int(place * (len(sites) - 1e-9))], decode(tokens, grammar)
                key = (site.path, int(kind * 20), term)
                if key in seen:
                    continue
                seen.add(key)
                edit = edits.graft(site, kind, term, samples, objective.outputs[output])
                if edit and edit.growth <= room and (prospect := self._screen(edit)):
                    worths[i] = prospect.gain / edit.growth
                    if best is None or worths[i] > best_worth:
                        best, best_worth = prospect, worths[i]
            swarm.tell(-worths)
            swarm.move(_INERTIA, self.rng)
            if "swarm" in self.without:
                swarm.positions = self.rng.random(swarm.positions.shape)
        return self._child(best)

    def pruned(self, room: int) -> Candidate | None:
        """The cut that promises the least loss. Any cut fits the room."""
        sites = self._sites()
        cuts = [edits.cut(site, self.samples[site.output], self.rng) for site in sites]
        found = [p for edit in cuts if edit and self._saves(edit) and (p := self._screen(edit))]
        return self._child(max(found, key=lambda p: p.gain, default=None))

    def swapped(self, room: int) -> Candidate | None:
        """The replacement that promises most, or the least loss."""
        sites, found = self._sites(), []
        grammars = {output: self._grammar(output) for output in sorted({s.output for s in sites})}
        for site in sites:
            term = decode(self.rng.random(5).tolist(), grammars[site.output])
            edit = edits.swap(site, term, self.samples[site.output], self.rng)
            if edit and edit.growth <= room and (prospect := self._screen(edit)):
                found.append(prospect)
        # An edit that changes nothing has no loss to show, and is not worth tuning.
        found = [p for p in found if abs(p.gain) > 1e-9 * self.model.size]
        return self._child(max(found, key=lambda p: p.gain, default=None))

    def _grammar(self, output: int) -> Grammar:
        inputs, plain = self.meter.objective.inputs, "guises" in self.without
        return term_grammar(inputs, self.samples[output], self.donors, self.rng, plain)

    def _sites(self) -> list[edits.Site]:
        outputs = range(len(self.parent.formulas))
        sites = [site for output in outputs for site in edits.sites_of(self.parent, output)]
        return [sites[i] for i in self.rng.integers(len(sites), size=min(_TRIES, 2 * len(sites)))]

    def _saves(self, edit: Edit) -> bool:
        self.meter.work += _EDIT_WORK
        return edit.applied(self.parent, 1.0).simplified().size < self.parent.size

    def _screen(self, edit: Edit) -> Prospect | None:
        model, nudged = self.model, edit.applied(self.parent, _NUDGE)
        self.meter.work += _EDIT_WORK
        found = Trial(self.meter, nudged.formulas).measure(nudged.row()[None], model.cases, True)
        if not abs(found.merit.mean() - model.merit) < model.size:
            return None
        slopes = model.slopes
        if edit.replacement:
            slopes = slopes.without(edits.constants_within(self.parent, edit.site))
        slopes = slopes.joined(model.slopes_towards(found, _NUDGE))
        hessian = slopes.hessians(np.array([self.damping * model.size]))[0]
        # What is left of the edit's slope and curvature once the constants have made up for it.
        answer = solve(hessian[:-1, :-1], hessian[:-1, -1])
        slope = slopes.gradient[-1] + answer @ slopes.gradient[:-1]
        curvature = hessian[-1, -1] + answer @ hessian[:-1, -1]
        if edit.replacement:
            gain = -slope - curvature / 2
        else:
            gain = 0.0 if edit.one_way and slope > 0 else slope**2 / (2 * curvature)
        if "screening" in self.without:
            gain = self.rng.random() * model.size
        return Prospect(edit, slopes, float(gain)) if math.isfinite(gain) else None

    def _child(self, prospect: Prospect | None) -> Candidate | None:
        """Make the edit, with the best of the model's guesses at the constants."""
        if prospect is None:
            return None
        edit, slopes, _ = prospect
        model = self.model
        hessians = slopes.hessians(self.damping * model.size * np.array([0.1, 0.5, 2.5, 12]))
        if edit.replacement:
            steps = solve(hessians[:, :-1, :-1], hessians[:, :-1, -1])
            steps = np.vstack([steps, 0 * steps[0]])
            amounts = [1.0] * len(steps)
        else:
            steps = solve(hessians, slopes.gradient)
            amounts = [min(max(a, -30.0), 30.0) or self.rng.normal() for a in steps[:, -1].tolist()]
            steps = steps[:, :-1]
        children = [
            edit.applied(self.parent.with_row(model.row + step * model.units), amount)
            for step, amount in zip(steps, amounts, strict=True)
        ]
        rows = [child.row() for child in children]
        trial = Trial(self.meter, children[0].formulas)
        same = trial.inside_bounds(np.array([row for row in rows if len(row) == len(rows[0])]))
        return children[0].with_row(same[np.argmin(trial.merits(same, model.cases))])
