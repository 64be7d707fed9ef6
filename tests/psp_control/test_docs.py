"""The manual's examples run as they are written, apart from shorter budgets."""

import doctest
import hashlib
import inspect
import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import psp_control
from psp_control.simulation.plants.flight import fly_many

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_ends_with_c_for_a_law_that_meets_the_specification(psp):
    (problem,), (caller,) = (
        blocks("docs/tutorials/equations.md", language) for language in ("toml", "c")
    )
    Path("crane.toml").write_text(problem)
    Path("caller.c").write_text(caller)
    budgets = {
        "evolve": ["--flights", 60_000, "--islands", 1, "--jobs", 1],
        "validate": ["--jobs", 1],
    }
    for line in [
        *"".join(blocks("docs/tutorials/equations.md", "sh")).splitlines(),
        "cc -c caller.c",
    ]:
        program, *arguments = shlex.split(line)
        if program == "psp":
            outcome = psp(*arguments, *budgets.get(arguments[0], []))
            assert outcome.status == 0, outcome.err
        elif shutil.which("cc"):
            subprocess.run([program, *arguments], check=True, capture_output=True)
    (law,) = json.loads(Path("run/validation/validation.json").read_text())["laws"]
    assert [law["verdict"], *[row["status"] for row in law["requirements"]]] == ["pass"] * 4
    digest = hashlib.sha256(problem.encode()).hexdigest()
    assert digest in Path("crane.c").read_text("utf-8")
    assert digest in Path("run/validation/report.html").read_text("utf-8")


@pytest.mark.slow
def test_three_commands_go_from_a_log_to_c(psp, no_evidence):
    shutil.copy(ROOT / "examples/oven.csv", "oven.csv")
    (commands,) = blocks("docs/tutorials/log.md", "sh")
    budget = ["--flights", 500, "--islands", 1, "--jobs", 1, "--least-cost", "--json"]  # no margins
    for _, *arguments in map(shlex.split, commands.splitlines()):
        outcome = psp(*arguments, *budget * (arguments[0] == "evolve"))
        assert outcome.status == 0, outcome.err
    fitted = psp_control.load_problem("oven.toml").parameters
    assert [fitted[name] for name in ("gain", "lag")] == pytest.approx([1.5, 90], rel=0.1)
    assert psp_control.simulate("run").success and "oven_error" in Path("oven.c").read_text("utf-8")


@pytest.mark.slow
def test_the_fitting_pages_example():
    names = {}
    exec(*blocks("docs/guides/fitting.md", "python"), names)
    assert names["found"].parameters == pytest.approx(
        {"gain": 2, "dead_time": 3, "lag": 8}, rel=0.01
    )


@pytest.mark.slow
def test_the_readmes_example_lands_flights_that_it_never_saw(psp, no_evidence):
    (example,), names = blocks("README.md", "python"), {}
    assert len(example.splitlines()) < 10
    exec(example.replace("time_limit=30", "flights=600_000, jobs=1"), names)
    flown = fly_many(names["run"].problem, names["run"].law, 12345, 0, 1000)
    assert flown.success.mean() > 0.95 and flown.time.mean() < 1012 and names["run"].law.size <= 60


@pytest.mark.slow
def test_the_api_pages_examples(psp):
    names = {}
    for example in blocks("docs/reference/python-api.md", "python"):
        exec(example, names)
    assert names["run"].summary["success"] and Path("landing.h").exists()
    assert names["found"].score < names["cost"](lambda x: -3 * x)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in psp_control.__all__ if name[0] != "_"])
def test_each_docstring_has_its_parameters_and_an_example_that_runs(name, psp, no_evidence):
    own, names = getattr(psp_control, name), {"psp": psp_control, "np": np}
    text = inspect.getdoc(own)
    if inspect.isfunction(own):
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^[\w*, ]+$", text)))
        assert not set(inspect.signature(own).parameters) - set(described)
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example, out=(report := []).append)
    assert tried and not failed, "".join(report)


def test_every_public_name_is_documented():
    page = (ROOT / "docs/reference/python-api.md").read_text("utf-8")
    assert [name for name in psp_control.__all__ if f"`{name}" not in page] == ["__version__"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
