"""The best split of the transmit power for given gains, under each objective.

Raising all powers together raises every SINR, so the whole budget is always spent. The routines
therefore work with shares of it that sum to 1, and with `snr = gains × budget / noise`.
"""

import math

import numpy as np

from sim_env.physics.numerics import RealArray, kernel
from sim_env.physics.rates import MAX_MIN, PROPORTIONAL_FAIR, SUM_RATE, interference

_NEGLIGIBLE_SNR = 1e-100


@kernel
def _sum_rate(snr: RealArray, weights: RealArray, shares: RealArray) -> float:
    total = 0.0
    for user in range(len(shares)):
        if shares[user] > 0:
            sinr = snr[user, user] * shares[user] / interference(snr, shares, 1.0, user)
            total += weights[user] * math.log1p(sinr)
    return total


@kernel
def climb(kind: int, snr: RealArray, weights: RealArray, shares: RealArray, steps: int, tolerance: float) -> None:
    """Move `shares` in place towards a stationary point. A share of zero stays zero.

    With `c_k = ∂ objective / ∂ ln SINR_k`, the step is `q_i ← c_i / Σ_k c_k (∂I_k/∂q_i) / I_k`.
    For the sum rate it maximises a lower bound that touches at q, so it never loses. It has the fixed
    points of WMMSE, whose steps shrink like 1/SINR where these do not.
    """
    users = len(shares)
    claim = np.empty(users)
    price = np.empty(users)
    for _ in range(steps):
        price[:] = 0.0
        noise_price = 0.0
        for user in range(users):
            claim[user] = 0.0
            if shares[user] > 0:
                signal = snr[user, user] * shares[user]
                disturbance = interference(snr, shares, 1.0, user)
                claim[user] = weights[user] * signal / (signal + disturbance)
                if kind == PROPORTIONAL_FAIR:
                    claim[user] /= math.log1p(signal / disturbance)
                harm = claim[user] / disturbance
                noise_price += harm
                for stream in range(users):
                    if stream != user:
                        price[stream] += harm * snr[user, stream]
        if noise_price == 0:
            return
        total = 0.0
        for user in range(users):
            if kind == SUM_RATE and claim[user] < 1e-7 * noise_price:
                claim[user] = 0.0
            claim[user] /= price[user] + noise_price
            if kind == PROPORTIONAL_FAIR:
                claim[user] = math.sqrt(claim[user] * shares[user])  # a full step can oscillate
            total += claim[user]
        settled = True
        for user in range(users):
            share = claim[user] / total
            settled &= abs(share - shares[user]) <= tolerance * share
            shares[user] = share
        if settled:
            return


@kernel
def sum_rate_shares(snr: RealArray, weights: RealArray) -> RealArray:
    """Shares for the weighted sum rate, which has many local maxima.

    Each user alone is a candidate. Climbs start from all users at equal power, from the sets left
    as the least useful user is dropped in turn, and from each user with its best partner.
    """
    users = len(weights)
    starts = np.zeros((2 * users, users))
    count = 0
    trial = np.ones(users)
    for size in range(users, 2, -1):
        for user in range(users):
            starts[count, user] = 1 / size if trial[user] > 0 else 0.0
            trial[user] = 1 / (size - 1) if trial[user] > 0 else 0.0
        count += 1
        spare, spare_value = 0, -1.0
        for user in range(users):
            if trial[user] > 0:
                trial[user] = 0.0
                value = _sum_rate(snr, weights, trial)
                trial[user] = 1 / (size - 1)
                if value > spare_value:
                    spare, spare_value = user, value
        trial[spare] = 0.0

    best = np.zeros(users)
    best_value = -1.0
    partners = np.full(users, -1)
    for user in range(users):
        value = weights[user] * math.log1p(snr[user, user])
        if value > best_value:
            best[:] = 0.0
            best[user], best_value = 1.0, value
        pair_value = -1.0
        for other in range(users):
            if other != user:
                value = weights[user] * math.log1p(snr[user, user] / (snr[user, other] + 2))
                value += weights[other] * math.log1p(snr[other, other] / (snr[other, user] + 2))
                if value > pair_value:
                    partners[user], pair_value = other, value
        if users > 1 and partners[partners[user]] != user:
            starts[count, user] = starts[count, partners[user]] = 0.5
            count += 1

    for start in starts[:count]:
        climb(SUM_RATE, snr, weights, start, 30, 1e-3)
        value = _sum_rate(snr, weights, start)
        if value > best_value:
            best, best_value = start, value
    climb(SUM_RATE, snr, weights, best, 500, 1e-7)
    return best


@kernel
def proportional_fair_shares(snr: RealArray, weights: RealArray) -> RealArray:
    """Shares for `Σ ln rate`. It is concave in the log powers, so one climb finds the maximum."""
    shares = np.zeros(len(weights))
    for user in range(len(weights)):
        shares[user] = snr[user, user] > _NEGLIGIBLE_SNR
    if shares.sum() == 0:
        return np.full(len(weights), 1 / len(weights))
    shares /= shares.sum()
    climb(PROPORTIONAL_FAIR, snr, weights, shares, 2000, 1e-7)
    return shares


def _perron_vector(matrix: RealArray) -> RealArray:
    """The positive eigenvector of a positive matrix, summing to 1.

    Repeated squaring only adds and multiplies positive numbers, so even tiny entries keep their digits.
    The shift by about the eigenvalue stops two users who disturb each other from alternating.
    """
    power = matrix + np.eye(len(matrix)) * np.sqrt((matrix * matrix.T).max())
    vector = np.zeros(len(matrix))
    for _ in range(40):
        power = power / power.max()
        power = power @ power
        last, vector = vector, power.sum(axis=1) / power.sum()
        if (abs(vector - last) <= 1e-7 * vector).all():
            break
    return vector


def _coupling(snr: RealArray) -> tuple[np.ndarray, RealArray]:
    """The users that can be reached, and M with `(M q)_k = q_k / SINR_k` among them."""
    reached = np.flatnonzero(np.diag(snr) > _NEGLIGIBLE_SNR)
    among = snr[np.ix_(reached, reached)]
    return reached, (among * (1 - np.eye(len(among))) + 1) / np.diag(among)[:, None]


def max_min_shares(snr: RealArray) -> RealArray:
    """Shares that give all users the same, highest, SINR. Users with zero gain get nothing."""
    reached, coupling = _coupling(snr)
    if not len(reached):
        return np.full(len(snr), 1 / len(snr))
    shares = np.zeros(len(snr))
    shares[reached] = _perron_vector(coupling)
    return shares


def max_min_prices(snr: RealArray, shares: RealArray) -> RealArray:
    """How much each user's rate counts towards the common rate once power is balanced again. Sums to 1."""
    reached, coupling = _coupling(snr)
    prices = shares.copy()
    if len(reached):
        prices[reached] *= _perron_vector(coupling.T)
    return prices / prices.sum()


def allocate_power(kind: int, weights: RealArray, gains: RealArray, budget: float, noise: float) -> RealArray:
    """The best transmit powers in watts, shape (K,). They sum to `budget`.

    Args:
        kind: The objective, one of the kinds in `rates`.
        weights: Weight of each user, shape (K,).
        gains: Mean gain from stream i to user k, shape (K, K).
    """
    snr = gains * (budget / noise)
    if kind == MAX_MIN:
        return budget * max_min_shares(snr)
    return budget * (sum_rate_shares if kind == SUM_RATE else proportional_fair_shares)(snr, weights)
