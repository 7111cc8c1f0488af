"""How an objective responds to each atom: the exact change for every code, or the phase gradient.

Turning one atom by Δ adds `(exp(jΔ) - 1) b_i z` to stream i's response `y_i = F x_i`, where `b_i` is the
field leaving that atom and z is the atom's column of F times the cascade behind it. With `e = exp(jΔ) - 1`,

    A'[k,i] = A[k,i] + 2 Re(e b_i y_i^H z) + |e|² |b_i|² ‖z‖²,

so one forward and one backward pass give every single-atom change.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, kernel
from sim_env.physics.rates import (
    LN2,
    MAX_MIN,
    RATE_FLOOR,
    SIGNAL,
    SUM_RATE,
    Target,
    gain_slopes,
    interference,
    user_rates,
    utility,
)
from sim_env.physics.stack import Stack

CHANGE_TOLERANCE = 1e-8
"""Eigenvalues below this fraction of the largest are lost in the float32 result, and are skipped."""
_ROWS_PER_PASS = 256


class Wave(NamedTuple):
    """One configuration's forward pass."""

    phasors: ComplexArray
    """`exp(jθ)`, shape (L, N)."""
    fields: ComplexArray
    """Each stream's field as it leaves each layer, shape (L, K, N)."""
    responses: ComplexArray
    """`F x_i`, shape (K, rows)."""
    gains: RealArray
    """Mean gain from stream i to user k, shape (K, K)."""


def trace(stack: Stack, channels: Channels, phasors: ComplexArray) -> Wave:
    """Send the streams through the stack to the users."""
    fields = stack.forward(phasors)
    responses = channels.responses(fields[-1])
    return Wave(phasors, fields, responses, channels.gains(responses))


def phase_gradient(stack: Stack, channels: Channels, wave: Wave, *targets: Target) -> RealArray:
    """Derivative of the targets' sum with respect to each phase, per radian, shape (L, N)."""
    weights = channels.row_weights(np.sum([gain_slopes(target, wave.gains) for target in targets], axis=0).T)
    adjoint = (weights * wave.responses.conj()) @ channels.factor
    gradient = np.empty(wave.phasors.shape)
    for layer, behind in stack.backward(adjoint, wave.phasors):
        gradient[layer] = -2 * (behind * wave.fields[layer]).imag.sum(axis=0)
    return gradient


@kernel
def _add_column_energy(behind: ComplexArray, first_row: int, bounds: IntArray, energy: RealArray) -> None:
    """Add the rows of `behind` to `‖z‖²` of their blocks, shape (blocks, N)."""
    for block in range(len(bounds) - 1):
        total = energy[block]
        for row in range(max(bounds[block] - first_row, 0), min(bounds[block + 1] - first_row, len(behind))):
            values = behind[row]
            for atom in range(len(values)):
                total[atom] += values[atom].real * values[atom].real + values[atom].imag * values[atom].imag


@kernel
def _adjoints(responses: ComplexArray, factor: ComplexArray, bounds: IntArray) -> ComplexArray:
    """Rows `y_i^H F`, one for each block and stream, shape (blocks × K, N)."""
    streams = len(responses)
    rows = np.zeros(((len(bounds) - 1) * streams, factor.shape[1]), factor.dtype)
    for block in range(len(bounds) - 1):
        first, last = bounds[block], bounds[block + 1]
        conjugates = np.ascontiguousarray(np.conj(responses[:, first:last]))
        np.dot(conjugates, factor[first:last], rows[block * streams : (block + 1) * streams])
    return rows


@kernel
def _exact_changes(
    cross: ComplexArray,
    energy: RealArray,
    fields: ComplexArray,
    gains: RealArray,
    owner: IntArray,
    scale: RealArray,
    kind: int,
    weights: RealArray,
    powers: RealArray,
    noise: float,
    changes: RealArray,
) -> None:
    """Fill `changes` (L × N, codes) from `y_i^H z` (L, blocks × K, N) and `‖z‖²` (L, blocks, N)."""
    layers, users, atoms = fields.shape
    size, levels = changes.shape
    interfering = kind != SIGNAL
    if not interfering:
        kind, gains = SUM_RATE, np.diag(np.diag(gains))
    rates = user_rates(gains, powers, noise)
    # An unweighted sum of rates is the logarithm of a product, which saves nearly all logarithms.
    multiply = kind == SUM_RATE and weights.min() == weights.max() and rates.sum() < 400 and users <= 16
    values = np.full((levels, size), 1.0 if multiply else np.inf if kind == MAX_MIN else 0.0)
    terms = np.empty((2, 3, size))  # signal and interference; real part, imaginary part and square
    sinr = np.empty(size)
    for user in range(users):
        if kind == SUM_RATE and powers[user] == 0:
            continue
        terms[:] = 0.0
        for stream in range(users):
            power = powers[stream] * scale[user]
            if power > 0 and (interfering or stream == user):
                side = 0 if stream == user else 1
                for layer in range(layers):
                    real = terms[side, 0, layer * atoms :]
                    imaginary = terms[side, 1, layer * atoms :]
                    square = terms[side, 2, layer * atoms :]
                    field = fields[layer, stream]
                    pull = cross[layer, owner[user] * users + stream]
                    reach = energy[layer, owner[user]]
                    for n in range(atoms):
                        real[n] += power * (field[n].real * pull[n].real - field[n].imag * pull[n].imag)
                        imaginary[n] += power * (field[n].real * pull[n].imag + field[n].imag * pull[n].real)
                        square[n] += power * reach[n] * (field[n].real ** 2 + field[n].imag ** 2)
        signal = gains[user, user] * powers[user]
        disturbance = interference(gains, powers, noise, user)
        for shift in range(1, levels):
            even = 2 * (1 - math.cos(2 * math.pi * shift / levels))
            odd = 2 * math.sin(2 * math.pi * shift / levels)
            for n in range(size):
                wanted = signal + even * (terms[0, 2, n] - terms[0, 0, n]) - odd * terms[0, 1, n]
                unwanted = disturbance + even * (terms[1, 2, n] - terms[1, 0, n]) - odd * terms[1, 1, n]
                sinr[n] = max(wanted, 0.0) / max(unwanted, noise)
            value = values[shift]
            if multiply:
                for n in range(size):
                    value[n] *= 1 + sinr[n]
            elif kind == MAX_MIN:
                for n in range(size):
                    value[n] = min(value[n], sinr[n])
            else:
                for n in range(size):
                    rate = math.log1p(sinr[n]) / LN2
                    value[n] += weights[user] * (rate if kind == SUM_RATE else math.log(max(rate, RATE_FLOOR)))
    today = utility(kind, weights, rates)
    changes[:, 0] = 0.0
    for shift in range(1, levels):
        for n in range(size):
            after = values[shift, n]
            if multiply:
                after = weights[0] / LN2 * math.log(after)
            elif kind == MAX_MIN:
                after = math.log1p(after) / LN2
            changes[n, shift] = after - today


def code_changes(stack: Stack, channels: Channels, wave: Wave, targets: Sequence[Target], levels: int) -> RealArray:
    """Exact change of each target when one atom's code rises by a shift, modulo `levels`.

    Args:
        channels: The channels of `wave`, or a truncated copy of them in `stack.fast_dtype`.

    Returns:
        float32, shape (targets, L, N, levels). Shift 0 changes nothing.
    """
    layers, atoms = wave.phasors.shape
    factor, bounds = channels.factor, channels.bounds
    phasors = wave.phasors.astype(factor.dtype)
    adjoints = _adjoints(channels.responses(wave.fields[-1].astype(factor.dtype)), np.ascontiguousarray(factor), bounds)
    cross = np.empty((layers, *adjoints.shape), factor.dtype)
    for layer, behind in stack.backward(adjoints, phasors):
        cross[layer] = behind
    energy = np.zeros((layers, len(bounds) - 1, atoms), factor.real.dtype)
    for first in range(0, len(factor), _ROWS_PER_PASS):
        for layer, behind in stack.backward(factor[first : first + _ROWS_PER_PASS], phasors):
            _add_column_energy(behind, first, bounds, energy[layer])
    changes = np.empty((len(targets), layers * atoms, levels), np.float32)
    for target, out in zip(targets, changes, strict=True):
        _exact_changes(cross, energy, wave.fields, wave.gains, channels.owner, channels.scale, *target, out)
    return changes.reshape(-1, layers, atoms, levels)
