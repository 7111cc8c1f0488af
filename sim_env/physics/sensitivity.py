"""How an objective responds to each atom: the exact change for every code, or the phase gradient.

Multiplying one atom's response by `1 + e` adds `e b_i z` to stream i's response `y_i = F x_i`, where `b_i` is the
field leaving that atom and z is the atom's column of F times the cascade behind it. So

    A'[k,i] = A[k,i] + 2 Re(e b_i y_i^H z) + |e|² |b_i|² ‖z‖²,

and one forward and one backward pass give every single-atom change.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, kernel, squared
from sim_env.physics.objectives import MAX_MIN, SIGNAL, SUM_RATE, worth
from sim_env.physics.rates import LN2, Target, interference, user_rates
from sim_env.physics.stack import Stack

CHANGE_TOLERANCE = 1e-8
"""Eigenvalues below this fraction of the largest are lost in the float32 result, and are skipped."""
_ROWS_PER_PASS = 256
_PRODUCT_USERS = 16  # up to here, a product of their changes in `1 + SINR` stays finite
_SIGNAL, _LEAK = 0, 1
_REAL, _IMAGINARY, _SQUARE = 0, 1, 2


class Wave(NamedTuple):
    """One configuration's forward pass."""

    phasors: ComplexArray
    """Each atom's response, shape (L, N)."""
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


def row_slopes(channels: Channels, wave: Wave, targets: Sequence[Target]) -> RealArray:
    """Derivative of the targets' sum with respect to the energy of each stream in each row, shape (K, rows)."""
    return channels.row_weights(np.sum([target.slopes(wave.gains) for target in targets], axis=0).T)


def log_gradient(stack: Stack, channels: Channels, wave: Wave, slopes: RealArray) -> ComplexArray:
    """`φ ∂/∂φ` of `Σ slopes |F x|²` for each atom's response φ, shape (L, N)."""
    adjoint = (slopes * wave.responses.conj()) @ channels.factor
    gradient = np.empty(wave.phasors.shape, complex)
    for layer, behind in stack.backward(adjoint, wave.phasors):
        gradient[layer] = (behind * wave.fields[layer]).sum(axis=0)
    return gradient


def phase_gradient(stack: Stack, channels: Channels, wave: Wave, *targets: Target) -> RealArray:
    """Derivative of the targets' sum with respect to each phase, per radian, shape (L, N)."""
    return -2 * log_gradient(stack, channels, wave, row_slopes(channels, wave, targets)).imag


@kernel(allocates=False)
def _add_column_energy(behind: ComplexArray, first_row: int, bounds: IntArray, layer: int, reach: RealArray) -> None:
    """Add the rows of `behind` to `‖z‖²` of their blocks at one layer."""
    block = 0
    for row in range(len(behind)):
        while first_row + row >= bounds[block + 1]:
            block += 1
        for atom in range(behind.shape[1]):
            value = behind[row, atom]
            reach[block, layer, atom] += value.real * value.real + value.imag * value.imag


def reach_of(stack: Stack, channels: Channels, phasors: ComplexArray) -> RealArray:
    """`‖z‖²`: how strongly each atom reaches each block of the factor, in its precision. Shape (blocks, L, N)."""
    factor = channels.factor
    phasors = phasors.astype(factor.dtype, copy=False)
    reach = np.zeros((len(channels.bounds) - 1, *phasors.shape), factor.real.dtype)
    for first in range(0, len(factor), _ROWS_PER_PASS):
        for layer, behind in stack.backward(factor[first : first + _ROWS_PER_PASS], phasors):
            _add_column_energy(behind, first, channels.bounds, layer, reach)
    return reach


def _crossings(stack: Stack, channels: Channels, output: ComplexArray, phasors: ComplexArray) -> ComplexArray:
    """`y_i^H z` for each block and stream, shape (blocks, K, L, N)."""
    factor, bounds = channels.factor, channels.bounds.tolist()
    conjugates = channels.responses(output.astype(factor.dtype)).conj()
    adjoints = np.empty((len(bounds) - 1, *output.shape), factor.dtype)
    for block, (first, last) in enumerate(itertools.pairwise(bounds)):
        conjugates[:, first:last].dot(factor[first:last], adjoints[block])
    cross = np.empty((len(adjoints) * len(output), *phasors.shape), factor.dtype)
    for layer, behind in stack.backward(adjoints.reshape(len(cross), -1), phasors):
        cross[:, layer] = behind
    return cross.reshape(len(adjoints), -1, *phasors.shape)


@kernel(inline=True)
def gain_after_turn(gain: float, cross: complex, reach: float, step: complex) -> float:
    """A gain once one atom's response is multiplied by `1 + step`: `A + 2 Re(step cross) + |step|² reach`.

    Args:
        cross: `b y^H z`, the response so far against what this atom adds to it.
        reach: `|b|² ‖z‖²`, the energy of what it adds.
    """
    size = step.real * step.real + step.imag * step.imag
    return gain + 2 * (step.real * cross.real - step.imag * cross.imag) + size * reach


class Moves:
    """The gains after any single-atom change of one forward pass. Its arguments are those of `code_changes`."""

    def __init__(self, stack: Stack, channels: Channels, wave: Wave, coherent: float) -> None:
        phasors, size = wave.phasors.astype(channels.factor.dtype), wave.phasors.size
        self._cross = _crossings(stack, channels, wave.fields[-1], phasors).reshape(-1, wave.fields.shape[1], size)
        self._reach = reach_of(stack, channels, phasors).reshape(-1, 1, size)
        self._fields, self._gains = wave.fields.swapaxes(0, 1).reshape(-1, size), wave.gains[..., None, None]
        self._owner, self._scale = channels.owner, (channels.scale * coherent)[:, None, None]

    def gains_after(self, atoms: slice, steps: ComplexArray) -> RealArray:
        """For some of the L × N atoms and their steps (shifts, atoms). Shape (receivers, K, shifts, atoms)."""
        fields = self._fields[:, atoms]
        cross: Any = (self._scale * self._cross[self._owner, :, atoms] * fields)[:, :, None]
        reach: Any = (self._scale * self._reach[self._owner, :, atoms] * squared(fields))[:, :, None]
        return np.maximum(gain_after_turn(self._gains, cross, reach, steps), 0)  # type: ignore[arg-type]


def code_steps(responses: ComplexArray) -> ComplexArray:
    """`steps[code, shift]`, the e of `gain_after_turn` when a code rises by a shift."""
    codes = np.arange(len(responses))
    return responses[(codes[:, None] + codes) % len(codes)] / responses[:, None] - 1


@functools.lru_cache(maxsize=8)
def ideal_responses(levels: int) -> ComplexArray:
    """`exp(j2πc / levels)` for each code c."""
    return np.exp(2j * np.pi * np.arange(levels) / levels)


@functools.lru_cache(maxsize=8)
def ideal_steps(levels: int) -> ComplexArray:
    """`code_steps` of ideal atoms, which are the same for every code."""
    return np.tile(ideal_responses(levels) - 1, (levels, 1))


@kernel(inline=True)
def _fill_terms(
    cross: ComplexArray, reach: RealArray, fields: ComplexArray, powers: RealArray, user: int, terms: RealArray
) -> None:
    """Sum `q b y^H z` and `q |b|² ‖z‖²` over one user's signal and over its leaks, into `terms` (2, 3, L × N).

    Args:
        cross, reach: Those of the user's block, shapes (K, L, N) and (L, N).
    """
    layers, streams, atoms = fields.shape
    for side in range(2):
        for part in range(3):
            for n in range(layers * atoms):
                terms[side, part, n] = 0.0
    for stream in range(streams):
        power, side = powers[stream], _SIGNAL if stream == user else _LEAK
        for layer in range(layers if power > 0 else 0):
            for n in range(atoms):
                b, z, at = fields[layer, stream, n], cross[stream, layer, n], np.uint64(layer * atoms + n)
                terms[side, _REAL, at] += power * (b.real * z.real - b.imag * z.imag)
                terms[side, _IMAGINARY, at] += power * (b.real * z.imag + b.imag * z.real)
                terms[side, _SQUARE, at] += power * reach[layer, n] * (b.real * b.real + b.imag * b.imag)


@kernel(inline=True)
def _fill_sinr(
    terms: RealArray, signal: float, disturbance: float, noise: float, steps: ComplexArray, sinr: RealArray
) -> None:
    """One user's SINR after each step (shifts, L × N)."""
    for shift in range(len(steps)):
        for n in range(steps.shape[1]):
            own = complex(terms[_SIGNAL, _REAL, n], terms[_SIGNAL, _IMAGINARY, n])
            others = complex(terms[_LEAK, _REAL, n], terms[_LEAK, _IMAGINARY, n])
            wanted = gain_after_turn(signal, own, terms[_SIGNAL, _SQUARE, n], steps[shift, n])
            unwanted = gain_after_turn(disturbance, others, terms[_LEAK, _SQUARE, n], steps[shift, n])
            sinr[shift, n] = (wanted if wanted > 0 else 0.0) / (unwanted if unwanted > noise else noise)


@kernel(inline=True)
def _gather(kind: int, weight: float, multiply: bool, before: float, sinr: RealArray, values: RealArray) -> None:
    """Take one more user into `values`: `Π (1 + SINR) / (1 + before)`, the least SINR, or the change of `Σ w worth`."""
    today, ratio = worth(kind, math.log1p(before) / LN2), 1 / (1 + before)
    for shift in range(len(sinr)):
        if multiply:
            for n in range(sinr.shape[1]):
                values[shift, n] *= (1 + sinr[shift, n]) * ratio
        else:
            for n in range(sinr.shape[1]):
                if kind != MAX_MIN:
                    values[shift, n] += weight * (worth(kind, math.log1p(sinr[shift, n]) / LN2) - today)
                elif sinr[shift, n] < values[shift, n]:
                    values[shift, n] = sinr[shift, n]


@kernel(allocates=False)
def _gather_users(
    cross: ComplexArray,
    reach: RealArray,
    fields: ComplexArray,
    gains: RealArray,
    owner: IntArray,
    scale: RealArray,
    steps: ComplexArray,
    terms: RealArray,
    sinr: RealArray,
    heard: RealArray,
    kind: int,
    weights: RealArray,
    powers: RealArray,
    noise: float,
    multiply: bool,
    values: RealArray,
) -> None:
    """`_gather` for every user that a target counts. `terms`, `sinr` and `heard` are scratch space."""
    for user in range(len(powers)):
        if powers[user] > 0 or kind == MAX_MIN:
            for stream in range(len(powers)):
                heard[stream] = powers[stream] * scale[user] if kind != SIGNAL or stream == user else 0.0
            signal = gains[user, user] * powers[user]
            disturbance = noise if kind == SIGNAL else interference(gains, powers, noise, user)
            _fill_terms(cross[owner[user]], reach[owner[user]], fields, heard, user, terms)
            _fill_sinr(terms, signal, disturbance, noise, steps, sinr)
            _gather(kind, weights[user], multiply, signal / disturbance, sinr, values)


def _changes(arrays: tuple[Any, ...], gains: RealArray, target: Target, values: RealArray) -> RealArray:
    """A target's change for each step, from the first ten arguments of `_gather_users`. `values` is overwritten."""
    kind, weights, powers, noise = target
    # An unweighted sum of rates is the logarithm of a product, which saves nearly all logarithms.
    multiply = kind in (SUM_RATE, SIGNAL) and len(powers) <= _PRODUCT_USERS and len(set(weights.tolist())) == 1
    values.fill(1.0 if multiply else np.inf if kind == MAX_MIN else 0.0)
    _gather_users(*arrays, *target, multiply, values)  # type: ignore[call-arg]
    if multiply:
        return np.log2(values, values) if weights[0] == 1 else np.log2(values) * weights[0]
    return np.log1p(values) / LN2 - user_rates(gains, powers, noise).min() if kind == MAX_MIN else values


def code_changes(
    stack: Stack,
    channels: Channels,
    wave: Wave,
    targets: Sequence[Target],
    levels: int,
    steps: ComplexArray | None = None,
    coherent: float = 1.0,
) -> RealArray:
    """Exact change of each target when one atom's code rises by a shift, modulo `levels`.

    Args:
        channels: The channels of `wave`, or a truncated copy of them in `stack.fast_dtype`.
        steps: Each atom's row of `code_steps`, shape (L × N, levels). By default, those of ideal atoms.
        coherent: The share `c^L` of the gains that phase errors leave. The diffuse rest is held.

    Returns:
        float32, shape (targets, L, N, levels). Shift 0 changes nothing.
    """
    size, phasors = wave.phasors.size, wave.phasors.astype(channels.factor.dtype)
    cross, reach = _crossings(stack, channels, wave.fields[-1], phasors), reach_of(stack, channels, phasors)
    by_shift = ideal_steps(levels)[0, 1:].repeat(size).reshape(-1, size) if steps is None else steps.T[1:].copy()
    scratch = np.empty((2, 3, size)), np.empty(by_shift.shape), np.empty(channels.users)
    arrays = cross, reach, wave.fields, wave.gains, channels.owner, channels.scale * coherent, by_shift, *scratch
    values, changes = np.empty(by_shift.shape), np.zeros((len(targets), size, levels), np.float32)
    for index, target in enumerate(targets):
        changes[index, :, 1:] = _changes(arrays, wave.gains, target, values).T
    return changes.reshape(-1, *wave.phasors.shape, levels)
