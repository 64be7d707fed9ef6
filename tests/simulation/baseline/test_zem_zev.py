import numpy as np
import pytest
from pytest import approx

from psp_control.psp.errors import InputError
from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.baseline.classical import classical_baseline
from psp_control.simulation.baseline.point_mass import find_point_mass
from psp_control.simulation.baseline.zem_zev import Gate, direct_law, law_through
from psp_control.simulation.plants.flight import fly, fly_many
from psp_control.simulation.problem.loading import load_problem, problem_from_text

CRANE = """
format = 1
states.height = { initial = 9, rate = "climb" }
states.climb = { initial = -2, rate = "pull/4 - 3" }
controls.pull = {}
end.max_time = 20
targets = { height = { value = 1, tolerance = 0.1 }, climb = { value = 0, tolerance = 0.1 } }
cost.running = "pull^2"
"""


def test_it_commands_the_cubic_that_meets_the_gate():
    problem = problem_from_text(CRANE, "crane.toml")
    law = law_through(problem, find_point_mass(problem), [Gate(5, [1], [-1])])
    # height = 9 - 2 t + a t^2 + b t^3, which is 1 at t = 5 with the slope -1
    a, _ = np.linalg.solve([[25, 125], [10, 75]], [1 - 9 + 10, -1 + 2])
    assert evaluate(law.formulas[0], problem.start()) == approx(4 * (2 * a + 3))


@pytest.mark.slow
def test_on_mars_it_needs_a_waypoint():
    problem = load_problem("mars-descent")
    assert not fly(problem, direct_law(problem, find_point_mass(problem))).success
    flown = fly_many(problem, classical_baseline(problem), 0, 0, 1000)
    assert np.mean(flown.failure == "") > 0.99
    assert 399.5 < flown.cost.mean() < 1.1 * 399.5


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (load_problem("lunar-two-phase"), "several phases"),
        (problem_from_text(CRANE.replace('"climb"', '"-climb^3"'), "odd"), "as many controls"),
        (problem_from_text(CRANE.replace("pull/4", "pull^3"), "cubed"), "neither"),
    ],
)
def test_it_says_why_a_problem_does_not_fit(problem, reason):
    with pytest.raises(InputError, match=reason):
        find_point_mass(problem)
