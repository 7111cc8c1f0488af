"""The diagonal variant with the networks of `corrections.py`, on whole arrays.

It serves the problems that the fused form does not: large stacks, phase errors, a precoder, a band and custom
objectives. `iteration.py` defines the symbols, the steps and the shapes.
"""

from collections.abc import Sequence

import numpy as np

from agents.message_passing.corrections import Networks, corrected_fields, row_corrections
from agents.message_passing.diagonal import DiagonalIteration
from agents.message_passing.distributions import MAX_FIELD
from agents.message_passing.pieces import RowCoefficients
from agents.message_passing.scheduling import Controls
from agents.message_passing.timetable import Entry
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem


class CorrectedIteration(DiagonalIteration):
    """A batch of runs whose steps 4 and 6 two networks correct.

    Args:
        problem, utilities, mean, row_tolerance: As for `DiagonalIteration`.
        networks: The weights.
    """

    _entry: Entry
    """The timetable's entry for the iteration under way."""
    _mean_variances: RealArray
    """The mean of v in each run before that iteration, shape (B, 1, 1)."""

    def __init__(
        self,
        problem: Problem,
        utilities: Sequence[Utility],
        mean: ComplexArray,
        row_tolerance: float,
        networks: Networks,
    ) -> None:
        super().__init__(problem, utilities, mean, row_tolerance)
        layers = problem.stack.layers
        self._networks = networks
        self._depths = np.linspace(-1, 1, layers, dtype=np.float32)[:, None] * (layers > 1)
        self._drift = np.zeros_like(self.mean)

    def take(self, entry: Entry) -> None:
        self._entry = entry
        self._mean_variances = self.variance.mean(axis=(1, 2), keepdims=True)
        super().take(entry)

    def _corrected_rows(self, rows: RowCoefficients) -> tuple[RealArray, RealArray, RealArray]:
        """`row_corrections` for all rows."""
        return row_corrections(self._networks, self._entry, self._mean_variances, *rows)

    def update_duals(self, controls: Controls) -> None:
        self.subcarriers.update_corrected_duals(self, self._corrected_rows)

    def update_fields(self, controls: Controls) -> None:
        """Step 6. A feed that moves takes its step along with the atoms."""
        arriving, returning = self.subcarriers.message_factors
        layers = self.problem.stack.layers
        sums = (arriving[:layers] * returning[:layers]).sum(axis=2).swapaxes(0, 1)
        messages = self.layer_scales[..., None] * sums.conj() + self.prior
        real, imag, gain_field = self.fields.reshape(3, *self.mean.shape)
        H, P, self._drift = corrected_fields(
            self._networks,
            self._entry,
            self._mean_variances,
            self._depths,
            messages,
            self.curvature,
            self.mean,
            self.variance,
            real + 1j * imag,
            gain_field,
            self._drift,
        )
        shrink = MAX_FIELD / np.fmax(abs(H.real) + abs(H.imag), MAX_FIELD)
        real[:] = shrink * H.real
        imag[:] = shrink * H.imag
        gain_field[:] = shrink * P
        if self.feed.moves:
            self.feed.update(self)

    def update_beliefs(self, fields: RealArray) -> None:
        super().update_beliefs(self._entry.sharpness * fields)
