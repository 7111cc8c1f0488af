"""Rates under statistical CSI, targets built on them, the true ergodic rate and the upper bound."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, RealArray, kernel
from sim_env.physics.objectives import MAX_MIN, RATE_FLOOR, SIGNAL, SUM_RATE, utility, worth_slope
from sim_env.physics.objectives import PROPORTIONAL_FAIR as PROPORTIONAL_FAIR
from sim_env.physics.stack import Stack

LN2 = math.log(2)
FADES_PER_ERROR = 8
_BATCH_ENTRIES = 2**20


class Target(NamedTuple):
    """An objective of the phases alone: its kind and user weights, at fixed powers (K,) and noise."""

    kind: int
    weights: RealArray
    powers: RealArray
    noise: float

    def value(self, gains: RealArray) -> float:
        """At these gains."""
        return target_value(self, gains)

    def slopes(self, gains: RealArray) -> RealArray:
        """Its derivative in each gain."""
        return gain_slopes(self, gains)

    def user_rates(self, gains: RealArray) -> RealArray:
        """At its powers."""
        return user_rates(gains, self.powers, self.noise)

    def signal(self, boost: float = 1.0) -> "Target":
        """The same users with interference left out, times a weight."""
        return Target(SIGNAL, self.weights if boost == 1 else self.weights * boost, self.powers, self.noise)


@kernel(inline=True)
def interference(gains: RealArray, powers: RealArray, noise: float, user: int) -> float:
    """Interference plus noise at one user. Summed directly: `T_k - S_k` loses digits at high SINR."""
    total = noise
    for stream in range(len(powers)):
        if stream != user:
            total += gains[user, stream] * powers[stream]
    return total


@kernel(allocates=False)
def _fill_rates(gains: RealArray, powers: RealArray, noise: float, rates: RealArray) -> None:
    for user in range(len(powers)):
        rates[user] = 0.0
        if powers[user] > 0:
            rates[user] = math.log1p(gains[user, user] * powers[user] / interference(gains, powers, noise, user)) / LN2


def user_rates(gains: RealArray, powers: RealArray, noise: float) -> RealArray:
    """Rate `log2(1 + A[k,k] q_k / (Σ_{i≠k} A[k,i] q_i + σ²))` of each user, in bit/s/Hz.

    Args:
        gains: Mean gain from stream i to user k, shape (K, K).
        powers: Transmit power of each stream in watts, shape (K,).
        noise: Noise power in watts.
    """
    rates = np.empty(len(powers))
    _fill_rates(gains, powers, noise, rates)
    return rates


def rate_slopes(kind: int, weights: RealArray, rates: RealArray) -> RealArray:
    """Derivative of an objective with respect to each user's rate, shape (K,)."""
    if kind == MAX_MIN:
        worst = rates <= rates.min() * (1 + 1e-6)  # tied users share the slope
        return worst / worst.sum()
    if kind == SUM_RATE:
        return weights
    return weights * [worth_slope(kind, rate) if rate > RATE_FLOOR else 0.0 for rate in rates.tolist()]


def target_value(target: Target, gains: RealArray) -> float:
    """The value of a target at these gains."""
    if target.kind == SIGNAL:
        return target_value(target._replace(kind=SUM_RATE), np.diag(np.diag(gains)))
    return utility(target.kind, target.weights, user_rates(gains, target.powers, target.noise))


def gain_slopes(target: Target, gains: RealArray) -> RealArray:
    """Derivative of a target with respect to each gain `A[k, i]`, shape (K, K)."""
    kind, weights, powers, noise = target
    if kind == SIGNAL:
        kind, gains = SUM_RATE, np.diag(np.diag(gains))
        return np.diag(np.diag(gain_slopes(Target(kind, weights, powers, noise), gains)))
    weights = rate_slopes(kind, weights, user_rates(gains, powers, noise))
    own = np.eye(len(powers))
    signal = np.diag(gains) * powers
    disturbance = (gains * (1 - own)) @ powers + noise
    slopes = own - (1 - own) * (signal / disturbance)[:, None]
    return (weights / (signal + disturbance) / LN2)[:, None] * slopes * powers


@kernel
def fill_shift_changes(
    after: RealArray, weights: RealArray, powers: RealArray, noise: float, changes: RealArray
) -> None:
    """The weighted sum rate with and without interference after each step, less that after the first, (2, shifts)."""
    for shift in range(len(after)):
        rate = signal = 0.0
        for user in range(len(powers)):
            if powers[user] > 0:
                wanted, disturbance = after[shift, user, user] * powers[user], noise
                for stream in range(len(powers)):
                    disturbance += after[shift, user, stream] * powers[stream] if stream != user else 0.0
                rate += weights[user] * math.log1p(wanted / disturbance) / LN2
                signal += weights[user] * math.log1p(wanted / noise) / LN2
        changes[0, shift], changes[1, shift] = rate, signal
    for shift in range(len(after) - 1, -1, -1):
        changes[0, shift] -= changes[0, 0]
        changes[1, shift] -= changes[1, 0]


def jain_index(rates: RealArray) -> float:
    """`(Σ r)² / (K Σ r²)`: 1 if all rates are equal, 1/K if one user has everything."""
    shares = rates / rates.max() if rates.any() else np.ones(len(rates))
    return float(shares.sum() ** 2 / (len(shares) * (shares**2).sum()))


def ergodic_rates(
    channels: Channels, output: ComplexArray, powers: RealArray, noise: float, rng: np.random.Generator, draws: int
) -> RealArray:
    """Monte Carlo mean of each user's `log2(1 + SINR)` over fading draws, in bit/s/Hz.

    The K numbers `h_k^H x_i` are jointly Gaussian, so they are drawn directly and h is never formed.

    Args:
        output: Each stream's field behind the last layer, shape (K, N).
    """
    rates = np.zeros(len(powers))
    for user in np.flatnonzero(powers).tolist():
        seen = output @ channels.block(channels.owner[user]).T
        mean = np.zeros(len(powers)) if channels.means is None else output @ channels.means[user].conj()
        values, vectors = np.linalg.eigh(channels.scale[user] * seen @ seen.conj().T - np.outer(mean, mean.conj()))
        # The symmetric root does not depend on the arbitrary phases of the eigenvectors.
        root = (vectors * np.sqrt(np.maximum(values, 0) / 2)) @ vectors.conj().T
        fading = rng.standard_normal((draws, 2 * len(powers))).view(complex) @ root.T
        rates[user] = _mean_rate(abs(mean + fading) ** 2 * powers, user, noise)
    return rates


def _mean_rate(received: RealArray, user: int, noise: float) -> float:
    """Mean of `log2(1 + SINR)` over draws of the power that one user receives from each stream (draws, K)."""
    others = np.delete(received, user, axis=1).sum(axis=1)
    return float(np.log2(1 + received[:, user] / (others + noise)).mean())


def _faded(
    channels: Channels, receiver: int, root: ComplexArray, outputs: ComplexArray, size: int, rng: np.random.Generator
) -> ComplexArray:
    """`h^H x_i` at one receiver, for `FADES_PER_ERROR` fades on each of `size` outputs. Shape (draws, K)."""
    fading = rng.standard_normal((size, FADES_PER_ERROR, 2 * len(root))).view(complex) / math.sqrt(2)
    seen = fading @ (outputs @ root.T).swapaxes(1, 2)
    if channels.means is not None:
        seen += (outputs @ channels.means[receiver].conj())[:, None]
    return seen.reshape(-1, outputs.shape[1])


def ergodic_rates_with_errors(
    stack: Stack,
    channels: Channels,
    phasors: ComplexArray,
    error_rad: float,
    powers: RealArray,
    noise: float,
    rng: np.random.Generator,
    draws: int,
) -> RealArray:
    """`ergodic_rates` when every atom's phase errs. Each draw of the errors meets `FADES_PER_ERROR` of the fading."""
    served, rates = np.flatnonzero(powers).tolist(), np.zeros(len(powers))
    roots = [channels.scattering_root(user) for user in served]
    count = math.ceil(draws / FADES_PER_ERROR)
    batch = max(1, _BATCH_ENTRIES // (stack.atoms * max(stack.layers, len(powers), FADES_PER_ERROR)))
    for first in range(0, count, batch):
        size = min(batch, count - first)
        outputs = stack.outputs(phasors * np.exp(1j * error_rad * rng.standard_normal((size, *phasors.shape))))
        for user, root in zip(served, roots, strict=True):
            seen = _faded(channels, user, root, outputs, size, rng)
            rates[user] += _mean_rate(abs(seen) ** 2 * powers, user, noise) * size / count
    return rates


def drawn_gains(
    stack: Stack, channels: Channels, outputs: Callable[[int], ComplexArray], rng: np.random.Generator, draws: int
) -> Iterator[RealArray]:
    """Batches (count, receivers, K) of `|h_k^H x_i|²`, with every receiver's fading drawn.

    Args:
        outputs: Draws this many output fields (K, N), or gives one that serves for all.
    """
    roots = [channels.scattering_root(receiver) for receiver in range(channels.users)]
    count, streams = math.ceil(draws / FADES_PER_ERROR), len(stack.feed)
    widest = max(stack.layers * stack.atoms, streams * stack.atoms, FADES_PER_ERROR * streams * len(roots))
    batch = max(1, _BATCH_ENTRIES // max(widest, FADES_PER_ERROR * stack.atoms))
    for size in np.diff([*range(0, count, batch), count]).tolist():
        fields = outputs(size)
        seen = [_faded(channels, receiver, root, fields, size, rng) for receiver, root in enumerate(roots)]
        yield abs(np.stack(seen, axis=1)) ** 2


def best_gains(stack: Stack, channels: Channels) -> RealArray:
    """No phases give user k more gain than `λmax(R_k) ‖W‖^(2(L-1)) max_i ‖w_i‖²`. Shape (K,)."""
    feed_energy = (abs(stack.feed) ** 2).sum(axis=1).max()
    return channels.strongest * stack.norm ** (2 * (stack.layers - 1)) * feed_energy


def shared_channel_bound(stack: Stack, channels: Channels, power: float, noise: float) -> float:
    """Upper bound on the sum rate in bit/s/Hz, if all users share one covariance up to scale.

    The sum rate is then convex in the received powers at a fixed total, so one user alone is best.
    """
    return float(np.log2(1 + best_gains(stack, channels).max() * power / noise))
