"""One drop of users on one stack, and the scorer that every agent shares."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sim_env import users
from sim_env.errors import InputError, PhysicsWarning, require_array, require_whole
from sim_env.physics import power, rates
from sim_env.physics.channels import Channels
from sim_env.physics.grouping import rank_groups
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, SmallMatrices
from sim_env.physics.rates import Target
from sim_env.physics.sensitivity import CHANGE_TOLERANCE, Wave, trace
from sim_env.physics.stack import Stack, cached_stack
from sim_env.scenario import OBJECTIVES, Scenario

SERVED_RATE = 0.01
"""A user counts as served above this rate, in bit/s/Hz."""


def stack_of(scenario: Scenario) -> Stack:
    """The scenario's hardware, built once for each geometry. Warns if it can create energy."""
    s = scenario
    stack = cached_stack(s.grid, s.layers, s.users, s.atom_pitch, s.atom_size, s.thickness, s.layer_loss_db)
    if not stack.passive:
        warnings.warn(
            f"the stack is not passive: ‖W‖ = {stack.norm:.2f} with {s.layers} layers at pitch {s.atom_pitch:g}, "
            "so a pass between layers can create energy and the rates are too high to be physical",
            PhysicsWarning,
            stacklevel=1,
        )
    return stack


class Score(NamedTuple):
    """A configuration's forward pass, with the best powers for it and what they achieve."""

    wave: Wave
    powers: RealArray
    user_rates: RealArray
    objective: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A scored configuration."""

    codes: IntArray | None
    """Shape (L, N), or None for continuous phases."""
    phases: RealArray
    """Radians, shape (L, N)."""
    powers: RealArray
    """Watts, shape (K,)."""
    user_rates: RealArray
    """bit/s/Hz under statistical CSI, shape (K,)."""
    objective: float
    """The scenario's objective: by default the sum rate."""
    history: RealArray = field(default_factory=lambda: np.zeros(0))
    """The best objective so far, at a solver's start and after each of its iterations."""

    @property
    def sum_rate(self) -> float:
        """Unweighted sum of the users' rates, in bit/s/Hz."""
        return float(self.user_rates.sum())

    @property
    def configuration(self) -> np.ndarray:
        """The codes, or the phases if they are continuous. Shape (L, N)."""
        return self.phases if self.codes is None else self.codes

    @property
    def action(self) -> np.ndarray:
        """The env action that sets this configuration."""
        return action_of(self.configuration)


def action_of(configuration: np.ndarray) -> np.ndarray:
    """The flat env action for integer codes or float phases of shape (L, N)."""
    if configuration.dtype.kind == "i":
        return configuration.flatten()
    return ((configuration.ravel() / np.pi + 1) % 2 - 1).astype(np.float32)


def checked_codes(name: str, codes: np.ndarray, levels: int) -> IntArray:
    """A finite real array as new int64 codes."""
    if codes.dtype.kind == "f" and (codes != np.rint(codes)).any():
        raise InputError(f"{name} must hold whole numbers, got the fractional {codes[codes % 1 != 0][0]}")
    if codes.dtype.kind == "f":
        whole = codes.clip(-1, levels).astype(np.int64, order="C")
    else:
        whole = codes.astype(np.int64, order="C")
    if whole.view(np.uint64).max() >= levels:  # a negative code wraps round to a huge one
        bad = codes[(whole < 0) | (whole >= levels)][0]
        raise InputError(f"{name} is out of range: codes run from 0 to {levels - 1}, got {bad}")
    return whole


class Problem:
    """One drop of users on one stack. It scores a configuration without an episode.

    A configuration has shape (L, N). It holds codes, or phases in radians if `scenario.bits` is None.

    Args:
        scenario: The settings.
        channels: The users' statistics, as `Channels` or as covariances of shape (K, N, N).
        positions: Distance in metres and azimuth in degrees of each user, shape (K, 2).
            Without `channels`, the scenario's channel model is applied to them.
    """

    def __init__(self, scenario: Scenario, channels: Any = None, positions: Any = None) -> None:
        self.scenario = scenario
        self.positions = None if positions is None else users.checked_positions(scenario, positions)
        if channels is None:
            if self.positions is None:
                raise InputError("a problem needs channels or positions; Problem.draw draws the users")
            channels = users.channels_at(scenario, self.positions)
        self.channels = _checked_channels(scenario, channels)
        self.stack = stack_of(scenario)
        self.kind = OBJECTIVES.index(scenario.objective)
        self.weights = np.array(scenario.weights or np.ones(scenario.users), dtype=float)
        self._relative_weights = self.weights / self.weights.mean()
        self.budget = scenario.power_watts
        self.noise = scenario.noise_watts
        self.shape = scenario.shape
        self.levels = scenario.levels
        self._code_phasors = np.exp(2j * np.pi * np.arange(self.levels or 1) / (self.levels or 1))

    @classmethod
    def draw(cls, scenario: Scenario, seed: int | np.random.Generator | None = None) -> "Problem":
        """A random drop: the one that `env.reset(seed=seed)` draws."""
        return cls(scenario, positions=users.draw_positions(scenario, np.random.default_rng(seed)))

    @property
    def covariances(self) -> ComplexArray:
        """`R_k`, path loss included, shape (K, N, N)."""
        return self.channels.covariances

    def score(self, configuration: Any, powers: Any = None) -> Solution:
        """Score codes or phases, at the best powers for them unless `powers` (watts) are given."""
        checked = self.checked(configuration)
        return self.solution(checked, self.evaluate(checked, None if powers is None else self._checked_powers(powers)))

    def ergodic_rates(self, solution: Solution, draws: int = 10_000, seed: Any = 0) -> RealArray:
        """Each user's true ergodic rate by Monte Carlo, in bit/s/Hz, shape (K,)."""
        require_whole("draws", draws, 1, 10**7)
        with SmallMatrices(self.stack.atoms):
            output = self.stack.forward(np.exp(1j * solution.phases))[-1]
            rng = np.random.default_rng(seed)
            return rates.ergodic_rates(self.channels, output, solution.powers, self.noise, rng, draws)

    def upper_bound(self) -> float | None:
        """A bound on the sum rate if all users share one covariance up to scale, otherwise None."""
        if len(set(self.channels.owner[self.channels.scale > 0])) > 1:
            return None
        return rates.shared_channel_bound(self.stack, self.channels, self.budget, self.noise)

    def random_configuration(self, rng: np.random.Generator) -> np.ndarray:
        """Uniformly random codes or phases."""
        if self.levels is None:
            return rng.uniform(-np.pi, np.pi, self.shape)
        return rng.integers(self.levels, size=self.shape)

    def checked(self, configuration: Any) -> np.ndarray:
        """The caller's configuration as a new array: int64 codes or float64 phases."""
        name = "phases" if self.levels is None else "codes"
        array = require_array(name, configuration)
        if array.shape != self.shape:
            raise InputError(f"{name} must have shape {self.shape} (layers, atoms), got {array.shape}")
        return array.astype(float, order="C") if self.levels is None else checked_codes(name, array, self.levels)

    def _checked_powers(self, powers: Any) -> RealArray:
        array = require_array("powers", powers).astype(float)
        if array.shape != (self.scenario.users,):
            raise InputError(f"powers must have shape ({self.scenario.users},), got {array.shape}")
        if array.min() < 0 or array.sum() > self.budget * (1 + 1e-6):
            raise InputError(f"powers must not be negative or sum to more than {self.budget:g} W, got {array}")
        return array

    # The methods below are for solvers' inner loops, and do not check their arguments.

    def solution(self, configuration: np.ndarray, score: Score, history: Sequence[float] = ()) -> Solution:
        """A configuration and its score, in the form that users get."""
        codes = None if self.levels is None else configuration
        phases = self.phases(configuration)
        return Solution(codes, phases, score.powers, score.user_rates, score.objective, np.array(history))

    def phases(self, configuration: np.ndarray) -> RealArray:
        """A configuration in radians."""
        return configuration if self.levels is None else configuration * (2 * np.pi / self.levels)

    def phasors(self, configuration: np.ndarray) -> ComplexArray:
        """A configuration as `exp(jθ)`."""
        return np.exp(1j * configuration) if self.levels is None else self._code_phasors[configuration]

    def nearest(self, phases: RealArray) -> np.ndarray:
        """The configuration nearest to phases in radians."""
        if self.levels is None:
            return (phases + np.pi) % (2 * np.pi) - np.pi
        return np.rint(phases * (self.levels / (2 * np.pi))).astype(np.int64) % self.levels

    def trace(self, phasors: ComplexArray) -> Wave:
        """The forward pass."""
        return trace(self.stack, self.channels, phasors)

    def evaluate(self, configuration: np.ndarray, powers: RealArray | None = None) -> Score:
        """The scorer behind `score` and the env's reward."""
        return self.evaluate_wave(self.trace(self.phasors(configuration)), powers)

    def evaluate_wave(self, wave: Wave, powers: RealArray | None = None) -> Score:
        """`evaluate`, for a forward pass that is already made."""
        if powers is None:
            powers = power.allocate_power(self.kind, self.weights, wave.gains, self.budget, self.noise)
        user_rates = rates.user_rates(wave.gains, powers, self.noise)
        return Score(wave, powers, user_rates, rates.utility(self.kind, self.weights, user_rates))

    def equal_target(self, group: IntArray) -> Target:
        """The objective with the budget split equally over a group of users."""
        powers = np.zeros(self.scenario.users)
        powers[group] = self.budget / len(group)
        return Target(self.kind, self.weights, powers, self.noise)

    @functools.cached_property
    def everyone(self) -> Target:
        """The objective with the budget split equally over all users."""
        return self.equal_target(np.arange(self.scenario.users))

    def target(self, score: Score) -> Target:
        """The objective at a score's powers."""
        return Target(self.kind, self.weights, score.powers, self.noise)

    def smooth_target(self, score: Score) -> Target:
        """A smooth target at a score's powers whose gradient points where the objective's does.

        At balanced powers every user is the worst, so almost any change lowers the plain minimum.
        Max-min is therefore replaced by proportional fairness, weighted by each user's price.
        """
        if self.kind != rates.MAX_MIN:
            return self.target(score)
        prices = power.max_min_prices(score.wave.gains * (self.budget / self.noise), score.powers / self.budget)
        return Target(rates.PROPORTIONAL_FAIR, prices * len(prices), score.powers, self.noise)

    def guide(self, score: Score, group: IntArray) -> Target:
        """A weighted sum rate whose ascent leads to serving a group well. Its weights average 1.

        For the sum rate, the group shares the power equally. A fair objective serves everyone, and
        is replaced by its tangent.
        """
        if self.kind == rates.SUM_RATE:
            return self.equal_target(group)._replace(weights=self._relative_weights)
        slopes = self.smooth_target(score).weights * (score.powers > 0) / (score.user_rates + rates.RATE_FLOOR)
        return Target(rates.SUM_RATE, slopes / (slopes.mean() or 1.0), score.powers, self.noise)

    @functools.cached_property
    def groups(self) -> list[IntArray]:
        """Groups of users that are worth serving together, the most promising first."""
        if self.kind != rates.SUM_RATE:
            return [np.arange(self.scenario.users)]
        with SmallMatrices(self.stack.atoms):
            return rank_groups(self.stack, self.fast_channels, self.weights, self.budget / self.noise, self.levels)

    @functools.cached_property
    def fast_channels(self) -> Channels:
        """The channels in single precision, for the sensitivities."""
        return self.channels.truncated(CHANGE_TOLERANCE, self.stack.fast_dtype)


def _checked_channels(scenario: Scenario, channels: Any) -> Channels:
    wanted = (scenario.users, scenario.atom_count, scenario.atom_count)
    if isinstance(channels, Channels):
        shape: tuple[int, ...] = (channels.users, channels.atoms, channels.atoms)
    else:
        shape = require_array("covariances", channels, allow_complex=True).shape
    if shape != wanted:
        raise InputError(f"covariances must have shape {wanted} (users, atoms, atoms), got {shape}")
    return channels if isinstance(channels, Channels) else Channels.from_covariances(channels)
