"""A control law: its formulas, and all that is needed to apply them as the simulator does."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.latex import formula_to_latex, name_to_latex
from psp_control.psp.formula.memory import controls_read, operators_in, state_count
from psp_control.psp.formula.nodes import Const, Formula
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.recurrence import Recurrence, lower
from psp_control.psp.python_control import as_system


@dataclass(frozen=True)
class Control:
    """A control's name and bounds. A command outside them is wrapped, or else clipped.

    With `levels`, the command goes to the nearest of them, and from halfway to the higher one.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf
    wrap: bool = False
    unit: str = ""
    levels: tuple[float, ...] = ()  # rising, from `low` to `high`; none if it is continuous

    @property
    def thresholds(self) -> list[float]:
        """The least command that gives each level after the first."""
        return [below / 2 + above / 2 for below, above in pairwise(self.levels)]

    @property
    def limiting(self) -> str:
        """What is done to a command outside the bounds, to go before them in a sentence."""
        if self.levels:
            return f"taken to the nearest of {', '.join(f'{x:g}' for x in self.levels)}, so within"
        return "wrapped into" if self.wrap else "clipped to"

    def limit(self, command: Any) -> Any:
        """What the vehicle gets for a command. NaN or infinity gives NaN, and fails a flight."""
        with np.errstate(all="ignore"):
            value = command
            if self.levels:
                value = np.take(self.levels, np.searchsorted(self.thresholds, command, "right"))
            elif self.wrap:
                span = self.high - self.low
                value = command - span * np.floor((command - self.low) / span)
            return np.where(np.isfinite(command), np.clip(value, self.low, self.high), np.nan)[()]


@dataclass(frozen=True)
class Law:
    """Named terms, if any, and then a formula for each control, in the problem's own units.

    Call it with its inputs, in order or by name, as scalars or arrays. It returns the clipped or
    wrapped control, or a tuple if there are several. If it has memory, step its `controller()`.

    Attributes
    ----------
    inputs
        The unit of each input by its name, in the order of the arguments.
    lines
        The text of each term, and then of each control.
    size, memory
        Its nodes, and its states.
    period
        It is sampled this often and held. 0 means continuous.
    parameters
        The free parameters that were found with it.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> _ = psp.export(cart, "json", law="-6*x - 6*v", out="law.json")
    >>> law = psp.load_law("law.json")
    >>> law([0.5, 3.0], 0).tolist()  # the force is limited to 4
    [-3.0, -4.0]
    """

    inputs: Mapping[str, str]  # name: unit, in the order of the arguments
    controls: tuple[Control, ...]
    formulas: tuple[Formula, ...]  # one for each control, with any terms written out
    period: float = 0.0  # the law is sampled this often and held; 0 means continuous
    parameters: Mapping[str, float] = field(default_factory=dict)  # free ones, found with the law
    written: Program | None = None  # the lines that `formulas` were written out from
    labels: Mapping[str, str] = field(default_factory=dict, compare=False)  # in python-control

    @cached_property
    def program(self) -> Program:
        """The law line by line. A copy with other formulas has lost its terms."""
        if self.written and self.written.written_out() == self.formulas:
            return self.written
        return Program.of(self.formulas)

    @property
    def size(self) -> int:
        return self.program.size

    @property
    def lines(self) -> dict[str, str]:
        """The text of each term, and then of each control."""
        labels = [*self.program.terms, *(control.name for control in self.controls)]
        return dict(zip(labels, map(to_text, self.program.lines), strict=True))

    @property
    def text(self) -> dict[str, str]:
        return {c.name: to_text(f) for c, f in zip(self.controls, self.formulas, strict=True)}

    @property
    def inputs_read(self) -> list[str]:
        """The inputs that its formulas read. It takes the others too, and ignores them."""
        reads = self.program.reads
        return [name for name in self.inputs if name in reads]

    @cached_property
    def lasts(self) -> list[str]:
        """The controls whose last values it reads."""
        return controls_read(self.formulas, self._last_names)

    @property
    def _last_names(self) -> list[str]:
        return [control.name for control in self.controls if control.name not in self.inputs]

    @cached_property
    def memory(self) -> int:
        """The number of its states."""
        return state_count(self.formulas, self._last_names)

    @cached_property
    def remembered(self) -> list[str]:
        """The names of what it recalls: each operator's own text, then the last controls."""
        return [*map(to_text, operators_in(self.formulas)), *self.lasts]

    @cached_property
    def recurrence(self) -> Recurrence:
        if self.memory and not self.period > 0:
            raise InputError("A law with memory needs a sample period above 0.")
        terms = self.program.term_formulas()
        return lower(self.formulas, self.controls, Const(self.period), self.inputs, terms=terms)

    def controller(self) -> Controller:
        """The law with a memory of its own, as it is before the first sample."""
        return Controller(self)

    def to_control(self, **labels: Any) -> Any:
        """The law as a `NonlinearIOSystem` of python-control, with its period and its memory.

        `labels` may give it a `name`, or other names for its `inputs` and `outputs`. A law
        without memory also takes another `dt`, such as None to join a continuous plant.
        """
        return as_system(
            self.recurrence, list(self.inputs), self.controls, self.period, self.labels, labels
        )

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        if self.memory:
            raise InputError(
                "This law has memory, so it is not a plain function of its inputs. Make "
                f"controller = law.controller(), and call controller.step({', '.join(self.inputs)})"
                f" every {self.period:g}."
            )
        values = _input_arrays(self, ordered, named)
        return _controls(self, [evaluate(formula, values) for formula in self.formulas], values)

    def __str__(self) -> str:
        lines = [f"{name} = {text}" for name, text in self.lines.items()]
        return "\n".join(lines + [f"{name} = {v!r}" for name, v in self.parameters.items()])

    def __repr__(self) -> str:
        return f"<Law {'; '.join(str(self).splitlines())}>"

    def _repr_latex_(self) -> str:
        """How a notebook shows the law."""
        sides = list(zip(self.lines, self.program.lines, strict=True))
        sides += [(name, Const(value)) for name, value in self.parameters.items()]
        rows = r" \\ ".join(f"{name_to_latex(n)} &= {formula_to_latex(f)}" for n, f in sides)
        return rf"$\displaystyle \begin{{aligned}} {rows} \end{{aligned}}$"


class Controller:
    """A law at work. Call `step` once each period, and hold the controls in between."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.reset()

    def reset(self) -> None:
        """Forget the past, so that the next sample is the first."""
        self._states: dict[str, Any] = dict.fromkeys(self.law.recurrence.updates, 0.0)

    def step(self, *ordered: Any, **named: Any) -> Any:
        """Take a sample of the inputs. Returns the control, or a tuple if there are several.

        Arrays are so many controllers side by side.
        """
        law, values = self.law, _input_arrays(self.law, ordered, named)
        known, states = law.recurrence.advance(values | self._states)
        self._states = {name: np.array(value) for name, value in states.items()}  # never an input
        return _controls(law, [known[name] for name in law.recurrence.commands], values)


def _input_arrays(law: Law, ordered: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    values = {**dict(zip(law.inputs, ordered, strict=False)), **named}
    if len(ordered) + len(named) != len(law.inputs) or set(values) != set(law.inputs):
        raise InputError(f"This law takes the inputs ({', '.join(law.inputs)}).")
    arrays = np.broadcast_arrays(*[np.asarray(v, dtype=float) for v in values.values()])
    return dict(zip(values, arrays, strict=True))


def _controls(law: Law, commands: Sequence[Any], inputs: Mapping[str, Any]) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, [*inputs.values(), *commands]))
    outputs = tuple(
        control.limit(np.broadcast_to(command, shape))
        for control, command in zip(law.controls, commands, strict=True)
    )
    return outputs[0] if len(outputs) == 1 else outputs
