"""A law as a NumPy module, a SymPy module or a MATLAB function."""

import math
from collections.abc import Sequence

from psp_control.psp.export.expression import SWITCHES, Dialect
from psp_control.psp.export.identifiers import is_free_in_matlab, is_free_in_python
from psp_control.psp.export.listing import Envelope, code_values
from psp_control.psp.export.templates import render
from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.memory import MEMORY_OPERATORS
from psp_control.psp.formula.nodes import FUNCTIONS
from psp_control.psp.law import Law


def numpy_module(law: Law, notes: Sequence[str] = (), envelope: Envelope | None = None) -> str:
    spelt = {op: NUMPY_OPERATIONS[op].__name__ for op in (*FUNCTIONS, "^", "/")}
    dialect = Dialect(
        lambda value: repr(float(value)).replace("inf", "np.inf"),
        {op: f"np.{name}" for op, name in spelt.items()} | SWITCHES,
        state_prefix="psp_state.",
    )
    return render("numpy.py.j2", **code_values(law, notes, dialect, is_free_in_python, envelope))


def sympy_module(law: Law, notes: Sequence[str] = (), envelope: Envelope | None = None) -> str:
    spelt = {op: function.sympy or op for op, function in DEFINITIONS.items()} | {"^": "Pow"}
    spelt |= {op: name.removeprefix("psp_").title() for op, name in SWITCHES.items()}
    functions = {
        op: f"sp.{name}" if isinstance(name, str) else f"psp_{op}" for op, name in spelt.items()
    } | {"where": "psp_where"}
    dialect = Dialect(_sympy_number, functions | {op: f"psp_{op}" for op in MEMORY_OPERATORS})
    values = code_values(law, notes, dialect, is_free_in_python, envelope)
    return render(
        "sympy.py.j2",
        symbols=zip(values["inputs"], law.inputs, strict=True),
        operators=[op for op in MEMORY_OPERATORS if op in values["used"]],
        looped=law.program.has_loops,
        lasts=[control for control in values["controls"] if control["original"] in law.lasts],
        **values,
    )


def _sympy_number(value: float) -> str:
    if math.isinf(value):
        return "sp.oo" if value > 0 else "-sp.oo"
    if value == int(value) and abs(value) <= 8:
        return f"sp.Integer({int(value)})"
    return f'sp.Float("{float(value)!r}", 17)'  # with SymPy's usual 15 digits, lambdify rounds


def matlab_function(
    law: Law, notes: Sequence[str] = (), name: str = "control_law", envelope: Envelope | None = None
) -> str:
    """A file holds one public function, so this one returns all the controls."""
    # Some of MATLAB's own turn complex outside the real domain, or hide a NaN.
    functions = {op: function.matlab or op for op, function in DEFINITIONS.items()}
    dialect = Dialect(
        lambda value: repr(float(value)).replace("inf", "Inf"),
        functions | SWITCHES | {"^": "psp_power"},
        {"*": ".*", "/": "./"},
        state_prefix="psp_state.",
    )
    return render(
        "function.m.j2", name=name, **code_values(law, notes, dialect, is_free_in_matlab, envelope)
    )
