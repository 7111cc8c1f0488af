"""`Objective`, the class of every objective, built in or the user's own: a function of the mean gains and powers."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from sim_env.errors import InputError
from sim_env.numerics.arrays import RealArray
from sim_env.objectives.bound import NarrowbandObjective
from sim_env.support.own_classes import set_options
from sim_env.transmitter.base import Transmitter

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

Figures = Mapping[str, float | np.floating | RealArray]
"""Single numbers by name. Each may be an array without axes, as NumPy's reductions give."""


def downlink_rates(gains: RealArray, powers: RealArray) -> RealArray:
    """Each user's rate `log2(1 + SINR_k)`: the terms of equation (9).

    This is the batched form that an `Objective` uses. The built-in objectives are scored by `rates/sinr.py`.

    Args:
        gains: The mean gain from stream i to receiver k over the noise power, shape (..., receivers, K). The rows
            after the first K are those of listeners, and are ignored.
        powers: The power of each stream in watts, shape (..., K).

    Returns:
        bit/s/Hz, shape (..., K).
    """
    streams = powers.shape[-1]
    received = gains[..., :streams, :] * powers[..., None, :]
    diagonal = np.arange(streams)
    signal = received[..., diagonal, diagonal]
    # The interference is summed on its own. The total less the signal would lose digits at a high SINR.
    received[..., diagonal, diagonal] = 0
    interference = received.sum(axis=-1)
    return np.log1p(signal / (1 + interference)) / math.log(2)


class Objective:
    """What is maximised, as a function of the mean gains and the streams' powers.

    To write your own, subclass this and define `value`. Then pass the class or an instance as `objective=`. The scorer
    finds the best powers for it. The built-in objectives in builtin.py are subclasses too.

    All methods take the same two read-only arrays, whose leading axes are a batch and the same in both:

    - `gains[..., k, i]` is the mean gain from stream i to receiver k, divided by the noise power. In the symbols of
      equation (9) that is `(G w_i)^H R_k (G w_i) / σ²`. The receivers are the K users, and then the listeners.
    - `powers[..., i]` is the power `p_i²` of stream i in watts. So a gain times a power is an SNR.

    Args:
        **options: New values for the class's attributes. A subclass may have a constructor of its own instead.

    Example:
        >>> from sim_env import Scenario
        >>> class PricedPower(Objective):
        ...     price = 2.0  # bit/s/Hz for each watt
        ...
        ...     def value(self, gains, powers):
        ...         return self.rates(gains, powers).sum(axis=-1) - self.price * powers.sum(axis=-1)
        >>> Scenario(objective=PricedPower(price=5.0)).make_objective().price
        5.0
    """

    # These attributes and their values enter the digest in the name of every user's objective: see naming.py.

    listeners: int = 0
    """The number of receivers that follow the users and get no stream, such as eavesdroppers or sensing targets."""
    budget_per_stream: bool = False
    """Whether each stream may use the scenario's whole power budget. Otherwise the streams share it."""
    label: str = ""
    """What the value is, with its unit, for figures and tables. By default they show the objective's name."""
    scenario: "Scenario" = cast("Scenario", None)
    """The settings that the objective serves. It is None in the constructor, and set before any method is called."""

    def __init__(self, **options: object) -> None:
        set_options(self, options, reserved=("scenario",))

    def value(self, gains: RealArray, powers: RealArray) -> RealArray:
        """The number that is maximised. Every subclass defines it.

        Args:
            gains: The mean gains over the noise power, shape (..., K + listeners, K).
            powers: The power of each stream in watts, shape (..., K).

        Returns:
            One value for each item of the batch, shape (...). Minus infinity rules those powers out.
        """
        raise InputError(f"{type(self).__name__} must define value(self, gains, powers)")

    def rates(self, gains: RealArray, powers: RealArray) -> RealArray:
        """The users' rates, as solutions and tables report them. By default those of the downlink, equation (9).

        Args:
            gains: The mean gains over the noise power, shape (..., K + listeners, K).
            powers: The power of each stream in watts, shape (..., K).

        Returns:
            bit/s/Hz, shape (..., K).
        """
        return downlink_rates(gains, powers)

    def figures(self, gains: RealArray, powers: RealArray) -> Figures:
        """Further numbers that describe one solution. By default there are none.

        Args:
            gains: The mean gains over the noise power, shape (K + listeners, K). There is no batch here.
            powers: The power of each stream in watts, shape (K,).

        Returns:
            Finite numbers by name. They appear in `Solution.figures`, in the env's `info` and in tables.
        """
        return {}

    def fast_path(self, transmitter: Transmitter) -> NarrowbandObjective | None:
        """A faster form that gives the same values, such as the compiled kernels of the built-in objectives.

        Args:
            transmitter: The scenario's transmitter.

        Returns:
            That form, or None. The scorer then calls `value`, `rates` and `figures`, which is all that one needs.
        """
        return None
