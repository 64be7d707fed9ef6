"""A problem as the kernel, the search and the optimal-control solvers all see it.

Definitions are already written out in every formula here. So are the parameters that derive from
a free or disturbed one. A formula therefore reads only t, states, controls and `parameters`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Const, Formula, call, substitute
from psp_control.psp.law import Control
from psp_control.simulation.problem.delays import delays_in, evaluate_along, names_in_signal
from psp_control.simulation.problem.derived import Derived
from psp_control.simulation.problem.plant import PlantTable, Wiring

SPREAD_KINDS = ("noise", "dispersion", "sensor_noise", "sensor_bias")
WINDOW_SLACK = 1e-9  # of the time, which is a sum of rounded steps
_LEAST_CHANGE = 0.1  # of a cost; what a flight that leaves it unchanged is taken to change
SECONDS_IN = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class State:
    name: str
    initial: Formula  # of parameters
    unit: str
    scale: float | None  # a typical size, if the file gives one
    discrete: bool = False  # whether it steps once in each period of the law, by `Phase.nexts`


class Band(NamedTuple):
    """A condition's miss is the distance outside [low, high] over `width`. Up to 1 succeeds."""

    low: float
    high: float
    width: float

    def miss(self, values: Any) -> Any:
        with np.errstate(all="ignore"):
            return (values - np.clip(values, self.low, self.high)) / self.width


@dataclass(frozen=True)
class Condition:
    """A target or a path constraint: low <= formula <= high, with low == high for a value.

    The optimum meets it exactly. A flight succeeds if it is off by no more than the tolerance.
    """

    name: str
    formula: Formula
    low: float
    high: float
    tolerance: float
    after: float = -math.inf  # a constraint holds only while after <= t <= before
    before: float = math.inf

    @property
    def windowed(self) -> bool:
        return math.isfinite(self.after) or math.isfinite(self.before)

    @property
    def window(self) -> str:
        """When it holds, in words that can follow `allowed`. Empty if it always does."""
        ends = (("after", self.after), ("before", self.before))
        return " and ".join(f"{word} t = {time:g}" for word, time in ends if math.isfinite(time))

    def applies(self, t: Any) -> Any:
        """Whether it holds at these times, of which one may miss an end by rounding."""
        slack = WINDOW_SLACK * np.abs(t)
        return (t + slack >= self.after) & (t - slack <= self.before)

    @property
    def allowed(self) -> str:
        """The values that succeed, in words."""
        if self.low == self.high:
            return f"{self.low:g} ± {self.tolerance:g}"
        return f"{self.low - self.tolerance:g} to {self.high + self.tolerance:g}"

    def band(self, at_start: float = 0.0) -> Band:
        if self.tolerance:
            return Band(self.low, self.high, self.tolerance)
        # A bare limit gets a margin on its inside, so that the score slopes before a flight fails.
        limits = [limit for limit in (self.low, self.high) if math.isfinite(limit)]
        sizes = [abs(x) for limit in limits for x in (limit, limit - at_start) if math.isfinite(x)]
        width = min(0.01 * (max(sizes, default=0.0) or 1.0), 0.25 * (self.high - self.low))
        return Band(self.low + width, self.high - width, width)


@dataclass(frozen=True)
class Phase:
    """A stretch of flight. It ends at `event`, at `end_time`, or else nearest to its targets."""

    name: str  # empty if the problem has one phase
    rates: tuple[Formula, ...]  # one for each state
    controls: tuple[Control, ...]  # the same names in every phase; bounds may differ
    event: Formula | None  # positive in flight; the phase ends where it first reaches zero
    end_time: Formula | None  # of parameters; on the clock of the whole flight
    max_time: float  # on the same clock
    targets: tuple[Condition, ...]  # at the end, where a control has its last value
    constraints: tuple[Condition, ...]  # hold all along
    hold: bool | None = None  # whether the task regulates; None leaves that to the analysis
    # States that start anew, from t and the states at the end of the last phase.
    jumps: Mapping[str, Formula] = field(default_factory=dict)
    # Discrete states, whose rates are 0. Each formula is evaluated at a sample of the law, with
    # that sample's controls, and is the state's value from the next sample on.
    nexts: Mapping[str, Formula] = field(default_factory=dict)


@dataclass(frozen=True)
class FreeParameter:
    """A number that the optimum and the search choose. `parameters` holds its first guess."""

    name: str
    low: float
    high: float


@dataclass(frozen=True)
class Spread:
    """A random change x -> x (1 + relative e) + absolute e.

    e is uniform on [-1, 1], or else standard normal.
    """

    name: str
    relative: float
    absolute: float
    normal: bool
    correlation_time: float = 0.0  # of noise; 0 for white

    @property
    def active(self) -> bool:
        return self.relative != 0 or self.absolute != 0


@dataclass(frozen=True)
class Disturbances:
    period: float  # white noise takes a new value this often
    noise: tuple[Spread, ...]  # white, on parameters and controls
    dispersion: tuple[Spread, ...]  # once a flight, on parameters and on the start of states
    sensor_noise: tuple[Spread, ...]  # white, on the law's inputs
    sensor_bias: tuple[Spread, ...]  # once a flight, on the law's inputs
    rate_limit: Mapping[str, float]  # control: largest change in unit time; inf for none
    # Input: the step of its sensor; 0 for none. `Problem.inputs` stay smooth.
    resolution: Mapping[str, float] = field(default_factory=dict)
    of_the_plant: bool = False  # whether a stepped plant may draw some of its own, from its seed

    @property
    def spreads(self) -> list[tuple[str, Spread]]:
        """All of them, each with its kind."""
        return [(kind, spread) for kind in SPREAD_KINDS for spread in getattr(self, kind)]

    @property
    def quantised(self) -> dict[str, float]:
        """The part of `resolution` that is switched on."""
        return {name: step for name, step in self.resolution.items() if step}

    @property
    def random(self) -> bool:
        return self.of_the_plant or any(spread.active for _, spread in self.spreads)


MARGINS = (
    "gain_margin",
    "phase_margin",
    "delay_margin",
    "disk_margin",
    "sensitivity_peak",
    "bandwidth",
)


@dataclass(frozen=True)
class Requirements:
    """The file's [requirements] table. None is not asked for.

    A margin must hold at every control, in every case, at the worst of the dispersed parameters.
    """

    gain_margin: float | None = None  # at least; a factor, up and down
    phase_margin: float | None = None  # at least; degrees
    delay_margin: float | None = None  # at least; a time
    disk_margin: float | None = None  # at least
    sensitivity_peak: float | None = None  # at most; a factor
    bandwidth: float | None = None  # at least; radians in unit time
    success: float | None = None  # at least; a share of the flights
    # These hold in every case, without the dispersions.
    overshoot: float | None = None  # at most; a share of the first error
    settling_time: float | None = None  # at most
    command_noise: Mapping[str, float] = field(default_factory=dict)  # at most; an RMS by control

    @property
    def asked(self) -> dict[str, float]:
        """With `command_noise.NAME` for each control."""
        given = asdict(self)
        given |= {f"command_noise.{name}": x for name, x in given.pop("command_noise").items()}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def on_the_loop(self) -> bool:
        return bool(self.margins or self.response)

    @property
    def response(self) -> dict[str, float]:
        """Those on how the loop answers a step and noise."""
        return {n: x for n, x in self.asked.items() if n not in (*MARGINS, "success")}

    @property
    def margins(self) -> dict[str, float]:
        """Those that need a linear model."""
        return {name: value for name, value in self.asked.items() if name in MARGINS}


@dataclass(frozen=True)
class Guess:
    """An optional first guess for the optimum: fly these controls for this long."""

    time: float | None
    controls: Mapping[str, Formula]  # of t, states and parameters
    mesh: str | None = None  # a state that the mesh divides evenly, in place of time


@dataclass(frozen=True)
class Plot:
    """The file's [plot] table: names of states or definitions."""

    path: tuple[str, ...] = ()  # the two or three axes of a view of the path
    show: tuple[str, ...] = ()  # drawn against time, beside the states


@dataclass(frozen=True)
class Scoring:
    """The file's [score] table. None means that the value is derived."""

    cost_weight: float
    miss_weights: Mapping[str, float]  # if given, the score is the closest-approach score
    chattering: float | None
    cost_scale: float | None


@dataclass(frozen=True)
class SearchHints:
    """The file's [search] table."""

    time_limit: float | None  # seconds
    max_size: int | None
    functions: tuple[str, ...] | None  # that a law may use
    paper_units: Mapping[str, float]  # the paper's method divides these inputs by these numbers


@dataclass(frozen=True)
class Problem:
    name: str
    description: str
    source: str  # the file or built-in name, for messages
    text: str  # the file's content; with `overrides` it makes this problem again
    overrides: Mapping[str, str]
    parameters: Mapping[str, float]
    free: tuple[FreeParameter, ...]
    definitions: Mapping[str, Formula]
    states: tuple[State, ...]
    phases: tuple[Phase, ...]
    final_cost: Formula  # of t, states and parameters
    running_cost: Formula | None
    inputs: Mapping[str, Formula]  # what a closed-loop law reads, in order
    units: Mapping[str, str]  # by name, for those that have one
    period: float  # of the law; 0 means continuous
    step: float | None  # of the integration, if the file gives one
    disturbances: Disturbances
    guess: Guess
    scoring: Scoring
    search: SearchHints
    plot: Plot = Plot()
    memory: int = 0  # the most states that the search may give a law
    form: str | Mapping[str, str] | None = None  # that the search keeps to
    # The file's own ranges of inputs. An infinite end is left to the analysis.
    envelope: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    method: str | None = None  # of the integration, "rk4" or "stiff", if the file gives one
    time_unit: str = ""  # a key of `SECONDS_IN`, if the file gives one
    # For each case, the parameters that any case sets, and those that follow from them.
    cases: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    case: str = ""  # the first of `cases`, whose values `parameters` holds
    requirements: Requirements = Requirements()
    labels: Mapping[str, str] = field(default_factory=dict)  # in python-control, by name
    # The parameters that follow from a free or disturbed one, as formulas of those.
    varying: Mapping[str, Formula] = field(default_factory=dict)
    has_equations: bool = True  # or else the file only names a stepped plant's outputs
    plant: PlantTable = field(default_factory=PlantTable)
    wiring: Wiring | None = None  # of the stepped plant that flies in place of any equations
    derived: Derived = field(default_factory=Derived, init=False, repr=False, compare=False)

    @property
    def formulas(self) -> list[Formula]:
        """All that a flight evaluates."""
        found = [self.final_cost, self.running_cost, *self.inputs.values()]
        for phase in self.phases:
            found += [*phase.rates, phase.event, *phase.jumps.values(), *phase.nexts.values()]
            found += [condition.formula for condition in (*phase.targets, *phase.constraints)]
        return [formula for formula in found if formula is not None]

    def require_equations(self, purpose: str) -> None:
        if self.wiring or not self.has_equations:
            raise InputError(
                f"{self.source}: {purpose} needs the plant's equations as formulas, and this plant "
                "can only be stepped. Write them under [states] of a problem file."
            )

    @cached_property
    def delays(self) -> list[Call]:
        return delays_in(self.formulas)

    @property
    def varies(self) -> bool:
        """Whether one flight differs from the next, by chance or by its case."""
        return self.disturbances.random or len(self.cases) > 1

    def in_case(self, name: str) -> Problem:
        """With one of its `cases` as the only one."""
        if list(self.cases) == [name]:
            return self
        if (key := ("case", name)) not in self.derived:
            values = self.cases[name]
            parameters = {**self.parameters, **values}
            self.derived[key] = replace(
                self, parameters=parameters, cases={name: values}, case=name
            )
        return self.derived[key]

    def case_of(self, flight: int) -> str:
        """The case that a flight of this number flies; empty if there are none."""
        return list(self.cases)[flight % len(self.cases)] if self.cases else ""

    @cached_property
    def readings(self) -> dict[str, Formula]:
        """What a law's names stand for in an undisturbed flight, with the sensors' resolution."""
        rounded = {
            name: call("*", call("floor", call("+", call("/", self.inputs[name], step), 0.5)), step)
            for name, step in self.disturbances.quantised.items()
        }
        # An input is sensed. Any other definition is computed on board, from the sensed states.
        others = {n: substitute(f, rounded) for n, f in self.definitions.items()}
        return {**others, **self.inputs, **rounded}

    @cached_property
    def assumed_inputs(self) -> dict[str, tuple[str, ...]]:
        """The inputs that need the true value of a dispersed parameter, with its name.

        A parameter's noise does not count, since inputs read the parameter without it.
        """
        return self._inputs_reading({s.name for s in self.disturbances.dispersion if s.active})

    @cached_property
    def scheduling_inputs(self) -> dict[str, tuple[str, ...]]:
        """The inputs that read a parameter which the cases set, with its name."""
        return self._inputs_reading(set(self.cases.get(self.case, ())))

    def _inputs_reading(self, wanted: set[str]) -> dict[str, tuple[str, ...]]:
        found = {
            name: tuple(p for p in self.parameters if p in wanted & names_in_signal(formula))
            for name, formula in self.inputs.items()
        }
        return {name: parameters for name, parameters in found.items() if parameters}

    @property
    def numbers(self) -> dict[str, Formula]:
        """The parameters, for `substitute` to put into a formula."""
        return {name: Const(value) for name, value in self.parameters.items()}

    @property
    def state_names(self) -> list[str]:
        return [state.name for state in self.states]

    @property
    def control_names(self) -> list[str]:
        return [control.name for control in self.phases[0].controls]

    @property
    def law_controls(self) -> tuple[Control, ...]:
        """What a law has to give: each control in each phase, named CONTROL_PHASE if several."""
        return tuple(
            replace(control, name=f"{control.name}_{phase.name}") if phase.name else control
            for phase in self.phases
            for control in phase.controls
        )

    @cached_property
    def last_controls(self) -> tuple[str, ...]:
        """The names under which a law reads its last commands."""
        taken = {*self.state_names, *self.definitions, *self.parameters}
        return tuple(control.name for control in self.law_controls if control.name not in taken)

    @property
    def max_time(self) -> float:
        return self.phases[-1].max_time

    def label(self, name: str) -> str:
        """A name with its unit."""
        return f"{name} ({self.units[name]})" if name in self.units else name

    def with_definitions(
        self, series: Mapping[str, np.ndarray], wanted: Iterable[str]
    ) -> dict[str, np.ndarray]:
        """A flight's arrays by name, and those of the `wanted` definitions along it."""
        values = {**self.parameters, **series}
        missing = [name for name in wanted if name not in series]
        return {**series, **{n: self.along(self.definitions[n], values) for n in missing}}

    def along(self, formula: Formula, values: Mapping[str, Any]) -> np.ndarray:
        """A formula on recorded flights, which have time along their last axis."""
        return evaluate_along(formula, values, self.phases[0].controls)

    def cost_size(self, cost: Any) -> Any:
        """What an error in a cost is measured against. For -mass that is the fuel."""
        at_start = np.nan_to_num(evaluate(self.final_cost, self.start()), posinf=0.0, neginf=0.0)
        return np.clip(abs(cost - at_start), _LEAST_CHANGE * abs(cost), abs(cost))

    def start(self, free: Mapping[str, float] | None = None) -> dict[str, float]:
        """t, the states and the parameters at the undisturbed start."""
        values = {**self.parameters, **(free or {})}
        states = {state.name: float(evaluate(state.initial, values)) for state in self.states}
        return {"t": 0.0, **states, **values}


def middle(control: Control) -> float:
    """A neutral value of a control."""
    if math.isfinite(control.high - control.low):
        return (control.low + control.high) / 2
    return min(max(0.0, control.low), control.high)


def half_range(control: Control) -> float:
    """A typical change of a control; 1 if it is unbounded."""
    span = control.high - control.low
    return span / 2 if 0 < span < math.inf else 1.0
