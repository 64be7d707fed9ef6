"""The keys of a problem file, format 1. docs/reference/problem-files.md explains each."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from psp_control.psp.formula.tokens import plain
from psp_control.simulation.problem.toml_file import Table

FORMAT = 1
MAX_CASES, MAX_LEVELS = 64, 16


def _as_formula(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError('expected a number, or a formula in quotes such as "2*pi"')
    if not str(value).strip():
        raise ValueError("the formula is empty")
    return str(value)


def _under(key: str) -> BeforeValidator:
    """Let a plain value stand for a table with that one key."""
    return BeforeValidator(lambda value: value if isinstance(value, dict) else {key: value})


def _as_list(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


Text = Annotated[str, BeforeValidator(_as_formula)]  # a number or a formula
Name = Annotated[str, AfterValidator(lambda name: plain(name).strip())]


class Parameter(Table):
    value: Text | None = None
    min: Text | None = None
    max: Text | None = None
    guess: Text | None = None
    unit: str = ""


class Definition(Table):
    formula: Text
    unit: str = ""


class StateEntry(Table):
    initial: Text
    rate: Text | None = None
    next: Text | None = None
    unit: str = ""
    scale: Text | None = None


class Control(Table):
    min: Text | None = None
    max: Text | None = None
    wrap: bool = False
    levels: list[Text] | None = Field(default=None, max_length=MAX_LEVELS)
    unit: str = ""


class End(Table):
    when: str | None = None
    time: Text | None = None
    max_time: Text | None = None
    hold: bool | None = None


class Condition(Table):
    formula: Text | None = None
    value: Text | None = None
    min: Text | None = None
    max: Text | None = None
    tolerance: Text | None = None


class Constraint(Condition):
    after: Text | None = None
    before: Text | None = None


class Phase(Table):
    name: Name
    end: End
    targets: dict[str, Condition] = Field(default_factory=dict)
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    controls: dict[str, Control] = Field(default_factory=dict)
    rates: dict[str, Text] = Field(default_factory=dict)
    initial: dict[str, Text] = Field(default_factory=dict)


class LookupData(Table):
    """What stands in place of a table's file once that has been read."""

    name: str = ""
    axes: list[Any]
    values: list[Any]


class Lookup(Table):
    axes: list[Any] = Field(default_factory=list)
    values: list[Any] = Field(default_factory=list)
    file: str | LookupData | None = None
    columns: Annotated[list[Text], BeforeValidator(_as_list)] = Field(default=[], max_length=4)
    method: Literal["linear", "cubic", "previous"] = "linear"


class Cost(Table):
    final: Text | None = None
    running: Text | None = None


class Range(Table):
    min: Text | None = None
    max: Text | None = None


class Law(Table):
    inputs: Annotated[list[Name] | None, BeforeValidator(_as_list)] = None
    period: Text | None = None
    memory: int = Field(default=0, ge=0, le=50)
    form: str | dict[str, str] | None = None
    envelope: dict[str, Range] = Field(default_factory=dict)
    labels: dict[str, str] = Field(default_factory=dict)


class Spread(Table):
    relative: Text = "0"
    absolute: Text = "0"
    distribution: Literal["uniform", "normal"] = "uniform"


class Noise(Spread):
    correlation_time: Text = "0"


class Disturbances(Table):
    period: Text | None = None
    noise: dict[str, Noise] = Field(default_factory=dict)
    dispersion: dict[str, Spread] = Field(default_factory=dict)
    sensor_noise: dict[str, Noise] = Field(default_factory=dict)
    sensor_bias: dict[str, Spread] = Field(default_factory=dict)
    rate_limit: dict[str, Text] = Field(default_factory=dict)
    resolution: dict[str, Text] = Field(default_factory=dict)


class Requirements(Table):
    gain_margin: Text | None = None
    phase_margin: Text | None = None
    delay_margin: Text | None = None
    disk_margin: Text | None = None
    sensitivity_peak: Text | None = None
    success: Text | None = None
    overshoot: Text | None = None
    settling_time: Text | None = None
    bandwidth: Text | None = None
    # One figure for all the controls stands under an empty name.
    command_noise: Annotated[
        dict[str, Text],
        BeforeValidator(lambda given: given if isinstance(given, dict) else {"": given}),
    ] = Field(default_factory=dict)


class Guess(Table):
    mesh: Name | None = None
    time: Text | None = None
    controls: dict[str, Text] = Field(default_factory=dict)


class Plot(Table):
    path: list[Name] = Field(default_factory=list)
    show: list[Name] = Field(default_factory=list, max_length=24)


class Score(Table):
    cost_weight: Text = "1"
    miss_weights: dict[str, Text] = Field(default_factory=dict)
    chattering: Text | None = None
    cost_scale: Text | None = None


class Simulation(Table):
    step: Text | None = None
    method: Literal["rk4", "stiff"] | None = None


class Search(Table):
    time_limit: Text | None = None
    max_size: int | None = Field(default=None, ge=1, le=1000)
    functions: str | list[str] | None = None
    paper_units: dict[str, Text] = Field(default_factory=dict)


class Plant(Table):
    source: str = ""
    outputs: Annotated[list[Name], BeforeValidator(_as_list)] = Field(default=[], max_length=50)
    variables: dict[str, str] = Field(default_factory=dict)
    timeout: Text | None = None


class ProblemFile(Table):
    format: int
    name: str | None = None
    description: str = ""
    time_unit: str = ""
    parameters: dict[str, Annotated[Parameter, _under("value")]] = Field(default_factory=dict)
    definitions: dict[str, Annotated[Definition, _under("formula")]] = Field(default_factory=dict)
    tables: dict[str, Lookup] = Field(default_factory=dict, max_length=50)
    plant: Plant = Plant()
    states: dict[str, StateEntry] = Field(default_factory=dict, max_length=50)
    controls: dict[str, Control] = Field(default_factory=dict, max_length=12)
    end: End | None = None
    targets: dict[str, Condition] = Field(default_factory=dict, max_length=50)
    constraints: dict[str, Constraint] = Field(default_factory=dict, max_length=50)
    phases: list[Phase] = Field(default_factory=list, max_length=8)
    cost: Cost | None = None
    law: Law = Law()
    disturbances: Disturbances = Disturbances()
    cases: dict[str, dict[str, Text]] = Field(default_factory=dict, max_length=MAX_CASES)
    requirements: Requirements = Requirements()
    guess: Guess = Guess()
    plot: Plot = Plot()
    score: Score = Score()
    simulation: Simulation = Simulation()
    search: Search = Search()
