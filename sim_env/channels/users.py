"""The channels of one drop of users, under a scenario's settings.

`channels_at` gives the channels' statistics at the carrier and at each subcarrier. `known_channels` then gives what the
transmitter knows: those statistics, as in the paper, or an estimate of one channel realisation.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.channels.estimates import estimate
from sim_env.channels.models import CHANNEL_MODELS, FactoredModel, Sector
from sim_env.channels.own_models import OwnModel
from sim_env.channels.placement import realisation_seed
from sim_env.errors import InputError
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.memory import COMPLEX_BYTES, LIMIT_BYTES, require_band
from sim_env.support import progress

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

_NO_SCATTERING = 1e-12
"""A scattered part with less than this share of the channels' power is rounding error."""


def channel_model_of(scenario: "Scenario", frequency: float = 1.0) -> FactoredModel:
    """The scenario's channel model, at a frequency that is given as a multiple of the carrier's."""
    model = CHANNEL_MODELS.get(scenario.channel, OwnModel)()
    model.scenario = scenario
    model.frequency = frequency
    return model


def channels_at(scenario: "Scenario", positions: RealArray, turns: RealArray | None = None) -> Channels:
    """The statistics of the scenario's channel model, for receivers at some positions.

    Args:
        scenario: The settings.
        positions: Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2).
        turns: Radians to add to each azimuth and to each elevation at the carrier, shape (2, receivers).

    Returns:
        The channels at the carrier. Under a band, their `subcarriers` hold those at the other frequencies.

    Raises:
        InputError: If they would not fit into memory.
    """
    require_room_for_band(scenario)
    channels = channel_model_of(scenario).channels(positions, turns)
    channels.modelled = True
    if scenario.bandwidth:
        require_band(scenario, len(channels.factor))
        frequencies = progress.counted(scenario.frequencies, "building the subcarriers' channels")
        channels.subcarriers = {each: channel_model_of(scenario, each).channels(positions) for each in frequencies}
    return channels


def rays_at(scenario: "Scenario", positions: RealArray, turns: RealArray) -> ComplexArray:
    """The receivers' channels as rays h with `Σ h h^H = R_k`, for a scenario whose channel has directions.

    Args:
        scenario: The settings.
        positions: Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2).
        turns: Radians to add to each azimuth and to each elevation, shape (2, receivers).

    Returns:
        The result of `Sector.rays`, shape (receivers, rays, N).
    """
    model = channel_model_of(scenario)
    if not isinstance(model, Sector):
        raise InputError(f"direction_tolerance_deg needs rays to turn, and the channel {scenario.channel} has none")
    return model.rays(positions, turns)


def require_room_for_band(scenario: "Scenario") -> None:
    """Refuse a band that cannot be held in memory, before any subcarrier is built. Without a band it does nothing.

    The size of the channels follows from their rank. That is first bounded, and computed only if the bounds leave the
    answer open.
    """
    if not scenario.bandwidth:
        return
    least_rows, most_rows = channel_model_of(scenario).row_bounds()
    require_band(scenario, least_rows)
    most_bytes = (1 + scenario.subcarriers) * most_rows * scenario.atom_count * COMPLEX_BYTES
    if most_bytes > LIMIT_BYTES:
        require_band(scenario, _typical_rows(scenario))


@functools.lru_cache(maxsize=8)
def _typical_rows(scenario: "Scenario") -> int:
    """The rows of a drop's channel factor at the carrier, judged by one user halfway to the sector's edge."""
    position = [(scenario.min_distance_m + scenario.max_distance_m) / 2, scenario.half_sector_deg / 2]
    rank = channel_model_of(scenario).typical_rank(np.array(position))
    return rank * scenario.receivers if scenario.has_directions else rank


def known_channels(
    scenario: "Scenario",
    channels: Channels,
    positions: RealArray | None,
    fading: int | list[int] | np.random.SeedSequence | np.random.Generator | None,
) -> Channels:
    """What agents know of the channels: their statistics, or the estimate of a realisation that is drawn from those.

    Args:
        scenario: The settings, whose `knowledge` decides.
        channels: The channels' statistics. If they are an estimate already, they are returned as they are.
        positions: The receivers' positions, shape (receivers, 2), or None if they are not known.
        fading: The seed or generator of the realisation. By default the first user's position serves as a seed.

    Raises:
        InputError: If there is nothing to seed the draw with, or if channels that do not fade are to have an
            estimation error.
    """
    if scenario.knowledge == "statistical" or channels.estimated:
        return channels
    if fading is not None:
        rng = np.random.default_rng(fading)
    elif positions is not None:
        rng = np.random.default_rng(realisation_seed(positions))
    else:
        raise InputError(
            "under knowledge='instantaneous' these covariances can be read two ways: give fading=SEED to draw a "
            "channel realisation from them, or set knowledge='statistical' if they already hold all that is known"
        )
    if scenario.estimation_error and channels.means is not None and not _has_scattered_part(channels):
        raise InputError("estimation_error is a share of the scattered power, and one sample of a channel has none")
    return estimate(channels, scenario.estimation_error, rng)


def _has_scattered_part(channels: Channels) -> bool:
    """Whether the channels are more than their means."""
    scattered_power = sum(np.linalg.norm(channels.scattering_root(user)) ** 2 for user in range(channels.users))
    return bool(scattered_power > _NO_SCATTERING * channels.strongest.sum())
