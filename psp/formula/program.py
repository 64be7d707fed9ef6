"""A law as a small program: named terms in order, and then a command for each control."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from psp_control.psp.formula.nodes import Formula, constants_of, names, size, substitute


class Program(NamedTuple):
    """A line reads an earlier term as `Name(term)`."""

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

    def term_formulas(self) -> dict[str, Formula]:
        """Each term as a formula that stands alone."""
        found: dict[str, Formula] = {}
        for name, line in zip(self.terms, self.lines, strict=False):
            found[name] = substitute(line, found)
        return found

    def written_out(self) -> tuple[Formula, ...]:
        """Each command as a formula that stands alone."""
        if not self.terms:
            return self.lines
        terms = self.term_formulas()
        return tuple(substitute(command, terms) for command in self.commands)

    def mapped(self, change: Callable[[Formula], Formula]) -> Program:
        """With `change` applied to each line, in order."""
        return Program(self.terms, tuple(map(change, self.lines)))

    def without_unused(self) -> Program:
        """With only those terms that a command needs."""
        kept: list[tuple[str, Formula]] = []
        read = {name for command in self.commands for name in names(command)}
        for name, line in reversed(list(zip(self.terms, self.lines, strict=False))):
            if name in read:
                kept.insert(0, (name, line))
                read.update(names(line))
        return Program(tuple(name for name, _ in kept), (*(f for _, f in kept), *self.commands))
