"""A wide band: the link of its subcarriers, which share the codes and the streams' powers.

Power and noise are spread evenly, so each subcarrier has the SNR that it would have alone with all of both. A user's
rate is its mean over the subcarriers, and so is a formula's value. Gains have shape (subcarriers, receivers, K).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sim_env.objectives.link import FormulaLink
from sim_env.physics import power, rates
from sim_env.physics.link import Link, Score
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray
from sim_env.physics.objectives import FORMULA, MAX_MIN, PROPORTIONAL_FAIR, RATE_FLOOR, SUM_RATE, utility
from sim_env.physics.power_search import best_shares
from sim_env.physics.rates import Target
from sim_env.physics.sensitivity import Wave


class BandWave(NamedTuple):
    """One configuration's forward pass at each subcarrier."""

    phasors: ComplexArray
    gains: RealArray
    tones: Sequence[Wave]


def fair_values(kind: int, weights: RealArray, user_rates: RealArray) -> RealArray:
    """`utility` of a fair objective, for a batch of rates (..., K)."""
    return user_rates.min(axis=-1) if kind == MAX_MIN else np.log(np.maximum(user_rates, RATE_FLOOR)) @ weights


class BandTarget(NamedTuple):
    """A `narrow` target over the band. It answers as that does."""

    narrow: Any

    @property
    def powers(self) -> RealArray:
        return self.narrow.powers

    @property
    def fair(self) -> bool:
        """Whether it is a function of the mean rates, and not itself a mean over the subcarriers."""
        return isinstance(self.narrow, Target) and self.narrow.kind in (PROPORTIONAL_FAIR, MAX_MIN)

    def user_rates(self, gains: RealArray) -> RealArray:
        return np.mean(list(map(self.narrow.user_rates, gains)), axis=0)

    def value(self, gains: RealArray) -> float:
        if self.fair:
            return utility(self.narrow.kind, self.narrow.weights, self.user_rates(gains))
        return sum(map(self.narrow.value, gains)) / len(gains)

    def tangent(self, gains: RealArray) -> Any:
        """A narrow target whose mean over the subcarriers has this one's slopes at these gains."""
        if not self.fair:
            return self.narrow
        slopes = rates.rate_slopes(self.narrow.kind, self.narrow.weights, self.user_rates(gains))
        return self.narrow._replace(kind=SUM_RATE, weights=slopes)

    def slopes(self, gains: RealArray) -> RealArray:
        return np.array(list(map(self.tangent(gains).slopes, gains))) / len(gains)

    def signal(self, boost: float = 1.0) -> "BandTarget":
        return BandTarget(self.narrow.signal(boost))

    def terms(self) -> list[Any]:
        """Narrow targets whose mean changes give this one's: itself, or each user's rate."""
        alone = np.eye(len(self.powers))
        return [self.narrow._replace(kind=SUM_RATE, weights=each) for each in alone] if self.fair else [self.narrow]

    def change(self, gains: RealArray, changes: RealArray) -> RealArray:
        """From the mean changes of the `terms`, along the first axis."""
        if not self.fair:
            return changes[0]
        kind, weights, before = self.narrow.kind, self.narrow.weights, self.user_rates(gains)
        return fair_values(kind, weights, before + np.moveaxis(changes, 0, -1)) - fair_values(kind, weights, before)


class BandLink(Link):
    """A `narrow` link over the band."""

    has_kernels = False

    def __init__(self, narrow: Link) -> None:
        super().__init__(narrow.kind, narrow.weights, narrow.budget, narrow.noise)
        self.narrow, self.selects_users, self.shared = narrow, narrow.selects_users, narrow.shared

    def _worth(self, gains: RealArray, powers: RealArray) -> RealArray:
        """The objective at each row of powers."""
        if isinstance(self.narrow, FormulaLink):
            return np.mean([self.narrow.formula.over_powers(tone / self.noise, powers) for tone in gains], axis=0)
        own = np.eye(powers.shape[1])
        sinr = powers @ (gains * own) / (powers @ (gains * (1 - own)).swapaxes(1, 2) + self.noise)
        return fair_values(self.kind, self.weights, np.log1p(sinr).mean(axis=0) / rates.LN2)

    def _best_powers(self, gains: RealArray) -> RealArray:
        if self.kind == SUM_RATE:
            return self.budget * power.band_shares(gains * (self.budget / self.noise), self.weights)
        return self.budget * best_shares(lambda x: self._worth(gains, self.budget * x), len(self.weights), self.shared)

    def score(self, wave: Any, powers: RealArray | None = None) -> Score:
        powers = self._best_powers(wave.gains) if powers is None else powers
        tones = [self.narrow.score(tone, powers) for tone in wave.tones]
        user_rates, mean = np.mean([t.user_rates for t in tones], axis=0), sum(t.objective for t in tones) / len(tones)
        return Score(wave, powers, user_rates, mean if self.kind == FORMULA else self.value(user_rates))

    def value(self, user_rates: RealArray) -> float:
        return self.narrow.value(user_rates)

    def figures(self, score: Any) -> dict[str, float]:
        tones = [self.narrow.figures(score._replace(wave=tone)) for tone in score.wave.tones]
        return {name: float(np.mean([each[name] for each in tones])) for name in tones[0]}

    @staticmethod
    def _narrowed(score: Score) -> Score:
        """With the mean gains, from which max-min takes its prices."""
        return score._replace(wave=score.wave._replace(gains=score.wave.gains.mean(axis=0)))

    def equal_target(self, group: IntArray) -> Any:
        return BandTarget(self.narrow.equal_target(group))

    def opening_target(self, group: IntArray) -> Any:
        return BandTarget(self.narrow.opening_target(group))

    def target(self, score: Score) -> Any:
        return BandTarget(self.narrow.target(score))

    def smooth_target(self, score: Score) -> Any:
        return BandTarget(self.narrow.smooth_target(self._narrowed(score)))

    tangent = smooth_target

    def guide(self, score: Score, group: IntArray) -> Any:
        return BandTarget(self.narrow.guide(self._narrowed(score), group))
