"""Open a problem together with its stepped plant, and learn by a few flights how that behaves."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import names
from psp_control.simulation.plants.calibration import probe
from psp_control.simulation.plants.kernel.layout import (
    ENDED,
    PLANT_FAILED,
    PLANT_NOT_FINITE,
    Variation,
)
from psp_control.simulation.plants.simulator import Flights, Simulator
from psp_control.simulation.plants.stepped.hosts import described
from psp_control.simulation.plants.stepped.sources import (
    PlantName,
    names_a_plant,
    runs_no_code_of_its_author,
    source_of,
)
from psp_control.simulation.plants.stepped.starter import LONGEST_EPISODE, completed, starter_text
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.loading import Overrides, Tables, problem_from_text, text_of
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.plant import Plant
from psp_control.simulation.problem.toml_file import read_tables
from psp_control.simulation.problem.wiring import wired

_NUDGE = 0.05  # of a parameter or a start, to see whether the plant takes it up


def problem_for(
    target: str | Path | Tables, plant: PlantName | None = None, overrides: Overrides | None = None
) -> Problem:
    """Of a problem's name, file or tables, or of a plant's name alone.

    A file that leaves a part to its plant is returned with that plant, and any other without.
    """
    if names_a_plant(target) and not isinstance(target, dict):
        if plant is not None and str(plant) != str(target):
            raise InputError(f"{target} and --plant both name a plant. Give a problem file first.")
        return of_the_plant_alone(str(target), overrides)
    text, source = text_of(target)
    file = read_tables(text, source, schema.ProblemFile, schema.FORMAT)
    whole = file.plant.outputs and file.controls and file.end and file.cost and file.law.period
    if file.states or (whole and plant is None) or not (plant or file.plant.source):
        return problem_from_text(text, source, overrides)
    opened = _opened(plant, file.plant.source, source, episodes=not file.end)
    return _tried(problem_from_text(completed(text, file, opened), source, overrides), opened)


def of_the_plant_alone(plant: PlantName, overrides: Overrides | None = None) -> Problem:
    if (opened := _opened(plant, episodes=True)).is_fmu:
        raise InputError(
            f"{plant}: an FMU states no task. Write one: psp new task.toml --from {plant}"
        )
    return _tried(problem_from_text(starter_text(opened), opened.source.label, overrides), opened)


def starter_for(plant: PlantName) -> str:
    return starter_text(_opened(plant, episodes=True))


def with_plant(problem: Problem, plant: PlantName | None = None, needed: str = "") -> Problem:
    """It flies `plant` in place of any equations. `needed` names the one that a run was made on."""
    if plant is None and (problem.wiring or (problem.has_equations and not needed)):
        return problem
    if problem.wiring and problem.wiring.plant.source.given == plant:
        return problem
    problem = without_plant(problem)
    return _tried(problem, _opened(plant, needed or problem.plant.source, problem.source))


def without_plant(problem: Problem) -> Problem:
    """As its file has it."""
    if not problem.wiring:
        return problem
    only = problem.case if len(problem.cases) == 1 else None
    bare = problem_from_text(problem.text, problem.source, problem.overrides, only)
    return replace(bare, name=problem.name)


def _opened(
    plant: PlantName | None, named: str = "", source: str = "", episodes: bool = False
) -> Plant:
    """A file's own word for its plant counts only if that runs none of its author's code."""
    if plant is None and not runs_no_code_of_its_author(named):
        raise InputError(
            f"{source}: this needs its plant. No file can make psp run code, so name the plant "
            f"in each command: --plant {named if names_a_plant(named) else 'FILE.py:CLASS'}"
        )
    opened = described(source_of(named if plant is None else plant))
    if not episodes or opened.is_fmu or opened.steps:
        return opened
    if not opened.listed("input"):
        raise InputError(
            f"{opened.source.label}: it has no action_space. Give it one, or write a problem file "
            "with [controls] and [end]."
        )
    trial = wired(problem_from_text(starter_text(opened), opened.source.label), opened)
    ends = probe(Simulator(trial))[0]
    steps = set(ends.steps[ends.status == ENDED].astype(int).tolist())
    if steps == {LONGEST_EPISODE}:
        raise InputError(
            f"{opened.source.label}: no episode ended in {LONGEST_EPISODE:,} steps. Let its step "
            "return truncated, or write a problem file with end.time."
        )
    return replace(opened, steps=steps.pop()) if len(steps) == 1 else opened


def _tried(problem: Problem, plant: Plant) -> Problem:
    """Wired to the plant, once probes have shown that it flies, and whether its seed matters."""
    simulator = Simulator(wired(problem, plant))
    first, other = (probe(simulator, Flights(seed))[0] for seed in (-1, -2))
    statuses = np.append(first.status, other.status)
    if ((statuses >= PLANT_FAILED) & (statuses <= PLANT_NOT_FINITE)).all() and not (
        first.steps.max() > 1 or other.steps.max() > 1
    ):
        raise InputError(f"Every trial flight failed at once: {plant.told[statuses[0]]}")
    random = not np.array_equal(first.end, other.end, equal_nan=True)
    found = wired(problem, replace(plant, random=random))
    assert found.wiring is not None
    notes = tuple(
        f"The plant does not respond to {name}, so the file's changes of it are not flown."
        for name in _ignored(found, simulator, first.end)
    )
    return replace(found, wiring=replace(found.wiring, notes=found.wiring.notes + notes))


def _ignored(problem: Problem, simulator: Simulator, ends: np.ndarray) -> list[str]:
    """The parameters and starts that the file varies, and that change no probe."""
    disturbances, start, found = problem.disturbances, problem.start(), []
    varied = [s.name for s in (*disturbances.dispersion, *disturbances.noise) if s.active]
    varied += [*problem.overrides, *problem.cases.get(problem.case, ())]
    noisy = {spread.name for spread in disturbances.noise if spread.active}
    assert problem.wiring is not None
    felt = [*problem.formulas, *(formula for _, formula in problem.wiring.inputs)]
    read = {name for formula in felt for name in names(formula)} - set(problem.state_names)
    for name in dict.fromkeys([*varied, *(parameter.name for parameter in problem.free)]):
        if name in read or name not in start:
            if name not in read and name not in (*problem.overrides, *problem.parameters):
                found.append(name)  # a state that the plant does not report
            continue
        change = _NUDGE * (abs(start[name]) or 1.0)
        moved = Variation(
            start=tuple(change * (own == name) for own in problem.state_names),
            parameters=tuple(x + change * (own == name) for own, x in problem.parameters.items()),
        )
        same = np.array_equal(probe(simulator, Flights(-1, variation=moved))[0].end, ends, True)
        found += [name] if same else [f"the noise on {name}"] * (name in noisy)
    return found
