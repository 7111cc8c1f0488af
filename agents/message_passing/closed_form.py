"""The weighting for the built-in objectives at one frequency, where the rates give the weights in closed form.

Each run follows a weighted sum of `ln(SINR_k)`, with the user weights `c_k`. A stream is signal at its own user, with
the weight `α c_k`, and interference at every other served user k, with the tolerance `(κ I_k + noise) / (β c_k)`.
`pieces.Weighting` describes each method, and `iteration.py` the symbols.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from agents.baselines.annealer import blend
from agents.message_passing import diagonal_kernels
from agents.message_passing.iteration import LEAST_USER_WEIGHT, LOG_NOISE_RANGE, Iteration
from agents.message_passing.one_subcarrier import OneSubcarrier
from agents.message_passing.pieces import Weighting, Weights
from agents.message_passing.scheduling import Controls
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.rates.utilities import RateUtility, Utility
from sim_env.search import guidance
from sim_env.system.problem import Problem

ADAPTATION_STEP = 0.6
"""The share of the way that user weights and powers go to their new values when a run adapts them."""


def weights_and_powers(utilities: Sequence[RateUtility], served: IntArray) -> tuple[RealArray, RealArray]:
    """The user weights `c_k` and the powers in watts of each run's served users. All three have the shape (B, S)."""
    runs = list(zip(utilities, served, strict=True))
    user_weights = np.maximum([utility.weights[users] for utility, users in runs], LEAST_USER_WEIGHT)
    return user_weights, np.array([utility.powers[users] for utility, users in runs])


def adapted_utilities(problem: Problem, utilities: Sequence[RateUtility], phasors: ComplexArray) -> list[RateUtility]:
    """Each run's utility, moved towards the one that the objective gives its phasors. Those are (B, L, N)."""
    adapted = []
    for utility, own_phasors in zip(utilities, phasors, strict=True):
        score = problem.objective.score(problem.forward(own_phasors, exact=False))
        wanted = cast(RateUtility, problem.objective.linearised_utility(score))
        adapted.append(blend(utility, wanted, ADAPTATION_STEP))
    return adapted


class ClosedFormWeighting(Weighting):
    """The weights of a `RateUtility`, whose `weights` are the `c_k` and should be about 1."""

    def __init__(self, iteration: Iteration, subcarriers: OneSubcarrier) -> None:
        self._subcarriers = subcarriers
        self._own_stream = np.eye(iteration.served.shape[1])
        self._other_streams = 1 - self._own_stream
        self._interference = np.empty(iteration.served.shape)

    @staticmethod
    def utility_for_group(problem: Problem, group: IntArray) -> RateUtility:
        """Equal powers, and `c_k = w_k SNR_k / (1 + SNR_k)` scaled to a mean of 1, for the users' weights `w_k`.

        That is the derivative of the weighted sum rate in `ln(SNR_k)`. The SNR is the user's bound when served alone,
        divided by S², since S users share both the power and the aperture.
        """
        snr = guidance.selection_heuristic(problem).lone_snr / len(group) ** 2
        user_weights = problem.objective.weights * snr / (1 + snr)
        equal_powers = cast(RateUtility, problem.objective.equal_power_utility(group))
        return equal_powers._replace(weights=user_weights / (user_weights[group].mean() or 1.0))

    def set_utilities(self, iteration: Iteration, utilities: Sequence[Utility]) -> None:
        self._utilities = cast("Sequence[RateUtility]", utilities)
        self.user_weights, self.powers = weights_and_powers(self._utilities, iteration.served)

    def set_noise(self, iteration: Iteration) -> None:
        self._noise = np.exp(iteration.log_noise.clip(*LOG_NOISE_RANGE))

    def weights(self, iteration: Iteration, controls: Controls) -> Weights:
        signal_weights = (controls.signal_weight * self.user_weights).astype(np.float32)
        interference = self._interference
        diagonal_kernels.fill_interference(iteration.arriving, self._subcarriers.to_rows, interference)
        for run, scattering in enumerate(self._subcarriers.scattering):
            scattering_weights = controls.scattering_weight * signal_weights[run]
            disturbance = interference[run] + self._noise[run]
            interference[run] += scattering.penalise_interference(scattering_weights, disturbance)
        tolerated = controls.interference_share * interference + self._noise
        tolerances = tolerated / (controls.precision * self.user_weights)
        return Weights(signal_weights[:, None] * self._own_stream, tolerances[:, None] * self._other_streams)

    def adapted_utilities(self, iteration: Iteration) -> list[RateUtility]:
        """Move each run's user weights and powers towards those that the objective gives its current means."""
        return adapted_utilities(iteration.problem, self._utilities, iteration.soft_phasors())
