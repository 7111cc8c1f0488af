"""The spectrum of a wide band, whose subcarriers share the codes and the streams' powers.

Power and noise are spread evenly, so each subcarrier has the SNR that it would have alone with all of both. A user's
rate is its mean over the subcarriers, and so is the value of a custom objective. Gains have the shape
(subcarriers, receivers, K). Behind a precoder the subcarriers do not share the powers: see `precoded_band.py`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.objectives.bound import BoundObjective, NarrowbandObjective, Score
from sim_env.objectives.compiled import fair_values
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.physics.stack import Stack
from sim_env.rates.utilities import (
    MAX_MIN,
    PROPORTIONAL_FAIR,
    SUM_RATE,
    RateUtility,
    Utility,
    rate_gradient,
    utility_of_rates,
)
from sim_env.support import progress
from sim_env.system.spectrum import ChangesAtSubcarrier, GradientAtSubcarrier, Spectrum

if TYPE_CHECKING:
    from sim_env.system.scorer import Scorer


class BandPass(NamedTuple):
    """The forward pass of one configuration at each subcarrier."""

    phasors: ComplexArray
    """What each atom multiplies the wave by, shape (L, N). It is the same at all subcarriers."""
    gains: RealArray
    """The mean power gains, shape (subcarriers, receivers, K)."""
    subcarriers: Sequence[ForwardPass]
    """Each subcarrier's own forward pass."""

    @classmethod
    def of(cls, phasors: ComplexArray, passes: Sequence[ForwardPass]) -> "BandPass":
        """The forward pass of the band, from the atoms' responses and the pass at each subcarrier."""
        return cls(phasors, np.array([each.gains for each in passes]), passes)


class BandUtility(NamedTuple):
    """A `Utility` over the band.

    Most utilities are means over the subcarriers. A fair one is not: it is a function of the users' mean rates.
    """

    narrowband: Utility
    """The utility of one subcarrier."""
    subcarrier_powers: RealArray | None = None
    """If the subcarriers have powers of their own, those in watts, shape (subcarriers, K)."""

    def on_subcarrier(self, utility: Utility, index: int) -> Utility:
        """A narrowband utility, with the powers that hold on the subcarrier with this index."""
        if self.subcarrier_powers is None:
            return utility
        return cast(RateUtility, utility)._replace(powers=self.subcarrier_powers[index])  # any utility has `_replace`

    def _paired(self, utility: Utility, gains: RealArray) -> list[tuple[Utility, RealArray]]:
        """For each subcarrier, a narrowband utility with the powers there, and the gains there."""
        return [(self.on_subcarrier(utility, index), each) for index, each in enumerate(gains)]

    @property
    def powers(self) -> RealArray:
        """The power of each stream in watts, shape (K,)."""
        return self.narrowband.powers

    @property
    def fair(self) -> RateUtility | None:
        """The narrowband utility if it is proportional fairness or max-min, and otherwise None."""
        narrowband = self.narrowband
        if isinstance(narrowband, RateUtility) and narrowband.kind in (PROPORTIONAL_FAIR, MAX_MIN):
            return narrowband
        return None

    def user_rates(self, gains: RealArray) -> RealArray:
        """Each user's mean rate over the subcarriers, in bit/s/Hz, shape (K,)."""
        return np.mean([utility.user_rates(each) for utility, each in self._paired(self.narrowband, gains)], axis=0)

    def value(self, gains: RealArray) -> float:
        """The utility at these gains."""
        if fair := self.fair:
            return utility_of_rates(fair.kind, fair.weights, self.user_rates(gains))
        return sum(utility.value(each) for utility, each in self._paired(self.narrowband, gains)) / len(gains)

    def tangent(self, gains: RealArray) -> Utility:
        """A narrowband utility whose mean over the subcarriers has this one's gradient at these gains."""
        if fair := self.fair:
            by_rate = rate_gradient(fair.kind, fair.weights, self.user_rates(gains))
            return fair._replace(kind=SUM_RATE, weights=by_rate)
        return self.narrowband

    def gradient(self, gains: RealArray) -> RealArray:
        """The derivative with respect to each gain, in the shape of `gains`."""
        pairs = self._paired(self.tangent(gains), gains)
        return np.array([tangent.gradient(each) for tangent, each in pairs]) / len(gains)

    def without_interference(self, boost: float = 1.0) -> "BandUtility":
        """The same utility as if no stream disturbed another user, multiplied by `boost`."""
        return self._replace(narrowband=self.narrowband.without_interference(boost))

    def terms(self) -> list[Utility]:
        """The narrowband utilities from whose mean changes `change` finds this one's: itself, or each user's rate."""
        if fair := self.fair:
            return [fair._replace(kind=SUM_RATE, weights=one_user) for one_user in np.eye(len(self.powers))]
        return [self.narrowband]

    def change(self, gains: RealArray, changes: RealArray) -> RealArray:
        """The change of this utility.

        Args:
            gains: The gains before the change.
            changes: The change of each of the `terms`, averaged over the subcarriers. Shape (terms, ...).

        Returns:
            Shape (...).
        """
        if fair := self.fair:
            before = self.user_rates(gains)
            after = before + np.moveaxis(changes, 0, -1)
            return fair_values(fair.kind, fair.weights, after) - fair_values(fair.kind, fair.weights, before)
        return changes[0]


class BandObjective(BoundObjective):
    """Any objective over the band. `BoundObjective` describes each method.

    Args:
        narrowband: The objective of one subcarrier.
    """

    def __init__(self, narrowband: NarrowbandObjective) -> None:
        super().__init__(narrowband.kind, narrowband.weights, narrowband.budget, narrowband.noise)
        self._narrowband = narrowband
        self.selects_users = narrowband.selects_users
        self.shared_budget = narrowband.shared_budget
        self.is_compiled = narrowband.is_compiled

    @property
    def narrowband(self) -> NarrowbandObjective:
        return self._narrowband

    def score(self, forward: SystemPass, powers: RealArray | None = None) -> Score:
        if powers is None:
            powers = self.narrowband.best_band_powers(forward.gains)
        scores = [self.narrowband.score(each, powers) for each in cast(BandPass, forward).subcarriers]
        return self.combined(forward, powers, scores)

    def combined(self, forward: SystemPass, powers: RealArray, scores: Sequence[Score]) -> Score:
        """The band's score with this forward pass and these powers, shape (K,), from the score of each subcarrier."""
        user_rates = np.mean([each.user_rates for each in scores], axis=0)
        value = self.narrowband.band_value(user_rates, [each.objective for each in scores])
        return Score(forward, powers, user_rates, value)

    def subcarrier_scores(self, score: Score) -> list[Score]:
        """The score of each subcarrier, from the band's."""
        return [self.narrowband.score(each, score.powers) for each in cast(BandPass, score.forward).subcarriers]

    def value(self, user_rates: RealArray) -> float:
        return self.narrowband.value(user_rates)

    def figures(self, score: Score) -> dict[str, float]:
        """The mean of each figure over the subcarriers."""
        figures = [self.narrowband.figures(each) for each in self.subcarrier_scores(score)]
        return {name: float(np.mean([each[name] for each in figures])) for name in figures[0]}

    def warn_if_flat(self, scorer: "Scorer") -> None:
        self.narrowband.warn_if_flat(scorer)

    @staticmethod
    def _with_mean_gains(score: Score) -> Score:
        """A score with its gains averaged over the subcarriers. Max-min takes its dual variables from those."""
        forward = cast(BandPass, score.forward)
        return score._replace(forward=forward._replace(gains=forward.gains.mean(axis=0)))

    def utility_at(self, score: Score) -> BandUtility:
        return BandUtility(self.narrowband.utility_at(score))

    def equal_power_utility(self, group: IntArray) -> BandUtility:
        return BandUtility(self.narrowband.equal_power_utility(group))

    def initial_utility(self, group: IntArray) -> BandUtility:
        return BandUtility(self.narrowband.initial_utility(group))

    def smooth_utility(self, score: Score) -> BandUtility:
        return BandUtility(self.narrowband.smooth_utility(self._with_mean_gains(score)))

    def group_utility(self, score: Score, group: IntArray) -> BandUtility:
        return BandUtility(self.narrowband.group_utility(self._with_mean_gains(score), group))


class Band(Spectrum):
    """Many subcarriers. `Spectrum` describes each method.

    Args:
        channels: The receivers' covariances at each subcarrier.
        stacks: The hardware at each subcarrier.
    """

    def __init__(self, channels: Sequence[Channels], stacks: Sequence[Stack]) -> None:
        self._systems = list(zip(channels, stacks, strict=True))
        self._scorers: list[Scorer] = []

    def objective_over(self, narrowband: NarrowbandObjective) -> BandObjective:
        return BandObjective(narrowband)

    def subcarriers(self, scorer: "Scorer") -> Sequence["Scorer"]:
        if not self._scorers:
            self._scorers = [scorer.for_subcarrier(channels, stack) for channels, stack in self._systems]
        return self._scorers

    def forward(
        self, scorer: "Scorer", phasors: ComplexArray, exact: bool, directions: ComplexArray | None
    ) -> BandPass:
        subcarriers = progress.counted(self.subcarriers(scorer), "scoring the subcarriers")
        passes = [each.forward_at_carrier(phasors, exact, directions) for each in subcarriers]
        return BandPass.of(phasors, passes)

    def split(self, forward: SystemPass) -> Sequence[ForwardPass]:
        return cast(BandPass, forward).subcarriers

    def mean_gains(self, forward: SystemPass) -> RealArray:
        return forward.gains.mean(axis=0)

    def changes(
        self, scorer: "Scorer", forward: SystemPass, utilities: Sequence[Utility], at_subcarrier: ChangesAtSubcarrier
    ) -> RealArray:
        band_utilities = cast("Sequence[BandUtility]", utilities)
        terms = [utility.terms() for utility in band_utilities]
        subcarriers = scorer.with_subcarriers(forward)
        total = sum(
            at_subcarrier(subcarrier, own_pass, _on_subcarrier(band_utilities, terms, index))
            for index, (subcarrier, own_pass) in enumerate(subcarriers)
        )
        mean = np.asarray(total) / len(subcarriers)
        by_utility = np.split(mean, np.cumsum([len(each) for each in terms])[:-1])
        pairs = zip(band_utilities, by_utility, strict=True)
        return np.array([utility.change(forward.gains, changes) for utility, changes in pairs], np.float32)

    def gradient(
        self, scorer: "Scorer", forward: SystemPass, utilities: Sequence[Utility], at_subcarrier: GradientAtSubcarrier
    ) -> ComplexArray:
        band_utilities = cast("Sequence[BandUtility]", utilities)
        tangents = [[utility.tangent(forward.gains)] for utility in band_utilities]
        gradients = [
            at_subcarrier(subcarrier, own_pass, _on_subcarrier(band_utilities, tangents, index))
            for index, (subcarrier, own_pass) in enumerate(scorer.with_subcarriers(forward))
        ]
        return np.mean(gradients, axis=0)


def _on_subcarrier(utilities: Sequence[BandUtility], terms: Sequence[Sequence[Utility]], index: int) -> list[Utility]:
    """All narrowband terms of some utilities in one list, each with its utility's powers on one subcarrier."""
    pairs = zip(utilities, terms, strict=True)
    return [utility.on_subcarrier(term, index) for utility, own_terms in pairs for term in own_terms]
