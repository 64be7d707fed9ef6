"""A linear system of python-control as a law: a term for each of its states."""

import math
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.extras import import_extra
from psp_control.psp.formula.printer import number_text
from psp_control.simulation.problem.model import Problem

_MOST_STATES = 16  # of a full matrix, within the limit on a law's nodes


def is_system(law: Any) -> bool:
    """Without loading python-control."""
    return any(kind.__name__ == "InputOutputSystem" for kind in type(law).__mro__)


def lines_of(problem: Problem, system: Any) -> dict[str, str]:
    """From the law's inputs to the controls. A continuous system is sampled by Tustin's rule."""
    control = import_extra("control", "A system as a law")
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            f"expected a StateSpace or a TransferFunction, not a {type(system).__name__}."
        )
    inputs = _matched(problem, system.input_labels, list(problem.inputs), "input")
    controls = _matched(
        problem, system.output_labels, [c.name for c in problem.law_controls], "output"
    )
    a, b, c, d = _sampled(problem, _matrices(system), system.dt)
    stem = "x"
    while any(
        name.startswith(stem) for name in (*problem.start(), *problem.definitions, *controls)
    ):
        stem += "x"
    states = [f"{stem}{k}" for k in range(1, len(a) + 1)]

    def total(row: np.ndarray) -> str:
        pairs = zip(row.tolist(), [*states, *inputs], strict=True)
        addends = [f"{number_text(gain)}*{name}" for gain, name in pairs if gain]
        return " + ".join(addends).replace("+ -", "- ") or "0"

    felt = np.count_nonzero(c, axis=0) > np.zeros(len(a))
    for _ in states:  # a state that no command feels would be a term that nothing uses
        felt |= abs(a[felt]).any(axis=0)
    rows = zip(states, np.hstack([a, b]), felt, strict=True)
    lines = {name: f"previous({total(row)})" for name, row, kept in rows if kept}
    return lines | dict(zip(controls, map(total, np.hstack([c, d])), strict=True))


def _matched(problem: Problem, labels: list[str], own: list[str], kind: str) -> list[str]:
    """By name where every label is one, and else in order."""
    named = {problem.labels.get(name, name): name for name in own} | {name: name for name in own}
    if all(label in named for label in labels):
        return [named[label] for label in labels]
    if len(labels) != len(own):
        raise InputError(
            f"the system has {len(labels)} {kind}(s), and the law {len(own)}: {', '.join(own)}. "
            f"Give the system's {kind}s those names, with {kind}s=[...]."
        )
    return own


def _matrices(system: Any) -> list[np.ndarray]:
    """Each entry of a transfer function has its own states, which needs no Slycot."""
    from scipy.linalg import block_diag
    from scipy.signal import tf2ss

    if hasattr(system, "A"):
        return [np.array(matrix, float) for matrix in (system.A, system.B, system.C, system.D)]
    ins, outs, entries = np.eye(system.ninputs), np.eye(system.noutputs), []
    for i, j in np.ndindex(system.noutputs, system.ninputs):
        above, below = (
            np.trim_zeros(np.array(p[i][j], float), "f") for p in (system.num, system.den)
        )
        if len(above) > len(below):
            raise InputError("it has more zeros than poles. Give each derivative a filter.")
        if len(below) > 1 and len(above):
            a, b, c, d = tf2ss(above, below)
        else:
            a, b, c, d = (
                np.zeros((0, 0)),
                np.zeros((0, 1)),
                np.zeros((1, 0)),
                above.sum() / below[0],
            )
        entries.append((a, b * ins[j], outs[:, [i]] * c, np.outer(outs[i], ins[j]) * d))
    a, b, c, d = zip(*entries, strict=True)
    return [block_diag(*a), np.vstack(b), np.hstack(c), np.sum(d, axis=0)]


def _sampled(problem: Problem, matrices: list[np.ndarray], dt: Any) -> list[np.ndarray]:
    from scipy.signal import cont2discrete

    a, b, c, d = matrices
    if not all(np.isfinite(matrix).all() for matrix in (a, b, c, d)):
        raise InputError("the system has a number that is not finite.")
    if len(a) > _MOST_STATES:
        raise InputError(
            f"the system has {len(a)} states, and the limit is {_MOST_STATES}. Reduce it."
        )
    if not len(a):
        return [a, b, c, d]
    if not problem.period:
        raise InputError("a system with states has to be sampled. Set law.period above 0.")
    if not dt:
        return list(cont2discrete((a, b, c, d), problem.period, "bilinear")[:4])
    if dt is not True and not math.isclose(dt, problem.period):
        raise InputError(
            f"the system has dt={dt:g}, and the law's period is {problem.period:g}. "
            f'Sample it at that period, or give overrides={{"period": {dt:g}}}.'
        )
    return [a, b, c, d]
