"""A law as a small program: named terms in order, and then a command for each control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from psp_control.psp.formula.loops import cut
from psp_control.psp.formula.nodes import Formula, closed, constants_of, names, size, substitute


class Program(NamedTuple):
    """A line reads a term as `Name(term)`: an earlier one, or through a delay any one."""

    terms: tuple[str, ...]
    lines: tuple[Formula, ...]  # one for each term, then one for each control

    @classmethod
    def of(cls, law: Program | Sequence[Formula]) -> Program:
        """Plain formulas are a program without terms."""
        return law if isinstance(law, Program) else cls((), tuple(law))

    @property
    def commands(self) -> tuple[Formula, ...]:
        return self.lines[len(self.terms) :]

    @property
    def size(self) -> int:
        """A term's nodes count once, and each use of it counts one."""
        return sum(map(size, self.lines))

    @property
    def reads(self) -> list[str]:
        """The names that come from outside, in order of first use."""
        read = dict.fromkeys(name for line in self.lines for name in names(line))
        return [name for name in read if name not in self.terms]

    @property
    def constants(self) -> list[float]:
        """The tunable ones, line by line and from left to right."""
        return [value for line in self.lines for value in constants_of(line)]

    @property
    def has_loops(self) -> bool:
        """Whether a term reads itself or a later one."""
        places = {name: place for place, name in enumerate(self.terms)}
        own = enumerate(self.lines[: len(self.terms)])
        return any(places.get(name, -1) >= place for place, line in own for name in names(line))

    def term_formulas(self) -> dict[str, Formula]:
        """Each term as a formula that stands alone."""
        return dict(zip(self.terms, self._alone(), strict=False))

    def _alone(self) -> list[Formula]:
        lines, operators = cut(self.terms, self.lines) if self.has_loops else (self.lines, [])
        found: dict[str, Formula] = {}
        for name, line in zip(self.terms, lines, strict=False):
            found[name] = substitute(line, found)
        alone = [*found.values(), *(substitute(line, found) for line in lines[len(found) :])]
        operators = [substitute(operator, found) for operator in operators]
        return [closed(line, operators) for line in alone] if operators else alone

    def written_out(self) -> tuple[Formula, ...]:
        """Each command as a formula that stands alone."""
        return tuple(self._alone()[len(self.terms) :]) if self.terms else self.lines

    def mapped(self, change: Callable[[Formula], Formula]) -> Program:
        """With `change` applied to each line, in order."""
        return Program(self.terms, tuple(map(change, self.lines)))

    def without_unused(self) -> Program:
        """With only those terms that a command needs."""
        lines = dict(zip(self.terms, self.lines, strict=False))
        read = [name for command in self.commands for name in names(command)]
        for name in read:  # which grows
            read += [n for n in names(lines[name]) if n not in read] if name in lines else []
        kept = {name: line for name, line in lines.items() if name in read}
        return Program(tuple(kept), (*kept.values(), *self.commands))
