"""The true ergodic rate, by Monte Carlo over channel realisations and phase errors.

It is the first line of the paper's equation (10), of which the rate of equation (9) is an approximation:

    E[log2(1 + q_k |h_k^H x_k|² / (Σ_{i≠k} q_i |h_k^H x_i|² + σ²))],

where `x_i = G w_i` is stream i's field behind the last layer and `q_i = p_i²` is its power.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.physics.stack import Stack

REALISATIONS_PER_ERROR = 8
"""Channel realisations for each draw of the phase errors, which costs a whole pass through the stack."""
_BATCH_ENTRIES = 2**20
"""About the most entries that any array of one batch of draws holds."""


def ergodic_rates(
    channels: Channels, output: ComplexArray, powers: RealArray, noise: float, rng: np.random.Generator, draws: int
) -> RealArray:
    """Each user's mean of `log2(1 + SINR)` over drawn channel realisations, for atoms without phase errors.

    For one user the K amplitudes `h_k^H x_i` are jointly Gaussian, so they are drawn directly and h is never formed.

    Args:
        channels: The users' channel statistics.
        output: Each stream's field `x_i` behind the last layer, shape (K, N).
        powers: The power of each stream in watts, shape (K,).
        noise: The noise power at each user, in watts.
        rng: The source of the draws.
        draws: The number of channel realisations for each user.

    Returns:
        bit/s/Hz, shape (K,).
    """
    streams = len(powers)
    rates = np.zeros(streams)
    for user in np.flatnonzero(powers).tolist():
        responses = output @ channels.block(channels.owner[user]).T
        mean = np.zeros(streams) if channels.means is None else output @ channels.means[user].conj()
        covariance = channels.scale[user] * responses @ responses.conj().T - np.outer(mean, mean.conj())
        values, vectors = np.linalg.eigh(covariance)
        # The symmetric root does not depend on the arbitrary phases of the eigenvectors.
        root = (vectors * np.sqrt(np.maximum(values, 0) / 2)) @ vectors.conj().T
        scattered = rng.standard_normal((draws, 2 * streams)).view(complex) @ root.T
        rates[user] = _mean_rate(abs(mean + scattered) ** 2 * powers, user, noise)
    return rates


def _mean_rate(received: RealArray, user: int, noise: float) -> float:
    """A user's mean of `log2(1 + SINR)`, from draws of the watts that it gets from each stream, shape (draws, K)."""
    interference = np.delete(received, user, axis=1).sum(axis=1)
    return float(np.log2(1 + received[:, user] / (interference + noise)).mean())


def _drawn_amplitudes(
    channels: Channels, receiver: int, root: ComplexArray, outputs: ComplexArray, size: int, rng: np.random.Generator
) -> ComplexArray:
    """The amplitudes `h^H x_i` at one receiver, with `REALISATIONS_PER_ERROR` draws of h for each output of the stack.

    Args:
        channels: The receivers' channel statistics.
        receiver: The receiver's index.
        root: Its `Channels.scattering_root`.
        outputs: The streams' fields behind the last layer, shape (size, K, N), or (1, K, N) if one serves for all.
        size: The number of outputs.
        rng: The source of the draws.

    Returns:
        Shape (size × REALISATIONS_PER_ERROR, K).
    """
    white = rng.standard_normal((size, REALISATIONS_PER_ERROR, 2 * len(root))).view(complex) / math.sqrt(2)
    amplitudes = white @ (outputs @ root.T).swapaxes(1, 2)
    if channels.means is not None:
        amplitudes += (outputs @ channels.means[receiver].conj())[:, None]
    return amplitudes.reshape(-1, outputs.shape[1])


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
    """Each user's mean of `log2(1 + SINR)` over drawn channel realisations and Gaussian phase errors.

    Args:
        stack: The hardware, with one feed for each stream.
        channels: The users' channel statistics.
        phasors: The atoms' nominal responses, shape (L, N).
        error_rad: The standard deviation of each atom's phase error, in radians.
        powers: The power of each stream in watts, shape (K,).
        noise: The noise power at each user, in watts.
        rng: The source of the draws.
        draws: The number of channel realisations. Each `REALISATIONS_PER_ERROR` of them share a draw of the errors.

    Returns:
        bit/s/Hz, shape (K,).
    """
    served = np.flatnonzero(powers).tolist()
    roots = [channels.scattering_root(user) for user in served]
    error_draws = math.ceil(draws / REALISATIONS_PER_ERROR)
    entries_per_draw = stack.atoms * max(stack.layers, len(powers), REALISATIONS_PER_ERROR)
    rates = np.zeros(len(powers))
    for size in _batch_sizes(error_draws, entries_per_draw):
        outputs = stack.outputs(phasors * np.exp(1j * error_rad * rng.standard_normal((size, *phasors.shape))))
        for user, root in zip(served, roots, strict=True):
            amplitudes = _drawn_amplitudes(channels, user, root, outputs, size, rng)
            rates[user] += _mean_rate(abs(amplitudes) ** 2 * powers, user, noise) * size / error_draws
    return rates


def drawn_gains(
    stack: Stack, channels: Channels, outputs: Callable[[int], ComplexArray], rng: np.random.Generator, draws: int
) -> Iterator[RealArray]:
    """Draws of the instantaneous gains `|h_k^H x_i|²` at every receiver, over which any objective can be averaged.

    Args:
        stack: The hardware, with one feed for each stream.
        channels: The receivers' channel statistics.
        outputs: From a count to the stack's output under so many draws of the phase errors, shape (count, K, N).
            Without errors it may give one that serves for all, shape (1, K, N).
        rng: The source of the channel realisations.
        draws: Their number, which is rounded up to a multiple of `REALISATIONS_PER_ERROR`.

    Yields:
        The gains in batches, shape (draws in the batch, receivers, K).
    """
    return _drawn_gains(channels, outputs, len(stack.feed), stack.layers, rng, draws)


def drawn_gains_of_fields(
    channels: Channels, fields: ComplexArray, rng: np.random.Generator, draws: int
) -> Iterator[RealArray]:
    """`drawn_gains` for streams that radiate fixed fields of shape (K, N), as antennas without a stack do."""
    return _drawn_gains(channels, lambda count: fields[None], len(fields), 1, rng, draws)


def _drawn_gains(
    channels: Channels,
    outputs: Callable[[int], ComplexArray],
    streams: int,
    layers: int,
    rng: np.random.Generator,
    draws: int,
) -> Iterator[RealArray]:
    """`drawn_gains`. The numbers of streams and of layers set the size of a batch."""
    roots = [channels.scattering_root(receiver) for receiver in range(channels.users)]
    error_draws = math.ceil(draws / REALISATIONS_PER_ERROR)
    entries_per_draw = max(
        channels.atoms * max(layers, streams, REALISATIONS_PER_ERROR), REALISATIONS_PER_ERROR * streams * len(roots)
    )
    for size in _batch_sizes(error_draws, entries_per_draw):
        fields = outputs(size)
        amplitudes = [
            _drawn_amplitudes(channels, receiver, root, fields, size, rng) for receiver, root in enumerate(roots)
        ]
        yield abs(np.stack(amplitudes, axis=1)) ** 2


def _batch_sizes(draws: int, entries_per_draw: int) -> list[int]:
    """The sizes of the batches into which some draws are split, so that no array passes `_BATCH_ENTRIES`."""
    largest = max(1, _BATCH_ENTRIES // entries_per_draw)
    return [min(largest, draws - first) for first in range(0, draws, largest)]
