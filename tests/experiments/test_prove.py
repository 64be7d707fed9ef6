"""What `psp prove` calls proved does come to rest in SciPy, and traps are never covered."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import psp_control
from psp_control import InputError
from psp_control.experiments.proof.certificate_file import certificate_text, digest
from psp_control.experiments.proof.figure import region_figure, stored_figure
from tests.regulators import CLASSICAL, EXAMPLES, case, closed, example, plant

pytestmark = pytest.mark.slow  # whichever comes first compiles


def loop(rates, period, bound=1, more="", start=0.1, kind="rate"):
    states = [f'{x} = {{ initial = {start}, {kind} = "{rate}" }}' for x, rate in rates.items()]
    squares = " + ".join(f"{x}^2" for x in [*rates, "u"])
    return plant(
        "[states]\n" + "\n".join(states) + f"\n[controls]\nu = {{ min = -{bound}, max = {bound} }}"
        f'\n[end]\ntime = 30\n[cost]\nrunning = "{squares}"\n[law]\nperiod = {period}\n{more}'
    )


def prove(problem, law, size=2.0, rounds=60, **options):
    """Ctrl-C after so many rounds, so that the result does not depend on the clock."""
    count = itertools.count()

    def interrupt(_):
        if next(count) == rounds:
            raise KeyboardInterrupt

    box = dict.fromkeys(problem.state_names, (-size, size))
    options = {"box": box, "jobs": 1, "time_limit": 1e4, "progress": interrupt} | options
    return psp_control.prove(problem, law, **options)


def inside_and_on_edge(region, count=60):
    low, high = np.array(list(region.box.values())).T
    points = np.random.default_rng(0).uniform(low, high, (20_000, len(low)))
    held = region.contains(points)
    inside, outside = points[held][:count], points[~held][:count]
    assert len(inside) == count
    edge, outside = inside[: len(outside)].copy(), outside.copy()
    for _ in range(40):
        middle = (edge + outside) / 2
        held = region.contains(middle)
        edge[held], outside[~held] = middle[held], middle[~held]
    return np.vstack([inside, edge])


def scipy_paths(rates, law, starts, period, time=40):
    """States over (state, start, time). `law` gives the clipped control."""

    def slope(_, flat, held):
        states = flat.reshape(starts.shape[::-1])
        return np.ravel(rates(*states, held if period else law(*states)))

    path, leg = [starts.T[..., None]], period or time
    for _ in range(round(time / leg)):
        states = path[-1][..., -1]
        held = (law(*states) if period else None,)
        flown = solve_ivp(slope, (0, leg), states.ravel(), args=held, rtol=1e-8, atol=1e-10)
        assert flown.success
        path.append(flown.y.reshape(*states.shape, -1))
    return np.concatenate(path, axis=-1)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_loop_comes_to_rest_from_inside_and_from_the_edge(seed):
    a, b, c, k, d, bound = np.random.default_rng(seed).uniform(0.5, 1, 6).round(3)
    period, lagging = (0, 0.2, 0.25)[seed % 3], seed >= 4
    push = f"{a}*sin(x) + {b / 4}*x*v + {c / 10}*x^3 + {'w' if lagging else 'u'}"
    rates = {"x": "v", "v": push} | ({"w": "4*(u - w)"} if lagging else {})
    law = f"-{1 + k}*x - where(v > 0.3, 3*v, {1 + d}*v)"
    limit = "[constraints]\nv = { min = -0.9 }"
    region = prove(loop(rates, period, bound, limit), law, 1.5, rounds=45)

    def moves(x, v, *rest):
        acceleration = a * np.sin(x) + b / 4 * x * v + c / 10 * x**3 + rest[0]
        return [v, acceleration, *([4 * (rest[1] - rest[0])] if lagging else [])]

    def steers(x, v, *_):
        return np.clip(-(1 + k) * x - np.where(v > 0.3, 3 * v, (1 + d) * v), -bound, bound)

    paths = scipy_paths(moves, steers, inside_and_on_edge(region, 30), period)
    assert abs(paths[..., -1]).max() < 1e-3 and paths[1].min() >= -0.9
    assert region.contains(np.zeros(len(rates))) and 0 < region.share < 1


def test_van_der_pol_beats_the_published_share_and_stays_within_its_cycle():
    region = prove(case("van-der-pol"), "0", box={"x1": (-2.5, 2.5), "x2": (-3.5, 3.5)}, rounds=80)
    cycle = scipy_paths(
        lambda x, y, _: [y, (1 - x**2) * y - x], lambda *_: 0, np.array([[2.0, 0.0]]), 0
    )[:, 0, -300:]
    assert not region.contains(cycle.T).any()
    assert 0.956 * 13.72 < region.volume < 13.72
    assert region.share == pytest.approx(region.volume / 13.72, abs=0.02)


@pytest.mark.parametrize("period", [0, 0.001])
def test_a_narrow_spike_that_makes_a_second_equilibrium_is_not_covered(period):
    """It catches every start above it: a sample's step of 0.0005 is too short to leap it."""
    law = "-x + 0.6*max(0, 1 - abs(x - 0.5)/0.0005)"
    region = prove(loop({"x": "u"}, period), law, 1.0, rounds=40)
    assert region.contains([[-1.0], [0.0], [0.49]]).all()
    assert not region.contains(np.linspace(0.49995, 1, 5000)[:, None]).any()


def test_a_small_hidden_cycle_is_not_covered():
    """The radius falls everywhere but between 0.010 and 0.011."""
    fall = "(1 - 2*max(0, 1 - abs(hypot(x, y) - 0.0105)/0.001))"
    region = prove(loop({"x": f"y - x*{fall} + u", "y": f"-x - y*{fall}"}, 0), "0", 1.0, rounds=30)
    turns = np.linspace(0, 2 * np.pi, 500)
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    assert region.contains(0.005 * circle).all()
    assert not region.contains(np.geomspace(0.01, 1, 50)[:, None, None] * circle).any()
    assert not region.covers_starts


def test_a_loop_that_only_sampling_makes_unstable_is_not_proved():
    assert prove(loop({"x": "u"}, 0, 100), "-30*x").volume == 4
    sampled = prove(loop({"x": "u"}, 0.1, 100), "-30*x")
    assert not sampled.proved and "a factor of 2 in each period" in sampled.reason
    assert not sampled.contains([[0.0]]).any() and sampled.summary()["volume"] == 0


@pytest.mark.parametrize(
    ("rates", "kind", "period", "law", "more", "edge"),
    [
        ({"x": "x + u"}, "rate", 0.1, "-3*x", "", 1.0),
        ({"x": "1.5*x + u"}, "next", 1, "-1.2*x", "", 2.0),
        ({"x": "x + u"}, "rate", 0.1, {"g": "2*x", "u": "-g - g - integral(x)"}, "", 1.0),
        ({"x": "x + u"}, "rate", 0, "where(x > 0, -3*x, -2*x)", "", 1.0),
        ({"x": "2*x + u"}, "rate", 0.1, "-4*x - 0.1*sign(x)*x^2", "", 0.5),
        ({"x": "u"}, "rate", 0.1, "-x", "[constraints]\nx = { min = -1.3, max = 1.3 }", 1.3),
    ],
)
def test_one_state_gets_nearly_its_exact_region(rates, kind, period, law, more, edge):
    region = prove(loop(rates, period, 1, more, kind=kind), law, 3.0)
    assert 0.99 * 2 * edge < region.volume <= 2 * edge
    assert not region.contains([[-1.000001 * edge], [1.000001 * edge]]).any()


def test_a_law_that_chatters_on_its_way_is_proved_across_its_switch():
    law = "where(x^2 + v^2 > 0.25, -sign(x + v), -2*x - 2*v)"
    region = prove(loop({"x": "v", "v": "0.5*x + u"}, 0.2), law, 1.0, rounds=50)

    def steers(x, v):
        return np.where(x**2 + v**2 > 0.25, -np.sign(x + v), np.clip(-2 * x - 2 * v, -1, 1))

    paths = scipy_paths(lambda x, v, u: [v, 0.5 * x + u], steers, inside_and_on_edge(region), 0.2)
    assert abs(paths[..., -1]).max() < 1e-3 and region.volume > 2 * np.pi * 0.25


def test_the_manuals_example():
    page, names = (EXAMPLES.parent / "docs/guides/proof.md").read_text("utf-8"), {}
    exec(page.split("```python")[1].split("```")[0].replace("=5", "=1e4"), names)
    assert 1.98 < names["region"].volume <= 2 and names["region"].ended == "finished"
    assert names["region"].contains([[0.9], [1.1]]).tolist() == [True, False]


def test_memory_and_a_rate_limit_are_flown_from_their_first_values():
    problem = loop({"x": "v", "v": "x + u + 0.1"}, 0.1, 2, "[disturbances]\nrate_limit.u = 2")
    law = "-4*x - 3*derivative(x, 0.05) - integral(x)"
    region = prove(problem, law, 1.5)
    starts, last = inside_and_on_edge(region), []
    controller = region.law.controller()

    def steers(x, v):
        wanted = controller.step(x, v)
        last.append(np.clip(wanted, last[-1] - 0.2, last[-1] + 0.2) if last else wanted)
        return last[-1]

    paths = scipy_paths(lambda x, v, u: [v, x + u + 0.1], steers, starts, 0.1)
    assert abs(paths[..., -1]).max() < 1e-3 and region.contains([0, 0])
    assert region.share > 0.2


def test_the_cart_poles_starts_are_covered_though_they_are_a_flat_set():
    problem = example("cartpole-positions")
    box = dict.fromkeys(problem.state_names, (-1, 1))
    region = prove(problem, CLASSICAL["cartpole-positions"], box=box, rounds=30)
    x, a = np.random.default_rng(0).uniform([0.3, 0.05], [0.7, 0.15], (200, 2)).T
    assert region.covers_starts
    assert region.contains(np.column_stack([x, 0 * x, a, 0 * x, x, a])).all()
    assert not region.contains([0.5, 0, 0.22, 0, 0.5, 0.22])
    assert region.notes == ["The proof does not cover the dispersion of l."]


@pytest.mark.parametrize(("spread", "share"), [(0.8, 1.0), (1.1, 2.0 / 2.2)])
def test_starts_beyond_the_region_are_counted(spread, share):
    more = f"[disturbances]\ndispersion.x = {{ absolute = {spread} }}"
    region = prove(loop({"x": "x + u"}, 0.1, 1, more), "-3*x")
    assert region.covers_starts == (share == 1)
    assert region.starts_share == pytest.approx(share, abs=0.02)


@pytest.fixture(scope="module")
def certificate():
    region = prove(case("two-machines"), "0", box={"x1": (-2, 3), "x2": (-3, 1.5)}, rounds=18)
    return certificate_text(region)


def in_text(old, new):
    return lambda problem: problem | {"text": problem["text"].replace(old, new)}


@pytest.mark.parametrize(
    ("key", "change", "fault"),
    [
        ("law", lambda _: {"u": "x2"}, "core does not contract"),
        ("law", lambda _: {"u": "0.7*x2*min(1, x2^4)"}, "does not flow"),
        ("problem", in_text("period = 0", "period = 0.1"), "do not fit"),
        ("rest", lambda _: [0.5, 0.0], "core does not contract"),
        ("rest", lambda rest: [*rest, 0.0], "do not fit"),
        ("radii", lambda radii: [*radii, 10 * radii[-1]], "does not flow into the one before"),
        ("radii", lambda radii: [10 * radii[-1]], "core does not contract"),
        ("box", lambda box: {name: [2 * x for x in ends] for name, ends in box.items()}, "cell"),
        ("cells", lambda cells: [*cells, ["box", [2**12 - 1]]], "cell 4095 does not flow"),
        ("cells", lambda cells: [*cells, cells[-1]], "overlap"),
        ("axes", lambda axes: axes | {"box": [2] * 52}, "do not fit"),
        ("volume", lambda volume: 1.01 * volume, "claims a volume"),
        ("covers_starts", lambda covers: not covers, "the problem's starts"),
    ],
)
def test_an_altered_certificate_fails_even_with_a_new_digest(psp, certificate, key, change, fault):
    content = json.loads(certificate)
    content[key] = change(content[key])
    for expected in ("was altered", fault):
        Path("c.json").write_text(json.dumps(content))
        outcome = psp("prove", "--check", "c.json", "--jobs", 1)
        assert outcome.status == 1 and expected in outcome.out
        content["digest"] = digest(content)


def test_a_certificate_checks_without_the_search_on_any_number_of_cores(
    psp, certificate, monkeypatch
):
    monkeypatch.delattr("psp_control.simulation.checks.proof.search.grow")
    Path("c.json").write_bytes(b"\xef\xbb\xbf" + certificate.replace("\n", "\r\n").encode())
    checked = psp("prove", "--check", "c.json", "--jobs", 2, "--json").json
    assert checked["valid"] and checked["volume"] == json.loads(certificate)["volume"] > 2
    Path("c.json").write_text(certificate.replace('"format": 2', '"format": 3'))
    assert "Upgrade" in psp("prove", "--check", "c.json").err


def test_a_run_gets_a_certificate_and_a_figure_and_loses_none(psp):
    run = psp_control.evolve(EXAMPLES / "double-integrator.toml", flights=2000, jobs=1, out="run")
    assert stored_figure(run.folder, run.problem, run.law) is None
    first = psp("prove", "run", "--json").json
    assert first["proved"] and first["covers_starts"] and first["share"] > 0.95
    assert first["box"]["x"][0] < 0 and first["box"]["x"][1] > 1
    assert Path(first["figure"]).read_bytes().startswith(b"\x89PNG")
    other = psp("prove", "run", "--box", "x=-2:2", "--box", "v=-1.5:1.5")
    assert "an area of 12" in other.out and "--check run/certificate-2.json" in other.out
    assert (
        psp("prove", "--check", "run/certificate.json", "--json").json["volume"] == first["volume"]
    )
    assert "an area of 12" in stored_figure(run.folder, run.problem, run.law)[1]
    assert stored_figure(run.folder, *closed(run.problem, "-x - v")) is None


def test_a_state_that_nothing_feels_is_left_out():
    text = loop({"x": "x + u"}, 0.1).text.replace("format = 1", "")
    counting = text.replace("[states]", '[states]\nfuel = { initial = 0, rate = "1 + u^2" }')
    region = prove(plant(counting), "-3*x")
    assert list(region.box) == ["x"] and "Nothing is claimed of fuel" in region.notes[0]
    assert region.contains([[50, 0.5], [0, 1.5], [np.nan, 0]]).tolist() == [True, False, False]
    assert len(region_figure(region).axes) == 1
    with pytest.raises(InputError, match=r"rows of numbers for \(fuel, x\)"):
        region.contains([[0.5]])


def test_a_jump_at_rest_is_given_as_the_reason():
    region = prove(loop({"x": "u"}, 0), "-x - 0.1*sign(x)")
    assert not region.proved and "jumps" in region.reason


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([EXAMPLES / "transport-delay.toml", "--law", "0"], "cannot cover a delay"),
        ([EXAMPLES / "cruise-hill.toml", "--law", "e"], "reads the time t"),
        (["lunar-vertical", "--law", "0"], "ends at an event"),
        ([Path(__file__).parents[2] / "examples/thermostat.toml", "--law", "0"], "with levels"),
        (["--box", "z=0:1"], "'z' is not a state"),
        (["--box", "x=1:-1"], "the lower first"),
        (["--box", "x"], "as in --box x=-2:2.5"),
        (["--box", "x=1:2"], "the loop rests at x = 0"),
        (["--time-limit", "nan"], "seconds above 0"),
        (["--out", EXAMPLES / "lag.toml"], "already exists"),
        (["--check", "c.json"], "Give only that"),
    ],
)
def test_refusals(psp, arguments, message):
    usual = [] if "--law" in arguments else [EXAMPLES / "double-integrator.toml", "--law", "-x-v"]
    outcome = psp("prove", *usual, *arguments)
    assert outcome.status == 2 and message in outcome.err
