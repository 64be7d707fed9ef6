"""One phase of a problem, cut down to what shapes its machine code.

Parameters, bounds and amplitudes stay outside and are read at run time, so --set compiles nothing.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.tables import lookups_in
from psp_control.simulation.plants.kernel.layout import PIECE, Columns
from psp_control.simulation.plants.kernel.rewriting import (
    Cheapener,
    divisors_in,
    operation_count,
    with_linear_parts_named,
)
from psp_control.simulation.problem.delays import read_delay, replace_delays
from psp_control.simulation.problem.model import Problem

MAX_OPERATIONS = 2_500  # distinct ones; compiling takes too long beyond that
_MOST_TO_UNROLL = 120  # operations of one RK4 stage; a larger model loops over the stages

PER_STEP = "@per step"  # the name of 1 over the step's length

_SINGLE_ROWS = (
    *("flight", "key", "status", "steps", "start_time", "end_time"),
    *("h", "pace", "noise_gain"),  # this step's length, the next one's, and the noise's scale
    *("event", "next_event", "least"),
    *("locating", "before", "after", "below", "tried"),  # the bracket around the end
    *("unresolved", "pole"),  # 1 if this step is, and if it jumps across one
    "due",  # the time of the next sample, when the discrete states take their pending values
    *("doubted", "bisecting"),  # 1 if the crossing step was unresolved, and the bracket's end is
    "kept_h",  # the length of the step that holds the nearest point; 0 if a step ends on it
)


class Random(NamedTuple):
    kind: str
    name: str
    normal: bool
    coloured: bool


class DelayLine(NamedTuple):
    signal: Formula
    time: Formula
    before: Formula
    felt: bool  # whether the signal carries the noise that the dynamics feel


class Watched(NamedTuple):
    """The constraints that may be at their worst inside a step, as formulas of `coordinates`."""

    constraints: dict[int, Formula]
    coordinates: dict[Name, Formula]  # linear in t and the continuous states


def delay_names(name: str) -> list[str]:
    """Of the time until which its older piece counts, its break, and the rows of both pieces."""
    return [f"{name} {j}" for j in range(2 + 2 * PIECE)]


def _delayed(name: str) -> Formula:
    """`Workspace.delayed` as a formula of t."""
    until, moment, *rows = map(Name, delay_names(name))
    since = call("*", call("-", Name("t"), moment), Name(PER_STEP))

    def piece(share: Formula, first: Formula, last: Formula, bulge: Formula) -> Formula:
        slope = call("+", call("*", call("-", 1, share), bulge), call("-", last, first))
        return call("+", call("*", share, slope), first)

    older, newer = piece(call("+", since, 1), *rows[:PIECE]), piece(since, *rows[PIECE:])
    return call("where", call("<", Name("t"), until), older, newer)


@dataclass(frozen=True)
class Model:
    """Its `repr` names its compiled code in the cache, so the code may depend on nothing else."""

    number: int  # of the phase
    signals: tuple[str, ...]  # t and the states
    parameters: tuple[str, ...]
    controls: dict[str, bool]  # name: whether it wraps
    levels: tuple[int, ...]  # how many each control has; 0 if it is continuous
    randoms: tuple[Random, ...]
    hoisted: dict[str, Formula]  # parts that are constant in a flight, under made-up names
    initial: tuple[Formula, ...]
    sensors: dict[str, Formula]  # the signals and the law's inputs
    quantised: tuple[str, ...]  # the sensors that have a resolution, even one of 0
    rates: tuple[Formula, ...]  # of the signals, and of the cost integral if there is one
    nexts: dict[int, Formula]  # of the discrete states, by column
    event: Formula | None
    end_time: Formula | None
    constraints: tuple[Formula, ...]
    windowed: tuple[int, ...]  # the constraints that hold only for a time
    targets: tuple[Formula, ...]
    final_cost: Formula
    columns: Columns
    continuous: bool  # whether the law acts at every RK4 stage
    on_grid: bool  # whether the nearest point is the closest-approach score's
    jumps: dict[int, Formula]  # by column, from the end of the last phase
    delays: dict[str, DelayLine]  # under made-up names, each after those that it reads
    stiff: bool
    # What a stepped plant is sent. Its rates are the `slopes` to the outputs that it returns.
    sent: tuple[Formula, ...] = ()
    slopes: tuple[str, ...] = ()

    @cached_property
    def in_parts(self) -> bool:
        """Whether a step may take several calls."""
        return self.stiff or bool(self.delays and not self.continuous)

    @cached_property
    def bulky(self) -> bool:
        """Whether its code is so long that a second, wider copy would only slow the compiler."""
        return self.stiff or bool(lookups_in(self.rates))

    @cached_property
    def staged(self) -> bool:
        large = operation_count(self.rates) > _MOST_TO_UNROLL or self.bulky
        return self.continuous or (large and not self.in_parts)

    @cached_property
    def coloured(self) -> list[int]:
        return [j for j, random in enumerate(self.randoms) if random.coloured]

    @cached_property
    def noted(self) -> list[str]:
        """What the end is judged by that is no part of a point: controls and delayed signals."""
        judging = [*self.targets, self.final_cost, *filter(None, [self.event])]
        read = {name for formula in judging for name in names(formula)}
        return [name for name in (*self.controls, *self.delays) if name in read]

    @cached_property
    def ends_nearest(self) -> bool:
        """Whether the flight ends at its first pass through the targets, or nearest to them."""
        return not (self.event or self.end_time or self.on_grid)

    @cached_property
    def divisors(self) -> list[Formula]:
        """The formulas of t and the states at whose zeros a state's rate may have a pole."""
        found = dict.fromkeys(divisors_in(self.rates[self.columns.states]))
        moving = [d for d in found if not set(self.signals).isdisjoint(names(d))]
        return [d for d in moving if set(self.controls).isdisjoint(names(d))]

    @cached_property
    def dividing(self) -> list[int]:
        """The columns of the states whose rates have any of the `divisors`."""
        states = range(self.columns.states.start, self.columns.states.stop)
        return [
            j for j in states if not set(self.divisors).isdisjoint(divisors_in([self.rates[j]]))
        ]

    @cached_property
    def flowing(self) -> list[str]:
        """The signals that change inside a step."""
        return [name for j, name in enumerate(self.signals) if j not in self.nexts]

    @cached_property
    def watched(self) -> Watched:
        flowing, delayed = set(self.flowing), {name: _delayed(name) for name in self.delays}
        constraints, named = {}, dict[Formula, Name]()
        for j, formula in enumerate(substitute(f, delayed) for f in self.constraints):
            if j in self.windowed or not flowing.isdisjoint(names(formula)):
                constraints[j] = with_linear_parts_named(formula, flowing, named)
        return Watched(constraints, {name: formula for formula, name in named.items()})

    @cached_property
    def moving(self) -> list[int]:
        """The columns of a point that a step changes."""
        columns = self.columns
        return [*range(len(self.rates)), *range(columns.excess.start, columns.excess.stop)]

    @cached_property
    def rows(self) -> dict[str, range]:
        """The workspace has a row of lanes for each quantity. These are the groups of rows."""
        columns, controls, delays = self.columns, len(self.controls), len(self.delays)
        step_inputs = columns.point + controls + len(self.randoms) + (2 * PIECE + 1) * delays
        watching = bool(self.watched.constraints)
        counts = {
            **dict.fromkeys(_SINGLE_ROWS, 1),
            **dict.fromkeys(("now", "next", "nearest"), columns.point),
            **dict.fromkeys(("command", "control"), controls),
            "stage": len(self.rates),
            "suspect": len(self.signals) - 1,
            "pending": len(self.nexts),
            "first_slope": len(self.signals) * self.staged,
            "kept": step_inputs * self.ends_nearest,
            "chord": len(self.targets) * self.ends_nearest,
            "miss": len(self.targets) + 1,
            "draw": len(self.randoms),
            "sensor": len(self.sensors),
            "parameter": len(self.parameters),
            "hoisted": len(self.hoisted),
            "drift": len(self.coloured),
            "sent": len(self.sent),
            **dict.fromkeys(("received", "slope"), len(self.slopes)),
            "noted": len(self.noted),  # at the nearest point
            **dict.fromkeys(("covered", "to_cover", "trial"), int(self.in_parts)),  # times
            **dict.fromkeys(("whole_lag", "part_lag", "prehistory", "break"), delays),
            **dict.fromkeys(("older", "newer"), PIECE * delays),
            **dict.fromkeys(("entering", "leaving", "area"), delays),  # of this step's signals
            "passed": len(self.constraints) * self.in_parts,  # the worst excess up to this part
            # for the search inside a step
            "searched": len(self.watched.constraints),
            "control_point": 4 * len(self.watched.coordinates),
            "span": (2 + delays) * watching,
            "piece": 3 * watching,
            # where the last phase left off
            "previous": columns.excess.start + controls + len(self.coloured),
            "result": columns.width,
        }
        ends = zip(counts.items(), accumulate(counts.values()), strict=True)
        return {group: range(end - count, end) for (group, count), end in ends}

    @cached_property
    def row_count(self) -> int:
        return sum(map(len, self.rows.values()))

    @cached_property
    def settings(self) -> list[str]:
        """The names of the real-valued options, in the order of their array."""
        found = ["step", "max_time", "noise_period", "event_weight", "length", "clock"]
        for j in range(1, len(self.signals)):
            found += [f"start{j}", f"size{j}"]
        for j in range(len(self.controls)):
            found += [f"low{j}", f"high{j}", f"rate_limit{j}", f"variation_weight{j}"]
            for k in range(1, self.levels[j]):
                found += [f"threshold{j}_{k}", f"level{j}_{k}"]
        for j in range(len(self.targets)):
            found += [f"target_low{j}", f"target_high{j}", f"target_weight{j}"]
        for j in range(len(self.constraints)):
            found += [f"constraint_{key}{j}" for key in ("low", "high", "width", "weight")]
        found += [f"{edge}{j}" for j in self.windowed for edge in ("after", "before")]
        for j in range(len(self.randoms)):
            found += [f"relative{j}", f"absolute{j}"]
        found += [f"correlation_time{j}" for j in self.coloured]
        found += [f"resolution {name}" for name in self.quantised]
        if self.slopes:
            found += ["pulse_start", "pulse_end", *(f"pulse{j}" for j in range(len(self.controls)))]
        return found + ["ring"] * bool(self.delays)


def make_model(problem: Problem, number: int, stiff: bool = False) -> Model:
    phase, signals = problem.phases[number], ("t", *problem.state_names)
    hoisted: dict[Formula, Name] = {}
    noisy = {spread.name for spread in problem.disturbances.noise}
    lines: dict[DelayLine, Name] = {}
    cheapeners = {
        True: Cheapener(set(problem.parameters) - noisy, hoisted),
        False: Cheapener(set(problem.parameters), hoisted),
    }

    def prepared(formula: Formula, felt: bool) -> Formula:
        def line_for(node: Call) -> Name:
            signal, time, before = read_delay(node, phase.controls)
            is_noisy = felt and not noisy.isdisjoint(names(signal))
            line = DelayLine(prepared(signal, is_noisy), time, before, is_noisy)
            return lines.setdefault(line, Name(f"@{len(lines)}"))

        return cheapeners[felt].rewrite(replace_delays(formula, line_for))

    felt, calm = partial(prepared, felt=True), partial(prepared, felt=False)
    sensors = {**{name: Name(name) for name in signals}, **problem.inputs}
    wiring = problem.wiring
    slopes = tuple(f"@slope {name}" for name in problem.state_names) if wiring else ()
    rates = tuple(map(Name, slopes)) or phase.rates
    model = Model(
        number=number,
        signals=signals,
        parameters=tuple(problem.parameters),
        controls={control.name: control.wrap for control in phase.controls},
        levels=tuple(len(control.levels) for control in phase.controls),
        randoms=tuple(
            Random(kind, s.name, s.normal, s.correlation_time > 0)
            for kind, s in problem.disturbances.spreads
        ),
        initial=tuple(state.initial for state in problem.states),
        sensors={name: calm(formula) for name, formula in sensors.items()},
        quantised=tuple(problem.disturbances.resolution),
        rates=tuple(map(felt, (Const(1.0), *rates, *filter(None, [problem.running_cost])))),
        nexts={signals.index(name): felt(formula) for name, formula in phase.nexts.items()},
        event=calm(phase.event) if phase.event else None,
        end_time=phase.end_time,
        constraints=tuple(calm(constraint.formula) for constraint in phase.constraints),
        windowed=tuple(j for j, constraint in enumerate(phase.constraints) if constraint.windowed),
        targets=tuple(calm(target.formula) for target in phase.targets),
        final_cost=calm(problem.final_cost),
        hoisted={name.name: formula for formula, name in hoisted.items()},
        columns=Columns(problem, phase),
        continuous=problem.period == 0,
        on_grid=bool(problem.scoring.miss_weights),
        jumps={signals.index(name): formula for name, formula in phase.jumps.items()},
        delays={name.name: line for line, name in lines.items()},
        stiff=stiff,
        sent=tuple(f for _, f in (*wiring.inputs, *wiring.settings)) if wiring else (),
        slopes=slopes,
    )
    formulas = [*model.initial, *model.sensors.values(), *model.rates, *model.constraints, *hoisted]
    formulas += [*model.targets, *filter(None, (model.event, model.end_time, model.final_cost))]
    formulas += [*model.jumps.values(), *model.nexts.values(), *[line.signal for line in lines]]
    if operation_count(formulas) > MAX_OPERATIONS:
        raise InputError(
            f"{problem.source}: states: the model passes the limit of "
            f"{MAX_OPERATIONS:,} distinct operations. Simplify its formulas."
        )
    return model
