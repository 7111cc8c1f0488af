"""The diagonal variant's passes at one frequency, where each interference amplitude has a variance of its own.

`pieces.Subcarriers` describes each method, `iteration.py` the symbols, and `diagonal_kernels.py` the arrays.
"""

import numpy as np

from agents.message_passing import diagonal_kernels
from agents.message_passing.distributions import TINY
from agents.message_passing.iteration import Iteration
from agents.message_passing.pieces import Feed, Subcarriers, Weights
from agents.message_passing.rows import padded_rows, strong_rows
from agents.message_passing.scattering import Scattering
from agents.message_passing.scheduling import Controls
from sim_env.numerics.arrays import RealArray
from sim_env.physics.passes import real_form


class OneSubcarrier(Subcarriers):
    """The carrier alone. Its forward pass works in the iteration's own `arriving`.

    Attributes:
        to_rows: Takes a wave that leaves the stack to each run's rows, in `real_form`. Shape (B, 2 N, 2 rows).
        returning: The waves that carry the messages back, shape (L + 1, B, S, N).
        dual_factors: The factors of step 4 on r and on the old s, shape (2, B, S, rows). The first is `damping × C`.
    """

    _signal_weights: RealArray
    """`α c` at the last refresh, shape (B, S, R)."""

    def __init__(self, iteration: Iteration, row_tolerance: float) -> None:
        problem = iteration.problem
        layers, atoms = problem.shape
        runs, streams = iteration.served.shape
        receivers = iteration.receivers.shape[1]
        self._stack = problem.stack
        self._has_interference = receivers > 1

        factor = padded_rows(iteration.receivers, lambda user: strong_rows(problem, user, row_tolerance, atoms))
        rows = factor.shape[1]
        self.row_owner = np.repeat(np.arange(receivers), rows // receivers)
        self.to_rows = real_form(factor.swapaxes(1, 2))
        self._from_rows = real_form(factor)
        # The paths z. Those from the last layer are the rows themselves, and the entry after it is scratch space.
        self._row_paths = np.empty((layers + 1, runs, rows, atoms), np.complex64)
        self._row_paths[-2] = factor

        self.returning = np.empty_like(iteration.arriving)
        self.message_factors = iteration.arriving, self.returning
        self.dual_factors = np.zeros((2, runs, streams, rows), np.float32)
        self._duals = np.zeros((runs, streams, rows), np.complex64)
        self._incident = np.empty((runs, streams, layers, atoms), np.float32)
        self._path_gains = np.empty((runs, rows, layers, atoms), np.float32)
        self._unit_scales = np.ones_like(iteration.layer_scales)
        # Step 3 sums over the atoms of all layers, and takes these views with one axis for them.
        self._flat_incident = self._incident.reshape(runs, streams, -1)
        self._flat_path_gains = self._path_gains.reshape(runs, rows, -1)
        self._flat_variance = iteration.variance.reshape(runs, -1)
        self._flat_curvature = iteration.curvature.reshape(runs, -1)

        if problem.atoms.errors.scatters and self._has_interference:
            paths = self._row_paths[:-1]
            self.scattering = [Scattering(iteration, run, paths[:, run], self.row_owner) for run in range(runs)]

    def load_feed(self, iteration: Iteration, feed: Feed) -> None:
        """Nothing is left to do, since the carrier is the only subcarrier."""

    def forward(self, iteration: Iteration) -> None:
        self._stack.forward_into(iteration.phasors, iteration.arriving)

    def update_row_paths(self, iteration: Iteration) -> None:
        if self._has_interference:
            self._stack.backward_into(iteration.phasors, self._row_paths)

    def energies(self, iteration: Iteration) -> RealArray:
        """The energy of each stream at each receiver, with what phase errors scatter. Shape (B, S, R)."""
        runs, streams = iteration.served.shape
        receivers = iteration.receivers.shape[1]
        responses = iteration.arriving[-1].view(np.float32) @ self.to_rows
        energies = np.square(responses).reshape(runs, streams, receivers, -1).sum(axis=-1, dtype=float)
        for run, scattering in enumerate(self.scattering):
            path_energies = scattering.path_energies().reshape(streams, receivers, -1).sum(axis=-1)
            energies[run] += scattering.share * path_energies
        return energies + TINY

    def refresh(self, iteration: Iteration, weights: Weights, controls: Controls) -> None:
        self._signal_weights = np.ascontiguousarray(weights.signal_weights, np.float32)
        if not self._has_interference:
            return
        diagonal_kernels.fill_energies(iteration.arriving, iteration.layer_scales, self._incident)
        diagonal_kernels.fill_energies(self._row_paths, self._unit_scales, self._path_gains)
        diagonal_kernels.fill_dual_factors(
            self._flat_incident,
            self._flat_path_gains,
            self._flat_variance,
            weights.tolerances,
            controls.onsager,
            controls.damping,
            self.dual_factors,
            self._flat_curvature,
        )

    def update_duals(self, iteration: Iteration) -> None:
        diagonal_kernels.update_duals(
            iteration.arriving,
            self.to_rows,
            self._from_rows,
            self._signal_weights,
            self.dual_factors,
            self._duals,
            self.returning,
        )

    def backward(self, iteration: Iteration) -> None:
        self._stack.backward_into(iteration.phasors, self.returning)
