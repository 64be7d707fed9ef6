"""The public Python API of psp-control. docs/reference/python-api.md describes it.

These names keep working in later releases. The subpackages behind them are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from psp_control.api import *  # noqa: F403
    from psp_control.api import __version__ as __version__
else:

    def __getattr__(name: str) -> Any:
        """On first use, so that `psp --help` and the workers do not load every library."""
        api = import_module("psp_control.api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'psp_control' has no attribute {name!r}")
        return getattr(api, name)

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
