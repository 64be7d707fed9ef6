"""Fly exported laws in Gymnasium's own environments, beside Deep Symbolic Policy's."""

import runpy
import tempfile
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from psp_control.experiments.export.run import export
from psp_control.experiments.storage.subject import Subject, Target, load_subject
from psp_control.psp.errors import InputError, PspError
from psp_control.simulation.plants.stepped.sources import runs_no_code_of_its_author, source_of


class Environment(NamedTuple):
    name: str
    rival: str = ""  # from Landajuela et al. 2021, as their script policy_eval.py gives it


# By the observation, which the example files name as the law's inputs.
ENVIRONMENTS = {
    ("c", "s", "w"): Environment("Pendulum-v1", "-2*s - (8*s + 2*w)/c"),
    # Theirs is log(cos(1))/log(v). With no force for v < 0, it gets their published 99.09.
    ("x", "v"): Environment("MountainCarContinuous-v0", "log(cos(1))/log(max(v, 0))"),
}


def compare_in_gym(targets: Sequence[Target], episodes: int = 1000) -> list[dict[str, Any]]:
    """A row for each law, after one for its rival. All meet the same starts: seeds 0, 1, ..."""
    if find_spec("gymnasium") is None:
        raise PspError(
            "This needs Gymnasium. Install it with: pip install 'psp-control[benchmark]'"
        )
    subjects = [(str(target), load_subject(target, flies=False)) for target in targets]
    entries = [(name, subject, _environment(name, subject)) for name, subject in subjects]
    rows, rivals = [], {}
    for name, subject, environment in entries:
        if environment.rival and environment not in rivals:
            rival = load_subject(subject.problem, environment.rival)
            theirs = rivals[environment] = rewards(environment.name, _exported(rival), episodes)
            rows.append(_row(environment, "Deep Symbolic Policy", rival, theirs, theirs))
        ours = rewards(environment.name, _exported(subject), episodes)
        rows.append(_row(environment, name, subject, ours, rivals.get(environment, ours)))
    return rows


def rewards(name: str, policy: Callable[..., Any], episodes: int) -> np.ndarray:
    """Each episode's total reward. The episodes run in step, so the policy works on arrays."""
    import gymnasium

    worlds = [gymnasium.make(name, disable_env_checker=True) for _ in range(episodes)]
    seen = np.array([world.reset(seed=seed)[0] for seed, world in enumerate(worlds)], dtype=float)
    totals, running = np.zeros(episodes), set(range(episodes))
    while running:
        space = worlds[0].action_space
        actions = np.array(policy(*seen.T), space.dtype).T.reshape(episodes, *space.shape or ())
        for i in list(running):
            seen[i], reward, terminated, truncated, _ = worlds[i].step(actions[i])
            totals[i] += float(reward)
            if terminated or truncated or np.isnan(totals[i]):
                running.remove(i)
    return totals


def _environment(name: str, subject: Subject) -> Environment:
    inputs, plant = tuple(subject.problem.inputs), subject.problem.plant.source
    if (
        runs_no_code_of_its_author(plant)
        and list(subject.law.inputs) == subject.problem.state_names[:-1]
    ):
        return Environment(source_of(plant).name)
    if inputs not in ENVIRONMENTS or len(subject.law.controls) > 1:
        raise InputError(
            f"{name}: Gymnasium has no match for {subject.problem.name}. Give a law for "
            "examples/pendulum.toml or examples/mountain-car.toml."
        )
    if tuple(subject.law.inputs) != inputs:
        raise InputError(f"{name}: in Gymnasium a law can read only {', '.join(inputs)}.")
    return ENVIRONMENTS[inputs]


def _exported(subject: Subject) -> Callable[..., Any]:
    """A fresh controller, as a user would import it from `psp export --to python`."""
    with tempfile.TemporaryDirectory(prefix="psp-") as folder:
        path = Path(folder, "law.py")
        own = subject.run and subject.run.law == subject.law
        export(
            subject.run if subject.run and own else subject.problem,
            "python",
            law=None if own else subject.law,
            out=path,
        )
        return runpy.run_path(str(path))["Controller"]().step


def _row(
    environment: Environment, source: str, subject: Subject, ours: np.ndarray, theirs: np.ndarray
) -> dict[str, Any]:
    def standard_error(values: np.ndarray) -> float:
        return float(values.std(ddof=1) / np.sqrt(len(values)))

    return {
        "environment": environment.name,
        "source": source,
        "law": subject.law.text,
        "size": subject.law.size,
        "mean": float(ours.mean()),
        "mean_error": standard_error(ours),
        "worst": float(ours.min()),
        "gain": float((ours - theirs).mean()),
        "gain_error": standard_error(ours - theirs),
    }
