"""A digital precoder over a band: the spectrum, the objective and the transmitter for that pair.

The subcarriers share the codes and nothing else. Each has its own precoder, with its own powers within the whole
budget, which stands for an equal share of both the power and the noise. Each precoder is the best one for the objective
on its subcarrier alone. That is also best for the band under the sum rate and under a custom objective, since those are
means over the subcarriers. Under a fair objective it is a lower bound: the users cannot take turns on the subcarriers.

Where one number for each stream is asked for, as in `Solution.powers`, it is the stream's mean power.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.objectives.bound import NarrowbandObjective, Score
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.rates.utilities import Utility
from sim_env.support import progress
from sim_env.system.band import Band, BandObjective, BandPass, BandUtility
from sim_env.transmitter import precoding
from sim_env.transmitter.base import DigitalPrecoder, Transmission, precoded_transmission
from sim_env.transmitter.wmmse import MseTerms

if TYPE_CHECKING:
    from sim_env.system.scorer import Scorer


class PoweredBandPass(NamedTuple):
    """A `BandPass` whose powers have been chosen. It has the same fields, and then those powers."""

    phasors: ComplexArray
    """What each atom multiplies the wave by, shape (L, N)."""
    gains: RealArray
    """The mean power gains, shape (subcarriers, receivers, K)."""
    subcarriers: Sequence[ForwardPass]
    """Each subcarrier's own forward pass, with its directions."""
    powers: RealArray
    """The power of each stream on each subcarrier in watts, shape (subcarriers, K)."""


def _with_powers(forward: SystemPass, powers: RealArray) -> PoweredBandPass:
    """A band's forward pass, together with powers of shape (subcarriers, K)."""
    return PoweredBandPass(forward.phasors, forward.gains, cast(BandPass, forward).subcarriers, powers)


class PrecodedBandObjective(BandObjective):
    """Any objective over a band whose subcarriers have their own powers. `BoundObjective` describes each method."""

    def score(self, forward: SystemPass, powers: RealArray | None = None) -> Score:
        """What a forward pass achieves. Given `powers` have the shape (subcarriers, K), or (K,) for all alike."""
        passes = cast(BandPass, forward).subcarriers
        if powers is None:
            scores = [self.narrowband.score(each) for each in passes]
        else:
            rows = np.array(np.broadcast_to(powers, (len(passes), len(self.weights))))
            scores = [self.narrowband.score(each, row) for each, row in zip(passes, rows, strict=True)]
        used_powers = np.array([each.powers for each in scores])
        return self.combined(_with_powers(forward, used_powers), used_powers.mean(axis=0), scores)

    def subcarrier_scores(self, score: Score) -> list[Score]:
        forward = cast(PoweredBandPass, score.forward)
        pairs = zip(forward.subcarriers, forward.powers, strict=True)
        return [self.narrowband.score(each, powers) for each, powers in pairs]

    @staticmethod
    def _at_powers_of(score: Score, utility: BandUtility) -> BandUtility:
        """A utility with the powers that a score has on each subcarrier, in place of their mean."""
        return utility._replace(subcarrier_powers=cast(PoweredBandPass, score.forward).powers)

    def utility_at(self, score: Score) -> BandUtility:
        return self._at_powers_of(score, super().utility_at(score))

    def smooth_utility(self, score: Score) -> BandUtility:
        return self._at_powers_of(score, super().smooth_utility(score))

    def group_utility(self, score: Score, group: IntArray) -> BandUtility:
        return self._at_powers_of(score, super().group_utility(score, group))

    def linearised_utility(self, score: Score) -> BandUtility:
        """At the mean powers, since message passing looks at only a few of the subcarriers."""
        return super().smooth_utility(score)

    def ascent_utility(self, utility: Utility, forward: SystemPass) -> BandUtility:
        band_utility = cast(BandUtility, utility)
        followed = [
            self.narrowband.ascent_utility(band_utility.on_subcarrier(band_utility.narrowband, index), each)
            for index, each in enumerate(cast(BandPass, forward).subcarriers)
        ]
        return band_utility._replace(subcarrier_powers=np.array([each.powers for each in followed]))


class PrecodedBand(Band):
    """Many subcarriers, each with its own precoder. `Spectrum` describes each method."""

    def objective_over(self, narrowband: NarrowbandObjective) -> PrecodedBandObjective:
        return PrecodedBandObjective(narrowband)

    def forward(
        self, scorer: "Scorer", phasors: ComplexArray, exact: bool, directions: ComplexArray | None
    ) -> BandPass:
        """The forward pass. Given `directions` have the shape (subcarriers, K, M)."""
        subcarriers = progress.counted(self.subcarriers(scorer), "scoring the subcarriers")
        passes = [
            subcarrier.forward_at_carrier(phasors, exact, None if directions is None else directions[index])
            for index, subcarrier in enumerate(subcarriers)
        ]
        return BandPass.of(phasors, passes)


class SubcarrierPrecoders(DigitalPrecoder):
    """A `DigitalPrecoder` on each subcarrier. `Transmitter` describes each method.

    Its precoders have the shape (subcarriers, M, K). It reads the powers from the forward pass, which has those of each
    subcarrier, and not from the argument `powers`, which is their mean.

    Args:
        subcarriers: Their number.
    """

    def __init__(self, subcarriers: int) -> None:
        self._subcarriers = subcarriers

    @property
    def narrowband(self) -> DigitalPrecoder:
        return DigitalPrecoder()

    def at_subcarriers(self, transmission: Transmission, count: int) -> Sequence[Transmission]:
        assert transmission.precoder is not None
        precoders = np.broadcast_to(transmission.precoder, (count, *transmission.precoder.shape[-2:]))
        return [precoded_transmission(precoder) for precoder in precoders]

    def precoder(self, forward: SystemPass, powers: RealArray) -> ComplexArray:
        band = cast(PoweredBandPass, forward)
        pairs = zip(band.subcarriers, band.powers, strict=True)
        return np.array([self.narrowband.precoder(each, own_powers) for each, own_powers in pairs])

    def initial_transmission(self, feed: ComplexArray, powers: RealArray) -> Transmission:
        return _joined([self.narrowband.initial_transmission(feed, powers)] * self._subcarriers)

    def forward_with(self, scorer: "Scorer", forward: SystemPass, transmission: Transmission) -> SystemPass:
        assert transmission.precoder is not None
        directions, powers = precoding.split(transmission.precoder)
        return _with_powers(scorer.forward(forward.phasors, directions=directions), powers)

    def wmmse_step(self, subcarriers: Sequence[MseTerms], budget: float) -> Transmission:
        return _joined([self.narrowband.wmmse_step([terms], budget) for terms in subcarriers])


def _joined(transmissions: Sequence[Transmission]) -> Transmission:
    """The transmission over the band, from that of each subcarrier."""
    mean_powers = np.mean([each.powers for each in transmissions], axis=0)
    return Transmission(mean_powers, np.array([each.precoder for each in transmissions]))
