"""The passes through the stack, in lanes. All complex arrays are split, and `layout.py` explains their slots."""

import numpy as np

from agents.message_passing.fused.layout import QUADRANTS
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.compiler import kernel
from sim_env.numerics.lanes import LANES, ComplexLanes, complex_lanes, load_complex, repeated, store

# NumPy's integers, since Numba would compile a function anew for each constant of Python's that it is given.
FORWARDS = np.int64(0)
"""The direction from the antennas to the users, as an index into `Layout.gaps`."""
BACKWARDS = np.int64(1)
"""The other direction."""
WHOLE_VECTOR = np.int64(0)
"""The argument `first` of `product` for a matrix that has a row for each entry of the vector."""


@kernel(inline=True)
def product(vector: RealArray, first: int | np.int64, matrix: RealArray, start: int) -> ComplexLanes:
    """One group of lanes of a row vector times a matrix.

    Args:
        vector: Shape (2, length).
        first: Its entry that meets the matrix's first row.
        matrix: Shape (rows, 2, columns).
        start: The column of the first lane.
    """
    # Four separate sums, so that no instruction waits for the one before it.
    real_real = imag_imag = real_imag = imag_real = repeated(0.0)
    real = vector[0, first:]
    imag = vector[1, first:]
    for row in range(len(matrix)):
        entries = load_complex(matrix, (row, start))
        real_real = real_real + real[row] * entries.real
        imag_imag = imag_imag + imag[row] * entries.imag
        real_imag = real_imag + real[row] * entries.imag
        imag_real = imag_real + imag[row] * entries.real
    return complex_lanes(real_real - imag_imag, real_imag + imag_real)


@kernel(inline=True)
def _swap_quadrants_and_parities(wave: RealArray) -> None:
    """Replace the four quarters of a wave of shape (2, slots) by their sums with the signs of each parity.

    The same sums lead back to the quadrants, but for a factor of 4, which the blocks of W take up.
    """
    quarter = wave.shape[1] // QUADRANTS
    for start in range(0, quarter, LANES):
        first = load_complex(wave, (start,))
        second = load_complex(wave, (start + quarter,))
        third = load_complex(wave, (start + 2 * quarter,))
        fourth = load_complex(wave, (start + 3 * quarter,))
        store(wave, (start,), (first + second) + (third + fourth))
        store(wave, (start + quarter,), (first - second) + (third - fourth))
        store(wave, (start + 2 * quarter,), (first + second) - (third + fourth))
        store(wave, (start + 3 * quarter,), (first - second) - (third - fourth))


@kernel(allocates=False)
def send(gaps: RealArray, phasors: RealArray, direction: np.int64, waves: RealArray) -> None:
    """Send waves through the stack, as `Stack.forward_into` and `Stack.backward_into` do.

    Args:
        gaps: `Layout.gaps`.
        phasors: What each atom multiplies the wave by, shape (L, 2, slots).
        direction: `FORWARDS` or `BACKWARDS`.
        waves: Shape (count, L + 1, 2, slots). The caller sets what reaches the layer that the pass starts at. Entry l
            then becomes what reaches layer l, and entry L what leaves the layer that the pass ends at.
    """
    layers, _, slots = phasors.shape
    _, distinct_gaps, blocks, _, _, width = gaps.shape
    for index in range(layers):
        layer = index if direction == FORWARDS else layers - 1 - index
        for wave in range(len(waves)):
            for start in range(0, slots, LANES):
                passed = load_complex(waves, (wave, layer, start)) * load_complex(phasors, (layer, start))
                store(waves, (wave, layers, start), passed)
        if index == layers - 1:
            return

        next_layer = layer + 1 if direction == FORWARDS else layer - 1
        gap = min(layer, next_layer) if distinct_gaps > 1 else 0
        for wave in range(len(waves) if blocks == QUADRANTS else 0):
            _swap_quadrants_and_parities(waves[wave, layers])
        for wave in range(len(waves)):
            for block in range(blocks):
                for start in range(0, width, LANES):
                    crossed = product(waves[wave, layers], block * width, gaps[direction, gap, block], start)
                    store(waves, (wave, next_layer, block * width + start), crossed)
        for wave in range(len(waves) if blocks == QUADRANTS else 0):
            _swap_quadrants_and_parities(waves[wave, next_layer])
