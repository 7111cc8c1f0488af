"""From the env's observation to the policy's inputs, and from the policy's moves to the env's action.

Everything is relative: moves are shifts of today's code, signed by the way the atom is pulled, and
changes are in units of their mean size. So one set of weights fits any N, L, K and number of bits.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sim_env.observation import Observation
from sim_env.physics.numerics import IntArray, RealArray, kernel

ATOM_FEATURES = 16
GLOBAL_FEATURES = 25
MOVES = 4
"""Stay, one code along the pull, one code against it, or the best longer shift."""
TWO_CODES = 0
"""Index of the global feature that is 1 when only the first two moves exist."""
LIMIT = 6.0
MAX_TURN = 0.5
"""The largest move of a continuous phase, in radians."""

_TODAY, _FAST, _SLOW, _RADIAL, _AGE, _LAST, _REAL, _IMAGINARY = range(8)  # what an atom remembers


class Inputs(NamedTuple):
    """What the network reads, and what its moves mean."""

    features: RealArray
    """The global features, then those of each atom. Flat float32."""
    shifts: IntArray
    """The shift of each move, shape (atoms, MOVES). For continuous phases, move 1 holds the sign of a turn."""
    today: RealArray
    levels: int
    """1 for continuous phases."""

    def action(self, moves: np.ndarray) -> np.ndarray:
        """The env action for one move of each atom, or for turns in [-1, 1]."""
        if self.levels == 1:
            return ((self.today + moves * self.shifts[:, 1] * (MAX_TURN / np.pi) + 1) % 2 - 1).astype(np.float32)
        return (self.today.astype(np.int64) + self.shifts[np.arange(len(moves)), moves]) % self.levels

    def moves_towards(self, wanted: np.ndarray) -> np.ndarray:
        """The moves that come nearest to an env action. This turns a teacher's choice into labels."""
        if self.levels == 1:
            turns = ((wanted - self.today + 1) % 2 - 1) * self.shifts[:, 1] * (np.pi / MAX_TURN)
            return turns.clip(-1, 1).astype(np.float32)
        missing = (wanted - self.today)[:, None] - self.shifts
        return abs((missing + self.levels / 2) % self.levels - self.levels / 2).argmin(axis=1)


@kernel
def _soft(value: float) -> float:
    """Linear near 0, and never beyond ±6."""
    return value / (1 + abs(value) / 6)


@kernel
def _mean_size(changes: RealArray) -> float:
    total = 0.0
    for row in changes:
        total += abs(row[-1]) + abs(row[1 % len(row)])
    return total / (2 * len(changes)) + 1e-30


@kernel
def _atom_features(
    today: RealArray, own: RealArray, rate: RealArray, signal: RealArray, past: RealArray, out: RealArray
) -> tuple[IntArray, float, RealArray]:
    """Fill `out` and update `past`. Returns the moves' shifts, the unit, and features pooled over the atoms."""
    size, levels = rate.shape
    up, down = 1 % levels, levels - 1
    unit, own_unit = _mean_size(rate), _mean_size(own)
    phasors = np.exp(2j * np.pi * np.arange(levels) / levels)
    shifts = np.zeros((size, MOVES), np.int64)
    best, improving, moved, bend = -np.inf, 0, 0, 0.0
    for atom in range(size):
        memory = past[atom]
        memory[_AGE] *= 0.9
        if memory[_TODAY] != today[atom] and levels > 1:
            moved += 1
            memory[_LAST] = np.sign(round(phasors[int(today[atom] - memory[_TODAY])].imag, 6))
            memory[_FAST] = memory[_SLOW] = memory[_RADIAL] = 0.0
            memory[_AGE] = 1.0
        memory[_TODAY] = today[atom]
        even = (rate[atom, up] + rate[atom, down]) / (2 * unit) if levels > 1 else 0.0
        odd = rate[atom, up] / unit - even
        facing = phasors[int(today[atom])] if levels > 1 else np.exp(1j * np.pi * today[atom])
        memory[_FAST] = 0.7 * memory[_FAST] + odd
        memory[_SLOW] = 0.92 * memory[_SLOW] + odd
        memory[_RADIAL] = 0.85 * memory[_RADIAL] + even + (levels == 2)
        memory[_REAL] = 0.85 * memory[_REAL] - odd * facing.imag  # the pull as a phasor, which outlasts a move
        memory[_IMAGINARY] = 0.85 * memory[_IMAGINARY] + odd * facing.real
        pull = odd + 0.4 * memory[_SLOW] + (signal[atom, up] - signal[atom, down]) / unit
        sign = -1 if pull < 0 else 1
        along, against = (down, up) if pull < 0 else (up, down)
        far = 2 if levels > 2 else up
        for shift in range(3, levels - 1):
            if rate[atom, shift] + signal[atom, shift] > rate[atom, far] + signal[atom, far]:
                far = shift
        shifts[atom, 1], shifts[atom, 2], shifts[atom, 3] = sign, -sign, far
        row = out[atom]
        for index, shift in enumerate((along, against, far)):
            turn = 1 if levels > 1 else (sign, -sign, 0)[index]  # a gradient has one entry, for turning up
            row[index] = _soft(turn * rate[atom, shift] / unit)
            row[3 + index] = _soft(turn * 2 * signal[atom, shift] / unit)
            if index < 2:
                row[6 + index] = _soft(turn * own[atom, shift] / own_unit)
        row[8] = _soft(0.5 * sign * memory[_FAST])
        row[9] = _soft(0.3 * sign * memory[_SLOW])
        row[10] = _soft(0.2 * memory[_RADIAL])
        row[11] = _soft(0.3 * sign * (memory[_IMAGINARY] * facing.real - memory[_REAL] * facing.imag))
        age = memory[_AGE] if memory[_AGE] > 1e-3 else 0.0  # denormal numbers would slow the network down
        row[12], row[13], row[14] = age, age**4, age**2 * memory[_LAST] * sign
        row[15] = sign * phasors[far].imag
        best = max(best, row[0])
        improving += max(row[0], row[1]) > 0
        bend += even
    ratio = math.log(_mean_size(signal) / unit) / 2
    return (
        shifts,
        unit,
        np.array([best, 2 * (improving / size) ** 0.5, 3 * (moved / size) ** 0.5, bend / size, ratio]),
    )


def inputs(seen: Observation, memory: dict[str, Any]) -> Inputs:
    """The inputs for one observation. `memory` starts empty, and is updated."""
    today = seen["codes" if "codes" in seen else "phases"]
    size = len(today)
    shortlist, time_left = seen["shortlist"], float(seen["time_left"][0])
    users, served = len(shortlist), max(1, int(np.count_nonzero(shortlist)))
    value = sum(seen["shortlist_rates"].tolist())
    own_gains = zip(seen["gains"][:: users + 1].tolist(), shortlist.tolist(), strict=True)
    free = sum(math.log2(1 + 10**gain / served) for gain, listed in own_gains if listed) / served
    if memory.get("shortlist") != shortlist.tobytes():
        past = np.zeros((size, 8))
        past[:, _TODAY] = today
        memory.update(shortlist=shortlist.tobytes(), step=0, past=past, fast=value, slow=value, best=value, first=free)
    memory["past"] = memory["past"].copy()  # a state that the caller holds must not change
    features = np.empty(GLOBAL_FEATURES + size * ATOM_FEATURES, np.float32)
    own, rate, signal = (seen["sensitivity" + view].reshape(size, -1) for view in ("", "_shortlist", "_signal"))
    if "switch_cost" in seen:  # every step counts, so today's powers lead and the shortlist comes second
        own, rate = rate, own
    per_atom = features[GLOBAL_FEATURES:].reshape(size, ATOM_FEATURES)
    shifts, unit, pooled = _atom_features(today, own, rate, signal, memory["past"], per_atom)

    levels, step = rate.shape[1], memory["step"]
    tick = memory.get("time_left", time_left) - time_left
    steps_left = time_left / tick if tick > 0 else math.inf
    cost = float(seen["switch_cost"][0]) if "switch_cost" in seen else None
    overall = [
        levels == 2,
        4 / levels - 1 if levels > 1 else -1,
        served == 1,
        min(served, 6) / 2 - 1.5,
        2 * time_left - 1,
        *(math.exp(-min(step / span, 20)) for span in (3, 12, 48)),
        *(math.exp(-min(steps_left / span, 20)) for span in (4, 16)),
        value / served / 4 - 2,
        free / 4 - 3,
        (free - memory["first"]) / 2 - 1,
        math.log(unit * size / 20) / 2,
        *((value - memory[key]) / unit / 4 for key in ("fast", "slow", "best")),
        (free - memory.get("free", free)) * served / unit,
        cost is not None,
        (cost or 0) / unit,
    ]
    features[:GLOBAL_FEATURES] = np.array(overall + pooled.tolist()).clip(-4, 4)
    memory["fast"] += 0.3 * (value - memory["fast"])
    memory["slow"] += 0.1 * (value - memory["slow"])
    memory.update(step=step + 1, best=max(value, memory["best"]), time_left=time_left, free=free)
    return Inputs(features, shifts, today, levels)
