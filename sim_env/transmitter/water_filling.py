"""Iterative water-filling, the power allocation of the published baselines. The scorer's own is in `power.py`.

Each round treats the current interference as noise. User k then has the *floor*

    f_k = (Σ_{i≠k} A[k, i] q_i + σ²) / A[k, k],

and water-filling gives it the power `max(0, w_k μ − f_k)`, with the level μ at which the powers use the whole budget.
Here A holds the mean gains, q the powers and w the users' weights. The powers move only 1/K of the way there, as in
An et al. (arXiv:2309.02687), since a whole step can oscillate.

A user's power takes no account of the harm that it does to the others. So under interference the result can lie far
below the best sum rate.
"""

import math

import numpy as np

from sim_env.numerics.arrays import RealArray
from sim_env.numerics.compiler import kernel
from sim_env.rates.sinr import interference

MAX_ROUNDS = 100
"""The most rounds of water-filling."""
TOLERANCE = 1e-6
"""The rounds end once one changes the sum rate by less than this share of it."""


def water_filling(gains: RealArray, weights: RealArray, budget: float, noise: float) -> RealArray:
    """Allocate the powers by iterative water-filling, starting from equal ones.

    Args:
        gains: The mean gain from stream i to receiver k, shape (receivers, K). Listeners' rows are ignored.
        weights: The weight of each user's rate, shape (K,).
        budget: The total power in watts.
        noise: The noise power at each user, in watts.

    Returns:
        The power of each stream in watts, shape (K,). They add up to the budget.
    """
    users = len(weights)
    snr = gains[:users] * (budget / noise)
    shares = np.full(users, 1 / users)
    _iterate(snr, weights, shares, np.empty(users))
    return budget * shares


@kernel(allocates=False)
def _iterate(snr: RealArray, weights: RealArray, shares: RealArray, floors: RealArray) -> None:
    """The rounds of `water_filling`, at unit noise and a unit budget.

    Args:
        snr: The SNR of stream i at user k if it had the whole budget, shape (K, K).
        weights: Shape (K,).
        shares: The streams' shares of the budget, shape (K,). They are changed in place.
        floors: Scratch space, shape (K,).
    """
    users = len(shares)
    previous_rate = 0.0
    for _ in range(MAX_ROUNDS):
        for user in range(users):
            can_gain = snr[user, user] > 0 and weights[user] > 0
            floors[user] = interference(snr, shares, 1.0, user) / snr[user, user] if can_gain else math.inf
        level = _water_level(floors, weights)
        if level == math.inf:  # no user receives anything
            return

        total = 0.0
        for user in range(users):
            filled = max(0.0, weights[user] * level - floors[user])
            shares[user] += (filled - shares[user]) / users
            total += shares[user]
        for user in range(users):  # at a very low SNR the budget is lost in the rounding of the floors
            shares[user] = shares[user] / total if total > 0 else 1 / users

        rate = 0.0
        for user in range(users):
            sinr = snr[user, user] * shares[user] / interference(snr, shares, 1.0, user)
            rate += weights[user] * math.log1p(sinr)
        if abs(rate - previous_rate) < TOLERANCE * previous_rate:
            return
        previous_rate = rate


@kernel(inline=True)
def _water_level(floors: RealArray, weights: RealArray) -> float:
    """The level μ with `Σ_k max(0, w_k μ − f_k) = 1`, or infinity if all floors are infinite.

    It first spreads the budget over all users. It then leaves out those whose floor lies above the level, which lowers
    the level, until no more drop out.
    """
    level = math.inf
    for _ in range(len(floors)):
        water = 1.0
        width = 0.0
        for user in range(len(floors)):
            if floors[user] < math.inf and floors[user] <= weights[user] * level:
                water += floors[user]
                width += weights[user]
        if width == 0 or water / width >= level:
            break
        level = water / width
    return level
