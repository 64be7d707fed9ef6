"""A regulator's analysis does not depend on its units, its bounds or its start."""

import numpy as np
import pytest

from psp_control.experiments.analysis.soundness import soundness
from psp_control.simulation.analysis.equilibrium import equilibrium_of
from psp_control.simulation.structure.regulation import (
    equilibrium_not_found,
    regulation_of,
    why_not,
)
from tests.regulators import case, checks_of, closed, plant

# In these, m and s are a metre and a second in the file's units.
UNITS = "parameters = { m = 1, s = 1, wide = 1, x0 = 1, y0 = 1 }\n"
PUCK = """
states.x = { initial = "x0*m", rate = "vx" }
states.y = { initial = "y0*m", rate = "vy" }
states.vx = { initial = 0, rate = "0.3*x/s^2 + 0.6*vy/s + ax" }
states.vy = { initial = 0, rate = "-0.6*vx/s + delay(ay, 0.13*s)" }
controls.ax = { min = "-wide*m/s^2", max = "wide*m/s^2" }
controls.ay = { min = "-wide*m/s^2", max = "3*wide*m/s^2" }
end.time = "30*s"
targets.range = { formula = "sqrt((x - m)^2 + y^2)", max = "0.01*m" }
cost.running = "x^2 + y^2"
law.period = "0.1*s"
"""
SPRING = """
states.x = { initial = "0.01*x0*m", rate = "v" }
states.v = { initial = 0, rate = "-900*x/s^2 - 0.2*v/s + u" }
controls.u = { min = "-10*wide*m/s^2", max = "10*wide*m/s^2" }
end.time = "30*s"
cost.running = "(x - 0.002*m)^2 + (v*s)^2"
law.period = "0.01*s"
"""
TANK = """
definitions.e = "4*m - level"
states.level = { initial = "(3 + x0)*m", rate = "flow - sqrt(level*m)/s/10" }
states.flow = { initial = "0.1*y0^2*m/s", rate = "(u - flow)/s" }
controls.u = { min = 0, max = "wide*m/s" }
end.time = "200*s"
targets.e = { value = 0, tolerance = "0.02*m" }
cost.running = "e^2"
law = { inputs = ["e"], period = "0.5*s" }
"""
LOOPS = {  # the law, and the equilibrium in metres and metres a second
    PUCK: (
        {"ax": "(0.7*m - x)/s^2 - 2*m/s^2*tanh(vx*s/m)", "ay": "-y/s^2 - 2*vy/s"},
        [1, 0, 0, 0],
    ),
    SPRING: ("1.8*m/s^2 - m/s^2*tanh(5*v*s/m)", [0.002, 0]),
    TANK: ("0.3*e/s + 0.02*integral(e)/s^2", [4, 0.2]),
}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("text", LOOPS, ids=["puck", "spring", "tank"])
def test_other_units_bounds_and_starts(text, seed):
    rng, (law, expected) = np.random.default_rng(seed), LOOPS[text]
    m, s, wide = 10 ** rng.uniform([-3, -2, 0], [5, np.log10(3600), 6])
    x0, y0 = rng.uniform(-2, 2, 2)
    problem = plant(UNITS + text, m=m, s=s, wide=wide, x0=x0, y0=y0)
    usual, rest = (
        equilibrium_of(*closed(plant(UNITS + text), law)),
        equilibrium_of(*closed(problem, law)),
    )
    units = np.repeat([m, m / s], len(expected) // 2)
    assert regulation_of(problem).state / units == pytest.approx(expected, abs=1e-7)
    assert rest.state / units == pytest.approx(expected, abs=1e-7)
    assert np.poly(rest.poles) == pytest.approx(np.poly(usual.poles), abs=1e-5)
    assert checks_of(problem, law)["Rest point"].status == "pass" and rest.remarks == usual.remarks
    for name, gains in usual.gain_margin.items():
        assert rest.gain_margin[name] == pytest.approx(gains, rel=1e-4, abs=1e-5)
        assert rest.delay_margin[name] / s == pytest.approx(usual.delay_margin[name], rel=1e-4)
    assert rest.margins.phase_margin == pytest.approx(usual.margins.phase_margin, rel=1e-4)


@pytest.mark.parametrize(("m", "s", "wide"), [(1, 1, 1), (1e5, 3600, 1e5), (1e-3, 0.01, 1e3)])
def test_every_finding_is_the_same_in_other_units(m, s, wide):
    problem = plant(UNITS + TANK, m=m, s=s, wide=wide, x0=-1.5)
    checks = soundness(*closed(problem, LOOPS[TANK][0])).checks()
    assert [check.status for check in checks] == ["pass"] * 5 + ["measured", "pass"]


@pytest.mark.parametrize("name", ["slow-puck", "unicycle-rest", "rest-spring"])
def test_these_rest_at_the_origin(name):
    assert regulation_of(case(name)).state == pytest.approx(0, abs=1e-9)


def test_a_spring_under_wide_bounds_is_sound():
    problem = case("rest-spring")
    assert checks_of(problem, "-5*v")["Rest point"].status == "pass"


def test_a_state_that_nothing_reads_must_not_diverge():
    problem = case("hidden-unstable")
    rest = equilibrium_of(*closed(problem, "-x - 2*v"))
    assert rest.spectral_radius == pytest.approx(np.exp(2 * 0.02))
    check = checks_of(problem, "-x - 2*v")["Rest point"]
    assert check.status == "fail" and "z, which diverges" in check.text
    # These gains put the continuous loop's three poles at -1.
    assert equilibrium_of(*closed(problem, "0.5*x + 1.75*v - 6.75*z")).stable


def test_a_solver_that_fails_says_so():
    """No equilibrium exists, since the two rates differ by 1, but nothing plain shows that."""
    text = """states.x = { initial = 1, rate = "u + y" }
        states.y = { initial = 1, rate = "u + y + 1" }
        controls.u = { min = -9, max = 9 }
        targets.x = { value = 0, tolerance = 0.1 }
        cost.running = "x^2"
        end.time = 5"""
    assert equilibrium_not_found(plant(text)) and "was found" in why_not(plant(text))
    check = checks_of(plant(text), "-x")["Rest point"]
    assert check.status == "caution" and "hold = false" in check.text
    assert not equilibrium_not_found(plant(f"{text}\nend.hold = false"))
    moving = plant(text.replace('"u + y"', '"y*cos(u)"') + "\ntargets.y = { min = 2, max = 3 }")
    assert not equilibrium_not_found(moving) and "asks for motion" in why_not(moving)
