import shutil

import llvmlite.binding
import numpy as np
import pytest

from psp_control.experiments.benchmarks import kernel, kernel_c
from psp_control.psp.errors import PspError
from psp_control.simulation.plants.calibration import calibrated
from psp_control.simulation.problem.loading import load_problem


@pytest.fixture(autouse=True)
def briefly(monkeypatch):
    monkeypatch.setattr(kernel, "_ROUNDS", 1)
    monkeypatch.setitem(kernel._FLIGHTS, "monte_carlo", 512)


@pytest.mark.slow
def test_all_ways_reach_the_known_touchdown_and_avx2_gives_the_same_bits(psp):
    result = psp("benchmark", "--json").json
    table = result["table"]
    assert max(row["largest_difference"] for row in result["program_table"]) < 1e-6
    has_avx512 = llvmlite.binding.get_host_cpu_features().get("avx512f", False)
    assert [row["noise"] for row in table] == [0, 0.05] * (1 + has_avx512)
    assert table[0]["touchdown"][:3] == pytest.approx([1000.540, 11.474, -4.991], abs=0.001)
    for row, native in zip(table, table[:2] * 2, strict=False):
        assert row["touchdown"] == native["touchdown"]
        assert row["largest_difference"] < 1e-6
        assert (row["c_ns"] is None) == (shutil.which("gcc") is None)
    assert np.float64(5e-324) * 2 > 0  # loading the C has not switched subnormal numbers off


@pytest.mark.slow
def test_without_a_compiler_c_is_left_out(psp, monkeypatch):
    monkeypatch.setattr(kernel_c.shutil, "which", lambda name: None)
    monkeypatch.setattr(kernel, "_limited_to_avx2", list)
    monkeypatch.setattr(kernel, "_two_core_speedup", lambda simulator: None)
    outcome = psp("benchmark")
    assert outcome.status == 0
    assert "gcc is not installed" in outcome.out


def test_different_work_is_not_timed(monkeypatch):
    monkeypatch.setattr(kernel, "scalar_descent", lambda *_: lambda n, noise: np.zeros((n, 5)))
    with pytest.raises(PspError, match="touchdowns differ"):
        kernel._side_by_side(calibrated(load_problem("lunar-descent")), avx2=False)
