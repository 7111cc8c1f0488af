"""The objectives. Each but max-min is `Σ w_k worth(rate_k)`, and every kernel takes `worth` from here."""

import math
from typing import NamedTuple

from sim_env.physics.numerics import RealArray, kernel

SUM_RATE, PROPORTIONAL_FAIR, MAX_MIN = 0, 1, 2
"""Kinds of objective."""
SIGNAL = 3
"""One more kind of target, which guides searches: the weighted sum rate with interference left out."""
FORMULA = 4
"""The kind of any objective that is written in Python. No kernel serves it."""
RATE_FLOOR = 1e-12
"""Proportional fairness counts a lower rate as this, so that a user with zero gain leaves it finite."""


class Objective(NamedTuple):
    """The number by which kernels know an objective, and its label in tables and figures."""

    kind: int
    label: str


BY_NAME = {
    "sum-rate": Objective(SUM_RATE, "Sum rate (bit/s/Hz)"),
    "proportional-fair": Objective(PROPORTIONAL_FAIR, "Sum of ln(rate) (rates in bit/s/Hz)"),
    "max-min": Objective(MAX_MIN, "Worst rate (bit/s/Hz)"),
}


@kernel(inline=True)
def worth(kind: int, rate: float) -> float:
    """What one user's rate, in bit/s/Hz, adds to the objective."""
    if kind == PROPORTIONAL_FAIR:
        return math.log(rate if rate > RATE_FLOOR else RATE_FLOOR)
    return rate


@kernel(inline=True)
def worth_slope(kind: int, rate: float) -> float:
    """The derivative of `worth` at a positive rate."""
    if kind == PROPORTIONAL_FAIR:
        return 1 / rate
    return 1.0


@kernel(allocates=False)
def utility(kind: int, weights: RealArray, rates: RealArray) -> float:
    """The objective: `Σ w_k worth(r_k)`, or `min r_k`."""
    if kind == MAX_MIN:
        least = rates[0]
        for user in range(len(rates)):
            least = rates[user] if rates[user] < least else least
        return least
    total = 0.0
    for user in range(len(rates)):
        total += weights[user] * worth(kind, rates[user])
    return total
