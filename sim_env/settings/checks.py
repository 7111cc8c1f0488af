"""The checks of a `Scenario`'s settings, in the order in which its constructor runs them.

1. `checked_settings` checks each setting against its range or its choices, and converts it to its usual type.
2. `require_agreement` refuses settings that contradict each other. pairs.py then refuses features that do not combine.
3. `warn_of_wrong_units` warns of measured tables that are legal, but probably in another unit.
"""

import math
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sim_env.channels.models import CHANNEL_MODELS
from sim_env.channels.naming import as_channel
from sim_env.errors import InputError, PhysicsWarning, require_real, require_whole, resolve_name
from sim_env.files.stacks import load_stack
from sim_env.objectives.naming import as_objective
from sim_env.physics.diffraction import PROPAGATIONS, RAYLEIGH_SOMMERFELD
from sim_env.physics.own_stack import OwnStack, ScatteringStack, stack_from_fields
from sim_env.settings.positions import checked_fixed_positions, require_fitting_positions
from sim_env.support.sequences import as_list

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

MAX_ATOMS = 16_384
"""The most atoms N in one layer."""
MAX_LAYERS = 32
"""The most layers L."""
MAX_USERS = 64
"""The most users K, and the most antennas M."""
MAX_BITS = 8
"""The most bits b of a code."""
MAX_STEPS = 1_000_000
"""The most steps in an episode."""
MAX_SUBCARRIERS = 256
"""The most subcarriers in a band."""
CHANNELS = tuple(CHANNEL_MODELS)
"""The names of the built-in channel models."""
KNOWLEDGE = ("statistical", "instantaneous")
"""The choices for the setting `knowledge`."""
PRECODERS = ("digital",)
"""The choices for the setting `precoder`, besides None."""


class _WholeRange(NamedTuple):
    """The whole numbers that a setting may take. Both ends are included."""

    low: int
    high: int

    def checked(self, name: str, value: object) -> int:
        return require_whole(name, value, self.low, self.high)


class _RealRange(NamedTuple):
    """The numbers that a setting may take, with the unit that messages give. Both ends are included."""

    low: float
    high: float
    unit: str

    def checked(self, name: str, value: object) -> float:
        return require_real(name, value, self.low, self.high, self.unit)


_OF_SCATTERED_POWER = "multiples of the scattered power (linear, not dB)"
"""The unit of two settings that are easily taken for decibels."""
_RANGES: dict[str, _WholeRange | _RealRange] = {
    "users": _WholeRange(1, MAX_USERS),
    "layers": _WholeRange(1, MAX_LAYERS),
    "episode_steps": _WholeRange(1, MAX_STEPS),
    "subcarriers": _WholeRange(1, MAX_SUBCARRIERS),
    "atom_pitch": _RealRange(0.05, 10, "wavelengths"),
    "atom_size": _RealRange(0.01, 10, "wavelengths"),
    "thickness": _RealRange(0.1, 1000, "wavelengths"),
    "layer_loss_db": _RealRange(0, 20, "dB"),
    "power_dbm": _RealRange(-100, 120, "dBm"),
    "noise_dbm": _RealRange(-220, 100, "dBm"),
    "min_distance_m": _RealRange(0.01, 1e7, "metres"),
    "max_distance_m": _RealRange(0.01, 1e7, "metres"),
    "path_gain_db": _RealRange(-200, 100, "dB"),
    "path_loss_exponent": _RealRange(0, 8, ""),
    "half_sector_deg": _RealRange(0.1, 90, "degrees"),
    "spread_deg": _RealRange(0, 30, "degrees"),
    "height_m": _RealRange(0, 1e7, "metres"),
    "rician_factor": _RealRange(0, 1e9, _OF_SCATTERED_POWER),
    "speed_mps": _RealRange(0, 1000, "m/s"),
    "step_seconds": _RealRange(1e-6, 3600, "seconds"),
    "switch_cost": _RealRange(0, 1000, "units of the reward"),
    "phase_error_deg": _RealRange(0, 180, "degrees"),
    "estimation_error": _RealRange(0, 1, _OF_SCATTERED_POWER),
    "bandwidth": _RealRange(0, 1, "multiples of the carrier frequency"),
    "phase_tolerance_deg": _RealRange(0, 180, "degrees"),
    "gain_tolerance_db": _RealRange(0, 10, "dB"),
    "position_tolerance": _RealRange(0, 10, "wavelengths"),
    "direction_tolerance_deg": _RealRange(0, 30, "degrees"),
    "path_gain_tolerance_db": _RealRange(0, 30, "dB"),
}
"""The range of each setting that is one number."""
_OPTIONAL_RANGES: dict[str, _WholeRange | _RealRange] = {
    "bits": _WholeRange(1, MAX_BITS),
    "csi_rank": _WholeRange(1, MAX_ATOMS),
    "antennas": _WholeRange(1, MAX_USERS),
    "carrier_ghz": _RealRange(0.1, 10_000, "GHz"),
    "report_error_db": _RealRange(0, 30, "dB"),
    "reflection_db": _RealRange(-300, -0.1, "dB"),
}
"""The range of each setting that is one number or None."""
_TABLE_RANGES = {
    "code_gains_db": _RealRange(-100, 20, "dB"),
    "code_phases_deg": _RealRange(-3600, 3600, "degrees"),
}
"""The range of the entries of each setting that lists a number for each code."""
_WEIGHT_RANGE = _RealRange(0, 1e6, "")
"""The range of each entry of `weights`."""
_CHOICES = {"propagation": PROPAGATIONS, "knowledge": KNOWLEDGE}
"""The choices of each setting that is a name."""
_TRUTH_VALUES = ("sensitivity", "csi")
"""The settings that are true or false."""
_NEED_DIRECTIONS = ("rician_factor", "speed_mps", "direction_tolerance_deg")
"""The settings that have a meaning only on a channel that depends on the users' directions."""
_MAX_POSITION_TOLERANCE = 0.15
"""The largest `position_tolerance`, as a share of the gap. With a larger one, two layers could touch."""
_WIDEST_SPAN_IN_RADIANS = 4 * math.pi
"""A phase table that spans no more than this many degrees is of no use, but is what two turns in radians span."""


def range_of(name: str) -> tuple[float, float] | None:
    """The least and the greatest value of a setting that is one number, or None for any other setting."""
    allowed = (_RANGES | _OPTIONAL_RANGES).get(name)
    return None if allowed is None else (allowed.low, allowed.high)


def checked_settings(scenario: "Scenario") -> dict[str, object]:
    """Check each setting on its own, and convert it to its usual type.

    Args:
        scenario: A scenario under construction, whose fields still hold whatever the caller gave.

    Returns:
        The converted values by name. A setting that is None is left out.

    Raises:
        InputError: It names the first setting that is wrong, with its range and unit or its choices.
    """
    atoms = _checked_atoms(scenario.atoms)
    objective = as_objective(scenario.objective)
    checked: dict[str, object] = {"atoms": atoms, "objective": objective, "channel": as_channel(scenario.channel)}
    for name, allowed in _RANGES.items():
        checked[name] = allowed.checked(name, getattr(scenario, name))
    for name, allowed in _OPTIONAL_RANGES.items():
        if getattr(scenario, name) is not None:
            checked[name] = allowed.checked(name, getattr(scenario, name))
    if scenario.precoder is not None:
        checked["precoder"] = resolve_name("precoder", scenario.precoder, PRECODERS)
    for name, choices in _CHOICES.items():
        checked[name] = resolve_name(name, getattr(scenario, name), choices)
    for name in _TRUTH_VALUES:
        checked[name] = _checked_truth_value(name, getattr(scenario, name))
    for name in _TABLE_RANGES:
        if getattr(scenario, name) is not None:
            checked[name] = _checked_table(name, getattr(scenario, name), scenario.bits)
    if scenario.weights is not None:
        checked["weights"] = _checked_weights(scenario.weights, scenario.users, objective)
    if scenario.stack is not None:
        checked["stack"] = _as_own_stack(scenario.stack)
    if scenario.positions is not None:
        checked["positions"] = checked_fixed_positions(scenario.positions)
    return checked


def _checked_atoms(atoms: object) -> int | tuple[int, int]:
    """The setting `atoms`, as a square number or as (rows, columns)."""
    sides = as_list("atoms", atoms)
    if sides is None:
        count = require_whole("atoms", atoms, 1, MAX_ATOMS)
        if math.isqrt(count) ** 2 != count:
            raise InputError(f"atoms must be a square number or (rows, columns), got {count}")
        return count
    if len(sides) != 2:
        raise InputError(f"atoms must be a square number or (rows, columns), got {atoms!r}")
    rows = require_whole("atoms", sides[0], 1, MAX_ATOMS)
    columns = require_whole("atoms", sides[1], 1, MAX_ATOMS)
    require_whole("atoms (rows × columns)", rows * columns, 1, MAX_ATOMS)
    return rows, columns


def _checked_truth_value(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _checked_table(name: str, given: object, bits: int | None) -> tuple[float, ...]:
    """One of the settings in `_TABLE_RANGES`, as a tuple with a number for each of the `2^bits` codes."""
    if bits is None:
        raise InputError(f"{name} lists a number for each code, and bits=None has no codes")
    allowed = _TABLE_RANGES[name]
    levels = 2 ** int(bits)
    entries = as_list(name, given)
    if entries is None or len(entries) != levels:
        raise InputError(
            f"{name} must list {levels} numbers in {allowed.unit}, one for each code of {bits} bits: {given}"
        )
    return tuple(allowed.checked(name, entry) for entry in entries)


def _checked_weights(given: object, users: int, objective: str) -> tuple[float, ...]:
    """The setting `weights`, as a tuple with a number for each user."""
    if objective != "sum-rate":
        raise InputError(f"weights apply to objective='sum-rate' only, not {objective!r}")
    entries = as_list("weights", given)
    if entries is None or len(entries) != users:
        raise InputError(f"weights must list one number for each of {users} users: {given!r}")
    weights = tuple(_WEIGHT_RANGE.checked("weights", entry) for entry in entries)
    if not any(weights):
        raise InputError("weights must not all be zero")
    return weights


def _as_own_stack(given: object) -> OwnStack:
    """The setting `stack`, from any of its forms.

    Args:
        given: An `OwnStack`, the path of a file, a pair (W, W1), a mapping with the keys W and W1 or S and W1, or the
            mapping by which JSON holds an `OwnStack`.
    """
    if isinstance(given, OwnStack):
        return given
    if isinstance(given, str | os.PathLike):
        return load_stack(given)
    if isinstance(given, Mapping):
        if given.keys() - {"echoes"} == {"atoms", "antennas", "data"}:
            return stack_from_fields(given)
        if given.keys() == {"W", "W1"}:
            return OwnStack.of(given["W"], given["W1"])
        if given.keys() == {"S", "W1"}:
            return ScatteringStack.of(given["S"], given["W1"])
    if isinstance(given, tuple | list) and len(given) == 2:
        between, feed = given
        return OwnStack.of(between, feed)
    raise InputError(f"stack must be a file, a pair (W, W1) or an OwnStack, got {type(given).__name__}")


def require_agreement(scenario: "Scenario") -> None:
    """Refuse a scenario whose settings are each in range, but contradict each other.

    Raises:
        InputError: It names the settings, and what to change.
    """
    _require_prerequisites(scenario)
    _require_layers_apart(scenario)
    _require_fitting_own_stack(scenario)
    if scenario.min_distance_m > scenario.max_distance_m:
        raise InputError(
            "min_distance_m must not exceed max_distance_m, "
            f"got {scenario.min_distance_m:g} and {scenario.max_distance_m:g} metres"
        )
    for name in _NEED_DIRECTIONS:
        if getattr(scenario, name) and not scenario.has_directions:
            raise InputError(f"{name} needs channel='sector' or 'near-field', but channel is {scenario.channel!r}")
    require_fitting_positions(scenario)
    _require_band_of_own_model(scenario)


def _require_band_of_own_model(scenario: "Scenario") -> None:
    """Refuse a band if the user's channel model has not said that it holds at other frequencies than the carrier."""
    if not (scenario.bandwidth and scenario.has_own_channel_model and scenario.channel.runnable):
        return
    model = scenario.channel.require_runnable()
    if not model.follows_frequency:
        raise InputError(
            f"a band needs the channels at each subcarrier. If {type(model).__name__} allows for self.frequency, as "
            "self.steering does, or does not depend on it, say so with the class attribute follows_frequency = True"
        )


def _require_prerequisites(scenario: "Scenario") -> None:
    """Refuse a setting that has no meaning without another one."""
    if scenario.antenna_count != scenario.users and not scenario.precoder:
        raise InputError(f"antennas={scenario.antennas} for {scenario.users} users needs precoder='digital'")
    if scenario.estimation_error and scenario.knowledge != "instantaneous":
        raise InputError("estimation_error needs knowledge='instantaneous'")
    if scenario.bandwidth and scenario.subcarriers == 1:
        raise InputError("a band needs subcarriers, since one alone lies on the carrier: set subcarriers=8, say")
    if scenario.csi_rank and not scenario.csi:
        raise InputError("csi_rank needs csi=True")


def _require_layers_apart(scenario: "Scenario") -> None:
    """Refuse a `position_tolerance` with which a gap could shrink to nothing."""
    if scenario.position_tolerance > _MAX_POSITION_TOLERANCE * scenario.thickness / scenario.layers:
        gap = scenario.thickness / scenario.layers
        raise InputError(
            f"position_tolerance must be at most {_MAX_POSITION_TOLERANCE:g} of the gap, or layers could touch: "
            f"the gap is {gap:g} wavelengths, and the tolerance {scenario.position_tolerance:g} wavelengths"
        )


def _require_fitting_own_stack(scenario: "Scenario") -> None:
    """Refuse the user's own matrices if they do not fit the scenario's atoms, antennas and layers."""
    own = scenario.stack
    if own is None:
        return
    if scenario.propagation != RAYLEIGH_SOMMERFELD:
        raise InputError("give stack or propagation, not both: an own W takes the place of the model")
    if (own.atoms, own.antennas) != (scenario.atom_count, scenario.antenna_count):
        antenna_setting = "antennas" if scenario.precoder else "users"
        raise InputError(
            f"the own W1 has shape ({own.atoms}, {own.antennas}), but the scenario has {scenario.atom_count} atoms "
            f"and {scenario.antenna_count} {antenna_setting} (set --atoms and --{antenna_setting} to match)"
        )
    if own.gaps not in (1, scenario.layers - 1):  # a single W serves every gap
        raise InputError(f"the own W has {own.gaps} gaps: set --layers {own.gaps + 1} to match")


def warn_of_wrong_units(code_phases_deg: tuple[float, ...] | None, code_gains_db: tuple[float, ...] | None) -> None:
    """Warn if either of these two settings is legal, but looks as if it were in another unit."""
    span = max(code_phases_deg) - min(code_phases_deg) if code_phases_deg else 0.0
    if 0 < span <= _WIDEST_SPAN_IN_RADIANS:
        message = (
            f"code_phases_deg spans only {span:.3g} degrees, so all codes give nearly the same phase. "
            "If the table is in radians, give numpy.degrees(table); if it is in turns, give 360 times it"
        )
        warnings.warn(message, PhysicsWarning, stacklevel=1)
    if code_gains_db and min(code_gains_db) > 0:
        message = (
            "every entry of code_gains_db is above 0 dB, so every code amplifies. "
            "If the table holds linear amplitudes, give 20 log10 of it; if it holds losses in dB, negate it"
        )
        warnings.warn(message, PhysicsWarning, stacklevel=1)
