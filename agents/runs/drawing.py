"""Figures that stay readable in grey: every series has its own marker and dashes."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sim_env.files.storage import write_atomically

_STYLE: Any = {"text.parse_math": False, "pdf.fonttype": 42, "axes.grid": True, "grid.alpha": 0.3, "font.size": 9}
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#56b4e9", "#777777")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def look(index: int) -> dict[str, Any]:
    """Colour, dashes and marker of one series."""
    return {
        "color": _COLOURS[index % 8],
        "linestyle": _DASHES[index % 5],
        "marker": "os^DvPX<>*h"[index % 11],
        "markersize": 4.5,
    }


@contextlib.contextmanager
def drawing(stem: Path, size: tuple[float, float] = (6.0, 3.8)) -> Iterator[Figure]:
    """A figure that is saved as PNG and PDF at the end. Its labels are plain text, never TeX."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied|Data has no positive")
        figure = Figure(size, layout="constrained")
        yield figure
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
            low, high = axis.get_view_interval()
            axis.set_major_formatter("{x:g}")  # the usual labels are TeX
            axis.set_minor_formatter("{x:g}" if high < 5 * low else "")
        formats: dict[str, dict[str, Any]] = {"png": {"dpi": 130}, "pdf": {"metadata": {"CreationDate": None}}}
        for suffix, options in formats.items():
            content = io.BytesIO()
            figure.savefig(content, format=suffix, **options)
            write_atomically(stem.with_name(f"{stem.name}.{suffix}"), content.getvalue())


def legend(figure: Figure, axes: Axes) -> None:
    """One legend beside the panels, for the series of `axes`. Matplotlib would hide a name like "_mine"."""
    series: Any = axes.containers or axes.get_lines()
    if series:
        figure.legend(series, [f" {each.get_label()}" for each in series], loc="outside right upper", handlelength=3)
