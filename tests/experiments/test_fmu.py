"""FMUs, as FMPy sees them."""

import io
import itertools
import platform
import re
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

from psp_control import export, simulate
from psp_control.psp.export import fmu_binary
from psp_control.psp.export.fmu import build_fmu
from psp_control.psp.formula.evaluate import evaluate
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text
from tests.regulators import with_law
from tests.servo import SERVO

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

LOADED = problem_from_text(SERVO, "servo", {"load": 0.3, "most": 1.5, "horizon": 2})
PID = read_law(LOADED, "-2*x - integral(x) - 0.1*derivative(x, 0.2) + 0.1*u")


def started(path, start=0.0):
    model = fmpy.read_model_description(path)
    folder = fmpy.extract(path, Path(path).with_suffix(".unzipped"))
    return instance(model, folder, start)


def instance(model, folder, start=0.0):
    name = model.coSimulation.modelIdentifier
    unit = FMU2Slave(guid=model.guid, unzipDirectory=folder, modelIdentifier=name, instanceName="a")
    unit.instantiate()
    return initialised(unit, start)


def initialised(unit, start=0.0):
    unit.setupExperiment(startTime=start)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit


@pytest.fixture(scope="module")
def pid(tmp_path_factory):
    """Makes an instance of one FMU."""
    (path,) = export(LOADED, "fmu", law=PID, out=tmp_path_factory.mktemp("fmu") / "pid.fmu").files
    assert validate_fmu(str(path)) == []
    model, folder = fmpy.read_model_description(path), fmpy.extract(path, path.with_suffix(""))
    return lambda start=0.0: instance(model, folder, start)


def step(unit, time, length, x):
    unit.setReal([0], [x])
    unit.doStep(time, length)
    return unit.getReal([1])[0]


def final_state(unit, problem, law, shares):
    """With SciPy's plant, in steps that are these shares of the period in turn."""
    names, inputs = problem.state_names, list(range(len(law.inputs)))
    outputs = [len(inputs) + j for j in range(len(law.controls))]
    state, time = [problem.start()[name] for name in names], 0.0

    def values(state):
        return problem.parameters | dict(zip(names, state, strict=True))

    def rates(_, state, held):
        at = values(state) | dict(zip(problem.control_names, held, strict=True))
        return [evaluate(rate, at) for rate in problem.phases[0].rates]

    for share in itertools.cycle(shares):
        if (length := min(share * law.period, problem.max_time - time)) < 1e-9:
            return values(state)
        unit.setReal(inputs, [evaluate(problem.inputs[n], values(state)) for n in law.inputs])
        unit.doStep(time, length)
        held = unit.getReal(outputs)
        flown = solve_ivp(rates, (0, length), state, args=(held,), rtol=1e-10, first_step=length)
        state, time = flown.y[:, -1], time + length


@pytest.mark.parametrize("shares", [[1], [0.1], [0.37, 0.41, 0.22]])
def test_a_law_with_memory_gives_the_kernels_flight(pid, shares):
    flown = final_state(pid(), LOADED, PID, shares)
    assert flown["x"] == pytest.approx(simulate(LOADED, PID).state["x"], abs=1e-12)


def test_two_controls_give_the_kernels_flight(tmp_path):
    problem, law = with_law("planar-quadrotor", horizon=1)
    path = tmp_path / "quad.fmu"
    export(problem, "fmu", law=law, out=path)
    wanted = simulate(problem, law).state
    flown = final_state(started(path), problem, law, [0.7, 0.3])
    assert {name: flown[name] for name in wanted} == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("length", [0.03, 0.07, 0.26])
@pytest.mark.parametrize("start", [0.0, 1000.05])
def test_steps_that_miss_the_samples_keep_the_period(pid, length, start):
    unit, controller, taken = pid(start), PID.controller(), 0
    for k in range(50):
        x = 0.3 * np.cos(k)
        while taken * 10 < round((k + 1) * length * 100):  # in hundredths, which are exact
            wanted, taken = controller.step(x), taken + 1
        assert step(unit, start + k * length, length, x) == pytest.approx(wanted, abs=1e-14)


def test_instances_reset_and_roll_back_on_their_own(pid):
    one, other, controller = pid(), pid(), PID.controller()
    wanted = [controller.step(x) for x in (0.1, 0.2, 0.3)]
    one.setReal([0], [0.1])
    assert one.getReal([1]) == one.getReal([1]) == pytest.approx(wanted[:1])
    assert step(one, 0.0, 0.1, 0.1) == pytest.approx(wanted[0])
    step(other, 0.0, 0.1, 0.5)
    saved = one.serializeFMUstate(one.getFMUstate())
    assert step(one, 0.1, 0.1, 0.2) == pytest.approx(wanted[1])
    other.setFMUstate(other.deSerializeFMUstate(saved))
    assert step(other, 0.1, 0.1, 0.2) == pytest.approx(wanted[1])
    one.reset()
    assert step(initialised(one), 0.0, 0.1, 0.1) == pytest.approx(wanted[0])
    assert step(other, 0.2, 0.1, 0.3) == pytest.approx(wanted[2])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda unit: step(unit, 0.0, 0.1, np.nan),
        lambda unit: unit.doStep(5.0, 0.1),
        lambda unit: unit.doStep(0.0, -0.1),
        lambda unit: unit.setReal([1], [0.0]),
        lambda unit: unit.getReal([2]),
        lambda unit: unit.enterInitializationMode(),
    ],
)
def test_an_error_is_reported_and_a_reset_clears_it(pid, misuse):
    unit = pid()
    with pytest.raises(FMICallException):
        misuse(unit)
    unit.reset()
    assert step(initialised(unit), 0.0, 0.1, 0.1) == pytest.approx(-0.2)


def test_names_stay_text_and_t_is_the_importers_time(tmp_path):
    text = '</a> & "b" */ é'
    control = replace(PID.controls[0], name="β", unit="<m>")
    law = replace(read_law(LOADED, "t - x"), controls=(control,), period=0.0)
    path = tmp_path / "2 β.fmu"
    path.write_bytes(build_fmu(law, [f"{text}\0"], path.stem, {"x": 0.25, "t": 0.0}).archive)
    model = fmpy.read_model_description(path)
    assert validate_fmu(str(path)) == [] and model.description == text
    assert [(v.name, v.unit) for v in model.modelVariables] == [("x", "m"), ("β", "<m>")]
    assert step(started(path, start=1.0), 1.0, 0.1, 0.25) == 0.75


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs CMake")
@pytest.mark.slow
def test_without_a_compiler_it_says_so_and_fmpy_builds_it(psp, monkeypatch):
    Path("servo.toml").write_text(SERVO)
    command = ("export", "servo.toml", "--law", PID.text["u"], "--to", "fmu")
    assert psp(*command).status == 2
    with monkeypatch.context() as patch:
        patch.setenv("CC", "./no-such-compiler")
        assert "only source" in psp(*command, "--out", "pid.fmu").err
    assert not [name for name in zipfile.ZipFile("pid.fmu").namelist() if "binaries" in name]
    (fmpy_command,) = entry_points(group="console_scripts", name="fmpy")
    monkeypatch.setattr(sys, "argv", ["fmpy", "compile", "pid.fmu"])
    fmpy_command.load()()
    assert step(started(Path("pid.fmu").resolve()), 0.0, 0.1, 0.1) == pytest.approx(-0.2)


@pytest.mark.slow
@pytest.mark.parametrize("summed", [False, True])
def test_a_float_clock_gets_one_sample_in_each_step(pid, summed):
    unit, controller, now = pid(), PID.controller(), np.float32(0)
    for k in range(3000):
        then = now + np.float32(0.1) if summed else np.float32((k + 1) * 0.1)
        length, x = np.float32(0.1) if summed else then - now, 0.3 * np.cos(k)
        found = step(unit, float(now), float(length), x)
        assert found == pytest.approx(controller.step(x), abs=1e-12), k
        now = then


def test_a_unit_of_time_is_declared(tmp_path):
    problem = problem_from_text(
        SERVO.replace("format = 1", 'format = 1\ntime_unit = "min"'), "servo"
    )
    (path,) = export(problem, "fmu", law="-x", out=tmp_path / "slow.fmu").files
    model = fmpy.read_model_description(path)
    clock = model.modelVariables[-1]
    assert validate_fmu(str(path)) == [] and (clock.causality, clock.unit) == ("independent", "min")
    (minute,) = [unit.baseUnit for unit in model.unitDefinitions if unit.name == "min"]
    assert (minute.s, minute.factor) == (1, 60)
    unit = started(path)
    assert step(unit, 0.0, 0.1, 0.5) == -0.5 and unit.getReal([clock.valueReference]) == [0.1]


@pytest.mark.slow
def test_two_units_link_into_one_program(tmp_path):
    for name in ("one", "two"):
        (path := tmp_path / f"{name}.fmu").write_bytes(build_fmu(PID, [], name, {"x": 0}).archive)
        zipfile.ZipFile(path).extractall(tmp_path / name)
    (tmp_path / "main.c").write_text(
        "const char *one_fmi2GetVersion(void), *two_fmi2GetVersion(void);"
        "int main(void) { return *one_fmi2GetVersion() != *two_fmi2GetVersion(); }"
    )
    strict = ["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    sources = ["main.c", "one/sources/fmu.c", "two/sources/fmu.c"]
    subprocess.run([*strict, *sources, "-lm"], cwd=tmp_path, check=True)
    subprocess.run(["./a.out"], cwd=tmp_path, check=True)
    headers = Path(fmpy.__file__).with_name("c-code")  # the signatures are the standard's
    subprocess.run([*strict, f"-I{headers}", "-c", sources[1]], cwd=tmp_path, check=True)


def test_the_source_compiles_where_the_callbacks_are_const(tmp_path):
    """They are in the first headers of FMI 2.0, and are not in those that FMPy brings."""
    for header in Path(fmpy.__file__).with_name("c-code").glob("fmi2*.h"):
        shutil.copy(header, tmp_path)
    types = tmp_path / "fmi2FunctionTypes.h"
    fields = "logger|allocateMemory|freeMemory|stepFinished|componentEnvironment"
    text, count = re.subn(rf"(fmi2\w+ +(?:{fields});)", r"const \1", types.read_text())
    assert count == 5
    types.write_text(text)
    zipfile.ZipFile(io.BytesIO(build_fmu(PID, [], "pid", {"x": 0}).archive)).extractall(tmp_path)
    command = ["gcc", "-std=c99", "-Wall", "-Werror", "-I.", "-fsyntax-only", "sources/fmu.c"]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("system", "processor", "bits", "binary"),
    [
        ("darwin", "arm64", 64, "aarch64-darwin/pid.dylib"),
        ("linux", "aarch64", 64, "aarch64-linux/pid.so"),
        ("linux", "armv7l", 32, "aarch32-linux/pid.so"),
        ("win32", "ARM64", 64, "aarch64-windows/pid.dll"),
        ("win32", "AMD64", 64, "win64/pid.dll"),
    ],
)
def test_the_binary_lies_in_the_standards_folder(monkeypatch, system, processor, bits, binary):
    monkeypatch.setattr(platform, "machine", lambda: processor)
    monkeypatch.setattr(
        fmu_binary, "sys", SimpleNamespace(platform=system, maxsize=2 ** (bits - 1))
    )
    assert list(fmu_binary.binary_of({"a.c": "int a;"}, "a.c", "pid")) == [f"binaries/{binary}"]


def test_another_processor_gets_only_source(monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "s390x")
    assert "not on s390x" in build_fmu(PID, [], "pid", {"x": 0}).no_binary
