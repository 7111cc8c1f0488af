"""The checks of the setting `positions`, which puts the users at fixed places."""

from typing import TYPE_CHECKING

from sim_env.channels.placement import LEAST_DISTANCE_M
from sim_env.errors import InputError, require_real
from sim_env.support.sequences import as_list

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

_MAX_DISTANCE_M = 1e7
"""The largest distance in metres, as for `max_distance_m`."""
_IN_FRONT_DEG = 90
"""The largest azimuth of a receiver who is in front of the stack, in degrees."""


def checked_fixed_positions(given: object) -> tuple[tuple[float, float], ...]:
    """The setting `positions`, as a tuple of pairs of a distance in metres and an azimuth in degrees."""
    entries = as_list("positions", given) or [None]
    is_one_pair = not isinstance(entries[0], list)  # `as_list` reads a matrix with one row as that row
    pairs = []
    for row in [entries] if is_one_pair else entries:
        pair = as_list("positions", row)
        if pair is None or len(pair) != 2:
            raise InputError(
                "positions must list a pair for each user, of a distance in metres and an azimuth in degrees, such as "
                f"[(60, -30), (70, 10)] or --positions 60,-30 70,10; got {given!r}"
            )
        distance = require_real("each distance in positions", pair[0], LEAST_DISTANCE_M, _MAX_DISTANCE_M, "metres")
        azimuth = require_real("each azimuth in positions", pair[1], -180, 180, "degrees")
        pairs.append((distance, azimuth))
    return tuple(pairs)


def require_fitting_positions(scenario: "Scenario") -> None:
    """Refuse fixed positions that do not fit the scenario's receivers, its channel model or its moving users."""
    positions = scenario.positions
    if positions is None:
        return
    _require_one_for_each(scenario, len(positions))
    distances = [distance for distance, _ in positions]
    widest_azimuth = max(abs(azimuth) for _, azimuth in positions)
    if scenario.has_directions and widest_azimuth > _IN_FRONT_DEG:
        raise InputError(
            f"positions: an azimuth of {widest_azimuth:g} degrees lies behind the stack. Azimuths are measured from "
            f"broadside, and run from -{_IN_FRONT_DEG} to {_IN_FRONT_DEG}"
        )
    is_in_ring = scenario.min_distance_m <= min(distances) and max(distances) <= scenario.max_distance_m
    if scenario.speed_mps and not (is_in_ring and widest_azimuth <= scenario.half_sector_deg):
        raise InputError(
            "moving users stay within min_distance_m, max_distance_m and half_sector_deg, so their positions must "
            "start there. Widen those settings"
        )


def _require_one_for_each(scenario: "Scenario", count: int) -> None:
    """Refuse a number of positions that is neither that of the users nor that of all receivers."""
    knows_listeners = not scenario.has_custom_objective or scenario.objective.runnable
    if count == scenario.users or (count > scenario.users and not knows_listeners):
        return
    if not knows_listeners or count != scenario.receivers:
        receivers = scenario.receivers_in_words if knows_listeners else f"{scenario.users} users"
        raise InputError(f"positions has {count} pairs, but the scenario has {receivers}: set users to match")
