"""Read what the user names as a plant. Nothing here runs any of it."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from psp_control.psp.errors import InputError
from psp_control.simulation.problem.plant import Source

PlantName = str | Path | Callable[[], Any]
_GYM = "gym:"
_REGISTERED = re.compile(r"gym:[\w./-]+")  # a second colon would name a module to import
_CLASS = re.compile(r"(.+\.py)(?::(\w*))?", re.IGNORECASE)


def names_a_plant(target: object) -> bool:
    """Whether it stands for a plant where a problem is expected."""
    text = str(target) if isinstance(target, str | Path) else ""
    return bool(text.startswith(_GYM) or _CLASS.fullmatch(text) or text.lower().endswith(".fmu"))


def runs_no_code_of_its_author(label: str) -> bool:
    """Only such a plant is opened because a file names it."""
    return _REGISTERED.fullmatch(label) is not None


def source_of(given: PlantName) -> Source:
    return replace(_source(given), given=given)


def _source(given: PlantName) -> Source:
    if not hasattr(os, "fork"):
        raise InputError("--plant needs Linux or macOS. On Windows, run psp under WSL.")
    if callable(given):
        return Source("factory", getattr(given, "__name__", "the factory"), factory=_sent(given))
    if not isinstance(given, str | Path):
        raise InputError(
            f"plant: expected a name or a factory, not a {type(given).__name__}. Give the class "
            "itself, or a function that makes a new simulator."
        )
    if (label := str(given)).startswith(_GYM):
        return Source("gym", label, name=label.removeprefix(_GYM))
    if not names_a_plant(label):
        raise InputError(f"--plant {label}: expected gym:ID, FILE.py:CLASS or FILE.fmu.")
    file, name = parts.groups() if (parts := _CLASS.fullmatch(label)) else (label, "")
    if not os.path.isfile(file):
        raise InputError(f"--plant {label}: there is no file {file}.")
    if parts and not name:
        raise InputError(f"--plant {label}: name the class too, as in {file}:Rig.")
    return Source("python" if parts else "fmu", label, os.path.abspath(file), name)


def _sent(factory: Callable[[], Any]) -> bytes:
    from joblib.externals.loky.backend.reduction import dumps

    try:
        return bytes(dumps(factory))
    except Exception as error:  # pickling runs the user's own code
        raise InputError(
            f"plant: the factory cannot be sent to another process ({error}). Open files, "
            "connections and simulators inside it."
        ) from None
