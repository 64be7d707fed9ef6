"""Fly laws through the phases of a problem, many flights at a time."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.bytecode import Bytecode, compile_program
from psp_control.psp.formula.memory import has_memory
from psp_control.psp.formula.nodes import Formula
from psp_control.psp.formula.program import Program
from psp_control.simulation.plants.kernel.layout import Clock, Variation
from psp_control.simulation.plants.kernel.phase_kernel import PhaseKernel
from psp_control.simulation.plants.kernel.remembering import compile_with_memory
from psp_control.simulation.plants.stepped.kernel import PlantKernel
from psp_control.simulation.problem.model import Problem, half_range, middle
from psp_control.simulation.problem.timing import longest_step


class Flights(NamedTuple):
    """Which flights to fly. A flight's disturbances depend only on the seed and its number.

    Flights take the problem's cases in turn, by their numbers, whether they are disturbed or not.
    """

    seed: int = 0
    first: int = 0
    many: int = 1
    disturbed: bool = False
    stride: int = 1  # above 1, an approximation with longer steps while the end is far
    variation: Variation = Variation()
    numbers: tuple[int, ...] = ()  # if given, these flights, in place of `first` and `many`


class Recording(NamedTuple):
    flights: int  # the first so many, for each set of constants
    slots: int
    every: int  # steps


class PhaseResult(NamedTuple):
    """Arrays over (sets of constants x flights). `Columns` says what the blocks hold."""

    end: np.ndarray  # block, where the phase ended
    judged: np.ndarray  # block that the score looks at: the end, or else the nearest point
    misses: np.ndarray  # there, in tolerances
    status: np.ndarray
    steps: np.ndarray
    trace: np.ndarray | None  # (sets, flights, slots, [t, states, commands, controls])
    memory_trace: np.ndarray | None = None  # likewise, of [operators, last controls]


class Simulator:
    """With the longest step. `calibration.calibrated` gives one that suits the problem."""

    def __init__(self, problem: Problem, stiff: bool = False) -> None:
        self.problem, self.stiff = problem, stiff or problem.method == "stiff"
        self.kernels: list[PhaseKernel]
        if problem.wiring:
            self.kernels = [PlantKernel(problem)]
        else:
            problem.require_equations("this command")
            self.kernels = [PhaseKernel(problem, n, self.stiff) for n in range(len(problem.phases))]
        self._nominal = np.array(
            [
                list({**problem.parameters, **case}.values())
                for case in problem.cases.values() or [{}]
            ]
        )
        self._free = [list(problem.parameters).index(p.name) for p in problem.free]
        self.middles = np.array([middle(control) for control in problem.law_controls])
        self.half_ranges = np.array([half_range(control) for control in problem.law_controls])
        # Of each state in each phase, to judge steps by. Infinite ones pass every step.
        self.sizes = np.full((len(problem.phases), len(problem.states)), math.inf)
        self.use_step(longest_step(problem))

    def compile(self, law: Program | Sequence[Formula]) -> list[Bytecode]:
        """Code for each phase, from commands in the order of `Problem.law_controls`.

        Phases may share terms, so each reads all the constants, which the first code holds.
        """
        problem, program, each = self.problem, Program.of(law), len(self.problem.control_names)
        if has_memory(program.lines, problem.last_controls):
            inputs = self.kernels[0].input_rows
            return compile_with_memory(program, problem.law_controls, inputs, self.kernels)
        codes = []
        for number, kernel in enumerate(self.kernels):
            rows: list[int | None] = [None] * len(program.commands)
            rows[number * each : (number + 1) * each] = kernel.command_rows
            code = compile_program(program, kernel.input_rows, rows, kernel.first_free_row)
            codes.append(code._replace(constants=code.constants[:0]) if number else code)
        return codes

    def run(
        self,
        programs: Sequence[Bytecode],
        constants: np.ndarray,
        flights: Flights,
        tracking: bool = True,
        recording: Recording | None = None,
    ) -> list[PhaseResult]:
        """Each row of `constants` holds the programs' constants, then the free parameters.

        Without `tracking`, a flight that misses its event is judged where it ran out of time.
        """
        if flights.numbers:
            flights = flights._replace(first=0, many=len(flights.numbers))
        by_case = self.parameters(flights.variation)
        parameters = by_case[None].repeat(len(constants), axis=0)
        if self._free:
            parameters[:, :, self._free] = constants[:, None, -len(self._free) :]
        parameters = parameters.reshape(len(constants) * len(by_case), by_case.shape[1])
        results, previous = [], None
        own = constants[:, : len(programs[0].constants)]
        # A stride first merges the steps between two samples of the law, and then stretches them.
        merged = math.gcd(flights.stride, self.sample_every)
        stretch = 1 if self.problem.phases[0].nexts else flights.stride // merged
        noise_every = max(1, self.noise_every // merged) if stretch == 1 else 1
        variation = flights.variation
        if variation.steady_noise:  # and so is not to be scaled down for a stretched step
            noise_every, ticks = self.most_steps + 1, flights.stride / self.noise_every
            gain = math.sqrt(ticks) if stretch > 1 else 1.0
            variation = variation._replace(spreads=tuple(gain * x for x in variation.spreads))
        by_phase = self._settings_for(merged, flights.disturbed, variation)
        memory = programs[0].memory
        remembered = np.zeros((len(constants) * flights.many, memory.states)) if memory else None
        for kernel, program, settings in zip(self.kernels, programs, by_phase, strict=True):
            phase, columns, trace = kernel.phase, kernel.columns, None
            watched = len(memory.watched) if memory else 0
            if recording:
                width = columns.integral + 2 * len(phase.controls) + watched
                trace = np.empty((len(constants), recording.flights, recording.slots, width))
            track = phase.end_time is None and (
                tracking or phase.event is None or kernel is not self.kernels[-1]
            )
            clock = Clock(
                flights.seed,
                flights.first,
                flights.many,
                self.sample_every // merged,
                flights.disturbed * noise_every,
                stretch,
                kernel.sensing,
                track,
                recording.every if recording else 0,
                program.first_constant,
            )
            raw = kernel.fly(
                program,
                own,
                parameters,
                settings,
                clock,
                previous,
                trace,
                remembered,
                variation,
                flights.numbers,
            )
            traces = (
                np.split(trace, [-watched], axis=-1) if watched and trace is not None else [trace]
            )
            judged = raw[:, columns.judged]
            status, steps = raw[:, columns.status], raw[:, columns.steps]
            results.append(
                PhaseResult(
                    raw[:, columns.end], judged, raw[:, columns.misses], status, steps, *traces
                )
            )
            if kernel is not self.kernels[-1]:
                previous = np.hstack([judged[:, : columns.excess.start], raw[:, columns.carried]])
        return results

    def parameters(self, variation: Variation) -> np.ndarray:
        """A row for each case. A value that the variation changes holds in all of them."""
        if not variation.parameters:
            return self._nominal
        changed = self._nominal[0] != variation.parameters
        return np.where(changed, variation.parameters, self._nominal)

    def refined(self, halvings: int, stiff: bool = False) -> "Simulator":
        """Another with the same scales and a shorter step. `stiff` changes the method too."""
        other = Simulator(self.problem, True) if stiff and not self.stiff else copy.copy(self)
        other.half_ranges, other.sizes = self.half_ranges, self.sizes
        other.use_step(self.step / 2**halvings)
        return other

    @property
    def has_a_free_step(self) -> bool:
        """A simulator in Python has its own, which cannot be halved."""
        return not self.problem.wiring or self.problem.wiring.plant.is_fmu

    @property
    def method(self) -> str:
        return "stiff" if self.stiff else "rk4"

    def use_step(self, step: float) -> None:
        """Also to be called after a change of `half_ranges` or `sizes`."""
        problem = self.problem
        self.step = step
        self.most_steps = math.ceil(problem.max_time / step)
        self.sample_every = max(1, round(problem.period / step))
        self.noise_every = max(1, round(problem.disturbances.period / step))
        self._settings_for = lru_cache(maxsize=64)(self._settings)

    def _settings(self, merged: int, disturbed: bool, variation: Variation) -> list[np.ndarray]:
        by_phase = self.half_ranges.reshape(len(self.kernels), len(self.problem.control_names))
        return [
            kernel.settings(merged * self.step, disturbed, halves, sizes, variation)
            for kernel, halves, sizes in zip(self.kernels, by_phase, self.sizes, strict=True)
        ]
