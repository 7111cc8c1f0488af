"""What a search follows: targets at fixed powers, how they respond to each atom, and groups worth serving."""

import functools
from collections.abc import Sequence

import numpy as np

from sim_env.physics import phase_errors, power, rates, sensitivity
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, SmallMatrices, squared
from sim_env.physics.objectives import MAX_MIN, PROPORTIONAL_FAIR, RATE_FLOOR, SUM_RATE
from sim_env.physics.rates import Target
from sim_env.physics.sensitivity import Wave
from sim_env.scorer import Score, Scorer
from sim_env.search.grouping import SHORTLIST, GroupGuess


class Guidance(Scorer):
    """The scorer with the helpers that solvers and observations share."""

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
        Any other fair objective is replaced in the same way, weighted by its slope in each `ln(rate)`.
        """
        if self.kind in (SUM_RATE, PROPORTIONAL_FAIR):
            return self.target(score)
        if self.kind != MAX_MIN:
            slopes = rates.rate_slopes(self.kind, self.weights, score.user_rates) * score.user_rates
            return Target(PROPORTIONAL_FAIR, slopes / (slopes.mean() or 1.0), score.powers, self.noise)
        prices = power.max_min_prices(score.wave.gains * (self.budget / self.noise), score.powers / self.budget)
        return Target(PROPORTIONAL_FAIR, prices * len(prices), score.powers, self.noise)

    @functools.cached_property
    def _relative_weights(self) -> RealArray:
        return self.weights / self.weights.mean()

    def guide(self, score: Score, group: IntArray) -> Target:
        """A weighted sum rate whose ascent leads to serving a group well. Its weights average 1.

        For the sum rate, the group shares the power equally. A fair objective serves everyone, and
        is replaced by its tangent.
        """
        if self.kind == SUM_RATE:
            return self.equal_target(group)._replace(weights=self._relative_weights)
        slopes = self.smooth_target(score).weights * (score.powers > 0) / (score.user_rates + RATE_FLOOR)
        return Target(SUM_RATE, slopes / (slopes.mean() or 1.0), score.powers, self.noise)

    @functools.cached_property
    def group_guess(self) -> GroupGuess:
        """What the covariances show about which users suit each other."""
        gains = squared(self.responses)
        mean_gain = float(gains.mean()) if self.measured else 1.0
        snr = self.budget / self.noise * self.coherent_share * mean_gain**self.stack.layers
        useful = self.levels and self.levels * (float(abs(self.responses).mean() ** 2) / mean_gain) ** 2
        with SmallMatrices(self.stack.atoms):
            levels = useful if self.measured else self.levels
            return GroupGuess(self.stack, self.fast_channels, self.weights, snr, levels, self.coherence)

    @functools.cached_property
    def groups(self) -> list[IntArray]:
        """Groups of users that are worth serving together, the most promising first."""
        return self.group_guess.groups(SHORTLIST) if self.kind == SUM_RATE else [np.arange(self.scenario.users)]

    @functools.cached_property
    def _code_steps(self) -> ComplexArray:
        return sensitivity.code_steps(self.responses)

    def code_changes(self, codes: IntArray, wave: Wave, targets: Sequence[Target]) -> RealArray:
        """Each target's change when one code rises by a shift, shape (targets, L, N, levels)."""
        steps = self._code_steps[codes.ravel()] if self.measured else None
        return sensitivity.code_changes(
            self.stack, self.fast_channels, wave, targets, len(self.responses), steps, self.coherent_share
        )

    def log_gradient(self, wave: Wave, targets: Sequence[Target]) -> ComplexArray:
        """`φ ∂/∂φ` of the targets' sum for each atom's response φ. Phase errors count to first order."""
        stack, channels = self.stack, self.channels
        slopes = sensitivity.row_slopes(channels, wave, targets)
        gradient = sensitivity.log_gradient(stack, channels, wave, slopes)
        if self.coherence == 1:
            return gradient
        behind = np.array([rows for _, rows in stack.backward(channels.factor, wave.phasors)][::-1])
        arriving, gain = wave.fields / wave.phasors[:, None], squared(wave.phasors)
        diffuse = wave.phasors * phase_errors.diffuse_gradient(stack, wave.phasors, gain, arriving, behind, slopes)
        diffuse += ((slopes @ squared(behind)) * squared(wave.fields)).sum(axis=1)  # through the atom's own gain
        return self.coherent_share * gradient + phase_errors.scattered_once(stack.layers, self.coherence) * diffuse
