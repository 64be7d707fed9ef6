"""All that theory has to offer for one problem."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Formula, call, names
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.search.sketch import Sketch
from psp_control.simulation.plants.simulator import Simulator
from psp_control.simulation.search.sketches.descending import descending_sketches, pulls_of
from psp_control.simulation.search.sketches.energy import energies_of
from psp_control.simulation.search.sketches.goals import goals_of
from psp_control.simulation.search.sketches.reach_and_hold import Swing
from psp_control.simulation.search.sketches.steering import steering_sketches
from psp_control.simulation.structure.cloud import POINTS, Cloud, on_the_way, swinging
from psp_control.simulation.structure.drive import drive_of

_MOST_ENERGIES = 3


class Suggestions(NamedTuple):
    sketches: Sequence[Sketch] = ()
    terms: Sequence[Formula] = ()  # of the inputs


def for_guidance(
    simulator: Simulator, inputs: Sequence[str], taken: Collection[str]
) -> Suggestions:
    """For a task that ends when it arrives. `taken` are the names that no term may have."""
    problem, goals = simulator.problem, goals_of(simulator.problem)
    if not (goals and _has_one_model(simulator)) or problem.phases[0].end_time is not None:
        return Suggestions()
    with np.errstate(all="ignore"):
        cloud = on_the_way(simulator, inputs, [part for goal in goals for part in goal.parts])
        if not _is_filled(cloud):
            return Suggestions()
        written = [cloud.error_in_inputs(part) for goal in goals for part in goal.parts]
        terms = [error for error in written if error and len(names(error)) > 1]
        if (drive := drive_of(cloud, simulator.middles, simulator.half_ranges)) is None:
            return Suggestions([], terms)
        pulls = pulls_of(cloud, drive, goals)
        sketches = [
            *steering_sketches(cloud, drive, goals, taken),
            *descending_sketches(cloud, drive, pulls, taken),
        ]
    for pull in pulls:
        ways = [fit.formula for fit in pull.components if fit.parts]
        terms += [simplify(call("*", pull.error or 1.0, way)) for way in ways]
    return Suggestions(sketches, terms)


def for_a_far_equilibrium(
    simulator: Simulator,
    inputs: Sequence[str],
    taken: Collection[str],
    equilibrium: np.ndarray,
    controls: np.ndarray,
    holding: Sequence[Sequence[Formula]],
) -> Suggestions:
    """For an equilibrium of these states and controls, which the laws `holding` cannot reach."""
    if not _has_one_model(simulator):
        return Suggestions()
    with np.errstate(all="ignore"):
        cloud = swinging(simulator, inputs, equilibrium, controls)
        drive = (
            drive_of(cloud, simulator.middles, simulator.half_ranges) if _is_filled(cloud) else None
        )
        if drive is None or drive.angles:
            return Suggestions()
        energies = energies_of(cloud, drive, controls, equilibrium)[:_MOST_ENERGIES]
        swings = [
            Swing(cloud, equilibrium, law, controls, simulator.half_ranges) for law in holding
        ]
        terms = [swings[0].excess(energy) for energy in energies[:1]]
        terms += [
            input_gain.formula
            for energy in energies[:1]
            for input_gain in energy.input_gains
            if input_gain.parts
        ]
        return Suggestions([s for swing in swings for s in swing.sketches(energies, taken)], terms)


def _has_one_model(simulator: Simulator) -> bool:
    """Whether one set of equations tells all that the controls do."""
    return len(simulator.problem.phases) == 1 and bool(simulator.problem.control_names)


def _is_filled(cloud: Cloud) -> bool:
    return bool(cloud.inputs) and cloud.states.shape[1] > POINTS / 4
