"""Margins in every case and at the worst corner, in the analysis and in the search's standard."""

import itertools
import math
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest

from psp_control.experiments.analysis.soundness import soundness
from psp_control.psp.errors import InputError
from psp_control.psp.search.objective import Depth
from psp_control.simulation.analysis.corners import worst_of
from psp_control.simulation.analysis.loop import loop_of
from psp_control.simulation.analysis.specification import findings_of
from psp_control.simulation.baseline.lqr import lqr_family, lqr_law
from psp_control.simulation.checks.estimate import MarginStandard
from psp_control.simulation.checks.evidence import Yardstick
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from psp_control.simulation.search.soundness import inspect
from tests.loops import crossings
from tests.regulators import case, checks_of, closed, plant
from tests.servo import SERVO

ROLL = Path(__file__).parents[1] / "cases" / "roll.toml"
SCHEDULED = "{}/qbar^0.8*e - {}/qbar*p + 0.3/qbar*integral(clip(e, -0.02, 0.02))"
GENTLE, BRISK = SCHEDULED.format(0.6, 0.25), SCHEDULED.format(1.2, 0.42)
CORNERS = list(itertools.product((0.5, 1, 2), (0.8, 1.2), (0.7, 1.3)))


def roll_margins(feedback):
    """The least gain and phase margins of roll.toml, by python-control.

    `feedback(q, z)` gives the law's responses to -e and to -p. The delay is three half samples.
    """
    frequencies, found = np.geomspace(0.1, 150, 600), []
    for q, power, damping in CORNERS:
        a = [[0, 1, 0], [0, -2 * q**0.5 * damping, 20 * q * power], [0, 0, -20]]
        half = ct.c2d(ct.ss(a, [[0], [0], [20]], np.eye(3), 0), 0.01)
        z = np.exp(0.02j * frequencies)
        driven = (half.B / z + half.A @ half.B / z**2).T[..., None]
        states = np.linalg.solve(z[:, None, None] * np.eye(3) - half.A @ half.A, driven)[..., 0]
        on_e, on_p = feedback(q, z)
        gains, phases, _ = crossings(frequencies, on_e * states[:, 0] + on_p * states[:, 1])
        found.append((np.maximum(gains, 1 / gains).min(), abs(phases).min()))
    return np.min(found, axis=0)


def admitted(problem, law, depth=Depth.FRONT):
    """As a search sees it, in a worker."""
    yardstick = pickle.loads(pickle.dumps(Yardstick(MarginStandard(problem), regulates=True)))
    return inspect(law, yardstick, 0.0, depth)


def servo(more, text=SERVO):
    return problem_from_text(text.replace("law.period", f"{more}\nlaw.period"), "servo")


@pytest.mark.slow
def test_each_case_has_its_equilibrium_and_its_worst_corner(psp):
    found = psp("analyze", ROLL, "--law", GENTLE, "--json").json
    expected = roll_margins(lambda q, z: (0.6 / q**0.8 + 0.3 / q * 0.02 / (z - 1), 0.25 / q))
    gain, phase = found["requirements"]
    assert [gain["achieved"], phase["achieved"]] == pytest.approx(expected, rel=1e-3)
    assert gain["met"] and phase["met"] and list(found["cases"]) == ["nominal", "slow", "fast"]
    worst, rest = (found["cases"][phase["case"]][key] for key in ("worst", "rest"))
    assert worst["phase_margin"]["u"] == phase["achieved"] < rest["phase_margin"]["u"]
    assert worst["corners"]["phase_margin"]["damping"] == pytest.approx(0.7)
    assert "Every corner" in worst["method"] and found["program"] == {"u": found["law"]["u"]}
    alone = psp("analyze", ROLL, "--law", GENTLE, "--case", "fast", "--json").json
    assert alone["rest"] == found["cases"]["fast"]["rest"]


@pytest.mark.slow
def test_a_missed_requirement_fails_and_is_refused_by_the_search():
    problem, law = closed(case("roll"), BRISK)
    checks = checks_of(problem, BRISK)
    check = checks["Requirements"]
    assert checks["Margins"].status == "measured"
    assert (check.status, check.fault) == (
        "fail",
        "the phase margin of u is under 45° in the case slow",
    )
    for depth in Depth:
        assert admitted(problem, law, depth).fault.endswith("phase margin in the case slow")
    assert admitted(*closed(problem, GENTLE), Depth.MATURE).fault == ""


def test_shortfalls_rise_steadily_from_met_to_unstable():
    problem, law = closed(case("roll"), "0.3*e - 0.1*p")
    shortfalls = MarginStandard(problem).shortfalls(law.program)
    gains = np.geomspace(0.1, 3, 40)
    worst = shortfalls(np.column_stack([gains, np.full(40, 0.1)])).max(axis=1)
    assert (
        worst[0] == 0 and worst[-1] > 1 and 0 <= np.diff(worst).min() < np.diff(worst).max() < 0.15
    )
    for gain, shortfall in zip(gains[::12], worst[::12], strict=True):
        if shortfall < 1:
            _, phase = roll_margins(lambda q, z, gain=gain: (gain, 0.1))
            assert shortfall == pytest.approx(max(0, 1 - phase / 45 / 1.03), abs=5e-3)


@pytest.mark.slow
def test_the_baseline_is_scheduled_and_meets_the_requirements():
    problem = case("roll")
    law = lqr_law(problem, 0)
    gain, phase = roll_margins(lambda q, z: (law(1e-3, 0, q) / 1e-3, -law(0, 1e-3, q) / 1e-3))
    assert gain >= 2 and phase >= 45 and law(0.01, 0, 0.5) > 1.5 * law(0.01, 0, 2)
    assert all(
        checks_of(problem, law.lines)["Requirements"].status == "pass"
        for law in lqr_family(problem, 0)[-2:]
    )


def test_the_dispersions_count_without_requirements():
    """The pole is 1 - 0.1 k power, so the gain margin is 20/(k power)."""
    text = SERVO.replace('"u + load', '"u*(1 + 100*ripple) + load')  # a power of 0.6 to 1.4
    check = checks_of(servo("", text), "-8*x")["Margins"]
    assert check.status == "caution" and f"gain margin of {20 / 8 / 1.4:.3g}" in check.text
    assert checks_of(servo("", text), "-15*x")["Margins"].status == "fail"


def test_a_thin_phase_margin_is_cautioned():
    """(0.4 s + 1)/s^2 has any gain margin, and 22.6 degrees."""
    problem = load_problem(ROLL.parents[2] / "examples" / "double-integrator.toml")
    check = checks_of(problem, "-x - 0.4*v")["Margins"]
    assert check.fault == "the phase margin of u is under 30°" and "22.6°" in check.text


def test_the_worst_of_many_parameters_is_found_at_a_bounded_cost():
    factors = [f"k{n}" for n in range(9)]
    power = "".join(f"{'*/'[n % 2]}{name}" for n, name in enumerate(factors))
    lines = [f"parameters.{k} = 1\ndisturbances.dispersion.{k}.relative = 0.05" for k in factors]
    problem, law = closed(
        plant(f"""states.x = {{ initial = 1, rate = "u{power}" }}
        controls.u = {{ min = -9, max = 9 }}
        end.time = 8
        cost.running = "x^2"
        law.period = 0.1
        requirements.gain_margin = 7
        {chr(10).join(lines)}"""),
        "-2*x",
    )
    worst, expected = worst_of(loop_of(problem, law)), 10 * 0.95**4 / 1.05**5
    (finding,) = findings_of({"gain_margin": 7}, {"": worst})
    assert finding.achieved == pytest.approx(expected, rel=1e-5) and len(worst.tried) < 220
    figures, _ = MarginStandard(problem).shortfalls(law.program).figures(np.array([[-2.0]]))
    assert figures.most_gain.min() == pytest.approx(expected, rel=1e-5)


def test_a_law_that_is_gentle_only_at_rest_misses_its_margin():
    problem = servo("requirements.gain_margin = 3", SERVO.replace("disturbed = 1", "disturbed = 0"))
    assert checks_of(problem, "-5*x")["Requirements"].status == "pass"
    # Its slope is 1 at rest, and 12 from |x| = 0.02 on, where 2.5 times the gain is unstable.
    harsh = "-12*x + 11*clip(x, -0.02, 0.02)"
    check = checks_of(problem, harsh)["Requirements"]
    assert check.status == "fail" and "never settles with 3 times the gain" in check.fault
    assert "never settles" in admitted(*closed(problem, harsh)).fault


@pytest.mark.parametrize("law", ["where(x > 1e-4, -8*x, -2*x)", "-2*x - 6*max(x - 1e-4, 0)"])
def test_a_branch_right_beside_the_equilibrium_counts(law):
    text = SERVO.replace("disturbed = 1", "disturbed = 0")
    problem, law = closed(servo("requirements.gain_margin = 3", text), law)
    found = soundness(problem, law)
    assert (
        found.equilibrium.poles == pytest.approx([0.8]) and "branch" in found.equilibrium.remarks[0]
    )
    assert found.requirements[0].achieved == pytest.approx(20 / 8)
    assert "gain margin" in admitted(problem, law).fault
    assert admitted(problem, law, Depth.YOUNG).handicap >= 0.3


def test_of_two_laws_the_one_with_thin_margins_has_the_handicap():
    problem = servo("")
    estimate = MarginStandard(problem).estimate
    wide, less, thin = (estimate(closed(problem, f"-{k}*x")[1]).price for k in (1, 6, 13))
    assert wide < less < 0.004 < 0.01 < thin


def test_margins_need_a_linear_model():
    with pytest.raises(InputError, match=r"requirements\.phase_margin: margins need a task"):
        checks_of(servo("end.hold = false\nrequirements.phase_margin = 45"), "-x")
    check = checks_of(servo("requirements.phase_margin = 45"), "-x + 0*t")["Requirements"]
    assert check.status == "fail" and "the law reads t" in check.text


def test_requirements_hold_along_a_flight():
    """On a ramp, u = 1 + k e has the loop 0.1 k/(z - 1), which crosses over at 2 asin(k/20)."""
    text = (ROLL.parent / "ramp.toml").read_text() + "[requirements]\nphase_margin = 70\n"
    problem, law = closed(problem_from_text(text, "ramp"), "1 + 8*e")
    (finding,) = soundness(problem, law).requirements
    assert finding.achieved == pytest.approx(90 - math.degrees(math.asin(0.4)), rel=1e-5)
    assert not finding.met and finding.time is not None
    standard = MarginStandard(problem, law)
    short = standard.shortfalls(law.program)(np.array([[1, 8.0], [1, 5.0]]), spare=0)
    assert short[:, 0] == pytest.approx([1 - finding.achieved / 70, 0], abs=1e-3)
    assert "phase margin" in inspect(law, Yardstick(standard), 0.0, Depth.FRONT).fault
