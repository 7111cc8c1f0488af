"""An objective as the scorer and the searches use it: bound to one scenario's weights, power budget and noise.

An `Objective` says only what is maximised. A `BoundObjective` also finds the best powers for it, and gives searches
their utilities. The two are separate classes so that a user's subclass of `Objective` is free to name its attributes.
There are two ways to bind one: `custom.py` serves any objective by calling it, and `compiled.py` is the fast path that
the built-in ones offer.
"""

import abc
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.physics.phase_errors import Exact
from sim_env.physics.stack import Stack
from sim_env.rates.utilities import Utility

if TYPE_CHECKING:
    from sim_env.system.scorer import Scorer


class Score(NamedTuple):
    """What one configuration achieves."""

    forward: SystemPass
    """Its forward pass."""
    powers: RealArray
    """The power of each stream in watts, shape (K,)."""
    user_rates: RealArray
    """Each user's rate in bit/s/Hz, shape (K,)."""
    objective: float
    """The value of the objective."""


class BoundObjective(abc.ABC):
    """From the mean gains to the best powers, the rates and the objective's value. It is `problem.objective`.

    Args:
        kind: The number by which the kernels and the observation know the objective.
        weights: The weight of each user, shape (K,).
        budget: The transmit power in watts.
        noise: The noise power at each user, in watts.
    """

    selects_users = False
    """Whether it can pay to leave users out. Searches then choose a group of users to serve."""
    shared_budget = True
    """Whether the streams share the budget. Otherwise each may use all of it."""
    is_compiled = False
    """Whether this is the objective's fast path. It then depends on the users' rates only, in closed form."""
    has_compiled_sweeps = False
    """Whether the annealer's compiled single-atom sweeps can score this system."""

    def __init__(self, kind: int, weights: RealArray, budget: float, noise: float) -> None:
        self.kind = kind
        self.weights = weights
        self.budget = budget
        self.noise = noise

    @property
    @abc.abstractmethod
    def narrowband(self) -> "NarrowbandObjective":
        """The objective of one subcarrier."""

    @abc.abstractmethod
    def score(self, forward: SystemPass, powers: RealArray | None = None) -> Score:
        """What a forward pass achieves.

        Args:
            forward: The forward pass of a configuration.
            powers: The power of each stream in watts, shape (K,). By default the best ones for these gains.
        """

    @abc.abstractmethod
    def value(self, user_rates: RealArray) -> float:
        """The objective at these rates in bit/s/Hz, shape (K,). One that needs more than the rates refuses."""

    def figures(self, score: Score) -> dict[str, float]:
        """The objective's own figures for a table, by name."""
        return {}

    def warn_if_flat(self, scorer: "Scorer") -> None:
        """Warn if the objective leaves a search of this drop no gradient to follow. A built-in one never does."""
        return

    # Utilities: the objective, or a stand-in for it, at fixed powers.

    @abc.abstractmethod
    def utility_at(self, score: Score) -> Utility:
        """The objective itself, at a score's powers."""

    @abc.abstractmethod
    def equal_power_utility(self, group: IntArray) -> Utility:
        """The objective itself, with the budget split equally over a group, given as the users' indices."""

    @functools.cached_property
    def all_users_utility(self) -> Utility:
        """The objective itself, with the budget split equally over all users."""
        return self.equal_power_utility(np.arange(len(self.weights)))

    def initial_utility(self, group: IntArray) -> Utility:
        """A smooth stand-in for `equal_power_utility`, for a search that has no codes yet."""
        return self.equal_power_utility(group)

    def smooth_utility(self, score: Score) -> Utility:
        """A smooth stand-in at a score's powers, whose gradient points where the objective's does."""
        return self.utility_at(score)

    def linearised_utility(self, score: Score) -> Utility:
        """A stand-in at a score's powers in the form that message passing follows."""
        return self.smooth_utility(score)

    def group_utility(self, score: Score, group: IntArray) -> Utility:
        """A stand-in whose ascent from a score leads to serving a group well. The observation shows its changes."""
        return self.equal_power_utility(group)

    def ascent_utility(self, utility: Utility, forward: SystemPass) -> Utility:
        """What a gradient ascent that set out with a fixed utility follows at a forward pass."""
        return utility


class NarrowbandObjective(BoundObjective):
    """A `BoundObjective` at one frequency. It also answers what a band asks of each of its subcarriers."""

    @property
    def narrowband(self) -> "NarrowbandObjective":
        """The objective of one subcarrier, which is this one."""
        return self

    @abc.abstractmethod
    def best_directions(self, forms: ComplexArray) -> ComplexArray:
        """The directions of the best digital precoder.

        Args:
            forms: The matrices with which a stream in the direction v, and with the whole budget, has the SNR
                `v^H forms[k] v` at receiver k. Shape (receivers, M, M).

        Returns:
            Unit vectors, shape (K, M).
        """

    @abc.abstractmethod
    def best_band_powers(self, gains: RealArray) -> RealArray:
        """The best powers for a band whose subcarriers share them.

        Args:
            gains: The mean gains at each subcarrier, shape (subcarriers, receivers, K).

        Returns:
            Watts, shape (K,).
        """

    @abc.abstractmethod
    def band_value(self, user_rates: RealArray, values: Sequence[float]) -> float:
        """The objective over a band, from the users' mean rates (K,) and the objective's value at each subcarrier."""

    @abc.abstractmethod
    def ergodic_rates(
        self,
        errors: Exact,
        stack: Stack,
        channels: Channels,
        phasors: ComplexArray,
        powers: RealArray,
        rng: np.random.Generator,
        draws: int,
    ) -> RealArray:
        """Each user's mean rate over drawn channel realisations and phase errors.

        Args:
            errors: The atoms' phase errors.
            stack: The hardware, with one feed for each stream.
            channels: The receivers' covariances.
            phasors: The atoms' nominal responses, shape (L, N).
            powers: The power of each stream in watts, shape (K,).
            rng: The source of the draws.
            draws: How many are averaged.

        Returns:
            bit/s/Hz, shape (K,).
        """

    @abc.abstractmethod
    def ergodic_rates_of_fields(
        self, channels: Channels, fields: ComplexArray, powers: RealArray, rng: np.random.Generator, draws: int
    ) -> RealArray:
        """`ergodic_rates` for streams that radiate fixed fields of shape (K, N), as antennas without a stack do."""

    @abc.abstractmethod
    def code_changes(
        self,
        stack: Stack,
        channels: Channels,
        forward: ForwardPass,
        utilities: Sequence[Utility],
        levels: int,
        steps: ComplexArray | None = None,
        coherent: float = 1.0,
    ) -> RealArray:
        """The exact change of each utility when one atom's code rises by a shift, modulo `levels`.

        Args:
            stack: The hardware.
            channels: The channels of `forward`, or a truncated copy of them.
            forward: The forward pass of the current codes.
            utilities: Utilities that this objective has made.
            levels: The number of codes.
            steps: The relative change of each atom's response for each shift, shape (L × N, levels). By default that
                of ideal atoms.
            coherent: The share of each gain that phase errors leave coherent.

        Returns:
            float32, shape (utilities, L, N, levels). Shift 0 changes nothing.
        """

    @abc.abstractmethod
    def shift_changes(self, utility: Utility, after: RealArray) -> RealArray:
        """The change of a `group_utility` for each shift of one atom.

        Args:
            utility: The utility.
            after: The mean gains after each shift, shape (shifts, receivers, K). The first are the current ones.

        Returns:
            Shape (2, shifts): the change with interference, and without it.
        """
