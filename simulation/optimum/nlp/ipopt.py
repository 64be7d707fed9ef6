"""Run IPOPT silently, and stop it at the deadline or at Ctrl-C.

Neither is heard while CasADi prepares the derivatives, or while MUMPS factorises a matrix. For a
large program that takes many seconds, so it gets a process of its own, which can be killed.
"""

import json
import os
import subprocess
import sys
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from psp_control.psp.errors import PspError
from psp_control.simulation.optimum.deadline import Deadline, OutOfTime
from psp_control.simulation.optimum.nlp.blas import one_blas_thread

_LARGE = 8000  # variables; preparing so many takes about as long as starting a process
_SETTING_UP = 10  # iterations that take as long as preparing a program
_LONGEST = 1e6  # seconds; neither IPOPT nor a process can wait for ever


class Result(NamedTuple):
    status: str
    x: np.ndarray
    iterations: int


def minimise(
    program: ca.Function,
    arrays: dict[str, np.ndarray],
    options: dict[str, Any],
    deadline: Deadline,
    work: float,
) -> Result:
    """`program` maps x to f and g. `arrays` are the guess and the bounds, by CasADi's names.

    `work` is that of one iteration, in typical seconds.
    """
    deadline.check()
    most = int(min(options["max_iter"], deadline.work_left / work + 1))
    run = _run_apart if program.numel_in(0) > _LARGE else _run
    result = run(program, arrays, options | {"max_iter": most}, deadline)
    deadline.spend(work * (result.iterations + _SETTING_UP))
    out_of_work = result.status == "Maximum_Iterations_Exceeded" and most < options["max_iter"]
    if result.status == "Maximum_WallTime_Exceeded" or out_of_work:
        raise OutOfTime("the time limit has passed")
    return result


def _seconds(deadline: Deadline) -> float:
    return float(np.clip(deadline.clock_left, 1e-3, _LONGEST))


def _run(
    program: ca.Function, arrays: dict[str, np.ndarray], options: dict[str, Any], deadline: Deadline
) -> Result:
    ipopt = {"print_level": 0, "sb": "yes", "max_wall_time": _seconds(deadline)}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    x = ca.MX.sym("x", program.numel_in(0))
    objective, constraints = program.call([x], True, False)  # inlined
    parts = {"x": x, "f": objective, "g": constraints}
    solver = ca.nlpsol("optimum", "ipopt", parts, quiet | {"ipopt": ipopt | options})
    try:
        found = solver(**arrays)["x"].full().ravel()
    except SystemError as error:  # on newer Pythons, CasADi returns with Ctrl-C still pending
        raise error.__cause__ or error from None
    if (status := solver.stats()["return_status"]) == "NonIpopt_Exception_Thrown":
        raise KeyboardInterrupt  # that is how CasADi reports Ctrl-C
    return Result(status, found, solver.stats().get("iter_count", 0))


def _run_apart(
    program: ca.Function, arrays: dict[str, np.ndarray], options: dict[str, Any], deadline: Deadline
) -> Result:
    lists = {name: values.tolist() for name, values in arrays.items()}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=json.dumps([program.serialize(), lists, options, deadline.end]),
            capture_output=True,
            text=True,
            timeout=_seconds(deadline),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    except subprocess.TimeoutExpired:
        raise OutOfTime("the time limit has passed") from None
    if child.returncode:
        raise PspError("IPOPT's process died, perhaps for lack of memory. Try fewer --intervals.")
    status, x, iterations = json.loads(child.stdout.splitlines()[-1])
    return Result(status, np.array(x), iterations)


def _serve() -> None:
    text, lists, options, end = json.load(sys.stdin)
    arrays = {name: np.array(values) for name, values in lists.items()}
    with one_blas_thread():
        result = _run(ca.Function.deserialize(text), arrays, options, Deadline(end))
    print(json.dumps([result.status, result.x.tolist(), result.iterations]))


if __name__ == "__main__":
    _serve()
