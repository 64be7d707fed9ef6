"""What `search` is asked for: check its arguments, and turn them into what the search takes."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from psp_control.experiments.evolution.setup import within_form
from psp_control.psp.errors import InputError
from psp_control.psp.formula.form import Form, slot_parser
from psp_control.psp.formula.function_list import read_functions
from psp_control.psp.formula.memory import state_count
from psp_control.psp.formula.nodes import Name
from psp_control.psp.formula.parser import parse, parse_printed
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.program_text import Parse, parse_program, split_lines
from psp_control.psp.law import Control, Law
from psp_control.psp.search.candidate import Candidate, Entry
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.objective import BaseSignal, Objective
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.tasks.form import FormObjective
from psp_control.psp.search.tasks.function_objective import FunctionObjective, law_of
from psp_control.psp.search.terms import LETTERS

_SLOWEST_FILTER = 50  # periods, at first


class SearchSpace(BaseModel):
    """All that decides the result, but for the objective and the budget."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    inputs: dict[str, tuple[float, float]]
    outputs: dict[str, tuple[float, float]]
    period: float = Field(default=0.0, ge=0)
    seed: int = Field(default=0, ge=0)
    max_size: int = Field(default=40, ge=1)
    islands: int = Field(default=2, ge=1, le=1024)
    memory: int | None = Field(default=None, ge=0, le=50)
    functions: tuple[str, ...] | None = None
    guess: dict[str, str] | None = None
    form: dict[str, str] | None = None

    @field_validator("inputs", "outputs", mode="before")
    @classmethod
    def _read_ranges(cls, given: Any) -> dict[str, tuple[float, float]]:
        try:
            ranges = {name: (float(low), float(high)) for name, (low, high) in given.items()}
        except (AttributeError, TypeError, ValueError):
            ranges = {}
        if not ranges or not all(0 < high - low < math.inf for low, high in ranges.values()):
            raise InputError("give each name a finite range, such as {'x': (0, 1)}.")
        return ranges

    @field_validator("inputs")
    @classmethod
    def _check_names(cls, inputs: dict[str, Any]) -> dict[str, Any]:
        for name in inputs:
            try:
                readable = parse(name, [name]) == Name(name)
            except InputError:
                readable = False
            if not readable:
                raise InputError(f"a formula cannot read the name {name!r}. Rename it.")
        return inputs

    @field_validator("functions", mode="before")
    @classmethod
    def _read_functions(cls, given: Any) -> Any:
        return read_functions(given) if isinstance(given, str | list | tuple) else given

    @field_validator("guess", "form", mode="before")
    @classmethod
    def _by_output(cls, given: Any, known: Any) -> Any:
        outputs = list(known.data.get("outputs", ()))
        given = given.lines if isinstance(given, Law) else given
        if given is None or not outputs:
            return None
        if not isinstance(given, str | Mapping):
            raise InputError(f"give a formula for each of {', '.join(outputs)}.")
        return split_lines(given, outputs)

    @property
    def lasts(self) -> tuple[str, ...]:
        """The outputs whose last values a law may read."""
        return tuple(name for name in self.outputs if name not in self.inputs and self.period)

    def read_program(self, lines: Mapping[str, str], read: Parse = parse_printed) -> Program:
        return parse_program(lines, self.outputs, [*self.inputs, *self.lasts], self.inputs, read)

    def read_law(self, lines: Mapping[str, str]) -> Law:
        program = self.read_program(split_lines(lines, list(self.outputs)))
        controls = tuple(Control(name, *bounds) for name, bounds in self.outputs.items())
        return law_of(program, self.inputs, controls, self.period)


def read_task(values: Any, source: str = "") -> SearchSpace:
    try:
        return SearchSpace.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = f"{fault['msg']}, not {fault['input']!r:.60}."
        cause = str(fault["ctx"]["error"]) if fault["type"] == "value_error" else cause
        raise InputError(
            ": ".join(filter(None, [source, *map(str, fault["loc"][:1]), cause]))
        ) from None


class Setup(NamedTuple):
    judged: FunctionObjective
    form: FormObjective | None  # which then stands between the search and the judge
    plan: Plan

    @property
    def objective(self) -> Objective:
        return self.form or self.judged

    def law(self, entry: Entry) -> Law:
        candidate = entry.candidate()
        return self.judged.law((self.form.whole(candidate) if self.form else candidate).program)


def set_up(judge: Callable[[Law], Any], task: SearchSpace) -> Setup:
    if not callable(judge):
        raise InputError(f"objective: expected a function of a law, not {judge!r:.60}.")
    guess, form = _guess(task), _form(task)
    given = {key: own.program for key, own in (("guess", guess), ("form", form)) if own}
    memory = _memory(task, given)
    least = given["form"].size if form else len(task.outputs)
    if least > task.max_size:
        raise InputError(f"max_size: a law has at least {least} nodes. Allow that many.")
    constraints = Constraints(task.max_size, (task.functions and frozenset(task.functions)) or None)
    spare = tuple(name for name in LETTERS if name not in (*task.inputs, *task.outputs))
    constraints = constraints._replace(term_names=spare)
    if memory:
        times = (task.period, _SLOWEST_FILTER * task.period)
        constraints = constraints._replace(memory=memory, time_constants=times, controls=task.lasts)
    if guess and not form and (used := constraints.forbidden_in(guess.lines)):
        raise InputError(f"guess: it uses {used}, which is not among the functions. Add it there.")
    judged = FunctionObjective(judge, task.inputs, task.outputs, task.period, memory > 0)
    plan = Plan("tuned", task.seed, constraints, task.islands, guess).paced(
        work_before_widening=0.0
    )
    if not given:
        judged.signals = [BaseSignal(Name(name)) for name in task.inputs]
    return Setup(judged, *within_form(judged, form, plan)) if form else Setup(judged, None, plan)


def _guess(task: SearchSpace) -> Candidate | None:
    try:
        return Candidate(task.read_program(task.guess)) if task.guess else None
    except InputError as error:
        raise InputError(f"guess: {error}") from None


def _form(task: SearchSpace) -> Form | None:
    if not task.form:
        return None
    try:
        form = Form(task.read_program(task.form, slot_parser()))
    except InputError as error:
        raise InputError(f"form: {error}") from None
    if not form.slots:
        raise InputError("form: nothing is left to find. Put ? for a constant, or ... for a part.")
    return form


def _memory(task: SearchSpace, given: Mapping[str, Program]) -> int:
    """A guess or a form brings its own, unless there is a limit."""
    counts = {key: state_count(own.written_out(), task.lasts) for key, own in given.items()}
    memory = max(counts.values(), default=0) if task.memory is None else task.memory
    for key, count in counts.items():
        if count > memory:
            raise InputError(f"memory: the {key} has {count} states. Allow at least that many.")
    if memory and not task.period:
        raise InputError("period: a law with memory needs the time between its samples. Give it.")
    return memory
