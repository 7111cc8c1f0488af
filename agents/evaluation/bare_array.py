"""The channels of the scenario's antennas with the stack taken away.

The bare array is M antennas in a horizontal line, half a wavelength apart, at the centre of the surface: the array that
feeds the stack. It does not depend on the surface's size or pitch. Where atoms lie at the antennas' places, the
antennas take those atoms' channels, and so share the agents' channel realisation. Elsewhere the scenario's channel
model is applied to the line itself.
"""

import math

import numpy as np

from sim_env.channels import users
from sim_env.channels.covariances import Channels
from sim_env.errors import InputError
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.physics.diffraction import ANTENNA_PITCH
from sim_env.settings.scenario import Scenario
from sim_env.system.problem import Problem

_SEED_STEPS = 10**8
"""A user's share of the sector is rounded to this many steps, so that rounding errors do not reach a seed."""


def _places(count: int) -> IntArray:
    """Each antenna's distance to the right of the centre, in antenna pitches, shape (M,).

    One antenna is at the centre, so a line of even length has one more to its left than to its right.
    """
    return np.arange(count) - count // 2


def _atoms_in_line(scenario: Scenario, length: int) -> IntArray | None:
    """The places of M atoms half a wavelength apart in the middle of a line of `length` atoms, if it has such."""
    count = scenario.antenna_count
    stride = max(1, round(ANTENNA_PITCH / scenario.atom_pitch))
    span = stride * (count - 1) + 1
    pitch_fits = count == 1 or math.isclose(stride * scenario.atom_pitch, ANTENNA_PITCH)
    if span > length or not pitch_fits:
        return None
    return (length - span) // 2 + stride * np.arange(count)


def atoms_at_antennas(scenario: Scenario, own_channels: bool = False) -> IntArray | None:
    """The atoms whose channels are those of the bare antennas.

    Args:
        scenario: The surface and the number of antennas.
        own_channels: Whether the channels are the user's, and not those of the scenario's model.

    Returns:
        Their indices in a layer, shape (M,), or None if the surface has no such atoms.
    """
    rows, columns = scenario.grid
    if own_channels and columns == 1:  # the user's linear array, whose direction only the channels know
        return _atoms_in_line(scenario, rows)
    in_row = _atoms_in_line(scenario, columns)
    if in_row is None:
        return None
    # Spherical waves change as the line is shifted, and so may the channels of a user's model.
    if (scenario.channel == "near-field" or scenario.has_own_channel_model) and not own_channels:
        offsets = (in_row - (columns - 1) / 2) * scenario.atom_pitch
        if rows % 2 == 0 or not np.allclose(offsets, _places(len(in_row)) * ANTENNA_PITCH):
            return None
    middle_row = (rows - 1) // 2
    return middle_row * columns + in_row


def _realisation_seed(scenario: Scenario, positions: RealArray) -> list[int]:
    """The seed of the line's channel realisation, from each user's angle as a share of the area's angle.

    That seed is each drop's own, and it stays the same when a rescoring changes the users' area.
    """
    half_angle = scenario.half_sector_deg if scenario.has_directions else 180.0
    shares = positions[: scenario.users, 1] / (2 * half_angle) % 1
    return [round(share * _SEED_STEPS) for share in shares.tolist()]


def _modelled_channels(problem: Problem, positions: RealArray) -> Channels:
    """What is known of the channels of a centred line, whose odd length is M or M + 1."""
    scenario = problem.scenario
    length = scenario.antenna_count // 2 * 2 + 1
    line = scenario.replace(atoms=(1, length), atom_pitch=ANTENNA_PITCH, stack=None)
    channels = users.channels_at(line, positions)
    seed = _realisation_seed(scenario, positions)
    if scenario.positions and problem.channels.means is not None:  # only the realisation tells such drops apart
        seed = [round(turn * _SEED_STEPS) for turn in (np.angle(problem.channels.means[:, 0]) / (2 * np.pi) % 1)]
    return users.known_channels(line, channels, positions, seed)


def bare_array(problem: Problem) -> tuple[Channels, ComplexArray]:
    """The bare array on a problem's drop of users.

    Args:
        problem: The drop.

    Returns:
        The users' channels at N points, and a matrix of shape (M, N) whose rows pick the antennas among those.

    Raises:
        InputError: If the channels are the user's own, and say nothing about the antennas' places.
    """
    scenario = problem.scenario
    channels = problem.channels
    modelled = channels.modelled or channels.estimated  # an estimate does not say what it was drawn from
    positions = problem.positions if modelled else None
    points = atoms_at_antennas(scenario, own_channels=positions is None)
    if points is None:
        if positions is None:
            rows, columns = scenario.grid
            raise InputError(
                f"the bare array is {scenario.antenna_count} antennas in a row, {ANTENNA_PITCH:g} wavelengths apart. "
                f"Own channels are known at the atoms only, and {rows}×{columns} atoms at pitch "
                f"{scenario.atom_pitch:g} hold no such row"
            )
        channels = _modelled_channels(problem, positions)
        points = np.arange(scenario.antenna_count)
    return channels, (points[:, None] == np.arange(channels.atoms)).astype(complex)
