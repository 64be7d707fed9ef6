"""DEAP's genetic programming, on a simulation in Python as its users run it, or on our kernel."""

import copy
import math
import operator
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from deap import algorithms, base, gp, tools

from psp_control.experiments.benchmarks.peers import OPERATORS, Found, Scaling, node
from psp_control.experiments.benchmarks.peers_simulation import FLOATS, STEPS, PeerSimulation
from psp_control.psp.formula.bytecode import LANES
from psp_control.psp.formula.nodes import Const, Formula, Name
from psp_control.simulation.plants.flight import scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Problem

_FUNCTIONS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "abs": abs,
    "min": min,
    "max": max,
    "square": lambda x: x * x,
}
_WORDS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}  # DEAP needs names
_SYMBOLS = {word: symbol for symbol, word in _WORDS.items()}
_MOST_NODES = 50


class _Fitness(base.Fitness):
    weights = (-1.0,)


class _Individual(gp.PrimitiveTree):
    def __init__(self, content: Any) -> None:
        super().__init__(content)
        self.fitness = _Fitness()

    def __deepcopy__(self, memo: Any) -> "_Individual":
        clone = _Individual(self)
        clone.fitness = copy.deepcopy(self.fitness)
        return clone


def deap_on_python(problem: Problem, seed: int, seconds: float) -> Iterator[Found]:
    simulation = PeerSimulation(problem, FLOATS, "math")
    noise, primitives = simulation.training_noise(seed).tolist(), _primitives(simulation.scaling)

    def score(individual: Any) -> float:
        tree = gp.compile(individual, primitives)
        return sum(fly_in_python(simulation, tree, factors) for factors in noise) / len(noise)

    # Few candidates fit into the time, so a small population gets more generations out of them.
    return _evolve(simulation.scaling, score, len(noise), 60, seed, seconds)


def fly_in_python(simulation: PeerSimulation, tree: Callable[..., float], noise: Any) -> float:
    try:
        state = simulation.start(tree)
        for number, factors in enumerate(noise):
            state = simulation.advance(tree, state, number * simulation.dt, factors)
            if state.ended:
                break
        score = simulation.score(state)
    except (ArithmeticError, ValueError):
        return math.inf
    return score if math.isfinite(score + sum(state.values)) else math.inf


def deap_on_kernel(problem: Problem, seed: int, seconds: float) -> Iterator[Found]:
    scaling, scorer = Scaling(problem), scorer_for(problem)
    simulator, noisy = scorer.simulator, problem.disturbances.random
    stride = max(1, simulator.most_steps // STEPS)
    flights = Flights(seed, 0, LANES if noisy else 1, noisy, stride)

    def score(individual: Any) -> float:
        programs = simulator.compile([scaling.formula(to_formula(individual))])
        results = simulator.run(programs, programs[0].constants[None], flights)
        return float(np.mean(scorer.scores(results).graded))

    return _evolve(scaling, score, flights.many, 300, seed, seconds)


def to_formula(individual: Any) -> Formula:
    stack: list[Formula] = []
    for gene in reversed(individual):
        if gene.arity:
            arguments = [stack.pop() for _ in range(gene.arity)]
            stack.append(node(_SYMBOLS.get(gene.name, gene.name), *arguments))
        else:
            stack.append(Name(gene.value) if isinstance(gene.value, str) else Const(gene.value))
    return stack[0]


def _primitives(scaling: Scaling) -> Any:
    primitives = gp.PrimitiveSet("law", len(scaling.names))
    primitives.renameArguments(**{f"ARG{i}": name for i, name in enumerate(scaling.names)})
    for symbol, arity in OPERATORS.items():
        function = _FUNCTIONS.get(symbol) or getattr(math, symbol)
        primitives.addPrimitive(function, arity, _WORDS.get(symbol, symbol))
    primitives.addEphemeralConstant("constant", partial(random.gauss, 0.0, 1.0))
    return primitives


def _mutate(primitives: Any, individual: Any) -> tuple[Any]:
    """DEAP does not tune constants, so half of the mutations nudge one, as its users often add."""
    constants = [i for i, gene in enumerate(individual) if gene.name == "constant"]
    if not constants or random.random() < 0.5:
        return gp.mutUniform(individual, partial(gp.genGrow, min_=0, max_=2), primitives)
    place = random.choice(constants)
    individual[place] = copy.copy(individual[place])
    individual[place].value += random.gauss(0.0, 10 ** random.uniform(-3, 0))
    return (individual,)


def _evolve(
    scaling: Scaling,
    score: Callable[[Any], float],
    flights: int,
    members: int,
    seed: int,
    seconds: float,
) -> Iterator[Found]:
    """`eaSimple` with a clock, an elite, and no tree flown twice."""
    random.seed(seed)  # DEAP draws from Python's global generator
    primitives, toolbox = _primitives(scaling), base.Toolbox()
    limited = gp.staticLimit(len, _MOST_NODES)
    toolbox.register("mate", limited(gp.cxOnePoint))
    toolbox.register("mutate", limited(lambda individual: _mutate(primitives, individual)))
    started, best, known = time.perf_counter(), math.inf, dict[str, float]()
    population = [_Individual(gp.genHalfAndHalf(primitives, 1, 4)) for _ in range(members)]
    while True:
        for individual in population:
            if (text := str(individual)) not in known:
                known[text] = score(individual)
            individual.fitness.values = (known[text],)
            elapsed = time.perf_counter() - started
            if known[text] < best:
                best = known[text]
                yield Found(
                    elapsed, len(known) * flights, best, scaling.law(to_formula(individual))
                )
            if elapsed >= seconds:
                return
        parents = tools.selTournament(population, members - 1, tournsize=3)
        population = tools.selBest(population, 1) + algorithms.varAnd(parents, toolbox, 0.7, 0.4)
