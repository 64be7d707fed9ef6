"""Make a `Law` for a problem, from trees or from the user's text."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.form import Form, slot_parser
from psp_control.psp.formula.memory import MEMORY_OPERATORS, has_memory, wrong_number
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.parser import parse, parse_printed
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.program_text import (
    Parse,
    ProgramText,
    parse_program,
    split_lines,
    without_comments,
)
from psp_control.psp.formula.tables import lookups_in
from psp_control.psp.law import Law
from psp_control.simulation.problem.delays import delays_in
from psp_control.simulation.problem.linear_system import is_system, lines_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import read_any_text, require_decoded

LawText = ProgramText


def make_law(
    problem: Problem,
    formulas: Program | Sequence[Formula],
    parameters: Mapping[str, float] | None = None,
) -> Law:
    """A law that reads t alone is open loop. Any other takes the problem's inputs first."""
    program = Program.of(formulas)
    used = [name for name in program.reads if name not in problem.last_controls]
    inputs = ["t"] if set(used) == {"t"} else [*problem.inputs, *used]
    free = {
        p.name: (parameters or {}).get(p.name, problem.parameters[p.name]) for p in problem.free
    }
    return Law(
        {name: problem.units.get(name, "") for name in inputs},
        problem.law_controls,
        program.written_out(),
        problem.period,
        free,
        program if program.terms else None,
        problem.labels,
    )


def read_law(
    problem: Problem,
    text: LawText,
    parameters: Mapping[str, float] | None = None,
    source: str = "--law",
    printed: bool = False,
) -> Law:
    """Read FORMULA, or NAME=FORMULA for each term and control. Parameters turn into their values.

    A `printed` text is a law's own, which has to read back however it has grown in print.
    """
    lines = law_lines(problem, text, source)
    with _blaming(source):
        program = _parsed(problem, lines, parse_printed if printed else parse)
        return make_law(problem, _checked(problem, program, parameters or {}), parameters)


def read_form(problem: Problem, text: LawText, source: str = "--form") -> Form:
    """A form that the kernel can fly once it is filled. The text names no file."""
    with _blaming(source):
        lines = split_lines(text, _control_names(problem))
        form = Form(_parsed(problem, lines, slot_parser()))
        if not (form.slots or problem.free):
            raise InputError("nothing is left to find. Put ? for a constant, or ... for a part.")
        _checked(problem, form.with_numbers(), {}, stand_ins=True)
    return Form(flyable_program(problem, form.program))


def law_lines(problem: Problem, text: LawText, source: str) -> dict[str, str]:
    """The text of each term, and then of each control. @FILE stands for that file's text."""
    with _blaming(source):
        if is_system(text):
            text = lines_of(problem, text)
        elif not isinstance(text, Mapping):
            text = [_from_file(item) for item in ([text] if isinstance(text, str) else text)]
        return split_lines(text, _control_names(problem))


def needs_plant(formula: Formula) -> bool:
    """Whether it calls a delay or a table, which a law cannot."""
    return bool(delays_in([formula]) or lookups_in([formula]))


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _control_names(problem: Problem) -> list[str]:
    return [control.name for control in problem.law_controls]


def _from_file(item: str) -> str:
    if not str(item).startswith("@"):
        return item
    if item == "@":
        raise InputError("give the file's name after the @, as in @law.txt.")
    path = Path(os.path.expanduser(item[1:]))
    text = read_any_text(path, "Give a file of lines NAME = FORMULA, in UTF-8.")
    require_decoded(without_comments(text), path)
    return text


def _parsed(problem: Problem, lines: Mapping[str, str], read: Parse) -> Program:
    sensed = ["t", *problem.state_names]
    known = [*sensed, *problem.definitions, *problem.parameters, *problem.last_controls]
    controls = _control_names(problem)
    for free in problem.free:
        if free.name in lines and free.name not in controls:
            raise InputError(f"'{free.name}' is a free parameter. Give its value with --set.")
    return parse_program(lines, controls, known, [*sensed, *problem.inputs], read)


def _checked(
    problem: Problem, program: Program, parameters: Mapping[str, float], stand_ins: bool = False
) -> Program:
    """With numbers for the parameters, if the problem lets a law read and remember all that."""
    given = {**problem.parameters, **parameters}
    values = {name: Const(value) for name, value in given.items() if name not in program.terms}
    _check_same_in_all_cases(problem, program)
    program = program.mapped(lambda line: substitute(line, values))
    terms, lines = program.term_formulas(), {}
    for name, line in zip([*program.terms, *_control_names(problem)], program.lines, strict=True):
        with _blaming(name):
            for read in names(line):
                if read not in terms:
                    _check_readable(problem, read)
            lines[name] = _with_numbers(line, terms, None if stand_ins else problem.period)
            if has_memory([line], problem.last_controls) and not problem.period:
                raise InputError(
                    "a law with memory, such as a control's last value, has to be sampled. "
                    "Set law.period above 0."
                )
    return Program(program.terms, tuple(lines.values())).without_unused()


def _check_same_in_all_cases(problem: Problem, program: Program) -> None:
    """Only an input follows the case. Any other name stands for numbers, fixed once."""
    for read in program.reads:
        sensed = read in problem.inputs and read not in problem.parameters
        for name in [] if sensed else names(problem.definitions.get(read, Name(read))):
            if len({values.get(name) for values in problem.cases.values()}) > 1:
                raise InputError(
                    f"'{name}' differs between the cases, and a law knows the case only through "
                    f"its inputs. Put a definition that reads '{name}' in law.inputs, and use it."
                )


def _check_readable(problem: Problem, name: str) -> None:
    meaning = problem.definitions.get(name)
    if meaning is not None and any(read in problem.control_names for read in names(meaning)):
        raise InputError("a law cannot read a definition of the controls.")
    if meaning is not None and name not in problem.inputs and needs_plant(meaning):
        raise InputError(
            f"'{name}' holds a delay or a table, so a law can read it only as an input. "
            "Add it to law.inputs."
        )


def _with_numbers(node: Formula, terms: Mapping[str, Formula], period: float | None) -> Formula:
    """With each number of an operator as one number, or as a term that is one.

    Without a `period` they are a form's stand-ins, whose values do not count.
    """
    if not isinstance(node, Call):
        return node
    args = [_with_numbers(arg, terms, period) for arg in node.args]
    if node.op in MEMORY_OPERATORS:
        values = []
        for place, role in enumerate(MEMORY_OPERATORS[node.op].numbers[: len(args) - 1], 1):
            alone = substitute(args[place], terms)
            value = math.nan if names(alone) or has_memory([alone]) else float(evaluate(alone, {}))
            if not (0 if role == "T" else -math.inf) < value < math.inf:
                what, sign = ("time constant", "positive ") if role == "T" else (role, "")
                raise InputError(
                    f"the {what} of {node.op} is {to_text(args[place])}. "
                    f"Give a {sign}number, or a formula of the parameters."
                )
            values.append(Const(value))
            args[place] = args[place] if isinstance(alone, Const) else values[-1]
        if period and (fault := wrong_number(node._replace(args=(args[0], *values)), period)):
            raise InputError(f"in {to_text(node)[:60]}, {fault}.")
    return call(node.op, *args)


def flyable(problem: Problem, formulas: Sequence[Formula]) -> list[Formula]:
    """Write out the definitions that are not inputs, since the kernel senses only those."""
    others = {n: f for n, f in problem.definitions.items() if n not in problem.inputs}
    used = {name for formula in formulas for name in names(formula)}
    written_out = {name: substitute(others.get(name, Name(name)), problem.numbers) for name in used}
    return [substitute(formula, written_out) for formula in formulas]


def flyable_program(problem: Problem, program: Program) -> Program:
    """Likewise. A term may have the name of a definition or a parameter, which it then hides."""
    reads = program.reads
    written_out = dict(zip(reads, flyable(problem, [*map(Name, reads)]), strict=True))
    return program.mapped(lambda line: substitute(line, written_out))
