"""The feed behind a digital precoder, whose directions move with the beliefs.

A stream's direction is its unit vector of weights on the M antennas. The directions are treated as one more layer, in
front of the first. They get the same message `α g - J^H s` as the atoms do, and take a share of Newton's step on it,
with the curvature `α c I + J^H C J`. Moving them towards the scorer's eigenvectors instead would cancel interference
that the undecided atoms can cancel at no cost, and gives 2 bit/s/Hz less.

`pieces.Feed` describes each method, and `iteration.py` the symbols.
"""

import numpy as np

from agents.message_passing.distributions import TINY
from agents.message_passing.iteration import Iteration
from agents.message_passing.one_subcarrier import OneSubcarrier
from agents.message_passing.pieces import Feed
from agents.message_passing.scheduling import Controls
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.physics.stack import Stack
from sim_env.transmitter.precoding import leading_directions

NEWTON_SHARE = 0.25
"""The share of Newton's step that the directions take in an iteration. It was found on training drops."""
PRECISION_FACTOR = 2.0
"""The factor on the schedule's β. It was found on training drops."""
_LEAST_CURVATURE = 1e-9
"""This share of the largest curvature is added in every direction, so that the matrix can be inverted."""


def inverse_curvature(
    jacobian: ComplexArray, damped_inverse: ComplexArray | RealArray, user_weights: RealArray, controls: Controls
) -> ComplexArray:
    """`(α c I + J^H C J)⁻¹` for each stream's direction, shape (..., M, M).

    Args:
        jacobian: J transposed: the response of each row to each antenna, shape (..., M, rows).
        damped_inverse: The diagonal of C, times the damping. Shape (..., 1, rows).
        user_weights: The weight c of each stream's signal. It broadcasts against the leading axes.
        controls: The iteration's constants.
    """
    curvature: ComplexArray = (jacobian.conj() * damped_inverse / controls.damping) @ jacobian.swapaxes(-1, -2)
    diagonal = controls.signal_weight * user_weights + _LEAST_CURVATURE * abs(curvature).max(axis=(-1, -2))
    return np.linalg.inv(curvature + diagonal[..., None, None] * np.eye(jacobian.shape[-2]))


def move_directions(directions: ComplexArray, messages: ComplexArray, newton: ComplexArray) -> None:
    """Move unit vectors of shape (..., M) in place, by `newton` of shape (..., M, M) times their messages."""
    # A direction's length is fixed, so the part of its message that would change it is removed.
    messages -= directions * (directions.conj() * messages).sum(axis=-1, keepdims=True).real
    directions += (newton @ messages[..., None])[..., 0]
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)


class PrecodedFeed(Feed):
    """Streams with movable directions, at one frequency. They start along the leading singular vectors of W1."""

    moves = True

    _amplitudes: RealArray
    """The factor on each stream's direction that gives its wave the iteration's scale, shape (B, S, 1)."""
    _newton: ComplexArray
    """From a stream's message to the step of its direction, shape (B, S, M, M)."""

    def __init__(self, iteration: Iteration, subcarriers: OneSubcarrier) -> None:
        self._subcarriers = subcarriers
        runs, streams = iteration.served.shape
        feed = iteration.problem.stack.feed
        self._directions = np.tile(leading_directions(feed, streams), (runs, 1, 1))  # (B, S, M)
        self._antenna_waves = np.empty((len(iteration.arriving), runs, *feed.shape), np.complex64)  # (L + 1, B, M, N)
        self._antenna_waves[0] = feed / np.linalg.norm(feed, 2)
        self._antenna_feed = self._antenna_waves[0, 0]

    def unit_waves(self, stack: Stack) -> ComplexArray:
        return self._directions @ stack.feed

    def adjusted(self, controls: Controls) -> Controls:
        return controls._replace(precision=PRECISION_FACTOR * controls.precision)

    def refresh(self, iteration: Iteration, user_weights: RealArray, controls: Controls) -> None:
        """Find the curvature of each stream's direction, from a forward pass of the single antennas."""
        iteration.problem.stack.forward_into(iteration.phasors, self._antenna_waves)
        unit_sizes = np.linalg.norm(self._directions @ self._antenna_waves[0], axis=2, keepdims=True)
        self._amplitudes = np.linalg.norm(iteration.arriving[0], axis=2, keepdims=True) / (unit_sizes + TINY)

        responses = (self._antenna_waves[-1].view(np.float32) @ self._subcarriers.to_rows).view(np.complex64)
        jacobian = self._amplitudes[..., None] * responses[:, None]  # J transposed, shape (B, S, M, rows)
        damped_inverse = self._subcarriers.dual_factors[0, :, :, None]  # damping × C
        self._newton = NEWTON_SHARE * inverse_curvature(jacobian, damped_inverse, user_weights, controls)

    def update(self, iteration: Iteration) -> None:
        directions = self._directions
        before_first_layer = self._subcarriers.returning[0] * iteration.phasors[:, :1]
        messages = self._amplitudes * (before_first_layer @ self._antenna_feed.T).conj()
        move_directions(directions, messages, self._newton)
        iteration.arriving[0] = self._amplitudes * directions @ self._antenna_feed
