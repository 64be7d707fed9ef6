"""A law as a system of python-control."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.extras import import_extra
from psp_control.psp.formula.recurrence import STATE, Bounded, Recurrence

_KEYWORDS = (
    *("name", "dt", "inputs", "outputs", "states", "params", "input", "output", "state"),
    *("input_prefix", "output_prefix", "state_prefix"),
)


def as_system(
    recurrence: Recurrence,
    read: Sequence[str],
    controls: Sequence[Bounded],
    period: float,
    labels: Mapping[str, str],
    keywords: Mapping[str, Any],
) -> Any:
    """Its states are the law's memory, and start at 0. An input t is the system's own time."""
    control = import_extra("control", "to_control")
    inputs, states = [name for name in read if name != "t"], list(recurrence.updates)

    def sample(t: float, x: np.ndarray, u: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        signals = np.concatenate([np.ravel(x)[: len(states)], np.ravel(u)]).astype(float)
        return recurrence.advance({"t": t, **dict(zip(states + inputs, signals, strict=True))})

    def update(t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        following = sample(t, x, u)[1]
        return np.array([following[name] for name in states])

    def output(t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        known = sample(t, x, u)[0]
        commands = zip(controls, recurrence.commands, strict=True)
        return np.array([bounded.limit(known[command]) for bounded, command in commands])

    signals = {"inputs": inputs, "outputs": [bounded.name for bounded in controls]}
    own: dict[str, Any] = {key: [labels.get(n, n) for n in names] for key, names in signals.items()}
    if states:
        own["states"] = [name.removeprefix(STATE) for name in states]
    _check(keywords, own, period)
    try:
        return control.nlsys(
            update if states else None, output, **{"dt": period, **own, **keywords}
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"to_control: python-control refuses the keywords: {error}") from None


def _check(keywords: Mapping[str, Any], own: Mapping[str, list[str]], period: float) -> None:
    for key, value in keywords.items():
        if key not in _KEYWORDS:
            raise InputError(f"to_control: unknown keyword '{key}'. {suggest(key, _KEYWORDS[:5])}")
        if key in own and isinstance(value, list | tuple) and len(value) != len(own[key]):
            raise InputError(f"to_control: {key}: give a label for each of {own[key]}.")
    if "states" in own and keywords.get("dt", period) != period:
        raise InputError(
            f"to_control: this law has memory, so it is right only at dt={period:g}. Leave dt out, "
            f"and sample the plant: plant.sample({period:g})."
        )
