"""A quick guess, from the covariances alone, at which users are worth serving together.

The guess is a fitted rule of thumb, not physics: nothing that is scored depends on it. It picks the
observation's shortlist and the order in which solvers try groups. Its constants were fitted to short
annealing runs on training drops of the sector channel, with 1 to 5 bits and 16 to 100 atoms.
"""

import numpy as np

from sim_env.physics.channels import Channels
from sim_env.physics.numerics import IntArray, RealArray
from sim_env.physics.rates import best_gains
from sim_env.physics.stack import Stack

_BEAM_WIDTH = 10


def _normalised(gram: RealArray) -> RealArray:
    """Cosines between different items, from their Gram matrix. The diagonal is zero."""
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return gram / lengths / lengths[:, None] * (1 - np.eye(len(gram)))


def overlaps(channels: Channels) -> RealArray:
    """`tr(R_k R_j) / (‖R_k‖ ‖R_j‖)` for k ≠ j: 0 for orthogonal users, 1 for users that look the same."""
    if len(channels.bounds) == 2:
        return 1 - np.eye(channels.users)
    products = abs(channels.factor @ channels.factor.conj().T).astype(float) ** 2
    starts = channels.bounds[:-1]
    traces = np.add.reduceat(np.add.reduceat(products, starts, axis=0), starts, axis=1)
    return _normalised(traces[np.ix_(channels.owner, channels.owner)])


def rank_groups(stack: Stack, channels: Channels, weights: RealArray, snr: float, levels: int | None) -> list[IntArray]:
    """Each user alone and the best groups of each size, by estimated weighted sum rate, highest first.

    Args:
        snr: The power budget over the noise power.
    """
    users = channels.users
    overlap = overlaps(channels)
    crosstalk = _normalised(abs(stack.feed @ stack.feed.conj().T)) ** 2
    feed_energy = (abs(stack.feed) ** 2).sum(axis=1)
    alone = np.maximum(0.53 * snr * best_gains(stack, channels) * feed_energy / feed_energy.max(), 1e-100)
    # The interference that a search leaves, relative to the signal: less with more atoms and finer codes.
    residue = 1e-4 * (stack.layers * stack.atoms / 196) ** -1.27 * np.exp(4.3 / np.sqrt(levels or np.inf))
    # Users split the power and the aperture, and a small stack loses more on top of that.
    sharing = 2 + 1.6 * min(1, 196 / (stack.layers * stack.atoms))
    hardness = 0.85 * crosstalk + 0.74 * overlap**0.23
    leak = 0.016 * overlap + np.where(overlap > 0.999, 1.0, 0.0)

    def estimate(members: RealArray) -> RealArray:
        size = members.sum(axis=1, keepdims=True)
        disturbance = size**sharing / alone + members @ leak + residue * (size - 1) ** 2.2 * np.exp(members @ hardness)
        return (members * np.log2(1 + 1 / disturbance)) @ weights

    beam = np.eye(users)
    groups, values = [beam], [estimate(beam)]
    for size in range(2, users + 1):
        grown = np.maximum(beam[:, None, :], np.eye(users)).reshape(-1, users)
        distinct = {row.tobytes(): row for row in grown[grown.sum(axis=1) == size]}
        grown = np.array(list(distinct.values()))
        value = estimate(grown)
        keep = np.argsort(-value, kind="stable")[:_BEAM_WIDTH]
        beam = grown[keep]
        groups.append(beam)
        values.append(value[keep])
    members = np.concatenate(groups)
    return [np.flatnonzero(members[index]) for index in np.argsort(-np.concatenate(values), kind="stable")]
