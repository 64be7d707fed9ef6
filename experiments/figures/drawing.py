"""The one door to matplotlib. Figures neither depend on a user's settings nor change them.

Take matplotlib's names from here, and put `@own_style()` on each function that makes a figure.
pyplot is never touched, so no display and no backend is needed.
"""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


def _import_matplotlib() -> None:
    """matplotlib refuses to load if MPLBACKEND names a backend that is not installed.

    Jupyter sets one for every command that it starts, whatever that command's environment holds.
    """
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = backend  # for the user's own plots


_import_matplotlib()

from matplotlib import collections, patches, patheffects, rcParams, style, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

__all__ = [
    "Axes",
    "Figure",
    "FigureCanvasAgg",
    "SubFigure",
    "collections",
    "image_bytes",
    "new_figure",
    "own_style",
    "patches",
    "patheffects",
    "ticker",
]

_SVG_SALT = "psp"  # fixes the ids in an SVG file, which are otherwise random


@contextmanager
def own_style() -> Iterator[None]:
    """matplotlib's defaults for a while. It reads its settings both to draw and to save."""
    with style.context(["default", {"svg.hashsalt": _SVG_SALT}]):
        yield


def new_figure(width: float, height: float, **options: Any) -> Figure:
    """Sizes are in inches."""
    assert rcParams["svg.hashsalt"] == _SVG_SALT, "a function that draws needs @own_style()"
    return Figure(figsize=(width, height), **options)


@own_style()
def image_bytes(figure: Figure, file_format: str, **options: Any) -> bytes:
    """`options` are those of `Figure.savefig`."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, **options)
    return buffer.getvalue()
