"""A law with memory gives the same controls in the kernel and in every language."""

import ctypes
import math
import random
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from psp_control.experiments.export.run import export, load_law
from psp_control.psp.errors import InputError
from psp_control.psp.export.scripts import matlab_function, numpy_module
from psp_control.psp.formula.nodes import Const, Name, call
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import make_law, read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.psp.export.c_text import c_source

LAG = Path(__file__).parents[3] / "examples" / "lag.toml"
PREDICTOR = "0.8*e + 0.2*integral(e) + 0.3*derivative(e, 0.5) + 0.5*lag(u, 2)"
RANDOM_WALK = """
format = 1
[parameters]
a = 0
b = 0
[states]
x = { initial = 0.5, rate = "a - x" }
y = { initial = -1, rate = "b - y" }
[controls]
p = { min = 0.25, max = 1 }
q = { min = -1, max = 2 }
r = { min = -1, max = 1, wrap = true }
[end]
time = 10
[cost]
final = "x"
[law]
period = 0.25
[disturbances]
noise.a = { absolute = 6 }
noise.b = { absolute = 6 }
"""
ARITIES = {"+": 2, "-": 2, "*": 2, "max": 2, "sin": 1, "tanh": 1, "abs": 1}


def random_formula(draw, levels):
    if not levels:
        return draw.choice([*map(Name, "xyxypq"), Const(draw.uniform(-1, 1))])
    op = draw.choice([*ARITIES, "+", "integral", "integral", "lag", "derivative"])
    args = [random_formula(draw, draw.randrange(levels)) for _ in range(ARITIES.get(op, 1))]
    if op in ("lag", "derivative"):
        args.append(Const(draw.choice([0.1, 1.0, 7.0])))  # few, so that states are often shared
    return call(op, *args)


@pytest.fixture(scope="module")
def flown():
    """Random laws, each with the inputs and the controls of a flight in the kernel."""
    problem, draw, found = problem_from_text(RANDOM_WALK, "walk.toml"), random.Random(16), []
    while len(found) < 40:
        formulas = [call("+", *[random_formula(draw, 3) for _ in "ab"]) for _ in "pqr"]
        law = make_law(problem, formulas)
        path = fly(problem, law, seed=len(found)).trajectory
        table = np.column_stack([path[name] for name in "xypqr"])
        samples = path["t"] / law.period  # a law may be flown in several steps to a sample
        table = table[abs(samples - samples.round()) < 1e-9][:-1]
        found += [(law, table[:, :2], table[:, 2:])] * (law.memory > 0)
    return found


def assert_same(law, inputs, expected, found):
    error = abs(found - expected)
    error[:, 2] = np.minimum(error[:, 2], abs(2 - error[:, 2]))
    assert len(inputs) == 40 and error.max() < 1e-10, str(law)


def c_controller(folder, source, stem, outputs):
    if shutil.which("gcc") is None:
        pytest.skip("needs gcc")
    path = folder / f"{stem}.so"
    if not path.exists():
        strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-shared", "-fPIC"]
        subprocess.run(["gcc", *strict, "-xc", "-", "-o", path], input=source.encode(), check=True)
    library, state = ctypes.CDLL(str(path)), (ctypes.c_double * 100)(*[math.nan] * 100)
    library[f"{stem}_reset"](state)

    def step(*inputs):
        controls = [ctypes.c_double() for _ in range(outputs)]
        library[f"{stem}_step"](state, *map(ctypes.c_double, inputs), *map(ctypes.byref, controls))
        return [control.value for control in controls]

    return step


def module(source):
    namespace = {}
    exec(source, namespace)
    return namespace


@pytest.mark.slow
def test_c_and_python_agree_with_the_kernel_on_random_laws(flown, tmp_path):
    for number, (law, inputs, expected) in enumerate(flown):
        stem = f"law{number}"
        in_c = c_controller(tmp_path, c_source(law, stem=stem), stem, 3)
        for step in (in_c, module(numpy_module(law))["Controller"]().step, law.controller().step):
            assert_same(law, inputs, expected, np.array([step(*row) for row in inputs]))


def test_octave_agrees_with_the_kernel_on_random_laws(flown, tmp_path):
    if shutil.which("octave") is None:
        pytest.skip("needs Octave")
    script = ""
    for n, (law, inputs, _) in enumerate(flown):
        (tmp_path / f"law{n}.m").write_text(matlab_function(law, name=f"law{n}"))
        np.savetxt(tmp_path / f"in{n}.txt", inputs)
        script += (
            f"s = []; for x = load('in{n}.txt')', [p, q, r, s] = law{n}(x(1), x(2), s);"
            "printf('%.17g ', p, q, r); end\n"
        )
    done = subprocess.run(["octave", "-qf", "--eval", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    found = np.array(done.stdout.split(), dtype=float).reshape(len(flown), -1, 3)
    for case, controls in zip(flown, found, strict=True):
        assert_same(*case, controls)


@pytest.mark.slow
def test_compiled_c_in_a_scipy_loop_gives_the_kernels_cost(tmp_path):
    problem = load_problem(LAG)
    law = read_law(problem, PREDICTOR)
    step = c_controller(tmp_path, c_source(law, stem="law"), "law", 1)

    def rates(t, state, late):
        return [late - 2 * state[0], (1 - state[0]) ** 2]

    state, commands = [0.0, 0.0], [0.0] * 40  # 2 s of dead time
    for _ in range(600):
        commands += step(1 - state[0])
        state = solve_ivp(rates, (0, 0.05), state, args=[commands.pop(0)], rtol=1e-10).y[:, -1]
    assert fly(problem, law).cost == pytest.approx(state[1], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
def test_the_test_vectors_pass_and_catch_a_changed_gain(tmp_path, single):
    if shutil.which("gcc") is None:
        pytest.skip("needs gcc")
    path = tmp_path / "pi.c"
    export(LAG, "c", law=PREDICTOR, out=path, single=single, test_vectors=True)

    def status():
        sources = sorted(tmp_path.glob("*.c"))
        subprocess.run(["gcc", *sources, "-lm", "-o", tmp_path / "check"], check=True)
        return subprocess.run([tmp_path / "check"], capture_output=True).returncode

    assert status() == 0
    tolerances = np.loadtxt(next(tmp_path.glob("*.csv")), delimiter=",", skiprows=1)[:, -1]
    assert tolerances.max() < (1e-3 if single else 1e-11)
    path.write_text(path.read_text().replace("0.2", "0.201"))
    assert status() == 1


@pytest.mark.slow
def test_the_other_exports_carry_the_operators(tmp_path):
    export(LAG, "json", law=PREDICTOR, out=tmp_path / "law.json")
    law = load_law(tmp_path / "law.json")
    assert law.text == {"u": PREDICTOR} and law.memory == 4
    assert r"\int e\,\mathrm{d}t" in export(LAG, "latex", law=PREDICTOR).text
    command = module(export(LAG, "sympy", law=PREDICTOR).text)["commands"]["u"]
    assert {f.name for f in command.atoms(sympy.Function)} == {"integral", "lag", "derivative"}
    with pytest.raises(InputError, match=r"law\.controller\(\)"):
        law(1.0)
    with pytest.raises(TypeError, match="Controller"):
        module(numpy_module(law))["u"](1.0)


def test_a_law_without_memory_has_a_controller_too():
    law = read_law(load_problem(LAG), "2*e")
    for controller in (law.controller(), module(numpy_module(law))["Controller"]()):
        controller.reset()
        assert [controller.step(1.5), controller.step(4)] == [3, 5]
