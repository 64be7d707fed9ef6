"""Make a `Law` for a problem, from trees or from the user's text."""

import math
import re
from collections.abc import Mapping, Sequence

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.memory import MEMORY_OPERATORS, has_memory
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.parser import parse, parse_printed
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.tables import lookups_in
from psp_control.psp.formula.tokens import plain
from psp_control.psp.law import Law
from psp_control.simulation.problem.delays import delays_in
from psp_control.simulation.problem.model import Problem

LawText = str | Sequence[str] | Mapping[str, str]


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
    )


def read_law(
    problem: Problem,
    text: LawText,
    parameters: Mapping[str, float] | None = None,
    source: str = "--law",
    printed: bool = False,
) -> Law:
    """Read FORMULA, or NAME=FORMULA for each control. Parameters turn into their values.

    A `printed` text is a law's own, which has to read back however it has grown in print.
    """
    given = formulas_by_control(problem, text, source)
    known = ["t", *problem.state_names, *problem.definitions, *problem.parameters]
    lasts = problem.last_controls
    values = {name: Const(v) for name, v in {**problem.parameters, **(parameters or {})}.items()}
    formulas = []
    for name in given:
        try:
            formula = (parse_printed if printed else parse)(given[name], [*known, *lasts])
            numeric = substitute(formula, values)
            if has_memory([formula], lasts):
                numeric = _with_time_constants(numeric)
                if not problem.period:
                    raise InputError(
                        "a law with memory, such as a control's last value, has to be sampled. "
                        "Set law.period above 0."
                    )
        except InputError as error:
            raise InputError(f"{source}: {name}: {error}") from None
        defined = [problem.definitions[n] for n in names(formula) if n in problem.definitions]
        if any(read in problem.control_names for f in defined for read in names(f)):
            raise InputError(f"{source}: {name}: a law cannot read a definition of the controls.")
        for read in names(formula):
            if read not in problem.inputs and needs_plant(
                problem.definitions.get(read, Name(read))
            ):
                raise InputError(
                    f"{source}: {name}: '{read}' holds a delay or a table, so a law can read it "
                    "only as an input. Add it to law.inputs."
                )
        formulas.append(numeric)
    return make_law(problem, formulas, parameters)


def _with_time_constants(node: Formula) -> Formula:
    """With each time constant as one positive number."""
    if not isinstance(node, Call):
        return node
    args = list(map(_with_time_constants, node.args))
    if MEMORY_OPERATORS.get(node.op) == 2:
        time = math.nan if names(args[1]) or has_memory(args[1:]) else float(evaluate(args[1], {}))
        if not 0 < time < math.inf:
            raise InputError(
                f"the time constant of {node.op} is {to_text(args[1])}. "
                "Give a positive number, or a formula of the parameters."
            )
        args[1] = Const(time)
    return call(node.op, *args)


def formulas_by_control(problem: Problem, text: LawText, source: str) -> dict[str, str]:
    """The text for each control, in their order."""
    wanted = [control.name for control in problem.law_controls]
    given = dict(text) if isinstance(text, Mapping) else _split(text, wanted, source)
    for name in given:
        if name not in wanted:
            raise InputError(f"{source}: '{name}' is not a control. {suggest(name, wanted)}")
    for name in wanted:
        if name not in given:
            raise InputError(f"{source}: no formula for '{name}'. Add {name}=FORMULA.")
    return {name: str(given[name]) for name in wanted}


def needs_plant(formula: Formula) -> bool:
    """Whether it calls a delay or a table, which a law cannot."""
    return bool(delays_in([formula]) or lookups_in([formula]))


def _split(text: str | Sequence[str], wanted: list[str], source: str) -> dict[str, str]:
    given = {}
    for item in [text] if isinstance(text, str) else text:
        name, equals, formula = re.sub("([<>])=", "\\1\0", plain(item)).rpartition("=")
        formula = formula.replace("\0", "=")
        if not wanted:
            raise InputError(f"{source}: this problem has no control. Use --set for a parameter.")
        if not equals and len(wanted) > 1:
            raise InputError(f"{source}: give NAME=FORMULA for each of {', '.join(wanted)}.")
        name = name.strip() if equals else wanted[0]
        if name in given:
            raise InputError(f"{source}: '{name}' has two formulas. Keep one.")
        given[name] = formula.strip()
    return given


def flyable(problem: Problem, formulas: Sequence[Formula]) -> list[Formula]:
    """Write out the definitions that are not inputs, since the kernel senses only those."""
    others = {n: f for n, f in problem.definitions.items() if n not in problem.inputs}
    values = {name: Const(value) for name, value in problem.parameters.items()}
    used = {name for formula in formulas for name in names(formula)}
    written_out = {name: substitute(others.get(name, Name(name)), values) for name in used}
    return [substitute(formula, written_out) for formula in formulas]


def flyable_program(problem: Problem, program: Program) -> Program:
    """Likewise. A term may have the name of a definition or a parameter, which it then hides."""
    reads = program.reads
    written_out = dict(zip(reads, flyable(problem, [*map(Name, reads)]), strict=True))
    return program.mapped(lambda line: substitute(line, written_out))
