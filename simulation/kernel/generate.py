"""Write the source of one phase's kernel: the model's lane loops, set into `driver.py.j2`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jinja2

from psp.errors import InputError
from psp.formula.bytecode import LANES
from psp.formula.nodes import Const, Formula, Name
from simulation.kernel.emitter import Emitter
from simulation.kernel.layout import Columns, setting_names, spreads
from simulation.problem.model import Problem

MAX_OPERATIONS = 2_500  # in one lane loop; numba needs minutes beyond that
_MOST_TO_UNROLL = 120  # operations of one RK4 stage; a larger model loops over the stages
_STREAMS = 4096  # random numbers reserved for each tick of the noise


@dataclass(frozen=True)
class KernelSource:
    text: str
    state_rows: Mapping[str, int]  # where a law finds t and the states
    sensor_rows: Mapping[str, int]  # the same and the law's inputs, as the sensors give them
    command_rows: list[int]  # where it leaves its commands
    rows: int  # the law's registers come after these


def generate_kernel(problem: Problem, phase_number: int) -> KernelSource:
    return _Generator(problem, phase_number).source()


@cache
def _template() -> jinja2.Template:
    text = Path(__file__).with_name("driver.py.j2").read_text(encoding="utf-8")
    return jinja2.Template(
        text, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


class _Generator:
    """Each method gives the body of a loop over lanes `i` of the workspace `w`."""

    def __init__(self, problem: Problem, phase_number: int) -> None:
        self.problem, self.number = problem, phase_number
        self.phase = problem.phases[phase_number]
        self.columns = Columns(problem, self.phase)
        self.spreads = spreads(problem)
        self.settings = setting_names(problem, self.phase)
        self.signals = ["t", *problem.state_names]
        self.rows: dict[object, int] = {}
        self.hoisted: dict[Formula, str] = {}
        for point in ("now", "next", "nearest"):  # the driver walks these as ranges of rows
            for j in range(self.columns.point):
                self.at(point, j)
        for group in ("command", "control"):
            for j in range(len(self.phase.controls)):
                self.at(group, j)

    def row(self, *key: object) -> int:
        return self.rows.setdefault(key, len(self.rows))

    def at(self, *key: object) -> str:
        return f"w[{self.row(*key) * LANES} + i]"

    def source(self) -> KernelSource:
        trial = self.emitter()
        self.rates(trial, self.scope("now"), self.held_controls())
        staged = self.problem.period == 0 or len(trial.lines) > _MOST_TO_UNROLL
        bodies = {
            "sense": self.sense("stage" if self.problem.period == 0 else "now"),
            "draw": self.draw("noise"),
            "draw_sensors": self.draw("sensor_noise"),
            "step": self.stage() if staged else self.whole_step(),
            "judge": self.judge(),
            "measure": self.measure(),
            "report": self.report(),
        }
        bodies["start"] = self.start()  # last, since it computes what the others hoisted
        if max(map(len, bodies.values())) > MAX_OPERATIONS:
            raise InputError(
                f"{self.problem.source}: states: the model passes the limit of "
                f"{MAX_OPERATIONS:,} distinct operations. Simplify its formulas."
            )
        text = _template().render(
            **{name: "\n".join(lines) or "pass" for name, lines in bodies.items()},
            at=self.at,
            row=self.row,
            columns=self.columns,
            phase=self.phase,
            first_phase=self.number == 0,
            phase_number=self.number,
            continuous=self.problem.period == 0,
            staged=staged,
            on_grid=bool(self.problem.scoring.miss_weights),
            misses=len(self.phase.targets) + (self.phase.event is not None),
            streams=_STREAMS,
        )
        sensed = dict.fromkeys([*self.signals, *self.problem.inputs])
        return KernelSource(
            self.read_settings(text),
            {name: self.row("now", j) for j, name in enumerate(self.signals)},
            {name: self.row("sensor", name) for name in sensed},
            [self.row("command", j) for j in range(len(self.phase.controls))],
            len(self.rows),
        )

    def read_settings(self, text: str) -> str:
        """Load the settings that each function uses before its loop, where nothing aliases them."""
        functions = text.split("    # settings\n")
        for k, body in enumerate(functions[1:], 1):
            used = set(re.findall(r"\w+", body.split("\n@")[0]))
            loads = [f"    {n} = s[{j}]\n" for j, n in enumerate(self.settings) if n in used]
            functions[k] = "".join(loads) + body
        return "".join(functions)

    def emitter(self, noisy: bool = True) -> Emitter:
        varying = {spread.name for spread in self.problem.disturbances.noise if noisy}
        return Emitter(set(self.problem.parameters) - varying, self.hoist)

    def hoist(self, formula: Formula) -> str:
        return self.hoisted.setdefault(formula, self.at("hoisted", formula))

    def scope(self, point: str) -> dict[str, str]:
        parameters = {name: self.at("parameter", name) for name in self.problem.parameters}
        return parameters | {name: self.at(point, j) for j, name in enumerate(self.signals)}

    def held_controls(self) -> dict[str, str]:
        return {c.name: self.at("control", j) for j, c in enumerate(self.phase.controls)}

    def disturb(self, kind: str, name: str, value: str) -> str:
        for j, (spread_kind, spread) in enumerate(self.spreads):
            if (spread_kind, spread.name) == (kind, name):
                return f"({value} + ({value} * relative{j} + absolute{j}) * {self.at('draw', j)})"
        return value

    def draws(self, kind: str, emit: Emitter) -> dict[str, str]:
        """A random number for each spread of a kind. Two uniform ones share 64 bits."""
        values, spare = {}, None
        for j, (spread_kind, spread) in enumerate(self.spreads):
            if spread_kind != kind:
                continue
            if spare and not spread.normal:
                values[self.at("draw", j)], spare = f"other_uniform({spare})", None
                continue
            bits = emit.let(f"keyed(to_bits({self.at('key')}), tick + {j})")
            values[self.at("draw", j)] = f"{'normal' if spread.normal else 'uniform'}({bits})"
            spare = spare if spread.normal else bits
        return values

    def draw(self, kind: str) -> list[str]:
        emit = Emitter()
        flying, gain = f"{self.at('status')} == FLYING", self.at("noise_gain")
        for place, value in self.draws(kind, emit).items():
            emit.lines.append(f"{place} = select({flying}, {value} * {gain}, {place})")
        return emit.lines

    def start(self) -> list[str]:
        emit, scope = Emitter(), self.scope("now")
        for kind in ("dispersion", "sensor_bias"):
            values = self.draws(kind, emit)
            emit.lines += [f"{place} = {value}" for place, value in values.items()]
        for j, name in enumerate(self.problem.parameters):
            emit.lines.append(f"{scope[name]} = {self.disturb('dispersion', name, f'given[{j}]')}")
        for state in self.problem.states if self.number == 0 else ():
            value = self.disturb("dispersion", state.name, emit.value(state.initial, scope))
            emit.lines.append(f"{scope[state.name]} = {value}")
        for formula, place in self.hoisted.items():
            emit.lines.append(f"{place} = {emit.value(formula, scope)}")
        end = emit.value(self.phase.end_time, scope) if self.phase.end_time else "max_time"
        return [*emit.lines, f"{self.at('end_time')} = {end}"]

    def sense(self, point: str) -> list[str]:
        emit, scope = self.emitter(noisy=False), self.scope(point)
        for name, formula in ({n: Name(n) for n in self.signals} | {**self.problem.inputs}).items():
            value = emit.let(self.disturb("sensor_bias", name, emit.value(formula, scope)))
            emit.lines.append(
                f"{self.at('sensor', name)} = {self.disturb('sensor_noise', name, value)}"
            )
        return emit.lines

    def rates(self, emit: Emitter, scope: dict[str, str], controls: dict[str, str]) -> list[str]:
        """The rates of t, the states and the cost integral."""
        felt = {name: self.disturb("noise", name, v) for name, v in (scope | controls).items()}
        formulas = (Const(1.0), *self.phase.rates, self.problem.running_cost or Const(0.0))
        return [emit.value(formula, felt) for formula in formulas]

    def whole_step(self) -> list[str]:
        emit, scope = self.emitter(), self.scope("now")
        h, now = emit.let(self.at("h")), [self.at("now", j) for j in range(self.columns.variation)]
        slopes = [self.rates(emit, scope, self.held_controls())]
        for reach in (emit.let(f"0.5 * {h}"), emit.let(f"0.5 * {h}"), h):
            ahead = {n: f"{now[j]} + {reach} * {slopes[-1][j]}" for j, n in enumerate(self.signals)}
            slopes.append(self.rates(emit, scope | ahead, self.held_controls()))
        sixth = emit.let(f"{h} * {1 / 6!r}")
        for j, (a, b, c, d) in enumerate(zip(*slopes, strict=True)):
            change = f"{h} * {a}" if a == b == d else f"{sixth} * ({a} + 2.0 * ({b} + {c}) + {d})"
            emit.lines.append(f"{self.at('next', j)} = {now[j]} + {change}")
        return emit.lines

    def stage(self) -> list[str]:
        """One RK4 stage: add `weight` of its slope to the result, and move `reach` ahead."""
        emit, controls = self.emitter(), self.held_controls()
        for j, control in enumerate(self.phase.controls if self.problem.period == 0 else ()):
            limit = "wrapped" if control.wrap else "clipped"
            fresh = f"{limit}({self.at('command', j)}, low{j}, high{j})"
            controls[control.name] = emit.let(f"select(first, {controls[control.name]}, {fresh})")
        for j, slope in enumerate(self.rates(emit, self.scope("stage"), controls)):
            change = emit.let(f"{self.at('h')} * {slope}")
            emit.lines.append(f"{self.at('next', j)} += weight * {change}")
            emit.lines.append(f"{self.at('stage', j)} = {self.at('now', j)} + reach * {change}")
        return emit.lines

    def judge(self) -> list[str]:
        """The event and the path constraints at the end of the step."""
        emit, scope = self.emitter(noisy=False), self.scope("next") | self.held_controls()
        if self.phase.event is not None:
            emit.lines.append(f"{self.at('next_event')} = {emit.value(self.phase.event, scope)}")
        for j, constraint in enumerate(self.phase.constraints):
            value, column = emit.value(constraint.formula, scope), self.columns.excess.start + j
            excess = f"vm.maximum(constraint_low{j} - {value}, {value} - constraint_high{j})"
            worst = f"vm.maximum({excess}, {self.at('now', column)})"
            emit.lines.append(f"{self.at('next', column)} = {worst}")
        return emit.lines

    def measure(self) -> list[str]:
        """The misses m0, m1, ... at the end of the step, in tolerances."""
        emit, scope = self.emitter(noisy=False), self.scope("next")
        for j, target in enumerate(self.phase.targets):
            value = emit.value(target.formula, scope)
            inside = f"vm.clip({value}, target_low{j}, target_high{j})"
            emit.lines.append(f"m{j} = ({value} - {inside}) * target_weight{j}")
        if self.phase.event is not None:
            emit.lines.append(
                f"m{len(self.phase.targets)} = {self.at('next_event')} * event_weight"
            )
        return emit.lines

    def report(self) -> list[str]:
        """The rest of a block, for the point in the rows `now`."""
        emit, scope, columns = self.emitter(noisy=False), self.scope("now"), self.columns
        targets = [target.formula for target in self.phase.targets]
        formulas = [self.problem.final_cost, self.phase.event or Const(0.0), *targets]
        for column, formula in enumerate(formulas, columns.cost):
            emit.lines.append(f"out[{column}] = {emit.value(formula, scope)}")
        return [*emit.lines, f"out[{columns.cost}] += out[{columns.integral}]"]
