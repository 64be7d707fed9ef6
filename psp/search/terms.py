"""Naming the parts of a program, and writing them out again. Nothing here changes its values."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from psp_control.psp.formula.nodes import (
    Call,
    Formula,
    Name,
    call,
    constants_of,
    is_condition,
    size,
    substitute,
    walk,
)
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.simplify import simplify

# The search names its own terms by these. Any other name has a meaning, and is worth a line.
LETTERS = tuple("ABCDGHJKLMNPQ")
_LEAST_SAVING = 2  # nodes; a term that saves fewer is harder to read than its repetition
_simplified = lru_cache(maxsize=2048)(simplify)  # an edit leaves most lines as they were


def uses(program: Program) -> Counter[str]:
    """How often each name is read."""
    nodes = (node for line in program.lines for _, node in walk(line))
    return Counter(node.name for node in nodes if isinstance(node, Name))


def simplified(program: Program) -> Program:
    """Line by line, and without terms that are unused, trivial, or nameless and used once."""
    program = program.mapped(_simplified)
    while program.terms and not program.has_loops:
        counts = uses(program)
        for name, line in zip(program.terms, program.lines, strict=False):
            if not isinstance(line, Call) or counts[name] <= (name in LETTERS):
                program = dissolved(program, name).mapped(_simplified)
                break
        else:
            break
    return program


def dissolved(program: Program, term: str) -> Program:
    """With the term written out wherever it is used."""
    place = program.terms.index(term)
    body = {term: program.lines[place]}
    later = [substitute(line, body) for line in program.lines[place + 1 :]]
    terms = program.terms[:place] + program.terms[place + 1 :]
    return Program(terms, (*program.lines[:place], *later))


def with_term(program: Program, name: str, body: Formula) -> Program:
    """With a line for a name that it reads already, as late as the lines that read it allow."""
    reading = [Name(name) in (node for _, node in walk(line)) for line in program.lines]
    place = min(reading.index(True), len(program.terms))
    terms = (*program.terms[:place], name, *program.terms[place:])
    return Program(terms, (*program.lines[:place], body, *program.lines[place:]))


def named(program: Program, part: Formula, name: str) -> Program:
    """With a term in place of each copy of the part."""

    def with_name(node: Formula) -> Formula:
        if node == part:
            return Name(name)
        return call(node.op, *map(with_name, node.args)) if isinstance(node, Call) else node

    return with_term(program.mapped(with_name), name, part)


def spare_name(program: Program, names: Sequence[str]) -> str | None:
    return next((name for name in names if name not in program.terms), None)


def with_repeats_named(program: Program, names: Sequence[str], to_tie: bool = False) -> Program:
    """A term for each part that stands several times, the one that saves most first.

    `to_tie` constants, it names the parts that have any, however little that saves.
    """
    while not program.has_loops and (name := spare_name(program, names)):
        nodes = (node for line in program.lines for _, node in walk(line))
        counts = Counter(n for n in nodes if isinstance(n, Call) and not is_condition(n))
        savings = {part: (count - 1) * (size(part) - 1) - 1 for part, count in counts.items()}
        if to_tie:
            savings = {p: x for p, x in savings.items() if counts[p] > 1 and constants_of(p)}
        part = max(savings, key=savings.__getitem__, default=None)
        if part is None or (savings[part] < _LEAST_SAVING and not to_tie):
            break
        program = named(program, part, name)
    return program


def in_letter_order(program: Program, names: Sequence[str]) -> Program:
    """With its nameless terms called A, B, C from the top."""
    renamed = dict(zip((term for term in program.terms if term in names), names, strict=False))
    replacements = {old: Name(new) for old, new in renamed.items()}
    lines = tuple(substitute(line, replacements) for line in program.lines)
    return Program(tuple(renamed.get(term, term) for term in program.terms), lines)
