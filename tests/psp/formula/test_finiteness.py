import math
import random

import mpmath
import numpy as np
import pytest

from psp_control.psp.formula.evaluate import PYTHON_OPERATORS, evaluate, interpret
from psp_control.psp.formula.finiteness import find_jumps, prove_finite
from psp_control.psp.formula.intervals import MayNotBeFinite
from psp_control.psp.formula.mean_value import mean_value_form
from psp_control.psp.formula.nodes import Call, Const, Name, call, walk
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.quadratic import tighten_quadratics
from psp_control.psp.formula.tape import Part, Tape, centre_of
from tests.formulas import OPERATIONS
from tests.lanes import on_lanes

BOX = {"x": (-10.0, 11.0), "y": (-9.0, 10.5), "h": (0.0, 5.0), "s": (-1.0, 1.0)}
EXACT = {
    **{name: getattr(mpmath, name, None) for name in OPERATIONS},
    **PYTHON_OPERATORS,
    **{"abs": abs, "min": min, "max": max, "clip": lambda x, a, b: min(max(x, a), b)},
    "wrap": lambda x: x - 2 * mpmath.pi * mpmath.floor(x / (2 * mpmath.pi) + 0.5),
}


def random_formula(rng, levels, operations):
    if levels == 0 or rng.random() < 0.1:
        numbers = [0.0, 1.0, -1.0, 0.5, 2.0, rng.uniform(-3, 3), 10 ** rng.uniform(-6, 6)]
        return Name(rng.choice("xy")) if rng.random() < 0.7 else Const(rng.choice(numbers))
    op = rng.choice(operations)
    args = [random_formula(rng, levels - 1, operations) for _ in range(OPERATIONS[op])]
    if op == "^" and rng.random() < 0.8:
        args[1] = Const(float(rng.choice([2, 2, 3, 8, 9, 12, -1, -2, -9, 0, 0.5, 1.5, -0.5])))
    return call(op, *args)


def random_side(rng):
    if rng.random() < 0.25:
        return rng.choice([(0.0, 1.0), (-1.0, 1.0), (-2.0, 0.0), (1.0, 1.0), (0.0, math.pi / 2)])
    low = rng.uniform(-1, 1) * 10 ** rng.choice([-200, -3, 0, 0, 0, 1, 1, 3, 14])
    return low, low + abs(low) * 10 ** rng.uniform(-15, 1) * rng.choice([1, 1, 1e3])


def cases(seed, count, operations=(*OPERATIONS, *"+-*" * 3, "/")):
    """A formula, a box, and points of the box: its corners, the nearest to 0 and random ones."""
    rng = random.Random(seed)
    for _ in range(count):
        box = {name: random_side(rng) for name in "xy"}
        xs, ys = (
            np.clip([low, high, 0.0, *[rng.uniform(low, high) for _ in range(5)]], low, high)
            for low, high in box.values()
        )
        points = {"x": np.repeat(xs, len(ys)), "y": np.tile(ys, len(xs))}
        yield random_formula(rng, rng.randint(1, 4), operations), box, points


def enclosures(formula, box):
    """By plain intervals, by the mean-value form and by completed squares."""
    tape = Tape(box)
    slot = tape.record(formula)
    part = Part(tape, [slot])
    try:
        tape.bounds = part.over(part.whole)
        yield tape.bounds[slot]
        tighten_quadratics(part)
        yield tape.bounds[slot]
        yield mean_value_form(part, slot, tape.bounds, part.at(centre_of(part.whole)))[0]
    except MayNotBeFinite:
        return


@pytest.mark.parametrize("operations", [(*OPERATIONS, *"+-*/"), (*"+-*" * 2, "^", "/", "neg")])
@pytest.mark.slow
def test_enclosures_hold_numpy_the_kernel_and_the_exact_value(operations):
    enclosed = 0
    for formula, box, points in cases(1, 1200, operations):
        if not (found := list(enclosures(formula, box))):
            continue
        enclosed += 1
        values = np.append(evaluate(formula, points), on_lanes([formula], points))
        with mpmath.workprec(2400):  # exact for sums of any doubles
            exact = [
                interpret(
                    formula, {n: mpmath.mpf(p[i]) for n, p in points.items()}, EXACT, mpmath.mpf
                )
                for i in (0, 9, 30)
            ]
        for low, high in found:
            assert low <= values.min() and values.max() <= high, (formula, box)
            # An end at 0 or 1 can be exact, and then mpmath's own last digits must not count.
            assert all(low <= float(value) <= high for value in exact), (formula, box)
    assert enclosed > 700


@pytest.mark.parametrize("op", ["+", "-", "*", "/", "sqrt", "exp", "log", "sin", "cos"])
def test_enclosures_match_those_of_mpmath(op):
    theirs = PYTHON_OPERATORS.get(op) or getattr(mpmath.iv, op)
    formula, rng, compared = call(op, *map(Name, "xy"[: OPERATIONS[op]])), random.Random(2), 0
    for _ in range(300):
        box = {name: random_side(rng) for name in "xy"[: OPERATIONS[op]]}
        for low, high in list(enclosures(formula, box))[:1]:
            expected = theirs(*map(mpmath.iv.mpf, box.values()))  # rounded outwards, to doubles
            a, b = float(expected.a), float(expected.b)
            assert (low, high) == pytest.approx((a, b), rel=1e-14, abs=1e-300)
            if op in (*PYTHON_OPERATORS, "sqrt"):
                assert low <= a and b <= high
            compared += 1
    assert compared > 100


def test_what_is_proved_is_finite_and_what_is_refuted_is_not():
    counts = {"proved": 0, "refuted": 0, "unknown": 0}
    for formula, box, points in cases(3, 1500):
        status, witness, part, _, _ = prove_finite([formula], box, effort=200)
        counts[status] += 1
        if status == "proved":
            parts = [node for _, node in walk(formula) if isinstance(node, Call)] or [formula]
            assert np.isfinite(on_lanes(parts, points)).all(), (formula, box)
            assert all(np.isfinite(evaluate(node, points)).all() for node in parts)
        elif status == "refuted":
            assert all(low <= witness[name] <= high for name, (low, high) in box.items())
            if np.isfinite(evaluate(part, witness)):  # a pole between two doubles
                operand = part.args[1 if part.op == "/" else 0]
                zero = call("cos", operand) if part.op == "tan" else operand
                beside = [
                    evaluate(zero, {"x": witness["x"] * (1 + i), "y": witness["y"] * (1 + j)})
                    for i in (-1e-7, 0, 1e-7)
                    for j in (-1e-7, 0, 1e-7)
                ]
                assert abs(beside[4]) <= max(np.ptp(beside), 1e-14), (formula, box)
    assert counts["proved"] > 800 and counts["refuted"] > 200 and counts["unknown"] < 30


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(x^2 + y^2) + sqrt(x*x + y*y) + sqrt(abs(x))",
        "sqrt(h) + sqrt(2.3*h) + h^0.5 + sqrt(5 - h) + sqrt(exp(h) - 1)",
        "sqrt(1 - s^2) + asin(s) + acos(h/5) + acos(tanh(x)) + sqrt(1 + sin(x))",
        "x/(x^2 - 2*x*y + y^2 + 0.5)",
        "x/(x^4 - 2*x^2*y + y^2 + 20)",
        "1/(x^2 + 1e-40) + tan(1.5*s) + atan2(x, y)",
        "log(2 + sin(x) - sin(x)*cos(y)^2/2)",
    ],
)
def test_proved(text):
    assert prove_finite([parse(text)], BOX).status == "proved"


@pytest.mark.parametrize("reach", [1, 100, 1e6])
def test_a_valley_is_proved_on_wide_boxes(reach):
    box = dict.fromkeys("xy", (-reach, reach))
    assert prove_finite([parse("x/(x^2 - 2*x*y + y^2 + 0.5)")], box, effort=1).status == "proved"
    assert prove_finite([parse("x/(x^2 - 2*x*y + y^2 - 0.5)")], box).status == "refuted"


@pytest.mark.parametrize(
    ("text", "x", "words"),
    [
        ("y - 1.3/(x + 0.82146)", -0.82146, "it divides by x + 0.82146, which is 0 there"),
        ("y + 1e-6/(x - 0.3)", 0.3, "divides by x - 0.3"),
        ("1/(x - 0.3)^2", 0.3, "divides by (x - 0.3)^2"),
        ("1/(x^2 - 0.6*x + 0.09)", 0.3, "divides by"),
        ("tanh(1/(x^3 - 2))", 2 ** (1 / 3), "divides by x^3 - 2"),
        ("atan(y/abs(x^3 - 2))", 2 ** (1 / 3), "divides by"),
        ("1/((3*x - 1)^2 + (y^2 - 2)^2)", 1 / 3, "divides by"),
        ("1/(1 - 2*exp(-((x - 0.3)/5e-7)^2))", 0.3, "divides by"),
        ("sqrt((x - 0.3)^2 - 2.5e-13)", 0.3, "which is negative"),
        ("(x^3 - 2)^-2", 2 ** (1 / 3), "divides by 0"),
        ("(x + 9.9999999)^1.5", -10, "base is negative"),
        ("log(abs(x^3 - 2))", 2 ** (1 / 3), "logarithm"),
        ("tan(x/7)", 3.5 * math.pi, "right angle"),
        ("asin(x/10.9999999)", 11, "outside -1 to 1"),
        ("tanh(exp(64.5257013*x))", 11, "overflows"),
    ],
)
def test_refuted(text, x, words):
    status, witness, part, cause, _ = prove_finite([parse("h"), parse(text)], BOX)
    assert status == "refuted" and words in cause
    assert witness["x"] == pytest.approx(x, abs=1e-6)
    assert not abs(evaluate(part, witness)) < (30 if part.op == "log" else 1e10)


def test_a_divisor_that_jumps_over_zero_is_not_refuted():
    assert prove_finite([parse("1/(sign(3*x - 1) + 0.5)")], BOX).status != "refuted"


def test_the_effort_bounds_the_proof_but_hides_no_obvious_pole():
    hard = parse("x/(x^4 - 2*x^2*y + y^2 + 20)")
    assert prove_finite([hard], BOX, effort=3)[:3] == ("unknown", None, hard)
    assert prove_finite([hard, parse("1/(s - 0.1)")], BOX, effort=3).status == "refuted"


def test_inputs_that_a_doubt_does_not_read_cost_nothing():
    box = BOX | dict.fromkeys("abcdef", (-1e3, 1e3))
    law = parse("a*b*c*d*e*f/(x^4 - 2*x^2 + 1.5)")
    assert prove_finite([law], box, effort=100).status == "proved"


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("sign(h + 1) + floor(s/3 + 0.5) + atan2(x, h + 1) + atan2(h + 1, x) + abs(x)", []),
        ("sign(x^2 - 2*x + 2)", []),
        ("sign(x^3 - 2) + floor(s/3)", ["sign", "floor"]),
        ("atan2(x^3 - 2, -1 - h)", ["cut"]),
        ("atan2(abs(x^3 - 2), y)", ["origin"]),
        ("atan2(x^3 - 2, y*x - 2 + h)", ["origin", "cut"]),
    ],
)
def test_jumps(text, kinds):
    jumps = find_jumps([parse(text)], BOX)
    assert [jump.kind for jump in jumps] == kinds
    for part, where, cause, kind, _ in jumps:
        first, last = (evaluate(part.args[i], where) for i in (0, -1))
        assert first == pytest.approx(0, abs=1e-7) and kind in cause
        assert last < 0 if kind == "cut" else last == pytest.approx(0, abs=1e-7)
