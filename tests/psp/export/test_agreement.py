"""Each language, and the flight kernel, gives the same controls."""

import ctypes
import math
import shutil
import subprocess

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from scipy.integrate import solve_ivp

from psp_control.psp.export.document import latex_document
from psp_control.psp.export.scripts import matlab_function, numpy_module, sympy_module
from psp_control.psp.export.single import in_single_precision
from psp_control.psp.export.vectors import rounding_error
from psp_control.psp.formula.latex import formula_to_latex
from psp_control.psp.formula.nodes import call, substitute
from psp_control.psp.formula.parser import parse
from psp_control.psp.law import Control, Law
from psp_control.simulation.plants.flight import fly, scorer_for
from psp_control.simulation.plants.simulator import Flights, Recording
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem
from tests.formulas import WITH_WHERE, formulas
from tests.psp.export.c_text import c_source

NAN, TAU = math.nan, math.tau
INPUTS = {"x": "", "y": ""}
LIMITS = [{}, {"low": -1.0, "high": 2.0}, {"low": 0.0, "high": TAU, "wrap": True}]
FREE, CLIPPED, WRAPPED = LIMITS
JETS = {"low": -1.0, "high": 2.0, "levels": (-1.0, 0.0, 2.0)}
POINTS = np.vstack(
    [[(0, 0), (0, -2), (-2, 3), (1, 0.5), (-1, -1)], np.random.default_rng(0).normal(0, 3, (11, 2))]
)
PUBLISHED = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"
EDGES = [  # formula, limits, x, y, value
    ("sign(x)", FREE, 0, 0, 0),
    ("sign(sqrt(x))", FREE, -1, 0, NAN),
    ("x^3", FREE, -2, 0, -8),
    ("x^y", FREE, -2, -2, 0.25),
    ("x^(1/3)", FREE, -8, 0, NAN),
    ("-x^2", FREE, 3, 0, -9),
    ("1/2*x", FREE, 3, 0, 1.5),
    ("x - (y - 1) - -x", FREE, 3, 2, 5),
    ("abs(x)", FREE, -0.5, 0, 0.5),
    ("min(log(x), y)", FREE, -1, 2, NAN),
    ("min(y, log(x))", FREE, -1, 2, NAN),
    ("max(asin(x), y)", FREE, 2, 2, NAN),
    ("max(y, acos(x))", FREE, 2, 2, NAN),
    ("hypot(x, y)", FREE, -3, 4, 5),
    ("sinh(log(x)) + 10*cosh(log(y))", FREE, 2, 4, 0.75 + 21.25),
    ("clip(x, -1, y)", FREE, 3, 2, 2),
    ("clip(x, -1, y)", FREE, -3, 2, -1),
    ("clip(x, 5, y)", FREE, 3, 2, 2),
    ("clip(y/x, -1, 2)", FREE, 0, 1, 2),
    ("clip(log(x), -1, y)", FREE, -1, 2, NAN),
    ("clip(y, log(x), 3)", FREE, -1, 2, NAN),
    ("atan(y/x)", FREE, 0, 1, math.pi / 2),
    ("where(x > 0, sqrt(x), 2)", FREE, -1, 0, 2),
    ("where(x <= y, 1, 2) + where(x < y, 10, 20)", FREE, 3, 3, 21),
    ("where(sqrt(x) > 0, 1, 2)", FREE, -1, 0, NAN),
    ("where(not y >= log(x), 1, 2)", FREE, -1, 0, NAN),
    ("where(x > 0 and log(x) > 0, 1, 2)", FREE, -1, 0, 2),
    ("where(x < 0 or log(x) > 0, 1, 2)", FREE, -1, 0, 1),
    ("where(x < 0 and log(x) > 0, 1, 2)", FREE, -1, 0, NAN),
    ("x", JETS, -0.5, 0, 0),
    ("x", JETS, -0.6, 0, -1),
    ("x", JETS, 9, 0, 2),
    ("y/x", JETS, 0, 1, NAN),
    ("y/x", CLIPPED, 0, 1, NAN),
    ("x", CLIPPED, 5, 0, 2),
    ("-7", CLIPPED, 0, 0, -1),
    ("x", WRAPPED, -1, 0, TAU - 1),
    ("x", WRAPPED, -9, 0, 2 * TAU - 9),
    ("x", WRAPPED, TAU, 0, 0),
]


def law_of(trees, limits):
    controls = tuple(Control(f"c{i}", **limit) for i, limit in enumerate(limits))
    return Law(INPUTS, controls, tuple(trees))


def in_turn(trees):
    return law_of(trees, [LIMITS[i % 3] for i in range(len(trees))])


def module(source):
    namespace = {}
    exec(source, namespace)
    return namespace


def by_c(compiled, law, points, single=False):
    invoke = compiled(c_source(law, single=single), ctypes.c_float if single else ctypes.c_double)
    return np.array([[invoke(c.name, *point) for point in points] for c in law.controls])


def by_python(law, points):
    functions = module(numpy_module(law))
    return np.array([functions[c.name](*points.T) for c in law.controls])


def by_octave(folder, law, points):
    if shutil.which("octave") is None:
        pytest.skip("needs Octave")
    (folder / "law.m").write_text(matlab_function(law, name="law"))
    np.savetxt(folder / "points.txt", points)
    script = (
        f"p = load('points.txt'); c = cell(1, {len(law.controls)});"
        "[c{:}] = law(p(:, 1), p(:, 2)); assert(isreal([c{:}])); printf('%.17g ', [c{:}]);"
    )
    done = subprocess.run(["octave", "-qf", "--eval", script], cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr
    return np.array(done.stdout.split(), dtype=float).reshape(len(law.controls), -1)


def by_kernel(law, points, rewrite=lambda program: program):
    """The first command of real flights, in which constants stand in for the inputs."""
    simulator, marks = scorer_for(load_problem("lunar-descent")).simulator, (123.25, 456.25)
    results = []
    for control, formula in zip(law.controls, law.formulas, strict=True):
        marked = substitute(formula, {"x": call("*", marks[0], 1), "y": call("*", marks[1], 1)})
        program = rewrite(simulator.compile([marked])[0])
        constants = np.tile(program.constants, (len(points), 1))
        for mark, column in zip(marks, points.T, strict=True):
            constants[:, program.constants == mark] = column[:, None]
        flown = simulator.run([program], constants, Flights(stride=64), False, Recording(1, 1, 1))
        command, applied = flown[0].trace[:, 0, 0, -2:].T
        results.append(applied if control.wrap else control.limit(command))
    return np.array(results)


def assert_agree_to_rounding(law, found, expected):
    values, judged = dict(zip(INPUTS, POINTS.T, strict=True)), 0
    for control, formula, a, b in zip(law.controls, law.formulas, found, expected, strict=True):
        tolerance = 8 * rounding_error(formula, values, np.float64) + 1e-14 * control.wrap
        error = abs(a - b)
        if control.wrap:
            error = np.minimum(error, abs(TAU - error))
        # Where rounding can carry a value out of a function's domain, either result is right.
        undecided = np.isnan(tolerance) & ~(np.isnan(a) & np.isnan(b))
        assert ((error <= tolerance) | (np.isnan(a) & np.isnan(b)) | undecided).all(), (
            formula,
            a,
            b,
        )
        judged += np.sum(~undecided)
    assert judged > 0.9 * found.size


def random_laws(count):
    return st.lists(formulas(INPUTS, WITH_WHERE), min_size=count, max_size=count).map(in_turn)


@pytest.mark.parametrize("language", ["c", "float", "python", "kernel", "octave"])
def test_edge_cases(language, compiled, tmp_path):
    texts, limits, xs, ys, expected = zip(*EDGES, strict=True)
    law, points = law_of(map(parse, texts), limits), np.column_stack([xs, ys])
    found = {
        "c": lambda: by_c(compiled, law, points),
        "float": lambda: by_c(compiled, law, points, single=True),
        "python": lambda: by_python(law, points),
        "kernel": lambda: by_kernel(law, points),
        "octave": lambda: by_octave(tmp_path, law, points),
    }[language]()
    tolerance = 1e-6 if language == "float" else 1e-15
    np.testing.assert_allclose(found.diagonal(), expected, rtol=tolerance)


@settings(max_examples=30)
@given(law=random_laws(15))
@pytest.mark.slow
def test_c_python_and_the_kernel_agree_on_random_laws(law, compiled):
    flown = by_kernel(law, POINTS)
    assert_agree_to_rounding(law, by_c(compiled, law, POINTS), flown)
    assert_agree_to_rounding(law, by_python(law, POINTS), flown)


@settings(max_examples=5)
@given(law=random_laws(30))
def test_octave_agrees_on_random_laws(law, tmp_path):
    assert_agree_to_rounding(law, by_octave(tmp_path, law, POINTS), np.array(law(*POINTS.T)))


@settings(max_examples=10)
@given(st.lists(formulas(INPUTS, ("+", "-", "*", "/", "sqrt")), min_size=10, max_size=10))
@pytest.mark.slow
def test_the_kernel_rounds_as_compiled_float_code_does(compiled, trees):
    law = law_of(trees, [FREE] * len(trees))
    points = np.vstack([POINTS, [(1e25, 3e20), (1e-25, 3e-20)]])  # overflow and underflow
    emulated = by_kernel(law, points, in_single_precision)
    np.testing.assert_array_equal(emulated, by_c(compiled, law, points, single=True))


def test_python_takes_scalars_integers_and_arrays_and_needs_only_numpy():
    source = numpy_module(law_of([parse("x^-1 + y"), parse("2")], [FREE, FREE]))
    functions = module(source)
    assert [line for line in source.splitlines() if "import" in line] == ["import numpy as np"]
    assert isinstance(functions["c0"](2, 1), float)
    assert functions["c0"]([2, 4], 1).tolist() == [1.5, 1.25]
    assert functions["c1"](np.zeros((3, 1)), np.zeros(4)).shape == (3, 4)


def test_sympy_keeps_every_digit_and_the_limits():
    trees = [parse("0.12345678901234566*x + 1/2"), parse("max(x, y)^2"), parse("abs(y) + x")]
    found = module(sympy_module(in_turn(trees)))
    controls = sympy.lambdify(found["inputs"], list(found["controls"].values()), "math")
    assert controls(-4.0, 3.0) == [0.12345678901234566 * -4 + 0.5, 2, pytest.approx(TAU - 1)]


@settings(max_examples=40)
@given(formulas(["x", "v_up", "β", "theta1", "_a__b", "ж"], WITH_WHERE))
def test_mathtext_reads_the_latex(formula):
    assert MathTextParser("path").parse(f"${formula_to_latex(formula)}$").width > 0


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("beta - (x1 - 2)", r"\beta - \left(x_{1} - 2\right)"),
        ("(-x)^2/v_up", r"\frac{\left(-x\right)^{2}}{v_{\mathrm{up}}}"),
        ("x + -2.5e-7*y", r"x - 2.5 \times 10^{-7}\,y"),
        ("x*-2*3", r"x\,\left(-2\right) \cdot 3"),
    ],
)
def test_latex_means_the_same(text, latex):
    assert formula_to_latex(parse(text)) == latex


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@settings(max_examples=3)
@given(st.lists(formulas(["x", "v_up", "β", "_a__b", "ж"]), min_size=20, max_size=20))
def test_the_latex_compiles(tmp_path, trees):
    notes = ["^^M\\undefined\n\\undefined & $"]
    (tmp_path / "law.tex").write_text(latex_document(in_turn(trees), notes), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "law.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_the_compiled_law_reaches_the_same_touchdown_in_scipy(compiled):
    problem = load_problem("lunar-descent")
    law = read_law(problem, PUBLISHED)
    invoke = compiled(c_source(law))

    def rates(t, state, beta):
        h, u, v, m = state
        r, push = 1737.1e3 + h, 440 / m
        lift = u * u / r - 4904.8695e9 / r**2
        return [v, push * math.cos(beta) - u * v / r, push * math.sin(beta) + lift, -440 / 3040.17]

    def ground(t, state, beta):
        return state[0]

    ground.terminal = True
    t, state = 0.0, [problem.start()[name] for name in "huvm"]
    for _ in range(2400):
        beta = invoke("beta", *state[:3])
        held = solve_ivp(
            rates, (t, t + 0.5), state, args=(beta,), events=ground, rtol=1e-11, first_step=0.5
        )
        t, state = held.t[-1], held.y[:, -1]
        if held.status == 1:
            break
    flight = fly(problem, law)
    assert [t, *state] == pytest.approx([flight.time, *map(flight.state.get, "huvm")], abs=1e-6)
    assert [t, *state[1:3]] == pytest.approx([1000.540, 11.474, -4.991], abs=1e-3)
