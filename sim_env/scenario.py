"""Every setting of the system, validated once, and the named scenarios."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_env.errors import InputError, require_known, require_real, require_whole

MAX_ATOMS = 4096
MAX_LAYERS = 32
MAX_USERS = 64
MAX_BITS = 8
MAX_STEPS = 1_000_000
CHANNELS = ("isotropic", "sector")
OBJECTIVES = ("sum-rate", "proportional-fair", "max-min")

_WHOLE_RANGES = {"users": (1, MAX_USERS), "layers": (1, MAX_LAYERS), "episode_steps": (1, MAX_STEPS)}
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
}


@dataclass(frozen=True)
class Scenario:
    """The system, its users and the episode. Lengths without a unit are in wavelengths."""

    users: int = 5
    """Users K, and as many antennas: antenna k carries user k's stream."""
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
    """isotropic (the paper's) or sector."""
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
    objective: str = "sum-rate"
    """sum-rate, proportional-fair or max-min."""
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

    def __post_init__(self) -> None:
        clean: dict[str, Any] = {"atoms": _checked_atoms(self.atoms)}
        for name, whole in _WHOLE_RANGES.items():
            clean[name] = require_whole(name, getattr(self, name), *whole)
        for name, real in _REAL_RANGES.items():
            clean[name] = require_real(name, getattr(self, name), *real)
        if self.bits is not None:
            clean["bits"] = require_whole("bits", self.bits, 1, MAX_BITS)
        require_known("channel", self.channel, CHANNELS)
        require_known("objective", self.objective, OBJECTIVES)
        if not isinstance(self.sensitivity, bool | np.bool_):
            raise InputError(f"sensitivity must be true or false, got {self.sensitivity!r}")
        clean["sensitivity"] = bool(self.sensitivity)
        if self.weights is not None:
            clean["weights"] = self._checked_weights()
        for name, value in clean.items():
            object.__setattr__(self, name, value)
        if self.min_distance_m > self.max_distance_m:
            raise InputError("min_distance_m must not exceed max_distance_m")
        for name in ("rician_factor", "speed_mps"):
            if getattr(self, name) and self.channel != "sector":
                raise InputError(f"{name} needs channel='sector', but channel is {self.channel!r}")

    def _checked_weights(self) -> tuple[float, ...]:
        if self.objective != "sum-rate":
            raise InputError(f"weights apply to objective='sum-rate' only, not {self.objective!r}")
        if not isinstance(self.weights, tuple | list | np.ndarray) or len(self.weights) != self.users:
            raise InputError(f"weights must list one number for each of {self.users} users: {self.weights!r}")
        weights = tuple(require_real("weights", weight, 0, 1e6) for weight in self.weights)
        if not any(weights):
            raise InputError("weights must not all be zero")
        return weights

    def replace(self, **settings: Any) -> "Scenario":
        """A copy with some settings changed. A misspelt name is refused with the nearest right one."""
        for name in settings:
            require_known("setting", name, SETTINGS)
        return dataclasses.replace(self, **settings)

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


def _checked_atoms(atoms: Any) -> int | tuple[int, int]:
    if isinstance(atoms, tuple | list | np.ndarray):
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

SCENARIOS: dict[str, dict[str, Any]] = {
    "SIM-Downlink-v0": {},
    "SIM-Downlink-Sector-v0": {"channel": "sector"},
    "SIM-Downlink-Mobile-v0": {"channel": "sector", "speed_mps": 1.5, "switch_cost": 0.02, "episode_steps": 64},
}


def named_scenario(env_id: str, **settings: Any) -> Scenario:
    """The scenario of a registered id, with some settings changed."""
    env_id = env_id.removeprefix("sim_env:")
    require_known("env", env_id, SCENARIOS)
    return Scenario().replace(**{**SCENARIOS[env_id], **settings})
