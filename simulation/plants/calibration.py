"""Probes are flights with constant controls. They tell a problem's scales, step and strides."""

import math

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Name
from psp_control.simulation.plants.kernel.layout import NOT_FINITE
from psp_control.simulation.plants.simulator import Flights, PhaseResult, Recording, Simulator
from psp_control.simulation.plants.stiffness import decay_at_start, decay_in_flight
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.timing import MAX_STEPS, why_not_stiff

_PROBES, _DEAR_PROBES = 32, 8  # the latter of a stepped plant
_STEP_ERROR, _COARSE_ERROR = 1e-5, 3e-3  # of a state's size, in the median probe
_GROSS_ERROR = 0.1  # of a state's size; a nearest point that shifts with the step makes less
_MOST_HALVINGS = 6
_FMU_HALVINGS, _FMU_ERROR = 3, 0.02  # the latter of a state's size
_COMPARISONS = 32  # moments of a probe that are recorded
_FEWEST_STEPS = 128  # of a coarse flight that lasts as long as it may
_UNDISTURBED = Flights()
_SIZE_SAMPLES, _EARLY_SAMPLES = 160, 8  # of a whole probe, and of its first twentieth
_MOST_GROWTH = 4.0  # of a size after those early samples, since an unstable plant runs away
_AGREEMENT = 4.0  # the most that halving the step may change a size; chatter halves with the step
# The step times the fastest decay. RK4 is unstable beyond 2.78, and follows that mode well up to 1.
_STABLE_REACH, _ACCURATE_REACH = 2.0, 1.0
_MOST_STABLE_HALVINGS = 3  # for that mode's sake; beyond that the stiff method is cheaper
_JACOBIAN_PROBES = 5
_OVERFLOWING = 1e30  # a state that has grown so large is on its way to infinity


def calibrated(problem: Problem) -> Simulator:
    """A simulator with a step that is short enough, and sizes for states and unbounded controls."""
    if len(problem.cases) < 2:
        return _calibrated_in_one_case(problem)
    each = [_calibrated_in_one_case(problem.in_case(name)) for name in problem.cases]
    simulator = Simulator(problem, any(case.stiff for case in each))
    simulator.half_ranges = np.max([case.half_ranges for case in each], axis=0)
    simulator.sizes = np.max([case.sizes for case in each], axis=0)
    simulator.use_step(min(case.step for case in each))
    return simulator


def _calibrated_in_one_case(problem: Problem) -> Simulator:
    simulator = Simulator(problem) if problem.wiring else _stable_simulator(problem)
    for j, control in enumerate(problem.law_controls):
        if math.isinf(control.high - control.low):
            simulator.half_ranges[j] = _telling_size(simulator, j)
    simulator.use_step(simulator.step)
    if problem.step is None and not problem.wiring:
        _refine_step(simulator)
    elif problem.step is None and simulator.has_a_free_step:
        _suit_the_fmu(simulator)
    if simulator.has_a_free_step:
        simulator.sizes = _state_sizes(simulator)
    simulator.use_step(simulator.step)
    return simulator


def probe(
    simulator: Simulator, flights: Flights = _UNDISTURBED, recording: Recording | None = None
) -> list[PhaseResult]:
    """With controls from all over their ranges."""
    return _hold(simulator, _probe_controls(simulator), flights, recording)


def _probe_controls(simulator: Simulator) -> np.ndarray:
    count = _DEAR_PROBES if simulator.problem.wiring else _PROBES
    spread = np.random.default_rng(0).uniform(-1, 1, (count, len(simulator.middles)))
    return simulator.middles + spread * simulator.half_ranges


def _stable_simulator(problem: Problem) -> Simulator:
    """RK4 with a step that the Jacobian allows, or the stiff method if that is too short."""
    simulator = Simulator(problem)
    if simulator.stiff or problem.step is not None:
        return simulator
    controls = _probe_controls(simulator)[:_JACOBIAN_PROBES]
    ends = probe(simulator)[-1]
    wild = (ends.status == NOT_FINITE) | ~(abs(ends.end) < _OVERFLOWING).all(axis=1)
    if wild.mean() < 0.25 and decay_at_start(problem, controls) * simulator.step < _STABLE_REACH:
        return simulator
    decay = decay_in_flight(problem, controls)
    if decay * simulator.step < _STABLE_REACH:
        return simulator
    halvings = math.ceil(math.log2(decay * simulator.step / _ACCURATE_REACH))
    too_many = simulator.most_steps * 2**halvings > MAX_STEPS
    obstacle = (
        'simulation.method is "rk4". Remove that.' if problem.method else why_not_stiff(problem)
    )
    if (too_many or halvings > _MOST_STABLE_HALVINGS) and not obstacle:
        return Simulator(problem, stiff=True)
    if too_many:
        raise InputError(
            f"{problem.source}: states: stiff, with a time constant of {1 / decay:.2g}. "
            f"RK4 would pass the limit of {MAX_STEPS:,} steps, and {obstacle}"
        )
    simulator.use_step(simulator.step / 2**halvings)
    return simulator


def coarse_strides(simulator: Simulator) -> list[int]:
    """From the longest at which the probes stay accurate, down to the shortest to search at."""
    if simulator.problem.wiring:
        return [1]
    # On its grid the closest-approach score has no slope along the time of arrival.
    on_grid = simulator.problem.scoring.miss_weights and simulator.sample_every == 1
    strides = [2 if on_grid else 1]
    exact = probe(simulator, Flights(stride=strides[0]))[0]
    while stride := _next_stride(simulator, strides[0]):
        coarse = probe(simulator, Flights(stride=stride))[0]
        if not np.median(_errors(simulator, coarse.judged, exact.judged)) < _COARSE_ERROR:
            break
        strides.insert(0, stride)
    return strides


def _next_stride(simulator: Simulator, stride: int) -> int | None:
    """One that keeps the samples of the law and the noise in step, while they are further apart."""
    between = simulator.sample_every // stride
    if between <= 1 and simulator.problem.phases[0].nexts:
        return None
    longer = stride * (between if between > 1 and between % 2 else 2)
    spreads = simulator.problem.disturbances.noise + simulator.problem.disturbances.sensor_noise
    if between > 1 and simulator.noise_every % longer and any(s.active for s in spreads):
        return None
    return longer if simulator.most_steps >= longer * _FEWEST_STEPS else None


def _hold(
    simulator: Simulator, controls: np.ndarray, flights: Flights, recording: Recording | None
) -> list[PhaseResult]:
    problem = simulator.problem
    free = np.tile([problem.parameters[p.name] for p in problem.free], (len(controls), 1))
    programs = simulator.compile([Const(0.0)] * controls.shape[1])
    return simulator.run(programs, np.hstack([controls, free]), flights, True, recording)


def _errors(simulator: Simulator, rough: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Each probe's largest difference between two blocks, as a share of that state's size."""
    problem, states = simulator.problem, simulator.kernels[0].columns.states
    start, rough, fine = problem.start(), rough[:, states], fine[:, states]
    least = [max(abs(start[state.name]), state.scale or 0.0) for state in problem.states]
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.median(abs(fine), axis=0), least)
        return np.max(abs(rough - fine) / (sizes + 1e-6 * sizes.max() + 1e-300), axis=1)


def _telling_size(simulator: Simulator, j: int) -> float:
    """The least value of an unbounded control that, held, moves a state by its own size."""
    problem, sizes = simulator.problem, 10.0 ** np.arange(-12, 15.1, 0.5)
    controls = np.tile(simulator.middles, (1 + len(sizes), 1))
    controls[1:, j] += sizes if math.isinf(problem.law_controls[j].high) else -sizes
    recording = Recording(1, 12, math.ceil(simulator.most_steps / 10))
    results = _hold(simulator, controls, _UNDISTURBED, recording)
    trace = results[j // len(problem.control_names)].trace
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


def _state_sizes(simulator: Simulator) -> np.ndarray:
    """How large the probes make each state in each phase, so that one at 0 has a size too."""
    problem, step = simulator.problem, simulator.step
    every = math.ceil(simulator.most_steps / _SIZE_SAMPLES)
    usual = _peaks(simulator, every)
    simulator.use_step(step / 2)
    finer = _peaks(simulator, 2 * every)
    simulator.use_step(step)
    # What depends on the step has diverged already, and is no measure.
    agreed = (usual / _AGREEMENT <= finer) & (finer / _AGREEMENT <= usual) & np.isfinite(usual)
    peaks = np.where(agreed, usual, 0.0)
    early, ever = peaks[:, :, : _EARLY_SAMPLES + 1].max(axis=2), peaks.max(axis=2)
    sizes = np.quantile(np.minimum(ever / _MOST_GROWTH, early) * _MOST_GROWTH, 0.75, axis=1)
    sizes = np.maximum(np.maximum.accumulate(sizes), [s.scale or 0.0 for s in problem.states])
    largest = sizes.max(axis=1, keepdims=True)
    # A state that no probe moves, or only by rounding, may yet be moved by a law.
    return np.where(sizes > 1e-12 * largest, sizes, np.where(largest > 0, largest, 1.0))


def _peaks(simulator: Simulator, every: int) -> np.ndarray:
    """The largest magnitudes so far, over (phases, probes, samples, states)."""
    results = probe(simulator, recording=Recording(1, _SIZE_SAMPLES + 1, every))
    traces = np.array([result.trace for result in results])
    return np.maximum.accumulate(abs(traces[:, :, 0, :, simulator.kernels[0].columns.states]), 2)


def _refine_step(simulator: Simulator) -> None:
    """Halve the step until halving it again no longer moves the probes."""
    every = math.ceil(simulator.most_steps / _COMPARISONS)
    last = probe(simulator, recording=Recording(1, _COMPARISONS, every))[0]
    best_error, best_step = math.inf, simulator.step
    for _ in range(_MOST_HALVINGS + 1):
        if 2 * simulator.most_steps > MAX_STEPS:
            break
        step, every = simulator.step, 2 * every
        simulator.use_step(step / 2)
        finer = probe(simulator, recording=Recording(1, _COMPARISONS, every))[0]
        # Both steps give the same for a probe that ends within the shorter one, right or wrong.
        times = np.maximum(last.end[:, 0], finer.end[:, 0])
        unproven = (last.status == NOT_FINITE) | ((times > 0) & (times <= step / 2))
        errors, at_the_end = (
            np.where(unproven, math.inf, _errors(simulator, *pair))
            for pair in (_comparable(simulator, last, finer), (last.end, finer.end))
        )
        # Nor may the probes that are nearest to the targets at their start outvote a gross error.
        flown = at_the_end[unproven | (times > 0)]
        error = math.inf if len(flown) and np.median(flown) > _GROSS_ERROR else np.median(errors)
        if error < best_error / 4:  # a kink converges too slowly to be worth the steps
            best_error, best_step = error, step
        if error < _STEP_ERROR:
            break
        last = finer
    simulator.use_step(best_step)


def _suit_the_fmu(simulator: Simulator) -> None:
    """Some FMUs take one Euler step for each of ours. Only gross errors are worth more."""
    last = probe(simulator)[0]
    for _ in range(_FMU_HALVINGS):
        simulator.use_step(simulator.step / 2)
        finer = probe(simulator)[0]
        if np.median(_errors(simulator, last.end, finer.end)) < _FMU_ERROR:
            simulator.use_step(2 * simulator.step)
            return
        last = finer


def _comparable(
    simulator: Simulator, rough: PhaseResult, fine: PhaseResult
) -> tuple[np.ndarray, np.ndarray]:
    """Their ends. But a nearest point moves with the step, so for that a moment just after it."""
    phase = simulator.problem.phases[0]
    if phase.event is not None or phase.end_time is not None:
        return rough.end, fine.end
    assert rough.trace is not None and fine.trace is not None
    before = (fine.trace[:, 0, :, 0] <= fine.end[:, :1]).sum(axis=1)
    probes, moments = np.arange(len(before)), np.minimum(before, _COMPARISONS - 1)
    return rough.trace[probes, 0, moments], fine.trace[probes, 0, moments]
