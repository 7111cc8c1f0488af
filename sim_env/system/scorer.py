"""The one scorer behind the env's reward, the solvers and every table.

A configuration is scored in four steps, each by one part:

1. `atoms` turn the codes into phasors, the paper's `φ^l`.
2. `stack` and `channels` turn those into the mean gains `(G w_i)^H R_k (G w_i)`. Here `w_i` is the paper's `w_i^1`,
   W1 is the matrix with those columns, and `R_k = β_k R` is user k's covariance.
3. `transmitter` gives each stream its weights on the antennas, if there is a precoder. In the paper antenna i carries
   stream i. The gains are then averaged over the atoms' phase errors, which the paper does not have.
4. `objective` chooses the powers for those gains, and gives the rates and the objective's value. For the sum rate,
   "the best powers" are the best that a local search from several starts finds. That search is not Algorithm 1.

Under a band, `spectrum` repeats steps 2 and 3 for each subcarrier. The subcarriers share the powers, unless each has
its own precoder.

| the paper's | is computed in |
|---|---|
| W and `w_i`, equation (1) | `physics/diffraction.py` |
| `G w_i`, equation (2) | `Stack.forward` in `physics/stack.py`, which `forward_at_carrier` reaches by `forward_pass` |
| R, equation (4) | `channels/scattering.py` |
| the rates, equation (9) | `Channels.gains` in `channels/covariances.py`, and then `rates/sinr.py` |
| the powers | `transmitter/power.py`, which `CompiledObjective.score` in `objectives/compiled.py` calls |

The methods here do not check their arguments. `Problem.score` does.
"""

from collections.abc import Sequence

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, Configuration, RealArray
from sim_env.objectives.bound import Score
from sim_env.physics.forward import ForwardPass, SystemPass, forward_pass
from sim_env.physics.stack import Stack
from sim_env.settings.scenario import Scenario
from sim_env.system.builder import Parts, build_parts
from sim_env.system.solution import Solution
from sim_env.system.spectrum import Narrowband
from sim_env.transmitter import precoding


class Scorer:
    """Scores configurations for one drop of users on one stack.

    Args:
        scenario: The settings.
        channels: What is known of the receivers' channels. Under a band, those at the carrier, which hold the others.
        stack: The fixed hardware, at the carrier.
        parts: The other parts. By default the builder assembles them from the scenario.

    Attributes:
        shape: The shape (L, N) of a configuration.
        atoms, transmitter, objective, spectrum: The `Parts`.
    """

    def __init__(self, scenario: Scenario, channels: Channels, stack: Stack, parts: Parts | None = None) -> None:
        self.scenario = scenario
        self.channels = channels
        self.stack = stack
        self.shape = scenario.shape
        self.atoms, self.transmitter, self.objective, self.spectrum = parts or build_parts(scenario, channels)

    def evaluate(self, configuration: Configuration, powers: RealArray | None = None) -> Score:
        """Score a configuration.

        Args:
            configuration: Codes, or phases in radians, shape (L, N).
            powers: The power of each stream in watts, shape (K,). By default the best ones for this configuration.

        Returns:
            The forward pass, the powers, the users' rates and the objective's value.
        """
        phasors = self.atoms.phasors(configuration)
        return self.objective.score(self.forward(phasors), powers)

    def forward(self, phasors: ComplexArray, exact: bool = True, directions: ComplexArray | None = None) -> SystemPass:
        """The forward pass, from the streams to the receivers' mean gains, at every subcarrier.

        Args:
            phasors: What each atom multiplies the wave by, shape (L, N).
            exact: Whether the mean over phase errors is exact. Otherwise it is to first order, which is much faster.
            directions: For a precoder, each stream's weights on the antennas, shape (K, M), or under a band
                (subcarriers, K, M). By default the best ones.

        Returns:
            A `ForwardPass`, or under a band a `BandPass` with one for each subcarrier.
        """
        return self.spectrum.forward(self, phasors, exact, directions)

    def forward_at_carrier(
        self, phasors: ComplexArray, exact: bool = True, directions: ComplexArray | None = None
    ) -> ForwardPass:
        """`forward` at the one frequency of this scorer's `stack` and `channels`: the carrier, or a subcarrier."""
        antennas = forward_pass(self.stack, self.channels, phasors)
        streams = self.transmitter.steer(self, antennas, directions)
        return self.atoms.errors.averaged(self.stack, self.channels, streams, exact)

    def forms(self, antennas: ForwardPass) -> ComplexArray:
        """The matrices `Q = (G W1)^H R (G W1)`, with which a stream in direction v has the mean gain `v^H Q v`.

        Args:
            antennas: The forward pass of the single antennas, without phase errors.

        Returns:
            One for each block of `channels`, which is one covariance up to scale. They are averaged over the phase
            errors to first order. Shape (blocks, M, M).
        """
        ideal = precoding.block_forms(self.channels, antennas.responses)
        return self.atoms.errors.mean_forms(self.stack, self.channels, antennas, ideal)

    @property
    def subcarriers(self) -> Sequence["Scorer"]:
        """A scorer for each subcarrier alone. A narrowband system has one, which is itself."""
        return self.spectrum.subcarriers(self)

    def with_subcarriers(self, forward: SystemPass) -> list[tuple["Scorer", ForwardPass]]:
        """Each subcarrier's scorer, paired with its part of a forward pass."""
        return list(zip(self.subcarriers, self.spectrum.split(forward), strict=True))

    def for_subcarrier(self, channels: Channels, stack: Stack) -> "Scorer":
        """A narrowband scorer with the same parts, for the channels and the stack of one frequency."""
        parts = Parts(self.atoms, self.transmitter.narrowband, self.objective.narrowband, Narrowband())
        return Scorer(self.scenario, channels, stack, parts)

    def solution(self, configuration: Configuration, score: Score, history: Sequence[float] = ()) -> Solution:
        """A scored configuration, in the form that users get.

        Args:
            configuration: Codes, or phases in radians, shape (L, N).
            score: What it achieves.
            history: The best objective so far after each iteration of the search that found it.
        """
        return Solution(
            codes=configuration if self.atoms.discrete else None,
            phases=self.atoms.real_phases(configuration),
            powers=score.powers,
            user_rates=score.user_rates,
            objective=score.objective,
            history=np.array(history),
            figures=self.objective.figures(score),
            precoder=self.transmitter.precoder(score.forward, score.powers),
        )
