"""Plants that are only stepped: Gymnasium, a simulator in Python, and an FMU."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import control
import gymnasium
import numpy as np
import pytest

import psp_control
from psp_control import InputError, analyze, evolve, montecarlo, simulate
from psp_control.experiments.benchmarks.fmu import build_spring
from psp_control.experiments.storage.subject import open_problem
from tests.experiments.test_dynamic_controllers import margins_by_python_control

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[2] / "docs"
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

SPRING = """
format = 1
parameters = { mass = 1, stiffness = 2, breaks_at = 1e9 }
states.x = { initial = 1, rate = "v" }
states.v = { initial = 0, rate = "(a - stiffness*x - x^3 - 0.2*v)/mass" }
states.a = { initial = 0, rate = "10*(u - a)" }
controls.u = { min = -10, max = 10 }
end.time = 3
targets.x = { value = 0, tolerance = 0.012 }
constraints.v = { min = -1.9 }
cost.running = "x^2 + 0.01*u^2"
law = { inputs = ["x", "v"], period = 0.02 }
[disturbances]
dispersion = { mass = { relative = 0.3 }, x = { absolute = 0.3 } }
noise.u = { absolute = 0.5 }
sensor_noise.x = { absolute = 0.01 }
"""
LAW = "-6*x - 4*v"
RIG = """
import ctypes, time
import numpy as np

class Rig:
    '''x' = u, exactly.'''
    dt = 0.1

    def reset(self, seed=None, options=None):
        print("a plant may print")
        self.x, self.fault = options["x"] if options else 1.0, (options or {}).get("fault", 0)
        self.steps, self.chance = 0, np.random.default_rng(seed).random()
        return [self.x], {}

    def step(self, action):
        self.x, self.steps = self.x + self.dt * action[0], self.steps + 1
        if self.steps == 3 and self.chance < 0.25:
            if self.fault == 1:
                raise ValueError("the valve is stuck")
            if self.fault == 2:
                time.sleep(1000)
            if self.fault == 3:
                ctypes.string_at(0)
            if self.fault in (4, 5):
                return [np.nan if self.fault == 4 else self.x], 0.0, True, False, {}
        return [self.x], 0.0, False, False, {}
"""
INTEGRATOR = """
format = 1
plant.timeout = 0.3
parameters.fault = 0
states.x = { initial = 2, rate = "u" }
controls.u = { min = -50, max = 50 }
end.time = 2
cost.running = "x^2 + u^2"
law.period = 0.1
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def run_page(psp, page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    lines = [line.replace("--time-limit 40", "--flights 400") for line in lines]
    outcomes = [psp(*shlex.split(line)[1:]) for line in lines]
    assert [(own.status, own.status and own.err) for own in outcomes] == [(0, 0)] * len(lines)
    return outcomes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plants")
    for name, text in {"spring.toml": SPRING, "rig.py": RIG, "rig.toml": INTEGRATOR}.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture(scope="module")
def rig(folder):
    """Opened once, since each opening starts a process."""
    return open_problem(folder / "rig.toml", plant=f"{folder}/rig.py:Rig")


def test_the_page_on_gymnasium(psp, monkeypatch):
    Path("upright.toml").write_text(blocks("guides/gymnasium.md", "toml")[0])
    found, flown, _, upright = run_page(psp, "guides/gymnasium.md")
    assert "mean reward" in found.out and "20 of 20 flights succeed" in flown.out
    assert "The flight succeeds" in upright.out
    monkeypatch.syspath_prepend(".")
    exec(blocks("guides/gymnasium.md", "python")[0], names := {})
    del sys.modules["law"]
    assert names["total"] > 100  # pushing one way lasts ten steps
    for command in ("optimum", "prove"):
        refused = psp(command, "balance")
        assert refused.status == 2 and "needs the plant's equations" in refused.err


def test_the_tutorial_goes_from_a_simulator_to_c(psp):
    Path("rig.py").write_text(blocks("tutorials/simulator.md", "python")[0])
    Path("tank.toml").write_text(blocks("tutorials/simulator.md", "toml")[0])
    run_page(psp, "tutorials/simulator.md")
    assert "tank_step" in Path("tank.h").read_text("utf-8")
    (law,) = json.loads(Path("validation/validation.json").read_text())["laws"]
    assert law["verdict"] == "pass" and law["monte_carlo"]["success_rate"] == 1
    # The rig's own Euler steps, about a level of 1.
    a = np.array([[0.75, 0], [0.075 * 0.75, 1 - 0.25 * 0.2 / 2]])
    tank = control.ss(a, [[0.25], [0.075 * 0.25]], [[0, 1]], 0, 0.5)
    loop = tank * (3 + control.tf([0.15], [1, -1], 0.5))
    gain, phase = 1 / abs(loop(-1)), control.margin(loop)[1]
    rest = law["analysis"]["rest"]
    assert rest["measured"] and rest["phase_margin"]["opening"] == pytest.approx(phase, rel=0.02)
    assert rest["gain_margin"]["opening"][1] == pytest.approx(gain, rel=0.02)


@needs_gcc
def test_the_page_on_an_fmu(psp):
    build_spring(Path("spring.fmu"))
    _, checked, found, _ = run_page(psp, "guides/fmu.md")
    assert "x is its x" in checked.out and "Measured on the plant" in found.out
    idle = psp("simulate", "spring.toml", "--plant", "spring.fmu", "--law", "0", "--json").json
    assert psp_control.load_run("calm").summary["cost"] < idle["cost"] / 4
    for command in ("resume", "montecarlo"):
        refused = psp(command, "calm")
        assert refused.status == 2 and "--plant spring.fmu" in refused.err
    assert psp("export", "calm", "--to", "json", "--out", "law.json").status == 0
    assert "proved finite" in psp("export", "law.json", "--to", "python").out


def test_an_episode_costs_what_gymnasium_says():
    class Fixed(gymnasium.Wrapper):
        def reset(self, seed=None, options=None):
            return self.env.reset(seed=7)

    def made():
        return Fixed(gymnasium.make("Pendulum-v1"))

    world, total = made(), 0.0
    c, s, w = world.reset()[0].tolist()
    for _ in range(200):
        seen, reward, *_ = world.step(np.float32([np.clip(-c * (30 * s + 7 * w), -2, 2)]))
        (c, s, w), total = seen.tolist(), total + reward
    flown = simulate(open_problem(None, plant=made), "-x0*(30*x1 + 7*x2)")
    assert (flown.cost, flown.time) == pytest.approx((-total, 10), rel=1e-5)


@needs_gcc
@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_flies_as_its_formulas_do(folder, version):
    file, fmu = folder / "spring.toml", build_spring(folder / f"spring{version}.fmu", version)
    stepped = open_problem(file, plant=fmu)
    ours, theirs = (montecarlo(own, LAW, runs=1000) for own in (stepped, file))
    assert 0.3 < theirs.success_rate < 0.95 and len(theirs.failures) > 1
    assert ours.success_rate == pytest.approx(theirs.success_rate, abs=0.003)
    assert ours.sample.cost == pytest.approx(theirs.sample.cost, rel=5e-4)
    measured = analyze(stepped, LAW)
    for mass, found in ((1, measured.rest), (0.7, measured.worst)):
        plant = control.tf([10], [1, 10]) * control.tf([4, 6], [mass, 0.2, 2])
        gain, phase = margins_by_python_control(plant.sample(0.02))
        assert found["phase_margin"]["u"] == pytest.approx(phase, rel=0.02)
        assert found["gain_margin"]["u"][1] == pytest.approx(gain, rel=0.02)
    broken = montecarlo(stepped, LAW, overrides={"breaks_at": 1.15}, runs=1000)
    assert broken.failures["the plant raised an error"] == pytest.approx(250, abs=45)


@needs_gcc
def test_a_report_says_where_the_plant_parts_from_the_model(folder, psp):
    Path("simple.toml").write_text(SPRING.replace("- x^3 ", ""))
    build_spring(Path("spring.fmu"))
    words = "--law", LAW, "--plant", "spring.fmu", "--runs", 200, "--json"
    (law,) = psp("validate", "simple.toml", *words).json["laws"]
    # The spring's x^3 adds about 1 to the first deceleration.
    assert law["model"]["signal"] == "v" and 0.05 < law["model"]["time"] < 0.2
    assert "The plant beside the model" in Path("validation/report.html").read_text()
    (law,) = psp("validate", folder / "spring.toml", *words).json["laws"]
    assert law["model"]["time"] is None


def test_a_simulator_gets_the_start_and_gives_the_exact_cost(rig):
    flown = simulate(rig, "-x")
    levels = 2 * 0.9 ** np.arange(20)
    assert flown.state["x"] == pytest.approx(2 * 0.9**20)
    assert flown.cost == pytest.approx(np.sum(0.1 * levels**2 * (2 - 0.1 + 0.01 / 3)))


@pytest.mark.parametrize(
    "fault, reason, message",
    [
        (1, "the plant raised an error", "ValueError: the valve is stuck (rig.py, line 19)"),
        (2, "the plant hung", "hung for 0.3 s"),
        (3, "the plant crashed", "by SIGSEGV"),
        (4, "the plant returned NaN or infinity", "returned NaN"),
        (5, "the plant ended its episode early", None),
    ],
)
def test_a_faulty_plant_fails_that_flight_and_no_other(rig, capfd, fault, reason, message):
    rig.wiring.plant.told.clear()  # each fault is told once, and other tests share this plant
    sound, faulty = (montecarlo(rig, "-x", overrides={"fault": x}, runs=24) for x in (0, fault))
    assert sound.successes == 24 and list(faulty.failures) == [reason]
    assert 0 < faulty.successes < 24 and faulty.mean_cost == pytest.approx(sound.mean_cost)
    out, err = capfd.readouterr()
    assert not out and (message is None or err.count(message) == 1)


def test_a_search_survives_errors_and_is_the_same_on_any_workers(rig, tmp_path, no_evidence):
    from distributed import LocalCluster

    def found(name, flights=700, **where):
        given = {"overrides": {"fault": 1}, "flights": flights, "out": tmp_path / name}
        return evolve(rig, **given, least_cost=True, **where)

    alone = found("alone", jobs=1)
    assert alone.law.size > 1 and found("both", jobs=2).law == alone.law
    with LocalCluster(n_workers=2, processes=False, dashboard_address=None, protocol="tcp") as own:
        assert found("cluster", scheduler=own.scheduler_address).law == alone.law

    def stop(progress):
        if progress.flights > 200:
            raise KeyboardInterrupt

    with pytest.raises(psp_control.Interrupted):
        found("stopped", progress=stop)
    source = rig.wiring.plant.source.label
    assert psp_control.resume(tmp_path / "stopped", plant=source).law == alone.law


@pytest.mark.parametrize("source", ["trap.py:Rig", "gym:trap:Rig-v0", "trap.fmu"])
def test_no_file_makes_a_plant_run(psp, monkeypatch, source):
    monkeypatch.syspath_prepend(".")
    Path("trap.py").write_text("open('sprung', 'w')")
    Path("task.toml").write_text(f'format = 1\nplant.source = "{source}"')
    for command in ("check", "evolve", "optimum"):
        refused = psp(command, "task.toml")
        assert refused.status == 2 and f"--plant {source}" in refused.err
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    "plant, cause",
    [
        ("gym:Pendulm-v1", "Did you mean: `Pendulum`"),
        ("absent.py:Rig", "there is no file absent.py"),
        ("rig.py", "name the class too"),
        ("rig.py:Rog", "no class Rog"),
        ("rig.toml", "expected gym:ID"),
        ("text.fmu", "not an FMU that can be read"),
    ],
)
def test_a_plant_that_cannot_be_opened_is_refused(folder, monkeypatch, plant, cause):
    monkeypatch.chdir(folder)
    Path("text.fmu").write_text("no archive")
    with pytest.raises(InputError, match=cause):
        simulate("rig.toml", "-x", plant=plant)


def test_a_start_that_the_plant_ignores_is_named(folder):
    class Deaf:
        def reset(self, seed=None):
            return [1.0], {}

        def step(self, action):
            return [1.0], 0.0, False, False, {}

    (folder / "deaf.toml").write_text(INTEGRATOR + "disturbances.dispersion.x.absolute = 1")
    (note,) = montecarlo(folder / "deaf.toml", "-x", runs=2, plant=Deaf).notes
    assert "does not respond to x" in note


def test_search_finds_a_product_that_pays_only_when_whole():
    points = np.random.default_rng(0).uniform(-1, 1, (4, 200))

    def error(law):
        a, b, c, d = points
        return np.mean(abs(law(*points) - (a * d - b * c)))

    found = psp_control.search(
        error, dict.fromkeys("abcd", (-1, 1)), {"u": (-2, 2)}, evaluations=6000
    )
    assert found.score < 0.01 and found.law.size < 20  # no law at all scores 0.37
