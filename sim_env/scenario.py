"""Every setting of the system, validated once, and the named scenarios."""

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_env.errors import InputError, require_real, require_settings, require_whole, resolve_name
from sim_env.files.stacks import load_stack
from sim_env.objectives.checks import require_sound
from sim_env.objectives.formula import Formula
from sim_env.objectives.naming import FormulaName, as_objective
from sim_env.pairs import require_pairs
from sim_env.physics import objectives
from sim_env.physics.diffraction import PROPAGATIONS, RAYLEIGH_SOMMERFELD
from sim_env.physics.numerics import ComplexArray, RealArray
from sim_env.physics.own_stack import OwnStack

MAX_ATOMS = 16_384
MAX_LAYERS = 32
MAX_USERS = 64
MAX_BITS = 8
MAX_STEPS = 1_000_000
MAX_SUBCARRIERS = 256
NEAR_FIELD_GHZ = 28.0
LIGHT_METRES_PER_NS = 0.299792458
CHANNELS = ("isotropic", "sector", "near-field")
KNOWLEDGE = ("statistical", "instantaneous")
PRECODERS = ("digital",)
OBJECTIVES = tuple(objectives.BY_NAME)
"""The built-in ones, which the kernels serve."""
FLAWS = ("phase_error_deg", "code_gains_db", "code_phases_deg")
"""The settings that make atoms less than ideal."""
COUPLED_AMPLITUDE_DB = (-13.95, -5.01, -0.13, -8.45)
"""`code_gains_db` at 2 bits by the law of Abeywickrama et al. (2020), in which an atom's gain follows its phase."""

_WHOLE_RANGES = {
    "users": (1, MAX_USERS),
    "layers": (1, MAX_LAYERS),
    "episode_steps": (1, MAX_STEPS),
    "subcarriers": (1, MAX_SUBCARRIERS),
}
_OPTIONAL_WHOLE_RANGES = {"bits": (1, MAX_BITS), "csi_rank": (1, MAX_ATOMS), "antennas": (1, MAX_USERS)}
_REAL_RANGES = {
    "atom_pitch": (0.05, 10),
    "atom_size": (0.01, 10),
    "thickness": (0.1, 1000),
    "layer_loss_db": (0, 20),
    "power_dbm": (-100, 120),
    "noise_dbm": (-220, 100),
    "min_distance_m": (0.01, 1e7),
    "max_distance_m": (0.01, 1e7),
    "path_gain_db": (-200, 100),
    "path_loss_exponent": (0, 8),
    "half_sector_deg": (0.1, 90),
    "spread_deg": (0, 30),
    "height_m": (0, 1e7),
    "rician_factor": (0, 1e9),
    "speed_mps": (0, 1000),
    "step_seconds": (1e-6, 3600),
    "switch_cost": (0, 1000),
    "phase_error_deg": (0, 180),
    "estimation_error": (0, 1),
    "bandwidth": (0, 1),
}
_CHOICES = {"channel": CHANNELS, "propagation": PROPAGATIONS, "knowledge": KNOWLEDGE}
_TABLE_RANGES = {"code_gains_db": (-100, 20), "code_phases_deg": (-3600, 3600)}


@dataclass(frozen=True)
class Scenario:
    """The system, its users and the episode. Lengths without a unit are in wavelengths."""

    users: int = 5
    """Users K. Without a precoder there are as many antennas, and antenna k carries user k's stream."""
    atoms: int | tuple[int, int] = 49
    """Atoms N in a layer: a square number, or rows and columns."""
    layers: int = 4
    """Layers L."""
    bits: int | None = 2
    """Bits of each phase code, from 1 to 8. None means continuous phases."""
    atom_pitch: float = 0.5
    """Distance between neighbouring atoms, in wavelengths."""
    atom_size: float = 0.5
    """Side of one atom, in wavelengths."""
    thickness: float = 5.0
    """Distance from the antennas to the last layer, in wavelengths."""
    layer_loss_db: float = 0.0
    """Insertion loss of each layer."""
    power_dbm: float = 30.0
    """Total transmit power."""
    noise_dbm: float = -80.0
    """Noise power at each user."""
    channel: str = "isotropic"
    """isotropic (the paper's), sector, or near-field, which is sector with spherical waves."""
    min_distance_m: float = 60.0
    """Inner radius of the users' area."""
    max_distance_m: float = 80.0
    """Outer radius of the users' area."""
    path_gain_db: float = -30.0
    """Path gain at one metre."""
    path_loss_exponent: float = 2.0
    """The path gain falls with this power of the distance."""
    half_sector_deg: float = 60.0
    """Sector channel: users lie within this azimuth of broadside."""
    spread_deg: float = 3.0
    """Sector channel: standard deviation of the angles around each user."""
    height_m: float = 8.5
    """Sector channel: height of the stack above the users."""
    rician_factor: float = 0.0
    """Sector channel: line-of-sight power over scattered power (linear, not dB)."""
    objective: Any = "sum-rate"
    """sum-rate, proportional-fair, max-min, secrecy, sensing, uplink, guaranteed-rate, energy-efficiency, or your own
    as file.py:Class. Options follow colons, as in sensing:weight=4."""
    weights: tuple[float, ...] | None = None
    """Weight of each user in the sum rate. None means all ones."""
    episode_steps: int = 32
    """Steps in an episode."""
    sensitivity: bool = True
    """Whether the observation holds the sensitivities."""
    speed_mps: float = 0.0
    """Sector channel: speed of every user."""
    step_seconds: float = 1.0
    """Time between steps, for moving users."""
    switch_cost: float = 0.0
    """Reward lost for each atom that a step changes."""
    csi: bool = False
    """Whether the observation holds the statistical CSI itself, as covariance factors, and the hardware."""
    csi_rank: int | None = None
    """Rows of each user's factor in that observation. None means all N, which loses nothing."""
    phase_error_deg: float = 0.0
    """Standard deviation of each atom's independent Gaussian phase error."""
    code_gains_db: tuple[float, ...] | None = None
    """The measured gain of each code. None means 0 dB for all."""
    code_phases_deg: tuple[float, ...] | None = None
    """The measured phase of each code, where a delay is positive. None means even steps from 0."""
    propagation: str = RAYLEIGH_SOMMERFELD
    """rayleigh-sommerfeld (the paper's), or angular-spectrum, which cannot create energy."""
    stack: OwnStack | None = None
    """Your own W, or one for each gap, and W1 in place of that model: a .npz, .mat or HDF5 file that holds both."""
    knowledge: str = "statistical"
    """statistical (the paper's), or instantaneous: each drop has one fade, which the agents and the reward know."""
    estimation_error: float = 0.0
    """Instantaneous knowledge: the share of the scattered power that stays unknown, from 0 to 1."""
    precoder: str | None = None
    """digital puts a precoder before the antennas, which the scorer chooses for the codes."""
    antennas: int | None = None
    """Antennas behind a precoder. None means one for each user."""
    bandwidth: float = 0.0
    """Width of the band, as a share of the carrier."""
    subcarriers: int = 1
    """Frequencies at which a band is scored."""
    carrier_ghz: float | None = None
    """Turns metres into wavelengths, and changes no path gain. None means 28, or 3.5 for 3GPP channels."""

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {"atoms": _checked_atoms(self.atoms), "objective": as_objective(self.objective)}
        for name, whole in _WHOLE_RANGES.items():
            clean[name] = require_whole(name, getattr(self, name), *whole)
        for name, real in _REAL_RANGES.items():
            clean[name] = require_real(name, getattr(self, name), *real)
        for name, whole in _OPTIONAL_WHOLE_RANGES.items():
            clean[name] = None if getattr(self, name) is None else require_whole(name, getattr(self, name), *whole)
        if self.carrier_ghz is not None:
            clean["carrier_ghz"] = require_real("carrier_ghz", self.carrier_ghz, 0.1, 10_000)
        if self.precoder is not None:
            clean["precoder"] = resolve_name("precoder", self.precoder, PRECODERS)
        clean |= {name: resolve_name(name, getattr(self, name), known) for name, known in _CHOICES.items()}
        clean |= {name: _checked_truth(name, getattr(self, name)) for name in ("sensitivity", "csi")}
        clean |= {name: self._checked_table(name) for name in _TABLE_RANGES if getattr(self, name) is not None}
        if self.weights is not None:
            clean["weights"] = self._checked_weights(clean["objective"])
        if self.stack is not None:
            clean["stack"] = _as_own_stack(self.stack)
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        self._require_system()
        self._require_agreement()
        if self.has_formula and self.objective.runnable:
            require_sound(Formula(self))

    def _require_system(self) -> None:
        if self.antenna_count != self.users and not self.precoder:
            raise InputError(f"antennas={self.antennas} for {self.users} users needs precoder='digital'")
        if self.estimation_error and self.knowledge != "instantaneous":
            raise InputError("estimation_error needs knowledge='instantaneous'")
        if self.bandwidth and self.subcarriers == 1:
            raise InputError("a band needs subcarriers, since one alone lies on the carrier: set subcarriers=8, say")
        require_pairs(self)

    def _require_agreement(self) -> None:
        if self.csi_rank and not self.csi:
            raise InputError("csi_rank needs csi=True")
        if self.stack and self.propagation != RAYLEIGH_SOMMERFELD:
            raise InputError("give stack or propagation, not both: an own W takes the place of the model")
        if self.stack and (self.stack.atoms, self.stack.antennas) != (self.atom_count, self.antenna_count):
            raise InputError(
                f"the own W1 has shape ({self.stack.atoms}, {self.stack.antennas}), but the scenario has "
                f"{self.atom_count} atoms and {self.antenna_count} antennas "
                f"(set --atoms and --{'antennas' if self.precoder else 'users'} to match)"
            )
        if self.stack and self.stack.gaps not in (1, self.layers - 1):
            raise InputError(f"the own W has {self.stack.gaps} gaps: set --layers {self.stack.gaps + 1} to match")
        if self.min_distance_m > self.max_distance_m:
            raise InputError("min_distance_m must not exceed max_distance_m")
        for name in ("rician_factor", "speed_mps"):
            if getattr(self, name) and not self.has_directions:
                raise InputError(f"{name} needs channel='sector' or 'near-field', but channel is {self.channel!r}")

    def _checked_table(self, name: str) -> tuple[float, ...]:
        table = _flat(getattr(self, name))
        if self.bits is None:
            raise InputError(f"{name} lists a number for each code, and bits=None has no codes")
        if not isinstance(table, tuple | list | np.ndarray) or np.ndim(table) != 1 or len(table) != 2**self.bits:
            raise InputError(f"{name} must list {2**self.bits} numbers, one for each code of {self.bits} bits: {table}")
        return tuple(require_real(name, value, *_TABLE_RANGES[name]) for value in table)

    def _checked_weights(self, objective: str) -> tuple[float, ...]:
        if objective != "sum-rate":
            raise InputError(f"weights apply to objective='sum-rate' only, not {objective!r}")
        given = _flat(self.weights)
        if not isinstance(given, tuple | list | np.ndarray) or len(given) != self.users:
            raise InputError(f"weights must list one number for each of {self.users} users: {self.weights!r}")
        weights = tuple(require_real("weights", weight, 0, 1e6) for weight in given)
        if not any(weights):
            raise InputError("weights must not all be zero")
        return weights

    def replace(self, **settings: Any) -> "Scenario":
        """A copy with some settings changed. A misspelt name is refused with the nearest right one."""
        require_settings(settings, SETTINGS)
        return dataclasses.replace(self, **settings)

    @property
    def has_formula(self) -> bool:
        """Whether the objective is an `Objective`, shipped or your own, and not one that the kernels serve."""
        return isinstance(self.objective, FormulaName)

    @property
    def receivers(self) -> int:
        """The users, and after them the objective's listeners."""
        return self.users + self.objective.listeners if self.has_formula else self.users

    @property
    def audience(self) -> str:
        """The receivers, for messages."""
        listeners = self.receivers - self.users
        return f"{self.users} users" + f" followed by {listeners} listener{'s' * (listeners > 1)}" * bool(listeners)

    @property
    def has_directions(self) -> bool:
        """Whether the channel depends on a user's direction."""
        return self.channel != "isotropic"

    @property
    def antenna_count(self) -> int:
        """Antennas M."""
        return self.antennas or self.users

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Of the subcarriers, over the carrier's. There are none without a band."""
        count = self.subcarriers if self.bandwidth else 0
        return tuple(1 + self.bandwidth * ((index + 0.5) / count - 0.5) for index in range(count))

    @property
    def wavelength_m(self) -> float:
        """At the carrier."""
        return LIGHT_METRES_PER_NS / (self.carrier_ghz or NEAR_FIELD_GHZ)

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns of a layer."""
        if isinstance(self.atoms, tuple):
            return self.atoms
        return math.isqrt(self.atoms), math.isqrt(self.atoms)

    @property
    def atom_count(self) -> int:
        """Atoms N in a layer."""
        return math.prod(self.grid)

    @property
    def total_atoms(self) -> int:
        """Atoms L × N in the stack, which is the length of an action."""
        return self.layers * self.atom_count

    @property
    def shape(self) -> tuple[int, int]:
        """Shape (L, N) of codes and phases."""
        return self.layers, self.atom_count

    @property
    def levels(self) -> int | None:
        """Number of codes, or None for continuous phases."""
        return None if self.bits is None else 2**self.bits

    @property
    def code_phases(self) -> RealArray:
        """The real phase of each code, in radians."""
        if self.code_phases_deg is not None:
            return np.radians(self.code_phases_deg)
        return np.arange(self.levels or 1) * (2 * np.pi / (self.levels or 1))

    @property
    def code_responses(self) -> ComplexArray:
        """What each code multiplies the wave by: `10^(gain/20) exp(j phase)`."""
        return 10 ** (np.array(self.code_gains_db or 0.0) / 20) * np.exp(1j * self.code_phases)

    @property
    def flaws(self) -> tuple[str, ...]:
        """Those of `FLAWS` that are set."""
        return tuple(name for name in FLAWS if getattr(self, name))

    def ideal(self) -> "Scenario":
        """The same system with ideal atoms."""
        return self.replace(phase_error_deg=0.0, code_gains_db=None, code_phases_deg=None)

    @property
    def power_watts(self) -> float:
        """Total transmit power."""
        return 10 ** (self.power_dbm / 10 - 3)

    @property
    def noise_watts(self) -> float:
        """Noise power at each user."""
        return 10 ** (self.noise_dbm / 10 - 3)

    @property
    def tracking(self) -> bool:
        """Whether the whole episode counts (users move, or switching costs), not just its best step."""
        return self.speed_mps > 0 or self.switch_cost > 0


def _flat(values: Any) -> Any:
    """MATLAB keeps a list as a row or a column of a matrix."""
    if isinstance(values, np.ndarray):
        return np.ravel(values) if values.size in values.shape else values
    one_row = isinstance(values, tuple | list) and len(values) == 1 and isinstance(values[0], tuple | list)
    return values[0] if one_row else values


def _checked_truth(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def _as_own_stack(given: Any) -> OwnStack:
    """From a file, a pair (W, W1), a mapping with those two keys, or the form that JSON holds."""
    if isinstance(given, OwnStack):
        return given
    if isinstance(given, str | os.PathLike):
        return load_stack(given)
    if isinstance(given, Mapping) and given.keys() == {"atoms", "antennas", "data"}:
        return OwnStack(**given)
    if isinstance(given, Mapping) and given.keys() == {"W", "W1"}:
        return OwnStack.of(**given)
    if isinstance(given, tuple | list) and len(given) == 2:
        return OwnStack.of(*given)
    raise InputError(f"stack must be a file, a pair (W, W1) or an OwnStack, got {type(given).__name__}")


def _checked_atoms(atoms: Any) -> int | tuple[int, int]:
    if isinstance(atoms := _flat(atoms), tuple | list | np.ndarray):
        if len(atoms) != 2:
            raise InputError(f"atoms must be a square number or (rows, columns), got {atoms!r}")
        rows, columns = (require_whole("atoms", side, 1, MAX_ATOMS) for side in atoms)
        require_whole("atoms (rows × columns)", rows * columns, 1, MAX_ATOMS)
        return rows, columns
    count = require_whole("atoms", atoms, 1, MAX_ATOMS)
    if math.isqrt(count) ** 2 != count:
        raise InputError(f"atoms must be a square number or (rows, columns), got {count}")
    return count


SETTINGS = tuple(field.name for field in dataclasses.fields(Scenario))
GROUPS = {
    "stack": "atoms layers bits atom_pitch atom_size thickness layer_loss_db propagation stack",
    "radio": "power_dbm noise_dbm path_gain_db path_loss_exponent carrier_ghz",
    "system": "knowledge estimation_error precoder antennas bandwidth subcarriers",
    "users": "users channel min_distance_m max_distance_m half_sector_deg spread_deg height_m rician_factor speed_mps",
    "objective": "objective weights switch_cost",
    "episode": "episode_steps step_seconds sensitivity csi csi_rank",
    "flaws": " ".join(FLAWS),
}
"""The settings as the commands' help and the docs list them."""

SCENARIOS: dict[str, dict[str, Any]] = {
    "SIM-Downlink-v0": {},
    "SIM-Downlink-Sector-v0": {"channel": "sector"},
    "SIM-Downlink-Mobile-v0": {"channel": "sector", "speed_mps": 1.5, "switch_cost": 0.02, "episode_steps": 64},
}


def named_scenario(env_id: str, **settings: Any) -> Scenario:
    """The scenario of a registered id, with some settings changed."""
    env_id = resolve_name("env", env_id.removeprefix("sim_env:"), SCENARIOS)
    return Scenario().replace(**{**SCENARIOS[env_id], **settings})
