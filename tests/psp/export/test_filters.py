"""Notches, resonators, clamps and loops of terms agree with SciPy, in the kernel and in exports."""

import ctypes
import math
import shutil
import subprocess
from functools import cache

import fmpy
import numpy as np
import pytest
import sympy
from fmpy.validation import validate_fmu
from scipy import signal

from psp_control import InputError, export, load_law
from psp_control.psp.export.c import CFiles
from psp_control.psp.export.scripts import matlab_function, numpy_module, sympy_module
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from tests.psp.export.conftest import STRICT
from tests.regulators import case, plant

H = 0.01
WAVES = f"""
definitions.x = "0.4 + sin(37*t) + 0.5*cos(110*t) + 3*sin(2*t)"
states.y = {{ initial = 0, rate = "u" }}
controls.u = {{ min = -1000, max = 1000 }}
end.time = 3
cost.final = "y"
law = {{ inputs = ["x"], period = {H} }}
"""
T = H * np.arange(300)
X = 0.4 + np.sin(37 * T) + 0.5 * np.cos(110 * T) + 3 * np.sin(2 * T)


def _notch():
    b, a = signal.iirnotch(37, 37 / 12, fs=2 * np.pi / H)
    return signal.lfilter(b, a, X, zi=signal.lfilter_zi(b, a) * X[0])[0]


def _through(above, below, method):
    b, a, _ = signal.cont2discrete((above, below), H, method)
    return signal.lfilter(b[0], a, X)


def _clamped():
    sums = [0.25]
    for x in X[:-1]:
        sums.append(min(max(sums[-1] + H * x, 0.25), 1.5))
    return np.array(sums)


EXPECTED = {
    "notch(x, 37, 12)": _notch(),
    "resonator(x, 37)": _through([1, 0], [1, 0, 37**2], "zoh"),
    "previous(previous(x))": signal.lfilter([0, 0, 1], [1], X),
    "integral(x, 0.25, 1.5)": _clamped(),
    "wrap(3*x)": np.angle(np.exp(3j * X)),
    "s = 0.9*previous(s) + 0.1*x; u = s": signal.lfilter([0.1], [1, -0.9], X),
    "p = integral(v); v = integral(100*(x - p) - 14*v); u = p": _through(
        [100], [1, 14, 100], "euler"
    ),
}
each_law = pytest.mark.parametrize("text", EXPECTED)


@cache
def law_of(text):
    return read_law(plant(WAVES), text)


def library(folder, source):
    if shutil.which("gcc") is None:
        pytest.skip("needs gcc")
    command = ["gcc", *STRICT, "-Wdouble-promotion", "-shared", "-fPIC", "-xc", "-", "-lm", "-o"]
    done = subprocess.run([*command, folder / "law.so"], input=source.encode(), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return ctypes.CDLL(str(folder / "law.so"))


def stepper(code, real, *constants):
    state, control = (real * 40)(), real()

    def step(*inputs):
        code.control_law_step(state, *constants, *map(real, inputs), ctypes.byref(control))
        return control.value

    return state, step


@each_law
def test_the_kernel_and_python_agree_with_scipy(text):
    law, namespace = law_of(text), {}
    path = fly(plant(WAVES), law).trajectory
    at_samples = abs(path["t"] / H - (path["t"] / H).round()) < 1e-6
    assert path["u"][at_samples][:300] == pytest.approx(EXPECTED[text], abs=1e-9)
    exec(numpy_module(law), namespace)
    for controller in (law.controller(), namespace["Controller"]()):
        assert [controller.step(x) for x in X] == pytest.approx(EXPECTED[text], abs=1e-9)


@pytest.mark.parametrize("real, error", [(ctypes.c_double, 1e-9), (ctypes.c_float, 2e-5)])
@pytest.mark.parametrize("text", [text for text in EXPECTED if "wrap" not in text])
def test_c_agrees_with_scipy(text, real, error, tmp_path):
    code = library(tmp_path, CFiles(law_of(text), single=real is ctypes.c_float).source())
    step = stepper(code, real)[1]
    assert [step(x) for x in X] == pytest.approx(EXPECTED[text], abs=error)


@pytest.mark.skipif(shutil.which("octave") is None, reason="needs Octave")
@pytest.mark.slow
def test_matlab_agrees_with_scipy(tmp_path):
    text = "s = 0.9*previous(s) + 0.1*x; u = s + notch(x, 37, 12) + resonator(x, 37) + wrap(3*x)"
    (tmp_path / "control_law.m").write_text(matlab_function(law_of(text)))
    np.savetxt(tmp_path / "x.txt", X, "%.17g")
    script = "s = []; for x = load('x.txt')' [u, s] = control_law(s, x); printf('%.17g\\n', u); end"
    done = subprocess.run(["octave", "-q", "--eval", script], cwd=tmp_path, capture_output=True)
    wanted = sum(values for own, values in EXPECTED.items() if own.removesuffix("; u = s") in text)
    assert np.array(done.stdout.split(), float) == pytest.approx(wanted, abs=1e-9)


def test_a_loop_of_terms_is_stored_and_typeset(tmp_path):
    text = "p = integral(v); v = integral(100*(x - p) - 14*v); u = p"
    export(plant(WAVES), "json", law=text, out=tmp_path / "law.json")
    assert load_law(tmp_path / "law.json").lines == law_of(text).lines
    assert "never held" in export(plant(WAVES), "latex", law=text).text
    exec(sympy_module(law_of(text)), found := {})
    assert found["terms"][found["p"]] == sympy.Function("integral", real=True)(found["v"])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("s = x + lag(s, 1); u = s", "reads itself.*needs a delay"),
        ("a = notch(b, 9, 3); b = x - a; u = a", "reads the term 'b' before its line"),
        ("s = previous(s + x); u = x", "no later line uses it"),
        ("notch(x, 400, 3)", "below 314.159"),
        ("notch(x, 30)", r"notch\(x, frequency, width\)"),
        ("resonator(x, x)", "frequency of resonator is x"),
        ("integral(x, 2, 1)", "low limit"),
    ],
)
def test_what_cannot_run_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        law_of(text)


BUMPLESS = [
    "2.4*e + 7.2*integral(e) - 97.1*(e - notch(e, 190, 104)) + 101.5*(e - notch(e, 559, 879))",
    "tanh(9*e + 20*integral(e, -1, 1)) + 0.1*derivative(e, 0.01) + 0.5*lag(u, 0.05)",
    "w = integral(2*e - 40*w); d = previous(d + 0.02*e); u = 2*e + w + d",
]


@pytest.mark.parametrize("real", [ctypes.c_double, ctypes.c_float])
@pytest.mark.parametrize("text", BUMPLESS)
def test_switching_on_in_mid_flight_hardly_moves_the_command(text, real, tmp_path):
    problem = case("two-mass")
    code = library(tmp_path, export(problem, "c", law=text, single=real is ctypes.c_float).text)
    state, step = stepper(code, real)
    assert code.control_law_start(state, real(0.02), real(1.3)) == 1
    commands = [step(0.02) for _ in range(20)]  # after which only the integral moves it
    assert commands[0] == pytest.approx(1.3, abs=1e-3)
    assert commands == pytest.approx([1.3] * 20, abs=0.01 * 10)


def test_a_start_that_cannot_give_the_command_says_so(tmp_path):
    code = library(tmp_path, export(case("two-mass"), "c", law="e + integral(e, -1, 1)").text)
    state, _ = stepper(code, ctypes.c_double)
    assert code.control_law_start(state, ctypes.c_double(0), ctypes.c_double(3)) == 0


def test_tunable_constants_change_at_run_time(tmp_path):
    law = law_of("gain = 2; u = gain*notch(x, 50, 5)")
    code = library(tmp_path, CFiles(law, tunable=True).source())
    assert list((ctypes.c_double * 3).in_dll(code, "control_law_defaults")) == [2, 50, 5]
    step = stepper(code, ctypes.c_double, (ctypes.c_double * 3)(3, 37, 12))[1]
    assert [step(x) for x in X] == pytest.approx(3 * EXPECTED["notch(x, 37, 12)"], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("text", ["2*x - 0.3*sin(x)", "notch(2*x, 37, 12) + lag(x, 0.3) + wrap(x)"])
def test_tunable_float_code_passes_its_own_vectors(text, tmp_path):
    library(tmp_path, "int x;")  # which skips without gcc
    options = {"single": True, "tunable": True, "test_vectors": True}
    export(plant(WAVES), "c", law=text, out=tmp_path / "law.c", **options)
    subprocess.run(["gcc", *STRICT, "law.c", "law_check.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], capture_output=True).returncode == 0


@pytest.mark.slow
def test_an_fmu_has_the_constants_as_parameters(tmp_path):
    path = tmp_path / "law.fmu"
    done = export(
        plant(WAVES), "fmu", law="Kp = 2; u = Kp*x + 5*integral(x)", out=path, tunable=True
    )
    assert validate_fmu(str(path)) == []
    if done.no_binary:
        pytest.skip("needs a C compiler")
    values = {"x": 1.0, "Kp": 3.0, "k1": 10.0}
    flown = fmpy.simulate_fmu(str(path), stop_time=1, output_interval=H, start_values=values)
    assert flown["u"][-1] == pytest.approx(3 + 10 * 1, abs=10 * H + 1e-9) and not math.isnan(
        flown["u"][0]
    )
