"""Import a library that is installed only on request."""

from importlib import import_module
from typing import Any

from psp_control.psp.errors import PspError

_EXTRAS = {
    "control": ("python-control", "control"),
    "fmpy": ("FMPy", "fmu"),
    "gymnasium": ("Gymnasium", "gym"),
    "pint": ("Pint", "units"),
}


class MissingExtra(PspError, ImportError):
    """The message gives the line that installs it."""


def import_extra(module: str, purpose: str) -> Any:
    library, extra = _EXTRAS[module]
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise MissingExtra(
            f"{purpose} needs {library}. Install it with: pip install 'psp-control[{extra}]'"
        ) from None
