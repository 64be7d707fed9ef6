"""The check for an integral that winds up behind a limit inside the law."""

from collections.abc import Iterator

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.loops import kind_of
from psp_control.psp.formula.memory import opened, operators_in
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, parts
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.law import Law
from psp_control.simulation.checks.check import Check
from psp_control.simulation.plants.flight import fly, signals_read
from psp_control.simulation.problem.model import Problem

WINDUP = "Wind-up"
_LIMITS = ("clip", "min", "max", "tanh")
_SATURATED = 0.01  # of the slope that the limit has where it is not reached
_WOUND = 0.5  # of the limit's size, that the integral may add beyond it
_NUDGE = 1e-6
_PRICE = 0.02


def limited_integrals(law: Law) -> Iterator[tuple[Call, Call]]:
    """Each integral with each limit that it feeds at once."""
    integrals = [own for own in operators_in(law.formulas) if kind_of(own) == "integral"]
    for limit in parts(opened(law.formulas)) if integrals else ():
        if limit.op in _LIMITS:
            yield from ((own, limit) for own in integrals if to_text(own) in names(limit))


def windup_check(problem: Problem, law: Law) -> Check | None:
    """On the undisturbed flight of each case. None for a law with no such limit."""
    if not (pairs := list(limited_integrals(law))):
        return None
    for number, case in enumerate(problem.cases or [""]):
        values = signals_read(law, fly(problem, law, None, number))
        for integral, limit in pairs:
            if (wound := _wound(limit, to_text(integral), values)) > _WOUND:
                text = (
                    f"{to_text(integral)} goes on growing while {to_text(limit)} is at its limit"
                    f"{case and f' in the case {case}'}, by {wound:.3g} times that limit. Only a "
                    f"control's own bounds hold an integral. {_mend(integral, limit)}"
                )
                return Check(WINDUP, "caution", text, "an integral winds up", _PRICE)
    return Check(WINDUP, "pass", "No integral winds up behind a limit inside the law.")


def _wound(limit: Call, integral: str, values: dict[str, np.ndarray]) -> float:
    """The most that the integral adds to the limit's signal in one stretch of saturation."""
    signal = next(arg for arg in limit.args if integral in names(arg))
    step = _NUDGE * (abs(values[integral]).max() or 1.0)
    moved = {**values, integral: values[integral] + step}
    free, felt = ((evaluate(f, moved) - evaluate(f, values)) / step for f in (signal, limit))
    output = evaluate(limit, values)
    side = np.sign(evaluate(signal, values) - output) * (abs(felt) < _SATURATED * abs(free))
    pushes = np.nan_to_num(side[:-1] * free[:-1] * np.diff(values[integral]))
    stretches = np.split(pushes, np.flatnonzero(np.diff(side[:-1])) + 1)
    size = np.fmax.reduce(abs(output))
    return float(max(np.cumsum(own).max(initial=0.0) for own in stretches) / size) if size else 0.0


def _mend(integral: Call, limit: Call) -> str:
    name, first = to_text(integral), limit.args[0]
    signal = integral.args[0] if integral.op == "integral" else Name("x")
    gain = simplify(call("/", first, Name(name)))
    if limit.op == "clip" and isinstance(gain, Const):
        clamped = call("integral", simplify(call("*", gain, signal)), *limit.args[1:])
        return f"Clamp the integral itself, by writing {to_text(clamped)} in place of the clip."
    demand: Formula = Name("demand")
    place = next(k for k, arg in enumerate(limit.args) if name in names(arg))
    limited = call(limit.op, *limit.args[:place], demand, *limit.args[place + 1 :])
    free = f"abs(demand - {to_text(limited)}) <= 0" if limit.op != "tanh" else "abs(demand) < 2"
    if limit.op == "clip":
        free = f"{to_text(limit.args[1])} < demand < {to_text(limit.args[2])}"
    held = f"integral(where({free}, {to_text(signal)}, 0))"
    return (
        f"Stop it there: write demand = {to_text(limit.args[place]).replace(name, held)}, "
        f"and then use {to_text(limited)}."
    )
