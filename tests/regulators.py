"""The regulators in examples/, with their classical laws, and small plants written in place."""

from functools import cache
from pathlib import Path

from psp_control.experiments.analysis.soundness import soundness
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text

EXAMPLES = Path(__file__).parents[1] / "examples"

_LIFT = "0.1323 - 0.09*h - 0.055*vh"
_TILT = "(0.029283*x + 0.023217*vx + 0.07585*a + 0.011073*w)"
_QUADROTOR = {"T1": f"{_LIFT} + {_TILT}", "T2": f"{_LIFT} - {_TILT}"}
CLASSICAL = {
    "cruise-hill": "2.4577*e + 0.21416*z + 0.3907",
    "motor-reduced": "-23.75*e - 0.14803*w - 423.32*z",
    "dead-time": "1.1602*e + 0.66836*z",
    "cartpole-positions": "2.8403*x + 4.0286*dx + 38.779*a + 9.6475*da",
    "satellite-detumble": {
        "u1": "-3.0912*s1 - 40.373*w1",
        "u2": "-3.0863*s2 - 38.375*w2",
        "u3": "-3.0723*s3 - 34.025*w3",
    },
    "planar-quadrotor": _QUADROTOR,
    "quadrotor-cost-only": _QUADROTOR,
}
# It is unstable, and succeeds by crossing x = 0 at the last instant.
LUCKY_CARTPOLE = (
    "1.9849127*(x + 197.62333*a)/(27.864754 - tanh(9.7998975*max(a, -0.069606411)))"
    " + 0.50421855*da - 3.3961487*a*da*x - 0.0064966528"
)


@cache  # so that the tests share what is derived from each problem
def example(name, **overrides):
    return load_problem(EXAMPLES / f"{name}.toml", overrides)


def case_file(name):
    """Among the tests' own problems, or else the examples."""
    own = Path(__file__).parent / "cases" / f"{name}.toml"
    return own if own.exists() else EXAMPLES / own.name


@cache
def case(name, **overrides):
    return load_problem(case_file(name), overrides)


def closed(problem, law):
    return problem, read_law(problem, law)


def with_law(name, law=None, **overrides):
    problem = example(name, **overrides)
    return problem, read_law(problem, law or CLASSICAL[name])


@cache
def plant(text, **overrides):
    return problem_from_text(f"format = 1\n{text}", "plant", overrides)


def edited(name, old, new):
    text = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
    assert old in text
    return problem_from_text(text.replace(old, new), name)


ATTITUDE = """
states.q0 = { initial = 0.5, rate = "-q1*w/2" }
states.q1 = { initial = "sqrt(0.75)", rate = "q0*w/2" }
states.w = { initial = 0, rate = "u" }
controls.u = { min = -1, max = 1 }
end.time = 30
targets.pointing = { formula = "hypot(q1, w)", max = 0.01 }
cost.running = "q1^2 + w^2 + u^2"
law.period = 0
"""
HOVER = """
parameters.flow = "1/3000"
states.r = { initial = 1737200, rate = "v" }
states.v = { initial = -3, rate = "T/m - 4.9e12/r^2" }
states.m = { initial = 15000, rate = "-flow*T" }
controls.T = { min = 4000, max = 45000 }
end.time = 60
targets.r = { value = 1737130, tolerance = 1 }
targets.v = { value = 0, tolerance = 0.2 }
cost.final = "-m"
law.period = 0
"""
# Its position x only counts, and the integrator z is what takes the error to 0.
CAR = """
parameters.wanted = 25
definitions.e = "wanted - v"
states.x = { initial = 0, rate = "v" }
states.v = { initial = 20, rate = "u - 0.002*v^2" }
states.z = { initial = 0, rate = "e" }
controls.u = { min = -5, max = 5 }
end.time = 60
targets.e = { value = 0, tolerance = 0.1 }
cost.running = "e^2 + u^2"
law = { inputs = ["x", "e", "z"], period = 0.1 }
disturbances.dispersion.wanted = { absolute = 3 }
"""
HEATER = """
parameters.most = 3
states.T = { initial = 20, rate = "u - 0.1*(T - 20)" }
controls.u = { min = 0, max = "most" }
end.time = 100
targets.T = { min = 45, max = 60 }
cost.running = "u"
law.period = 0
"""


def checks_of(problem, law):
    return {check.title: check for check in soundness(*closed(problem, law)).checks()}
