"""Open a co-simulation FMU of FMI 2 or 3 with FMPy, and keep its instances. This runs in a host."""

import ctypes
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.extras import import_extra
from psp_control.psp.formula.bytecode import LANES
from psp_control.simulation.plants.kernel.layout import FLYING, PLANT_FAILED
from psp_control.simulation.plants.stepped import fmu_steps as steps
from psp_control.simulation.plants.stepped.protocol import CALLS
from psp_control.simulation.problem.plant import Plant, Source, Variable, Wiring

# For each type of variable: how it is stored, and the word in the names of its functions.
_FMI2_TYPES = {"Real": steps.FLOAT64, "Integer": steps.INT32, "Boolean": steps.INT32}
_FMI3_TYPES = {"Float64": steps.FLOAT64, "Float32": steps.FLOAT32, "Boolean": steps.INT8}
_FMI3_TYPES |= {"Int64": steps.INT64, "Int32": steps.INT32, "Int8": steps.INT8}
_UNBOUNDED = 1e59  # Modelica's tools write such numbers for no limit
_WARNING = 1  # the last status of a message that tells of no error


def _number(text: str | None, otherwise: float) -> float:
    value = float({"true": 1, "false": 0}.get(text or "", text or math.inf))
    return value if abs(value) < _UNBOUNDED else otherwise


class Fmu:
    def __init__(self, source: Source, folder: str) -> None:
        """It is unpacked into `folder`."""
        self.source, self.folder, self.message = source, folder, ""
        self.fmpy = fmpy = import_extra("fmpy", "An FMU as a plant")
        try:
            self.model = model = fmpy.read_model_description(source.path, validate=False)
        except Exception as error:  # FMPy raises whatever its readers of zip and XML do
            raise InputError(f"not an FMU that can be read ({error}).") from None
        if model.coSimulation is None or model.fmiVersion.startswith("1"):
            raise InputError("this is no FMU for co-simulation in FMI 2 or 3. Export it as that.")
        if fmpy.platform not in (platforms := fmpy.supported_platforms(source.path)):
            mend = f"Run: fmpy compile {source.label}" if "c-code" in platforms else "Export one."
            raise InputError(f"it has no binary for {fmpy.platform}. {mend}")
        fmpy.extract(source.path, folder)
        self.prefix = f"fmi{model.fmiVersion[0]}"
        self.types = _FMI2_TYPES if self.prefix == "fmi2" else _FMI3_TYPES
        self.lanes = 1 if model.coSimulation.canBeInstantiatedOnlyOncePerProcess else LANES
        self.units: list[Any] = []
        self.instances, self.fresh = np.zeros((2, LANES), dtype=np.int64)

    def _log(self, *arguments: Any) -> None:
        status, _, text = arguments[-3:]
        if status > _WARNING and not self.message:
            self.message = " ".join((text or b"").decode(errors="replace").split())[:300]

    def renew(self, lane: int) -> None:
        """A new instance, for a lane that has none or whose last one failed."""
        from fmpy.simulation import instantiate_fmu

        if lane < len(self.units):
            getattr(self.units[lane], f"{self.prefix}FreeInstance")(self.units[lane].component)
        unit = instantiate_fmu(self.folder, self.model, "CoSimulation", logger=self._log)
        self.units[lane : lane + 1] = [unit]
        self.instances[lane], self.fresh[lane] = unit.component, 1

    def function(self, name: str) -> int:
        found = getattr(self.units[0].dll, self.prefix + name, None)
        return (found and ctypes.cast(found, ctypes.c_void_p).value) or 0

    def _variables(self) -> Iterator[tuple[Any, Variable]]:
        for own in self.model.modelVariables:
            if own.type not in self.types or own.dimensions or own.causality == "independent":
                continue
            role: Literal["input", "output", "parameter"]
            role = own.causality if own.causality in ("input", "parameter") else "output"
            given = own.variability != "constant" and own.initial in ("exact", "approx")
            variable = Variable(
                own.name,
                role,
                _number(own.start, 0.0),
                _number(own.min, -math.inf),
                _number(own.max, math.inf),
                (0.0, 1.0) if own.type == "Boolean" else (),
                own.unit or getattr(own.declaredType, "unit", None) or "",
                listed=own.causality in ("input", "output", "parameter"),
                settable=own.variability == "tunable" if role == "parameter" else given,
                reference=own.valueReference,
                type=own.type,
            )
            yield own, variable

    def described(self) -> Plant:
        """The outputs start as its own initialisation leaves them."""
        begun = time.monotonic()
        self.renew(0)
        unit, self.fresh[0], variables = self.units[0], 0, []
        if self.prefix == "fmi2":
            unit.setupExperiment(startTime=0.0)
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        states = {own.derivative.name for own, _ in self._variables() if own.derivative}
        outputs = any(
            variable.listed for _, variable in self._variables() if variable.role == "output"
        )
        for _, variable in self._variables():
            if variable.role == "output":
                value = getattr(unit, f"get{variable.type}")([variable.reference])[0]
                listed = variable.listed or (variable.name in states and not outputs)
                variable = variable._replace(start=float(np.nan_to_num(value)), listed=listed)
            variables.append(variable)
        usual = self.model.defaultExperiment
        step, stop = (
            _number(usual and getattr(usual, key), 0.0) for key in ("stepSize", "stopTime")
        )
        count = round(stop / step) if step > 0 else 0
        seconds = time.monotonic() - begun
        return Plant(self.source, tuple(variables), step, count, lanes=self.lanes, slowest=seconds)

    def stepper(self, wiring: Wiring, rows: Mapping[str, range], vitals: np.ndarray) -> "_Stepper":
        while len(self.units) < self.lanes:
            vitals[CALLS] += 1
            self.renew(len(self.units))
        return _Stepper(self, wiring, rows, vitals)


class _Stepper:
    """It lays out the context that `fmu_steps` reads, and keeps its arrays alive."""

    def __init__(
        self, fmu: Fmu, wiring: Wiring, rows: Mapping[str, range], vitals: np.ndarray
    ) -> None:
        self.fmu, self.status, self._kept = fmu, rows["status"].start, list[np.ndarray]()
        self.lost, self.step = np.zeros(LANES), np.zeros(1)
        self.buffer = np.zeros(2 + max(len(wiring.outputs), len(rows["sent"])))
        sent, count = rows["sent"], len(wiring.inputs)
        transfers = [
            self._transfers("Set", [own for own, _ in wiring.settings], sent[count:]),
            self._transfers("Set", [own for own, _ in wiring.inputs], sent[:count]),
            self._transfers("Get", wiring.outputs, rows["received"]),
        ]
        functions = ("Reset", "SetupExperiment", "EnterInitializationMode")
        head = [*map(fmu.function, (*functions, "ExitInitializationMode", "DoStep"))]
        arrays = (fmu.instances, fmu.fresh, self.lost, self.buffer, vitals, self.step)
        head += [array.ctypes.data for array in arrays]
        head += [self.status, rows["now"].start, 0]
        head += np.cumsum([steps.HEAD, *map(len, transfers)]).tolist()
        self._context = np.concatenate([head, *transfers], dtype=np.int64, casting="unsafe")
        self.address, self.context = steps.stepper().address, self._context.ctypes.data

    def _transfers(self, verb: str, variables: Sequence[Variable], rows: range) -> np.ndarray:
        found = []
        for kind in dict.fromkeys(own.type for own in variables):
            places = [k for k, own in enumerate(variables) if own.type == kind]
            references = np.array([variables[k].reference for k in places], dtype=np.uint32)
            self._kept += [references, own_rows := np.array([rows[k] for k in places])]
            found += [self.fmu.function(verb + kind), references.ctypes.data]
            found += [self.fmu.types[kind], len(places), own_rows.ctypes.data]
        return np.array(found, dtype=np.int64)

    def prepare(
        self, workspace: np.ndarray, step: float, long: bool, lost: Mapping[int, float]
    ) -> None:
        self.workspace, self.step[0], self.lost[:], self.fmu.message = workspace, step, FLYING, ""
        for flight, status in lost.items():
            self.lost[flight % self.fmu.lanes] = status

    def errors(self) -> dict[float, str]:
        statuses = self.workspace[self.status * LANES :][: self.fmu.lanes]
        cause = self.fmu.message or "it returned an error, and logged no cause"
        for lane in (failed := np.flatnonzero(statuses == PLANT_FAILED).tolist()):
            self.fmu.renew(lane)
        return {PLANT_FAILED: cause} if failed else {}
