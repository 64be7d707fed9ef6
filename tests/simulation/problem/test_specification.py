"""Cases, requirements, windows, difference equations, levels and the unit of time, as read."""

import math
from pathlib import Path

import pytest

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Const, Name
from psp_control.simulation.problem.loading import (
    load_problem,
    problem_from_text,
    problem_in_case,
    with_overrides,
)
from tests.regulators import case_file

CASES = Path(__file__).parents[2] / "cases"


def changed(name, old, new, overrides=None):
    text = case_file(name).read_text()
    assert old in text
    return problem_from_text(text.replace(old, new, 1), name, overrides)


def test_a_specification_is_read():
    roll = load_problem(CASES / "roll.toml")
    assert roll.cases == {"nominal": {"q": 1}, "slow": {"q": 0.5}, "fast": {"q": 2}}
    assert (roll.case, roll.scheduling_inputs) == ("nominal", {"qbar": ("q",)})
    assert roll.requirements.asked == {"gain_margin": 2, "phase_margin": 45}
    always, settled = roll.phases[0].constraints
    assert (always.windowed, settled.after, settled.before) == (False, 2.5, math.inf)


def test_a_case_moves_derived_parameters_and_set_holds_in_every_case():
    roll = changed("roll", "trim = 0\n", 'trim = 0\nhalf = "q/2"\n')
    fast = with_overrides(problem_in_case(roll, "fast"), {"ref": 0.1})
    assert (fast.case, fast.cases) == ("fast", {"fast": {"q": 2, "half": 1}})
    assert (fast.parameters["half"], fast.parameters["ref"]) == (1, 0.1)
    pinned = with_overrides(roll, {"q": 3})
    assert [problem_in_case(pinned, name).parameters["q"] for name in pinned.cases] == [3, 3, 3]
    with pytest.raises(InputError, match=r"'fats' is not a case.*fast"):
        problem_in_case(roll, "fats")


def test_difference_equations_and_levels_are_read():
    plant = load_problem(CASES / "identified.toml")
    assert all(state.discrete for state in plant.states)
    assert (plant.phases[0].rates[1], plant.phases[0].nexts["before"]) == (Const(0), Name("y"))
    (relay,) = changed("thermostat", "[0, 1]", "[1, -1, 0]").phases[0].controls
    assert (relay.levels, relay.low, relay.high) == ((-1, 0, 1), -1, 1)


@pytest.mark.parametrize(("typed", "unit"), [("h", "h"), ("Minutes", "min"), ("µs", "us")])
def test_the_unit_of_time_has_several_spellings(typed, unit):
    problem = changed("thermostat", "format = 1", f'format = 1\ntime_unit = "{typed}"')
    assert (problem.time_unit, problem.label("t")) == (unit, f"t ({unit})")


def test_an_input_that_reads_a_dispersed_parameter_is_known_but_not_a_late_sensor():
    assert load_problem(CASES / "true-load.toml").assumed_inputs == {"ff": ("load",)}
    assert changed("roll", '"ref - phi"', '"ref - delay(phi, power)"').assumed_inputs == {}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("roll", "phase_margin = 45", "phase_margin = 200", "phase_margin: .*below 180.*not 200"),
        ("roll", "gain_margin = 2", "gain_margin = 0.5", "gain_margin: .*factor above 1"),
        ("roll", "gain_margin = 2", "success = 99", "success: .*0.99 for 99 %"),
        ("roll", "gain_margin = 2", "gain_margins = 2", "unknown key.*gain_margin"),
        ("roll", "{ q = 2 }", "{ powr = 2 }", "cases.fast.powr: .*not a parameter.*power"),
        ("roll", "{ q = 2 }", "{ q = -2 }", "states.p.rate: in case fast, .*NaN"),
        ("roll", "{ q = 2 }", "2", "cases.fast: expected a table"),
        ("roll", "max = 0.35", 'max = "0.35*q"', "controls.u: .*cases nominal and slow"),
        ("roll", "after = 2.5", "after = 25", "settled.after: 25 is not before .* end"),
        ("roll", "after = 2.5", "after = 3, before = 2", "settled: no time is after 3"),
        ("roll", "tolerance = 0.01", "tolerance = 0.01, after = 1", "targets.e.after: unknown"),
        ("thermostat", "[score]", "[requirements]\ngain_margin = 2\n[score]", "no linear model"),
        ("thermostat", "[0, 1]", "[1, 1]", "levels: give two or more different"),
        ("thermostat", "[0, 1]", "[0, 1], max = 2", "Remove min, max"),
        ("thermostat", "format = 1", 'format = 1\ntime_unit = "m"', "time_unit: expected one of"),
        ("identified", "period = 0.5", "", "law.period: a state with next"),
        ("identified", 'next = "u"', 'next = "u", rate = 0', "states.last: give rate or next"),
        ("identified", ', next = "u"', "", "states.last.rate: missing"),
    ],
)
def test_nonsense_gets_its_key_and_a_mend(name, old, new, message):
    with pytest.raises(InputError, match=message):
        changed(name, old, new)
