"""A run's checkpoint: the search's state as JSON, with the one before it kept as a spare."""

import sys
import time
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from psp_control.psp.errors import InputError
from psp_control.psp.search.loop.state import SearchState
from psp_control.psp.storage import (
    NewerFormatError,
    read_json,
    rename_durably,
    to_json,
    write_atomically,
)

FORMAT = 4  # 3 reads as it is: it only lacks "work" as a reason to stop
CHECKPOINT_FILE, SPARE_FILE = "checkpoint.json", "checkpoint-previous.json"
_CHECKPOINT_EVERY = 2.0  # seconds


def checkpoint_is_due() -> Callable[[SearchState], bool]:
    """A question to ask after each round. Its clock starts again with every yes."""
    saved = time.monotonic()

    def due(state: SearchState) -> bool:
        nonlocal saved
        if not state.stopped and time.monotonic() - saved < _CHECKPOINT_EVERY:
            return False
        saved = time.monotonic()
        return True

    return due


def write_checkpoint(folder: Path, state: SearchState) -> None:
    data, path = state.model_dump(), folder / CHECKPOINT_FILE
    text = to_json({"format": FORMAT, "checksum": _checksum(data), "state": data}, indent=None)
    if path.exists():
        write_atomically(folder / SPARE_FILE, path.read_bytes())
    write_atomically(path, text)


def read_checkpoint(folder: Path) -> SearchState:
    """The latest whole checkpoint, or else the start. A damaged one is set aside, not deleted."""
    for path in (folder / CHECKPOINT_FILE, folder / SPARE_FILE):
        if not path.exists():
            continue
        try:
            stored = read_json(path, FORMAT)
            if stored.get("checksum") == _checksum(stored.get("state")):
                migrate = {1: _from_format_1, 2: _from_format_2}.get(stored["format"], dict)
                return SearchState.model_validate(migrate(stored["state"]))
        except NewerFormatError:
            raise
        except (InputError, ValidationError, KeyError, TypeError):
            pass
        aside = path.with_name(f"{path.stem}-damaged-{uuid.uuid4().hex[:6]}.json")
        rename_durably(path, aside)
        print(
            f"Note: {path} is damaged, and is kept as {aside.name}. The search goes on from an "
            "earlier point, and will retrace its steps.",
            file=sys.stderr,
        )
    return SearchState()


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Its scores were of another kind, and no law had been inspected. So all are taken up anew."""
    kept = {key: value for key, value in state.items() if key not in ("front", "tribes", "records")}
    leaders = [tribe["members"][-1] for tribe in state["tribes"][:1] if tribe["members"]]
    largest = max((size for _, _, size, *_ in state["front"]), default=0)
    return kept | {"inherited": state["front"] or leaders, "inherited_size": largest}


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Its laws have no terms, and flags told how each population had started."""
    starts = {"imitating": "imitation", "fitting": "fit", "blind": "blind"}
    populations = [
        own | {"start": next((name for flag, name in starts.items() if own[flag]), "random")}
        for own in state["populations"]
    ]
    return state | {"populations": populations}


def _checksum(data: object) -> int:
    return zlib.crc32(to_json(data, indent=None).encode())
