"""Time a step of a small FMU in a Monte Carlo, beside a loop in C on the same FMU."""

import ctypes
import re
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jinja2

from psp_control.experiments.montecarlo.run import monte_carlo
from psp_control.experiments.storage.subject import load_subject
from psp_control.psp.errors import PspError
from psp_control.psp.export.fmu_binary import NoBinary, binary_of
from psp_control.psp.extras import import_extra

_FLIGHTS, _STEPS, _STEP, _ROUNDS = 8192, 600, 0.01, 5
_LAW = "-6*x - 4*v"  # as in the C
_TASK = {
    "plant": {"outputs": ["x", "v", "a"]},
    "parameters": {"mass": 1},
    "controls": {"u": {"min": -10, "max": 10}},
    "end": {"time": _STEPS * _STEP},
    "cost": {"running": "x^2 + 0.01*u^2"},
    "law": {"period": _STEP},
    "simulation": {"step": _STEP},
    "disturbances": {"dispersion": {"mass": {"relative": 0.01}}},
}


def build_spring(path: Path, version: int = 2) -> Path:
    """Write that FMU, for FMI 2 or 3."""
    fmpy = import_extra("fmpy", "An FMU as a plant")
    from fmpy import fmi2, fmi3

    def rendered(name: str, unused: Iterable[str] = ()) -> str:
        text = Path(__file__).with_name(name).read_text("utf-8")
        return jinja2.Template(text).render(version=version, unused=unused)

    # FMPy looks up every function of the standard, so those that are never called get stubs.
    own = set(re.findall(r"fmi\d\w+", rendered("spring.c.j2")))
    known = dir(fmi2.FMU2Slave if version == 2 else fmi3.FMU3Slave)
    unused = [name for name in known if re.match(r"fmi\d", name) and name not in own]
    source, description = rendered("spring.c.j2", unused), rendered("spring.xml.j2")
    try:
        ((name, binary),) = binary_of({"spring.c": source}, "spring.c", "spring").items()
    except NoBinary as error:
        raise PspError(f"The FMU could not be built: {error}.") from None
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(f"binaries/{platform}/{Path(name).name}", binary)
    return path


def _nanoseconds(fly: Callable[[], Any]) -> float:
    """For a step, by the clock, since the flights run in another process."""
    begun = time.perf_counter()
    fly()
    return 1e9 * (time.perf_counter() - begun) / (_FLIGHTS * _STEPS)


def benchmark_fmu() -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="psp-") as folder:
        with zipfile.ZipFile(path := build_spring(Path(folder, "spring.fmu"))) as archive:
            loop = ctypes.CDLL(archive.extract(archive.namelist()[-1], folder)).fly
        loop.argtypes, loop.restype = [ctypes.c_long] * 2 + [ctypes.c_double], ctypes.c_double
        subject = load_subject(_TASK, _LAW, plant=path)

        def ours() -> float:
            return monte_carlo(subject.problem, subject.law, _FLIGHTS, jobs=1).mean_cost

        def theirs() -> float:
            return float(loop(_FLIGHTS, _STEPS, _STEP))

        costs = {"cost": ours(), "c_cost": theirs()}
        rounds = [(_nanoseconds(ours), _nanoseconds(theirs)) for _ in range(_ROUNDS)]
    ratios = sorted(own / c for own, c in rounds)
    own, c = map(min, zip(*rounds, strict=True))
    return {"ns": own, "c_ns": c, "over_c": ratios[_ROUNDS // 2], "worst": ratios[-1], **costs}
