"""A law's form: `?` is a constant to tune, `...` a part to evolve, and all else stays."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import count
from typing import NamedTuple

from psp_control.psp.errors import InputError
from psp_control.psp.formula.memory import tied_constants
from psp_control.psp.formula.nodes import (
    Call,
    Const,
    Formula,
    Name,
    call,
    substitute,
    with_named_constants,
)
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.program_text import Parse
from psp_control.psp.formula.sums import Term, negated, sum_of, terms_of
from psp_control.psp.formula.tokens import plain

CONSTANT, PART = "?", "..."


class Form(NamedTuple):
    """Each slot is a name that no user can write: its mark, then its number."""

    program: Program

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """Each command with its terms written out, so that a slot may come up several times."""
        return self.program.written_out()

    @property
    def slots(self) -> list[str]:
        return list(filter(is_slot, self.program.reads))

    def filled(self, contents: Sequence[Formula]) -> Program:
        """With one formula for each slot."""
        given = dict(zip(self.slots, contents, strict=True))
        return self.program.mapped(lambda line: _filled(line, given))

    def with_numbers(self) -> Program:
        """With another positive number in each slot."""
        return self.filled([Const(1.5 + place) for place in range(len(self.slots))])

    def contents_of(self, law: Program | Sequence[Formula]) -> tuple[Formula, ...] | None:
        """What fills the slots in a law, if that law has this form. No content reads a term."""
        own, law = self.program, Program.of(law)
        alike = own.terms == law.terms
        pairs = (own.lines, law.lines) if alike else (own.written_out(), law.written_out())
        found: dict[str, Formula] = {}
        if all(_matches(*pair, found) for pair in zip(*pairs, strict=True)):
            terms = law.term_formulas()
            return tuple(substitute(found[slot], terms) for slot in self.slots)
        return None


def is_slot(name: str) -> bool:
    return name.startswith((CONSTANT, PART))


def slot_parser() -> Parse:
    """A parser that also reads `?` and `...`, and numbers them from one line to the next."""
    numbers = count()

    def parse_with_slots(text: str, known: Collection[str]) -> Formula:
        # The parser reads a slot as a name of its own, which a message must not show.
        stem = "_" * (1 + max(map(len, re.findall("_+", text + " ".join(known))), default=0))
        slots: dict[str, Formula] = {}
        pieces = re.split(r"(\?|\.\.\.)", plain(text))
        for place in range(1, len(pieces), 2):
            word = f"{stem}{next(numbers)}"
            slots[word] = Name(pieces[place] + word.lstrip("_"))
            pieces[place] = f" {word} "
        try:
            return substitute(parse("".join(pieces), [*known, *slots]), slots)
        except InputError as error:
            message = re.sub(r" at column \d+ of .*?'\. ", f" in {text!r}. ", str(error), count=1)
            for word in sorted(slots, key=len, reverse=True):
                message = message.replace(word, to_text(slots[word]).rstrip("0123456789"))
            raise InputError(message) from None

    return parse_with_slots


def form_texts(law: Program | Sequence[Formula]) -> list[str]:
    """Each line with `?` for each constant. Those of a shared state stay, or it would split."""
    program = Program.of(law)
    leaders = tied_constants(program.lines)
    pairs = zip(leaders, program.constants, strict=True)
    marks = (Name(CONSTANT) if leaders.count(leader) == 1 else Const(x) for leader, x in pairs)
    return [to_text(with_named_constants(line, marks)) for line in program.lines]


def _filled(node: Formula, given: Mapping[str, Formula]) -> Formula:
    if not isinstance(node, Call):
        return given.get(node.name, node) if isinstance(node, Name) else node
    if node.op != "+" or not _is_part(node.args[1]):
        return call(node.op, *[_filled(arg, given) for arg in node.args])
    total = _filled(node.args[0], given)
    for sign, term in terms_of(_filled(node.args[1], given)):  # no brackets around an added part
        total = call("+" if sign > 0 else "-", total, term)
    return total


def _is_part(node: Formula) -> bool:
    return isinstance(node, Name) and node.name.startswith(PART)


def _matches(pattern: Formula, node: Formula, found: dict[str, Formula]) -> bool:
    if isinstance(pattern, Name) and is_slot(pattern.name):
        same = found.setdefault(pattern.name, node) == node
        return same and (_is_part(pattern) or isinstance(node, Const))
    if not isinstance(pattern, Call):
        return pattern == node
    if pattern.op in ("+", "-"):
        return _terms_match(terms_of(pattern), terms_of(node), found)
    if pattern.op == "neg":
        return _matches(pattern.args[0], negated(node), found)
    return (
        isinstance(node, Call)
        and node.op == pattern.op
        and all(_matches(*pair, found) for pair in zip(pattern.args, node.args, strict=True))
    )


def _terms_match(wanted: list[Term], given: list[Term], found: dict[str, Formula]) -> bool:
    """A part in the sum takes up the terms that are too many."""
    spare = len(given) - len(wanted)
    part = next((place for place, (_, term) in enumerate(wanted) if _is_part(term)), None)
    if spare > 0 and part is not None:
        merged = sum_of(given[part : part + spare + 1])
        given = [*given[:part], (1, merged), *given[part + spare + 1 :]]
    return len(given) == len(wanted) and all(
        _matches(pattern, term if sign == own else negated(term), found)
        for (own, pattern), (sign, term) in zip(wanted, given, strict=True)
    )
