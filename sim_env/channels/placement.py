"""Where the receivers are, and how they move.

A position is a distance from the stack in metres and an azimuth in degrees. The receivers are the K users, followed by
any listeners: receivers without a stream of their own, such as an eavesdropper.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sim_env.errors import InputError, require_array
from sim_env.numerics.arrays import RealArray

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

LEAST_DISTANCE_M = 0.01
"""The least distance in metres that a given position may have. The path gain has no bound as it goes to zero."""
_LEAST_WIDTH = 1e-12
"""A floor on the width of a range of distances or azimuths where it is a divisor, since its ends may be equal."""


def _uniform_rows(scenario: "Scenario", rng: np.random.Generator, columns: int) -> RealArray:
    """A row of uniform random numbers from 0 to 1 for each receiver, shape (receivers, columns).

    Adding a user leaves the other users' rows as they are. The listeners take no numbers from `rng`, so adding one
    changes no later draw either: their generator is seeded with the first user's row.
    """
    user_rows = rng.random((scenario.users, columns))
    listeners = scenario.receivers - scenario.users
    if not listeners:
        return user_rows
    listeners_rng = np.random.default_rng(user_rows[0].view(np.uint64))
    return np.vstack([user_rows, listeners_rng.random((listeners, columns))])


class Placement(NamedTuple):
    """What is drawn for one drop."""

    positions: RealArray
    """Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2)."""
    realisation_seed: list[int]
    """The seed of its channel realisation under instantaneous CSI. It differs between drops at fixed positions too."""


def draw_placement(scenario: "Scenario", rng: np.random.Generator) -> Placement:
    """Draw a drop. The receivers stand at the scenario's `positions`, and those who have none are placed at random."""
    positions = _random_positions(scenario, rng)
    seed = realisation_seed(positions)
    if scenario.positions:
        positions[: len(scenario.positions)] = scenario.positions
    return Placement(positions, seed)


def draw_positions(scenario: "Scenario", rng: np.random.Generator) -> RealArray:
    """The positions of `draw_placement`: each receiver's distance in metres and azimuth in degrees, (receivers, 2)."""
    return draw_placement(scenario, rng).positions


def realisation_seed(positions: RealArray) -> list[int]:
    """A seed for the channel realisation, made of the bits of the first of some positions, shape (receivers, 2)."""
    return np.array(positions[0]).view(np.uint64).tolist()


def _random_positions(scenario: "Scenario", rng: np.random.Generator) -> RealArray:
    """A position for each receiver, uniform over the area between the scenario's two distances. Shape (receivers, 2).

    That area is the scenario's sector. If the channel has no directions, it is the whole ring.
    """
    half_angle_deg = scenario.half_sector_deg if scenario.has_directions else 180.0
    uniform = _uniform_rows(scenario, rng, 2)
    inner_squared = scenario.min_distance_m**2
    outer_squared = scenario.max_distance_m**2
    distances = np.sqrt(inner_squared + uniform[:, 0] * (outer_squared - inner_squared))
    azimuths = half_angle_deg * (2 * uniform[:, 1] - 1)
    return np.stack([distances, azimuths], axis=1)


def draw_headings(scenario: "Scenario", rng: np.random.Generator) -> RealArray:
    """Draw a random direction for each of the scenario's receivers to walk in. Radians, shape (receivers,)."""
    return 2 * np.pi * _uniform_rows(scenario, rng, 1)[:, 0] - np.pi


def checked_positions(scenario: "Scenario", positions: ArrayLike) -> RealArray:
    """The caller's positions for a scenario's receivers, as a new float array of shape (receivers, 2).

    Raises:
        InputError: If the shape is wrong, a number is not finite, or a receiver is too near.
    """
    array = require_array("positions", positions).astype(float)
    if array.shape != (scenario.receivers, 2):
        raise InputError(
            f"positions must have shape ({scenario.receivers}, 2), a distance in metres and an azimuth in "
            f"degrees for each of {scenario.receivers_in_words}, got {array.shape}"
        )
    nearest = array[:, 0].min()
    if nearest < LEAST_DISTANCE_M:
        raise InputError(f"positions: each distance must be at least {LEAST_DISTANCE_M} m, got {nearest:g}")
    return array


def move(scenario: "Scenario", positions: RealArray, headings: RealArray) -> tuple[RealArray, RealArray]:
    """Let the receivers walk for one step. They go straight, and bounce off the sector's edges.

    Args:
        scenario: The settings, with the speed and the duration of a step.
        positions: Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2).
        headings: The direction of each receiver's walk in radians, measured like azimuth. Shape (receivers,).

    Returns:
        The new positions and headings, in the same form.
    """
    points = positions[:, 0] * np.exp(1j * np.radians(positions[:, 1]))  # in the complex plane, in metres
    points = points + scenario.speed_mps * scenario.step_seconds * np.exp(1j * headings)
    azimuths = np.angle(points)
    # The real part of this is along the radius, and its imaginary part is across it. A bounce reverses one of the two.
    direction = np.exp(1j * (headings - azimuths))
    half_angle = np.radians(scenario.half_sector_deg)
    distances, radial_sign = _reflect_into(abs(points), scenario.min_distance_m, scenario.max_distance_m)
    azimuths, tangential_sign = _reflect_into(azimuths, -half_angle, half_angle)
    headings = azimuths + np.arctan2(tangential_sign * direction.imag, radial_sign * direction.real)
    return np.stack([distances, np.degrees(azimuths)], axis=1), headings


def _reflect_into(values: RealArray, low: float, high: float) -> tuple[RealArray, RealArray]:
    """Reflect values at the ends of an interval until they lie inside it.

    Returns:
        The reflected values, and a sign for each: -1 if its direction of travel is reversed, and otherwise 1.
    """
    width = max(high - low, _LEAST_WIDTH)
    travelled = (values - low) % (2 * width)
    return high - abs(travelled - width), np.where(travelled > width, -1.0, 1.0)
