"""`ChannelModel`, the class of every channel model, ours or the user's own: from positions to covariances."""

from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from sim_env.channels import scattering
from sim_env.errors import InputError
from sim_env.numerics import geometry
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.support.own_classes import set_options

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario


def path_gains(scenario: "Scenario", distances_m: RealArray) -> RealArray:
    """The path gain `β_k` of equation (3) at each distance, as a ratio of powers."""
    return 10 ** (scenario.path_gain_db / 10) / distances_m**scenario.path_loss_exponent


class ChannelModel:
    """The statistics of the channels from the last layer to receivers at given positions.

    To write your own, subclass this and define `covariances`. Then pass the class or an instance as `channel=`. The
    built-in models in models.py are subclasses too.

    Receiver k gets `h_k^H x` from the field x behind the last layer, and its covariance is `R_k = E[h_k h_k^H]`. Under
    instantaneous CSI, the `h_k` of your own model is drawn from `CN(0, R_k)`.

    Args:
        **options: New values for the class's attributes. A subclass may have a constructor of its own instead.

    Example:
        >>> from sim_env import Problem, Scenario
        >>> class TwoPaths(ChannelModel):
        ...     offset_deg = 20.0  # from the direct path to a reflection of equal power
        ...
        ...     def covariances(self, positions):
        ...         paths = self.steering(positions[:, 1:] + [0, self.offset_deg])  # (K, 2, N)
        ...         correlations = np.einsum("kpn,kpm->knm", paths, paths.conj()) / 2
        ...         return self.path_gains(positions)[:, None, None] * correlations
        >>> Problem.draw(Scenario(channel=TwoPaths(offset_deg=10), users=3, atoms=16), seed=0).covariances.shape
        (3, 16, 16)
    """

    # These attributes and their values enter the digest in the name of every user's model: see naming.py.

    follows_frequency: bool = False
    """Set this to True if `covariances` is right at any `frequency`. Only then can the model serve a band."""
    frequency: float = 1.0
    """The frequency that is asked for, divided by the carrier's. Every length in wavelengths is so many times as large.

    `atom_positions` and `steering` allow for it."""
    scenario: "Scenario" = cast("Scenario", None)
    """The settings that the model serves. It is None in the constructor, and set before any method is called."""

    def __init__(self, **options: object) -> None:
        set_options(self, options, reserved=("scenario", "frequency"))

    def covariances(self, positions: RealArray) -> ComplexArray:
        """Each receiver's covariance `R_k`, with its path gain included. Every subclass defines it.

        The same positions must always give the same result. For a model with random parts, draw from `generator`.

        Args:
            positions: Each receiver's distance in metres and azimuth in degrees, as in `Problem.positions`. The shape
                is (receivers, 2). The receivers are the K users, followed by any listeners of the objective.

        Returns:
            One Hermitian, positive semidefinite matrix for each row of `positions`, shape (receivers, N, N).
        """
        raise InputError(f"{type(self).__name__} must define covariances(self, positions)")

    # Tools for writing `covariances`.

    def path_gains(self, positions: RealArray) -> RealArray:
        """The scenario's path gain `β_k` at each of some positions, as a ratio of powers. Shape (receivers,)."""
        return path_gains(self.scenario, positions[:, 0])

    def atom_positions(self) -> RealArray:
        """Each atom's horizontal and vertical distance from the centre of the layer, in wavelengths. Shape (N, 2)."""
        return geometry.atom_positions(self.scenario.grid, self.frequency * self.scenario.atom_pitch)

    def steering(self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike = 0.0) -> ComplexArray:
        """The channels of plane waves: `exp(j2π (x_n sin(az) cos(el) + y_n sin(el)))` at the atom at `(x_n, y_n)`.

        Args:
            azimuth_deg: Each wave's angle from broadside, in degrees. Any shape.
            elevation_deg: Its angle above the horizontal, in degrees. It broadcasts against the azimuths.

        Returns:
            The shape of the angles, with one more axis for the N atoms. Each entry has the magnitude 1.
        """
        azimuths, elevations = np.broadcast_arrays(np.radians(azimuth_deg), np.radians(elevation_deg))
        pitch = self.frequency * self.scenario.atom_pitch
        vectors = scattering.steering(self.scenario.grid, pitch, azimuths.ravel(), elevations.ravel())
        return vectors.reshape(*azimuths.shape, self.scenario.atom_count)

    def generator(self, positions: RealArray) -> np.random.Generator:
        """A random generator that is seeded by the positions, for shadowing or the directions of scatterers.

        It gives other numbers on each drop, and the same ones to every agent and at every subcarrier. It also gives
        other numbers after each step of moving users, and the same ones on all drops of users at fixed positions.
        """
        return np.random.default_rng(np.array(positions, float).ravel().view(np.uint64))
