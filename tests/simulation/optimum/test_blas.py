import os
import subprocess
import sys

import pytest

# In a new process, because CasADi loads its OpenBLAS only with the first solver.
SOLVE = """
import ctypes, pathlib, casadi
from psp_control.simulation.optimum.solve import solve_optimum
from psp_control.simulation.problem.loading import load_problem

nlpsol = casadi.nlpsol
def stop_at_first_solver(*arguments):
    nlpsol(*arguments)
    loaded = pathlib.Path("/proc/self/maps").read_text().split()
    own = [file for file in loaded if "casadi" in file and "openblas" in file]
    print(ctypes.CDLL(own[0]).openblas_get_num_threads() if own else "absent")
    raise SystemExit
casadi.nlpsol = stop_at_first_solver
solve_optimum(load_problem("lunar-vertical"))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_openblas_inside_casadi_gets_one_thread():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    threads = subprocess.check_output([sys.executable, "-c", SOLVE], env=environment, text=True)
    if threads.strip() == "absent":
        pytest.skip("this CasADi has no OpenBLAS of its own")
    assert int(threads) == 1
