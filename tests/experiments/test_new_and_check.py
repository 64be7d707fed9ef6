from pathlib import Path

import pytest

from psp_control.simulation.problem.loading import BUILTIN_FOLDER
from tests.regulators import case_file


def test_the_starter_is_valid_and_a_simple_law_solves_it(psp):
    assert psp("new", "cart.toml").status == 0
    resting = psp("check", "cart.toml", "--json").json
    assert resting["phases"][0]["rates"]["v"] == "(force - friction*v)/mass"
    assert resting["flight"]["cost"] == pytest.approx(3**2 * 8)
    assert resting["warnings"] == []
    assert psp("check", "cart.toml", "--law", "-3*x - 4*v", "--json").json["flight"]["success"]


def test_new_copies_a_built_in_problem(psp):
    psp("new", "mine.toml", "--from", "lunar-vertical")
    assert Path("mine.toml").read_bytes() == (BUILTIN_FOLDER / "lunar-vertical.toml").read_bytes()


def test_new_keeps_an_existing_file(psp):
    Path("mine.toml").write_text("mine")
    assert psp("new", "mine.toml").status == 2
    assert Path("mine.toml").read_text() == "mine"


def test_check_shows_the_model_as_understood(psp):
    outcome = psp("check", "lunar-descent", "--set", "thrust=2*250", "--set", "period=200")
    assert outcome.status == 0
    for fact in ("thrust = 500", "dphi/dt = u/(R + h)", "wrapped", "-5 ± 1", "within 5 %", "FAILS"):
        assert fact in outcome.out
    assert "Warning: law.period" in outcome.out


def test_check_names_a_fault(psp):
    psp("new", "cart.toml")
    Path("cart.toml").write_text(Path("cart.toml").read_text().replace("friction*v", "fricton*v"))
    outcome = psp("check", "cart.toml", "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert "cart.toml: definitions.drag" in outcome.err
    assert "Did you mean 'friction'?" in outcome.err


def test_check_tells_the_size_that_an_unbounded_control_is_given(psp):
    Path("heavy.toml").write_text(
        'format = 1\nstates.x = { initial = 4, rate = "F/1e6" }\ncontrols.F = {}\n'
        'end.time = 1\ncost.final = "x^2"'
    )
    (warning,) = psp("check", "heavy.toml", "--json").json["warnings"]
    size = float(warning.partition("takes ")[2].split()[0])
    assert 4e6 <= size <= 4e7  # 4e6, held to the end, moves x by its own size


def test_a_folder_does_not_hide_the_built_in_problem_of_its_name(psp):
    Path("lunar-vertical").mkdir()
    assert psp("check", "lunar-vertical").status == 0
    assert psp("simulate", "lunar-vertical", "--law", "0").status == 0


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("true-load", ["Warning: law.inputs: ff reads the dispersed load", "true load on board"]),
        ("roll", ["slow: q = 0.5", "phase_margin at least 45", "to 0.1 after t = 2.5"]),
        ("identified", ["before becomes y after each 0.5"]),
        ("thermostat", ["on, taken to the nearest of 0, 1"]),
        ("ramp", ["follows a reference that moves with t"]),
    ],
)
def test_check_says_what_a_task_asks_and_assumes(psp, name, facts):
    shown = psp("check", case_file(name)).out
    assert [fact for fact in facts if fact not in shown] == []
    assert "no rate reads it" not in shown


def test_check_refuses_margins_for_a_landing(psp):
    psp("new", "mine.toml", "--from", "lunar-vertical")
    with Path("mine.toml").open("a") as file:
        file.write("\n[requirements]\nphase_margin = 45\n")
    outcome = psp("check", "mine.toml")
    assert outcome.status == 2 and "mine.toml: requirements" in outcome.err
