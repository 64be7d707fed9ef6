"""Read a program from text: a line NAME = FORMULA for each term and for each control."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.loops import read_at_once
from psp_control.psp.formula.nodes import Formula, depth, size
from psp_control.psp.formula.parser import MAX_DEPTH, RESERVED, parse
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.tokens import is_name, plain, tokenize

ProgramText = str | Sequence[str] | Mapping[str, str]
Parse = Callable[[str, Collection[str]], Formula]

MAX_TERMS = 500
MAX_WRITTEN_OUT = 20_000  # nodes. Each term may double the one before it

# The = of <=, >=, == and != assigns nothing. Nor does one in a call, which the parser explains.
_ASSIGNMENT = re.compile(r"((?:[^=<>!~,(]|\(\s*\w*\s*\))*)=(?!=)(.*)", re.DOTALL)
_COMMENT_OR_BRACKET = re.compile(
    r"(?P<comment>#[^\r\n]*|/\*.*?\*/"
    r"|^[ \t]*%\{[ \t\r]*$.*?(?:^[ \t]*%\}[ \t\r]*$|\Z))"  # MATLAB's block
    r"|(?P<between_statements>(?:^|(?<=[;\r]))[^\S\r\n]*(?:%|//)[^\r\n]*)"
    r"|[()]",
    re.DOTALL | re.MULTILINE,
)


def split_lines(text: ProgramText, controls: Sequence[str]) -> dict[str, str]:
    """The text of each term in order, and then that of each control.

    A formula without a name is the only control's.
    """
    if isinstance(text, Mapping):
        pairs = [(plain(str(name)), _as_text(formula)) for name, formula in text.items()]
    else:
        pairs = list(_named([text] if isinstance(text, str) else text, controls))
    given: dict[str, str] = {}
    for name, formula in pairs:
        if name in given:
            raise InputError(
                f"'{name}' has two formulas, {given[name][:40]!r} and {formula[:40]!r}. "
                "Keep one. A comment starts with #."
            )
        given[name] = formula
    terms = [name for name in given if name not in controls]
    _check_terms(given, terms, controls)
    for name in controls:
        if name not in given:
            raise InputError(f"no formula for '{name}'. Add {name}=FORMULA.")
    return {name: given[name] for name in (*terms, *controls)}


def parse_program(
    lines: Mapping[str, str],
    controls: Collection[str],
    known: Collection[str],
    inputs: Collection[str] = (),
    read: Parse = parse,
) -> Program:
    """From `split_lines`. A term may hide a name that is `known`, but none of the `inputs`."""
    terms, formulas = [name for name in lines if name not in controls], []
    for name, text in lines.items():
        if name not in controls and name in inputs:
            raise InputError(
                f"the term '{name}' would hide the input '{name}'. Give it another name."
            )
        try:
            formulas.append(read(text, [*known, *terms]))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    program = Program(tuple(terms), tuple(formulas))
    for place, (name, line) in enumerate(zip(terms, formulas, strict=False)):
        for later in read_at_once(line, terms[place:])[:1]:
            raise InputError(_needs_a_delay(name, later))
    alone = [*program.term_formulas().values(), *program.written_out()] if terms else []
    for name, formula in zip(lines, alone, strict=False):
        if size(formula) > MAX_WRITTEN_OUT or depth(formula) > MAX_DEPTH:
            raise InputError(
                f"{name}: with its terms written out, this passes the limit of "
                f"{MAX_WRITTEN_OUT:,} nodes or {MAX_DEPTH} levels. Shorten the chain of terms."
            )
    return program


def without_comments(text: str) -> str:
    """With all its lines. Within a formula, % and // may mean division, so there they stay."""
    open_brackets = 0

    def kept(match: re.Match[str]) -> str:
        nonlocal open_brackets
        if match["comment"] or (match["between_statements"] and open_brackets <= 0):
            return " " + "\n" * match[0].count("\n")
        open_brackets += match[0].count("(") - match[0].count(")")
        return match[0]

    return _COMMENT_OR_BRACKET.sub(kept, text)


def _as_text(formula: Any) -> str:
    if not hasattr(formula, "free_symbols"):
        return str(formula)
    from psp_control.psp.formula.from_sympy import SympyReader

    return SympyReader().text(formula)


def _named(texts: Iterable[str], controls: Sequence[str]) -> Iterator[tuple[str, str]]:
    for text in texts:
        if not controls:
            raise InputError("this problem has no control. Use --set for a parameter.")
        for statement in _statements(plain(str(text))) or [""]:
            if assignment := _ASSIGNMENT.fullmatch(statement):
                yield assignment[1].strip(), assignment[2].strip()
            elif len(controls) == 1:
                yield controls[0], statement.strip()
            else:
                raise InputError(f"give NAME=FORMULA for each of {', '.join(controls)}.")


def _statements(text: str) -> list[str]:
    """One ends at a semicolon, or where a line assigns. Any other line carries it on."""
    found: list[str] = []
    for piece in without_comments(text).split(";"):
        for number, line in enumerate(filter(str.strip, piece.splitlines())):
            if number and not _ASSIGNMENT.fullmatch(line):
                found[-1] += f" {line.strip()}"
            else:
                found.append(line)
    return found


def _check_terms(given: Mapping[str, str], terms: Sequence[str], controls: Sequence[str]) -> None:
    if len(terms) > MAX_TERMS:
        raise InputError(f"there are {len(terms):,} terms, and the limit is {MAX_TERMS}.")
    reads = {name: _words(text) for name, text in given.items()}
    missing = [name for name in controls if name not in given]
    for term in terms:
        if not is_name(term):
            raise InputError(
                f"{term[:60]!r} cannot stand before '='. Write a plain name there, as in E = x^2."
            )
        if term in RESERVED:
            raise InputError(f"the name '{term}' is built in. Give the term another name.")
        if not any(term in words for name, words in reads.items() if name != term):
            read = [word for words in reads.values() for word in words if word not in given]
            raise InputError(
                f"'{term}' is not a control, and no later line uses it. "
                + _mend_for_unused(term, missing, read)
            )
        for control in list(given)[: list(given).index(term)]:
            if control in controls and term in reads[control]:
                raise InputError(
                    f"{control} reads the term '{term}' before its line. Move '{term}' up."
                )


def _needs_a_delay(name: str, later: str) -> str:
    delayed = f"A loop needs a delay: read it inside integral(...), or as previous({later})."
    if later == name:
        return f"the term '{name}' reads itself. Give it a name of its own. {delayed}"
    return f"{name} reads the term '{later}' before its line. Move '{later}' up. {delayed}"


def _mend_for_unused(term: str, missing: Sequence[str], read: Sequence[str]) -> str:
    if missing:
        return suggest(term, missing)
    if alike := [word for word in read if word.lower() == term.lower()]:
        return f"Is it meant by '{alike[0]}'?"
    return "Use it, or leave it out. To change a parameter, use --set."


def _words(text: str) -> list[str]:
    """The names in a formula, without those that it calls."""
    tokens = tokenize(plain(text))
    return [a.text for a, b in pairwise(tokens) if a.kind == "name" and b.text != "("]
