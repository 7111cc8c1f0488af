"""The compiled steps that both variants share: steps 1 and 7 of `iteration.py`, which defines the symbols.

All arrays are in single precision. "Layers" counts the layers of all runs, and "size" the atoms of all those layers.
"""

import math

import numpy as np

from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.compiler import kernel

MAX_FIELD = 1e6
"""The limit on `|Re H| + |Im H|`, which reinforcement would let grow without end.
A field of this size has settled on one code, even at 8 bits."""
LEAST_VARIANCE = 1e-6
"""A lower variance counts as this, so that it can be divided by."""
TINY = 1e-30
"""Added to a divisor that may be zero. Single precision still holds it."""
SQUARINGS = 8
"""exp(x) is taken as `(1 + x/256)^256`, by this many squarings, which the compiler can vectorise."""
LOWEST_LOGIT = -25.0
"""A logit that is further below its atom's highest counts as this, which keeps slow denormal numbers out."""


@kernel(allocates=False)
def normalise(mean: ComplexArray, norm: float, scales: RealArray, phasors: ComplexArray) -> float:
    """Step 1: scale each layer's means to a root mean square of `1 / norm`.

    Args:
        mean: m, shape (layers, N).
        norm: ‖W‖, the most by which a gap between layers amplifies a wave.
        scales: Receives each layer's factor, shape (layers,).
        phasors: Receives the scaled means, shape (layers, N).

    Returns:
        The sum over the layers of `ln(mean |m|²)`.
    """
    layers, atoms = mean.shape
    log_attenuation = 0.0
    for layer in range(layers):
        energy = np.float32(LEAST_VARIANCE)
        for atom in range(atoms):
            energy += mean[layer, atom].real * mean[layer, atom].real + mean[layer, atom].imag * mean[layer, atom].imag
        log_attenuation += math.log(energy / atoms)
        scales[layer] = 1 / (norm * math.sqrt(energy / atoms))
        for atom in range(atoms):
            phasors[layer, atom] = mean[layer, atom] * scales[layer]
    return log_attenuation


@kernel(inline=True)
def _logit(fields: RealArray, codes: RealArray, code: int, atom: int) -> float:
    """`2 Re(H φ*) - P (|φ|² - 1)` for one code of one atom. `fill_moments` describes the arrays."""
    alignment = fields[0, atom] * codes[0, code] + fields[1, atom] * codes[1, code]
    return alignment + alignment - fields[2, atom] * codes[3, code]


@kernel(allocates=False)
def fill_moments(fields: RealArray, codes: RealArray, sums: RealArray) -> None:
    """The first half of step 7: sum over each atom's codes, with the weights `exp(logit - highest logit)`.

    Args:
        fields: Re H, Im H and P, shape (3, size).
        codes: Re φ, Im φ, `|φ|²` and `|φ|² - 1` of each code, shape (4, codes).
        sums: Receives the highest logit, and the weighted sums of 1, Re φ, Im φ and `|φ|²`. Shape (5, size).
    """
    size = fields.shape[1]
    fraction = np.float32(0.5**SQUARINGS)
    for atom in range(size):
        sums[0, atom] = _logit(fields, codes, np.int64(0), atom)  # type: ignore[arg-type]
        sums[1, atom] = sums[2, atom] = sums[3, atom] = sums[4, atom] = 0
    for code in range(1, codes.shape[1]):
        for atom in range(size):
            logit = _logit(fields, codes, code, atom)
            sums[0, atom] = logit if logit > sums[0, atom] else sums[0, atom]
    for code in range(codes.shape[1]):
        real = codes[0, code]
        imag = codes[1, code]
        gain = codes[2, code]
        for atom in range(size):
            relative = _logit(fields, codes, code, atom) - sums[0, atom]
            limited = relative if relative > np.float32(LOWEST_LOGIT) else np.float32(LOWEST_LOGIT)
            weight = np.float32(1) + fraction * limited
            for _ in range(SQUARINGS):
                weight *= weight
            sums[1, atom] += weight
            sums[2, atom] += weight * real
            sums[3, atom] += weight * imag
            sums[4, atom] += weight * gain


@kernel(allocates=False)
def fill_means(sums: RealArray, mean: ComplexArray, variance: RealArray) -> float:
    """The second half of step 7: `m = E[φ]` and `v = E|φ|² - |m|²`.

    Args:
        sums: What `fill_moments` has found, shape (5, size).
        mean: Receives m, shape (layers, N).
        variance: Receives v, shape (layers, N).

    Returns:
        The mean of v.
    """
    layers, atoms = mean.shape
    total = np.float32(0)
    for layer in range(layers):
        for atom in range(atoms):
            index = np.uint64(layer * atoms + atom)  # unsigned, which spares the check for a negative index
            scale = np.float32(1) / sums[1, index]
            real = scale * sums[2, index]
            imag = scale * sums[3, index]
            mean[layer, atom] = complex(real, imag)
            variance[layer, atom] = max(scale * sums[4, index] - real * real - imag * imag, np.float32(LEAST_VARIANCE))
            total += variance[layer, atom]
    return total / mean.size  # type: ignore[return-value]
