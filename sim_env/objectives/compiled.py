"""The fast path of the built-in objectives, whose powers, rates and sensitivities come from compiled kernels."""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.objectives.bound import NarrowbandObjective, Score
from sim_env.physics import ergodic
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.physics.phase_errors import Exact
from sim_env.physics.stack import Stack
from sim_env.rates import sinr
from sim_env.rates.code_changes import code_changes, fill_shift_changes
from sim_env.rates.sinr import LN2
from sim_env.rates.utilities import (
    MAX_MIN,
    PROPORTIONAL_FAIR,
    RATE_FLOOR,
    SUM_RATE,
    RateUtility,
    Utility,
    rate_gradient,
    utility_of_rates,
)
from sim_env.transmitter import power, precoding
from sim_env.transmitter.power_search import best_shares


def fair_values(kind: int, weights: RealArray, user_rates: RealArray) -> RealArray:
    """`utility_of_rates` of proportional fairness or max-min, for a batch of rates of shape (..., K)."""
    if kind == MAX_MIN:
        return user_rates.min(axis=-1)
    return np.log(np.maximum(user_rates, RATE_FLOOR)) @ weights


def _with_mean_one(weights: RealArray) -> RealArray:
    """Weights divided by their mean, unless that is zero."""
    return weights / (weights.mean() or 1.0)


class CompiledObjective(NarrowbandObjective):
    """The base of all built-in objectives. Its `score` serves them all, and its utilities suit proportional fairness.

    `BoundObjective` describes the arguments and each method. All utilities here are `RateUtility`.
    """

    is_compiled = True
    has_compiled_sweeps = True

    def score(self, forward: SystemPass, powers: RealArray | None = None) -> Score:
        """Allocate the powers unless they are given, and compute the rates of equation (9) and their utility."""
        if powers is None:
            powers = power.allocate_power(self.kind, self.weights, forward.gains, self.budget, self.noise)
        user_rates = sinr.user_rates(forward.gains, powers, self.noise)
        return Score(forward, powers, user_rates, utility_of_rates(self.kind, self.weights, user_rates))

    def value(self, user_rates: RealArray) -> float:
        return utility_of_rates(self.kind, self.weights, user_rates)

    def best_directions(self, forms: ComplexArray) -> ComplexArray:
        return precoding.best_directions(self.kind, self.weights, forms)

    def best_band_powers(self, gains: RealArray) -> RealArray:
        own = np.eye(len(self.weights))

        def values_at(shares: RealArray) -> RealArray:
            """The objective for each row of shares of the budget."""
            powers = self.budget * shares
            signal = powers @ (gains * own)
            interference = powers @ (gains * (1 - own)).swapaxes(1, 2)
            mean_rates = np.log1p(signal / (interference + self.noise)).mean(axis=0) / LN2
            return fair_values(self.kind, self.weights, mean_rates)

        return self.budget * best_shares(values_at, len(self.weights), self.shared_budget)

    def band_value(self, user_rates: RealArray, values: Sequence[float]) -> float:
        """The objective of the users' mean rates."""
        return self.value(user_rates)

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
        return errors.ergodic_rates(stack, channels, phasors, powers, self.noise, rng, draws)

    def ergodic_rates_of_fields(
        self, channels: Channels, fields: ComplexArray, powers: RealArray, rng: np.random.Generator, draws: int
    ) -> RealArray:
        return ergodic.ergodic_rates(channels, fields, powers, self.noise, rng, draws)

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
        return code_changes(stack, channels, forward, cast("Sequence[RateUtility]", utilities), levels, steps, coherent)

    def shift_changes(self, utility: Utility, after: RealArray) -> RealArray:
        _, weights, powers, noise = cast(RateUtility, utility)
        changes = np.empty((2, len(after)))
        fill_shift_changes(after, weights, powers, noise, changes)
        return changes

    def utility_at(self, score: Score) -> RateUtility:
        return RateUtility(self.kind, self.weights, score.powers, self.noise)

    def equal_power_utility(self, group: IntArray) -> RateUtility:
        powers = np.zeros(len(self.weights))
        powers[group] = self.budget / len(group)
        return RateUtility(self.kind, self.weights, powers, self.noise)

    def initial_utility(self, group: IntArray) -> RateUtility:
        """Proportional fairness at equal powers."""
        return self.equal_power_utility(group)._replace(kind=PROPORTIONAL_FAIR)

    def smooth_utility(self, score: Score) -> RateUtility:
        """Proportional fairness, weighted by the objective's derivative with respect to each `ln(rate)`."""
        if self.kind == PROPORTIONAL_FAIR:
            return self.utility_at(score)
        by_log_rate = rate_gradient(self.kind, self.weights, score.user_rates) * score.user_rates
        return RateUtility(PROPORTIONAL_FAIR, _with_mean_one(by_log_rate), score.powers, self.noise)

    def group_utility(self, score: Score, group: IntArray) -> RateUtility:
        """The weighted sum rate that is tangent to the objective. Everyone is served, so the group plays no part."""
        by_rate = self.smooth_utility(score).weights * (score.powers > 0) / (score.user_rates + RATE_FLOOR)
        return RateUtility(SUM_RATE, _with_mean_one(by_rate), score.powers, self.noise)

    def linearised_utility(self, score: Score) -> RateUtility:
        """A weighted sum rate. The weights are the derivatives in `ln(SINR)`, with a mean of 1 over those served."""
        smooth = self.smooth_utility(score)
        by_rate = rate_gradient(smooth.kind, smooth.weights, score.user_rates)
        by_log_sinr = by_rate * -np.expm1(-LN2 * score.user_rates)  # the factor is SINR / (1 + SINR)
        weights = by_log_sinr / (by_log_sinr[score.powers > 0].mean() or 1.0)
        return RateUtility(SUM_RATE, weights, score.powers, self.noise)


class CompiledSumRate(CompiledObjective):
    """The weighted sum rate. It is smooth, and may leave users out."""

    selects_users = True

    def best_band_powers(self, gains: RealArray) -> RealArray:
        return self.budget * power.band_shares(gains * (self.budget / self.noise), self.weights)

    def initial_utility(self, group: IntArray) -> RateUtility:
        return self.equal_power_utility(group)

    def smooth_utility(self, score: Score) -> RateUtility:
        return self.utility_at(score)

    @functools.cached_property
    def _relative_weights(self) -> RealArray:
        return self.weights / self.weights.mean()

    def group_utility(self, score: Score, group: IntArray) -> RateUtility:
        """The group's weighted sum rate at equal powers."""
        return self.equal_power_utility(group)._replace(weights=self._relative_weights)


class PrecodedSumRate(CompiledSumRate):
    """The weighted sum rate behind a precoder.

    The precoder's directions suit the users whom it serves, so searches follow its powers and not equal ones.
    """

    def ascent_utility(self, utility: Utility, forward: SystemPass) -> RateUtility:
        return cast(RateUtility, utility)._replace(powers=self.score(forward).powers)

    def group_utility(self, score: Score, group: IntArray) -> RateUtility:
        return self.utility_at(score)._replace(weights=self._relative_weights)


class CompiledMaxMin(CompiledObjective):
    """The worst user's rate."""

    def smooth_utility(self, score: Score) -> RateUtility:
        """Proportional fairness, weighted by the dual variables of the max-min power allocation.

        At the best powers all rates are equal, so almost any change lowers the minimum. Once the powers are balanced
        again, a user's gain counts in proportion to its dual variable.
        """
        snr = score.forward.gains * (self.budget / self.noise)
        duals = power.max_min_duals(snr, score.powers / self.budget)
        return RateUtility(PROPORTIONAL_FAIR, duals * len(duals), score.powers, self.noise)
