"""Lanes: 16 single-precision numbers that a kernel treats as one value, and that the processor holds in registers.

Numba vectorises a loop only if it can prove that to be safe, and pays for the proof at every entry. For the short
loops of a small stack, that costs more than the arithmetic. A kernel that uses lanes says itself what runs side by
side. LLVM then turns each operation into one instruction with AVX-512, two with AVX2, or four with NEON.

Lanes are real or complex. They have `+`, `-` and `*` with each other and with real numbers, and `/` by anything real.
Real lanes have `abs`, and complex ones `.real` and `.imag`. The functions below do the rest. Called from Python, those
work on NumPy arrays, so a formula in lanes also serves for whole arrays of any shape.

An array of complex numbers is kept *split*, as float32 of shape (..., 2, length): the real parts, and then the
imaginary parts. Every length is a multiple of `LANES`. As everywhere in a kernel, indices are not checked.

Example:
    >>> from sim_env.numerics.compiler import kernel
    >>> @kernel
    ... def energy(wave):
    ...     sums = repeated(0.0)
    ...     for start in range(0, wave.shape[1], LANES):
    ...         sums += squared_size(load_complex(wave, (start,)))
    ...     return total(sums)
    >>> energy(split(np.full(20, 3 + 4j)))
    500.0
"""

import math
from typing import Any, TypeAlias

import numpy as np

from sim_env.numerics import lanes_lowering as lowering
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.lanes_lowering import LANES, LOG_OFFSET, LOG_STEP, compiled_as

_CACHE_LINE = 64
"""In bytes. Lanes that start at a multiple of this are loaded fastest."""

Lanes: TypeAlias = Any
"""Real lanes in a kernel, and an array of float32 in Python."""
ComplexLanes: TypeAlias = Any
"""Complex lanes in a kernel, and an array of complex64 in Python."""


# Arrays for kernels with lanes.


def padded(length: int) -> int:
    """The least multiple of `LANES` that is at least `length`."""
    return -(-length // LANES) * LANES


def zeros(*shape: int) -> RealArray:
    """An array of float32 zeros that starts at a cache line."""
    size = math.prod(shape)
    room = np.zeros(size + LANES, np.float32)
    skipped = -room.__array_interface__["data"][0] % _CACHE_LINE // room.itemsize
    return room[skipped : skipped + size].reshape(shape)


def split(values: ComplexArray) -> RealArray:
    """Complex values of shape (..., length) as a split array, with zeros up to the `padded` length."""
    length = values.shape[-1]
    parts = zeros(*values.shape[:-1], 2, padded(length))
    parts[..., 0, :length] = values.real
    parts[..., 1, :length] = values.imag
    return parts


def joined(parts: RealArray) -> ComplexArray:
    """A split array as complex64, with its padding."""
    return complex_lanes(parts[..., 0, :], parts[..., 1, :])


# What kernels can call. `lanes_lowering.py` has the compiled form of each.


@compiled_as(lowering.load)
def load(array: RealArray, index: tuple[int, ...]) -> Lanes:
    """The real lanes that start at an index of a contiguous array of float32."""
    start = index[-1]
    return array[index[:-1]][start : start + LANES].copy()


@compiled_as(lowering.load_complex)
def load_complex(array: RealArray, index: tuple[int, ...]) -> ComplexLanes:
    """The complex lanes that start at an index of a split array. The index leaves out the axis of the two parts."""
    *leading, start = index
    return complex_lanes(load(array, (*leading, 0, start)), load(array, (*leading, 1, start)))


@compiled_as(lowering.store)
def store(array: RealArray, index: tuple[int, ...], values: Lanes | ComplexLanes) -> None:
    """Write lanes to where `load` or `load_complex` reads them."""
    *leading, start = index
    if np.iscomplexobj(values):
        store(array, (*leading, 0, start), values.real)
        store(array, (*leading, 1, start), values.imag)
    else:
        array[index[:-1]][start : start + LANES] = values


@compiled_as(lowering.repeated)
def repeated(value: float) -> Lanes:
    """Lanes that all hold one real number."""
    return np.full(LANES, value, np.float32)


@compiled_as(lowering.complex_lanes)
def complex_lanes(real: Lanes, imag: Lanes) -> ComplexLanes:
    """`real + j imag`."""
    return real + 1j * imag


@compiled_as(lowering.conjugate)
def conjugate(values: ComplexLanes) -> ComplexLanes:
    """The complex conjugates."""
    return values.conjugate()


@compiled_as(lowering.squared_size)
def squared_size(values: ComplexLanes) -> Lanes:
    """`|values|²`."""
    return values.real * values.real + values.imag * values.imag


@compiled_as(lowering.alignment)
def alignment(first: ComplexLanes, second: ComplexLanes) -> Lanes:
    """`Re(first × second*)`: the inner product of two complex numbers, taken as vectors in the plane."""
    return first.real * second.real + first.imag * second.imag


@compiled_as(lowering.maximum)
def maximum(first: Lanes, second: Lanes | float) -> Lanes:
    """The larger of two in each lane. Where `first` is NaN, it is `second`."""
    return np.fmax(first, second)


@compiled_as(lowering.total)
def total(values: Lanes) -> float:
    """The sum over the lanes."""
    return values.sum()


@compiled_as(lowering.rough_log)
def rough_log(values: Lanes) -> Lanes:
    """The natural logarithm of positive values to within 0.04, read from the bits of each float32."""
    return values.astype(np.float32, copy=False).view(np.int32).astype(np.float32) * LOG_STEP + LOG_OFFSET


@compiled_as(lowering.softsign)
def softsign(values: Lanes) -> Lanes:
    """`x / (1 + |x|)`, which squashes any number into the range from -1 to 1."""
    return values / (1 + abs(values))


@compiled_as(lowering.network)
def network(hidden: RealArray, output: RealArray, inputs: tuple[Lanes, ...], outputs: int) -> tuple[Lanes, ...]:
    """A neural network with one hidden layer of `HIDDEN_UNITS` `softsign` units, applied to each lane alone.

    Args:
        hidden: The weight of each input, and then the bias, for each unit. float32, shape (inputs + 1, units).
        output: The weight of each unit for each output. float32, shape (units, outputs).
        inputs: Real lanes, or real numbers that all lanes share.
        outputs: The number of outputs. A kernel must give it as a constant.
    """
    stacked = np.empty((len(inputs) + 1, *np.broadcast_shapes(*map(np.shape, inputs))), np.float32)
    for row, values in zip(stacked, (*inputs, 1), strict=True):
        row[...] = values
    units = softsign(hidden.T @ stacked.reshape(len(stacked), -1))
    return tuple((output.T @ units).reshape(outputs, *stacked.shape[1:]))
