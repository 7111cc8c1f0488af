"""Pictures of a solution: each layer's phases, the beam pattern with the users, and each user's rate.

`picture` is the env's `render`. The figures of an evaluation use `draw_beams` and `draw_focus` on axes of their own.
"""

import math

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure, SubFigure

from sim_env.channels.scattering import spherical, steering
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.settings.scenario import Scenario
from sim_env.system.problem import Problem, fed_stack, transmissions_of
from sim_env.system.solution import SERVED_RATE, Solution

AZIMUTHS_DEG = np.linspace(-90, 90, 361)
"""The azimuths at which beams are drawn, in degrees."""
_SMALLEST_POWER = 1e-12
"""A smaller share of the peak power counts as this, so that a null is finite in dB."""
_BEAM_RANGE_DB = (-60, 11)
"""The vertical range of the beam pattern, in dB relative to the peak. The room above 0 dB is for the users' marks."""
_MARK_HEIGHTS_DB = (3, 7)
"""The heights at which the marks of neighbouring users alternate, so that they do not overlap."""
_LINE_STYLES = ("-", "--", "-.", ":")
"""The styles that the beams take in turn."""
_MAX_LEGEND_ENTRIES = 8
"""A pattern with more beams than this has no legend."""
_MAX_LEGEND_COLUMNS = 4
"""The most entries in one row of the legend."""
_FOCUS_FLOOR_DB = -40
"""The lowest power that has a colour of its own in the map of a focus, in dB relative to the peak."""
_FOCUS_MARGIN = 2.0
"""The factor by which that map reaches beyond the distances of the nearest and the farthest receiver."""
_FOCUS_DISTANCES = 80
"""The number of distances in that map."""
_MAX_LAYERS_IN_A_ROW = 12
"""The most layers whose phases are shown side by side."""
_MAX_USER_TICKS = 10
"""The most users that are numbered under the bars of the rates."""


def picture(problem: Problem, solution: Solution) -> np.ndarray:
    """A solution of a problem as an RGB image: uint8, shape (560, 896, 3)."""
    scenario = problem.scenario
    figure = Figure((8.96, 5.6), dpi=100, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(2, 3)).flat

    _draw_phases(top, scenario, solution)
    beam_axes, rate_axes = bottom.subplots(1, 2, width_ratios=(2, 1))
    if scenario.channel == "near-field" and problem.positions is not None:
        draw_focus(beam_axes, problem, solution, int(solution.user_rates.argmax()))
    else:
        draw_beams(beam_axes, problem, solution)
    _draw_rates(rate_axes, scenario, solution)

    canvas.draw()
    return np.array(canvas.buffer_rgba())[:, :, :3].copy()


def _draw_phases(figure: SubFigure, scenario: Scenario, solution: Solution) -> None:
    """Draw one panel for each layer, in which an atom's colour is its phase."""
    rows = math.ceil(scenario.layers / _MAX_LAYERS_IN_A_ROW)
    columns = math.ceil(scenario.layers / rows)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in panels:
        panel.set_axis_off()
    for layer, phases in enumerate(solution.phases):
        degrees = np.degrees(phases.reshape(scenario.grid)) % 360
        image = panels[layer].imshow(degrees, cmap=matplotlib.colormaps["twilight"], vmin=0, vmax=360, origin="lower")
        panels[layer].set_title(f"Layer {layer}", fontsize=9 if rows == 1 else 6)
    figure.colorbar(image, ax=panels.tolist(), label="Phase (degrees)", ticks=range(0, 361, 90), aspect=12)


def _draw_rates(axes: Axes, scenario: Scenario, solution: Solution) -> None:
    """Draw a bar for each user's rate."""
    users = np.arange(scenario.users)
    tick_step = math.ceil(len(users) / _MAX_USER_TICKS)
    axes.bar(users, solution.user_rates, color=[f"C{user}" for user in users])
    axes.set(xlabel="User", ylabel="Rate (bit/s/Hz)", xticks=users[::tick_step])
    axes.set_title(f"Sum rate {outcome(scenario, solution)}", fontsize=10)


def outcome(scenario: Scenario, solution: Solution) -> str:
    """Text for a title: a solution's sum rate, followed by its objective if the scenario has a custom one."""
    rate = f"{solution.sum_rate:.2f} bit/s/Hz"
    return f"{rate}, objective {solution.objective:.4g}" if scenario.has_custom_objective else rate


def served_streams(solution: Solution) -> list[int]:
    """The streams of a solution that are worth drawing: those of served users, and those with the most power."""
    is_served = solution.user_rates > SERVED_RATE
    is_strongest = solution.powers == solution.powers.max()
    return np.flatnonzero(is_served | is_strongest).tolist()


def _output_fields(problem: Problem, solution: Solution) -> ComplexArray:
    """Each stream's field as it leaves the last layer, at the carrier and for one watt. Shape (K, N)."""
    sent = transmissions_of(problem, solution)
    stack = fed_stack(problem.stack, sent[len(sent) // 2])  # over a band, the precoder next to the carrier
    return stack.forward(problem.phasors_of(solution))[-1]


def _db_below_peak(power: RealArray) -> RealArray:
    """Powers in dB, relative to the largest of them."""
    return 10 * np.log10(np.maximum(power / (power.max() or 1.0), _SMALLEST_POWER))


# The far field: power over azimuth.


def beam_pattern(problem: Problem, solution: Solution) -> RealArray:
    """The power that each stream of a solution sends towards each of `AZIMUTHS_DEG`.

    The elevation is that of a user midway between the scenario's least and greatest distance.

    Returns:
        dB relative to the peak over all streams, shape (K, azimuths).
    """
    scenario = problem.scenario
    elevation = -math.atan(2 * scenario.height_m / (scenario.min_distance_m + scenario.max_distance_m))
    elevations = np.full(len(AZIMUTHS_DEG), elevation)
    steering_vectors = steering(scenario.grid, scenario.atom_pitch, np.radians(AZIMUTHS_DEG), elevations)
    gains = abs(_output_fields(problem, solution) @ steering_vectors.conj().T) ** 2
    return _db_below_peak(gains * solution.powers[:, None])


def draw_beams(axes: Axes, problem: Problem, solution: Solution) -> None:
    """Draw the `beam_pattern` of a solution's served users. If receivers have directions, a mark shows each one's."""
    pattern = beam_pattern(problem, solution)
    served = served_streams(solution)
    for index, user in enumerate(served):
        style = _LINE_STYLES[index % len(_LINE_STYLES)]
        axes.plot(AZIMUTHS_DEG, pattern[user], style, color=f"C{user}", label=f"to user {user}")

    if problem.positions is not None and problem.scenario.has_directions:
        azimuths = problem.positions[:, 1]
        for place, receiver in enumerate(np.argsort(azimuths)):
            height = _MARK_HEIGHTS_DB[place % len(_MARK_HEIGHTS_DB)]
            is_user = receiver < problem.scenario.users
            _mark_receiver(axes, azimuths[receiver], height, receiver if is_user else None)
    elif problem.positions is not None:
        axes.text(0, 5, f"{problem.scenario.channel} channel: users have no direction", ha="center", fontsize=8)

    axes.set(xlim=(-90, 90), ylim=_BEAM_RANGE_DB, xlabel="Azimuth (degrees)", ylabel="Power (dB below the peak)")
    if len(served) <= _MAX_LEGEND_ENTRIES:
        columns = min(len(served), _MAX_LEGEND_COLUMNS)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.22), frameon=False, ncols=columns, fontsize=7)


def _mark_receiver(axes: Axes, azimuth: float, height: float, user: int | None) -> None:
    """Draw a line at a receiver's azimuth, with a user's number in a circle or a listener's L in a square.

    Args:
        axes: Those of the beam pattern.
        azimuth: In degrees.
        height: Where the label stands, in dB.
        user: The user's index, or None for a listener.
    """
    is_listener = user is None
    colour = "black" if is_listener else f"C{user}"
    label = "L" if is_listener else str(user)
    shape = "square" if is_listener else "circle"
    axes.axvline(azimuth, color=colour, linestyle="--" if is_listener else "-", linewidth=0.8, alpha=0.6)
    box = {"boxstyle": f"{shape},pad=0.15", "facecolor": "white", "edgecolor": colour}
    axes.text(azimuth, height, label, ha="center", va="center", fontsize=8, bbox=box)


# The near field: power over azimuth and distance.


def _focus_pattern(scenario: Scenario, field: ComplexArray, distances: RealArray) -> RealArray:
    """The power of a field at points on the ground, without path loss.

    Args:
        scenario: The settings.
        field: One stream as it leaves the last layer, shape (N,).
        distances: The points' distances in metres. Their azimuths are `AZIMUTHS_DEG`.

    Returns:
        dB relative to the peak, shape (distances, azimuths).
    """
    azimuths = np.radians(AZIMUTHS_DEG)
    amplitudes = []
    for distance in distances:
        elevations = np.full(len(azimuths), -math.atan(scenario.height_m / distance))
        wavelengths = distance / scenario.wavelength_m
        steering_vectors = spherical(scenario.grid, scenario.atom_pitch, azimuths, elevations, wavelengths)
        amplitudes.append(steering_vectors @ field.conj())
    return _db_below_peak(abs(np.array(amplitudes)) ** 2)


def draw_focus(axes: Axes, problem: Problem, solution: Solution, stream: int) -> QuadMesh:
    """Draw a map of one stream's power over azimuth and distance, without path loss, and mark each receiver.

    Args:
        axes: Where to draw.
        problem: A drop that has positions.
        solution: The configuration and its precoder, if any.
        stream: The index of the stream.

    Returns:
        The map, for a colour bar. Its values are in dB relative to the peak.
    """
    scenario = problem.scenario
    positions = problem.positions
    assert positions is not None
    nearest = positions[:, 0].min()
    farthest = positions[:, 0].max()
    distances = np.geomspace(nearest / _FOCUS_MARGIN, farthest * _FOCUS_MARGIN, _FOCUS_DISTANCES)
    pattern = _focus_pattern(scenario, _output_fields(problem, solution)[stream], distances)
    mesh = axes.pcolormesh(AZIMUTHS_DEG, distances, pattern, vmin=_FOCUS_FLOOR_DB, vmax=0, rasterized=True)

    for receiver, (distance, azimuth) in enumerate(positions):
        axes.plot(azimuth, distance, "o", color="red", markerfacecolor="none")
        label = str(receiver) if receiver < scenario.users else "L"
        box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none"}
        axes.annotate(label, (azimuth, distance), (7, 0), textcoords="offset points", va="center", bbox=box)

    axes.grid(False)
    axes.set(yscale="log", xlabel="Azimuth (degrees)", ylabel="Distance (m)")
    axes.set_yticks([float(f"{distance:.2g}") for distance in distances[8::16]])  # five, rounded to two digits
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_yticks([], minor=True)
    axes.set_title(f"To user {stream}: {solution.user_rates[stream]:.2f} bit/s/Hz", fontsize=9)
    return mesh
