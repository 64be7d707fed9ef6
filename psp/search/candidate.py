"""A law while it is being searched: as a program to work on, and as plain data to store."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.memory import has_memory, tied_constants
from psp_control.psp.formula.nodes import Formula, map_constants
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.search.terms import simplified

_parsed = lru_cache(maxsize=1024)(parse)


class Candidate(NamedTuple):
    program: Program
    free: tuple[float, ...] = ()

    @classmethod
    def of(cls, law: Program | Sequence[Formula], free: Iterable[float] = ()) -> "Candidate":
        return cls(Program.of(law), tuple(free))

    @classmethod
    def from_texts(
        cls, texts: Sequence[str], free: Sequence[float], terms: Sequence[str]
    ) -> "Candidate":
        return cls(Program(tuple(terms), tuple(map(_parsed, texts))), tuple(free))

    @property
    def lines(self) -> tuple[Formula, ...]:
        return self.program.lines

    @property
    def terms(self) -> tuple[str, ...]:
        return self.program.terms

    @property
    def size(self) -> int:
        return self.program.size

    def row(self) -> np.ndarray:
        """The tunable constants line by line and from left to right, then the free parameters."""
        return np.array([*self.program.constants, *self.free])

    def with_row(self, row: np.ndarray) -> "Candidate":
        numbers = row.tolist()
        if has_memory(self.lines):  # operators that share a state keep the same constants
            leaders = tied_constants(self.lines)
            numbers[: len(leaders)] = [numbers[leader] for leader in leaders]
        values = iter(numbers)
        program = self.program.mapped(lambda line: map_constants(line, lambda _: next(values)))
        return Candidate(program, tuple(values))

    def with_line(self, number: int, formula: Formula) -> "Candidate":
        lines = (*self.lines[:number], formula, *self.lines[number + 1 :])
        return Candidate(Program(self.terms, lines), self.free)

    def mapped(self, change: Callable[[Formula], Formula]) -> "Candidate":
        return Candidate(self.program.mapped(change), self.free)

    def simplified(self) -> "Candidate":
        return Candidate(simplified(self.program), self.free)

    def texts(self) -> tuple[str, ...] | None:
        """Of its lines. None for a law that could not be read back, such as tanh(exp(1000))."""
        texts = tuple(map(to_text, self.lines))
        try:
            Candidate.from_texts(texts, self.free, self.terms)
        except InputError:
            return None
        return texts


class Entry(NamedTuple):
    """A law that has been scored exactly. Its text reads back as the very same program."""

    texts: tuple[str, ...]
    free: tuple[float, ...]
    size: int
    score: float
    failing: float = 0.0  # the share of cases
    fault: str = ""  # why it is not sound
    terms: tuple[str, ...] = ()
    handicap: float = 0.0  # in the score's unit, for a violent command or thin margins
    start: str = ""  # the name of the way in which its family began

    @property
    def rank(self) -> float:
        return self.score + self.handicap

    def candidate(self) -> Candidate:
        return Candidate.from_texts(self.texts, self.free, self.terms)


class Member(NamedTuple):
    """A law in a population, as judged at that population's fidelity and strictness."""

    texts: tuple[str, ...]
    free: tuple[float, ...]
    size: int
    score: float  # its merit, with the handicap
    penalty: float  # the part of the merit that follows the strictness
    handicap: float
    envelope: dict[str, tuple[float, float]]
    certified: bool = False
    terms: tuple[str, ...] = ()

    @property
    def rank(self) -> float:
        return self.score

    def candidate(self) -> Candidate:
        return Candidate.from_texts(self.texts, self.free, self.terms)
