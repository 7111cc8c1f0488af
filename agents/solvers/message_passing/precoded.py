"""The light iteration behind a digital precoder, which moves with the beliefs. Solving the two in turn gives less."""

from collections.abc import Sequence

import numpy as np

from agents.solvers.message_passing.distributions import TINY
from agents.solvers.message_passing.light import Controls, LightBeliefs
from sim_env.physics.numerics import ComplexArray
from sim_env.physics.rates import Target
from sim_env.problem import Problem

TURN_WAIT, TURN_STEP, TURN_SPAN = 4, 0.2, (0.1, 0.9)
"""Every so many iterations, within this part of a run, the directions go this share of the way to the best ones."""
HOPE = 0.1
"""The dual powers are taken as if the leaks had fallen to this share."""


class PrecodedBeliefs(LightBeliefs):
    """The streams start along the leading singular vectors of W1."""

    def __init__(self, problem: Problem, targets: Sequence[Target], mean: ComplexArray, row_tolerance: float) -> None:
        streams, feed = np.count_nonzero(targets[0].powers), problem.stack.feed
        leading = np.linalg.svd(feed, full_matrices=False)[0].conj().T
        self._directions = np.tile(leading[np.arange(streams) % len(leading)], (len(targets), 1, 1))
        super().__init__(problem, targets, mean, row_tolerance)
        self._antennas = np.empty((len(self._arriving), len(targets), *feed.shape), np.complex64)
        self._antennas[0], self._steps = feed / np.linalg.norm(feed, 2), 0

    def _feed(self) -> ComplexArray:
        return self._directions @ self.problem.stack.feed

    def step(self, controls: Controls, refresh: bool = True) -> None:
        super().step(controls, refresh)
        self._steps += 1
        if not self._steps % TURN_WAIT and TURN_SPAN[0] <= self.progress <= TURN_SPAN[1]:
            self._turn()

    def _turn(self) -> None:
        """One step of the power iteration towards each stream's generalised eigenvector."""
        (runs, streams, antennas), today = self._directions.shape, self._directions[..., None]
        self.problem.stack.forward_into(self._phasors, self._antennas)
        seen = (self._antennas[-1].view(np.float32) @ self._to_rows).view(np.complex64).astype(complex)
        seen = seen.reshape(runs, antennas, streams, -1).swapaxes(1, 2)
        forms, others = seen.conj() @ seen.swapaxes(2, 3), 1 - np.eye(streams)
        fed = self._antennas[0, 0].T @ today
        noise = self._noise * (abs(fed) ** 2).sum(axis=(1, 2, 3))[:, None] / streams
        leaks = ((abs(self._directions[:, None] @ seen) ** 2).sum(axis=3) * others).sum(axis=2)
        duals = self._slopes / (HOPE * leaks + noise)
        against = ((others * duals[:, None]) @ forms.reshape(runs, streams, -1)).reshape(forms.shape)
        floor = (duals * noise).mean(axis=1)[:, None, None, None] + _CONDITION * abs(against).max(
            axis=(2, 3), keepdims=True
        )
        best = np.linalg.solve(against + floor * np.eye(antennas), forms @ today)[..., 0]
        self._directions = _unit(
            (1 - TURN_STEP) * self._directions + TURN_STEP * _unit(best * _facing(best, self._directions))
        )
        self.aim_at(self.targets)


_CONDITION = 1e-12


def _unit(rows: ComplexArray) -> ComplexArray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + TINY**4)


def _facing(rows: ComplexArray, others: ComplexArray) -> ComplexArray:
    """The phase that brings each row nearest to the other."""
    return np.exp(1j * np.angle((rows.conj() * others).sum(axis=-1, keepdims=True)))
