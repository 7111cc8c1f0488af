"""`Problem`: one drop of users on one stack, as users meet it.

A drop is one placement of the users, with the channel statistics that follow from it. `Problem.score` checks every
argument. It leaves the arithmetic to the base class `Scorer`, whose methods, such as `evaluate`, check nothing.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sim_env.channels import users
from sim_env.channels.covariances import Channels
from sim_env.channels.placement import checked_positions, draw_placement
from sim_env.errors import InputError, require_array, require_whole, resolve_name
from sim_env.numerics.arrays import ComplexArray, Configuration, RealArray
from sim_env.numerics.blas import SmallMatrices
from sim_env.numerics.memory import require_matrices
from sim_env.physics.stack import Stack
from sim_env.rates.bounds import shared_channel_bound
from sim_env.settings.pairs import OWN_CHANNELS, require_pairs
from sim_env.settings.scenario import SYSTEMS, Scenario
from sim_env.support import progress
from sim_env.system import energy
from sim_env.system.hardware import require_band_stack, stack_of
from sim_env.system.power_rules import BEST_POWERS, POWER_RULES
from sim_env.system.scorer import Scorer
from sim_env.system.solution import Solution, checked_codes
from sim_env.transmitter import precoding
from sim_env.transmitter.base import Transmission

Seed = int | np.random.Generator | None
"""A seed, or a generator to draw from."""

_MAX_DRAWS = 10**7
"""The most channel realisations that `ergodic_rates` averages."""
_BUDGET_ROUNDING = 1e-6
"""The share by which given powers may exceed the budget, so that rounded ones pass."""
_MATRICES_PER_COVARIANCE = 2
"""Matrices over all pairs of atoms that are held for each receiver while the dense covariances are formed."""


class Problem(Scorer):
    """One drop of users on one stack: an instance of the paper's problem (11).

    It scores a configuration without an episode. A configuration is the setting of every atom, of shape (L, N). It
    holds integer codes, or phases in radians if `scenario.bits` is None.

    Args:
        scenario: The settings.
        channels: The users' statistics, as `Channels` or as covariances `R_k` of shape (K, N, N), path gain included.
            An objective's listeners follow the users, here and in `positions`.
        positions: Distance in metres and azimuth in degrees of each user, shape (K, 2).
            Without `channels`, the scenario's channel model is applied to them.
        stack: Hardware that is already built, in place of the scenario's. A band accepts only the scenario's own.
        fading: Under instantaneous knowledge, the seed of the channel realisation. By default it follows from the
            positions.

    Attributes:
        scenario: The settings.
        shape: The shape (L, N) of a configuration.
        positions: Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2). None if the problem
            was made from channels alone.
        stack: The fixed hardware. `stack.feed.T` is W1, of shape (N, M), and `stack.between` is W, of shape (N, N).
        channels: The covariances as low-rank factors. `covariances` gives them as matrices.
        atoms: The part that turns codes into phases, with `atoms.phases(codes)` and `atoms.nearest(phases)`.
        transmitter: The part that sends the streams, with powers alone or with a precoder.
        objective: The part that finds the best powers, and gives the rates and the objective's value.
        spectrum: The part that repeats the scoring for each subcarrier.

    Raises:
        InputError: If neither channels nor positions are given, or if they do not fit the scenario.

    Warns:
        PhysicsWarning: If the scenario's hardware or these channels can create energy.

    Example:
        >>> problem = Problem.draw(Scenario(users=3, atoms=16, layers=2), seed=0)
        >>> codes = problem.random_configuration(np.random.default_rng(0))
        >>> codes.shape
        (2, 16)
        >>> best = problem.score(codes)  # at the best powers for these codes
        >>> equal = problem.score(codes, powers=[1 / 3] * 3)  # in watts
        >>> best.sum_rate > equal.sum_rate
        True
    """

    def __init__(
        self,
        scenario: Scenario,
        channels: Channels | ArrayLike | None = None,
        positions: ArrayLike | None = None,
        *,
        stack: Stack | None = None,
        fading: Seed | list[int] = None,
    ) -> None:
        has_own_channels = channels is not None
        is_from_other_problem = stack is not None and isinstance(channels, Channels)

        self.positions = None if positions is None else checked_positions(scenario, positions)
        if channels is None:
            if self.positions is None:
                raise InputError("a problem needs channels or positions; Problem.draw draws the users")
            channels = users.channels_at(scenario, self.positions)
        statistics = _checked_channels(scenario, channels)
        known_channels = users.known_channels(scenario, statistics, self.positions, fading)

        if not is_from_other_problem:  # the other problem has already warned of its channels
            energy.warn(energy.channel_sources(scenario, statistics, own=has_own_channels))
        if stack is not None and scenario.bandwidth:
            require_band_stack(scenario, stack)
        super().__init__(scenario, known_channels, stack or stack_of(scenario))
        self.objective.warn_if_flat(self)

    @classmethod
    def draw(cls, scenario: Scenario, seed: Seed = None) -> "Problem":
        """A random drop of the scenario's users: the same one that `env.reset(seed=seed)` draws."""
        placement = draw_placement(scenario, np.random.default_rng(seed))
        return cls(scenario, positions=placement.positions, fading=placement.realisation_seed)

    @property
    def covariances(self) -> ComplexArray:
        """Each receiver's covariance `R_k = E[h_k h_k^H]`, path gain included. Shape (receivers, N, N)."""
        matrices = _MATRICES_PER_COVARIANCE * self.channels.users
        require_matrices("the covariances", self.scenario, matrices, "read their factors in .channels")
        return self.channels.covariances

    # Scoring.

    def score(
        self, configuration: ArrayLike, powers: ArrayLike | None = None, precoder: ArrayLike | None = None
    ) -> Solution:
        """Score a configuration, by the rates of equation (9).

        Args:
            configuration: Codes, or phases in radians, shape (L, N).
            powers: The power `p_k²` of each stream in watts, shape (K,), or the name of a rule that chooses them:
                "equal", "water-filling" or "best". By default the best ones for this configuration.
            precoder: Takes the place of `powers` if the scenario has a digital precoder. Shape (M, K), with the
                streams' powers in watts as its columns' squared norms. Over a band it is (subcarriers, M, K), or (M, K)
                for the same on all. By default the best one.

        Returns:
            The configuration with its powers, the users' rates and the objective's value.

        Raises:
            InputError: If an array has the wrong shape, a code is out of range, or the powers exceed the budget.
        """
        checked = self.checked(configuration)
        if isinstance(powers, str):
            rule = resolve_name("rule for the powers", powers, (BEST_POWERS, *POWER_RULES))
            powers = None if rule == BEST_POWERS else POWER_RULES[rule](self, self.forward(self.atoms.phasors(checked)))
        if powers is not None and not self.transmitter.has_fixed_feed:
            raise InputError(
                "powers alone do not fix a precoder: give precoder=, whose columns' squared norms they are"
            )
        if precoder is not None:
            directions, stream_powers = precoding.split(self._checked_precoder(precoder))
            for at_one_subcarrier in np.atleast_2d(stream_powers):
                self._checked_powers(at_one_subcarrier)
            forward = self.forward(self.atoms.phasors(checked), exact=True, directions=directions)
            score = self.objective.score(forward, stream_powers)
        elif powers is not None:
            score = self.evaluate(checked, self._checked_powers(powers))
        else:
            score = self.evaluate(checked)
        return self.solution(checked, score)

    def ergodic_rates(self, solution: Solution, draws: int = 10_000, seed: Seed = 0) -> RealArray:
        """Each user's ergodic rate `E[log2(1 + SINR_k)]`, by Monte Carlo over channel realisations and phase errors.

        This is the rate that equation (9), and so `Solution.user_rates`, approximates from the mean gains.

        Args:
            solution: The configuration, with its powers or its precoder.
            draws: The number of channel realisations. They are shared out among the subcarriers.
            seed: The seed of the draws.

        Returns:
            bit/s/Hz, shape (K,).
        """
        require_whole("draws", draws, 1, _MAX_DRAWS)
        subcarriers = self.subcarriers
        draws_each = math.ceil(draws / len(subcarriers))
        phasors = self.phasors_of(solution)
        rng = np.random.default_rng(seed)
        sent = transmissions_of(self, solution)
        rates_by_subcarrier = []
        with SmallMatrices(self.stack.atoms):
            for index, subcarrier in enumerate(progress.counted(subcarriers, "drawing the subcarriers' ergodic rates")):
                stack = fed_stack(subcarrier.stack, sent[index])
                rates = subcarrier.objective.narrowband.ergodic_rates(
                    self.atoms.errors, stack, subcarrier.channels, phasors, sent[index].powers, rng, draws_each
                )
                rates_by_subcarrier.append(rates)
        return np.mean(rates_by_subcarrier, axis=0)

    def upper_bound(self) -> float | None:
        """A sum rate that no configuration exceeds, for users who share one covariance up to scale, as in the paper.

        Returns:
            The bound in bit/s/Hz, or None where it does not hold: for users with different covariances, for a custom
            objective, a precoder or a band, and for reflections, whose waves can resonate and so exceed it.
        """
        if not self.objective.is_compiled or self.scenario.systems:
            return None
        distinct_covariances = set(self.channels.owner[self.channels.scale > 0])
        if len(distinct_covariances) > 1:
            return None
        best_code_gain_db = max(self.scenario.code_gains_db or [0])
        atoms_gain = 10 ** (best_code_gain_db * self.stack.layers / 10)
        return shared_channel_bound(self.stack, self.channels, atoms_gain * self.objective.budget, self.objective.noise)

    # Configurations.

    def random_configuration(self, rng: np.random.Generator) -> Configuration:
        """Uniformly random codes or phases from a generator, shape (L, N)."""
        return self.atoms.random(rng, self.shape)

    def phasors_of(self, solution: Solution) -> ComplexArray:
        """What each atom of this hardware multiplies the wave by, when it is set as in a solution. Shape (L, N)."""
        if self.atoms.table is None:  # without a measured table, an atom applies just the phase that it is set to
            return np.exp(1j * solution.phases)
        return self.atoms.phasors(self.checked(solution.configuration))

    def checked(self, configuration: ArrayLike) -> Configuration:
        """The caller's configuration as a new array of shape (L, N): int64 codes, or float64 phases in radians.

        Raises:
            InputError: If it has another shape, is not finite, or holds a code that is fractional or out of range.
        """
        levels = self.atoms.levels
        name = "phases" if levels is None else "codes"
        array = require_array(name, configuration)
        if array.shape != self.shape:
            raise InputError(f"{name} must have shape {self.shape} (layers, atoms), got {array.shape}")
        if levels is None:
            return array.astype(float, order="C")
        return checked_codes(name, array, levels)

    # Other problems with the same users.

    def copy(self) -> "Problem":
        """The same problem, sharing nothing that can be changed."""
        return Problem(self.scenario, copy.deepcopy(self.channels), self.positions, stack=copy.copy(self.stack))

    def ideal(self) -> "Problem":
        """The same users and stack with ideal atoms, which have no phase errors and no measured gains or phases."""
        return Problem(self.scenario.ideal(), self.channels, self.positions, stack=self.stack)

    def for_sum_rate(self) -> "Problem":
        """The same users and hardware with the unweighted sum rate as the objective, and without any listeners."""
        scenario = self.scenario.with_built_in_objective("sum-rate")
        user_indices = np.arange(self.scenario.users)
        positions = None if self.positions is None else self.positions[user_indices]
        return Problem(scenario, self.channels.of_users(user_indices), positions, stack=self.stack)

    def plain(self, *without: str) -> "Problem":
        """The same users on a system that is closer to the paper's, for a solver that cannot handle this one.

        Args:
            *without: What to take away, among "precoder", "bandwidth" and "reflection_db". By default all three.
                Without its precoder, each stream has one antenna. Those antennas are spread evenly over the array.
        """
        settings: dict[str, object] = {}
        for name in without or SYSTEMS:
            settings |= SYSTEMS[name]
        stack = self.stack
        if "reflection_db" in settings:
            stack = getattr(stack, "direct", stack)  # only a stack with reflections has a direct part
        if "precoder" in settings:
            antennas = self.scenario.antenna_count
            antenna_of_stream = np.linspace(0, antennas - 1, self.scenario.users).round().astype(int)
            stack = stack.with_directions(np.eye(antennas)[antenna_of_stream])
        return Problem(self.scenario.replace(**settings), self.channels, self.positions, stack=stack)

    # Checks of what the caller gives to `score`.

    def _checked_precoder(self, precoder: ArrayLike) -> ComplexArray:
        """The caller's precoder as a new complex array of shape (M, K), or over a band (subcarriers, M, K)."""
        array = require_array("precoder", precoder, allow_complex=True).astype(complex)
        if self.transmitter.has_fixed_feed:
            raise InputError("this scenario has no precoder: set precoder='digital'")
        wanted_shape = (self.scenario.antenna_count, self.scenario.users)
        band_shape = (len(self.subcarriers), *wanted_shape) if self.scenario.bandwidth else wanted_shape
        if array.shape not in (wanted_shape, band_shape):
            for_a_band = f", or {band_shape} with one for each subcarrier" if self.scenario.bandwidth else ""
            raise InputError(
                f"precoder must have shape {wanted_shape} (antennas, users){for_a_band}, got {array.shape}"
            )
        return np.array(np.broadcast_to(array, band_shape))

    def _checked_powers(self, powers: ArrayLike) -> RealArray:
        """The caller's powers in watts as a new array of shape (K,), if they meet the constraints of problem (11)."""
        array = require_array("powers", powers).astype(float)
        if array.shape != (self.scenario.users,):
            raise InputError(f"powers must have shape ({self.scenario.users},), got {array.shape}")
        budget = self.objective.budget
        is_shared = self.objective.shared_budget
        used = array.sum() if is_shared else array.max()
        if array.min() < 0 or used > budget * (1 + _BUDGET_ROUNDING):
            verb = "sum to" if is_shared else "be"
            raise InputError(f"powers must not be negative or {verb} more than {budget:g} W, got {array}")
        return array


def transmissions_of(problem: Problem, solution: Solution) -> Sequence[Transmission]:
    """What a solution sends on each of a problem's subcarriers."""
    transmission = Transmission(solution.powers, solution.precoder)
    if solution.precoder is None:
        return [transmission] * len(problem.subcarriers)
    return problem.transmitter.at_subcarriers(transmission, len(problem.subcarriers))


def fed_stack(stack: Stack, solution: Solution | Transmission) -> Stack:
    """The stack as a solution's streams see it, with one feed for each stream.

    Args:
        stack: The hardware, with one feed for each antenna.
        solution: What is sent at one frequency. The directions of any precoder combine the antennas' feeds.
    """
    if solution.precoder is None:
        return stack
    directions, _ = precoding.split(solution.precoder)
    return stack.with_directions(directions)


def _checked_channels(scenario: Scenario, channels: Channels | ArrayLike) -> Channels:
    """The caller's statistics as `Channels`, if they fit the scenario's receivers, atoms and subcarriers."""
    if scenario.bandwidth and not _covers_band(scenario, channels):
        require_pairs(scenario, OWN_CHANNELS)  # which refuses a band, and gives the cause
    if isinstance(channels, Channels):
        _require_covariance_shape(scenario, (channels.users, channels.atoms, channels.atoms))
        return channels
    covariances = require_array("covariances", channels, allow_complex=True)
    _require_covariance_shape(scenario, covariances.shape)
    return Channels.from_covariances(covariances)


def _covers_band(scenario: Scenario, channels: Channels | ArrayLike) -> bool:
    """Whether the channels hold the statistics at just the scenario's subcarriers, as those of a channel model do."""
    distinct_frequencies = tuple(dict.fromkeys(scenario.frequencies))
    return isinstance(channels, Channels) and tuple(channels.subcarriers) == distinct_frequencies


def _require_covariance_shape(scenario: Scenario, shape: tuple[int, ...]) -> None:
    wanted_shape = (scenario.receivers, scenario.atom_count, scenario.atom_count)
    if shape != wanted_shape:
        has_listeners = scenario.receivers > scenario.users
        for_whom = f", for {scenario.receivers_in_words}" if has_listeners else ""
        raise InputError(f"covariances must have shape {wanted_shape} (users, atoms, atoms){for_whom}, got {shape}")
