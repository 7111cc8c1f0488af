"""The link: from the mean gains to the best powers, the rates, the objective's value and its slopes.

A `Target` is the objective at fixed powers, in the form that the kernels take.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sim_env.physics import power, rates, sensitivity
from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray
from sim_env.physics.objectives import MAX_MIN, PROPORTIONAL_FAIR, RATE_FLOOR, SUM_RATE, utility
from sim_env.physics.phase_errors import Exact
from sim_env.physics.rates import LN2, Target
from sim_env.physics.sensitivity import Wave
from sim_env.physics.stack import Stack


class Score(NamedTuple):
    """A configuration's forward pass, with the best powers for it and what they achieve."""

    wave: Wave
    powers: RealArray
    user_rates: RealArray
    objective: float


class Link:
    """Any objective `Σ w_k worth(rate_k)` that is concave in the log powers, and so serves everyone.

    Attributes:
        kind, weights: The objective, as the kernels know it.
        budget, noise: Powers in watts.
    """

    selects_users = False
    """Whether it can pay to leave users out. Searches then choose a group."""
    has_kernels = True
    """Whether the kernels, and so the annealer's sweeps, serve its targets."""
    shared = True
    """Whether the streams share the budget. Otherwise each may use all of it."""

    def __init__(self, kind: int, weights: RealArray, budget: float, noise: float) -> None:
        self.kind, self.weights, self.budget, self.noise = kind, weights, budget, noise

    def score(self, wave: Wave, powers: RealArray | None = None) -> Score:
        """What a forward pass achieves, at the best powers unless they are given."""
        if powers is None:
            powers = power.allocate_power(self.kind, self.weights, wave.gains, self.budget, self.noise)
        user_rates = rates.user_rates(wave.gains, powers, self.noise)
        return Score(wave, powers, user_rates, utility(self.kind, self.weights, user_rates))

    def value(self, user_rates: RealArray) -> float:
        """The objective at these rates."""
        return utility(self.kind, self.weights, user_rates)

    def figures(self, score: Score) -> dict[str, float]:
        """The objective's own figures for the table."""
        return {}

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
        """Each user's mean rate over drawn fading and phase errors."""
        return errors.ergodic_rates(stack, channels, phasors, powers, self.noise, rng, draws)

    code_changes: Callable[..., RealArray] = staticmethod(sensitivity.code_changes)

    def shift_changes(self, guide: Target, after: RealArray) -> RealArray:
        """The change of a `guide` and of its signal, from the first of some gains to each. Shape (2, len(after))."""
        changes = np.empty((2, len(after)))
        rates.fill_shift_changes(after, guide.weights, guide.powers, guide.noise, changes)
        return changes

    def equal_target(self, group: IntArray) -> Target:
        """The objective with the budget split equally over a group of users."""
        powers = np.zeros(len(self.weights))
        powers[group] = self.budget / len(group)
        return Target(self.kind, self.weights, powers, self.noise)

    @functools.cached_property
    def everyone(self) -> Target:
        """The objective with the budget split equally over all users."""
        return self.equal_target(np.arange(len(self.weights)))

    def opening_target(self, group: IntArray) -> Target:
        """A smooth `equal_target`, for a search that has no codes yet."""
        return self.equal_target(group)._replace(kind=PROPORTIONAL_FAIR)

    def held(self, target: Target, wave: Wave) -> Target:
        """What a climb for a fixed target follows at a wave."""
        return target

    def target(self, score: Score) -> Target:
        """The objective at a score's powers."""
        return Target(self.kind, self.weights, score.powers, self.noise)

    def smooth_target(self, score: Score) -> Target:
        """A smooth target at a score's powers whose gradient points where the objective's does.

        It is proportional fairness, weighted by the objective's slope in each `ln(rate)`.
        """
        if self.kind == PROPORTIONAL_FAIR:
            return self.target(score)
        slopes = rates.rate_slopes(self.kind, self.weights, score.user_rates) * score.user_rates
        return Target(PROPORTIONAL_FAIR, slopes / (slopes.mean() or 1.0), score.powers, self.noise)

    def guide(self, score: Score, group: IntArray) -> Target:
        """A weighted sum rate whose ascent leads to serving a group well. Its weights average 1.

        Here everyone is served, and it is the objective's tangent.
        """
        slopes = self.smooth_target(score).weights * (score.powers > 0) / (score.user_rates + RATE_FLOOR)
        return Target(SUM_RATE, slopes / (slopes.mean() or 1.0), score.powers, self.noise)

    def tangent(self, score: Score) -> Target:
        """A score's powers, with the objective's slope in each served user's `ln SINR`, scaled to a mean of 1."""
        smooth = self.smooth_target(score)
        slopes = rates.rate_slopes(smooth.kind, smooth.weights, score.user_rates) * -np.expm1(-LN2 * score.user_rates)
        return Target(SUM_RATE, slopes / (slopes[score.powers > 0].mean() or 1.0), score.powers, self.noise)


class SumRate(Link):
    """The weighted sum rate."""

    selects_users = True

    def opening_target(self, group: IntArray) -> Target:
        return self.equal_target(group)

    def smooth_target(self, score: Score) -> Target:
        return self.target(score)

    @functools.cached_property
    def _relative_weights(self) -> RealArray:
        return self.weights / self.weights.mean()

    def guide(self, score: Score, group: IntArray) -> Target:
        """The group shares the power equally."""
        return self.equal_target(group)._replace(weights=self._relative_weights)


class PrecodedSumRate(SumRate):
    """The sum rate behind a precoder. Its directions suit the users whom it serves, so searches follow that choice."""

    def held(self, target: Target, wave: Wave) -> Target:
        return target._replace(powers=self.score(wave).powers)

    def guide(self, score: Score, group: IntArray) -> Target:
        return self.target(score)._replace(weights=self._relative_weights)


class MaxMin(Link):
    """The worst user's rate."""

    def smooth_target(self, score: Score) -> Target:
        """At balanced powers every user is the worst, and almost any change lowers the minimum. Prices weigh them."""
        prices = power.max_min_prices(score.wave.gains * (self.budget / self.noise), score.powers / self.budget)
        return Target(PROPORTIONAL_FAIR, prices * len(prices), score.powers, self.noise)


LINKS: dict[int, type[Link]] = {SUM_RATE: SumRate, MAX_MIN: MaxMin}
"""For the kinds of objective that need more than `Link`."""
