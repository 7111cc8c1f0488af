"""The transmitter part: how the K streams reach the M antennas.

In the paper antenna k carries stream k, and only the powers are free: `PowerAllocation`. Behind a `DigitalPrecoder`
each stream also has a direction, which is a unit vector of weights on the antennas. Either way the objective then
chooses the powers for the gains that result.
"""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, cast

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.transmitter import precoding, wmmse
from sim_env.transmitter.precoding import PrecodedPass
from sim_env.transmitter.wmmse import MseTerms

if TYPE_CHECKING:
    from sim_env.objectives.bound import BoundObjective
    from sim_env.settings.scenario import Scenario
    from sim_env.system.scorer import Scorer


class Transmission(NamedTuple):
    """What the transmitter sends. An optimiser that sets this itself, as Algorithm 1 does, carries one along."""

    powers: RealArray
    """The power of each stream in watts, shape (K,). These are the paper's `p_k²`."""
    precoder: ComplexArray | None = None
    """Each stream's weights on the antennas, shape (M, K), whose squared norms are the powers. None in the paper.

    Over a band each subcarrier has its own, and the shape is (subcarriers, M, K). `powers` is then their mean.
    """


class Transmitter(abc.ABC):
    """What lies between the streams and the antennas. It is `problem.transmitter`."""

    has_fixed_feed: ClassVar[bool]
    """Whether each stream brings the same field to the first layer, whatever the codes are."""

    @property
    def narrowband(self) -> "Transmitter":
        """The transmitter of one subcarrier. Unless each has its own precoder, that is this one."""
        return self

    def at_subcarriers(self, transmission: Transmission, count: int) -> Sequence[Transmission]:
        """What a transmission sends on each of so many subcarriers: the same, unless each has its own precoder."""
        return [transmission] * count

    @abc.abstractmethod
    def steer(self, scorer: "Scorer", antennas: ForwardPass, directions: ComplexArray | None) -> ForwardPass:
        """The forward pass of the streams.

        Args:
            scorer: The system at one frequency.
            antennas: The forward pass of the single antennas, without phase errors.
            directions: Each stream's weights on the antennas, shape (K, M). None asks for the best ones.
        """

    @abc.abstractmethod
    def precoder(self, forward: SystemPass, powers: RealArray) -> ComplexArray | None:
        """What `Solution.precoder` holds for a forward pass and powers in watts: shape (M, K), or None."""

    @abc.abstractmethod
    def info(self, forward: SystemPass, powers: RealArray) -> dict[str, ComplexArray | None]:
        """What the env's `info` says about the transmitter, besides the powers."""

    @abc.abstractmethod
    def stream_energies(self, feed: ComplexArray, streams: int) -> RealArray:
        """The most power that each stream can bring to the first layer, of each watt that it sends.

        Args:
            feed: W1 transposed, shape (M, N).
            streams: The number of streams K.

        Returns:
            Shape (K,).
        """

    @abc.abstractmethod
    def stream_overlaps(self, feed: ComplexArray, streams: int) -> RealArray:
        """`|w_k^H w_i|` of the fields that the streams bring to the first layer, up to their scales. Shape (K, K)."""

    # For optimisers that choose the transmission themselves, in place of the scorer.

    def transmission(self, forward: SystemPass, powers: RealArray) -> Transmission:
        """The streams of a forward pass, sent with these powers in watts, shape (K,)."""
        return Transmission(powers, self.precoder(forward, powers))

    @abc.abstractmethod
    def initial_transmission(self, feed: ComplexArray, powers: RealArray) -> Transmission:
        """A transmission to start from, which does not depend on the codes or the channels.

        Args:
            feed: W1 transposed, shape (M, N).
            powers: The power of each stream in watts, shape (K,).
        """

    @abc.abstractmethod
    def forward_with(self, scorer: "Scorer", forward: SystemPass, transmission: Transmission) -> SystemPass:
        """The forward pass of a transmission's streams, through the phasors of a forward pass that the scorer made."""

    @abc.abstractmethod
    def stream_fields(self, feed: ComplexArray, transmission: Transmission) -> ComplexArray:
        """The field that each stream brings to the first layer, which in the paper is `w_k p_k`.

        Args:
            feed: W1 transposed, shape (M, N).
            transmission: What is sent.

        Returns:
            Shape (K, N).
        """

    @abc.abstractmethod
    def wmmse_step(self, subcarriers: Sequence[MseTerms], budget: float) -> Transmission:
        """The transmission that minimises the WMMSE surrogate: problem (14c), lines 5 to 8 of Algorithm 1.

        Args:
            subcarriers: The surrogate at each subcarrier. They add up.
            budget: The most power that all streams together may have, in watts.
        """


class PowerAllocation(Transmitter):
    """The paper's transmitter: antenna k sends stream k with the amplitude `p_k`, as in equation (5)."""

    has_fixed_feed = True

    def steer(self, scorer: "Scorer", antennas: ForwardPass, directions: ComplexArray | None) -> ForwardPass:
        return antennas

    def precoder(self, forward: SystemPass, powers: RealArray) -> None:
        return None

    def info(self, forward: SystemPass, powers: RealArray) -> dict[str, ComplexArray | None]:
        return {}

    def stream_energies(self, feed: ComplexArray, streams: int) -> RealArray:
        """`‖w_k‖²` of each antenna."""
        return (abs(feed) ** 2).sum(axis=1)

    def stream_overlaps(self, feed: ComplexArray, streams: int) -> RealArray:
        return abs(feed @ feed.conj().T)

    def initial_transmission(self, feed: ComplexArray, powers: RealArray) -> Transmission:
        return Transmission(powers)

    def forward_with(self, scorer: "Scorer", forward: SystemPass, transmission: Transmission) -> SystemPass:
        """The same one, since a forward pass is for one watt in each stream."""
        return forward

    def stream_fields(self, feed: ComplexArray, transmission: Transmission) -> ComplexArray:
        return feed * np.sqrt(transmission.powers)[:, None]

    def wmmse_step(self, subcarriers: Sequence[MseTerms], budget: float) -> Transmission:
        return Transmission(wmmse.best_amplitudes(subcarriers, budget) ** 2)


class DigitalPrecoder(Transmitter):
    """A digital precoder in front of the antennas, which is chosen anew for each configuration."""

    has_fixed_feed = False

    def steer(self, scorer: "Scorer", antennas: ForwardPass, directions: ComplexArray | None) -> ForwardPass:
        if directions is None:
            directions = best_directions(scorer.objective, scorer.channels, scorer.forms(antennas))
        return cast(ForwardPass, precoding.steered(scorer.channels, antennas, directions))  # it has one field more

    def precoder(self, forward: SystemPass, powers: RealArray) -> ComplexArray:
        return cast(PrecodedPass, forward).directions.T * np.sqrt(powers)

    def info(self, forward: SystemPass, powers: RealArray) -> dict[str, ComplexArray | None]:
        return {"precoder": self.precoder(forward, powers)}

    def stream_energies(self, feed: ComplexArray, streams: int) -> RealArray:
        """`‖W1‖²` for every stream, since the antennas' waves can add in phase."""
        return np.full(streams, np.linalg.norm(feed, 2) ** 2)

    def stream_overlaps(self, feed: ComplexArray, streams: int) -> RealArray:
        """None between different streams, since their fields can be made orthogonal."""
        return np.eye(streams)

    def initial_transmission(self, feed: ComplexArray, powers: RealArray) -> Transmission:
        """The streams leave along the singular vectors of W1.

        The scorer's own precoder would be a bad start: its SINR is so high that WMMSE stalls there at once.
        """
        return precoded_transmission(precoding.leading_directions(feed, len(powers)).T * np.sqrt(powers))

    def forward_with(self, scorer: "Scorer", forward: SystemPass, transmission: Transmission) -> SystemPass:
        assert transmission.precoder is not None
        directions, _ = precoding.split(transmission.precoder)
        return scorer.forward(forward.phasors, directions=directions)

    def stream_fields(self, feed: ComplexArray, transmission: Transmission) -> ComplexArray:
        assert transmission.precoder is not None
        return transmission.precoder.T @ feed

    def wmmse_step(self, subcarriers: Sequence[MseTerms], budget: float) -> Transmission:
        (carrier,) = subcarriers  # a band has `SubcarrierPrecoders`
        return precoded_transmission(wmmse.best_precoder(carrier, budget))


def precoded_transmission(precoder: ComplexArray) -> Transmission:
    """The transmission of a precoder of shape (M, K)."""
    return Transmission(np.linalg.norm(precoder, axis=0) ** 2, precoder)


def best_directions(objective: "BoundObjective", channels: Channels, forms: ComplexArray) -> ComplexArray:
    """The directions of the best precoder for an objective.

    Args:
        objective: The objective. Of one over a band, that of a single subcarrier counts.
        channels: The receivers' covariances at one frequency.
        forms: The `precoding.block_forms` of the antennas, shape (blocks, M, M).

    Returns:
        Unit vectors, shape (K, M).
    """
    snr = channels.scale * (objective.budget / objective.noise)
    return objective.narrowband.best_directions(snr[:, None, None] * forms[channels.owner])


def transmitter_of(scenario: "Scenario") -> Transmitter:
    """The scenario's transmitter at one frequency."""
    return DigitalPrecoder() if scenario.precoder else PowerAllocation()
