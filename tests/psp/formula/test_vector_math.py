"""The kernel's functions against NumPy, over the whole range of doubles."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from psp_control.psp.formula.evaluate import NUMPY_OPERATIONS
from psp_control.psp.formula.nodes import Name, call
from tests.formulas import OPERATIONS
from tests.lanes import on_lanes

EXACT = {"+", "-", "*", "/", "neg", "sqrt", "abs", "sign", "floor", "min", "max", "clip"}
MOST_ULPS = {**dict.fromkeys(OPERATIONS, 4), **dict.fromkeys(EXACT, 0), "tan": 6, "^": 64}

_EDGES = [0, 5e-324, 1e-310, 2.0**-1022, 1e-290, 1e-20, 0.5, 1 - 2.0**-53, 1, 1 + 2.0**-52, 2, 3]
_EDGES += [20, 709.7, 709.8, 745, 746, 1e12, 1.1e12, 2.0**53, 1e300, np.finfo(float).max, np.inf]
EDGES = np.array([*_EDGES, *np.negative(_EDGES, dtype=float), np.nan])


def arguments(seed):
    """Every bit pattern is as likely as another; then the sizes that laws meet."""
    random, n = np.random.default_rng(seed), 10_000
    return np.concatenate(
        [
            np.frombuffer(random.bytes(8 * n)),
            random.choice([-1, 1], n) * 10 ** random.uniform(-18, 18, n),
            *[random.uniform(-size, size, n) for size in (1, 4, 40, 800)],
            1 + random.uniform(-1, 1, n) * 10 ** random.uniform(-16, 0, n),
            np.round(random.uniform(-1, 1, n) * 10 ** random.uniform(0, 12, n)) * (np.pi / 2),
            random.integers(-30, 30, n),
        ]
    )


@pytest.mark.parametrize("op", OPERATIONS)
def test_an_operation_agrees_with_numpy(op):
    pairs = np.reshape(np.meshgrid(EDGES, EDGES), (2, -1))
    x = np.concatenate([arguments(0), arguments(1), pairs[0]])
    y = np.concatenate([arguments(2), np.random.default_rng(3).permutation(arguments(3)), pairs[1]])
    values = dict(zip("xyz"[: OPERATIONS[op]], (x, y, np.roll(y, 7)), strict=False))
    (found,) = on_lanes([call(op, *map(Name, values))], values)
    with np.errstate(all="ignore"):
        expected = NUMPY_OPERATIONS[op](*values.values())
        ulps = abs(found - expected) / np.spacing(np.minimum(abs(expected), 1e308))
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    assert ulps[finite].max() <= MOST_ULPS[op]
    if op not in ("min", "max", "clip"):  # NumPy's choice between 0 and -0 depends on the CPU
        zero = expected == 0
        np.testing.assert_array_equal(np.signbit(found[zero]), np.signbit(expected[zero]))


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs an x86 CPU")
@pytest.mark.slow
def test_a_cpu_without_fma_keeps_the_bounds_and_calls_no_library_for_it():
    script = f"""
import re, pytest, tests.lanes
assert pytest.main([{__file__!r}, "-q", "-p", "no:cacheprovider", "-k", "agrees_with_numpy"]) == 0
(assembly,) = tests.lanes._run.inspect_asm().values()
assert "mulpd" in assembly and not re.search(r"\\b_?fma\\b|vfmadd", assembly)
"""
    older = {"NUMBA_CPU_NAME": "nehalem", "NUMBA_CPU_FEATURES": "+sse4.2"}
    root = Path(__file__).parents[3]
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | older, cwd=root, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode() + done.stderr.decode()
