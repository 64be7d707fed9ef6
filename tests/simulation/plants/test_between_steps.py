"""Constraints hold between steps, in the kernel and in SciPy's second opinion."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS, evaluate
from psp_control.psp.formula.parser import parse
from psp_control.simulation.plants.flight import compile_law, fly_many, run_law, scorer_for
from psp_control.simulation.plants.kernel.enclosure import PARTIALS
from psp_control.simulation.plants.kernel.ranges import RANGE_OPERATIONS
from psp_control.simulation.plants.reflight.flight import refly
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import read_law
from tests.plants import both_flights, plant

pytestmark = pytest.mark.slow

POST = """
[parameters]
side = 0.5
radius = 0.3
[states]
x = { initial = 0, rate = "30" }
y = { initial = 1, rate = "w" }
w = { initial = 0, rate = "a" }
seen = { initial = "side", rate = 0 }
[controls]
a = { min = -5, max = 5 }
[end]
time = 20
[targets]
y = { value = 0, tolerance = 0.1 }
[constraints]
post = { formula = "hypot(x - 400.1, y - side)", min = "radius" }
[cost]
running = "y^2 + a^2"
[law]
inputs = ["y", "w"]
[disturbances]
dispersion.side = { absolute = 0.5 }
"""


def ball(constraints, more="", end="time = 2", period=1, **overrides):
    """Thrown so that x = 10 t and y = 1.3 t - t^2 under the law -2, in steps of 1."""
    listed = "\n".join(f"c{n} = {{ {text} }}" for n, text in enumerate(constraints))
    return plant(
        f"""
        [parameters]
        place = 4.321
        [states]
        x = {{ initial = 0, rate = "10" }}
        y = {{ initial = 0, rate = "v" }}
        v = {{ initial = 1.3, rate = "a" }}
        seen = {{ initial = "place", rate = 0 }}
        [controls]
        a = {{ min = -5, max = 5 }}
        [end]
        {end}
        [constraints]
        {listed}
        [cost]
        final = "t"
        [law]
        period = {period}
        [simulation]
        step = 1
        {more}
        """,
        **overrides,
    )


def excesses(problem, law, flights=None):
    scorer = scorer_for(problem)
    (result,) = run_law(scorer, read_law(problem, law), flights or Flights())
    return result.end[:, scorer.kernels[0].columns.excess]


def failures(problem, law):
    return [flight.failure for flight in both_flights(problem, law)]


def peak(function, times):
    """By a grid that resolves the function, and then Brent's method."""
    best = np.argmax(function(times))
    bounds = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
    found = minimize_scalar(lambda t: -function(t), bounds=bounds, options={"xatol": 1e-12})
    return max(-found.fun, function(times[best]))


def test_exactly_the_flights_that_hit_a_post_fail():
    # The path is within 3e-5 of y = 0 there, and the post's side is uniform on [0, 1].
    for radius, share in ((0.3, 0.3), (0.0005, 0.0005)):
        problem = plant(POST, radius=str(radius))
        flown = fly_many(problem, read_law(problem, "-y - 2*w"), 0, 0, 10_000)
        side, hit = flown.state["seen"], ~flown.success
        assert hit[side < radius - 5e-5].all() and not hit[side > radius + 5e-5].any()
        assert hit.any() and hit.mean() == approx(share, abs=3 * math.sqrt(share / 10_000))
    assert failures(plant(POST, side="0.29"), "-y - 2*w") == ["post out of bounds on the way"] * 2
    assert failures(plant(POST, side="0.31"), "-y - 2*w") == ["", ""]


TABLES = """
[tables]
spike = { axes = [0, 4.3, 4.31, 4.32, 9, 20], values = [0, 0, 3, 0, 0, 0] }
stairs = { axes = [0, 0.43, 0.4301, 2], values = [0, 3, 0, 0], method = "previous" }
wave = { axes = [0, 1, 2, 3, 4, 20], values = [0, 0, 2, 2, 0, 0], method = "cubic" }
hill = { axes = [[0, 4.3, 4.31, 4.32], [-1, 1]], values = [[0, 0], [0, 0], [0, 2], [0, 0]] }
"""
WAVE = CubicSpline([0, 1, 2, 3, 4, 20], [0, 0, 2, 2, 0, 0])
APEX = 0.65**2
SHAPES = {  # a formula, and its largest value
    "y": APEX,
    "-abs(x - place)": 0.0,
    "-hypot(x - 6.5, y - 1)": APEX - 1,
    "-((x - 6.5)^2 + (y - 1)^2)": -((APEX - 1) ** 2),
    "2*place*x - x*x": 4.321**2,
    "exp(-((x - place)/1e-4)^2)": 1.0,
    "1/(1 + 1e10*(t - 1.234)^2)": 1.0,
    "sin(200*pi*t)": 1.0,
    "sin(16*pi*t) + cos(16*pi*t)": math.sqrt(2),
    "where(x > place and x < place + 1e-5, 2, 0)": 2.0,
    "where(t < 0.4321, t, 0)": 0.4321,
    "floor(y/0.4224)": 1.0,
    "spike(x)": 3.0,
    "stairs(t)": 3.0,
    "wave(min(x, 4))": peak(WAVE, np.linspace(0, 4, 99)),
    "hill(x, y)": 1 + 1.3 * 0.431 - 0.431**2,
    "-abs(delay(x, 1.3) - place)": 0.0,
    "a*v*y": peak(lambda t: -2 * (1.3 - 2 * t) * (1.3 * t - t * t), np.linspace(0, 2, 99)),
}


def limits(shapes, room):
    return [
        f'formula = "{formula}", max = {float(most) - 0.01 + room!r}, tolerance = 0.01'
        for formula, most in shapes.items()
    ]


def test_the_worst_value_is_found_whatever_the_shape():
    assert excesses(ball(limits(SHAPES, 0.0), TABLES), "-2")[0] == approx(0.01, abs=1e-6)


@pytest.mark.parametrize("formula", SHAPES)
def test_the_second_opinion_finds_it_too(formula):
    flight = both_flights(ball([]), "-2")[0]
    for room, failure in ((-1e-5, "c0 out of bounds on the way"), (1e-5, "")):
        problem = ball(limits({formula: SHAPES[formula]}, room), TABLES)
        assert refly(problem, read_law(problem, "-2"), flight).failure == failure


@pytest.mark.parametrize(
    "how", [{"period": 0}, {"more": 'method = "stiff"'}], ids=["continuous", "stiff"]
)
def test_every_kind_of_step_is_searched(how):
    shapes = {name: SHAPES[name] for name in ("y", "-abs(delay(x, 1.3) - place)")}
    assert excesses(ball(limits(shapes, 0.0), **how), "-2")[0] == approx(0.01, abs=1e-5)


def test_every_operation_is_enclosed():
    """Each has to pass through the value that it has at t = 0.4321."""
    assert set(RANGE_OPERATIONS) == set(NUMPY_OPERATIONS) - {"wrap"}  # a plant's is an atan2
    assert set(RANGE_OPERATIONS) - set(PARTIALS) == {"min", "max", "clip", "where"}
    inner = [f"{name}(y/2)" for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp")]
    inner += ["sinh(y)", "cosh(y)", "tanh(y)", "log(y + 2)", "sqrt(y + 2)", "(y + 2)^-0.7", "2^y"]
    inner += ["y^3", "y^10", "atan2(y, v)", "clip(y, -1, v)", "max(y, v)", "y*sign(v)"]
    inner += ["where(not v <= 0 or y >= 5, y, -y)"]

    def along(text):
        formula = parse(text)
        return lambda t: evaluate(formula, {"y": 1.3 * t - t * t, "v": 1.3 - 2 * t})

    texts = [f"-abs({text} - {float(along(text)(0.4321))!r})" for text in inner]
    problem = ball(limits(dict.fromkeys(texts, 0.0), 0.0))
    assert excesses(problem, "-2")[0] == approx(0.01, abs=1e-6)


def test_only_the_window_and_the_flight_up_to_its_event_count():
    windows = ("after = 0.1, before = 0.2", "after = 0.5, before = 0.7", "after = 0.9")
    problem = ball([f'formula = "y", max = 0, tolerance = 1, {window}' for window in windows])
    assert excesses(problem, "-2")[0] == approx([0.22, APEX, 0.36], abs=2e-6)
    bumps = limits({f"exp(-((x - {place})/1e-3)^2)": 1.0 for place in (12.9, 13.1)}, -0.1)
    problem = ball(bumps, end='when = "x >= 13"\nmax_time = 3')
    assert excesses(problem, "-2")[0] == approx([0.11, -0.89], abs=1e-6)


def test_loose_bounds_do_not_stall_the_search():
    """The table's bounds on its gradient are those of whole cells, however short the piece."""
    formula = "hill(4.31 + tanh(10*t)/20, y/(0.01 + t^2))"
    most = peak(
        lambda t: (1 - 5 * np.tanh(10 * t)) * (1 + (1.3 * t - t * t) / (0.01 + t * t)),
        np.linspace(0, 0.007, 99),
    )
    assert excesses(ball(limits({formula: most}, -1e-4), TABLES), "-2")[0] == approx(
        0.0101, abs=1e-5
    )


def test_a_state_that_leaves_its_limit_slowly_does_not_fail():
    """A cubic through the ends of the first step would dip below 0."""
    problem = plant("""
        [states]
        p = { initial = 0, rate = "t^4" }
        q = { initial = 0, rate = "where(t > 0.9, 1, 0)" }
        lead = { initial = 0, rate = "30 + t^3" }
        behind = { initial = 0, rate = "30 + u" }
        [controls]
        u = { min = -1, max = 1 }
        [end]
        time = 3
        [constraints]
        p = { min = 0 }
        q = { min = 0 }
        gap = { formula = "lead - behind", min = 0 }
        ratio = { formula = "(1 - cos(t - 1.4))/(t - 1.4)^2", max = 5 }
        [cost]
        final = "t"
        [law]
        period = 1
        [simulation]
        step = 1
        """)
    assert fly_many(problem, read_law(problem, "0"), 0, 0, 1).failure.tolist() == [""]


def test_fast_modes_of_a_stiff_plant_are_followed_near_a_limit():
    text = """
        [parameters]
        top_p = 9
        top_gap = 9
        top_kick = 9
        [states]
        p = { initial = 0, rate = "w" }
        w = { initial = 0, rate = "1e8*(u - p) - 1e4*w" }
        quick = { initial = 0, rate = "2e5*(u - quick)" }
        slower = { initial = 0, rate = "1e5*(u - slower)" }
        kick = { initial = 0, rate = "1e5*(u - slower - kick)" }
        [controls]
        u = { min = -1, max = 1 }
        [end]
        time = 1
        [constraints]
        p = { max = "top_p", tolerance = 0.01 }
        gap = { formula = "quick - slower", max = "top_gap", tolerance = 0.01 }
        kick = { max = "top_kick", tolerance = 0.01 }
        [cost]
        final = "t"
        [law]
        period = 0.25
        [simulation]
        method = "stiff"
        """
    # The peaks of a step response at a damping ratio of 0.5, of e^-s - e^-2s, and of s e^-s.
    tops = {"p": 1 + math.exp(-math.pi / math.sqrt(3)), "gap": 0.25, "kick": 1 / math.e}
    for name, top in tops.items():
        for short, failure in ((0.012, f"{name} out of bounds on the way"), (0.008, "")):
            problem = plant(text, **{f"top_{name}": str(top - short)})
            assert fly_many(problem, read_law(problem, "1"), 0, 0, 1).failure.tolist() == [failure]


def test_a_discrete_state_keeps_its_value_through_the_step():
    problem = plant("""
        [states]
        n = { initial = 0, next = "n + u" }
        [controls]
        u = { min = 0, max = 1 }
        [end]
        time = 3
        [constraints]
        half = { formula = "-abs(n - 0.5)", max = -0.5, tolerance = 0.1 }
        brief = { formula = "n - 1e4*abs(t - 1.5)", max = 0, tolerance = 2 }
        [cost]
        final = "t"
        [law]
        period = 1
        """)
    assert excesses(problem, "1")[0] == approx([0, 1], abs=1e-4)


def test_the_excess_is_smooth_in_the_constants_and_the_same_in_any_company():
    problem = ball(['formula = "y", max = 0, tolerance = 0.01'])
    scorer, pulls = scorer_for(problem), -2 - 1e-4 * np.arange(40)[:, None]
    programs = compile_law(scorer, read_law(problem, "-2"))

    def flown(constants):
        (result,) = scorer.simulator.run(programs, constants, Flights())
        return result.end[:, scorer.kernels[0].columns.excess.start]

    together = flown(pulls)
    assert np.diff(together) == approx(np.diff(1.3**2 / (-2 * pulls[:, 0])), rel=0.02)
    assert together.tolist() == [flown(pull[None])[0] for pull in pulls]
    scorer.kernels[0].widen()
    assert together.tolist() == flown(pulls).tolist()


def test_random_thin_constraints_on_a_pendulum_agree_with_scipy():
    random, period = np.random.default_rng(7), 0.125
    shapes = [
        "-hypot(q - {q}, w - {w} - 0.01)",
        "exp(-((q - {q})/0.001)^2) + 0.1*w",
        "where(abs(t - {t}) < 0.001, q, -9)",
        "q*sin({fast}*t)",
        "w - 100*abs(t - {t})",
        "-(q - {q})^2 - 30*(t - {t})^2",
    ]
    truth = solve_ivp(
        lambda t, y: [y[1], 0.2 - 4 * np.sin(y[0])],
        (0, 3), [1, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12,
    ).sol  # fmt: skip
    texts = []
    for shape in shapes * 2:
        t = random.uniform(0.1, 2.9)
        q, w = (f"({x:.4f})" for x in truth(t))
        texts.append(shape.format(t=f"{t:.4f}", q=q, w=w, fast=f"{random.uniform(50, 300):.1f}"))
    times = np.linspace(0, 3, 100_001)

    def most(text):
        formula = parse(text)
        return peak(
            lambda t: evaluate(formula, dict(zip("tqw", (t, *truth(t)), strict=True))), times
        )

    tops = list(map(most, texts))
    listed = limits(dict(zip(texts, tops, strict=True)), 0.0)
    problem = plant(f"""
        [states]
        q = {{ initial = 1, rate = "w" }}
        w = {{ initial = 0, rate = "u - 4*sin(q)" }}
        [controls]
        u = {{ min = -1, max = 1 }}
        [end]
        time = 3
        [constraints]
        {chr(10).join(f"c{n} = {{ {text} }}" for n, text in enumerate(listed))}
        [cost]
        final = "t"
        [law]
        period = {period}
        """)
    assert excesses(problem, "0.2")[0] == approx(0.01, abs=2e-4)
