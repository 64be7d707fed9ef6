import math

import numpy as np
import pytest

from psp_control.experiments.benchmarks import oscillator, search
from psp_control.experiments.benchmarks.kozax_memory import latent_controller
from psp_control.experiments.benchmarks.peers import Scaling
from psp_control.experiments.benchmarks.peers_simulation import FLOATS, STEPS, PeerSimulation
from psp_control.experiments.benchmarks.search_report import time_to_reach
from psp_control.experiments.experiment.curves import draw_curves
from psp_control.experiments.figures.drawing import own_style
from psp_control.experiments.figures.plots import panel_grid
from psp_control.psp.formula.parser import parse
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem

PAPER_LAW = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"


@pytest.mark.parametrize(
    "name, formula",
    [
        ("lunar-descent-published", "2.99 - 0.0002*(1692 - u)"),
        ("lunar-descent-published", "pi + 0.03*(v + 5) - u/8000"),
        ("lunar-descent", "2.99 - 0.0002*(1692 - u)"),  # crashes
        ("lunar-descent", "2"),  # never comes down
    ],
)
def test_the_peers_simulation_gives_our_score(name, formula):
    deap_search = pytest.importorskip("psp_control.experiments.benchmarks.deap_search")
    problem = load_problem(name)
    law, simulation = read_law(problem, formula), PeerSimulation(problem, FLOATS, "math")

    def tree(*scaled):
        inputs = zip(scaled, simulation.scaling.inputs, strict=True)
        return float(law(*[x * size + offset for x, (_, offset, size) in inputs])) / math.pi - 1

    calm = np.ones((STEPS, len(simulation.noise))).tolist()
    theirs = deap_search.fly_in_python(simulation, tree, calm)
    undisturbed = load_problem(name, {"noise": 0} if simulation.noise else {})
    assert theirs == pytest.approx(search.judge(undisturbed, law)["score"], rel=0.01)


def test_a_deap_tree_and_its_law_give_the_same_control():
    deap_search = pytest.importorskip("psp_control.experiments.benchmarks.deap_search")
    scaling = Scaling(load_problem("lunar-descent-published"))
    text = "sub(atan2(h, square(u)), div(min(v, 0.25), max(exp(sin(h)), sqrt(abs(tanh(v))))))"
    primitives = deap_search._primitives(scaling)
    individual = deap_search.gp.PrimitiveTree.from_string(text, primitives)
    scaled = [0.3, 0.7, -0.4]
    inputs = [
        x * size + offset for x, (_, offset, size) in zip(scaled, scaling.inputs, strict=True)
    ]
    output = deap_search.gp.compile(individual, primitives)(*scaled)
    law = scaling.law(deap_search.to_formula(individual))
    assert law(*inputs) == pytest.approx(math.pi * (1 + output) % (2 * math.pi))


def test_the_judge_gives_the_papers_law_its_known_score():
    problem = load_problem("lunar-descent-published")
    judged = search.judge(problem, read_law(problem, PAPER_LAW))
    assert judged["score"] == pytest.approx(150.121, abs=0.001)


@pytest.mark.slow
def test_the_oscillator_on_arrays_is_the_one_in_its_file():
    problem = load_problem(oscillator.PROBLEM_FILE)
    law = read_law(problem, "r - 0.4*(x - r) - 0.9*derivative(x, 0.1)")
    on_arrays = oscillator.mean_cost(law.controller().step, oscillator.episodes(0, 20_000))
    assert on_arrays == pytest.approx(fly_many(problem, law, 0, 0, 20_000).cost.mean(), rel=0.03)


def test_latent_states_take_euler_steps():
    step = latent_controller([parse("x - u"), parse("a1"), parse("a1 + 10*a2 + r")])
    assert [step(2.0, 1.0) for _ in range(3)] == pytest.approx([1, 1.1, 1.29])


def test_the_time_to_a_score_is_that_of_the_median_seed():
    seeds = [[{"seconds": 0.1, "score": 9}, {"seconds": t, "score": 2}] for t in (1, 4, 30)]
    assert time_to_reach(seeds, 5) == 4
    assert time_to_reach(seeds, 1) is None


@pytest.mark.slow
def test_runs_are_kept_and_a_missing_peer_is_skipped(psp, monkeypatch):
    pytest.importorskip("deap")
    monkeypatch.setattr(search, "find_spec", lambda package: package == "deap")
    command = ["benchmark", "search", "--seeds", 1, "--jobs", 1, "--tasks", "published", "--json"]
    command += ["--methods", "tuned,deap,deap-kernel,kozax", "--seconds"]
    first = psp(*command, 0.5).json
    assert [row["method"] for row in first["table"]] == ["tuned", "deap", "deap-kernel"]
    assert "Skipped kozax" in first["notes"][0]
    assert psp(*command, 0.5).json == first
    assert "holds runs of 0.5 s" in psp(*command, 2).err
    assert "Did you mean 'deap'?" in psp("benchmark", "search", "--methods", "daep").err


@own_style()
def test_a_method_keeps_its_colour_in_a_panel_that_lacks_others():
    names, histories = ["tuned", "paper", "kozax"], [[{"seconds": 1.0, "score": 2.0}]]
    _, panels = panel_grid(2, height=4.0)
    draw_curves(panels[0], dict.fromkeys(names, histories), "seconds", 3.0, names)
    draw_curves(panels[1], {"kozax": histories}, "seconds", 3.0, names)
    every, one = ({line.get_label(): line.get_color() for line in p.lines} for p in panels)
    assert one["kozax"] == every["kozax"] != every["tuned"]
