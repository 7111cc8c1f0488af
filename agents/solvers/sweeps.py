"""The annealer's compiled inner loop: heat-bath sweeps on exact rank-one updates."""

import math
from typing import NamedTuple

import numpy as np

from sim_env.physics.channels import factored_gains
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, kernel
from sim_env.physics.rates import LN2, RATE_FLOOR, SUM_RATE

MAX_CANDIDATES = 8
"""With more codes than this, each sweep tries a random few shifts of all sizes."""


class Landscape(NamedTuple):
    """The objective of S served users at fixed powers, as a function of the codes."""

    feed: ComplexArray
    """`W1` transposed for the served streams, times their amplitudes, shape (S, N)."""
    between: ComplexArray
    """`W`."""
    columns: ComplexArray
    """The served users' factor, transposed, shape (N, rows)."""
    bounds: IntArray
    owner: IntArray
    scale: RealArray
    """As in `Channels`, but divided by the noise power."""
    kind: int
    """A weighted sum of the rates, or of their logarithms."""
    weights: RealArray
    levels: int
    anchor: IntArray
    switch_cost: float
    """Paid for each code that differs from `anchor`."""


@kernel
def _choose_shifts(levels: int, shifts: IntArray) -> None:
    for index in range(len(shifts)):
        shifts[index] = index
    if levels > MAX_CANDIDATES:
        for index in range(1, len(shifts) - 1, 2):
            shifts[index] = int((levels / 2) ** np.random.random())
            shifts[index + 1] = levels - shifts[index]
        shifts[-1] = levels // 2


@kernel
def _heat_bath(scores: RealArray, temperature: float) -> int:
    """Draw an index from the softmax of `scores`, which are overwritten."""
    top, total = scores.max(), 0.0
    for index in range(len(scores)):
        behind = (top - scores[index]) / temperature
        total += 1.0 if behind == 0 else math.exp(-behind) if behind < 12 else 0.0
        scores[index] = total
    draw, choice = total * np.random.random(), 0
    while choice < len(scores) - 1 and scores[choice] <= draw:
        choice += 1
    return choice


@kernel
def run_sweeps(land: Landscape, codes: IntArray, temperatures: RealArray, boosts: RealArray, seed: int) -> IntArray:
    """Redraw every atom's code from a softmax of the objective, once for each temperature.

    Args:
        codes: Shape (L, N). Changed in place.
        boosts: For each sweep, a bonus for every doubling of a user's signal. Without it the search
            spends all its freedom on nulls, and freezes while the beams are still weak.

    Returns:
        The codes with the best objective (without the bonus) met on the way.
    """
    np.random.seed(seed)
    feed, between, columns, bounds, owner, scale, kind, weights, levels, anchor, switch_cost = land
    layers, atoms = codes.shape
    streams, rows = len(feed), columns.shape[1]
    blocks = len(bounds) - 1
    phasor = np.exp(2j * np.pi * np.arange(levels) / levels).astype(feed.dtype)
    multiply = kind == SUM_RATE and weights.min() == weights.max() and streams <= 8  # saves logarithms
    shifts = np.empty(min(levels, MAX_CANDIDATES), np.int64)
    even, odd, values, scores = np.empty((4, len(shifts)))
    behind = np.empty((layers, atoms, rows), feed.dtype)
    turned = np.empty((atoms, rows), feed.dtype)
    bend, twist = np.empty((2, blocks, streams))  # a shift adds `even × bend - odd × twist` to a gain
    behind[-1] = columns
    switches = np.count_nonzero(codes != anchor)
    best, best_value = codes.copy(), -np.inf
    for sweep in range(len(temperatures)):
        _choose_shifts(levels, shifts)
        for index in range(len(shifts)):
            even[index] = 2 * (1 - math.cos(2 * math.pi * shifts[index] / levels))
            odd[index] = 2 * math.sin(2 * math.pi * shifts[index] / levels)
        for layer in range(layers - 1, 0, -1):
            for atom in range(atoms):
                turn = phasor[codes[layer, atom]]
                for row in range(rows):
                    turned[atom, row] = behind[layer, atom, row] * turn
            np.dot(between, turned, behind[layer - 1])
        field = feed.copy()
        for layer in range(layers):
            if layer:
                field = np.dot(field, between)
            for stream in range(streams):
                for atom in range(atoms):
                    field[stream, atom] *= phasor[codes[layer, atom]]
            if layer == 0:
                responses = np.dot(field, behind[0])
                energy = factored_gains(responses, bounds, np.arange(blocks), np.ones(blocks))
            for atom in range(atoms):
                for block in range(blocks):
                    start, stop = np.uint64(bounds[block]), np.uint64(bounds[block + 1])
                    reach = 0.0
                    for row in range(start, stop):
                        z = behind[layer, atom, row]
                        reach += z.real * z.real + z.imag * z.imag
                    for stream in range(streams):
                        pull = feed[0, 0] - feed[0, 0]
                        for row in range(start, stop):
                            pull += responses[stream, row].conjugate() * behind[layer, atom, row]
                        leaving = field[stream, atom]
                        pull *= leaving
                        bend[block, stream] = reach * (leaving.real**2 + leaving.imag**2) - pull.real
                        twist[block, stream] = pull.imag

                values[:] = 1.0 if multiply else 0.0
                scores[:] = 1.0
                for user in range(streams):
                    block = owner[user]
                    leak = leak_bend = leak_twist = 0.0
                    for stream in range(streams):
                        if stream != user:
                            leak += energy[block, stream]
                            leak_bend += bend[block, stream]
                            leak_twist += twist[block, stream]
                    signal = energy[block, user]
                    for index in range(len(shifts)):
                        wanted = max(signal + even[index] * bend[block, user] - odd[index] * twist[block, user], 0.0)
                        unwanted = max(leak + even[index] * leak_bend - odd[index] * leak_twist, 0.0)
                        sinr = scale[user] * wanted / (scale[user] * unwanted + 1)
                        scores[index] *= (wanted + 1e-30) / (abs(signal) + 1e-30)
                        if multiply:
                            values[index] *= 1 + sinr
                        else:
                            rate = math.log1p(sinr) / LN2
                            worth = rate if kind == SUM_RATE else math.log(max(rate, RATE_FLOOR))
                            values[index] += weights[user] * worth
                code, home = codes[layer, atom], anchor[layer, atom]
                switches -= code != home
                for index in range(len(shifts)):
                    if multiply:
                        values[index] = weights[0] / LN2 * math.log(values[index])
                    if switch_cost:
                        values[index] -= switch_cost * (switches + ((code + shifts[index]) % levels != home))
                    bonus = boosts[sweep] / LN2 * math.log(scores[index] + 1e-300) if index and boosts[sweep] else 0.0
                    scores[index] = values[index] + bonus

                choice = _heat_bath(scores, temperatures[sweep])
                if choice:
                    codes[layer, atom] = (code + shifts[choice]) % levels
                    for stream in range(streams):
                        step = field[stream, atom] * phasor[shifts[choice]] - field[stream, atom]
                        field[stream, atom] += step
                        for row in range(rows):
                            responses[stream, row] += step * behind[layer, atom, row]
                        for block in range(blocks):
                            energy[block, stream] += even[choice] * bend[block, stream]
                            energy[block, stream] -= odd[choice] * twist[block, stream]
                switches += codes[layer, atom] != home
                if values[choice] > best_value:
                    best_value = values[choice]
                    for index in range(codes.size):
                        best.flat[index] = codes.flat[index]
    return best
