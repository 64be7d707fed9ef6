"""Files that earlier releases wrote, and the figures that those gave for them.

The run of 0.1 is a closed-loop search under noise and dispersion, which Ctrl-C stopped.
"""

import math
import shutil
from pathlib import Path

import pytest

import psp_control
from psp_control.experiments.evolution.checkpoint import read_checkpoint

FIXTURES = Path(__file__).parent / "fixtures"
RUN, LAW = FIXTURES / "run-format-1-disturbed", FIXTURES / "law-format-1.json"


@pytest.mark.parametrize("stored", [RUN, LAW], ids=["run", "exported law"])
def test_it_flies_the_same_flights(stored):
    assert psp_control.simulate(stored).cost == pytest.approx(1009.50802618848)
    flown = psp_control.montecarlo(stored, runs=200, jobs=1).summary()
    assert (flown["successes"], flown["cost"]["mean"]) == (200, pytest.approx(1013.2225584449407))


def test_the_exported_law_is_called_as_it_is_written():
    h, u, v = 1000.0, 100.0, -20.0
    beta = 0.11246 * v - 21.071 * math.tanh(0.0035794 * u) + 22.964 * math.tanh(0.0015541 * h)
    assert psp_control.load_law(LAW)(h=h, u=u, v=v) == pytest.approx((beta + 3.1189) % math.tau)


@pytest.mark.slow
def test_the_interrupted_search_goes_on_from_its_checkpoint(tmp_path):
    folder, flights = shutil.copytree(RUN, tmp_path / "run"), []

    def stop_after_two_rounds(progress):
        flights.append(progress.flights)
        if len(flights) == 2:
            raise KeyboardInterrupt

    with pytest.raises(psp_control.Interrupted) as stop:
        psp_control.resume(folder, jobs=1, progress=stop_after_two_rounds)
    assert 156_464 <= flights[0] < flights[1]
    assert stop.value.run.summary["success"]
    assert list(folder.glob("*damaged*")) == []


@pytest.mark.slow
def test_a_run_of_release_0_3_opens_and_goes_on_from_its_checkpoint(tmp_path, no_evidence):
    folder = shutil.copytree(FIXTURES / "run-format-3", tmp_path / "run")
    assert psp_control.simulate(folder).cost == pytest.approx(2.341639)
    assert read_checkpoint(folder).cases == 118_031
    after = psp_control.resume(folder, flights=120_000, jobs=1)
    assert after.summary["flights"] >= 120_000 and after.summary["success"]
    assert list(folder.glob("*damaged*")) == []


@pytest.mark.slow
def test_a_run_of_release_0_2_opens_and_its_populations_go_on(tmp_path):
    folder = shutil.copytree(FIXTURES / "run-format-2", tmp_path / "run")
    assert psp_control.simulate(folder).cost == pytest.approx(1009.169507665196)
    before = psp_control.load_run(folder)
    assert before.law.lines == before.summary["law"]
    starts = [population.start for population in read_checkpoint(folder).populations]
    assert starts == ["fit", "random", "random", "fit"]

    def stop(progress):
        assert progress.flights > before.summary["flights"]
        raise KeyboardInterrupt

    with pytest.raises(psp_control.Interrupted) as stopped:
        psp_control.resume(folder, flights=10**6, jobs=1, progress=stop)
    assert stopped.value.run.front[-1].score <= before.front[-1].score
    assert list(folder.glob("*damaged*")) == []
