"""The linearised loop as a system of python-control."""

from typing import Any

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.extras import import_extra
from psp_control.psp.law import Law
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import regulates
from psp_control.simulation.structure.regulation import regulation_of, why_not


def loop_as_system(problem: Problem, law: Law, name: str | None) -> Any:
    """Broken at the named control, with the others closed, and for negative feedback."""
    control, names = import_extra("control", "loop"), list(problem.control_names)
    if not names:
        raise InputError("This problem has no control, and so no loop.")
    if not regulates(problem, law):
        cause = "the law reads t" if regulation_of(problem) else why_not(problem)
        raise InputError(f"There is no equilibrium to linearise at, since {cause}.")
    if any(one.levels for one in law.controls):
        raise InputError("A loop with levels cycles, so it has no linear model.")
    if name is None and len(names) > 1:
        raise InputError(f"Name the control at which to break the loop: {', '.join(names)}.")
    name = names[0] if name is None else name
    if name not in names:
        raise InputError(f"'{name}' is not a control. {suggest(str(name), names)}")
    if (equilibrium := equilibrium_of(problem, law)) is None or (loop := equilibrium.loop) is None:
        raise InputError(
            "The loop has no equilibrium, or no Jacobian there. The analysis says which."
        )
    a, b, gains = loop.broken_at(names.index(name))
    labels = {"inputs": name, "outputs": f"{name}_returned", "name": f"loop at {name}"}
    return control.ss(a, b, -gains, 0, loop.period, **labels)
