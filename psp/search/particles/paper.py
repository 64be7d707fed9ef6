"""Particle swarm programming as Pourbaghi et al. (2025) published it. A round is one iteration."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name, call, map_constants
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.evaluator import JUDGING_SEED, Evaluator
from psp_control.psp.search.finishing.certify import certify, score_exactly
from psp_control.psp.search.loop.front import with_entries
from psp_control.psp.search.loop.state import Map, PaperSwarm, SearchState
from psp_control.psp.search.objective import Cases, Objective, Signal
from psp_control.psp.search.particles.decoding import Grammar, decode
from psp_control.psp.search.particles.swarm import Swarm
from psp_control.psp.search.plan import Plan

_COMPONENTS = 51  # the number of tokens, and 50 tokens
_PATIENCE, _PROGRESS = 100, 1e-3  # it stops when so many iterations gain less than this share
_RANDOM_CASES = 16
_FAR = 0.25  # of a particle's best score


class _Table(NamedTuple):
    particles: int
    inertia: float
    damping: float
    functions: tuple[str, ...]
    largest_constant: float


_OPEN_LOOP = _Table(150, 0.8, 0.999, ("(",), 5.0)
_CLOSED_LOOP = _Table(200, 0.7, 0.998, ("(", "pow", "exp", "sign", "tanh", "floor"), 10.0)


def advance(
    objective: Objective, plan: Plan, state: SearchState, spread: Map, cases: float
) -> SearchState:
    table = _OPEN_LOOP if [s.name for s in objective.inputs] == ["t"] else _CLOSED_LOOP
    rng = plan.rng(state.round, 0)
    if state.swarm is None:
        components = _COMPONENTS * len(objective.outputs) + len(objective.free)
        swarm, trail = Swarm.scattered(table.particles, components, rng), []
    else:
        stored = state.swarm
        bests = np.array(stored.best_positions), np.array([*map(_number, stored.best_scores)])
        swarm = Swarm(np.array(stored.positions), np.array(stored.velocities), *bests)
        trail = [_number(score) for score in stored.trail]
        swarm.move(table.inertia * table.damping ** (state.round - 1), rng)
    many = _RANDOM_CASES if objective.random else 1
    positions = swarm.positions[: max(1, int(min(cases / many, table.particles)))]
    shares = np.array_split(np.arange(len(positions)), plan.islands)
    chunks = [(objective, table, positions[i], swarm.best_scores[i]) for i in shares]
    scores = np.full(table.particles, math.inf)
    scores[: len(positions)] = np.concatenate(list(spread(_score_particles, chunks)))
    context = plan.context(Evaluator(objective), state.round, 0)
    if state.round == 0 and plan.guess:
        state = with_entries(state, [score_exactly(context, plan.guess)])
    if scores.min() < swarm.best_scores.min():
        best = _candidate(objective, table, swarm.positions[np.argmin(scores)]).simplified()
        if best.size <= plan.constraints.max_size:
            with np.errstate(all="ignore"):
                state = with_entries(state, [certify(context, best, state.front)])
    swarm.tell(scores)
    trail = [*trail[-_PATIENCE:], float(swarm.best_scores.min())]
    stalled = len(trail) > _PATIENCE and not trail[0] - trail[-1] >= _PROGRESS * abs(trail[-1])
    return state.model_copy(
        update={
            "swarm": PaperSwarm(
                positions=swarm.positions.tolist(),
                velocities=swarm.velocities.tolist(),
                best_positions=swarm.best_positions.tolist(),
                best_scores=[_stored(score) for score in swarm.best_scores.tolist()],
                trail=[_stored(score) for score in trail],
            ),
            "cases": state.cases + many * len(positions) + context.evaluator.cases,
            "stopped": "converged" if stalled else None,
        }
    )


def _score_particles(task: tuple[Objective, _Table, np.ndarray, np.ndarray]) -> np.ndarray:
    """Particles that differ only in their constants run side by side.

    The swarm needs a score only if it beats that particle's best. So one that is far from doing so
    at a coarse stride is spared the exact run.
    """
    objective, table, positions, bests = task
    candidates = [_candidate(objective, table, position) for position in positions]
    by_structure: dict[Program, list[int]] = defaultdict(list)
    for i, candidate in enumerate(candidates):
        by_structure[candidate.program.mapped(lambda f: map_constants(f, lambda _: 0.5))].append(i)
    scores, evaluator = np.full(len(positions), math.inf), Evaluator(objective)
    cases = Cases(JUDGING_SEED, _RANDOM_CASES if objective.random else 1)
    coarse = cases._replace(stride=objective.strides[0])
    for program, group in by_structure.items():
        rows = np.array([candidates[i].row() for i in group])
        prepared, bar = evaluator.prepare(program), bests[group]
        with np.errstate(all="ignore"):
            if coarse.stride > 1 and np.isfinite(bar).all():
                rough = prepared.score(rows, coarse).graded.mean(axis=1)
                if not np.any(rough < bar + _FAR * abs(bar - objective.ranking.origin)):
                    continue
            scores[group] = prepared.score(rows, cases).graded.mean(axis=1)
    return np.where(np.isfinite(scores), scores, math.inf)


def _candidate(objective: Objective, table: _Table, position: np.ndarray) -> Candidate:
    variables = [_variable(signal) for signal in objective.inputs]
    grammar = Grammar(variables, "+-*", table.functions, table.largest_constant)
    values, ends = position.tolist(), _COMPONENTS * len(objective.outputs)
    formulas = [decode(values[i : i + _COMPONENTS], grammar) for i in range(0, ends, _COMPONENTS)]
    free = zip(objective.free, values[ends:], strict=True)
    return Candidate.of(formulas, [r.middle + r.half * (2 * x - 1) for r, x in free])


def _variable(signal: Signal) -> Formula:
    error = call("-", Name(signal.name), signal.target) if signal.target else Name(signal.name)
    return error if signal.paper_unit == 1 else call("/", error, signal.paper_unit)


def _number(stored: float | None) -> float:
    return math.inf if stored is None else stored


def _stored(score: float) -> float | None:
    return score if math.isfinite(score) else None
