"""Checks that warn where a system creates energy, on the whole path from the antennas to the users.

A passive system gives out no more power than it takes in. Each part of the path is held to that on its own:

    antennas ─ feed W1 ─ atoms ─ gaps W ─ atoms ─ … ─ channels R_k ─ users

A part that fails is a `Source` of energy. `stack_sources` and `channel_sources` look for those, and `warn` reports
them. docs/model.md lists the conditions. Nothing here changes a number.
"""

import functools
import math
import warnings
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sim_env.channels import users
from sim_env.channels.base import path_gains
from sim_env.channels.covariances import Channels
from sim_env.channels.placement import draw_positions
from sim_env.errors import PhysicsWarning
from sim_env.numerics.arrays import RealArray
from sim_env.physics.diffraction import ANGULAR_SPECTRUM
from sim_env.physics.own_stack import ScatteringStack
from sim_env.physics.stack import PASSIVE_LIMIT, Stack
from sim_env.settings.scenario import LIGHT_METRES_PER_NS, Scenario
from sim_env.support.own_classes import without_digest
from sim_env.transmitter.base import Transmitter, transmitter_of

MAX_POWER_GAIN = PASSIVE_LIMIT**2
"""The largest ratio of output power to input power that still counts as passive."""
MAX_TOLERANCE_GAIN_DB = 0.5
"""The mean power gain that `gain_tolerance_db` may give the whole stack. The testbed's is 0.12 dB."""
GAP_DEVIATIONS = 2
"""Under `position_tolerance`, gaps are also checked when they are this many standard deviations short."""
PATH_GAIN_DEVIATIONS = 3
"""Under `path_gain_tolerance_db`, path gains are also checked when they are this many standard deviations high."""

_NEGLIGIBLE_EIGENVALUE = 1e-4
"""A covariance's eigenvalues below this share of its largest are left out of the received power."""
_WIDEST_PASSIVE_PITCH = 0.5
"""The angular spectrum is passive as long as it is sampled at least this densely, in wavelengths."""
_FEED_GAINS: weakref.WeakKeyDictionary[Stack, dict[type[Transmitter], float]] = weakref.WeakKeyDictionary()
"""What `_feed_gain` has found, for each stack and each kind of transmitter."""

_STACK_LEAD = "the stack is not passive, so the rates are too high to be physical"
"""How the warning for `stack_sources` begins."""
_CHANNEL_LEAD = "the users can receive more power than is sent, so the rates are too high to be physical"
"""How the warning for `channel_sources` begins."""
_OWN_MATRIX_CURE = "Check its scale: a passive one has a norm of at most 1"
"""The advice for a matrix that the user gave."""
_NORMALISED_CHANNEL_CURE = "If they are normalised on purpose, lower them and noise_dbm alike, which keeps the rates"
"""The advice that ends each warning of channels that are too strong."""


class Source(NamedTuple):
    """One part of a system that creates energy."""

    part: str
    """Which part it is, such as "gaps". The points of a sweep are grouped by it. Behind the stack it begins with
    "channel"."""
    cause: str
    """The cause and the cure. It holds nothing of one drop, so Python shows its warning once for a scenario."""


def message(sources: Sequence[Source]) -> str:
    """The text of the warning for a non-empty result of `stack_sources`, or for one of `channel_sources`."""
    lead = _CHANNEL_LEAD if sources[0].part.startswith("channel") else _STACK_LEAD
    causes = ". Also, ".join(source.cause for source in sources)
    return f"{lead}: {causes}"


def warn(sources: Sequence[Source]) -> None:
    """Give one `PhysicsWarning` with the sources' `message`, unless there are no sources."""
    if sources:
        warnings.warn(message(sources), PhysicsWarning, stacklevel=1)


# From the antennas to the last layer.


def stack_sources(scenario: Scenario, stacks: Sequence[Stack]) -> list[Source]:
    """What creates energy between the antennas and the last layer's output.

    Args:
        scenario: The settings.
        stacks: The nominal hardware at the carrier, followed by that at each subcarrier.

    Returns:
        A source for each part that is not passive, or an empty list.
    """
    found = (
        _code_source(scenario),
        _gap_source(scenario, stacks) or _position_tolerance_source(scenario),
        _feed_source(scenario, stacks),
        _gain_tolerance_source(scenario),
    )
    return [source for source in found if source is not None]


def _code_source(scenario: Scenario) -> Source | None:
    """The atoms, if the measured gain of a code is above 0 dB."""
    highest_db = max(scenario.code_gains_db or [0])
    if highest_db <= 0:
        return None
    return Source("codes", f"code_gains_db reaches {highest_db:+g} dB. A passive atom has at most 0 dB")


def _gap_source(scenario: Scenario, stacks: Sequence[Stack]) -> Source | None:
    """The gaps, if the spectral norm of a W in any of the stacks, or that of the user's own S, is too large."""
    if isinstance(scenario.stack, ScatteringStack):
        norm = _scattering_norm(scenario.stack)
        if norm > PASSIVE_LIMIT:
            return Source("gaps", f"the own S has ‖S‖ = {norm:.2f}. {_OWN_MATRIX_CURE}")
    worst = max(stacks, key=lambda stack: stack.largest_norm)
    if worst.passive:
        return None
    effect = f"can create energy between layers{_band_remark(scenario)}"
    if scenario.stack:
        return Source("gaps", f"the own W has ‖W‖ = {worst.largest_norm:.2f}, and {effect}. {_OWN_MATRIX_CURE}")
    cause = f"‖W‖ = {worst.norm:.2f} with {scenario.layers} layers at pitch {scenario.atom_pitch:g} {effect}"
    return Source("gaps", f"{cause}. {_geometry_cure(scenario)}")


@functools.lru_cache(maxsize=8)
def _scattering_norm(own_stack: ScatteringStack) -> float:
    """The largest spectral norm among the gaps' S matrices."""
    return float(np.linalg.norm(own_stack.scattering(), 2, axis=(1, 2)).max())


def _feed_source(scenario: Scenario, stacks: Sequence[Stack]) -> Source | None:
    """The feed W1, if in any of the stacks it can bring more power to the first layer than is sent."""
    gain = max(_feed_gain(scenario, stack) for stack in stacks)
    if gain <= MAX_POWER_GAIN:
        return None
    sender = "the precoder" if scenario.precoder else "one antenna"
    effect = f"gives the first layer up to {gain:.3g} times the power that {sender} sends"
    if scenario.stack:
        return Source("feed", f"the own W1 {effect}. {_OWN_MATRIX_CURE}")
    return Source("feed", f"the feed W1 {effect}{_band_remark(scenario)}. {_geometry_cure(scenario)}")


def _feed_gain(scenario: Scenario, stack: Stack) -> float:
    """The most power that the scenario's transmitter can bring to a stack's first layer, of each watt that it sends.

    The streams are independent, so their powers add, and the best single stream sets the limit. Without a precoder
    that is the largest `‖w_k‖²` among the columns of W1. A precoder can add the antennas' waves in phase, which
    gives `‖W1‖²`.
    """
    transmitter = transmitter_of(scenario)
    gains = _FEED_GAINS.setdefault(stack, {})
    kind = type(transmitter)
    if kind not in gains:
        gains[kind] = float(transmitter.stream_energies(stack.feed, scenario.users).max())
    return gains[kind]


def _position_tolerance_source(scenario: Scenario) -> Source | None:
    """The layers' position errors, if they can shorten a gap so far that the feed or a W is no longer passive.

    The sampled diffraction formula creates more energy across a shorter gap.
    """
    if not scenario.position_tolerance:
        return None
    short_gap = scenario.thickness / scenario.layers - GAP_DEVIATIONS * scenario.position_tolerance
    short_stack = _two_layers(
        grid=scenario.grid,
        gap=short_gap,
        pitch=scenario.atom_pitch,
        atom_size=scenario.atom_size,
        loss_db=scenario.layer_loss_db,
        propagation=scenario.propagation,
        antennas=scenario.antenna_count,
    )
    gain = _feed_gain(scenario, short_stack)
    if scenario.layers > 1:
        gain = max(gain, short_stack.largest_norm**2)
    if gain <= MAX_POWER_GAIN:
        return None
    return Source(
        "position tolerance",
        f"position_tolerance={scenario.position_tolerance:g} can shorten a gap to {short_gap:.3g} wavelengths, which "
        f"multiplies the power by up to {gain:.3g}. {_geometry_cure(scenario)}",
    )


@functools.lru_cache(maxsize=8)
def _two_layers(
    grid: tuple[int, int], gap: float, pitch: float, atom_size: float, loss_db: float, propagation: str, antennas: int
) -> Stack:
    """A stack of two layers with this gap in front of each, which is the smallest that has both a feed and a W."""
    layers = 2
    thickness = layers * gap
    return Stack(grid, layers, antennas, pitch, atom_size, thickness, loss_db, propagation=propagation)


def _gain_tolerance_source(scenario: Scenario) -> Source | None:
    """The atoms' gain errors, if on average they make the whole stack amplify.

    A Gaussian error of σ dB raises an atom's mean power gain by `σ² ln(10) / 20` dB.
    """
    sigma_db = scenario.gain_tolerance_db
    if not sigma_db:
        return None
    best_code_db = min(max(scenario.code_gains_db or [0]), 0)  # a gain above 0 dB is a source of its own
    nominal_layer_db = best_code_db - scenario.layer_loss_db
    mean_rise_db = sigma_db**2 * math.log(10) / 20
    stack_db = scenario.layers * (nominal_layer_db + mean_rise_db)
    if stack_db <= MAX_TOLERANCE_GAIN_DB:
        return None
    return Source(
        "gain tolerance",
        f"gain_tolerance_db={sigma_db:g} makes atoms amplify, by {stack_db:.1f} dB on average through the stack. "
        f"Lower it, or set layer_loss_db={2 * sigma_db:g}, which keeps nearly all atoms below 0 dB",
    )


def _band_remark(scenario: Scenario) -> str:
    """Words for a message, which say that the cause may lie at a subcarrier and not at the carrier."""
    return " within the band" if scenario.bandwidth else ""


def _geometry_cure(scenario: Scenario) -> str:
    """A sentence that names the changes of settings that make the modelled feed and gaps passive."""
    highest_frequency = max(scenario.frequencies, default=1.0)
    changes = []
    if scenario.propagation != ANGULAR_SPECTRUM:
        changes.append("--propagation angular-spectrum (propagation=)")
    if scenario.atom_pitch * highest_frequency > _WIDEST_PASSIVE_PITCH:
        widest_pitch = math.floor(1000 * _WIDEST_PASSIVE_PITCH / highest_frequency) / 1000  # rounded down to 3 places
        changes.append(f"an atom_pitch of at most {widest_pitch:g}")
    if not changes:  # only the antennas' spacing is left, which exceeds half a wavelength above the carrier
        changes.append("a smaller atom_size or bandwidth")
    return "The cure is " + " with ".join(changes)


# From the last layer to the users.


def channel_sources(scenario: Scenario, channels: Channels, *, own: bool) -> list[Source]:
    """What creates energy between the last layer and the users of one drop.

    Args:
        scenario: The settings.
        channels: The drop's statistics, with those of its subcarriers.
        own: Whether the caller gave them, so that the scenario's path gain is not their cause.

    Returns:
        One source, or an empty list if the channels are passive.
    """
    if _path_gain_margin(scenario) * _received_gain_bound(channels) <= MAX_POWER_GAIN:
        return []
    return _sources_for_received_gain(scenario, _highest_received_gain(scenario, channels), own)


def channel_model_sources(scenario: Scenario) -> list[Source]:
    """`channel_sources` for all drops of the scenario's channel model at once.

    It takes the worst drop: all receivers stand together at `min_distance_m`, at the sector's edge. Receivers at fixed
    positions are taken where they stand. Of a user's own model the worst drop is not known, so one drop is taken.

    Returns:
        One source, or an empty list if the channels are passive.
    """
    if scenario.positions or scenario.has_own_channel_model:
        positions = draw_positions(scenario, np.random.default_rng(0))
        return channel_sources(scenario, users.channels_at(scenario, positions), own=False)
    highest_path_gain = path_gains(scenario, np.array([scenario.min_distance_m]))[0]
    bound = scenario.receivers * scenario.atom_count * highest_path_gain  # as in `_received_gain_bound`
    if _path_gain_margin(scenario) * bound <= MAX_POWER_GAIN:
        return []
    worst_position = np.array([[scenario.min_distance_m, scenario.half_sector_deg]])
    gain_of_one = _highest_received_gain(scenario, users.channels_at(scenario, worst_position))
    return _sources_for_received_gain(scenario, scenario.receivers * gain_of_one, own=False)


def received_gain(scenario: Scenario, channels: Channels) -> float:
    """The most power that all receivers together get, on average, of each watt that leaves the last layer.

    For an output x they get `Σ_k x^H R_k x`, which is at most `λmax(Σ_k R_k) ‖x‖²`. Under instantaneous knowledge x
    can also follow one user's channel realisation, whose known part has a mean power of at least `(1 − ε) tr R_k`,
    where ε is the `estimation_error`.

    Args:
        scenario: The settings, for what the transmitter knows.
        channels: The statistics at one frequency.

    Returns:
        The larger of the two, as a ratio of powers.
    """
    strong = channels.truncated(_NEGLIGIBLE_EIGENVALUE)
    share_one_covariance = len(strong.bounds) == 2  # the start and the end of a single block of rows
    if share_one_covariance:  # so their largest eigenvalues add
        gain = channels.strongest.sum()
    else:
        row_weights = strong.row_weights(np.ones(strong.users))
        factor_of_sum = np.sqrt(row_weights)[:, None] * strong.factor
        gain = np.linalg.norm(factor_of_sum, 2) ** 2
    if scenario.knowledge == "instantaneous":
        gain = max(gain, (1 - scenario.estimation_error) * _traces(channels).max())
    return float(gain)


def _highest_received_gain(scenario: Scenario, channels: Channels) -> float:
    """The largest `received_gain` among the carrier and the subcarriers."""
    at_each_frequency = (channels, *channels.subcarriers.values())
    return max(received_gain(scenario, each) for each in at_each_frequency)


def _received_gain_bound(channels: Channels) -> float:
    """`Σ_k tr R_k`, a quick upper bound on `received_gain`. A model's `scale` is at least `tr R_k / N`."""
    if channels.modelled and not channels.estimated:
        return channels.atoms * sum(channels.scale.tolist())
    return float(_traces(channels).sum())


def _traces(channels: Channels) -> RealArray:
    """`tr R_k` of each receiver, shape (receivers,)."""
    block_traces = np.add.reduceat(channels.row_energy, channels.bounds[:-1])
    return channels.scale * block_traces[channels.owner]


def _path_gain_margin(scenario: Scenario) -> float:
    """The factor on a path gain that is `PATH_GAIN_DEVIATIONS` standard deviations high. It is 1 without tolerance."""
    return 10 ** (PATH_GAIN_DEVIATIONS * scenario.path_gain_tolerance_db / 10)


def _sources_for_received_gain(scenario: Scenario, gain: float, own: bool) -> list[Source]:
    """What is to blame for a `received_gain` that is too high.

    Args:
        scenario: The settings.
        gain: The received gain of the nominal channels.
        own: Whether the caller gave the channels. Otherwise they are those of the scenario's channel model.

    Returns:
        One source, or an empty list if the gain is passive even with the path gains' tolerance.
    """
    if _path_gain_margin(scenario) * gain <= MAX_POWER_GAIN:
        return []
    if gain <= MAX_POWER_GAIN:
        cause = f"path_gain_tolerance_db={scenario.path_gain_tolerance_db:g} can raise a path gain that far. Lower it"
        return [Source("channel tolerance", cause)]
    if own:
        cause = "the given channels amplify. They must include the path loss: --channel-gain-db (path_gain_db=) adds it"
        return [Source("channel scale", f"{cause}. {_NORMALISED_CHANNEL_CURE}")]
    if scenario.has_own_channel_model:
        cause = (
            f"the channel model {without_digest(scenario.channel)} amplifies. Its covariances must include the path "
            "loss, which self.path_gains(positions) gives"
        )
        return [Source("channel model", f"{cause}. {_NORMALISED_CHANNEL_CURE}")]
    free_space_db = 20 * math.log10(scenario.wavelength_m / (4 * math.pi))  # Friis's formula at one metre
    carrier_ghz = LIGHT_METRES_PER_NS / scenario.wavelength_m
    cause = (
        f"the path gains of path_gain_db={scenario.path_gain_db:g} and path_loss_exponent="
        f"{scenario.path_loss_exponent:g} are too high for {scenario.atom_count} atoms at the users' distances. "
        f"Lower path_gain_db (free space has {free_space_db:.1f} at {carrier_ghz:g} GHz), or raise min_distance_m"
    )
    return [Source("channel model", f"{cause}. {_NORMALISED_CHANNEL_CURE}")]
