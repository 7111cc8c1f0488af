"""`Scenario`, which holds every setting of the system, and the scenarios of the registered envs.

A scenario is checked once, when it is made, and cannot change afterwards. checks.py has the range of each setting, and
pairs.py says which features combine. The docstring of each field is also the help text of its flag in the commands.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from sim_env.channels.models import CHANNEL_MODELS
from sim_env.channels.naming import ChannelName
from sim_env.channels.own_models import channel_probes, same_probes
from sim_env.errors import require_settings, resolve_name
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.objectives.base import Objective
from sim_env.objectives.builtin import BUILT_IN
from sim_env.objectives.calls import CheckedCalls
from sim_env.objectives.checks import require_sound
from sim_env.objectives.naming import ObjectiveName
from sim_env.objectives.probes import probe_values, same_values
from sim_env.physics.diffraction import RAYLEIGH_SOMMERFELD
from sim_env.physics.own_stack import OwnStack, ScatteringStack
from sim_env.settings.checks import checked_settings, require_agreement, warn_of_wrong_units
from sim_env.settings.pairs import require_pairs
from sim_env.support.own_classes import is_own

SettingValue: TypeAlias = Any
"""What a caller gives for a setting. Most settings take many forms, which the constructor checks and converts."""

DEFAULT_CARRIER_GHZ = 28.0
"""The carrier frequency if `carrier_ghz` is None. Of our channel models, only the near field depends on it."""
LIGHT_METRES_PER_NS = 0.299792458
"""The speed of light. Divided by a frequency in GHz, it gives the wavelength in metres."""
OBJECTIVES = tuple(BUILT_IN)
"""The names of the built-in objectives, which have a compiled fast path."""
IMPAIRMENTS = ("phase_error_deg", "code_gains_db", "code_phases_deg")
"""The settings that make atoms less than ideal, in a way that agents know."""
SYSTEMS: dict[str, dict[str, SettingValue]] = {
    "precoder": {"precoder": None, "antennas": None, "stack": None},
    "bandwidth": {"bandwidth": 0},
    "reflection_db": {"reflection_db": None, "stack": None},
}
"""The extensions of the paper's system that change how the gains follow from the codes, by the setting of each.

With each come the settings that take it away again, for `Problem.plain`. They drop an own `stack`, since that method
passes on the hardware that is already built.
"""
TOLERANCES = {
    "phase_tolerance_deg": 10,
    "gain_tolerance_db": 0.5,
    "position_tolerance": 0.02,
    "direction_tolerance_deg": 3,
    "path_gain_tolerance_db": 1,
}
"""The settings by which the true system differs from the nominal one, with the values that the testbed gives them."""
COUPLED_AMPLITUDE_DB = (-13.95, -5.01, -0.13, -8.45)
"""`code_gains_db` at 2 bits by the law of Abeywickrama et al. (2020), in which an atom's gain follows its phase."""

_Dataclass = TypeVar("_Dataclass")


def _refuses_unknown_settings(cls: type[_Dataclass]) -> type[_Dataclass]:
    """Let a dataclass's constructor refuse an unknown keyword with a hint. Its signature stays as it is."""
    generated_init = cls.__init__

    @functools.wraps(generated_init)
    def checked_init(self: _Dataclass, /, *values: SettingValue, **settings: SettingValue) -> None:
        require_settings(settings, SETTINGS)
        generated_init(self, *values, **settings)

    cls.__init__ = checked_init  # type: ignore[method-assign, assignment]
    return cls


@_refuses_unknown_settings
@dataclass(frozen=True)
class Scenario:
    """The settings of the system, of its users and of an episode.

    The defaults are the paper's where it gives a value that affects its results, and ours for the atoms, layers and
    bits. One differs: its positions `u_n` below (4) mean an `atom_pitch` of 0.25, at which atoms would overlap, and
    we take 0.5. Lengths are in wavelengths, unless their name ends in `_m`.

    Raises:
        InputError: If a setting is unknown or out of range, or if two do not work together.

    Example:
        >>> scenario = Scenario(users=3, atoms=(4, 6), bits=1)
        >>> scenario.shape, scenario.levels
        ((4, 24), 2)
        >>> scenario.replace(power_dbm=40).power_watts
        10.0
    """

    # Programs may give the settings by position, so a new one joins at the end. `GROUPS` sorts them by topic.

    users: int = 5
    """Number of users K. Without a precoder there are as many antennas, and antenna k carries user k's stream."""
    atoms: int | tuple[int, int] = 49
    """Number of meta-atoms N in each layer: a square number, or rows and columns."""
    layers: int = 4
    """Number of metasurface layers L."""
    bits: int | None = 2
    """Number of bits b of each atom's code. An atom has 2^b phases. None means continuous phases."""
    atom_pitch: float = 0.5
    """Distance between the centres of neighbouring atoms, in wavelengths."""
    atom_size: float = 0.5
    """Side of one square atom, d_x = d_y in equation (1), in wavelengths."""
    thickness: float = 5.0
    """Thickness S_SIM of the stack, from the antennas to the last layer, in wavelengths. Each gap is S_SIM / L."""
    layer_loss_db: float = 0.0
    """Insertion loss of each layer, in dB."""
    power_dbm: float = 30.0
    """Budget P_max for the total transmit power, in dBm."""
    noise_dbm: float = -80.0
    """Noise power σ² at each user, in dBm."""
    channel: SettingValue = "isotropic"
    """Channel model. `isotropic` is the paper's, equations (3) and (4). In `sector`, each user's waves lie within a
    narrow spread of angles. `near-field` is that with spherical waves. `iid-rayleigh` has no correlation between the
    atoms. Your own is a subclass of `ChannelModel`, or file.py:Class with any options after colons."""
    min_distance_m: float = 60.0
    """Inner radius of the area over which users are placed uniformly, in metres."""
    max_distance_m: float = 80.0
    """Outer radius of that area, in metres."""
    path_gain_db: float = -30.0
    """Path gain β_k of a user at a distance of one metre, in dB."""
    path_loss_exponent: float = 2.0
    """Path loss exponent. The path gain β_k falls with this power of the user's distance d_k."""
    half_sector_deg: float = 60.0
    """Largest azimuth of a user from broadside, in degrees. For the sector and near-field channels, and your own."""
    spread_deg: float = 3.0
    """Standard deviation of the angles of each user's waves, in degrees. For the sector and near-field channels."""
    height_m: float = 8.5
    """Height of the stack above the users, in metres. For the sector and near-field channels."""
    rician_factor: float = 0.0
    """Line-of-sight power over scattered power (linear, not dB). For the sector and near-field channels."""
    objective: SettingValue = "sum-rate"
    """What is maximised: `sum-rate` (the paper's), `proportional-fair`, `max-min`, `secrecy`, `sensing`, `uplink`,
    `guaranteed-rate`, `energy-efficiency`, or your own as file.py:Class. Options follow colons, as in
    sensing:weight=4."""
    weights: tuple[float, ...] | None = None
    """Weight of each user's rate in the sum rate. None means all ones."""
    episode_steps: int = 32
    """Number of steps in an episode."""
    sensitivity: bool = True
    """Whether the observation holds the sensitivities, which say how the objective changes when one atom does."""
    speed_mps: float = 0.0
    """Speed of every user, in metres per second. For the sector and near-field channels, and your own models."""
    step_seconds: float = 1.0
    """Time for which users move between two steps, in seconds."""
    switch_cost: float = 0.0
    """Reward that is lost for each atom that a step changes, in the objective's unit."""
    csi: bool = False
    """Whether the observation holds the statistical CSI itself, as factors of the covariances R_k, and the hardware."""
    csi_rank: int | None = None
    """Number of rows of each user's factor in the observation with csi. None means all N, which loses nothing."""
    phase_error_deg: float = 0.0
    """Standard deviation of each atom's independent Gaussian phase error, in degrees. The gains are averaged over
    these errors."""
    code_gains_db: tuple[float, ...] | None = None
    """An atom's measured gain for each of the 2^b codes, in dB. None means 0 dB for all."""
    code_phases_deg: tuple[float, ...] | None = None
    """An atom's measured phase θ for each of the 2^b codes, in degrees, where a delay is positive. None means even
    steps from 0."""
    propagation: str = RAYLEIGH_SOMMERFELD
    """Model of the propagation matrices W1 and W. `rayleigh-sommerfeld` is the paper's equation (1).
    `angular-spectrum` is passive up to a pitch of half a wavelength."""
    stack: OwnStack | None = None
    """Your own matrices in place of the propagation model: W1, and a W or an S matrix for all gaps or for each. A .npz,
    .mat, HDF5 or Touchstone file."""
    knowledge: str = "statistical"
    """What is known of the channels. `statistical` is the paper's, and means the covariances R_k. With
    `instantaneous`, the agents and the reward know the drop's channel realisation h_k. Users move before an action is
    scored, so with moving users an agent acts on the previous step's realisation."""
    estimation_error: float = 0.0
    """Share of the scattered power that stays unknown under instantaneous knowledge."""
    precoder: str | None = None
    """With `digital`, a precoder stands before the antennas, and the scorer chooses the best one for each
    configuration. The paper has none."""
    antennas: int | None = None
    """Number of antennas M behind a precoder. None means one for each user."""
    bandwidth: float = 0.0
    """Width of the band, as a share of the carrier frequency. 0 is the paper's narrowband system."""
    subcarriers: int = 1
    """Number of evenly spaced frequencies at which a band is scored."""
    carrier_ghz: float | None = None
    """Carrier frequency in GHz. It turns metres into wavelengths, and changes no path gain. None means 28, or 3.5 for
    3GPP channels."""
    reflection_db: float | None = None
    """Share of the power that each atom reflects on both faces, in dB, such as -15. None means no reflections."""
    phase_tolerance_deg: float = 0.0
    """Standard deviation of each atom's fixed phase error, in degrees. Like every tolerance, it gives the true system
    errors that are drawn once for a drop, and that agents do not know."""
    gain_tolerance_db: float = 0.0
    """Standard deviation of each atom's fixed gain error, in dB."""
    position_tolerance: float = 0.0
    """Standard deviation of the fixed errors of each gap and of each layer's x and y, in wavelengths."""
    direction_tolerance_deg: float = 0.0
    """Standard deviation of the fixed error of each user's azimuth, in degrees. That of its elevation is a third as
    large."""
    path_gain_tolerance_db: float = 0.0
    """Standard deviation of the fixed error of each user's path gain β_k, in dB."""
    report_error_db: float | None = None
    """Standard deviation of the Gaussian error of each power report, in dB, which is drawn anew each time. Any number
    makes the users' reports the observation. None means that agents see the gains themselves."""
    positions: tuple[tuple[float, float], ...] | None = None
    """Fixed positions: each user's distance in metres and azimuth in degrees, such as 60,-30 70,10 for two users. Any
    listeners' positions may follow. None means that each drop places the users at random."""

    def __post_init__(self) -> None:
        for name, value in checked_settings(self).items():
            object.__setattr__(self, name, value)  # the dataclass is frozen
        require_agreement(self)
        require_pairs(self)
        warn_of_wrong_units(self.code_phases_deg, self.code_gains_db)
        if self.has_custom_objective and self.objective.runnable:
            require_sound(CheckedCalls(self))

    def __eq__(self, other: object) -> bool:
        """Whether all settings are equal. Two classes of the user's with one name must also compute the same."""
        if not isinstance(other, Scenario) or type(other) is not type(self):
            return NotImplemented
        if self is other:
            return True
        if any(getattr(self, field.name) != getattr(other, field.name) for field in dataclasses.fields(self)):
            return False
        return self._has_same_objective(other) and self._has_same_channel_model(other)

    def _has_same_channel_model(self, other: "Scenario") -> bool:
        """Whether the channel models of two scenarios with equal settings compute the same, if both have code."""
        if self.channel is other.channel or not self.has_own_channel_model:
            return True
        both_have_code = self.channel.runnable and other.channel.runnable
        return not both_have_code or same_probes(channel_probes(self), channel_probes(other))

    def _has_same_objective(self, other: "Scenario") -> bool:
        """Whether the objectives of two scenarios with equal settings compute the same, as far as both have code."""
        if self.objective is other.objective or not is_own(self.objective):
            return True
        both_have_code = self.objective.runnable and other.objective.runnable
        return not both_have_code or same_values(probe_values(self), probe_values(other))

    # Changed copies.

    def replace(self, **settings: SettingValue) -> "Scenario":
        """A copy with some settings changed. An unknown name is refused, with a hint if it is a near miss."""
        require_settings(settings, SETTINGS)
        return dataclasses.replace(self, **settings)

    def exact(self) -> "Scenario":
        """A copy without tolerances and reports: the true system is the nominal one, and agents see its gains."""
        no_tolerances = dict.fromkeys(TOLERANCES, 0)
        return self.replace(**no_tolerances, report_error_db=None)

    def ideal(self) -> "Scenario":
        """A copy with ideal atoms, which have none of the `IMPAIRMENTS`."""
        return self.replace(phase_error_deg=0.0, code_gains_db=None, code_phases_deg=None)

    def with_built_in_objective(self, name: str) -> "Scenario":
        """A copy with one of the built-in `OBJECTIVES`, without weights and without any listeners."""
        users_positions = self.positions and self.positions[: self.users]
        return self.replace(objective=name, weights=None, positions=users_positions)

    # The objective, and the receivers that it looks at.

    def make_objective(self) -> Objective:
        """A new instance of the `Objective` that the setting `objective` names, with its `scenario` set."""
        objective = self.objective.new_instance() if self.has_custom_objective else BUILT_IN[self.objective]()
        vars(objective)["scenario"] = self  # a user's subclass may be frozen
        return objective

    @property
    def has_custom_objective(self) -> bool:
        """Whether the objective is none of the built-in `OBJECTIVES`, but a shipped one or the user's own.

        The setting `objective` is then an `ObjectiveName`, and otherwise a plain name.
        """
        return isinstance(self.objective, ObjectiveName)

    @property
    def receivers(self) -> int:
        """The number of receivers: the K users, and the objective's listeners, such as eavesdroppers."""
        listeners = self.objective.listeners if self.has_custom_objective else 0
        return self.users + listeners

    @property
    def receivers_in_words(self) -> str:
        """The receivers as a phrase for messages, such as "3 users followed by 2 listeners"."""
        listeners = self.receivers - self.users
        if not listeners:
            return f"{self.users} users"
        noun = "listener" if listeners == 1 else "listeners"
        return f"{self.users} users followed by {listeners} {noun}"

    # Sizes.

    @property
    def antenna_count(self) -> int:
        """The number of antennas M."""
        return self.antennas or self.users

    @property
    def grid(self) -> tuple[int, int]:
        """The numbers of rows and of columns of atoms in a layer."""
        if isinstance(self.atoms, tuple):
            return self.atoms
        side = math.isqrt(self.atoms)
        return side, side

    @property
    def atom_count(self) -> int:
        """The number of atoms N in a layer."""
        return math.prod(self.grid)

    @property
    def total_atoms(self) -> int:
        """The number of atoms L × N in the stack, which is the length of an action."""
        return self.layers * self.atom_count

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (L, N) of codes and phases."""
        return self.layers, self.atom_count

    # The atoms' codes.

    @property
    def levels(self) -> int | None:
        """The number of codes `2^b`, or None for continuous phases."""
        return None if self.bits is None else 2**self.bits

    @property
    def code_phases(self) -> RealArray:
        """The phase that each code gives, in radians: the measured one, or else `2π code / 2^b`.

        The shape is (levels,). Continuous phases have no codes, and get a single 0.
        """
        if self.code_phases_deg is not None:
            return np.radians(self.code_phases_deg)
        levels = self.levels or 1
        return np.arange(levels) * (2 * np.pi / levels)

    @property
    def code_responses(self) -> ComplexArray:
        """What an atom multiplies the wave by under each code, `10^(gain/20) exp(j phase)`. Shape (levels,)."""
        amplitudes = 10 ** (np.array(self.code_gains_db or 0.0) / 20)
        return amplitudes * np.exp(1j * self.code_phases)

    # Frequencies and powers.

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Each subcarrier's frequency, divided by the carrier's. Without a band the tuple is empty.

        The band is cut into equal slices, and a subcarrier lies at the centre of each.
        """
        count = self.subcarriers if self.bandwidth else 0
        return tuple(1 + self.bandwidth * ((index + 0.5) / count - 0.5) for index in range(count))

    @property
    def wavelength_m(self) -> float:
        """The wavelength λ at the carrier, in metres."""
        return LIGHT_METRES_PER_NS / (self.carrier_ghz or DEFAULT_CARRIER_GHZ)

    @property
    def power_watts(self) -> float:
        """The power budget `P_max`, in watts."""
        return 10 ** (self.power_dbm / 10 - 3)

    @property
    def noise_watts(self) -> float:
        """The noise power `σ²` at each user, in watts."""
        return 10 ** (self.noise_dbm / 10 - 3)

    # Which features are on.

    @property
    def has_directions(self) -> bool:
        """Whether a user's covariance depends on its direction. On the paper's isotropic channel it does not."""
        return self.has_own_channel_model or CHANNEL_MODELS[self.channel].has_directions

    @property
    def has_own_channel_model(self) -> bool:
        """Whether the channel model is the user's. The setting `channel` is then a `ChannelName`, not a plain name."""
        return isinstance(self.channel, ChannelName)

    @property
    def impairments(self) -> tuple[str, ...]:
        """The names of the `IMPAIRMENTS` that are set."""
        return tuple(name for name in IMPAIRMENTS if getattr(self, name))

    @property
    def systems(self) -> tuple[str, ...]:
        """The names of the extensions in `SYSTEMS` that are on. An own S matrix counts as `reflection_db`."""
        is_on = {"precoder": self.precoder, "bandwidth": self.bandwidth, "reflection_db": self.reflects}
        return tuple(name for name in SYSTEMS if is_on[name])

    @property
    def reflects(self) -> bool:
        """Whether waves also run backwards, from the atoms or from the gaps of an own S matrix."""
        return self.reflection_db is not None or isinstance(self.stack, ScatteringStack)

    @property
    def has_tolerances(self) -> bool:
        """Whether any of the `TOLERANCES` is set, so that the true system differs from the nominal one."""
        return any(getattr(self, name) for name in TOLERANCES)

    @property
    def has_reports(self) -> bool:
        """Whether agents see the users' power reports in place of the gains."""
        return self.report_error_db is not None

    @property
    def tracking(self) -> bool:
        """Whether every step of an episode counts and not just its best, because users move or switching costs."""
        return self.speed_mps > 0 or self.switch_cost > 0


SETTINGS = tuple(field.name for field in dataclasses.fields(Scenario))
"""The names of all settings."""
GROUPS = {
    "stack": "atoms layers bits atom_pitch atom_size thickness layer_loss_db propagation stack",
    "radio": "power_dbm noise_dbm path_gain_db path_loss_exponent carrier_ghz",
    "system": "knowledge estimation_error precoder antennas bandwidth subcarriers",
    "users": (
        "users channel positions min_distance_m max_distance_m half_sector_deg spread_deg height_m rician_factor "
        "speed_mps"
    ),
    "objective": "objective weights switch_cost",
    "episode": "episode_steps step_seconds sensitivity csi csi_rank",
    "impairments": " ".join([*IMPAIRMENTS, "reflection_db"]),
    "tolerances": " ".join([*TOLERANCES, "report_error_db"]),
}
"""The settings by topic, as the commands' help and the docs list them. Spaces separate the names."""

SCENARIOS: dict[str, dict[str, SettingValue]] = {
    "SIM-Downlink-v0": {},
    "SIM-Downlink-Sector-v0": {"channel": "sector"},
    "SIM-Downlink-Mobile-v0": {"channel": "sector", "speed_mps": 1.5, "switch_cost": 0.02, "episode_steps": 64},
    "SIM-Downlink-Testbed-v0": {"channel": "sector", **TOLERANCES, "report_error_db": 0.5},
}
"""For each env id, the settings in which its scenario differs from the defaults."""


def named_scenario(env_id: str, **settings: SettingValue) -> Scenario:
    """The scenario of a registered env.

    Args:
        env_id: An id of `SCENARIOS`, such as "SIM-Downlink-Sector-v0". It may have Gymnasium's prefix "sim_env:".
        **settings: Settings to change.

    Raises:
        InputError: If the id or a setting is unknown, or a value is refused.
    """
    known_id = resolve_name("env", env_id.removeprefix("sim_env:"), SCENARIOS)
    all_changes = SCENARIOS[known_id] | settings
    return Scenario().replace(**all_changes)
