"""A problem from a linear system of python-control."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.extras import import_extra
from psp_control.psp.formula.printer import number_text
from psp_control.simulation.problem.loading import load_problem
from psp_control.simulation.problem.model import Problem


def from_control(
    system: Any,
    *,
    bounds: Any,
    weights: Any,
    time: float,
    start: Any = None,
    setpoints: Mapping[str, float] | None = None,
    **tables: Any,
) -> Problem:
    """Turn a linear system of python-control into a problem with a quadratic cost.

    Parameters
    ----------
    system
        A `StateSpace` or a `TransferFunction`. A discrete one sets the law's period. If its dt is
        True or None, `law={"period": ...}` gives that.
    bounds
        (low, high), as numbers or as vectors, or a pair for each control by name.
    weights
        The factor on each signal's square by name, or (Q, R).
    time
        The length of a flight.
    start
        A state vector, or states or outputs by name, each as a number or a range.
    setpoints
        By output. An output y with a set-point is weighed and read as y_error.
    **tables
        Tables of a problem file, which are merged in.

    Returns
    -------
    Problem
        For `evolve` and the other functions.

    Examples
    --------
    >>> import control
    >>> plant = control.tf(1, [1, 1], inputs="u", outputs="y")
    >>> task = {"weights": {"y": 1, "u": 0.1}, "time": 10, "setpoints": {"y": 1}}
    >>> list(psp.from_control(plant, bounds=(-2, 2), **task).inputs)
    ['y_error']
    """
    model = _state_space(system)
    period = _period(system.dt, tables.get("law", {}).get("period"))
    plant = _Plant(model, discrete=period is not None)
    wanted = plant.by_name("setpoints", setpoints or {}, plant.outputs)
    errors = {name: f"{name}_error" for name in wanted}
    starts = plant.by_name("start", {} if start is None else start, plant.states, plant.outputs)
    ranges = {name: _range(f"start.{name}", value) for name, value in starts.items()}
    if not any(map(any, ranges.values())) and not wanted and "disturbances" not in tables:
        raise InputError("The plant starts at rest, so there is no task. Give start or setpoints.")
    initial = plant.initial_states({name: f"{name}_start" for name in starts})
    change = "next" if plant.discrete else "rate"
    made: dict[str, Any] = {
        "parameters": {f"{name}_start": (low + high) / 2 for name, (low, high) in ranges.items()}
        | {f"{name}_setpoint": value for name, value in wanted.items()},
        "definitions": plant.definitions()
        | {error: f"{name}_setpoint - {name}" for name, error in errors.items()},
        "states": {x: {"initial": initial[x], change: f} for x, f in plant.rates().items()},
        "controls": _controls(plant, bounds),
        "end": {"time": time},
        "cost": {"running": _running_cost(plant, weights, errors)},
        "law": {"inputs": [errors.get(name, name) for name in plant.outputs]},
    }
    if plant.discrete:
        made["law"]["period"] = period
    if plant.labels:
        made["law"]["labels"] = plant.labels
    spreads = {f"{n}_start": {"absolute": (b - a) / 2} for n, (a, b) in ranges.items() if a < b}
    if spreads:
        made["disturbances"] = {"dispersion": spreads}
    if not re.match(r"sys\[\d+\]", system.name):  # a name that python-control counted out
        made["name"] = system.name
    if plant.d.any() and "inputs" not in tables.get("law", {}):
        raise InputError(
            "An output reads a control at once (D is not 0), so no law can read it. Add a sensor's "
            f"lag to the plant, or choose what the law reads: law={{'inputs': {plant.states}}}."
        )
    return load_problem(_merged(made, tables))


class _Plant:
    """The matrices, and the signals under names that a formula can read."""

    def __init__(self, model: Any, discrete: bool) -> None:
        self.a, self.b, self.c, self.d = model.A, model.B, model.C, model.D
        self.states, self.controls, self.outputs = (
            [_name(label) for label in labels]
            for labels in (model.state_labels, model.input_labels, model.output_labels)
        )
        self.discrete = discrete
        labels = (*model.state_labels, *model.input_labels, *model.output_labels)
        self.labels = {_name(label): label for label in labels if _name(label) != label}
        self.rows = dict(zip(self.states, np.eye(len(self.a)), strict=True))
        for name, row, direct in zip(self.outputs, self.c, self.d, strict=True):
            if name in self.states and ((row != self.rows[name]).any() or direct.any()):
                raise InputError(f"The output {name} is not the state {name}. Rename one.")
            self.rows[name] = row
        if len({*self.states, *self.controls}) < len(self.a) + self.b.shape[1]:
            raise InputError(f"Give each of {self.states + self.controls} a name of its own.")

    def by_name(self, key: str, given: Any, *kinds: list[str]) -> dict[str, Any]:
        """From a dictionary, or from a value for each name of the first kind."""
        if not isinstance(given, Mapping):
            values = given if isinstance(given, list | tuple) else np.ravel(given)
            if len(values) != len(kinds[0]):
                raise InputError(f"{key}: give a dictionary, or a value for each of {kinds[0]}.")
            return dict(zip(kinds[0], values, strict=True))
        known = [name for kind in kinds for name in kind]
        for label in given:
            if _name(label) not in known:
                raise InputError(f"{key}: '{label}' cannot be given. {suggest(str(label), known)}")
        return {_name(label): value for label, value in given.items()}

    def rates(self) -> dict[str, str]:
        """Of a discrete system, the next values."""
        return self._formulas(self.states, self.a, self.b)

    def definitions(self) -> dict[str, str]:
        outputs = self._formulas(self.outputs, self.c, self.d)
        return {name: text for name, text in outputs.items() if name not in self.states}

    def _formulas(self, names: list[str], left: np.ndarray, right: np.ndarray) -> dict[str, str]:
        rows = zip(names, np.hstack([left, right]), strict=True)
        return {name: _weighted_sum(row, self.states + self.controls) for name, row in rows}

    def initial_states(self, given: Mapping[str, str]) -> dict[str, str]:
        """What is not given starts at 0: the other states, or else the outputs' derivatives."""
        rows = [self.rows[name] for name in given]
        if _rank(rows) < len(rows):
            raise InputError(f"start: {', '.join(given)} depend on each other. Leave one out.")
        powers = range(0 if set(given) <= set(self.states) else len(self.a))
        change = self.a - np.eye(len(self.a)) * self.discrete
        derivatives = [row for k in powers for row in self.c @ np.linalg.matrix_power(change, k)]
        for row in (*derivatives, *np.eye(len(self.a))):
            if _rank([*rows, row]) > len(rows):
                rows.append(row)
        shares = np.linalg.inv(rows)[:, : len(given)]
        sums = [_weighted_sum(row, given.values()) for row in shares]
        return dict(zip(self.states, sums, strict=True))


def _state_space(system: Any) -> Any:
    control = import_extra("control", "from_control")
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            f"Expected a StateSpace or a TransferFunction, not {type(system).__name__}. Linearise "
            "it, or give its equations to load_problem."
        )
    try:
        model = control.ss(system)
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"python-control cannot realise this transfer function ({error}). Give a StateSpace."
        ) from None
    if not model.nstates:
        raise InputError("The system is a plain gain. A plant needs at least one state.")
    if not all(np.isfinite(matrix).all() for matrix in (model.A, model.B, model.C, model.D)):
        raise InputError("The system's matrices hold NaN or infinity.")
    return model


def _period(dt: float | bool | None, given: Any) -> Any:
    """The plant's own, or None if it is continuous."""
    if dt is None and given is None:
        raise InputError(
            "The system's dt is None, so it may be continuous or discrete. If it is continuous, "
            "make it with dt=0. If it is discrete, give its period: law={'period': 0.1}."
        )
    if dt is None:
        return given or None
    if dt == 0:
        return None
    if dt is True and given is None:
        raise InputError("The system's dt is True. Give its period: law={'period': 0.1}.")
    if dt is not True and given is not None and given != dt:
        raise InputError(f"law.period is {given}, but the system steps every {dt}. Leave it out.")
    return given if dt is True else float(dt)


def _name(label: str) -> str:
    """x[0] is x0."""
    return re.sub(r"\W+", "_", re.sub(r"\[(\d+)\]", r"\1", str(label)))


def _rank(rows: Sequence[np.ndarray]) -> int:
    directions = [row / np.linalg.norm(row) for row in rows if row.any()]
    return int(np.linalg.matrix_rank(directions)) if directions else 0


def _numbers(key: str, value: Any) -> np.ndarray:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected numbers, not {value!r:.60}.") from None


def _range(key: str, value: Any) -> tuple[float, float]:
    ends = _numbers(key, value).ravel()
    if len(ends) not in (1, 2) or not ends[0] <= ends[-1]:
        raise InputError(f"{key}: expected a number or (low, high), not {value!r:.60}.")
    return float(ends[0]), float(ends[-1])


def _controls(plant: _Plant, bounds: Any) -> dict[str, dict[str, float]]:
    if not isinstance(bounds, Mapping):
        bounds = _pairs(bounds, len(plant.controls))
    given, table = plant.by_name("bounds", bounds, plant.controls), {}
    for name in plant.controls:
        low, high = _range(f"bounds.{name}", given.get(name, (-math.inf, math.inf)))
        if low == high:
            raise InputError(f"bounds.{name}: expected (low, high), such as (-1, 1).")
        table[name] = {key: end for key, end in (("min", low), ("max", high)) if math.isfinite(end)}
    return table


def _pairs(bounds: Any, count: int) -> list[Any]:
    """For each control, from python-control's (lower, upper) or from a pair for each."""
    bounds = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    sides = bounds if isinstance(bounds, list | tuple) else np.atleast_1d(bounds)
    rows = [_numbers("bounds", side).ravel() for side in sides]
    by_vectors, by_pairs = None, None
    if len(rows) == 2 and all(len(row) in (1, count) for row in rows):
        by_vectors = np.column_stack([np.broadcast_to(row, count) for row in rows])
    if len(rows) == count and all(len(row) == 2 for row in rows):
        by_pairs = np.array(rows)
    if by_vectors is None or by_pairs is None:
        found = by_pairs if by_vectors is None else by_vectors
        return [bounds] * count if found is None else list(found)
    # Two controls: a pair is written as a tuple, and a vector as a list.
    readings = [r for r in (by_vectors, by_pairs) if (r[:, 0] < r[:, 1]).all()] or [by_vectors]
    if len(readings) == 1:
        return list(readings[0])
    if isinstance(bounds, tuple) != isinstance(sides[0], tuple):
        return list(by_vectors if isinstance(bounds, tuple) else by_pairs)
    around_zero = [r for r in readings if (r.prod(axis=1) <= 0).all()]
    if len(around_zero) == 1 or (by_vectors == by_pairs).all():
        return list((around_zero or readings)[0])
    raise InputError(
        f"bounds: {bounds!r:.60} may be (lower, upper), or a pair for each control. "
        "Give a pair for each by name."
    )


def _running_cost(plant: _Plant, weights: Any, errors: Mapping[str, str]) -> str:
    if isinstance(weights, Mapping):
        given = plant.by_name("weights", weights, plant.outputs, plant.states, plant.controls)
        terms = {f"{errors.get(name, name)}^2": weight for name, weight in given.items()}
    elif isinstance(weights, list | tuple) and len(weights) == 2 and not errors:
        terms = _quadratic("Q", weights[0], plant.states)
        terms |= _quadratic("R", weights[1], plant.controls)
    else:
        raise InputError("weights: give a dictionary by name, or (Q, R) if there is no set-point.")
    factors = _numbers("weights", list(terms.values()))
    if factors.ndim != 1 or not np.isfinite(factors).all() or not factors.any():
        raise InputError("weights: give one finite number for each, and at least one above 0.")
    for term, factor in zip(terms, factors, strict=True):
        if factor < 0 and term.endswith("^2"):
            raise InputError(f"weights: that on {term} is negative, which would reward an error.")
    return _weighted_sum(factors, terms)


def _quadratic(key: str, matrix: Any, names: list[str]) -> dict[str, float]:
    given = _numbers(f"weights.{key}", matrix)
    square = np.diag(given) if given.ndim == 1 else given
    square = square if square.ndim else square * np.eye(len(names))
    if square.shape != (len(names), len(names)):
        raise InputError(f"weights: {key} needs a row and a column for each of {names}.")
    terms = {f"{name}^2": square[i, i] for i, name in enumerate(names)}
    pairs = zip(*np.triu_indices(len(names), 1), strict=True)
    return terms | {f"{names[i]}*{names[j]}": square[i, j] + square[j, i] for i, j in pairs}


def _weighted_sum(factors: Iterable[float], terms: Iterable[str]) -> str:
    parts = [
        ("- " if factor < 0 else "+ ") + f"{number_text(abs(factor))}*{term}".removeprefix("1*")
        for factor, term in zip(factors, terms, strict=True)
        if factor
    ]
    return " ".join(parts).removeprefix("+ ") or "0"


def _merged(made: Any, given: Any) -> Any:
    if not isinstance(made, Mapping) or not isinstance(given, Mapping):
        return given
    return {**made, **{key: _merged(made.get(key), value) for key, value in given.items()}}
