"""The two laws of Pourbaghi et al. 2025. The expected values come from DOP853 at 1e-12."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

LAWS = {
    "open": "2.98647 - 0.000685687428*t",
    "closed": "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449",
}


@pytest.mark.parametrize(
    ("law", "time", "h", "u", "v", "score"),
    [
        ("open", 990.0, -25.32, -0.199, -5.0025, 148.876),
        ("closed", 996.7, 51.97, 0.067, -4.9857, 150.121),
    ],
)
def test_the_published_score(psp, law, time, h, u, v, score):
    found = psp("simulate", "lunar-descent-published", "--law", LAWS[law], "--json").json
    assert found["time"] == pytest.approx(time, abs=1e-9)
    assert [found["state"][name] for name in "huv"] == pytest.approx([h, u, v], abs=0.01)
    assert found["score"] == pytest.approx(score, abs=0.01)


def to_contact(tmp_path):
    """The published problem, ended at the ground."""
    text = load_problem("lunar-descent-published").text
    text = text[: text.index("[score]")] + text[text.index("[simulation]") :]
    file = tmp_path / "contact.toml"
    file.write_text(text.replace("[end]", '[end]\nwhen = "h <= 0"'), encoding="utf-8")
    return file


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "vehicle", "period", "time", "u", "v"),
    [
        ("open", "published", 0, 985.844, 7.914, -7.172),
        ("closed", "published", 0, 1007.206, -25.687, -4.955),
        ("open", "real", 0, 915.735, 150.625, -43.657),
        ("closed", "real", 0, 1000.800, 9.866, -4.992),
        ("open", "real", 0.5, 912.677, 156.279, -44.794),
        ("closed", "real", 0.5, 1000.540, 11.474, -4.991),
    ],
)
def test_first_contact(psp, tmp_path, law, vehicle, period, time, u, v):
    problem = "lunar-descent" if vehicle == "real" else to_contact(tmp_path)
    found = psp("simulate", problem, "--law", LAWS[law], "--set", f"period={period}", "--json").json
    state = found["state"]
    assert [found["time"], state["u"], state["v"]] == pytest.approx([time, u, v], abs=0.01)
    assert state["h"] == pytest.approx(0, abs=1e-9)
    assert not found["success"]


def descent(t, state, beta):
    h, u, v, _, m = state
    r, push, angle = 1737.1e3 + h, 440 / m, beta(t, h, u, v)
    lift = u**2 / r - 4904.8695e9 / r**2
    return (
        v,
        push * np.cos(angle) - u * v / r,
        lift + push * np.sin(angle),
        u / r,
        -440 / 310 / 9.807,
    )


def ground(t, state, beta):
    return state[0]


ground.terminal = True


@pytest.mark.parametrize("period", [0, 20])
def test_the_descent_agrees_with_dop853(period):
    problem = load_problem("lunar-descent", {"period": str(period)})
    flight = fly(problem, read_law(problem, "3.0 - 0.0007*t + 0.01*tanh(v/30)"))

    def law(t, h, u, v):
        return 3.0 - 0.0007 * t + 0.01 * np.tanh(v / 30)

    t, state = 0.0, [problem.start()[name] for name in problem.state_names]
    while state[0] > 1e-6 and t < 1200:
        held = law(t, *state[:3])
        beta = (lambda *_, held=held: held) if period else law
        span = t, t + (period or 1200)
        piece = solve_ivp(
            descent, span, state, "DOP853", events=ground, args=(beta,), rtol=1e-12, atol=1e-12
        )
        t, state = piece.t[-1], piece.y[:, -1]
    assert [flight.time, *flight.state.values()] == pytest.approx([t, *state], abs=1e-6)
