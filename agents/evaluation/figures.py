"""The plots of an evaluation. `save_figures` chooses among them, and gives their captions.

Each plot is saved as PNG and PDF under a `stem`, which is its path without a suffix. Sizes are in inches.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agents.evaluation.aliases import FieldValue
from agents.evaluation.comparison import agent_notes
from agents.evaluation.results import Estimate, Results, value_text
from agents.runs.drawing import colour_of, legend, saved_figure, series_style
from agents.runs.labels import metric_label
from sim_env.channels.covariances import Channels
from sim_env.envs.render import draw_beams, draw_focus, outcome, served_streams
from sim_env.system.problem import Problem

MAX_PANELS = 12
"""The most panels in one figure. Further curves, agents or streams are left out."""
TITLE_FONT_SIZE = 9
"""The size of a panel's title, in points."""

_MAX_LINES_IN_ONE_PANEL = 6
"""A sweep with more lines than this gets a panel for each combination of its other fields."""
_SWEEP_COLUMNS = 3
"""The panels in one row of a sweep."""
_PATTERN_COLUMNS = 2
"""The panels in one row of beam patterns or of focal spots."""
_MARKERS_PER_DISTRIBUTION = 6
"""About the number of markers on each curve of the distribution."""
_UNIT_OF_SUFFIX = {"dbm": "dBm", "db": "dB", "m": "m", "deg": "degrees", "ghz": "GHz", "mps": "m/s", "seconds": "s"}
"""The unit that the last word of a field's name stands for."""
_FIELDS_IN_WAVELENGTHS = ("atom_pitch", "atom_size", "thickness")
"""The fields whose unit is the wavelength, which their names do not say."""


def save_figures(results: Results, folder: Path, first_drop: Channels | None) -> dict[str, str]:
    """Draw all plots of an evaluation.

    Args:
        results: The evaluation.
        folder: Where the files go.
        first_drop: The user's own channels of drop 0, or None if the channel model was used. Only a model gives the
            users a known place, so only then are beams or focal spots drawn.

    Returns:
        The caption of each plot, by the name of its files without a suffix.
    """
    captions = _save_statistics(results, folder)
    if first_drop is None:
        captions |= _save_patterns(results, folder)
    return captions


def _save_statistics(results: Results, folder: Path) -> dict[str, str]:
    """Draw the plots that cover all drops, and return their captions."""
    captions = {}
    if results.grid:
        _sweep(results, folder / "sweep")
        captions["sweep"] = "Means with 95% intervals."
        if len(_sweep_curves(results)) > MAX_PANELS:
            captions["sweep"] += f" Only the first {MAX_PANELS} curves are drawn."
    else:
        _comparison(results, folder / "comparison")
        captions["comparison"] = "Means with 95% intervals."

    _distribution(results, folder / "distribution")
    captions["distribution"] = f"Distribution over the drops{_at_first_point(results)}."

    rate_against_time(results, folder / "time")
    if results.grid:
        captions["time"] = "Result against computing time, with a mark for each point of the sweep."
    else:
        captions["time"] = "Result against computing time."

    mark_notes = agent_notes(results.settings["agents"])
    return {name: " ".join([caption, *mark_notes]) for name, caption in captions.items()}


def _save_patterns(results: Results, folder: Path) -> dict[str, str]:
    """Draw where the power goes on drop 0, and return the caption. Only two channel models give that a meaning."""
    scenario = results.scenarios[0]
    where = f"on drop 0{_at_first_point(results)}"
    if scenario.channel == "near-field":
        agent = _best_on_first_drop(results)
        if agent:
            _focus(results, agent, folder / "focus")
            return {"focus": f"Where each stream of {agent} goes {where}, without path loss. Users are numbered."}
    if scenario.channel == "sector":
        _beams(results, folder / "beams")
        caption = f"Beam patterns {where}. Each beam has the colour of its user's numbered line."
        if scenario.has_tolerances:
            caption += " This is the nominal system, and not the true one."
        if scenario.receivers > scenario.users:
            caption += " L marks a listener."
        return {"beams": caption}
    return {}


# Tools that the plots share.


def plot_estimates(
    axes: Axes,
    x: Sequence[float | str],
    estimates: Sequence[Estimate],
    label: str,
    index: int,
    is_agent: bool = True,
) -> None:
    """Plot one series of means, with their 95% intervals as error bars.

    Args:
        axes: The panel.
        x: The place of each estimate on the x axis.
        estimates: The means with their margins.
        label: The series' name in the legend.
        index: The series' number in the figure, which sets its marker and dashes.
        is_agent: Whether the label names an agent, whose colour the series then gets. Otherwise `index` sets that too.
    """
    means, margins = np.array(estimates, dtype=float).T
    style = series_style(index, label if is_agent else None)
    axes.errorbar(x, means, np.nan_to_num(margins), capsize=2, linewidth=1.2, label=label, **style)


def _fields_text(fields: dict[str, FieldValue]) -> str:
    """The values of some fields as text, such as "layers = 4, bits = 2"."""
    return ", ".join(f"{name} = {value_text(value)}" for name, value in fields.items())


def _at_first_point(results: Results) -> str:
    """The words with which a caption names the first point of a sweep, or "" without a sweep."""
    return f" at {_fields_text(results.fields(0))}" if results.grid else ""


def _axis_label(field: str) -> str:
    """The name of a field in words and with its unit, such as "Power (dBm)" for "power_dbm"."""
    quantity, _, suffix = field.rpartition("_")
    if suffix in _UNIT_OF_SUFFIX:
        return f"{quantity.replace('_', ' ').capitalize()} ({_UNIT_OF_SUFFIX[suffix]})"
    words = field.replace("_", " ").capitalize()
    return f"{words} (wavelengths)" if field in _FIELDS_IN_WAVELENGTHS else words


def _grid_shape(count: int, max_columns: int) -> tuple[int, int]:
    """The numbers of rows and of columns that hold `count` panels."""
    return math.ceil(count / max_columns), min(count, max_columns)


def _panels(figure: Figure, count: int, max_columns: int, sharey: bool = False) -> list[Axes]:
    """Add `count` panels to a figure, row by row. With `sharey` they have one y axis."""
    rows, columns = _grid_shape(count, max_columns)
    panels = figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel().tolist()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


# The plots that cover all drops.


def _comparison(results: Results, stem: Path) -> None:
    """A bar for each agent's mean, in the order of the table, and a line for the upper bound if there is one."""
    agents = results.agents
    places = range(len(agents))
    means, margins = np.array([results.estimate(agent) for agent in agents], dtype=float).T
    colours = [colour_of(agent) for agent in agents]
    upper_bound = results.upper_bound()
    with saved_figure(stem, (6.0, 1.2 + 0.35 * len(agents))) as figure:
        axes = figure.subplots()
        axes.barh(places, means, xerr=np.nan_to_num(margins), color=colours, alpha=0.7, capsize=3, zorder=2)
        axes.set_yticks(places, [results.marked(agent) for agent in agents])
        axes.set(xlabel=metric_label(results.scenarios), ylim=(len(agents) - 0.4, -0.6))
        if upper_bound is not None:
            axes.axvline(upper_bound, color="black", linestyle="--", linewidth=1, label="upper bound")
            axes.set_title(f"Dashed: the upper bound, {upper_bound:.2f}", fontsize=TITLE_FONT_SIZE, loc="right")


def _distribution(results: Results, stem: Path) -> None:
    """The empirical distribution function of each agent's result over the drops, at the first point."""
    with saved_figure(stem, (7.0, 3.6)) as figure:
        axes = figure.subplots()
        for index, agent in enumerate(results.agents):
            values = sorted(results.values(agent, results.metric).values())
            shares = np.arange(1, len(values) + 1) / max(1, len(values))
            marker_stride = max(1, len(values) // _MARKERS_PER_DISTRIBUTION)
            style = series_style(index, agent)
            axes.step(values, shares, where="post", label=results.marked(agent), markevery=marker_stride, **style)
        axes.set(xlabel=metric_label(results.scenarios), ylabel="Share of drops at or below", ylim=(0, 1.02))
        axes.set_title(_fields_text(results.fields(0)), fontsize=TITLE_FONT_SIZE)
        legend(figure, axes)


def rate_against_time(results: Results, stem: Path) -> None:
    """Plot the mean result against the mean time, with a mark for each agent and point, and save it under `stem`."""
    points = range(len(results.scenarios))
    timed_unit = "step" if results.metric == "reward" else "solve"
    with saved_figure(stem, (7.6, 3.6)) as figure:
        axes = figure.subplots()
        for index, agent in enumerate(results.agents):
            seconds = np.array([results.estimate(agent, "seconds", point).mean for point in points], dtype=float)
            estimates = [results.estimate(agent, point=point) for point in points]
            plot_estimates(axes, seconds.tolist(), estimates, results.marked(agent), index)
            line_through_means = axes.containers[-1][0]
            line_through_means.set(linestyle="none", markersize=6)
        axes.set(xscale="log", xlabel=f"Time per {timed_unit} (s)", ylabel=metric_label(results.scenarios))
        legend(figure, axes)


def rate_against_effort(results: Results, series: Mapping[str, Sequence[str]], stem: Path) -> None:
    """Plot the mean result against the mean time, with one line through the efforts of each agent.

    Args:
        results: An evaluation without a grid, whose users stand still.
        series: For each name in the legend, the labels of the agents on its line.
        stem: Where the figure is saved.
    """
    has_distinct_colours = len({colour_of(name) for name in series}) == len(series)  # a user's agents may share one
    with saved_figure(stem, (8.0, 4.4)) as figure:
        axes = figure.subplots()
        for index, (name, labels) in enumerate(series.items()):
            seconds = np.array([results.estimate(label, "seconds").mean for label in labels], dtype=float)
            estimates = [results.estimate(label) for label in labels]
            plot_estimates(axes, seconds.tolist(), estimates, name, index, is_agent=has_distinct_colours)
        axes.set(xscale="log", xlabel="Time per solve (s)", ylabel=metric_label(results.scenarios))
        legend(figure, axes)


def _sweep_curves(results: Results) -> dict[str, list[int]]:
    """The points of each curve of a sweep. Along a curve only the first field changes, and its key gives the others."""
    _, *other_fields = results.grid
    curves = defaultdict(list)
    for point in range(len(results.scenarios)):
        fields = results.fields(point)
        curves[_fields_text({name: fields[name] for name in other_fields})].append(point)
    return curves


def _sweep(results: Results, stem: Path) -> None:
    """The means against the first swept field. The other fields tell lines apart, or panels if the lines are many."""
    curves = list(_sweep_curves(results).items())[:MAX_PANELS]
    agent_count = len(results.agents)
    in_one_panel = len(curves) * agent_count <= _MAX_LINES_IN_ONE_PANEL
    panel_count = 1 if in_one_panel else len(curves)
    rows, columns = _grid_shape(panel_count, _SWEEP_COLUMNS)
    with saved_figure(stem, (3.6 + 3.4 * columns**0.8, 3.6 * rows)) as figure:
        panels = _panels(figure, panel_count, _SWEEP_COLUMNS, sharey=True)
        for number, (other_fields, points) in enumerate(curves):
            if in_one_panel:
                _plot_sweep_curve(panels[0], results, points, other_fields, first_index=number * agent_count)
            else:
                _plot_sweep_curve(panels[number], results, points, label_suffix="", first_index=0)
                panels[number].set_title(other_fields, fontsize=TITLE_FONT_SIZE)
        legend(figure, panels[0])


def _plot_sweep_curve(axes: Axes, results: Results, points: list[int], label_suffix: str, first_index: int) -> None:
    """Plot a line for each agent through some points of a sweep.

    Args:
        axes: The panel.
        results: The evaluation.
        points: The points, which differ in the first swept field only.
        label_suffix: Text to follow each agent's label in the legend, or "".
        first_index: The number of the first agent's series in the panel.
    """
    field = next(iter(results.grid))
    value_at = {point: results.fields(point)[field] for point in points}
    is_numeric = all(type(value) in (int, float) for value in value_at.values())
    if is_numeric:
        ordered_points = sorted(points, key=lambda point: value_at[point])
        x = [value_at[point] for point in ordered_points]
    else:
        ordered_points = points
        x = [value_text(value_at[point]) for point in ordered_points]
    for index, agent in enumerate(results.agents, start=first_index):
        label = f"{results.marked(agent)}, {label_suffix}" if label_suffix else results.marked(agent)
        estimates = [results.estimate(agent, point=point) for point in ordered_points]
        plot_estimates(axes, x, estimates, label, index)
    if is_numeric and type(value_at[points[0]]) is int:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=_axis_label(field), ylabel=metric_label(results.scenarios))


# The plots of drop 0, at the first point.


def _solved_first_drop(results: Results) -> list[str]:
    """The labels of the agents whose row of drop 0 holds a solution."""
    return [agent for agent in results.stack_agents if 0 in results.values(agent, "powers")]


def _best_on_first_drop(results: Results) -> str | None:
    """The label of the agent with the best result on drop 0, or None if none has solved it."""
    return max(_solved_first_drop(results), key=lambda agent: results.values(agent, results.metric)[0], default=None)


def _first_problem(results: Results, agent: str) -> Problem:
    """The nominal problem of drop 0, with the users where an agent's row has them."""
    return Problem(results.scenarios[0], positions=results.values(agent, "positions")[0])


def _beams(results: Results, stem: Path) -> None:
    """The far-field beam patterns of each agent's solution, a panel for each agent."""
    agents = _solved_first_drop(results)[:MAX_PANELS]
    panel_count = max(1, len(agents))  # if all have failed, one panel stays empty
    rows, columns = _grid_shape(panel_count, _PATTERN_COLUMNS)
    with saved_figure(stem, (4.2 * columns, 2.9 * rows)) as figure:
        panels = _panels(figure, panel_count, _PATTERN_COLUMNS)
        for axes, agent in zip(panels, agents, strict=False):
            solution = results.solution(agent)
            draw_beams(axes, _first_problem(results, agent), solution)
            axes.set_title(f"{agent}: {outcome(results.scenarios[0], solution)}", fontsize=TITLE_FONT_SIZE)


def _focus(results: Results, agent: str, stem: Path) -> None:
    """The near-field power of one agent's solution over the users' area, a panel for each stream that is served."""
    problem = _first_problem(results, agent)
    solution = results.solution(agent)
    streams = served_streams(solution)[:MAX_PANELS]
    rows, columns = _grid_shape(len(streams), _PATTERN_COLUMNS)
    with saved_figure(stem, (0.8 + 3.8 * columns, 3.0 * rows)) as figure:
        panels = _panels(figure, len(streams), _PATTERN_COLUMNS)
        meshes = [draw_focus(axes, problem, solution, stream) for axes, stream in zip(panels, streams, strict=True)]
        figure.colorbar(meshes[0], ax=panels, label="Power (dB below the peak)")
