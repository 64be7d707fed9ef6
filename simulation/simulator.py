"""Fly laws through the phases of a problem, many flights at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psp.formula.bytecode import Program
from psp.formula.nodes import Const, Formula, Name
from simulation.kernel.layout import ENDED, NOT_FINITE, Clock
from simulation.kernel.phase_kernel import PhaseKernel
from simulation.problem.model import Problem, half_range, middle
from simulation.problem.timing import MAX_STEPS, longest_step

_PROBES = 32
_STEP_ERROR = 1e-5  # of a state's size, in the median probe
_MOST_HALVINGS = 6


class Flights(NamedTuple):
    """Which flights to fly. A flight's disturbances depend only on the seed and its number."""

    seed: int = 0
    first: int = 0
    many: int = 1
    disturbed: bool = False
    stride: int = 1  # above 1, an approximation with longer steps while the end is far


_UNDISTURBED = Flights()


class Recording(NamedTuple):
    flights: int  # the first so many, for each set of constants
    slots: int
    every: int  # steps


class PhaseResult(NamedTuple):
    """Arrays over (sets of constants x flights). `Columns` says what the blocks hold."""

    end: np.ndarray  # block, where the phase ended
    judged: np.ndarray  # block that the score looks at: the end, or else the nearest point
    arrived: np.ndarray  # whether `judged` is a proper end of the phase
    status: np.ndarray
    steps: np.ndarray
    trace: np.ndarray | None  # (sets, flights, slots, [t, states, commands, controls])


class Simulator:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.kernels = [PhaseKernel(problem, number) for number in range(len(problem.phases))]
        self._nominal = np.array([list(problem.parameters.values())])
        self._free = [list(problem.parameters).index(p.name) for p in problem.free]
        self.middles = np.array([middle(control) for control in problem.law_controls])
        self.half_ranges = np.array([half_range(control) for control in problem.law_controls])
        self._use_step(longest_step(problem))
        for j, control in enumerate(problem.law_controls):
            if math.isinf(control.high - control.low):
                self.half_ranges[j] = self._telling_size(j)
        self._use_step(self.step)
        if problem.step is None:
            self._refine_step()

    def compile(self, formulas: Sequence[Formula]) -> list[Program]:
        """A program for each phase, from formulas in the order of `Problem.law_controls`."""
        each = len(self.problem.control_names)
        return [k.compile(formulas[j * each : (j + 1) * each]) for j, k in enumerate(self.kernels)]

    def run(
        self,
        programs: Sequence[Program],
        constants: np.ndarray,
        flights: Flights,
        tracking: bool = True,
        recording: Recording | None = None,
    ) -> list[PhaseResult]:
        """Each row of `constants` holds the programs' constants, then the free parameters.

        Without `tracking`, a flight that misses its event is judged where it ran out of time.
        """
        parameters = self._nominal.repeat(len(constants), axis=0)
        if self._free:
            parameters[:, self._free] = constants[:, -len(self._free) :]
        results, previous, used = [], None, 0
        for kernel, program, settings in zip(
            self.kernels, programs, self._settings[flights.disturbed], strict=True
        ):
            phase, columns, trace = kernel.phase, kernel.columns, None
            if recording:
                width = columns.integral + 2 * len(phase.controls)
                trace = np.empty((len(constants), recording.flights, recording.slots, width))
            track = phase.end_time is None and (
                tracking or phase.event is None or kernel is not self.kernels[-1]
            )
            clock = Clock(
                flights.seed,
                flights.first,
                flights.many,
                self.sample_every,
                flights.disturbed * (self._noise_every if flights.stride == 1 else 1),
                flights.stride,
                kernel.sensing,
                track,
                recording.every if recording else 0,
                program.first_constant,
            )
            own = constants[:, used : used + len(program.constants)]
            used += len(program.constants)
            raw = kernel.fly(program, own, parameters, settings, clock, previous, trace)
            results.append(_phase_result(kernel, raw, track, trace))
            if kernel is not self.kernels[-1]:
                last = results[-1]
                point = np.where(last.arrived[:, None], last.end, last.judged)
                previous = np.hstack([point[:, : columns.excess.start], raw[:, columns.controls]])
        return results

    def probe(
        self, flights: Flights = _UNDISTURBED, recording: Recording | None = None
    ) -> list[PhaseResult]:
        """Flights with constant controls all over their ranges, to derive scales."""
        spread = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(self.middles)))
        return self._hold(self.middles + spread * self.half_ranges, flights, recording)

    def _hold(
        self, controls: np.ndarray, flights: Flights, recording: Recording | None = None
    ) -> list[PhaseResult]:
        free = self._nominal[:, self._free].repeat(len(controls), axis=0)
        programs = self.compile([Const(0.0)] * controls.shape[1])
        return self.run(programs, np.hstack([controls, free]), flights, True, recording)

    def _telling_size(self, j: int) -> float:
        """The least value of an unbounded control that, held, moves a state by its own size."""
        problem, sizes = self.problem, 10.0 ** np.arange(-12, 15.1, 0.5)
        controls = np.tile(self.middles, (1 + len(sizes), 1))
        controls[1:, j] += sizes if math.isinf(problem.law_controls[j].high) else -sizes
        recording = Recording(1, 12, math.ceil(self.most_steps / 10))
        trace = self._hold(controls, _UNDISTURBED, recording)[j // len(problem.control_names)].trace
        assert trace is not None
        states = trace[:, 0, :, 1 : 1 + len(problem.states)]
        own = np.nan_to_num(abs(states[0])).max(axis=0)
        for target in problem.phases[-1].targets:
            if isinstance(target.formula, Name) and target.formula.name in problem.state_names:
                k = problem.state_names.index(target.formula.name)
                own[k] = max(own[k], abs(min(max(0.0, target.low), target.high)))
        with np.errstate(all="ignore"):
            moved = ~(abs(states[1:] - states[0]) < own).all(axis=1) & (own > 0)
        telling = moved.any(axis=1)
        # Twice that, since a control that has to brake as well needs more than a held one.
        return 2 * float(sizes[telling.argmax()]) if telling.any() and not telling[0] else 1.0

    def _use_step(self, step: float) -> None:
        problem = self.problem
        self.step = step
        self.most_steps = math.ceil(problem.max_time / step)
        self.sample_every = max(1, round(problem.period / step))
        self._noise_every = max(1, round(problem.disturbances.period / step))
        by_phase = self.half_ranges.reshape(len(self.kernels), -1)
        self._settings = {
            disturbed: [
                kernel.settings(step, disturbed, halves)
                for kernel, halves in zip(self.kernels, by_phase, strict=True)
            ]
            for disturbed in (False, True)
        }

    def _refine_step(self) -> None:
        """Halve the step until halving it again no longer moves the probes."""
        longest, last, columns = self.step, self.probe()[0], self.kernels[0].columns
        start = [self.problem.start()[name] for name in self.problem.state_names]
        given = [state.scale or 0.0 for state in self.problem.states]
        best_error, best_step = math.inf, longest
        for _ in range(_MOST_HALVINGS + 1):
            if 2 * self.most_steps > MAX_STEPS:
                break
            step = self.step
            self._use_step(step / 2)
            finer = self.probe()[0]
            a, b = last.end[:, columns.states], finer.end[:, columns.states]
            if self.kernels[0].phase.event is None and self.kernels[0].phase.end_time is None:
                a, b = last.judged[:, columns.states], finer.judged[:, columns.states]
            size = np.maximum(np.median(abs(b), axis=0), np.maximum(np.abs(start), given))
            with np.errstate(all="ignore"):
                errors = np.max(abs(a - b) / (size + 1e-6 * size.max() + 1e-300), axis=1)
            error = np.median(np.where(last.status == NOT_FINITE, math.inf, errors))
            if error < best_error / 4:  # a kink converges too slowly to be worth the steps
                best_error, best_step = error, step
            if error < _STEP_ERROR:
                break
            last = finer
        self._use_step(best_step)


def _phase_result(
    kernel: PhaseKernel, raw: np.ndarray, tracked: bool, trace: np.ndarray | None
) -> PhaseResult:
    columns, raw = kernel.columns, np.asfortranarray(raw)  # NumPy is slow along short rows
    end, nearest, status = raw[:, columns.end], raw[:, columns.nearest], raw[:, columns.status]
    arrived = status == ENDED
    judged = end
    if kernel.phase.event is None and kernel.phase.end_time is None:
        end = judged = nearest
    elif tracked and not ((distance := _distance(kernel, end)).max() < 9 and arrived.all()):
        # A flight that skims past its targets and comes down far away is nearly right.
        arrived = arrived & (distance <= 9 * _distance(kernel, nearest) + 9)
        judged = np.where(arrived, end.T, nearest.T).T
    return PhaseResult(end, judged, arrived, status, raw[:, columns.steps], trace)


def _distance(kernel: PhaseKernel, block: np.ndarray) -> np.ndarray:
    """The squared distance from the event and the targets, in tolerances."""
    with np.errstate(all="ignore"):
        misses = kernel.target_misses(block)
        event = block[:, kernel.columns.event] / kernel.event_width
        return (misses * misses).sum(axis=1) + event * event
