"""Step a simulator that has Gymnasium's `reset` and `step`. This runs in a host."""

import ctypes
import importlib.util
import inspect
import math
import numbers
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.extras import import_extra
from psp_control.psp.formula.bytecode import LANES
from psp_control.simulation.kernel.layout import ENDED, PLANT_ENDED, PLANT_FAILED, Task
from psp_control.simulation.plants.protocol import CALLS, FLIGHT
from psp_control.simulation.problem.plant import REWARD, Plant, Source, Variable, Wiring

_CALLBACK = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 7)  # as the kernel's own tasks are called
_SEED_SHIFT = 33  # leaves 31 bits of a flight's key, which any generator takes
_FIRST_RESETS = 3  # that may fail, before a plant counts as broken


def summary_of(error: BaseException) -> str:
    """Its type and text, and the last line that it came through."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = "".join(traceback.format_exception_only(error)).strip()
    return f"{text} ({Path(frame.filename).name}, line {frame.lineno})"


def _made(source: Source) -> Any:
    if source.kind == "factory":
        return pickle.loads(source.factory)()
    if source.kind == "gym":
        gymnasium = import_extra("gymnasium", source.label)
        try:
            return gymnasium.make(source.name, disable_env_checker=True)
        except gymnasium.error.Error as error:
            raise InputError(" ".join(str(error).split())) from None
    path = Path(source.path)
    sys.path.insert(0, str(path.parent))  # as for a script, which may import what lies beside it
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(path.stem, module)
    spec.loader.exec_module(module)
    if not callable(factory := getattr(module, source.name, None)):
        classes = [name for name, own in vars(module).items() if hasattr(own, "step")]
        raise InputError(f"the file has no class {source.name}. {suggest(source.name, classes)}")
    return factory()


def _flat(observation: Any) -> Any:
    if isinstance(observation, Mapping):
        observation = tuple(observation.values())
    if isinstance(observation, tuple):
        return np.concatenate([np.ravel(_flat(part)) for part in observation])
    return np.ravel(observation)


def _names_in(observation: Any) -> Iterator[str]:
    if not isinstance(observation, Mapping):
        yield from (f"x{k}" for k in range(len(_flat(observation))))
        return
    for key, part in observation.items():
        count = len(_flat(part))
        yield from [str(key)] if count == 1 else (f"{key}{k}" for k in range(count))


def _actions(space: Any) -> Iterator[Variable]:
    """Of a Box, a Discrete, a MultiDiscrete or a MultiBinary."""
    if hasattr(space, "low"):
        for k, (low, high) in enumerate(
            zip(np.ravel(space.low), np.ravel(space.high), strict=True)
        ):
            yield Variable(
                f"u{k}", "input", 0.0, float(str(low)), float(str(high))
            )  # 0.4, of a float32
    elif hasattr(space, "n") or hasattr(space, "nvec"):
        shape = getattr(space, "shape", None)
        counts = space.nvec if hasattr(space, "nvec") else np.full(shape, 2) if shape else space.n
        counts = np.ravel(counts)
        firsts = np.ravel(getattr(space, "start", 0)) + 0 * counts
        for k, (first, count) in enumerate(zip(firsts, counts, strict=True)):
            yield Variable(f"u{k}", "input", levels=tuple(map(float, range(first, first + count))))
    elif space is not None:
        raise InputError(f"its action space, {space}, is no array of numbers. Flatten it.")


def _as_action(space: Any) -> Callable[[np.ndarray], Any]:
    kind, shape = getattr(space, "dtype", None) or float, getattr(space, "shape", None)
    if hasattr(space, "n") and not shape:
        return lambda values: round(values[0])
    return lambda values: values.astype(kind).reshape(-1 if shape is None else shape)


class Episodes:
    def __init__(self, source: Source) -> None:
        self.source, self.world = source, _made(source)
        for method in ("reset", "step"):
            if not callable(getattr(self.world, method, None)):
                raise InputError(f"it has no method {method}. Give it Gymnasium's reset and step.")
        taken = inspect.signature(self.world.reset).parameters
        takes_any = any(own.kind == own.VAR_KEYWORD for own in taken.values())
        if "seed" not in taken and not takes_any:
            raise InputError("its reset takes no seed. Write reset(self, seed=None, options=None).")
        self.takes_options = takes_any or "options" in taken
        self.space = getattr(self.world, "action_space", None)

    def reset(self, seed: int, options: dict[str, float]) -> tuple[Any, Mapping[str, Any]]:
        given = {"options": options} if options and self.takes_options else {}
        found = self.world.reset(seed=seed, **given)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[1], Mapping)):
            raise InputError("its reset has to return (observation, info), as in Gymnasium.")
        return found

    def _first_reset(self, seed: int = 0) -> tuple[Any, Mapping[str, Any]]:
        try:
            return self.reset(seed, {})
        except Exception:
            if seed + 1 == _FIRST_RESETS:
                raise
        return self._first_reset(seed + 1)

    def described(self) -> Plant:
        begun = time.monotonic()
        observation, info = self._first_reset()
        values = np.nan_to_num(_flat(observation).astype(float)).tolist()
        names = list(_names_in(observation))
        variables = [Variable(n, "output", x) for n, x in zip(names, values, strict=True)]
        variables += [
            Variable(str(name), "output", float(np.nan_to_num(float(value))), listed=False)
            for name, value in {**info, REWARD: 0.0}.items()
            if isinstance(value, numbers.Real) and name not in names
        ]
        inner, spec = getattr(self.world, "unwrapped", self.world), getattr(self.world, "spec", 0)
        step, steps = getattr(inner, "dt", 0.0), getattr(spec, "max_episode_steps", 0)
        step = float(f"{step:.12g}") if isinstance(step, numbers.Real) and float(step) > 0 else 0.0
        variables += _actions(self.space)
        seconds = time.monotonic() - begun
        return Plant(self.source, tuple(variables), step, steps or 0, slowest=seconds)

    def stepper(self, wiring: Wiring, rows: Mapping[str, range], vitals: np.ndarray) -> "_Stepper":
        return _Stepper(self, wiring, rows, vitals)


class _Stepper:
    """It flies the first lane alone, since two simulators might share what a module holds."""

    context = 0

    def __init__(
        self, opened: Episodes, wiring: Wiring, rows: Mapping[str, range], vitals: np.ndarray
    ) -> None:
        self.opened, self.wiring, self.rows, self.vitals = opened, wiring, rows, vitals
        observed, actions = wiring.plant.listed("output"), wiring.plant.listed("input")
        self.others = [own.name for own in wiring.outputs if not own.listed]
        order = [own.name for own in observed] + self.others
        self.places = np.array([order.index(own.name) for own in wiring.outputs], dtype=int)
        self.values, self.observed = np.zeros(len(order)), len(observed)
        sent = [own for own, _ in wiring.inputs]
        self.controls = np.array([sent.index(own) for own in actions or sent]) + rows["sent"].start
        self.states = slice(rows["now"].start + 1, rows["now"].start + 1 + len(wiring.outputs))
        self.slopes = slice(rows["slope"].start, rows["slope"].stop)
        self.as_action = _as_action(opened.space)
        self._callback = _CALLBACK(self._called)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def prepare(
        self, workspace: np.ndarray, step: float, long: bool, lost: Mapping[int, float]
    ) -> None:
        self.workspace, self.lane, self.step = workspace, workspace[::LANES], step
        self.long, self.lost, self._errors = long, lost, dict[float, str]()

    def errors(self) -> dict[float, str]:
        return self._errors

    def _called(self, task: int, *arguments: int) -> int:
        self.vitals[CALLS] += 1
        try:
            self._start(arguments[-1]) if task == Task.START else self._step()
        except BaseException as error:  # sys.exit() too; nothing can pass through the kernel
            self.lane[self.rows["status"].start] = PLANT_FAILED
            cause = str(error) if isinstance(error, InputError) else summary_of(error)
            self._errors.setdefault(PLANT_FAILED, cause)
        return 0

    def _start(self, flight: int) -> None:
        lane, status = self.lane, self.rows["status"].start
        self.vitals[FLIGHT], self.reward, self.terminated = flight, 0.0, False
        self.workspace[status * LANES + 1 : (status + 1) * LANES] = ENDED
        if flight in self.lost:
            lane[status] = self.lost[flight]
            return
        key = int(lane[self.rows["key"].start :][:1].view(np.uint64)[0])
        given = lane[self.rows["sent"].start + len(self.wiring.inputs) : self.rows["sent"].stop]
        options = dict(
            zip((own.name for own, _ in self.wiring.settings), given.tolist(), strict=True)
        )
        lane[self.states] = self._read(*self.opened.reset(key >> _SEED_SHIFT, options))

    def _step(self) -> None:
        lane, rows = self.lane, self.rows
        commands = lane[self.controls]
        if lane[rows["status"].start] or not math.isfinite(commands.sum()):
            return  # the kernel fails a flight whose command is not finite
        if self.terminated:  # and neither the end nor an event came with its last step
            lane[rows["status"].start] = PLANT_ENDED
            return
        answer = self.opened.world.step(self.as_action(commands))
        if len(answer) != 5:
            raise InputError(
                "its step has to return (observation, reward, terminated, truncated, info)."
            )
        observation, reward, terminated, truncated, info = answer
        self.reward += np.float64(reward).item()
        lane[self.slopes] = (self._read(observation, info) - lane[self.states]) / self.step
        if self.wiring.episodic and (terminated or (truncated and not self.long)):
            lane[rows["end_time"].start] = lane[rows["now"].start] + self.step
        self.terminated = terminated

    def _read(self, observation: Any, info: Mapping[str, Any]) -> np.ndarray:
        values = self.values
        values[: self.observed] = _flat(observation)
        for place, name in enumerate(self.others, self.observed):
            values[place] = self.reward if name == REWARD else info[name]
        return values[self.places]
