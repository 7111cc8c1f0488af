"""`Solution`, which is what scoring and solving return, and the conversions between configurations and actions."""

from dataclasses import dataclass, field

import numpy as np

from sim_env.errors import InputError
from sim_env.numerics.arrays import ComplexArray, Configuration, IntArray, RealArray

SERVED_RATE = 0.01
"""A user counts as served above this rate, in bit/s/Hz."""
FIGURE_PREFIX = "figure_"
"""Stands before the name of an objective's own figure, in the env's `info` and in the rows of results."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A configuration of the stack, with its powers and what the two achieve on one problem.

    `Problem.score` and every agent's `solve` return one.

    Example:
        >>> from sim_env import Problem, Scenario
        >>> problem = Problem.draw(Scenario(users=3, atoms=16, layers=2, bits=2), seed=0)
        >>> solution = problem.score(np.ones((2, 16), int))
        >>> float(np.degrees(solution.phases[0, 0]))  # code 1 of 4
        90.0
        >>> round(float(solution.powers.sum()), 6)  # 30 dBm
        1.0
        >>> solution.user_rates.shape, solution.action.shape
        ((3,), (32,))
    """

    codes: IntArray | None
    """Each atom's code, from 0 to `2^b − 1`, shape (L, N). None for continuous phases."""
    phases: RealArray
    """Each atom's phase `θ_n^l` in radians, shape (L, N). Under `code_phases_deg` these are the measured phases."""
    powers: RealArray
    """The power of each stream in watts, shape (K,). In the paper's symbols that is `p_k²`."""
    user_rates: RealArray
    """Each user's rate in bit/s/Hz, from the mean gains as in equation (9). Shape (K,)."""
    objective: float
    """The value of the scenario's objective, which by default is the sum rate."""
    history: RealArray = field(default_factory=lambda: np.zeros(0))
    """The best objective so far, at a solver's start and after each of its iterations. Empty without a solver."""
    figures: dict[str, float] = field(default_factory=dict)
    """The numbers that the objective's `figures` method reports for this solution, by name."""
    precoder: ComplexArray | None = None
    """The digital precoder, shape (M, K), with the powers as its columns' squared norms. None if there is none.

    Over a band each subcarrier has its own, and the shape is (subcarriers, M, K). `powers` is then their mean.
    """

    @property
    def sum_rate(self) -> float:
        """The unweighted sum of the users' rates, in bit/s/Hz."""
        return float(self.user_rates.sum())

    @property
    def configuration(self) -> Configuration:
        """The codes, or the phases in radians if they are continuous. Shape (L, N)."""
        return self.phases if self.codes is None else self.codes

    @property
    def action(self) -> np.ndarray:
        """The env action that sets this configuration, shape (L × N,)."""
        return action_of(self.configuration)


def prefixed(figures: dict[str, float]) -> dict[str, float]:
    """An objective's own figures with `FIGURE_PREFIX` before each name, so that none can clash with one of ours."""
    return {FIGURE_PREFIX + name: value for name, value in figures.items()}


def action_of(configuration: Configuration) -> np.ndarray:
    """The env action that sets a configuration.

    Args:
        configuration: Integer codes, or phases in radians, shape (L, N).

    Returns:
        A new array of shape (L × N,): the codes, or float32 phases in units of π, wrapped to lie from −1 to 1.
    """
    if configuration.dtype.kind == "i":
        return configuration.flatten()
    half_turns = configuration.ravel() / np.pi
    return ((half_turns + 1) % 2 - 1).astype(np.float32)


def checked_codes(name: str, codes: np.ndarray, levels: int) -> IntArray:
    """The caller's codes as a new int64 array of the same shape.

    Args:
        name: What the caller knows them as, for messages.
        codes: Finite real numbers, of any dtype.
        levels: The number of codes, `2^b`.

    Raises:
        InputError: If a code is fractional or out of range.
    """
    if codes.dtype.kind == "f":
        if (codes != np.rint(codes)).any():
            raise InputError(f"{name} must hold whole numbers, got the fractional {codes[codes % 1 != 0][0]}")
        whole = codes.clip(-1, levels).astype(np.int64, order="C")  # the clip keeps a huge float from overflowing
    else:
        whole = codes.astype(np.int64, order="C")
    # Read as unsigned, a negative code is a huge one. So one comparison checks both ends of the range.
    if whole.view(np.uint64).max() >= levels:
        first_bad = codes[(whole < 0) | (whole >= levels)][0]
        raise InputError(f"{name} is out of range: codes run from 0 to {levels - 1}, got {first_bad}")
    return whole
