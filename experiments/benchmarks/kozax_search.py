"""Kozax's genetic programming, on a simulation in JAX. Kozax is never a dependency of ours."""

import contextlib
import gc
import io
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psp_control.experiments.benchmarks.peers import OPERATORS, Found, node
from psp_control.experiments.benchmarks.peers_simulation import STEPS, LanderState, PeerSimulation
from psp_control.psp.formula.nodes import Const, Formula, Name
from psp_control.simulation.problem.model import Problem

_IN_JAX = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "min": "minimum",
    "max": "maximum",
}
_COMPILING = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")


class Improvement(NamedTuple):
    seconds: float
    flights: int
    training_score: float
    trees: list[Formula]


def kozax(problem: Problem, seed: int, seconds: float, cache: Path) -> Iterator[Found]:
    jax = start_jax(cache)
    simulation = PeerSimulation(problem, jax.numpy, "jax")
    noise = jax.numpy.asarray(simulation.training_noise(seed))

    def score(candidate: Any, data: Any, evaluate_trees: Callable[..., Any]) -> Any:
        def tree(*inputs: Any) -> Any:
            return evaluate_trees(candidate, jax.numpy.array(inputs))[0]

        return jax.vmap(lambda noise: fly_in_jax(simulation, tree, noise))(data[0]).mean()

    strategy = strategy_for(
        score,
        dict.fromkeys(OPERATORS),
        variable_list=[simulation.scaling.names],
        population_size=60,
    )
    for step in improvements(strategy, (noise,), len(noise), seed, seconds):
        law = simulation.scaling.law(step.trees[0])
        yield Found(step.seconds, step.flights, step.training_score, law)


def start_jax(cache: Path) -> Any:
    os.environ["PJRT_NPROC"] = "1"  # one core; read when JAX starts
    import jax

    jax.config.update("jax_compilation_cache_dir", str(cache))  # spares later seeds the wait
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.clear_caches()  # or the code of three runs uses up the process's memory maps
    gc.collect()
    return jax


def strategy_for(
    score: Callable[..., Any], chances: Mapping[str, float | None], **settings: Any
) -> Any:
    """`chances` names the operators. None leaves the chance of one to Kozax."""
    import jax.numpy as jnp

    operators = [
        {"string": name, "fn": getattr(jnp, _IN_JAX.get(name, name)), "arity": OPERATORS[name]}
        | ({} if chance is None else {"prob": chance})
        for name, chance in chances.items()
    ]
    with contextlib.redirect_stdout(io.StringIO()):  # Kozax prints as it loads
        from kozax.fitness_functions.base_fitness_function import BaseFitnessFunction
        from kozax.genetic_programming import GeneticProgramming

        class Fitness(BaseFitnessFunction):
            def __call__(self, candidate: Any, data: Any, tree_evaluator: Any) -> Any:
                return score(candidate, data, tree_evaluator)

        return GeneticProgramming(
            num_generations=1,  # only `fit` reads it
            fitness_function=Fitness(),
            operator_list=operators,
            max_nodes=15,
            constant_optimization=True,
            optimize_constants_elite=4,
            **settings,
        )


def improvements(
    strategy: Any, data: Any, flights_each: int, seed: int, seconds: float
) -> Iterator[Improvement]:
    """The loop of Kozax's `fit`, with a clock that stands still while JAX compiles."""
    import jax

    compiling = 0.0

    def note(event: str, duration_secs: float, **_: Any) -> None:
        nonlocal compiling
        compiling += duration_secs if event.endswith(_COMPILING) else 0.0

    key, first = jax.random.split(jax.random.PRNGKey(seed))
    fitness, population = strategy.evaluate_population(
        strategy.initialize_population(first), data, first
    )
    # That first generation, which compiles nearly everything, is free.
    population = jax.block_until_ready(strategy.evolve_population(population, fitness, first))
    jax.monitoring.register_event_duration_secs_listener(note)
    started, elapsed, best, flights = time.perf_counter(), 0.0, strategy.max_fitness, 0
    while elapsed < seconds:
        key, for_scoring, for_breeding = jax.random.split(key, 3)
        fitness, population = strategy.evaluate_population(population, data, for_scoring)
        scores, candidates = (np.asarray(part) for part in strategy.pareto_front)
        elapsed = time.perf_counter() - started - compiling
        flights += fitness.size * flights_each
        if scores.min() < best:
            best, winner = float(scores.min()), candidates[scores.argmin()]
            trees = [_to_formula(rows, -1, strategy.node_to_string) for rows in winner]
            yield Improvement(elapsed, flights, best, trees)
        population = strategy.evolve_population(population, fitness, for_breeding)
    jax.monitoring.unregister_event_duration_listener(note)


def fly_in_jax(simulation: PeerSimulation, tree: Callable[..., Any], noise: Any) -> Any:
    import jax
    import jax.numpy as jnp

    def step(state: LanderState, given: Any) -> tuple[LanderState, None]:
        later = simulation.advance(tree, state, *given)
        return jax.tree.map(lambda old, new: jnp.where(state.ended, old, new), state, later), None

    start = jax.tree.map(jnp.float32, simulation.start(tree))._replace(ended=jnp.bool(False))
    end, _ = jax.lax.scan(step, start, (jnp.arange(STEPS) * simulation.dt, noise))
    return jnp.where(jnp.isfinite(sum(end.values)), simulation.score(end), jnp.inf)


def _to_formula(rows: np.ndarray, place: int, symbols: dict[int, str]) -> Formula:
    """A row holds a node's kind, the rows of its arguments and its value. Kind 1 is a constant."""
    kind, *arguments = map(int, rows[place, :-1])
    if kind == 1:
        return Const(float(rows[place, -1]))
    if symbols[kind] not in OPERATORS:
        return Name(symbols[kind])
    used = arguments[: OPERATORS[symbols[kind]]]
    return node(symbols[kind], *[_to_formula(rows, row, symbols) for row in used])
