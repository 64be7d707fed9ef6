"""One phase's compiled kernel, with the arrays that it is called with."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.bytecode import LANES, Bytecode, compile_formulas
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Formula, Name
from psp_control.simulation.plants.kernel.compiled_law import MAX_INSTRUCTIONS, law_address
from psp_control.simulation.plants.kernel.driver import compiled_driver, plan_for
from psp_control.simulation.plants.kernel.entry import has_wide_code, tasks_address
from psp_control.simulation.plants.kernel.layout import PIECE, Clock, Columns, Variation
from psp_control.simulation.plants.kernel.model import make_model
from psp_control.simulation.problem.model import Band, Condition, Problem
from psp_control.simulation.problem.timing import longest_delay

_NOTHING = np.empty((0, 0))
_NO_TRACE = np.empty((0, 0, 0, 0))
_UNVARIED = Variation()
# Steps of all flights, after which a command is worth the wide code, and a law its own code.
_NARROW_STEPS = _INTERPRETED_STEPS = 5e7
_MONTE_CARLO = 1024  # flights of one law in a call; a search's calls have fewer
MAX_HISTORY = 2**18  # steps of all delayed signals together, which take 400 MB


class PhaseKernel:
    def __init__(self, problem: Problem, number: int, stiff: bool = False) -> None:
        self.problem, self.phase = problem, problem.phases[number]
        self.columns = Columns(problem, self.phase)
        self._model = model = make_model(problem, number, stiff)
        self._fly, self._interprets = compiled_driver(), True
        self._law_code, self._law_steps = b"", 0.0  # of the last Monte Carlo
        self._law_addresses: dict[bytes, int] = {}
        self._narrow_steps = 0.0 if has_wide_code(model) else _NARROW_STEPS  # that are left
        self._plan = plan_for(model, tasks_address(model, wide=not self._narrow_steps))
        start = problem.start() | {control.name: 0.0 for control in self.phase.controls}
        targets = [float(evaluate(c.formula, start)) for c in self.phase.targets]
        paths = [float(evaluate(c.formula, start)) for c in self.phase.constraints]
        self.target_bands = list(map(Condition.band, self.phase.targets, targets))
        self.constraint_bands = list(map(Condition.band, self.phase.constraints, paths))
        if weights := problem.scoring.miss_weights:
            self.target_bands = [
                Band(c.low, c.high, 1 / weights[c.name]) for c in self.phase.targets
            ]
        first_misses = map(Band.miss, self.target_bands, targets)
        self.first_miss = math.hypot(*filter(math.isfinite, first_misses))
        # The event has no tolerance. This one is tight enough that nearest means nearly there.
        self.event_width = math.inf
        if self.phase.event is not None:
            distance = abs(float(evaluate(self.phase.event, start)))
            distance = distance if 0 < distance < math.inf else 1.0
            self.event_width = distance / max(1000.0, 2 * self.first_miss)
            self.first_miss = max(1000.0, 2 * self.first_miss)
        disturbances = problem.disturbances
        self.sensing = (
            problem.period == 0
            or any(s.active for s in disturbances.sensor_noise + disturbances.sensor_bias)
            or bool(disturbances.quantised)
            or not all(formula == Name(name) for name, formula in problem.inputs.items())
        )
        self.command_rows, self.first_free_row = model.rows["command"], model.row_count
        self.has_divisors = bool(model.divisors)
        self.pace_row = model.rows["pace"].start
        self.input_rows = dict(zip(model.signals, model.rows["now"], strict=False))
        if self.sensing:
            self.input_rows = dict(zip(model.sensors, model.rows["sensor"], strict=True))

    def compile(self, formulas: Sequence[Formula]) -> Bytecode:
        return compile_formulas(formulas, self.input_rows, self.command_rows, self.first_free_row)

    def widen(self) -> None:
        """Change to the code that is faster on many lanes. Flying long enough does so too."""
        self._narrow_steps, self._plan[0] = 0.0, tasks_address(self._model, wide=True)

    def compile_law(self, program: Bytecode) -> None:
        """Give this program machine code of its own. A long Monte Carlo does so too."""
        if self._interprets and len(program.code) <= MAX_INSTRUCTIONS:
            self._law_addresses[program.code.tobytes()] = law_address(program)

    def _count(self, program: Bytecode, clock: Clock, steps: float) -> None:
        if self._narrow_steps:
            self._narrow_steps -= steps
            if self._narrow_steps <= 0:
                self.widen()
        if clock.flights >= _MONTE_CARLO and not clock.law_address:
            code = program.code.tobytes()
            self._law_steps = steps + (self._law_steps if code == self._law_code else 0.0)
            self._law_code = code
            if self._law_steps > _INTERPRETED_STEPS:
                self.compile_law(program)

    def steered_by(self, steer: Any) -> "PhaseKernel":
        """This kernel, with a numba function in place of `psp.formula.interpreter.run_program`."""
        kernel = copy.copy(self)
        kernel._fly, kernel._interprets, kernel._law_addresses = compiled_driver(steer), False, {}
        return kernel

    def settings(
        self,
        step: float,
        disturbed: bool,
        half_ranges: np.ndarray,
        sizes: np.ndarray,
        variation: Variation,
    ) -> np.ndarray:
        problem, phase = self.problem, self.phase
        values = {
            "step": step,
            "max_time": phase.max_time,
            "noise_period": problem.disturbances.period,
            "event_weight": 1 / self.event_width,
            "length": variation.length,
            "clock": variation.clock,
            "pulse_start": variation.pulse_time - step / 2,
            "pulse_end": variation.pulse_time + problem.period - step / 2,
        }
        for j, shift in enumerate(variation.start or [0.0] * len(problem.states), 1):
            values[f"start{j}"], values[f"size{j}"] = shift, sizes[j - 1]
        for j, control in enumerate(phase.controls):
            values[f"low{j}"], values[f"high{j}"] = control.low, control.high
            values[f"pulse{j}"] = variation.pulse[j] if variation.pulse else 0.0
            values[f"rate_limit{j}"] = problem.disturbances.rate_limit.get(control.name, math.inf)
            for k, threshold in enumerate(control.thresholds, 1):
                values[f"threshold{j}_{k}"], values[f"level{j}_{k}"] = threshold, control.levels[k]
            in_ranges = problem.scoring.chattering is None
            values[f"variation_weight{j}"] = 0.5 / half_ranges[j] if in_ranges else 1.0
        for j, (low, high, width) in enumerate(self.target_bands):
            values[f"target_low{j}"], values[f"target_high{j}"] = low, high
            values[f"target_weight{j}"] = 1 / width
        for j, (low, high, width) in enumerate(self.constraint_bands):
            values[f"constraint_low{j}"], values[f"constraint_high{j}"] = low, high
            values[f"constraint_width{j}"], values[f"constraint_weight{j}"] = width, 1 / width
        for j, constraint in enumerate(phase.constraints):
            values[f"after{j}"], values[f"before{j}"] = constraint.after, constraint.before
        for j, (_, spread) in enumerate(problem.disturbances.spreads):
            multiple = disturbed * (variation.spreads[j] if variation.spreads else 1.0)
            values[f"relative{j}"] = spread.relative * multiple
            values[f"absolute{j}"] = spread.absolute * multiple
            values[f"correlation_time{j}"] = spread.correlation_time
        for name, resolution in problem.disturbances.resolution.items():
            values[f"resolution {name}"] = resolution
        if self._model.delays:
            values["ring"] = self._ring(step, variation)
        return np.array([values[name] for name in self._model.settings])

    def _ring(self, step: float, variation: Variation) -> int:
        """How many steps of each delayed signal to keep: a power of two."""
        problem = self.problem
        nominal = dict(zip(problem.parameters, variation.parameters, strict=False))
        longest = longest_delay(problem, nominal, max(variation.spreads, default=1.0))
        steps = min(longest, problem.max_time * variation.length) / step + 2
        ring = 2 ** math.ceil(math.log2(steps))
        if ring * len(self._model.delays) > MAX_HISTORY:
            raise InputError(
                f"{problem.source}: a delay of up to {longest:g} in steps of {step:g} passes the "
                f"limit of {MAX_HISTORY:,} steps kept. Lengthen law.period or simulation.step."
            )
        return ring

    def fly(
        self,
        program: Bytecode,
        constants: np.ndarray,
        parameters: np.ndarray,
        settings: np.ndarray,
        clock: Clock,
        previous: np.ndarray | None,
        trace: np.ndarray | None,
        remembered: np.ndarray | None = None,
        variation: Variation = _UNVARIED,
        chosen: Sequence[int] = (),
    ) -> np.ndarray:
        """Fly `clock.flights` flights for each row of `constants`.

        For each such row, `parameters` has one for every case, and flights take these in turn.
        `remembered` holds each flight's states of a law with memory, and is brought up to date.
        """
        plan = self._plan
        if memory := program.memory:
            fixed = np.append(clock.sample_every, memory.numbers)
            constants = np.hstack([constants, np.tile(fixed, (len(constants), 1))])
            plan = np.append(plan, np.array(memory.watched, dtype=plan.dtype))
        results = np.empty((self.columns.width, len(constants) * clock.flights))
        rows = program.rows
        if self._law_addresses:
            clock = clock._replace(law_address=self._law_addresses.get(program.code.tobytes(), 0))
        if delays := len(self._model.delays):
            clock = clock._replace(first_history=rows)
            rows += int(settings[self._model.settings.index("ring")]) * delays * PIECE
        self._fly(
            plan,
            np.empty(rows * LANES + 8),  # with room to align it
            settings,
            np.array(clock, dtype=np.int64),
            program.code,
            np.ascontiguousarray(constants),
            parameters,
            _NOTHING if previous is None else np.ascontiguousarray(previous),
            _NOTHING if remembered is None else remembered,
            results,
            _NO_TRACE if trace is None else trace,
            self._command_changes(variation),
            np.array(chosen, dtype=np.int64),
        )
        self._count(program, clock, results[self.columns.steps].sum())
        return results.T  # each column is contiguous, since NumPy is slow along short rows

    def _command_changes(self, variation: Variation) -> np.ndarray:
        """The driver's `changes`."""
        if not variation.gains:
            return _NOTHING
        changes = np.empty((len(self.phase.controls), 2))
        changes[:, 0], changes[:, 1] = variation.gains, variation.gain_centres or 0.0
        return changes
