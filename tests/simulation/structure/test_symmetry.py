from pathlib import Path

import numpy as np
import pytest

from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from psp_control.simulation.structure.symmetry import mirrors_of

ROOT = Path(__file__).parents[3]
MASS = """format = 1
[parameters]
wanted = {wanted}
limit = 2
[tables.friction]
axes = [[-2, -1, 0, 1, 2]]
values = {friction}
[definitions]
e = "wanted - x"
[states]
x = {{ initial = 1, rate = "v" }}
v = {{ initial = 0, rate = "u + {force}" }}
[controls]
u = {{ min = {low}, max = 5 }}
[end]
time = 5
[cost]
running = "e^2 + v^2"
[law]
inputs = ["e", "v"]
"""


def mass(force="0", low=-5, wanted=0, friction=(-3, -1, 0, 1, 3)):
    text = MASS.format(force=force, low=low, wanted=wanted, friction=list(friction))
    return problem_from_text(text, "mass.toml")


def odd(mirror):
    return {name for signs in (mirror.inputs, mirror.controls) for name in signs if signs[name] < 0}


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("examples/pendulum.toml", [{"s", "w", "torque"}]),
        ("examples/cartpole.toml", [{"x", "a", "F"}]),
        ("examples/cruise-hill.toml", []),
        ("tests/cases/bicycle.toml", [{"ey", "ep", "r", "kap", "steer"}]),
        ("tests/cases/ramp.toml", []),  # its law needs a constant, and is not told the side
        ("tests/cases/roll.toml", [{"e", "p", "u"}]),
        (
            "examples/satellite-detumble.toml",
            [{"s1", "s3", "w1", "w3", "u1", "u3"}, {"s2", "s3", "w2", "w3", "u2", "u3"}],
        ),
    ],
)
def test_the_mirror_image_of_a_motion_is_a_motion(file, expected):
    problem, rng = load_problem(ROOT / file), np.random.default_rng(0)
    mirrors = mirrors_of(problem)
    assert list(map(odd, mirrors)) == expected
    for mirror in mirrors:
        signs = {**mirror.states, **mirror.controls, **dict.fromkeys(mirror.parameters, -1)}
        drawn = {name: rng.uniform(-1, 1, 50) for name in [*mirror.states, *mirror.controls]}
        drawn |= {"s": rng.uniform(0, 200, 50)} if "s" in drawn else {}
        values = problem.start() | drawn
        image = {name: signs.get(name, 1) * value for name, value in values.items()}
        rates = zip(mirror.states.values(), problem.phases[0].rates, strict=True)
        inputs = zip(mirror.inputs.values(), problem.inputs.values(), strict=True)
        for sign, formula in [*rates, *inputs, (1, problem.running_cost)]:
            assert evaluate(formula, image) == pytest.approx(sign * evaluate(formula, values))


@pytest.mark.parametrize(
    ("options", "symmetric"),
    [
        ({"force": "-v*abs(v) - x^3"}, True),
        ({"force": "-v^2"}, False),
        ({"force": "-1"}, False),
        ({"low": -4}, False),
        ({"force": "-clip(v, -limit, limit)"}, True),
        ({"force": "-max(-1, min(v, 1))"}, True),
        ({"force": "-clip(v, -1, limit)"}, False),
        ({"force": "-friction(v)"}, True),
        ({"force": "-friction(v)", "friction": (-3, -1, 0, 1, 4)}, False),
        ({"wanted": 2}, True),
        ({"wanted": 2, "force": "-x"}, False),  # only a constant holds the spring there
    ],
)
def test_one_lopsided_part_breaks_the_symmetry(options, symmetric):
    assert list(map(odd, mirrors_of(mass(**options)))) == [{"e", "v", "u"}] * symmetric
