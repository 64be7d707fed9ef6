"""Starts bred by differential evolution, for problems on which simple ramps lead astray.

Each start has its own kind of control, number of pieces, duration and seed, so that they differ.
A fixed number of generations is flown, so the clock plays no part.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import differential_evolution

from psp_control.psp.formula.nodes import Const, names
from psp_control.simulation.optimum.model.equations import RUNNING_COST, TIME, Equations
from psp_control.simulation.optimum.model.trajectory import Arc, Trajectory
from psp_control.simulation.optimum.starts.guess import Start
from psp_control.simulation.optimum.starts.trials import Pilot, Trials, latest_end
from psp_control.simulation.problem.model import half_range, middle

_MEMBERS, _GENERATIONS = 40, 40
_FEWEST_STEPS, _MOST_STEPS = 150, 1000  # of a flight; more steps leave fewer generations
_COST_WEIGHT = 0.02  # of the first generation's spread of costs, against its typical miss
_LOST = 1e6  # the merit of a flight that blows up at once


class _Kind(NamedTuple):
    shape: str
    knots: int  # in each phase
    duration: float  # of the longest. A flight of fixed length is held still for the rest of it


_KINDS = (
    _Kind("piecewise", 2, 1.0),
    _Kind("feedback", 2, 1.0),
    _Kind("switching", 6, 0.3),
    _Kind("piecewise", 8, 0.5),
    _Kind("switching", 8, 1.0),
    _Kind("feedback", 2, 0.3),
    _Kind("piecewise", 5, 0.2),
    _Kind("piecewise", 4, 1.0),
    _Kind("switching", 14, 1.0),
    _Kind("feedback", 2, 0.7),
    _Kind("switching", 4, 0.5),
    _Kind("piecewise", 12, 1.0),
)
_HOLDING = 3.0  # the running cost while held counts so many times, since it will not stay there


def bred_start(equations: Equations, number: int) -> Start | None:
    """The start of this number in an endless series. None if every flight blows up."""
    random = np.random.default_rng(number)
    kind = _KINDS[number % len(_KINDS)]
    family = _Family(equations, kind, random)
    first = random.uniform(-1, 1, (_MEMBERS, family.genes))
    family.merits(first.T)
    differential_evolution(
        family.merits,
        [(-1, 1)] * family.genes,
        maxiter=max(_GENERATIONS * _FEWEST_STEPS // family.steps, _GENERATIONS // 3),
        init=first,
        seed=number,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    if family.best is None:
        return None
    return Start(family.best, family.reach, f"{kind.shape} controls", near=True, astray=True)


class _Family:
    """Flights from genes in [-1, 1]: the free parameters, then each phase's knots and gains."""

    def __init__(self, equations: Equations, kind: _Kind, random: np.random.Generator) -> None:
        self.equations, self.kind = equations, kind
        problem, phases = equations.problem, equations.phases
        steps = problem.max_time / problem.step if problem.step else 0
        self.steps = math.ceil(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))
        controls, states = equations.u.numel(), len(problem.states)
        self._gains = controls * (states + 1) if kind.shape == "feedback" else 0
        self._sets = len(phases) if kind.knots > 2 else 1  # the simplest kinds fly all phases alike
        self.genes = len(problem.free) + self._sets * (controls * kind.knots + self._gains)
        end_time = phases[-1].phase.end_time
        timing = np.array(
            [p.name in names(end_time or Const(0.0)) for p in problem.free], dtype=bool
        )
        self._holds = kind.duration < 1 and end_time is not None and not timing.any()
        # A free parameter that sets the end keeps to a part of its range, so that durations differ.
        span = equations.free_high - equations.free_low
        self._free_low = equations.free_low + span * np.where(timing, kind.duration / 2, 0)
        self._free_span = span * np.where(timing, kind.duration / 2, 1)
        self._boost = 10 ** random.uniform(-0.5, 1.5)  # an unbounded control has no known size
        gains = ca.SX.sym("gains", controls, states)
        moved = equations.z[:TIME] - equations.initial(equations.p)[:TIME]
        feedback = (equations.u + ca.mtimes(gains, moved), ca.vec(gains.T)) if self._gains else ()
        self._pilots = [Pilot(equations, phase, *feedback) for phase in phases]
        self._typical: dict[object, np.ndarray] = {}  # fixed by the first generation
        self.reach = np.zeros(states + 2)
        self.best: Trajectory | None = None
        self._best_merit = _LOST
        if self._gains:  # flights without feedback tell the sizes of the states
            self.merits(random.uniform(-1, 1, (self.genes, _MEMBERS)))

    def merits(self, columns: np.ndarray) -> np.ndarray:
        equations, genes, members = self.equations, columns.T, np.arange(columns.shape[1])
        free_genes, others = np.split(genes, [equations.p.numel()], axis=1)
        free = self._free_low + (free_genes + 1) / 2 * self._free_span
        z = equations.initial.map(len(genes))(free.T).full().T
        merits, flown = np.zeros(len(genes)), []
        for pilot, own in zip(self._pilots, itertools.cycle(np.split(others, self._sets, axis=1))):
            z = pilot.phase.entered(z, free)
            trials, is_last = self._fly(pilot, z, free, own), pilot is self._pilots[-1]
            by_step = self._merits_by_step(trials, is_last)
            last = by_step.argmin(axis=0)
            merits += by_step[last, members]
            z = trials.z[last, members]
            flown.append((trials, last))
        if not self.reach.any():
            self.reach = np.max([trials.reach() for trials, _ in flown], axis=0)
        if merits[best := int(merits.argmin())] < self._best_merit:
            self._best_merit = merits[best]
            arcs = [trials.arc(best, last[best]) for trials, last in flown]
            if self._holds:
                end = latest_end(equations, equations.phases[-1], free)[best]
                arcs[-1] = _held_until(arcs[-1], end)
            self.best = Trajectory(arcs, free[best])
        return np.minimum(merits, _LOST)

    def _fly(self, pilot: Pilot, z: np.ndarray, free: np.ndarray, genes: np.ndarray) -> Trials:
        phase, knots = pilot.phase.phase, self.kind.knots
        duration = latest_end(self.equations, pilot.phase, free) - z[:, TIME]
        if phase.end_time is None or (self._holds and pilot is self._pilots[-1]):
            duration *= self.kind.duration
        duration = np.maximum(duration, 1e-3 * phase.max_time)
        gain_genes, knot_genes = np.split(genes, [self._gains], axis=1)
        places = np.linspace(0, knots - 1, self.steps // len(self._pilots) + 5)
        hats = np.maximum(0, 1 - abs(places[:, None] - np.arange(knots)))
        levels = np.tensordot(
            hats, knot_genes.reshape(len(genes), len(phase.controls), knots), (1, 2)
        )
        widths = np.array(
            [
                half_range(c) * (self._boost if np.isinf(c.high - c.low) else 1)
                for c in phase.controls
            ]
        )
        gains = None
        if self._gains:
            by_control = gain_genes.reshape(len(genes), len(widths), -1)
            strength = 10 ** (1.5 * by_control[..., :1])
            sizes = np.where(self.reach[:TIME] > 0, self.reach[:TIME], np.inf)
            # Cubes make most terms small, so that one state often leads.
            gains = (widths[:, None] * strength * by_control[..., 1:] ** 3 / sizes).reshape(
                len(z), -1
            )
            levels = levels**3
        # Overshooting the bounds makes full throttle, which many optima use, common.
        levels = np.sign(levels) if self.kind.shape == "switching" else 1.3 * levels
        schedule = np.array([middle(control) for control in phase.controls]) + widths * levels
        return pilot.fly(z, schedule, free, duration, gains)

    def _merits_by_step(self, trials: Trials, is_last: bool) -> np.ndarray:
        """Of each flight, if it ended at each step."""
        holds = is_last and self._holds
        if holds:
            z = trials.z.copy()
            left = latest_end(self.equations, trials.phase, trials.free) - z[..., TIME]
            running = trials.along(trials.phase.rates)[..., RUNNING_COST]
            z[..., RUNNING_COST] += left * np.maximum(running, _HOLDING * running)
            z[..., TIME] += left
            trials = replace(trials, z=z)
        ends, path, usable = trials.excesses()
        usable[:3] = False
        usable, name = usable if holds else trials.may_end(usable), trials.phase.phase.name
        merits = np.zeros(usable.shape)
        for key, excess in (("ends", ends), ("path", path)):
            if (name, key) not in self._typical:
                self._typical[name, key] = _positive(np.median(excess.max(axis=0), axis=0))
            merits += np.linalg.norm(excess / self._typical[name, key], axis=2)
        if is_last:
            costs = trials.along(self.equations.cost)[..., 0]
            usable &= np.isfinite(costs)
            if usable.any():
                if "cost" not in self._typical:
                    self._typical["cost"] = np.quantile(costs[usable], [0.05, 0.5])
                low, usual = self._typical["cost"]
                merits += _COST_WEIGHT * np.arcsinh((costs - low) / _positive(usual - low))
        return np.where(usable & np.isfinite(merits), merits, 2 * _LOST)


def _held_until(arc: Arc, end: float) -> Arc:
    """Such a start lets the solver balance on an unstable point, which no trial flight can."""
    z, u = (np.tile(values[-1, -1], (1, 2, 1)) for values in (arc.z, arc.u))
    z[0, 1, TIME] = end
    return Arc(np.concatenate([arc.z, z]), np.concatenate([arc.u, u]))


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
