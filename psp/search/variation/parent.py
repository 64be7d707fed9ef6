"""A law that is about to be changed, with all that its offspring share."""

from functools import cached_property

import numpy as np

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.memory import opened, operators_in
from psp_control.psp.formula.nodes import Formula, Name
from psp_control.psp.formula.printer import to_text
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.context import Context
from psp_control.psp.search.evaluator import EDIT_WORK
from psp_control.psp.search.objective import Cases, Samples
from psp_control.psp.search.sampling import sampled, samples_by_line
from psp_control.psp.search.tuning.linear_model import LinearModel
from psp_control.psp.search.variation.sites import Site, sites_of
from psp_control.psp.search.variation.vocabulary import Vocabulary

SITES_TRIED = 24  # by one mutation


class Parent:
    """On one set of training cases."""

    def __init__(
        self, context: Context, law: Candidate, envelope: Box, cases: Cases, damping: float
    ) -> None:
        self.context, self.law, self.envelope = context, law, envelope
        self.cases, self.damping = cases, damping
        self.room = context.constraints.largest - law.size

    @cached_property
    def model(self) -> LinearModel:
        prepared = self.context.evaluator.prepare(self.law.program)
        return LinearModel(prepared, self.law.row(), self.cases)

    @cached_property
    def samples(self) -> list[Samples]:
        """For each line, the inputs and the terms as it meets them."""
        return samples_by_line(self.law.program, self.model.behaviour.samples())

    @cached_property
    def open_lines(self) -> list[int]:
        """Those that may change."""
        first = len(self.law.terms)
        return [*range(first), *(first + output for output in self.context.evolving)]

    def some_line(self) -> int:
        return self.context.one_of(self.open_lines)

    def vocabulary(self, line: int) -> Vocabulary:
        context, first = self.context, len(self.law.terms)
        earlier = dict(zip(self.law.terms[:line], self.law.lines, strict=False))
        donors = [*self.law.lines, *(f for donor in context.donors for f in donor.lines)]
        half = context.objective.outputs[line - first].half if line >= first else None
        return Vocabulary(context, self.samples[line], self.envelope, donors, earlier, half)

    def some_sites(self) -> list[tuple[Site, Vocabulary]]:
        sites = [site for line in self.open_lines for site in sites_of(self.law, line)]
        drawn = [self.context.one_of(sites) for _ in range(min(SITES_TRIED, 2 * len(sites)))]
        lines = dict.fromkeys(site.line for site in drawn)
        vocabularies = {line: self.vocabulary(line) for line in lines}
        return [(site, vocabularies[site.line]) for site in drawn]

    def may_have(self, offspring: Candidate) -> bool:
        """Whether it keeps to the functions, and is finite over the parent's envelope."""
        context = self.context
        context.evaluator.work += EDIT_WORK
        limited = context.constraints.functions is not None or context.constraints.memory
        if limited and context.constraints.forbidden_in(offspring.simplified().lines):
            return False
        formulas, box = list(offspring.program.written_out()), self.envelope
        if context.constraints.memory:
            formulas, box = opened(formulas), {**self._guessed_ranges(formulas), **box}
        return context.proved(formulas, box)

    def _guessed_ranges(self, formulas: list[Formula]) -> Box:
        """Of what it remembers, which no run has shown yet. Its inspection finds the true ones."""
        parts: list[Formula] = [*operators_in(formulas)]
        parts += map(Name, self.context.constraints.controls)
        ranges = {}
        for part in parts:
            values = np.nan_to_num(sampled(part, self.samples[0]))
            width = np.ptp(values)
            ranges[to_text(part)] = (np.min(values) - width, np.max(values) + width)
        return ranges
