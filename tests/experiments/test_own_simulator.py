import runpy
import threading
from functools import partial

import numpy as np
import pytest

from psp_control import InputError, PspError, export, load_law, search
from psp_control.psp.formula.finiteness import prove_finite
from psp_control.psp.formula.memory_bounds import prove_finite_in_any_order
from psp_control.psp.formula.parser import parse

X = np.linspace(0, 4, 40)
RANGES = {"x": (0, 4)}, {"y": (-10, 10)}


@pytest.mark.slow
def test_errors_are_driven_to_zero_by_a_formula_of_the_right_kind():
    found = search(lambda law: law(X) - 3 / (X + 1), *RANGES, evaluations=6000)
    unseen = np.array([0.05, 1.23, 3.95])
    assert found.law(unseen) == pytest.approx(3 / (unseen + 1), rel=1e-3)
    assert found.score == pytest.approx(np.sum((found.law(X) - 3 / (X + 1)) ** 2))


@pytest.mark.slow
def test_a_scalar_objective_finds_the_optimal_gain_of_a_regulator():
    def cost(law):  # x' = x + u, with the Riccati gain of the golden ratio's inverse
        x, total = 1.0, 0.0
        for _ in range(12):
            u = law(x)
            x, total = x + u, total + x * x + u * u
        return total

    found = search(cost, {"x": (-1, 1)}, {"u": (-2, 2)}, evaluations=2500)
    assert found.score == pytest.approx((1 + 5**0.5) / 2, rel=1e-3)


def test_a_guess_is_kept_until_something_beats_it():
    guess = {"y": "2.1*sin(4.9*x)"}
    found = search(lambda law: law(X) - 2 * np.sin(5 * X), *RANGES, evaluations=400, guess=guess)
    assert found.score < 1e-8


def test_nan_never_wins():
    with pytest.raises(PspError, match="NaN"):
        search(lambda law: float("nan"), *RANGES, evaluations=300)


def test_a_reversed_range_is_refused():
    with pytest.raises(InputError, match="inputs"):
        search(lambda law: 0, {"x": (4, 0)}, RANGES[1])


def misfit(law):
    return law(X) - 3 / (X + 1)


@pytest.mark.slow
def test_functions_limit_the_law_and_a_form_fixes_it():
    straight = search(misfit, *RANGES, evaluations=600, functions="linear").law
    assert straight(X) == pytest.approx(np.polyval(np.polyfit(X, 3 / (X + 1), 1), X), abs=0.02)
    formed = search(misfit, *RANGES, evaluations=600, form="?/(x + ?)")
    assert formed.law.text == {"y": "3/(x + 1)"}


def test_no_law_has_a_pole_in_the_ranges(capsys):
    def pole(law):
        return law(X) - 1 / (X - 1.5)

    found = search(pole, *RANGES, evaluations=600, guess="1/(x - 1.5)")
    assert "the guess is not proved finite" in capsys.readouterr().err
    assert {prove_finite(law.formulas, RANGES[0]).status for law, _ in found.front} == {"proved"}
    with pytest.raises(PspError, match="Look for a pole"):
        search(pole, *RANGES, evaluations=300, form="?/(x - 1.5)")


@pytest.mark.slow
def test_an_error_fails_one_law_and_is_shown_once(capsys):
    def fragile(law):
        if abs(law(4.0)) > 2:
            raise OverflowError("the solver gave up")
        return misfit(law)[: 40 if law(0.0) > 1 else 30] if law(0.0) > 0 else 1e3

    found = search(fragile, *RANGES, evaluations=1500)
    assert found.score == pytest.approx(np.sum(fragile(found.law) ** 2)) and found.score < 0.1
    assert capsys.readouterr().err.count("OverflowError: the solver gave up") == 1
    assert "in fragile" in found.first_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("broken", "message"),
    [(lambda law: law.gain, "no attribute 'gain'"), (lambda law: None, "None")],
)
def test_an_objective_that_always_fails_stops_the_search_early(broken, message, tmp_path):
    seen = []
    with pytest.raises(PspError, match=f"(?s)failed for every law.*{message}"):
        search(broken, *RANGES, evaluations=10**9, out=tmp_path, progress=seen.append)
    assert seen[-1].flights < 1000
    mended = search(misfit, *RANGES, evaluations=200, out=tmp_path)
    assert mended == search(misfit, *RANGES, evaluations=200)


@pytest.mark.slow
def test_ctrl_c_keeps_the_search_and_only_the_same_call_goes_on(tmp_path):
    def press(progress):
        if progress.flights > 300:
            raise KeyboardInterrupt

    call = partial(search, evaluations=900, out=tmp_path / "kept")
    stopped = call(misfit, *RANGES, progress=press)
    assert stopped.stopped == "interrupted" and stopped.evaluations < 900
    with pytest.raises(InputError, match="seed=0, not 1"):
        call(misfit, *RANGES, seed=1)
    with pytest.raises(InputError, match="the objective now gives"):
        call(lambda law: misfit(law) + 1, *RANGES)
    with pytest.raises(InputError, match="already exists"):
        call(misfit, *RANGES, out=tmp_path)
    whole = search(misfit, *RANGES, evaluations=900)
    assert call(misfit, *RANGES) == whole
    for checkpoint in (tmp_path / "kept").glob("checkpoint*"):
        checkpoint.write_text("{")
    call(misfit, *RANGES, evaluations=100)
    assert [load_law(path) for path in (tmp_path / "kept").glob("law-earlier*")] == [whole.law]


@pytest.mark.slow
def test_a_law_with_memory_finds_the_integral_in_its_target():
    errors = np.sin(np.arange(12) * np.array([[0.3], [1.1]])) + 0.2
    wanted = 0.5 * errors + 2 * 0.1 * (np.cumsum(errors, axis=1) - errors)

    def replay(law):
        controller = law.controller()
        return np.transpose([controller.step(e) for e in errors.T]) - wanted

    ranges = {"e": (-2, 2)}, {"u": (-5, 5)}
    found = search(replay, *ranges, evaluations=600, memory=1, period=0.1, functions="linear")
    without_memory = np.polyfit(errors.ravel(), wanted.ravel(), 1, full=True)[1][0]
    assert found.law.memory == 1 and found.score < 0.1 * without_memory
    formed = search(replay, *ranges, evaluations=300, period=0.1, form="?*e + ?*integral(e)")
    assert formed.law.text == {"u": "0.5*e + 2*integral(e)"}


@pytest.mark.parametrize(
    ("formula", "proved"),
    [
        ("1/(lag(x, 3) + 0.1)", True),
        ("1/(integral(x) + 1)", True),
        ("1/(integral(x - 1) + 1)", False),
        ("exp(integral(x))", False),
        ("1/(derivative(x, 0.001) + 7.9)", False),  # a step from 4 to 0 gives -8
        ("1/(derivative(x, 0.001) + 8.1)", True),
    ],
)
def test_the_proof_covers_every_sequence_of_inputs(formula, proved):
    proof = prove_finite_in_any_order([parse(formula)], RANGES[0], 0.5)
    assert (proof.status == "proved") == proved


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": 1}, "period: "),
        ({"form": "2*x"}, "form: nothing is left"),
        ({"form": "?*z"}, "form: .*'z'"),
        ({"guess": {"u": "x"}}, "guess: 'u' is not a control.*Choose from: y"),
        ({"guess": "sin(x)", "functions": "tanh"}, "guess: it uses sin"),
        ({"functions": "tahn"}, "functions: .*tan"),
        ({"evaluations": -1}, "evaluations: "),
        ({"jobs": 0}, "jobs: "),
        ({"inputs": {"x y": (0, 1)}}, "inputs: .*'x y'"),
        ({"jobs": 2, "objective": threading.Lock().acquire}, "cannot be sent"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, message, tmp_path):
    arguments = {"objective": misfit, "inputs": RANGES[0], "outputs": RANGES[1]} | options
    with pytest.raises(InputError, match=message):
        search(**arguments, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_result_is_exported_from_itself_its_folder_and_its_json(psp):
    found = search(misfit, *RANGES, evaluations=300, form="?/(x + ?)", out="kept")
    assert psp("export", "kept", "--to", "python", "--out", "law.py").status == 0
    assert runpy.run_path("law.py")["y"](X) == pytest.approx(3 / (X + 1))
    export(found, "json", out="law.json")
    assert load_law("law.json") == load_law("kept") == found.law
    for language in ("c", "matlab", "latex", "sympy"):
        assert export("law.json", language).text == export(found, language).text
    assert "proved finite" in export(found, "c", out="law.c", test_vectors=True).text
    assert 'name="x"' in export(found, "fmu", out="law.fmu").text
    for target in ("kept", "law.json"):
        refused = psp("simulate", target)
        assert refused.status == 2 and "can only export" in refused.err
