"""The diagonal variant with the networks of `corrections.py`.

It serves the problems that the fused form does not: large stacks, phase errors, a precoder, a band and custom
objectives. `iteration.py` defines the symbols, the steps and the shapes. The kernels here take *flat* arrays, with one
entry for each row or each atom of all runs, and with zeros up to a multiple of `LANES`. Complex ones are split.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.message_passing.corrections import Networks, corrected_fields, row_corrections
from agents.message_passing.diagonal import DiagonalIteration
from agents.message_passing.distributions import MAX_FIELD
from agents.message_passing.pieces import RowCoefficients
from agents.message_passing.scheduling import Controls
from agents.message_passing.timetable import Entry
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.compiler import kernel
from sim_env.numerics.lanes import LANES, load, load_complex, maximum, padded, store
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem


def _flat(values: RealArray | ComplexArray, shape: tuple[int, ...]) -> RealArray:
    """A flat copy of some values, after they have been broadcast to a shape."""
    size = math.prod(shape)
    if values.dtype.kind == "c":
        parts = np.zeros((2, padded(size)), np.float32)
        parts[0, :size].reshape(shape)[...] = values.real
        parts[1, :size].reshape(shape)[...] = values.imag
        return parts
    flat = np.zeros(padded(size), np.float32)
    flat[:size].reshape(shape)[...] = values
    return flat


@kernel(allocates=False)
def _correct_rows(
    networks: Networks, entry: Entry, mean_variance: RealArray, rows: RowCoefficients, results: RealArray
) -> None:
    """Write the three results of `row_corrections` into the three rows of `results`."""
    for start in range(0, len(mean_variance), LANES):
        place = (start,)
        on_response, on_dual, factor = row_corrections(
            networks,
            entry,
            load(mean_variance, place),
            load_complex(rows.response, place),  # type: ignore[arg-type]
            load_complex(rows.dual, place),  # type: ignore[arg-type]
            load(rows.on_response, place),
            load(rows.on_dual, place),
            load(rows.signal, place),
            load(rows.interference, place),
        )
        store(results, (0, start), on_response)
        store(results, (1, start), on_dual)
        store(results, (2, start), factor)


@kernel(allocates=False)
def _correct_fields(
    networks: Networks,
    entry: Entry,
    mean_variance: RealArray,
    depth: RealArray,
    message: RealArray,
    curvature: RealArray,
    mean: RealArray,
    variance: RealArray,
    field: RealArray,
    gain_field: RealArray,
    drift: RealArray,
) -> None:
    """Replace the last three arguments by the results of `corrected_fields`. H and P shrink if H passes `MAX_FIELD`."""
    for start in range(0, len(mean_variance), LANES):
        place = (start,)
        H, P, new_drift = corrected_fields(
            networks,
            entry,
            load(mean_variance, place),
            load(depth, place),
            load_complex(message, place),
            load(curvature, place),
            load_complex(mean, place),
            load(variance, place),
            load_complex(field, place),
            load(gain_field, place),
            load_complex(drift, place),
        )
        shrink = MAX_FIELD / maximum(abs(H.real) + abs(H.imag), MAX_FIELD)
        store(field, place, shrink * H)
        store(gain_field, place, shrink * P)
        store(drift, place, new_drift)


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
        depths = np.linspace(-1, 1, layers) if layers > 1 else np.zeros(1)
        self._networks = networks
        self._depths = _flat(depths[:, None], mean.shape)
        self._flat_fields = np.zeros((3, padded(mean.size)), np.float32)  # `fields` is a copy without the padding
        self._drift = np.zeros((2, padded(mean.size)), np.float32)

    def take(self, entry: Entry) -> None:
        self._entry = entry
        self._mean_variances = self.variance.mean(axis=(1, 2), keepdims=True)
        # Under weights that training tries, a run may diverge. It then ends in poor codes, as a fused run does.
        with np.errstate(over="ignore", invalid="ignore"):
            super().take(entry)

    def _corrected_rows(self, rows: RowCoefficients) -> RealArray:
        """The three results of `row_corrections` for all rows, shape (3, B, S, rows)."""
        shape = rows.response.shape
        mean_variances = _flat(self._mean_variances, shape)
        results = np.empty((3, len(mean_variances)), np.float32)
        flat_rows = RowCoefficients._make(_flat(values, shape) for values in rows)
        _correct_rows(self._networks, self._entry, mean_variances, flat_rows, results)
        return results[:, : rows.response.size].reshape(3, *shape)

    def update_duals(self, controls: Controls) -> None:
        self.subcarriers.update_corrected_duals(self, self._corrected_rows)

    def update_fields(self, controls: Controls) -> None:
        """Step 6. A feed that moves takes its step along with the atoms."""
        shape = self.mean.shape
        layers = self.problem.stack.layers
        arriving, returning = self.subcarriers.message_factors
        sums = (arriving[:layers] * returning[:layers]).sum(axis=2).swapaxes(0, 1)
        messages = self.layer_scales[..., None] * sums.conj() + self.prior
        _correct_fields(
            self._networks,
            self._entry,
            _flat(self._mean_variances, shape),
            self._depths,
            _flat(messages, shape),
            _flat(self.curvature, shape),
            _flat(self.mean, shape),
            _flat(self.variance, shape),
            self._flat_fields[:2],
            self._flat_fields[2],
            self._drift,
        )
        self.fields[:] = self._flat_fields[:, : self.mean.size]
        if self.feed.moves:
            self.feed.update(self)

    def update_beliefs(self, fields: RealArray) -> None:
        super().update_beliefs(self._entry.sharpness * fields)
