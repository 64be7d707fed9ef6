"""What `psp prove` says of a region: its assumptions, its cases, the starts, and each figure."""

import itertools
import json
from functools import cache
from pathlib import Path
from statistics import NormalDist

import pytest

import psp_control
from psp_control.experiments.proof.certificate import stored_region
from psp_control.experiments.proof.certificate_file import certificate_text, digest
from psp_control.experiments.proof.figure import region_figure
from tests.regulators import plant

pytestmark = pytest.mark.slow

FORMAT_1 = Path(__file__).parent / "fixtures/certificate-format-1.json"
# With |u| <= 1 and no load, it can be held where |x| < 1/a.
UNSTABLE = """
name = "unstable"
parameters = { a = 1, load = 0, wall = 2, x0 = 0.5, duration = 10 }
states.x = { initial = "x0", rate = "a*x + u + load" }
controls.u = { min = -1, max = 1 }
end.time = "duration"
targets.x = { value = 0, tolerance = 0.05 }
cost.running = "x^2 + u^2"
"""
CASES = UNSTABLE + "cases = { mild = { a = 1, load = 0.04 }, wild = { a = 2.5 } }\n"
LOADED = """
states.x = { initial = 0.5, rate = "-x + u + 0.5" }
controls.u = { min = -1, max = 1 }
end.time = 10
targets = { x = { value = 0, tolerance = 0.5 }, u = { value = 0, tolerance = 0.1 } }
cost.running = "x^2 + u^2"
"""
RUNAWAY = """
states.x = { initial = 1, rate = "u" }
states.z = { initial = 2, rate = "-z + z^2 + x" }
controls.u = { min = -1, max = 1 }
end.time = 10
cost.running = "x^2 + u^2"
"""


@pytest.fixture(autouse=True)
def little_simulation(monkeypatch):
    monkeypatch.setattr("psp_control.experiments.proof.figure._WORK", 0.0)
    monkeypatch.setattr("psp_control.experiments.proof.certificate._SAMPLING_WORK", 0.02)
    monkeypatch.setattr("psp_control.experiments.proof.run._LONGEST_MEASURING", 0.06)
    monkeypatch.setattr("psp_control.simulation.checks.proof.search._LEAST_WORK", 0.1)


@cache
def proved(text, law="-3*x", case=None, **overrides):
    """The search ends by itself, so the result does not depend on the clock."""
    box = {"x": (-2, 2)}
    return psp_control.prove(
        plant(text), law, box=box, overrides=overrides, case=case, jobs=1, time_limit=1e4
    )


def first_sentence(region):
    return region.paragraph.split(". ")[0]


def checked(psp, content, *options):
    Path("c.json").write_text(json.dumps(content | {"digest": digest(content)}))
    return psp("prove", "--check", "c.json", "--jobs", 1, *options)


def certificate(region):
    return json.loads(certificate_text(region))


def test_an_override_is_named_wherever_the_proof_goes(psp):
    region = proved(UNSTABLE, a=0.1, x0=1.5)
    assert region.covers_starts and region.volume == 4
    for assumed in ("a = 0.1 and x0 = 1.5", "nominal parameters", "no sensor errors"):
        assert assumed in first_sentence(region)
    assert "a = 0.1" in region_figure(region).get_supxlabel()
    content = certificate(region)
    assert content["problem"]["overrides"] == {"a": "0.1", "x0": "1.5"}
    assert "a = 0.1" in checked(psp, content).out.splitlines()[0]
    assert checked(psp, content, "--json").json["overrides"] == {"a": "0.1", "x0": "1.5"}
    content["problem"]["overrides"] = {}
    assert checked(psp, content).status == 1


def test_the_share_of_starts_inside_follows_their_distribution():
    normal = 'disturbances.dispersion.x = { absolute = 0.1, distribution = "normal" }'
    region = proved(UNSTABLE + normal, x0=1.2)
    assert region.starts_share == pytest.approx(NormalDist(1.2, 0.1).cdf(1), abs=3e-4)
    assert "about 2.3 % of them" in region.paragraph and not region.covers_starts


@pytest.mark.parametrize(
    ("more", "named", "success"),
    [
        # The wall is uniform from 0.2 to 1, and has to be beyond the start at 0.5.
        (
            'constraints.clear = { formula = "wall - x", min = 0 }\n'
            "disturbances.dispersion.wall = { absolute = 0.4 }",
            "the dispersion of wall",
            0.5 / 0.8,
        ),
        # A bias b, uniform within 0.3, moves the equilibrium by 1.5 b.
        ("disturbances.sensor_bias.x = { absolute = 0.3 }", "the sensor bias of x", 0.05 / 0.45),
    ],
)
def test_starts_are_not_covered_if_a_disturbance_fails_their_flights(more, named, success):
    region = proved(UNSTABLE + more, wall=0.6)
    assert region.starts_inside and not region.covers_starts
    assert region.success == pytest.approx(success, abs=0.025)
    assert f"not covered: {named}" in first_sentence(region)
    assert "starts are not covered" in region.paragraph
    assert f"The proof does not cover {named}." in region.notes


def test_each_disturbance_is_named_but_for_those_of_the_start():
    region = proved(
        UNSTABLE + "[disturbances]\n"
        "dispersion = { x0 = { absolute = 0.1 }, a = { relative = 0.1 }, x = { absolute = 0.1 } }\n"
        "noise = { u = { absolute = 0.01 }, load = { absolute = 0 } }\n"
        "sensor_noise.x = { absolute = 0.001 }"
    )
    named = "(not covered: the dispersion of a; the noise on u; the sensor noise on x)"
    assert named in first_sentence(region)
    assert region.covers_starts and region.success == 1


@pytest.mark.parametrize("period", [0, 0.1])
def test_a_target_on_a_control_is_judged_at_the_equilibrium(period):
    """There x = 1/8 and u = -3/8."""
    region = proved(f"{LOADED}law.period = {period}")
    assert region.rest == {"x": pytest.approx(0.125)}
    assert region.starts_inside and not region.covers_starts
    assert "The equilibrium misses the target for u." in region.notes


def test_a_target_that_the_flight_only_passes_through_is_missed():
    """At t = 1, x = 0.5 - exp(-2) is not yet at the equilibrium of 0.5."""
    text = UNSTABLE.replace("value = 0,", "value = 0.365,") + "law.period = 0"
    region = proved(text, "-x", a=-1, load=1, x0=-0.5, duration=1)
    assert region.success == 1 and region.starts_inside and not region.covers_starts


@pytest.mark.parametrize(
    ("text", "law", "overrides", "failure"),
    [(RUNAWAY, "-x", {}, "diverged"), (UNSTABLE, "-3*x", {"duration": 0.5}, "x too high")],
    ids=["a state blows up", "it converges too late"],
)
def test_starts_are_not_covered_if_the_undisturbed_flight_fails(text, law, overrides, failure):
    region = proved(text, law, **overrides)
    assert region.starts_inside and not region.covers_starts and region.success == 0
    assert f"The problem's own flight fails: {failure}." in region.notes


def test_every_case_is_proved_unless_one_is_picked(psp):
    region = proved(CASES)
    assert region.cases["mild"].volume == pytest.approx(2, rel=0.01)
    assert region.cases["mild"].rest == {"x": pytest.approx(0.02)}
    assert region.case == "wild" and region.volume == pytest.approx(0.8, rel=0.01)
    assert region.contains([[0.3], [0.5]]).tolist() == [True, False]
    assert region.cases["mild"].covers_starts and not region.covers_starts
    assert region.starts_share == region.success == 0.5
    titles = [axes.get_title("right") for axes in region_figure(region).axes]
    assert titles == ["case wild", "case mild"]
    again = checked(psp, certificate(region), "--json").json
    assert again["cases"] == region.summary()["cases"] and again["notes"] == region.notes
    assert "x = 0.02" in checked(psp, certificate(region)).out

    Path("c.json").rename("certificate.json")
    assert list(stored_region(Path(), region.problem, region.law).cases) == ["mild", "wild"]
    assert list(stored_region(Path(), region.problem.in_case("mild"), region.law).cases) == ["mild"]

    alone = checked(psp, certificate(proved(CASES, case="mild")), "--json").json
    assert alone["covers_starts"] and alone["notes"] == ["The proof is for the case mild alone."]


def test_one_unstable_case_leaves_the_problem_unproved(psp):
    Path("p.toml").write_text(plant(CASES).text)
    result = psp("prove", "p.toml", "--law", "-2*x", "--jobs", 1, "--json").json
    assert not result["proved"] and result["certificate"] is None and result["volume"] == 0
    assert result["reason"].startswith("In the case wild: the sampled loop is not stable")
    assert result["cases"]["mild"]["proved"]


def test_ctrl_c_in_the_first_case_leaves_each_a_region():
    calls = itertools.count()

    def interrupt(_):
        assert next(calls) == 0
        raise KeyboardInterrupt

    region = psp_control.prove(plant(CASES), "-3*x", jobs=1, progress=interrupt)
    assert region.ended == "interrupted" and region.cases["wild"].contains([0.0])


@pytest.mark.parametrize("other", [False, True], ids=["top level", "other case"])
@pytest.mark.parametrize(
    ("key", "change", "fault"),
    [
        ("rest", lambda rest: [rest[0] + 1e-5], "claims an equilibrium"),
        ("volume", lambda volume: 1.05 * volume, "claims a volume"),
        ("simulated_volume", lambda volume: 1.5 * volume, "claims a simulated volume"),
        ("starts_inside", lambda inside: not inside, "the problem's starts"),
        ("case", lambda _: "calm", "one proof for each case"),
    ],
)
def test_a_changed_figure_is_refused(psp, other, key, change, fault):
    content = certificate(proved(CASES))
    entry = content["other_cases"][0] if other else content
    entry[key] = change(entry[key])
    outcome = checked(psp, content)
    assert outcome.status == 1 and fault in outcome.out


@pytest.mark.parametrize("change", [{"other_cases": []}, {"covers_starts": True}])
def test_a_claim_for_all_cases_needs_them_all(psp, change):
    assert checked(psp, certificate(proved(CASES)) | change).status == 1


def test_a_change_too_small_to_refuse_is_not_printed(psp):
    content = certificate(proved(CASES))
    honest = checked(psp, content).out
    content["rest"][0] += 1e-7
    content["simulated_volume"] = content["volume"]
    content["problem"]["name"] = "another"
    assert checked(psp, content).out == honest


def test_a_certificate_of_format_1_checks_and_its_claims_are_computed_anew(psp):
    """Its region is -1.02 < x < 0.6, with the wall of the test above and a load of 0.02."""
    content = json.loads(FORMAT_1.read_text("utf-8"))
    assert content["format"] == 1 and content["covers_starts"]
    result = psp("prove", "--check", FORMAT_1, "--jobs", 1, "--json").json
    assert result["valid"] and result["case"] == "mild" and result["overrides"] == {"load": "0.02"}
    assert result["volume"] == pytest.approx(1.62, abs=0.002)
    assert result["rest"] == {"x": pytest.approx(0.01)}
    assert result["starts_inside"] and not result["covers_starts"]
    changed = checked(psp, content | {"simulated_volume": 1.8, "near": False}, "--json").json
    assert changed | {"certificate": ""} == result | {"certificate": ""}
    assert checked(psp, content | {"rest": [0.0]}).status == 1
