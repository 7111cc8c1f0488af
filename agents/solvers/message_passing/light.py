"""The light iteration: `iteration.py` with only the diagonal of V, for a batch of runs.

An iteration is one pass of the streams forward and one back. The users' rows go back only at a refresh, for
`diag V = Σ v |a|² |z|²` and `q = Σ |a|² |z|² / (V + τ)`, where a arrives at an atom and z is its reach.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.solvers.message_passing import light_kernels
from agents.solvers.message_passing.iteration import LOG_NOISE_RANGE, Iteration, strong_rows
from sim_env.physics.numerics import ComplexArray, RealArray, squared
from sim_env.physics.passes import real_form
from sim_env.physics.rates import Target
from sim_env.problem import Problem


class Controls(NamedTuple):
    """What steers the iterations from one refresh to the next."""

    signal: float
    """α, the pull towards signal."""
    precision: float
    """β, how hard leaks are pressed down."""
    memory: float
    """ρ, the reinforcement. Past 1 the beliefs harden."""
    onsager: float
    """η, which is 1 in theory."""
    damping: float
    """Share of the way that s goes to its new value."""
    field_step: float
    """λ, the same for H."""
    leak_share: float
    """κ, how much a user's own leak lowers the pressure on it."""
    diffuse_pull: float = 0.0
    """Weight of the gradient of what phase errors scatter."""
    anchor: float = 0.0
    """The field that draws each atom to its starting code, where switches cost."""


class LightBeliefs(Iteration):
    """A run for each target. All must serve the same number of users.

    Args:
        targets: Weighted sum rates, whose weights are the `c_k` and should be about 1.
        mean: The means to start from, shape (runs, L, N).
        row_tolerance: Rows of a factor below this share of its strongest eigenvalue are dropped.
    """

    def __init__(self, problem: Problem, targets: Sequence[Target], mean: ComplexArray, row_tolerance: float) -> None:
        super().__init__(problem, np.array([np.flatnonzero(target.powers) for target in targets]), mean)
        self.aim_at(targets)
        (runs, streams), (layers, atoms) = self.served.shape, problem.shape
        factor = self._padded_factors(row_tolerance)
        self._to_rows, self._from_rows = real_form(factor.swapaxes(1, 2)), real_form(factor)
        self._owner = np.repeat(np.arange(streams), factor.shape[1] // streams)
        self._leaking = (self._owner != np.arange(streams)[:, None]).astype(np.float32)
        self._behind, self._reach = np.empty_like(self._arriving), np.empty((layers + 1, *factor.shape), np.complex64)
        self._reach[-2] = factor
        self._energies = [np.empty((runs, rows, layers, atoms), np.float32) for rows in self._leaking.shape]
        self._force = np.zeros((runs, *self._leaking.shape), np.complex64)
        self._response = np.empty((2, *self._force.shape), np.float32)

    def _padded_factors(self, tolerance: float) -> ComplexArray:
        """The strong rows of each run's users, with rows of zeros so that all have as many. Shape (runs, rows, N)."""
        users, places = np.unique(self.served, return_inverse=True)
        blocks = [strong_rows(self.problem, user, tolerance, self.problem.stack.atoms) for user in users]
        padded = np.zeros((len(users), max(map(len, blocks)), self.problem.stack.atoms), np.complex64)
        for rows, block in zip(padded, blocks, strict=True):
            rows[: len(block)] = block
        return padded[places].reshape(len(self.served), -1, padded.shape[-1])

    def aim_at(self, targets: Sequence[Target]) -> None:
        """Take on new slopes and powers, for the same users."""
        self._aim(*np.stack([(t.weights[k], t.powers[k]) for t, k in zip(targets, self.served, strict=True)], axis=1))
        self._noise = np.exp(self._log_noise.clip(*LOG_NOISE_RANGE))

    def _move_fields(self, controls: Controls, refresh: bool) -> None:
        if refresh:
            self._refresh(controls)
        waves = self._arriving, self._behind
        light_kernels.answer(
            waves[0], self._to_rows, self._from_rows, self._pull, self._response, self._force, waves[1]
        )
        self.problem.stack.backward_into(self._phasors, self._behind)
        news = self._messages, self._gains, self._prior, self._stiffness, self.mean
        light_kernels.update_fields(*waves, *news, self._shares, self.fields)

    def _refresh(self, controls: Controls) -> None:
        """Step 2, and all else that stays until the next refresh."""
        step, runs = controls.field_step, len(self.served)
        self._pull = (controls.signal * self._slopes).astype(np.float32)
        self._shares = np.array([step, step * controls.onsager, 1 - step + step * controls.memory], np.float32)
        np.multiply(self.start, controls.anchor, out=self._prior)
        if not self._leaking.any():
            self._response.fill(0)
            return
        self.problem.stack.backward_into(self._phasors, self._reach)
        for waves, energies in zip((self._arriving, self._reach), self._energies, strict=True):
            light_kernels.fill_energies(waves, energies)
        self._energies[0] *= self._gains[:, None, :, None] ** 2
        lit, reach = (energies.reshape(runs, energies.shape[1], -1) for energies in self._energies)
        freedom = (lit * self.variance.reshape(runs, 1, -1)) @ reach.swapaxes(1, 2)
        inverse = self._leaking / (freedom + self._tolerances(controls)[:, None])
        self._response[0] = controls.damping * inverse
        self._response[1] = (1 - controls.damping) * self._leaking + controls.onsager * freedom * self._response[0]
        ((inverse @ reach) * lit).sum(axis=1, out=self._stiffness.reshape(runs, -1))

    def _tolerances(self, controls: Controls) -> RealArray:
        """τ of each row, shape (runs, rows)."""
        seen = (self._arriving[-1].view(np.float32) @ self._to_rows).view(np.complex64)
        leak = (squared(seen) * self._leaking).sum(axis=1).reshape(*self.served.shape, -1).sum(axis=2)
        for run in range(len(leak)) if self.problem.atoms.errors.scatters else ():
            pull, rest = controls.diffuse_pull * self._pull[run], leak[run] + self._noise[run]
            leak[run] += self._scatter(run, self._reach[:-1, run], self._owner, pull, rest)
        tolerances = (controls.leak_share * leak + self._noise) / (controls.precision * self._slopes)
        return tolerances.astype(np.float32)[:, self._owner]
