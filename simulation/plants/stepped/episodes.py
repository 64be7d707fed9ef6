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
from psp_control.simulation.plants.kernel.layout import ENDED, PLANT_ENDED, PLANT_FAILED, Routine
from psp_control.simulation.plants.stepped.protocol import CALLS, FLIGHT
from psp_control.simulation.problem.plant import REWARD, Plant, Source, Variable, Wiring

_CALLBACK = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 7)  # as the kernel's own tasks are called
_START = int(Routine.START)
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


def _as_action(space: Any) -> Callable[[list[float]], Any]:
    kind, shape = getattr(space, "dtype", None) or float, getattr(space, "shape", None)
    if hasattr(space, "n") and not shape:
        return lambda values: round(values[0])
    if shape is None or len(shape) == 1:
        return lambda values: np.array(values, kind)
    return lambda values: np.array(values, kind).reshape(shape)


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
    """It flies the first lane alone, since two simulators might share what a module holds.

    A step touches single numbers, through a memoryview. NumPy would take as long as a small plant.
    """

    context = 0

    def __init__(
        self, opened: Episodes, wiring: Wiring, rows: Mapping[str, range], vitals: np.ndarray
    ) -> None:
        self.opened, self.wiring, self.vitals = opened, wiring, vitals.data
        self.at = {group: own.start * LANES for group, own in rows.items()}
        observed, actions = wiring.plant.listed("output"), wiring.plant.listed("input")
        received = list(zip(wiring.outputs, (row * LANES for row in rows["received"]), strict=True))
        self.observed = [(place, observed.index(own)) for own, place in received if own.listed]
        self.others = [(place, own.name) for own, place in received if not own.listed]
        sent, places = [own for own, _ in wiring.inputs], [row * LANES for row in rows["sent"]]
        self.controls = [places[sent.index(own)] for own in actions or sent]
        self.options = dict(
            zip((own.name for own, _ in wiring.settings), places[len(sent) :], strict=True)
        )
        self.as_action = _as_action(opened.space)
        self._callback = _CALLBACK(self._called)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def prepare(
        self, workspace: np.ndarray, step: float, long: bool, lost: Mapping[int, float]
    ) -> None:
        self.workspace, self.step, self.long, self.lost = workspace, step, long, lost
        self.numbers: Any = workspace.data
        self._errors = dict[float, str]()

    def errors(self) -> dict[float, str]:
        return self._errors

    def _called(self, task: int, *arguments: int) -> int:
        self.vitals[CALLS] += 1
        try:
            self._start(arguments[-1]) if task == _START else self._step()
        except BaseException as error:  # sys.exit() too; nothing can pass through the kernel
            self.numbers[self.at["status"]] = PLANT_FAILED
            cause = str(error) if isinstance(error, InputError) else summary_of(error)
            self._errors.setdefault(PLANT_FAILED, cause)
        return 0

    def _start(self, flight: int) -> None:
        status, self.reward, self.terminated = self.at["status"], 0.0, False
        self.vitals[FLIGHT], self.workspace[status + 1 : status + LANES] = flight, ENDED
        if flight in self.lost:
            self.numbers[status] = self.lost[flight]
            return
        key = int(self.workspace.view(np.uint64)[self.at["key"]])
        options = {name: self.numbers[place] for name, place in self.options.items()}
        self._receive(*self.opened.reset(key >> _SEED_SHIFT, options))

    def _step(self) -> None:
        numbers, at = self.numbers, self.at
        commands = [numbers[place] for place in self.controls]
        if numbers[at["status"]] or not math.isfinite(sum(commands)):
            return  # the kernel fails a flight whose command is not finite
        if self.terminated:  # and neither the end nor an event came with its last step
            numbers[at["status"]] = PLANT_ENDED
            return
        answer = self.opened.world.step(self.as_action(commands))
        if len(answer) != 5:
            raise InputError(
                "its step has to return (observation, reward, terminated, truncated, info)."
            )
        observation, reward, self.terminated, truncated, info = answer
        self.reward += reward.item() if isinstance(reward, np.ndarray) else float(reward)
        self._receive(observation, info)
        if self.wiring.episodic and (self.terminated or (truncated and not self.long)):
            numbers[at["end_time"]] = numbers[at["now"]] + self.step

    def _receive(self, observation: Any, info: Mapping[str, Any]) -> None:
        plain = type(observation) is np.ndarray and observation.ndim == 1
        numbers, values = self.numbers, (observation if plain else _flat(observation)).tolist()
        for place, index in self.observed:
            numbers[place] = values[index]
        for place, name in self.others:
            numbers[place] = self.reward if name == REWARD else float(info[name])
