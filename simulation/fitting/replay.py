"""A free simulation on the kernel: the plant gets a log's inputs, and never sees its outputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.bytecode import LANES, Bytecode
from psp_control.psp.formula.nodes import DELAY, Call, Const, Formula, Name, call, substitute
from psp_control.psp.law import Control
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.plants.kernel.layout import ENDED
from psp_control.simulation.plants.kernel.phase_kernel import MAX_HISTORY
from psp_control.simulation.plants.kernel.tape_player import Tape, play
from psp_control.simulation.plants.simulator import Flights, Simulator
from psp_control.simulation.problem.delays import read_delay, replace_delays
from psp_control.simulation.problem.model import Disturbances, FreeParameter, Phase, Problem
from psp_control.simulation.problem.timing import MAX_STEPS, longest_delay

_END, _CLOCK, _RUNNING = "@end", "@clock", "@running"
_READINGS = 2**23  # in one batch, which is 64 MB


class Replay:
    """Of one log. Its predictions are for the rows `kept`.

    If the plant was `running` when the log began, its delays hold the first inputs. Otherwise they
    hold what the problem says. A step of the log's grid takes `substeps` steps of the integration.
    """

    def __init__(
        self,
        problem: Problem,
        outputs: Sequence[Formula],
        log: Log,
        running: bool,
        substeps: int = 1,
        kept: np.ndarray | slice = slice(None),
    ) -> None:
        discrete = bool(problem.phases[0].nexts)
        problem = replace(problem, inputs={f"@output {j}": f for j, f in enumerate(outputs)})
        # The delays' history has to fit the kernel, whose ring may be twice what is needed.
        past = longest_delay(problem, {}, 1.0) * len(problem.delays)
        least = max(3 * past / MAX_HISTORY, 1e-300)
        step = problem.period if discrete else max(log.step, log.span / MAX_STEPS, least)
        substeps = int(np.clip(step / least, 1, substeps))
        if log.span / step > 2 * MAX_STEPS:
            raise InputError(
                f"{log.source}: it lasts {log.span:g}, which is over {2 * MAX_STEPS:,} times the "
                f"law.period of {problem.source}. Check the units of time."
            )
        places = np.round((log.times[kept] - log.times[0]) / step, 6)
        before, self._shares = places.astype(int), (places % 1)[:, None, None]
        samples, where = np.unique([before, np.ceil(places).astype(int)], return_inverse=True)
        self._before, self._after = where.reshape(2, -1)
        commands = log.mean_inputs(log.times[0] + step * np.arange(samples[-1] + 2))
        own = {_END: step * len(commands), _CLOCK: log.times[0], _RUNNING: float(running)}
        own |= dict(zip(map(_first, problem.control_names), log.inputs[0], strict=True))
        own |= first_readings(log)
        self._simulator = Simulator(_replayed(problem, own, step, substeps))
        kernel = self._simulator.kernels[0] = self._simulator.kernels[0].steered_by(play)
        first = kernel.input_rows["@output 0"]
        sensors = range(first, first + len(outputs))
        self._tape = Tape(commands, samples, kernel.command_rows.start, sensors)
        self._batch = int(np.clip(_READINGS // (len(samples) * len(outputs)), 1, LANES))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Over (rows, outputs, sets). A set that diverges gives NaN.

        Each has the problem's free parameters, and then what is added to each state's start.
        """
        batches = np.array_split(values, math.ceil(len(values) / self._batch))
        return np.concatenate([self._fly(batch) for batch in batches], axis=2)

    def _fly(self, values: np.ndarray) -> np.ndarray:
        code, readings = self._tape.loaded(len(values))
        free_row = self._simulator.kernels[0].first_free_row
        program = Bytecode(code, np.empty(0), free_row, free_row)
        (flown,) = self._simulator.run([program], values, Flights(), tracking=False)
        readings[:, :, flown.status != ENDED] = np.nan
        found = readings[self._before]
        if self._shares.any():
            found += self._shares * (readings[self._after] - found)
        return found


def first_readings(log: Log) -> dict[str, float]:
    """Parameters that a state's start may read, in the order of the outputs."""
    return {f"@reading {j}": x for j, x in enumerate(log.first_outputs.tolist())}


def _first(control: str) -> str:
    return f"@first {control}"


def _replayed(problem: Problem, own: Mapping[str, float], step: float, parts: int) -> Problem:
    """The plant and its sensors alone. All logs share its machine code."""
    (phase,), shifts = problem.phases, [f"@shift {name}" for name in problem.state_names]
    firsts = {name: Name(_first(name)) for name in problem.control_names}

    def with_past(node: Call) -> Formula:
        signal, time, stated = read_delay(node, phase.controls)
        past = substitute(_undelayed(signal), firsts)
        before = call("where", call(">", Name(_RUNNING), 0.5), past, stated)
        return call(DELAY, replace_delays(signal, with_past), time, before)

    def in_log(formula: Formula) -> Formula:
        timed = substitute(formula, {"t": call("+", Name("t"), Name(_CLOCK))})
        return replace_delays(timed, with_past)

    length = own[_END] + step
    controls = tuple(map(Control, problem.control_names))  # the log shows what they really were
    nexts = {name: in_log(formula) for name, formula in phase.nexts.items()}
    rates = tuple(map(in_log, phase.rates))
    return replace(
        problem,
        parameters={**problem.parameters, **own, **dict.fromkeys(shifts, 0.0)},
        free=(*problem.free, *(FreeParameter(name, 0.0, 0.0) for name in shifts)),
        states=tuple(
            replace(state, initial=call("+", state.initial, Name(shift)))
            for state, shift in zip(problem.states, shifts, strict=True)
        ),
        phases=(Phase("", rates, controls, None, Name(_END), length, (), (), nexts=nexts),),
        final_cost=Const(0.0),
        running_cost=None,
        inputs={name: in_log(formula) for name, formula in problem.inputs.items()},
        period=step,
        step=step / parts,
        disturbances=Disturbances(step, (), (), (), (), problem.disturbances.rate_limit),
        scoring=replace(problem.scoring, miss_weights={}),
        cases={},
    )


def _undelayed(formula: Formula) -> Formula:
    return replace_delays(formula, lambda node: _undelayed(node.args[0]))
