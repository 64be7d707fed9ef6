"""A reference or a load that moves with t, in a plant that could rest at its last value."""

import re

import numpy as np
import pytest

from psp_control.experiments.evolution.setup import set_up_search
from psp_control.experiments.storage.settings import read_settings
from psp_control.psp.formula.parser import parse
from psp_control.psp.search.objective import Depth
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.checks.estimate import MarginStandard
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.search.objective import FlightObjective
from psp_control.simulation.search.textbook import candidate_of
from psp_control.simulation.structure.course import regulates
from psp_control.simulation.structure.tracking import ends_at_rest
from tests.regulators import plant

FOLLOWER = """definitions = {{ r = "{reference}", d = "{load}", e = "r - x" }}
    tables.path = {{ axes = [[0, 4, 10]], values = [0, 3, 1] }}
    states.x = {{ initial = 0, rate = "u + d" }}
    controls.u = {{ min = -20, max = 20 }}
    end.time = 10
    cost.running = "e^2"
    law = {{ inputs = ["e", "d"], period = 0.1 }}"""
STOPS = [("where(t > 1, 2, 0)", "0"), ("path(2*t)", "0"), ("1", "where(t > 5, 0.8, 0)")]
MOVES_ON = [("path(t)", "0"), ("1", "sin(t)")]


def follower(reference, load):
    return plant(FOLLOWER.format(reference=reference, load=load))


@pytest.mark.parametrize(("reference", "load"), STOPS)
def test_after_a_step_the_loop_has_its_pole_at_rest(reference, load):
    problem = follower(reference, load)
    rest = equilibrium_of(problem, read_law(problem, "3*e - d"))
    assert ends_at_rest(problem) and np.real(rest.poles) == pytest.approx([1 - 0.1 * 3])


@pytest.mark.parametrize(("reference", "load"), MOVES_ON)
def test_what_still_moves_at_the_end_leaves_no_rest(reference, load):
    problem = follower(reference, load)
    assert not ends_at_rest(problem) and not regulates(problem, read_law(problem, "3*e - d"))


@pytest.mark.slow
@pytest.mark.parametrize(("reference", "load"), [STOPS[0], *MOVES_ON])
def test_the_search_admits_a_stable_law_and_no_unstable_one(reference, load):
    problem = follower(reference, load)
    objective = FlightObjective(problem, ["e", "d"], disturbed=False)
    objective.learn_from_the_textbook(memory=0)

    def fault(text):
        law = candidate_of(problem, read_law(problem, text))
        return objective.inspect(law, Depth.MATURE, 1).fault

    assert not fault("3*e - d")
    assert re.search("not stable|unstable", fault("20.1*e - d"))  # its pole is at -1.01


@pytest.mark.slow
@pytest.mark.parametrize(("reference", "is_linear"), [("path(t)", True), ("size*path(t)", False)])
def test_a_reference_that_cannot_be_varied_is_not_learnt_by_heart(reference, is_linear):
    text = FOLLOWER.format(reference=reference, load="0").replace('"e", "d"', '"e", "r"')
    setup = set_up_search(plant(f"parameters.size = 1\n{text}"), read_settings({}, "test"))
    assert (setup.plan.constraints.forbidden_in([parse("e/(9 - r)")]) == "/") == is_linear
    assert not setup.plan.constraints.forbidden_in([parse("3*e + 0.1*r")])


def test_tuning_sees_the_gain_margin_that_a_tracker_has_to_keep():
    """With a gain k the pole is at 1 - k/10, so the margin is 20/k."""
    problem = follower("sin(t)", "0")
    standard = MarginStandard(problem, guide=read_law(problem, "3*e"))
    shortfalls = standard.shortfalls(read_law(problem, "3*e").program)
    assert list(shortfalls(np.array([[9.5], [10.5]]), 0.0).any(axis=1)) == [False, True]
    constant = standard.shortfalls(read_law(problem, "1").program)
    assert constant(np.ones((1, 1))).shape == shortfalls(np.ones((1, 1))).shape
