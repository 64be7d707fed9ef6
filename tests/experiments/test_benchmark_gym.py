from pathlib import Path

import numpy as np
import pytest

from psp_control.experiments.benchmarks.gym import compare_in_gym
from psp_control.experiments.export.run import export
from psp_control.psp.errors import InputError
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

gymnasium = pytest.importorskip("gymnasium")

EXAMPLES = Path(__file__).parents[2] / "examples"


def episode(name, law, start):
    world = gymnasium.make(name)
    world.reset(seed=0)
    world.unwrapped.state = np.array(start)
    seen = world.unwrapped._get_obs() if name == "Pendulum-v1" else start
    total, arrived, out_of_time = 0.0, False, False
    while not (arrived or out_of_time):
        seen, reward, arrived, out_of_time, _ = world.step([float(law(*seen))])
        total += reward
    return 100 * arrived - total


@pytest.mark.slow
@pytest.mark.parametrize(
    "file, name, formula, error",
    [
        ("pendulum", "Pendulum-v1", "2*sign(w)", 0.01),  # spins at the speed limit
        ("pendulum", "Pendulum-v1", "-2*s", 0.01),
        ("mountain-car", "MountainCarContinuous-v0", "0.3*sign(v)", 0.03),  # hits the wall
    ],
)
def test_an_example_costs_what_gymnasium_charges(file, name, formula, error):
    problem = load_problem(EXAMPLES / f"{file}.toml")
    law = read_law(problem, formula)
    flights = [fly(problem, law, seed=0, number=number) for number in range(8)]
    starts = [[flight.trajectory[state][0] for state in problem.state_names] for flight in flights]
    theirs = np.mean([episode(name, law, start) for start in starts])
    assert np.mean([flight.cost for flight in flights]) == pytest.approx(theirs, rel=error)


@pytest.mark.slow
def test_the_rival_gets_its_published_reward_and_an_idle_law_none(tmp_path):
    export(EXAMPLES / "mountain-car.toml", "json", law="0", out=tmp_path / "idle.json")
    rival, idle = compare_in_gym([tmp_path / "idle.json"], episodes=30)
    assert rival["mean"] == pytest.approx(99.09, abs=0.05)
    assert (idle["mean"], idle["gain"]) == (0, pytest.approx(-rival["mean"]))


def test_a_law_for_another_problem_is_refused(tmp_path):
    export("lunar-descent", "json", law="3", out=tmp_path / "law.json")
    with pytest.raises(InputError, match="no match for lunar-descent"):
        compare_in_gym([tmp_path / "law.json"])
