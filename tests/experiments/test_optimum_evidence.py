"""Several local optima, flights that beat one, and the optimum that a run keeps."""

import json
import math
import shutil
import time
from pathlib import Path

import pytest
from pytest import approx

from psp_control.experiments.optimum import run as module
from psp_control.experiments.optimum.run import optimum_of
from psp_control.experiments.optimum.store import OPTIMUM_FILE, Outcome, write_outcome
from psp_control.psp.errors import PspError
from psp_control.simulation.optimum.advice import why_no_start_converged
from psp_control.simulation.optimum.deadline import Deadline, OutOfTime
from psp_control.simulation.optimum.nlp.program import INFEASIBLE, NoSolution
from psp_control.simulation.optimum.solve import _held_against, _search, solve_optimum
from psp_control.simulation.optimum.starts.flown import witness_of
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text

# The cost has a dip near each multiple of pi/2, and is 0 only at x = 0.
WELLS = """
format = 1
states.x = { initial = 3, rate = "u" }
controls.u = { min = -5, max = 5 }
end.time = 1
cost.final = "sin(2*x)^2 + 0.05*x^2 + 1"
law = { inputs = ["x"], period = 0.01 }
"""
MISLED = WELLS + 'guess.controls.u = "0"'


@pytest.fixture
def solves(monkeypatch):
    """The time limits of the solutions that are made."""
    made = []

    def counted(problem, **options):
        made.append(options["time_limit"])
        return solve_optimum(problem, **options)

    monkeypatch.setattr(module, "solve_optimum", counted)
    return made


@pytest.mark.slow
def test_a_law_overrules_a_false_optimum_which_is_then_listed(psp, tmp_path):
    (tmp_path / "wells.toml").write_text(MISLED)
    assert psp("optimum", "wells.toml", "--json").json["cost"] > 1.4
    found = psp("optimum", "wells.toml", "--law", "-20*x", "--json").json
    assert found["cost"] == approx(1, abs=1e-6)
    assert found["evidence"]["reached_by"] == ["a law's flight"]
    (other,) = found["evidence"]["other_optima"]
    assert other["cost"] == approx(1 + 0.05 * math.pi**2, abs=0.01)


def test_a_run_keeps_its_optimum_apart_from_the_one_that_its_law_mended(tmp_path, solves):
    problem = problem_from_text(MISLED, "wells.toml")
    alone = optimum_of(problem, folder=tmp_path)
    assert optimum_of(problem, laws=[read_law(problem, "-20*x")], folder=tmp_path).cost < 1.0001
    again = optimum_of(problem_from_text(MISLED, "wells.toml"), folder=tmp_path)
    assert again.summary() == alone.summary() and (again.states["x"] == alone.states["x"]).all()
    assert len(solves) == 1 and solves[0].end == math.inf


@pytest.mark.slow
def test_tolerances_excuse_no_false_optimum_that_a_flight_beats():
    problem = problem_from_text(
        MISLED + "\ntargets.x = { min = -9, max = 9, tolerance = 0.1 }", "w"
    )
    false = solve_optimum(problem)
    flight = witness_of(problem, read_law(problem, "-20*x"))
    search = _search(problem, "collocation", False, None, Deadline.after_work(20))
    search.witnesses.append(flight)  # as if solving from it had failed
    assert false.cost > 1.4
    assert _held_against(search, false).cost == approx(1, abs=1e-6)


@pytest.mark.slow
def test_a_flight_that_uses_the_tolerances_may_cost_less(psp, tmp_path):
    text = WELLS.replace("sin(2*x)^2 + 0.05*", "") + "targets.x = { value = 1, tolerance = 0.5 }"
    (tmp_path / "loose.toml").write_text(text)
    told = psp("optimum", "loose.toml", "--law", "20*(0.6 - x)").out
    assert "The least cost is 2." in told and "A law flies for 1.36" in told


@pytest.mark.slow
def test_a_run_starts_from_its_law(psp):
    run = shutil.copytree(Path(__file__).parent / "fixtures" / "run-format-1", "run")
    assert "a law's flight" in psp("optimum", run, "--json").json["evidence"]["reached_by"]


def test_what_the_clock_cuts_short_is_not_kept(tmp_path, solves):
    problem = problem_from_text(MISLED, "wells.toml")
    with pytest.raises(PspError, match="no optimum found quickly"):
        optimum_of(problem, folder=tmp_path, seconds=0)
    assert optimum_of(problem, folder=tmp_path).cost > 1


def test_a_failure_is_kept_and_a_damaged_file_is_not(tmp_path, solves):
    problem = problem_from_text(MISLED, "wells.toml")
    write_outcome(tmp_path, problem, "exact", Outcome(None, "it did not converge"))
    with pytest.raises(PspError, match="it did not converge"):
        optimum_of(problem, folder=tmp_path)
    assert not solves
    (tmp_path / OPTIMUM_FILE).write_text("{")
    cost = optimum_of(problem, folder=tmp_path).cost
    assert json.loads((tmp_path / OPTIMUM_FILE).read_text())["exact"]["best"]["cost"] == cost


@pytest.mark.slow
def test_a_limit_on_work_gives_the_same_on_a_slow_machine(monkeypatch):
    problem = problem_from_text(WELLS, "wells.toml")
    limits = [Deadline.after_work(1.0), Deadline.after_work(1.0)]
    quick = solve_optimum(problem, time_limit=limits[0])
    hours = iter(range(0, 10**12, 3600))
    monkeypatch.setattr(time, "monotonic", lambda: next(hours))
    assert solve_optimum(problem, time_limit=limits[1]).summary() == quick.summary()
    assert limits[0].work == limits[1].work and quick.cost == approx(1, abs=1e-6)
    with pytest.raises(OutOfTime, match="Raise --time-limit"):
        solve_optimum(problem, time_limit=Deadline.after_work(1e-3))


def test_advice_leaves_out_what_the_file_has_or_lacks():
    advice = why_no_start_converged(problem_from_text(MISLED, "w"), [NoSolution(INFEASIBLE)])
    assert "another [guess]" in advice and "targets" not in advice
