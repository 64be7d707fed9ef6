from pathlib import Path

import numpy as np
import pytest

from psp_control.psp.errors import InputError
from psp_control.psp.search.objective import Depth
from psp_control.simulation.baseline.classical import classical_baseline
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from psp_control.simulation.search.objective import FlightObjective
from psp_control.simulation.search.textbook import candidate_of

ROOT = Path(__file__).parents[3]
# It beat the textbook on this one road, and leaves a tighter one.
BY_HEART = (
    "0.09467*sin(8.912*kap/(0.08536 - kap) - 20.23*ep) - 0.006594*ey/(0.02997 - kap)"
    " - 0.1646*r - 0.0004233"
)
# The gains of these two were tuned by SciPy, for the least mean cost on the file's own reference.
COMPUTED_TORQUE = (ROOT / "examples/robot-arm-textbook.law").read_text()
KANAYAMA = ["drive = vr*cos(eh) + 5.003*ex", "turn = wr + vr*(2.839*ey + 2.949*sin(eh))"]
TEXTBOOK = "4.065*kap - 0.15*ey - 1.2*(ep - 1.086*kap) - 0.08*(r - 20*kap)"


def objective_for(name):
    problem = load_problem(ROOT / f"tests/cases/{name}.toml")
    objective = FlightObjective(problem, list(problem.inputs), disturbed=True)
    objective.learn_from_the_textbook(memory=0)
    return objective


@pytest.mark.slow
def test_the_feed_forward_is_the_speed_of_the_moving_point():
    law = classical_baseline(load_problem(ROOT / "tests/cases/moving-point.toml"))
    assert law(ex=0, ey=0, eh=0) == pytest.approx((5**0.5, 0), abs=1e-3)


@pytest.mark.slow
def test_a_start_off_the_reference_is_also_flown_from_the_other_side():
    opposite = objective_for("moving-point").scenarios[0]
    assert opposite.pool.variation.start == pytest.approx((-2, 2, 2 * np.arctan(2)), abs=1e-3)


@pytest.mark.slow
def test_the_baseline_is_held_to_the_required_margins():
    text = (ROOT / "tests/cases/ramp.toml").read_text() + "[requirements]\nphase_margin = 80\n"
    law = classical_baseline(problem_from_text(text, "ramp.toml"))
    gain = (law(e=0.01) - law(e=0)) / 0.01
    assert 80 <= 90 - np.degrees(np.arcsin(0.1 * gain / 2)) < 83  # with a small reserve


def test_a_reference_that_no_command_can_follow_has_no_baseline():
    text = (ROOT / "tests/cases/ramp.toml").read_text()
    text = text.replace('"e^2"', '"e^2 + (x + t)^2"')
    with pytest.raises(InputError, match="no motion of the plant"):
        classical_baseline(problem_from_text(text, "torn.toml"))


@pytest.mark.slow
def test_the_arms_feed_forward_holds_it_against_gravity_in_poses_that_it_never_saw():
    law = classical_baseline(load_problem(ROOT / "examples/robot-arm.toml"))
    first, second = np.random.default_rng(0).uniform(-3, 3, (2, 20))
    shoulder, elbow = law(0, 0, 0, 0, first, second, 0, 0)
    hand = 9.81 * 0.5 * np.cos(first + second)
    assert elbow == pytest.approx(hand, abs=0.05)
    assert shoulder == pytest.approx(hand + 3 * 9.81 * 0.5 * np.cos(first), abs=0.3)


@pytest.fixture(scope="module")
def car():
    return objective_for("bicycle")


@pytest.mark.slow
@pytest.mark.parametrize("radius", [100, -100, 70, -70])
def test_the_cars_baseline_matches_the_textbook_on_every_road(car, radius):
    road = load_problem(ROOT / "tests/cases/bicycle.toml", {"R": radius})
    ours, theirs = (
        fly_many(road, law, 0, 0, 300) for law in (car.tracker.law, read_law(road, TEXTBOOK))
    )
    assert ours.success.mean() >= theirs.success.mean()
    assert ours.cost.mean() <= 1.01 * theirs.cost.mean()


@pytest.mark.slow
def test_the_search_is_held_to_other_roads_and_larger_first_errors(car):
    titles = [scenario.kind.title.split(" (")[0] for scenario in car.scenarios]
    assert titles == ["the mirrored reference", "a larger reference", *["larger first errors"] * 2]
    problem = car.problem

    def fault(law):
        return car.inspect(candidate_of(problem, law), Depth.FRONT, 1).fault

    assert not fault(car.tracker.law)
    assert "does worse" in fault(read_law(problem, "8.8*kap - 0.15*ey - 1.35*ep - 0.12*r + 0.03"))
    gentle_on_the_straight = "9*kap - 0.127*where(abs(kap) > 0, 2.3*ey, ey) - 1.33*ep - 0.153*r"
    assert "larger first errors" in fault(read_law(problem, gentle_on_the_straight))
    assert "margin" in fault(read_law(problem, BY_HEART))
    assert "not stable" in fault(read_law(problem, "4*kap - 0.15*ey"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "textbook", "unseen"),
    [
        ("examples/robot-arm.toml", COMPUTED_TORQUE, {"pace": 0.7, "swing2": -1.5}),
        ("tests/cases/slalom.toml", KANAYAMA, {"pace": 1.1, "width": -0.6}),
    ],
    ids=["arm", "vehicle"],
)
def test_the_baseline_is_near_a_tuned_textbook_law_on_a_reference_that_it_never_saw(
    file, textbook, unseen
):
    baseline, other = (
        classical_baseline(load_problem(ROOT / file)),
        load_problem(ROOT / file, unseen),
    )
    ours, theirs = (
        fly_many(other, law, 0, 0, 300) for law in (baseline, read_law(other, textbook))
    )
    assert ours.success.all() and theirs.success.all()
    assert ours.cost.mean() < 1.02 * theirs.cost.mean()
