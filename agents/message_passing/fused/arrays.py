"""The arrays of one fused run. All are float32, and the complex ones are split (`sim_env/numerics/lanes.py`).

`iteration.py` defines the symbols. "Slots" are those of a layer in `layout.py`. "Rows" are the rows of all served
users, one user after the other, and "padded rows" the same with zeros up to a multiple of `LANES`. The arrays of
a batch have one more axis in front, for its runs.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from sim_env.numerics.arrays import IntArray, RealArray
from sim_env.numerics.lanes import padded, zeros


class System(NamedTuple):
    """The stack and the served users. Runs for the same group share it, and none changes it."""

    gaps: RealArray
    """`Layout.gaps`."""
    gap_norm: float
    """‖W‖, the most by which a gap amplifies a wave."""
    occupied: RealArray
    """`Layout.occupied`."""
    atoms: int
    """N."""
    codes: RealArray
    """`code_table`, shape (4, codes)."""
    to_rows: RealArray
    """Takes a wave that leaves the stack to the rows. Shape (slots, 2, padded rows)."""
    from_rows: RealArray
    """Its transpose, which takes what the rows send back to the last layer. Shape (rows, 2, slots)."""
    row_owner: IntArray
    """The index of each row's user among the served ones, shape (rows,)."""
    own_rows: RealArray
    """1 at each user's own rows, and 0 at the others. Shape (S, padded rows)."""


class AtomState(NamedTuple):
    """What a run holds for each atom. Complex arrays have the shape (L, 2, slots), and real ones (L, slots)."""

    mean: RealArray
    """m."""
    variance: RealArray
    """v."""
    field: RealArray
    """H."""
    gain_field: RealArray
    """P."""
    drift: RealArray
    """The running mean of the steps of H, which only `corrections.py` uses."""
    start: RealArray
    """The starting means, scaled to size 1."""
    curvature: RealArray
    """q."""
    phasors: RealArray
    """The means, scaled by step 1."""
    layer_scales: RealArray
    """The factors of step 1, shape (L,)."""

    @classmethod
    def zeros(cls, runs: int, layers: int, slots: int) -> "AtomState":
        """New arrays for a batch."""
        mean, field, drift, start, phasors = zeros(5, runs, layers, 2, slots)
        variance, gain_field, curvature = zeros(3, runs, layers, slots)
        layer_scales = np.zeros((runs, layers), np.float32)
        return cls(mean, variance, field, gain_field, drift, start, curvature, phasors, layer_scales)


class RowState(NamedTuple):
    """What a run holds for each stream at each row, and for each user."""

    responses: RealArray
    """The amplitudes y, shape (S, 2, padded rows). Those at other users' rows are r."""
    duals: RealArray
    """s, in the same shape."""
    sent_back: RealArray
    """What the rows send back, in the same shape."""
    on_response: RealArray
    """The factor of step 4 on r, `d C`. It is 0 at a stream's own rows. Shape (S, padded rows)."""
    on_dual: RealArray
    """Its factor on the old s, `1 - d + d η V C`, likewise."""
    user_weights: RealArray
    """c, shape (S,)."""
    noise: RealArray
    """Each user's noise power on the scale of the waves, shape (S,)."""
    signal_weights: RealArray
    """`α c` at the last refresh, shape (S,)."""
    signals: RealArray
    """Each user's signal power, shape (S,)."""
    interference: RealArray
    """Each user's interference power, shape (S,)."""

    @classmethod
    def zeros(cls, runs: int, streams: int, rows: int) -> "RowState":
        """New arrays for a batch whose runs have at most so many rows."""
        complex_by_row = zeros(3, runs, streams, 2, padded(rows))
        real_by_row = zeros(2, runs, streams, padded(rows))
        by_user = np.zeros((5, runs, streams), np.float32)
        return cls(*complex_by_row, *real_by_row, *by_user)


class Waves(NamedTuple):
    """The waves in the stack, in the form that `passes.send` takes."""

    arriving: RealArray
    """The streams' waves a, shape (S, L + 1, 2, slots)."""
    returning: RealArray
    """The waves that carry the messages back, in the same shape."""
    path: RealArray
    """For step 3: the paths z to one row, shape (1, L + 1, 2, slots)."""
    incident: RealArray
    """For step 3: `|a|²` of each stream, with the square of its layer's factor. Shape (S, L, slots)."""

    @classmethod
    def zeros(cls, runs: int, streams: int, layers: int, slots: int) -> "Waves":
        """New arrays for a batch."""
        arriving, returning = zeros(2, runs, streams, layers + 1, 2, slots)
        return cls(arriving, returning, zeros(runs, 1, layers + 1, 2, slots), zeros(runs, streams, layers, slots))


_Arrays = TypeVar("_Arrays", AtomState, RowState, Waves)


def each_run(batch: _Arrays) -> list[_Arrays]:
    """Views of a batch's arrays, for one run after the other."""
    return [type(batch)(*arrays) for arrays in zip(*batch, strict=True)]
