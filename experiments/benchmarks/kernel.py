"""Time one flight step of the kernel beside a scalar interpreter and hand-written C.

All three fly the paper's closed-loop law on `lunar-descent` to contact, through the same noise.
The kernel does so twice: with the law as data, as in a search, and with the law compiled, as in a
long Monte Carlo. Then comes a whole batch of such a Monte Carlo, with its verdicts and statistics.
A program with terms and a switch is timed beside C too, and so is a wide law.
"""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import joblib
import llvmlite.binding
import numpy as np

from psp_control.experiments.benchmarks.kernel_c import compile_descent
from psp_control.experiments.benchmarks.scalar import scalar_descent
from psp_control.experiments.montecarlo.run import LONGEST_BATCH, fly_share
from psp_control.experiments.parallel.workers import workers
from psp_control.psp.errors import PspError
from psp_control.psp.formula.parser import parse
from psp_control.simulation.plants.calibration import calibrated
from psp_control.simulation.plants.flight import compile_law, scorer_for
from psp_control.simulation.plants.kernel.lane_math import STREAMS
from psp_control.simulation.plants.simulator import Flights, Simulator
from psp_control.simulation.problem.laws import LawText, read_law
from psp_control.simulation.problem.loading import load_problem

LAW = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"
PROGRAM = {  # kernel_descent.c.j2 has all the laws in C
    "sink": "v + 5",
    "error": "0.691*sink + 2.712*(h/1000)^2*u - 0.668",
    "beta": "0.143*sink + where(h > 50, tanh(error), clip(error, -1, 1)) - 9.449",
}

# A wide law's 55 products, each computed once. Its gains are so small that it lands as LAW does.
_PRODUCTS = [
    "".join(factors) for n in range(1, 6) for factors in combinations_with_replacement("abc", n)
]
_SIGNALS = {"a": "h/15000", "b": "u/1700", "c": "v/100"}
_WIDE_TERMS = {
    f"p{own}": f"p{own[:-1]}*p{own[-1]}" if own[1:] else _SIGNALS[own] for own in _PRODUCTS
}
_WIDE_SUM = " + ".join(f"{k}e-7*{term}" for k, term in enumerate(_WIDE_TERMS, 1))
WIDE = _WIDE_TERMS | {"beta": f"{LAW} + {_WIDE_SUM}"}

_SEED = 1
# Some milliseconds for each, but for the batch of a long Monte Carlo.
_FLIGHTS = {"kernel": 512, "compiled": 512, "monte_carlo": LONGEST_BATCH, "scalar": 64, "c": 512}
_ROUNDS = 25  # interleaved; the best counts, since other processes can only slow one down
_AGREEMENT = 1e-6  # of t, u, v, phi and m at touchdown, in SI units
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2"}

_Flyer = Callable[[int, float], np.ndarray]  # flights, noise -> rows of t, u, v, phi and m


def benchmark_kernel() -> dict[str, Any]:
    simulator = calibrated(load_problem("lunar-descent"))
    rows = _side_by_side(simulator, avx2=False)
    if llvmlite.binding.get_host_cpu_features().get("avx512f"):
        rows += _limited_to_avx2()
    return {
        "cpu": llvmlite.binding.get_host_cpu_name(),
        "law": LAW,
        "table": [row for row in rows if not (row["switching"] or row["wide"])],
        "program": PROGRAM,
        "program_table": [row for row in rows if row["switching"]],
        "wide_terms": len(_WIDE_TERMS),
        "wide_table": [row for row in rows if row["wide"]],
        "two_core_speedup": _two_core_speedup(simulator),
    }


def _kernel_descent(simulator: Simulator, law: LawText = LAW, compiled: bool = False) -> _Flyer:
    simulator = calibrated(simulator.problem)  # one of its own, to hold the compiled law
    programs = simulator.compile(read_law(simulator.problem, law).program)
    simulator.kernels[0].widen()
    if compiled:
        simulator.kernels[0].compile_law(programs[0])
    wanted = [0, *[1 + simulator.problem.state_names.index(n) for n in ("u", "v", "phi", "m")]]

    def fly(flights: int, noise: float) -> np.ndarray:
        which = Flights(_SEED, 0, flights, disturbed=noise > 0)
        return simulator.run(programs, programs[0].constants[None], which, False)[0].end[:, wanted]

    return fly


def _monte_carlo_descent(text: LawText) -> _Flyer:
    problem = load_problem("lunar-descent")
    law, scorer = read_law(problem, text), scorer_for(problem)
    scorer.kernels[0].widen()  # as it would be after the first second
    scorer.kernels[0].compile_law(compile_law(scorer, law)[0])

    def fly(flights: int, noise: float) -> np.ndarray:
        _, batch = fly_share(problem, law, _SEED, range(0, flights, flights), 1, 0)
        assert batch is not None
        return np.column_stack([batch.end[name] for name in ("t", "u", "v", "phi", "m")])

    return fly


def _side_by_side(simulator: Simulator, avx2: bool) -> list[dict[str, Any]]:
    noise = simulator.problem.parameters["noise"]
    others = [row for law in (PROGRAM, WIDE) for row in _timed(simulator, avx2, law, (noise,))]
    return _timed(simulator, avx2, LAW, (0.0, noise)) + others


def _timed(
    simulator: Simulator, avx2: bool, law: LawText, noises: tuple[float, ...]
) -> list[dict[str, Any]]:
    problem, switching = simulator.problem, law is PROGRAM
    numbers: dict[str, Any] = problem.start() | {
        "step": simulator.step,
        "most_steps": simulator.most_steps,
    }
    numbers |= {"seed": _SEED, "streams": STREAMS, "switching": switching}
    numbers |= {"terms": _WIDE_TERMS if law is WIDE else {}, "added": _WIDE_SUM}
    always = {
        "kernel": _kernel_descent(simulator, law),
        "compiled": _kernel_descent(simulator, law, True),
    }
    if law is LAW:
        always["scalar"] = scalar_descent(parse(LAW), numbers)
    if c := compile_descent(numbers, avx2):
        always["c"] = c
    rows = []
    for noise in noises:
        flyers = always | ({"monte_carlo": _monte_carlo_descent(law)} if noise else {})
        ends = {name: fly(_FLIGHTS[name], noise) for name, fly in flyers.items()}
        few = min(map(len, ends.values()))
        apart = np.max([abs(end[:few] - ends["kernel"][:few]).max() for end in ends.values()])
        if not apart <= _AGREEMENT:
            raise PspError(f"the touchdowns differ by {apart:.3g}, so the work is not the same.")
        best = dict.fromkeys(flyers, math.inf)
        for _ in range(_ROUNDS):
            for name, fly in flyers.items():
                started = time.thread_time()
                fly(_FLIGHTS[name], noise)
                best[name] = min(best[name], time.thread_time() - started)
        ns = {n: 1e9 * best[n] / np.ceil(ends[n][:, 0] / simulator.step).sum() for n in flyers}
        rows.append(
            {
                "instructions": "AVX2" if avx2 else "native",
                "noise": noise,
                "switching": switching,
                "wide": law is WIDE,
                **{f"{name}_ns": ns.get(name) for name in _FLIGHTS},
                "kernel_over_c": ns["kernel"] / ns["c"] if c else None,
                "scalar_over_kernel": ns["scalar"] / ns["kernel"] if law is LAW else None,
                "compiled_over_c": ns["compiled"] / ns["c"] if c else None,
                "monte_carlo_over_c": ns["monte_carlo"] / ns["c"] if c and noise else None,
                "touchdown": ends["kernel"][0].tolist(),
                "largest_difference": apart,
            }
        )
    return rows


def _limited_to_avx2() -> list[dict[str, Any]]:
    """In a new process, since numba chooses its instructions once."""
    environment = os.environ | _AVX2 | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command = [sys.executable, "-P", "-m", __name__, str(_ROUNDS)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise PspError(f"the run limited to AVX2 failed: {done.stderr.strip()[-500:]}")
    return json.loads(done.stdout)


def _two_core_speedup(simulator: Simulator) -> float | None:
    if joblib.cpu_count() < 2:
        return None
    fly, noise = _kernel_descent(simulator), simulator.problem.parameters["noise"]
    best = {1: math.inf, 2: math.inf}
    for jobs in (1, 2) * min(_ROUNDS, 3):
        with workers(jobs, threads=True) as spread:
            started = time.perf_counter()
            list(spread(lambda flights: fly(flights, noise), [1024] * 32))
            best[jobs] = min(best[jobs], time.perf_counter() - started)
    return best[1] / best[2]


if __name__ == "__main__":
    _ROUNDS = int(sys.argv[1])  # as many as the process that started this one
    print(json.dumps(_side_by_side(calibrated(load_problem("lunar-descent")), avx2=True)))
