"""Programs with terms, switches and levels give the kernel's controls in every format."""

import ctypes
import hashlib
import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import sympy
from matplotlib.mathtext import MathTextParser

from psp_control import InputError, export, load_law, load_problem
from psp_control.psp.export.c import CFiles
from psp_control.psp.export.document import latex_document
from psp_control.psp.export.fmu import build_fmu
from psp_control.psp.export.scripts import matlab_function, numpy_module, sympy_module
from psp_control.psp.formula.latex import formula_to_latex
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_form, read_law
from tests.experiments.test_fmu import started
from tests.regulators import EXAMPLES

CASES = Path(__file__).parents[2] / "cases"
SWING_UP = """
    E = w^2/2 + 19.6*(c - 1)
    F = where(c > 0.85, 60*s + 13*w + 7*x + 8*v, 0.5*E*w*c - 3*x - 3*v)
"""
PROGRAMS = {
    "swing-up": (EXAMPLES / "swing-up.toml", SWING_UP),
    "q-law": (
        EXAMPLES / "spiral.toml",
        """
        da = a - 30000
        de = e - 0.7
        q = 1 - e^2
        k = 1 + e*cos(f)
        Qa = da*(2 - 3*da/a)*(1 - e)/(a*(1 + e)) - de^2/q
        Qe = 2*de*(1 + e*de/q)/q - 2*(da/a/(1 + e))^2
        alpha = atan2(-(2*Qa*e + Qe*q)*sin(f), -2*Qa*k - Qe*q*(cos(f) + (cos(f) + e)/k))
        """,
    ),
    "two terms": (
        EXAMPLES / "spiral.toml",
        """
        A = 1.01*(30000 - a)/(a + 677)
        B = 1.52*(0.7 - e)
        alpha = atan2((B + 0.485*A)*sin(f), A + 2.96*B*(cos(f) + 0.405))
        """,
    ),
    "gto-geo": (
        CASES / "gto-geo.toml",
        "al = atan2(-es, -2*ec - 2*da); be = atan(-6*ic/hypot(es, 2*ec + 2*da))",
    ),
    "mars": (
        "mars-descent",
        """
        T = 1.2*sqrt(hypot(x, h)) + 0.1*u + 2
        ax = -6*x/T^2 - 4*u/T
        ah = -6*(h - 0.1*abs(x))/T^2 - 4*v/T + 3.7
        thrust = m*hypot(ax, ah)
        tilt = atan2(ax, ah)
        """,
    ),
    "relay": (EXAMPLES / "thermostat.toml", "on = where(T > 23.7 - 3.4*on, 1, 0)"),
    "memory": (
        EXAMPLES / "thermostat.toml",
        """
        τ = 0.3; k = 1; double = T - 22; β = integral(k*double); first = derivative(double, τ) + β
        on = where(not (-0.4 <= first < 0.4) or on >= 1 and β > 9, first + lag(double, τ), 0.8*on)
        """,
    ),
}
each_program = pytest.mark.parametrize("name", PROGRAMS)
pytestmark = pytest.mark.slow


@cache
def flown(name):
    """The problem, the law, and its inputs and controls at the first samples of a flight."""
    source, text = PROGRAMS[name]
    problem = load_problem(source)
    law = read_law(problem, text)
    path = fly(problem, law).trajectory
    samples = path["t"][:-1] / law.period
    rows = np.flatnonzero(abs(samples - samples.round()) < 1e-9)[:200]
    inputs, controls = (np.array([path[n][rows] for n in ns]).T for ns in (law.inputs, law.text))
    assert len(rows) > 50 and np.ptp(controls, axis=0).all()
    return problem, law, inputs, controls


def assert_flown(name, found):
    np.testing.assert_allclose(np.reshape(found, flown(name)[3].shape), flown(name)[3], 1e-9, 1e-9)


def module(source):
    exec(source, namespace := {})
    return namespace


@each_program
def test_python_and_json(name, tmp_path):
    problem, law, inputs, _ = flown(name)
    controller = module(numpy_module(law))["Controller"]()
    assert_flown(name, [controller.step(*row) for row in inputs])
    export(problem, "json", law=law.lines, out=tmp_path / "law.json")
    loaded = load_law(tmp_path / "law.json")
    assert loaded.lines == law.lines
    controller = loaded.controller()
    assert_flown(name, [controller.step(*row) for row in inputs])


@each_program
def test_c_and_the_fmu(name, tmp_path, compiled):
    _, law, inputs, controls = flown(name)
    compiled(CFiles(law).source())
    compiled(CFiles(law, single=True, envelope=dict.fromkeys(law.inputs, (0, 1e300))).source())
    path, places = tmp_path / "law.fmu", range(inputs.shape[1] + controls.shape[1])
    path.write_bytes(build_fmu(law, [], "law", dict.fromkeys(law.inputs, 0.0)).archive)
    unit, found = started(path), []
    for number, row in enumerate(inputs):
        unit.setReal(places[: len(row)], row)
        unit.doStep(number * law.period, law.period)
        found.append(unit.getReal(places[len(row) :]))
    assert_flown(name, found)


@pytest.mark.skipif(shutil.which("octave") is None, reason="needs Octave")
@each_program
def test_octave(name, tmp_path):
    _, law, inputs, _ = flown(name)
    envelope = dict(zip(law.inputs, zip(inputs.min(0), inputs.max(0), strict=True), strict=True))
    (tmp_path / "law.m").write_text(matlab_function(law, [], "law", envelope), encoding="utf-8")
    np.savetxt(tmp_path / "in.txt", inputs)
    state = ", s" * bool(law.memory)
    script = (
        f"s = []; c = cell(1, {len(law.controls)}); for row = load('in.txt')', p = num2cell(row);"
        f"[c{{:}}{state}, in] = law(p{{:}}{state}); assert(in); printf('%.17g ', [c{{:}}]); end;"
        f"p{{1}} = 1e9; [c{{:}}{state}, in] = law(p{{:}}{state}); assert(~in)"
    )
    done = subprocess.run(["octave", "-qf", "--eval", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert_flown(name, np.array(done.stdout.split(), dtype=float))


@each_program
def test_sympy_and_latex(name):
    _, law, inputs, _ = flown(name)
    found = module(sympy_module(law))
    if not law.memory:
        assert set(law.program.terms) <= set(found)
        controls = sympy.lambdify(found["inputs"], list(found["controls"].values()), "math")
        assert_flown(name, [controls(*row) for row in inputs])
    assert latex_document(law).count(" &= ") == len(law.lines)
    for line in law.program.lines:
        assert MathTextParser("path").parse(f"${formula_to_latex(line)}$").width > 0


def test_a_term_is_a_local_variable_that_is_computed_once():
    source = CFiles(flown("q-law")[1]).source()
    assert "    const double da = a - 30000.0;\n" in source and source.count("30000") == 1
    source = CFiles(flown("memory")[1]).source()
    assert "const double beta = psp_state->integral_1;" in source and "double k = 1.0;" in source


@pytest.mark.parametrize(("name", "single"), [("swing-up", False), ("memory", True)])
def test_prefixed_code_passes_its_own_vectors(name, single, tmp_path, compiled):
    problem, law, _, _ = flown(name)
    options = {"test_vectors": True, "single": single, "prefix": "cart_"}
    export(problem, "c", law=law.lines, out=tmp_path / "law.c", **options)
    build = "gcc -c law.c && gcc law.o law_check.c -lm -o check && ./check && nm -g law.o"
    done = subprocess.run(build, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    symbols = {line.split()[-1] for line in done.stdout.splitlines() if " T " in line}
    own = ["reset", "start", "step"] if law.memory else ["F"]
    assert symbols == {f"cart_{word}" for word in (*own, "in_envelope")}


@pytest.mark.parametrize(("to", "prefix"), [("c", "2x"), ("c", "a*/"), ("c", ""), ("python", "a")])
def test_a_prefix_is_a_name_in_c(to, prefix):
    with pytest.raises(InputError, match="--prefix"):
        export("lunar-vertical", to, law="0.5", prefix=prefix)


def test_code_names_its_problem_and_tests_its_envelope(tmp_path, compiled):
    path, law = EXAMPLES / "thermostat.toml", "T - 22"
    text = export(path, "c", law=law, out=tmp_path / "law.c").text
    assert hashlib.sha256(path.read_text().encode()).hexdigest() in text
    low, high = json.loads(export(path, "json", law=law).text)["envelope"]["T"]
    points = [low, high, np.nextafter(low, -99), np.nextafter(high, 99), np.nan]
    subprocess.run(["gcc", "-shared", "-fPIC", "law.c", "-o", "law.so"], cwd=tmp_path, check=True)
    in_c = ctypes.CDLL(str(tmp_path / "law.so")).law_in_envelope
    in_python = module(export(path, "python", law=law).text)["in_envelope"]
    assert (
        [in_c(ctypes.c_double(x)) for x in points] == in_python(points).tolist() == [1, 1, 0, 0, 0]
    )
    in_sympy = module(export(path, "sympy", law=law).text)
    assert [in_sympy["in_envelope"].subs(in_sympy["T"], x) for x in (22, 999)] == [True, False]
    assert [in_sympy["controls"]["on"].subs(in_sympy["T"], x) for x in (22.4, 22.5)] == [0, 1]


HEATER = {
    "parameters": {"wanted": 20},
    "definitions": {"e": "wanted - T", "setpoint": "wanted"},
    "states": {"T": {"initial": 19, "rate": "heat - 0.1*(T - 19)"}},
    "controls": {"heat": {"min": 0, "max": 1}},
    "end": {"time": 2},
    "cost": {"running": "e^2"},
    "law": {"inputs": ["e", "setpoint"], "period": 0.1},
}
HEATER_POINTS = [(0.9, 20), (0.9, 500), (0.9, np.nan), (99, 20)]
HEATER_LAWS = [("e", [1, 1, 1, 0]), ("integral(e)", [1, 1, 1, 0]), ("0.5", [1, 1, 1, 1])]


@pytest.mark.slow
@pytest.mark.parametrize(("law", "inside"), HEATER_LAWS)
def test_the_envelope_leaves_out_what_the_law_does_not_read(tmp_path, compiled, law, inside):
    problem = load_problem(HEATER)
    text = export(problem, "c", law=law, out=tmp_path / "law.c").text
    assert "setpoint: any" in text
    strict = ["gcc", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run([*strict, "law.c", "-o", "law.so"], cwd=tmp_path, check=True)
    in_c = ctypes.CDLL(str(tmp_path / "law.so")).law_in_envelope
    assert [in_c(*map(ctypes.c_double, point)) for point in HEATER_POINTS] == inside
    in_python = module(export(problem, "python", law=law).text)["in_envelope"]
    assert in_python(*np.transpose(HEATER_POINTS)).tolist() == inside
    in_sympy = module(export(problem, "sympy", law=law).text)
    assert [
        bool(in_sympy["in_envelope"].subs(in_sympy["e"], e)) for e, _ in HEATER_POINTS
    ] == inside
    assert "setpoint >=" not in export(problem, "matlab", law=law).text
    assert json.loads(export(problem, "json", law=law).text)["reads"] == ["e"] * ("e" in law)


@pytest.mark.parametrize(
    "text",
    [
        "heat = 2*e; % note",
        "heat = 2*e; % was: heat = 3*e; too much (see below",
        "heat = 2*e; // note",
        "% title\n  %% k = 3\nheat = 2\n% note\n  *e;%note",
        "// title\rheat = 2*e\r// end",
        "/* heat = 1;\n# */ heat = 2 /* gain */ *e;",
        "%{\nheat = 3*e\n%}\nheat = 2*e # 5 % more /* or not",
    ],
)
def test_comments_of_other_languages(text):
    assert read_law(load_problem(HEATER), text).text == {"heat": "2*e"}


@pytest.mark.parametrize("text", ["e % 2", "e // 2", "(e\n % 2\n)", "e % note", "e; note"])
def test_what_may_be_no_comment_is_refused(text):
    with pytest.raises(InputError, match=r"comment.*#"):
        read_law(load_problem(HEATER), text)


def test_a_law_file_may_have_a_code_page_only_in_comments(tmp_path):
    problem, path = load_problem(HEATER), tmp_path / "law.txt"
    path.write_bytes("% 20 °C\nheat = e^2; % é\x1a".encode("cp1252"))
    assert read_law(problem, f"@{path}").text == {"heat": "e^2"}
    path.write_bytes("% 20 °C\nheat = e²".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2.*code page"):
        read_law(problem, f"@{path}")


def test_a_dispersed_parameter_is_not_frozen_into_the_comment():
    text = export(CASES / "true-load.toml", "c", law="ff").text
    assert "it is load - 2*x" in text and "ff needs the true value of load on board" in text
    stored = json.loads(export(CASES / "true-load.toml", "json", law="ff").text)
    assert stored["inputs"][1]["needs"] == ["load"]


def test_of_a_json_files_two_copies_the_edited_one_counts(tmp_path):
    path = tmp_path / "law.json"
    stored = json.loads(export(EXAMPLES / "thermostat.toml", "json", law="e = T - 22; on = e").text)
    assert (stored["law"], stored["program"]) == ({"on": "T - 22"}, {"e": "T - 22", "on": "e"})
    edits = {"law": {"on": "T - 21"}, "program": {"e": "T - 23", "on": "e"}}
    for key, lines in edits.items():
        path.write_text(json.dumps(stored | {key: lines}))
        assert load_law(path).lines == lines
    path.write_text(json.dumps(stored | edits))
    with pytest.raises(InputError, match="different laws"):
        load_law(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_law_is_read_from_a_file(tmp_path, encoding):
    problem, law, _, _ = flown("swing-up")
    (tmp_path / "law.txt").write_text(SWING_UP, encoding, newline="\r\n")
    assert read_law(problem, [f"@{tmp_path / 'law.txt'}"]) == law
    with pytest.raises(InputError, match=r"--law: .*none.txt: cannot read"):
        read_law(problem, f"@{tmp_path / 'none.txt'}")


def test_a_slot_in_a_term_is_one_constant():
    problem = load_problem("mars-descent")
    form = read_form(problem, "T = ?*h + ?; thrust = m*(x/T^2 + ?/T); tilt = g/T")
    law = read_law(problem, "S = 2*h + 3; thrust = m*(x/S^2 + 4/S); tilt = g/S")
    assert [content.value for content in form.contents_of(law.program)] == [2, 3, 4]
    assert form.filled(form.contents_of(law.program)).written_out() == law.formulas
    apart = read_law(problem, "thrust = m*(x/(2*h + 3)^2 + 4/(2*h + 3)); tilt = g/(2*h + 5)")
    assert form.contents_of(apart.program) is None


def test_a_parameter_that_differs_between_cases_is_not_frozen():
    with pytest.raises(InputError, match="'q' differs between the cases"):
        read_law(load_problem(CASES / "roll.toml"), "e/q")


def test_phases_share_a_term():
    problem = load_problem(CASES.parents[1] / "examples" / "two-stage.toml")
    first, second = (control.name for control in problem.law_controls)
    shared = read_law(problem, {"s": "0.3 + 0.01*t", first: "s", second: "2*s"})
    apart = read_law(problem, {first: "0.3 + 0.01*t", second: "2*(0.3 + 0.01*t)"})
    assert (shared.size, apart.size) == (9, 12)
    assert fly(problem, shared).state == fly(problem, apart).state
    assert module(numpy_module(shared))[second](10) == pytest.approx(0.8)
