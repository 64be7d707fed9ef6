"""Which tasks get a wide law, and of which signals."""

import pytest

from psp_control.experiments.evolution.setup import set_up_search
from psp_control.experiments.storage.settings import Settings
from psp_control.psp.formula.evaluate import evaluate
from tests.regulators import case

pytestmark = pytest.mark.slow


def signals_of(problem, **settings):
    return set_up_search(problem, Settings(**settings)).flights.signals


def test_a_constraint_on_a_distance_gives_signals_that_point_away_and_fade():
    near = [signal.formula for signal in signals_of(case("obstacle")) if signal.group][-3:]
    close, far = ([evaluate(f, {"dx": 3 * k, "dy": 4 * k}) for f in near] for k in (1, 1000))
    assert [close[1] / close[0], close[2] / close[0]] == pytest.approx([3, 4])
    assert far[0] == pytest.approx(1 / 5000**2, rel=1e-5)


def test_an_input_that_no_command_moves_is_given():
    given = [signal.formula.name for signal in signals_of(case("vibration")) if signal.given]
    assert given == ["s", "c"]


def test_a_search_for_a_linear_law_gets_none():
    assert not signals_of(case("obstacle"), functions="linear")
