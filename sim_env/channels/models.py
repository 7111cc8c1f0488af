"""The built-in channel models. `base.py` has their interface, and `scattering.py` their formulas.

A position is a distance in metres and an azimuth in degrees.
"""

import abc
import math

import numpy as np

from sim_env.channels import scattering
from sim_env.channels.base import ChannelModel
from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.memory import require_matrices

_ISOTROPIC_MATRICES = 4
"""Matrices over all pairs of atoms that are held while the isotropic covariance is factored."""


class FactoredModel(ChannelModel, abc.ABC):
    """A channel model that gives its covariances as low-rank factors, which is the form that the scorer uses.

    The built-in models compute the factors directly, which is far faster than factoring N × N matrices. A user's model
    is brought into this form by `own_models.py`.

    A subclass serves a band, so it must allow for `frequency`, as `steering` and `atom_positions` do. If it
    `has_directions`, the settings also accept `rician_factor`, so it must read that or refuse it.
    """

    follows_frequency = True
    has_directions = True
    """Whether a receiver's covariance depends on its direction."""

    @abc.abstractmethod
    def channels(self, positions: RealArray, turns: RealArray | None = None) -> Channels:
        """The covariances, as low-rank factors with the path gain included.

        `Channels` says which form the factors must have. `Channels.from_covariances` makes them from dense matrices.

        Args:
            positions: Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2).
            turns: Radians to add to each azimuth and to each elevation, shape (2, receivers).
        """

    def covariances(self, positions: RealArray) -> ComplexArray:
        return self.channels(positions).covariances

    def row_bounds(self) -> tuple[int, int]:
        """The fewest and the most rows that the factor of all receivers can have. They bound its memory."""
        return self.scenario.receivers, self.scenario.receivers * self.scenario.atom_count

    def typical_rank(self, position: RealArray) -> int:
        """The rank of the covariance of a receiver at one position, shape (2,)."""
        return len(self.channels(position[None]).factor)


class Isotropic(FactoredModel):
    """The paper's channel, equations (3) and (4): all users share one correlation, and differ in path gain only."""

    has_directions = False

    def channels(self, positions: RealArray, turns: RealArray | None = None) -> Channels:
        scenario = self.scenario
        require_matrices("the isotropic channel", scenario, _ISOTROPIC_MATRICES, "use channel='sector'")
        return scattering.isotropic(scenario.grid, self.frequency * scenario.atom_pitch, self.path_gains(positions))

    def row_bounds(self) -> tuple[int, int]:
        atoms = self.scenario.atom_count
        propagating_waves = int(atoms * min(1, math.pi * self.scenario.atom_pitch**2))
        return propagating_waves, atoms


class IidRayleigh(FactoredModel):
    """Uncorrelated Rayleigh fading: `h_k ~ CN(0, β_k I)`, at any pitch and frequency."""

    has_directions = False

    def channels(self, positions: RealArray, turns: RealArray | None = None) -> Channels:
        require_matrices("the i.i.d. Rayleigh channel", self.scenario, 1, "use channel='sector'")
        identity = np.eye(self.scenario.atom_count, dtype=complex)
        return Channels([identity], np.zeros(len(positions), int), self.path_gains(positions))

    def row_bounds(self) -> tuple[int, int]:
        return self.scenario.atom_count, self.scenario.atom_count


class Sector(FactoredModel):
    """Plane waves from a narrow Gaussian spread of angles around each receiver, with an optional line of sight."""

    def _source_distances(self, positions: RealArray) -> RealArray | None:
        """The distance in wavelengths from which each receiver's waves spread, or None for plane waves."""
        return None

    def _angles(self, positions: RealArray, turns: RealArray | None) -> tuple[RealArray, RealArray]:
        """Each receiver's azimuth and elevation in radians, as the stack sees them."""
        azimuths = np.radians(positions[:, 1])
        elevations = -np.arctan(self.scenario.height_m / positions[:, 0])
        if turns is None:
            return azimuths, elevations
        return azimuths + turns[0], elevations + turns[1]

    def channels(self, positions: RealArray, turns: RealArray | None = None) -> Channels:
        scenario = self.scenario
        azimuths, elevations = self._angles(positions, turns)
        return scattering.sector(
            scenario.grid,
            self.frequency * scenario.atom_pitch,
            self.path_gains(positions),
            azimuths,
            elevations,
            float(np.radians(scenario.spread_deg)),
            scenario.rician_factor,
            self._source_distances(positions),
        )

    def rays(self, positions: RealArray, turns: RealArray) -> ComplexArray:
        """Rows h with `Σ h h^H = R_k` at the carrier. Unlike eigenvectors, they change smoothly with the `turns`.

        Args:
            positions: Each receiver's distance in metres and azimuth in degrees, shape (receivers, 2).
            turns: Radians to add to each azimuth and to each elevation, shape (2, receivers).

        Returns:
            Shape (receivers, rays, N).
        """
        scenario = self.scenario
        azimuths, elevations = self._angles(positions, turns)
        distances = self._source_distances(positions)
        spread = float(np.radians(scenario.spread_deg))
        rays = [
            scattering.sector_rays(
                scenario.grid,
                scenario.atom_pitch,
                azimuths[receiver],
                elevations[receiver],
                spread,
                scenario.rician_factor,
                None if distances is None else distances[receiver],
            )
            for receiver in range(len(positions))
        ]
        return np.sqrt(self.path_gains(positions))[:, None, None] * np.array(rays)


class NearField(Sector):
    """The sector channel with spherical waves."""

    def _source_distances(self, positions: RealArray) -> RealArray:
        return self.frequency * positions[:, 0] / self.scenario.wavelength_m


CHANNEL_MODELS: dict[str, type[FactoredModel]] = {
    "isotropic": Isotropic,
    "sector": Sector,
    "near-field": NearField,
    "iid-rayleigh": IidRayleigh,
}
"""By the names that `channel=` takes."""
