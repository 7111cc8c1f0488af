"""The feed behind a digital precoder over a band, where each sampled subcarrier has directions of its own.

Each subcarrier's directions move as those of `precoded.py` do. Their curvature takes that subcarrier's own entry of
each block of C. Unlike at one frequency, they need no higher β. C and β are those of `iteration.py`.

`pieces.Feed` describes each method, and `iteration.py` the symbols. T is the number of sampled subcarriers.
"""

import numpy as np

from agents.message_passing.band import SubcarrierBlock
from agents.message_passing.distributions import TINY
from agents.message_passing.iteration import Iteration
from agents.message_passing.pieces import Feed
from agents.message_passing.precoded import inverse_curvature, move_directions
from agents.message_passing.scheduling import Controls
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.physics.stack import Stack
from sim_env.transmitter.precoding import leading_directions

NEWTON_SHARE = 0.15
"""The share of Newton's step that the directions take in an iteration. It was found on training drops."""


class PrecodedBandFeed(Feed):
    """Streams with movable directions on each sampled subcarrier. All start along the singular vectors of W1."""

    moves = True

    _amplitudes: RealArray
    """The factor on each direction that gives its wave the iteration's scale, shape (T, B, S, 1)."""
    _newton: ComplexArray
    """From a stream's message to the step of its direction, shape (T, B, S, M, M)."""

    def __init__(self, iteration: Iteration, subcarriers: SubcarrierBlock) -> None:
        self._subcarriers = subcarriers
        runs, streams = iteration.served.shape
        feed = iteration.problem.stack.feed
        count = len(subcarriers.stacks)
        self._directions = np.tile(leading_directions(feed, streams), (count, runs, 1, 1))  # (T, B, S, M)
        # The single antennas' waves at each layer, shape (T, L + 1, B, M, N).
        self._antenna_waves = np.empty((count, len(iteration.arriving), runs, *feed.shape), np.complex64)
        self._antenna_waves[:, 0] = [stack.feed[None] / np.linalg.norm(feed, 2) for stack in subcarriers.stacks]
        self._antenna_feeds = self._antenna_waves[:, 0, :1]

    def unit_waves(self, stack: Stack) -> ComplexArray:
        """The stack at the carrier, which only sets the scale, gets the directions of the middle sample."""
        stacks = self._subcarriers.stacks
        index = next((index for index, each in enumerate(stacks) if each is stack), len(stacks) // 2)
        return self._directions[index] @ stack.feed

    def refresh(self, iteration: Iteration, user_weights: RealArray, controls: Controls) -> None:
        """Find the curvature of each direction, from a forward pass of the single antennas at each subcarrier."""
        subcarriers = self._subcarriers
        for stack, waves in zip(subcarriers.stacks, self._antenna_waves, strict=True):
            stack.forward_into(iteration.phasors, waves)
        unit_sizes = np.linalg.norm(self._directions @ self._antenna_feeds, axis=-1, keepdims=True)
        self._amplitudes = np.linalg.norm(subcarriers.arriving[:, 0], axis=-1, keepdims=True) / (unit_sizes + TINY)

        responses = self._antenna_waves[:, -1] @ subcarriers.to_rows
        jacobian = self._amplitudes[..., None] * responses[:, :, None]  # J transposed, shape (T, B, S, M, rows)
        damped_inverse = subcarriers.own_dual_factors().reshape(*jacobian.shape[:3], 1, -1)
        weights_by_subcarrier = user_weights / len(subcarriers.stacks)
        self._newton = NEWTON_SHARE * inverse_curvature(jacobian, damped_inverse, weights_by_subcarrier, controls)

    def update(self, iteration: Iteration) -> None:
        subcarriers = self._subcarriers
        before_first_layer = subcarriers.returning[:, 0] * iteration.phasors[:, :1]
        at_antennas: ComplexArray = (before_first_layer @ self._antenna_feeds.swapaxes(-1, -2)).conj()
        move_directions(self._directions, self._amplitudes * at_antennas, self._newton)
        subcarriers.arriving[:, 0] = self._amplitudes * self._directions @ self._antenna_feeds
