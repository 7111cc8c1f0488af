"""The receivers' channels as message passing takes them: the strong rows of each factor `F_k`, with `R_k = F_k^H F_k`.

Each row is an eigenvector of `R_k`, conjugated and multiplied by the root of its eigenvalue. Every row that is kept
is one more amplitude that each other stream must null, so the weak ones are dropped.
"""

import math
from collections.abc import Callable

import numpy as np

from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.system.scorer import Scorer


def _eigenvalues(problem: Scorer, user: int) -> RealArray:
    """The eigenvalue of each row of a receiver's factor, with the strongest first."""
    channels = problem.channels
    block = channels.owner[user]
    return channels.row_energy[channels.bounds[block] : channels.bounds[block + 1]]


def strong_rank(problem: Scorer, user: int, tolerance: float) -> int:
    """How many of a receiver's eigenvalues are above the share `tolerance` of its strongest, or 1 if none is."""
    eigenvalues = _eigenvalues(problem, user)
    return max(1, int(np.count_nonzero(eigenvalues > tolerance * eigenvalues[0])))


def strong_rows(problem: Scorer, user: int, tolerance: float, most: int) -> ComplexArray:
    """The strongest rows of one receiver's factor, scaled so that its strongest eigenvalue is 1.

    Args:
        problem: The system at one frequency.
        user: The receiver's index.
        tolerance: Rows whose eigenvalue is at most this share of the strongest are dropped.
        most: The largest number of rows to keep. One is always kept.

    Returns:
        Shape (rank, N), with the strongest row first.
    """
    rank = max(1, min(most, strong_rank(problem, user, tolerance)))
    rows = problem.channels.block(problem.channels.owner[user])[:rank]
    return rows / (math.sqrt(_eigenvalues(problem, user)[0]) or 1.0)


def padded_rows(receivers: IntArray, rows_of: Callable[[int], ComplexArray]) -> ComplexArray:
    """The rows of each run's receivers, padded with rows of zeros so that all receivers have equally many.

    Args:
        receivers: The receivers that count in each run, shape (B, R).
        rows_of: From a receiver's index to its rows, shape (..., rank, N). Leading axes are for subcarriers.

    Returns:
        Shape (..., B, R × the largest rank, N), in single precision.
    """
    distinct, places = np.unique(receivers, return_inverse=True)
    blocks = [rows_of(receiver) for receiver in distinct]
    *leading, _, atoms = blocks[0].shape
    largest_rank = max(block.shape[-2] for block in blocks)
    padded = np.zeros((*leading, len(distinct), largest_rank, atoms), np.complex64)
    for index, block in enumerate(blocks):
        padded[..., index, : block.shape[-2], :] = block
    return padded[..., places, :, :].reshape(*leading, len(receivers), -1, atoms)
