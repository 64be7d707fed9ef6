"""A law whose constants are further inputs, so that exported code can change them as it runs."""

from dataclasses import replace
from itertools import count

from psp_control.psp.formula.memory import tied_constants
from psp_control.psp.formula.nodes import Const, Name, with_named_constants
from psp_control.psp.formula.program import Program
from psp_control.psp.law import Law


def with_tunable_constants(law: Law) -> tuple[Law, dict[str, float]]:
    """And their values. A term that is a number gives its name, and the others are k1, k2, ..."""
    lines = dict(zip(law.lines, law.program.lines, strict=True))
    values = {
        n: f.value for n, f in lines.items() if isinstance(f, Const) and n in law.program.terms
    }
    others = Program(
        tuple(term for term in law.program.terms if term not in values),
        tuple(line for name, line in lines.items() if name not in values),
    )
    spare = (name for k in count(1) if (name := f"k{k}") not in (*law.inputs, *lines))
    leaders = tied_constants(others.lines)  # operators that share a state share their constants
    named = {leader: next(spare) for leader in dict.fromkeys(leaders)}
    values |= {name: others.constants[leader] for leader, name in named.items()}
    each = (Name(named[leader]) for leader in leaders)
    program = others.mapped(lambda line: with_named_constants(line, each))
    inputs = {**law.inputs, **dict.fromkeys(values, "")}
    return replace(law, inputs=inputs, formulas=program.written_out(), written=program), values
