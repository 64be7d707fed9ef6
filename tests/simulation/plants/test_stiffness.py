import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from psp_control.psp.errors import InputError
from psp_control.simulation.plants.flight import fly, fly_many, scorer_for
from psp_control.simulation.problem.laws import read_law
from tests.plants import both_flights, plant

ROBERTSON = """
[states]
x = { initial = 1, rate = "-0.04*u*x + 1e4*y*z" }
y = { initial = 0, rate = "0.04*u*x - 1e4*y*z - 3e7*y^2" }
z = { initial = 0, rate = "3e7*y^2" }
[controls]
u = { min = 0, max = 1 }
[end]
time = 40
[cost]
final = "-z"
[disturbances]
dispersion.x = { relative = 0.5 }
"""
MOTOR = """
[parameters]
L = 2.75e-6
lag = 0
[states]
e = { initial = -1, rate = "w" }
w = { initial = 0, rate = "(0.0274*i - 3.5077e-6*w)/3.2284e-6" }
i = { initial = 0, rate = "(delay(V, lag) - 4*i - 0.0274*w)/L" }
[controls]
V = { min = -12, max = 12 }
[end]
time = 0.05
[cost]
running = "e^2"
[law]
period = 0.001
"""
SWING = """
[parameters]
step = 1
[states]
x = { initial = 1, rate = "v" }
v = { initial = 0, rate = "-sin(x) + u*cos(t)" }
[controls]
u = { min = 0, max = 1 }
[end]
time = 2
[cost]
final = "x"
[law]
period = 1
[simulation]
method = "stiff"
step = "step"
"""


@pytest.mark.slow
def test_robertsons_kinetics_end_as_by_radau():
    def rates(_, s):
        slow, fast = 0.04 * s[0] - 1e4 * s[1] * s[2], 3e7 * s[1] ** 2
        return [-slow, slow - fast, fast]

    wanted = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    for flight in both_flights(plant(ROBERTSON), "1"):
        assert list(flight.state.values()) == pytest.approx(wanted, rel=2e-6)


def test_a_stiff_flight_does_not_depend_on_its_batch():
    problem = plant(ROBERTSON)
    law = read_law(problem, "x")
    assert fly(problem, law, 3, 17).cost == fly_many(problem, law, 3, 0, 70).cost[17]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inductance", "lag", "stiff"), [(2.75e-6, 0, True), (2.75e-6, 3e-4, True), (8e-4, 0, False)]
)
def test_a_motor_follows_its_matrix_exponential(inductance, lag, stiff):
    problem = plant(MOTOR, L=inductance, lag=lag)
    a = np.zeros((4, 4))
    a[0, 1], a[1, 1:3] = 1, np.array([-3.5077e-6, 0.0274]) / 3.2284e-6
    a[2, 1:] = np.array([-0.0274, -4, 1]) / inductance
    state = np.array([-1.0, 0, 0, 0])
    for _ in range(50):
        command, state = -5 * state[0], expm(a * lag) @ state
        state = expm(a * (0.001 - lag)) @ [*state[:3], command]
    flight = fly(problem, read_law(problem, "-5*e"))
    assert scorer_for(problem).simulator.stiff == stiff
    assert list(flight.state.values()) == pytest.approx(state[:3], rel=2e-4)


def test_the_stiff_method_is_of_third_order():
    def rates(t, s):
        return [s[1], np.cos(t) - np.sin(s[0])]

    exact = solve_ivp(rates, (0, 2), [1, 0], "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = []
    for step in (0.02, 0.01, 0.005):
        problem = plant(SWING, step=step)
        errors.append(
            np.hypot(*(list(fly(problem, read_law(problem, "1")).state.values()) - exact))
        )
    assert -np.diff(np.log2(errors)) == pytest.approx([3, 3], abs=0.1)


def test_the_stiff_method_does_not_damp_a_blow_up():
    problem = plant(SWING.replace('rate = "v"', 'rate = "x^2"'))
    flight = fly(problem, read_law(problem, "0"))
    assert flight.failure == "diverged" and flight.time <= 1


def test_what_no_method_can_fly_is_refused():
    with pytest.raises(InputError, match="needs a sampled law"):
        plant(SWING.replace("period = 1", "period = 0"))
    with pytest.raises(InputError, match=r"stiff, with a time constant of 2\.5e-10"):
        scorer_for(plant(MOTOR + '[simulation]\nmethod = "rk4"', L=1e-9))
