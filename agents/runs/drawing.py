"""The style of all figures, and saving them. They stay readable in grey: each series has its own marker and dashes.

Example:
    >>> with saved_figure(folder / "rates") as figure:
    ...     axes = figure.subplots()
    ...     axes.plot(powers, rates, label="anneal", **series_style(0, "anneal"))
    ...     legend(figure, axes)
"""

import contextlib
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator

from sim_env.support.storage import encodable, write_atomically

Options: TypeAlias = dict[Any, Any]
"""Keyword arguments or settings for Matplotlib, which checks them itself."""

_SETTINGS: Options = {
    "text.parse_math": False,  # labels come from users, and may hold a dollar sign
    "pdf.fonttype": 42,  # TrueType, since many journals refuse the default Type 3 fonts
    "axes.grid": True,
    "grid.alpha": 0.3,
    "font.size": 9,
}
"""Matplotlib's settings while one of our figures is made."""
_FORMATS: dict[str, Options] = {"png": {"dpi": 130}, "pdf": {"metadata": {"CreationDate": None}}}
"""The options for saving each format. Without a date, the same figure gives the same file."""
_HARMLESS_WARNINGS = "Glyph .* missing|constrained_layout not applied|Data has no positive"
"""A pattern for Matplotlib's warnings about labels and data that it still draws as well as it can."""

_ORACLE_COLOUR = "#e69f00"
"""The colour of the oracle, which has two names."""
_AGENT_COLOURS = {
    "message-passing": "#d55e00",
    "wmmse-admm": "#000000",
    "wmmse-admm-plain": "#777777",
    "algorithm-1": "#661100",
    "sdr": "#8c564b",
    "random": "#b0b0b0",
    "greedy": "#0072b2",
    "gradient": "#b8860b",
    "anneal": "#009e73",
    "projected-gradient": "#4477aa",
    "successive-refinement": "#66a61e",
    "codebook": "#a6761d",
    "exhaustive": "#004949",
    "imitation": "#56b4e9",
    "ppo": "#332288",
    "belief-greedy": "#cc79a7",
    "belief-ppo": "#882255",
    "unfolded": "#b2001e",
    "unfolded-schedule": "#ee8866",
    "unfolded-untrained": "#8899cc",
    "calibrate": "#117733",
    "hill-climbing": "#44aa99",
    "oracle": _ORACLE_COLOUR,
    "told-the-truth": _ORACLE_COLOUR,
    "bare array": "#aa4499",
    "RF chain per atom": "#999933",
}
"""The colour of each of our agents and reference systems."""
_USER_AGENT_COLOURS = ("#e41a1c", "#7b3fe4", "#00a5c8", "#f04fa0", "#5b8c00", "#6b4226", "#2b4cff", "#4a6572")
"""The colours that all other agents share."""
_SERIES_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b8860b", "#56b4e9", "#777777")
"""The colours of series that are not agents, in turn."""
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
"""The line styles of the series, in turn."""
_MARKERS = "os^DvPX<>*h"
"""The markers of the series, in turn."""


def colour_of(agent: str) -> str:
    """The colour of the agent with this label. It is the same in every figure, whatever follows the agent's name.

    Our agents have one each. Others get one of a few, by a checksum of their name.
    """
    name = re.split(r"[,:]| [§¶]", agent)[0]  # without options, settings and footnote marks
    if name in _AGENT_COLOURS:
        return _AGENT_COLOURS[name]
    checksum = zlib.crc32(encodable(name).encode())
    return _USER_AGENT_COLOURS[checksum % len(_USER_AGENT_COLOURS)]


def series_style(index: int, agent: str | None = None) -> Options:
    """The colour, dashes and marker of one series, as keyword arguments for `plot` or `errorbar`.

    Args:
        index: The number of the series in its figure, from 0.
        agent: The label of the agent that it shows, if any. It then has that agent's colour.
    """
    return {
        "color": _SERIES_COLOURS[index % len(_SERIES_COLOURS)] if agent is None else colour_of(agent),
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
    }


def legend(figure: Figure, axes: Axes) -> None:
    """Put one legend beside the panels of a figure, for the series of `axes`."""
    series: list[Any] = [*(axes.containers or axes.get_lines())]  # error bars, or else plain lines
    if series:
        labels = [f" {each.get_label()}" for each in series]  # without the space, Matplotlib would hide "_mine"
        figure.legend(series, labels, loc="outside right upper", handlelength=3)


@contextlib.contextmanager
def saved_figure(stem: Path, size: tuple[float, float] = (6.0, 3.8)) -> Iterator[Figure]:
    """A new figure, which is saved as PNG and as PDF when the context ends. Its labels are plain text, never TeX.

    Args:
        stem: The path of both files, without a suffix.
        size: The width and the height in inches.
    """
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _HARMLESS_WARNINGS)
        figure = Figure(size, layout="constrained")
        yield figure
        for axis in _every_axis(figure):
            if axis.get_scale() == "log":
                _label_log_axis(axis)
        _replace_undecodable_bytes(figure)
        _save(figure, stem)


def _every_axis(figure: Figure) -> Iterator[Axis]:
    """The x and the y axis of each panel."""
    for axes in figure.axes:
        yield axes.xaxis
        yield axes.yaxis


def _label_log_axis(axis: Axis) -> None:
    """Label a logarithmic axis with plain numbers, since the usual labels are TeX.

    An axis that holds fewer than two powers of ten is labelled between them too.
    """
    low, high = axis.get_view_interval()
    axis.set_major_formatter("{x:g}")
    powers_of_ten = sum(low <= tick <= high for tick in axis.get_majorticklocs())
    if powers_of_ten >= 2:
        axis.set_minor_formatter("")
        return
    axis.set_minor_formatter("{x:g}")
    if high >= 5 * low:  # a label at each of 2, 3, ..., 9 would overlap the next
        axis.set_minor_locator(LogLocator(subs=(2, 5)))


def _replace_undecodable_bytes(figure: Figure) -> None:
    """Make all of a figure's text `encodable`, since the font renderer refuses any other."""
    for axis in _every_axis(figure):
        # Tick labels are made anew each time the figure is rendered, so it is not enough to change their text.
        ticks = list(axis.get_majorticklocs())
        labels = axis.get_major_formatter().format_ticks(ticks)
        if any(label != encodable(label) for label in labels):
            axis.set_ticks(ticks, [encodable(label) for label in labels])
    for text in figure.findobj(Text):
        text.set_text(encodable(text.get_text()))


def _save(figure: Figure, stem: Path) -> None:
    """Write a figure in each of `_FORMATS`, atomically."""
    for suffix, options in _FORMATS.items():
        content = io.BytesIO()
        figure.savefig(content, format=suffix, **options)
        write_atomically(stem.with_name(f"{stem.name}.{suffix}"), content.getvalue())
        figure.set_layout_engine("none")  # the next format keeps this layout, which saves rendering it once more
