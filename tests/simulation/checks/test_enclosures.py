"""Every bound that a proof rests on holds the true value, as NumPy and SciPy compute it."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import FUNCTIONS, OPERATORS, Const, Name, call
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.tables import Table
from psp_control.simulation.checks.proof import layout
from psp_control.simulation.checks.proof.loop import closed_loop
from psp_control.simulation.checks.proof.machine import Machine, bounded
from psp_control.simulation.checks.proof.matrices import Bounds, ellipsoid, norm, transition
from psp_control.simulation.checks.proof.patches import Tiling, box_patch
from psp_control.simulation.checks.proof.tape import Recorder
from tests.regulators import closed, plant

pytestmark = pytest.mark.slow  # whichever comes first compiles

_OWN = 2e-15  # the rounding of the test's own sums, where a bound is exact
X, Y = Name("x"), Name("y")
SLOPED = call("+", call("*", 0.7, X), call("*", -0.4, Y))
TYPED = [
    *(f"x^{power}" for power in (2, 3, 4, -1, -2, 0.5, 1.5, -0.3)),
    "where(x > y, x^2, sin(y))",
    "where(x <= 0.3 and not y < 0 or x > 2, 1 + y, x)",
    "where(x > 0, 2*x + y, x + y)",
    "where(x > 0, sqrt(x), y)",
    "0.3*sign(x)*x^2*y",
    "sign(x)*(x + 1)",
    "sign(x - min(max(x, -0.5), 0.4))*sign(y)",
    "tanh(20*x)*atan(5*y) - x*y/(1 + x^2)",
]
FORMULAS = [
    *(call(op, *(SLOPED, Y, X)[:count]) for op, count in (FUNCTIONS | OPERATORS).items()),
    *map(parse, TYPED),
    call(Table("lift", [[-1, 0, 0.5, 2]], [3, -1, 0, 0.2], "linear"), SLOPED),
    call("*", Const(0.0), X),
]


@pytest.mark.parametrize("formula", FORMULAS, ids=range(len(FORMULAS)))
def test_values_and_slopes_lie_within_their_bounds(formula):
    recorder, random, finite, smooth = Recorder(["x", "y"], {}), np.random.default_rng(1), 0, 0
    recorder.record(1, [formula], {})
    recorder.record_jacobian(2, [formula], {})
    tape = recorder.tape()
    for _ in range(80):
        box = Bounds(random.normal(size=2), 10 ** random.uniform(-3, 0.7) * random.random(2))
        offsets = box.radius * np.clip(random.uniform(-1.3, 1.3, (100, 2)), -1, 1)
        values = evaluate(formula, dict(zip("xy", (box.middle + offsets).T, strict=True)))
        work, (node,) = bounded(tape, 1, box)
        centre, error, low, high, _ = work.values[node]
        if error == np.inf:
            continue
        finite += 1
        assert (low <= values).all() and (values <= high).all()
        assert (abs(values - centre - offsets @ work.gradients[node]) <= error + _OWN).all()
        work, nodes = bounded(tape, 2, box)
        slopes = Bounds.between(*work.values[nodes][:, [layout.LOW, layout.HIGH]].T)
        if slopes.finite:
            smooth += 1
            moves, rounding = offsets - offsets[0], 1e-14 * (1 + abs(values).max())
            misses = abs(values - values[0] - moves @ slopes.middle)
            assert (misses <= abs(moves) @ slopes.radius + rounding).all()
    assert finite >= 20 and smooth >= 20


SWINGING = """
[states]
x = {{ initial = 1, rate = "v" }}
v = {{ initial = 0, rate = "sin(x) - 0.3*v*abs(v) + u*cos(x/2)" }}
[controls]
u = {{ min = -1, max = 1 }}
[end]
time = 10
[cost]
running = "x^2"
[law]
period = {period}
"""


@pytest.mark.parametrize("period", [0, 0.25])
@pytest.mark.parametrize("width", [0.0, 0.002, 0.05])
def test_a_flown_set_holds_what_scipy_finds_and_little_more(period, width):
    problem, law = closed(plant(SWINGING.format(period=period)), "-3*x - 2*v")
    machine, legs = Machine(closed_loop(problem, law, ["x", "v"])), 8
    model = machine.model(0.25, legs, np.ones(2), np.eye(machine.size))
    nothing = Tiling(box_patch(-np.ones(2), np.ones(2)), np.zeros(layout.DEEPEST)).tree
    goal = layout.Goal(np.zeros(2), np.eye(2), 0.0, nothing, np.zeros(2), np.ones(2))
    centre, widths = np.array([[0.7, -0.2]]), np.full((1, 2), width)
    outcome = machine.fly_sets(model, goal, centre, np.zeros((2, 2)), widths, np.eye(2))
    assert outcome == layout.UNFINISHED

    def rates(_, flat, held):
        x, v = flat.reshape(2, -1)
        u = held if period else np.clip(-3 * x - 2 * v, -1, 1)
        return np.append(v, np.sin(x) - 0.3 * v * abs(v) + u * np.cos(x / 2))

    states = (centre + width * np.array([*itertools.product(np.linspace(-1, 1, 5), repeat=2)])).T
    for _ in range(legs):
        held = (np.clip(-3 * states[0] - 2 * states[1], -1, 1),)
        flown = solve_ivp(rates, (0, 0.25), states.ravel(), args=held, rtol=1e-11, atol=1e-12)
        states = flown.y[:, -1].reshape(2, -1)
    work, turns = machine._works[0], np.linspace(0, 2 * np.pi, 60)
    ways = np.column_stack([np.cos(turns), np.sin(turns)])
    support = abs(ways @ work.matrices[layout.GENERATORS, :2, :2].T).sum(axis=1)
    support += np.sqrt(((ways @ work.matrices[layout.SHAPE, :2, :2]) * ways).sum(axis=1))
    reached = (ways @ (states - work.vectors[layout.POINT, :2, None])).max(axis=1)
    assert (reached <= support).all()
    assert support.max() < 3 * reached.max() + 1e-3


def test_matrix_bounds_hold_and_are_close():
    random = np.random.default_rng(2)
    for size in (1, 2, 5):
        rates = Bounds(3 * random.normal(size=(size, size)), np.full((size, size), 0.01))
        bounds, product = transition(rates), np.eye(size)
        for _ in range(4):
            product = (
                expm((rates.middle + 0.01 * random.choice([-1, 1], (size, size))) / 4) @ product
            )
        assert (abs(product - bounds.middle) <= bounds.radius).all()
        assert norm(bounds) >= np.linalg.norm(product, 2)
        exact = np.linalg.norm(rates.middle, 2)
        assert exact <= norm(Bounds.exactly(rates.middle)) <= exact * (1 + 1e-9)
        shape = np.triu(rates.middle)
        spread = np.linalg.eigvalsh(shape @ ellipsoid(shape, 2.0) @ shape.T)
        assert spread.min() >= 4 and spread.max() < 4.0001
