"""One iteration of approximate message passing, with a full covariance and reinforcement.

Atom n holds a distribution over its codes, with mean `m_n` and variance `v_n`, set by its field `H_n`. The atoms
that are still undecided count as Gaussian freedom that can cancel the leaks, so a null can form over many of them
at once. With factors `F_k`, the leaks r are the entries of `F_k x_i` for i ≠ k, and `J = ∂r/∂m`.

1. Send the streams through the stack with m in place of the phasors. `g = ∂ Σ_k c_k ln S_k / ∂m*`.
2. `V = J diag(v) J^H`, `C = (V + diag(τ))⁻¹` and `q_n = J_n^H C J_n`, with `τ_k = (κ leak_k + noise) / (β c_k)`.
3. `s ← C (r + η V s)`. The η terms remove an atom's own echo.
4. `H ← η q m - J^H s + α g + ρ H`. Code c gets a chance ∝ `exp(2 Re(H conj(c)) - P |c|²)`.

Step 2 takes most of the time and changes slowly, so the caller says when to refresh it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from agents.solvers.message_passing import kernels
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, squared
from sim_env.physics.phase_errors import diffuse_gradient
from sim_env.physics.rates import Target
from sim_env.physics.sensitivity import ideal_responses
from sim_env.problem import Problem

CONTINUOUS_LEVELS = 64
"""Beliefs over continuous phases are held on this many codes."""
MAX_LEAKS = 1200
"""Weak rows are dropped until at most this many leaks are left, since a refresh costs their square."""
_JITTER = 1e-5  # of V's diagonal, which keeps it positive definite in single precision
_LOG_NOISE_RANGE = (-27.0, 27.0)  # beyond it, the noise is nothing or everything beside a signal of about 1


class Controls(NamedTuple):
    """What steers one iteration."""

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
    leak_share: float
    """κ, how much a user's own leak lowers the pressure on it."""
    doubt_share: float
    """How much of V's diagonal counts towards that leak."""
    noise_relief: float
    """Undecided atoms weaken the waves. At 1 the noise is weakened as much, and at 0 not at all."""
    diffuse_pull: float
    """Weight of the gradient of what phase errors scatter."""
    anchor: float
    """The field that draws each atom to its starting code, where switches cost."""


class Beliefs:
    """A distribution over the codes of every atom, for the users that a target gives power.

    Args:
        target: A weighted sum rate. Its weights are the `c_k`, and should be about 1.
        mean: The means to start from, shape (L, N).
        row_tolerance: Rows of a factor below this share of its strongest eigenvalue are dropped.

    Attributes:
        doubt: The mean variance, which falls from about 1 to 0 as the beliefs harden.
        powers: Each served user's signal and leak under the means, shape (2, S), in units where `noise` is its noise.
    """

    def __init__(self, problem: Problem, target: Target, mean: ComplexArray, row_tolerance: float) -> None:
        self.problem, self.served = problem, np.flatnonzero(target.powers)
        self._set_factors(row_tolerance)
        self.aim_at(target)
        responses = problem.atoms.responses if problem.atoms.levels else ideal_responses(CONTINUOUS_LEVELS)
        self._responses = responses / abs(responses).max()
        gain = squared(self._responses).round(6)
        self._codes = np.array([self._responses.real, self._responses.imag, gain, gain - 1], np.float32)
        self.mean = mean.astype(np.complex64)
        self.start = self.mean / (abs(self.mean) + np.float32(kernels.TINY))
        self.variance = np.maximum(1 - squared(self.mean), np.float32(kernels.LEAST_VARIANCE))
        self.doubt = float(self.variance.mean())
        self.fields, self._sums = np.zeros((3, mean.size), np.float32), np.empty((5, mean.size), np.float32)
        self._phasors, self._messages, self._prior = np.zeros((3, *mean.shape), np.complex64)
        self._stiffness, self._gains = np.zeros(mean.shape, np.float32), np.ones(len(mean), np.float32)
        self.powers, self.noise = np.ones((2, len(self.served))), np.ones(len(self.served))
        count = len(self._victim)
        self._leaks, self._force = np.zeros((2, count), np.complex64)
        self._jacobian = np.empty((count, *mean.shape), np.complex64)
        self._root, self._tolerance = np.zeros((count, count), np.complex64), np.zeros(count, np.float32)

    def _set_factors(self, row_tolerance: float) -> None:
        """The strong rows of each served user's factor, scaled to a top eigenvalue of 1."""
        problem, served = self.problem, self.served
        stack, channels = problem.stack, problem.channels
        blocks = []
        most_rows = MAX_LEAKS // (len(served) * (len(served) - 1)) if len(served) > 1 else stack.atoms
        for block in channels.owner[served]:
            energy = channels.row_energy[channels.bounds[block] : channels.bounds[block + 1]]
            rank = max(1, min(most_rows, np.count_nonzero(energy > row_tolerance * energy[0])))
            blocks.append(channels.block(block)[:rank] / (math.sqrt(energy[0]) or 1.0))
        self._owner = np.repeat(np.arange(len(served)), [len(block) for block in blocks])
        self._victim = np.concatenate([self._owner[self._owner != stream] for stream in range(len(served))])
        self._arriving = np.empty((stack.layers + 1, len(served), stack.atoms), np.complex64)
        self._behind = np.empty((stack.layers + 1, len(self._owner), stack.atoms), np.complex64)
        self._behind[-2] = np.concatenate(blocks)

    def aim_at(self, target: Target) -> None:
        """Take on a target's slopes and powers, for the same users. Feed and noise are scaled to a feed of 1."""
        problem, stack, served = self.problem, self.problem.stack, self.served
        self._slopes = np.maximum(target.weights[served], kernels.LEAST_VARIANCE)
        feed = stack.feed[served] * np.sqrt(target.powers[served, None])
        fed = float(squared(feed).sum()) / len(served)
        self._arriving[0] = feed / math.sqrt(fed)
        layer_gain = stack.norm**2 * float(squared(problem.atoms.responses).max()) * problem.atoms.errors.coherence
        self._log_noise = math.log(target.noise / fed) - stack.layers * math.log(layer_gain)
        self._log_noise -= np.log(problem.channels.strongest[served] + 1e-300)

    def step(self, controls: Controls, refresh: bool = True) -> None:
        """One iteration. The first must refresh."""
        log_weakening = kernels.normalise(self.mean, self.problem.stack.norm, self._gains, self._phasors)
        responses = self._linearise()
        kernels.measure(responses, self._owner, self._leaks, self.powers)
        if refresh:
            self._refresh(controls, log_weakening)
        kernels.update_force(self._root, self._tolerance, controls.onsager, controls.damping, self._leaks, self._force)
        pull = controls.signal * self._slopes / self.powers[0]
        kernels.fill_messages(self._arriving, self._behind, responses, self._owner, pull, self._force, self._messages)
        news = self._messages, self._gains, self._prior, self._stiffness, self.mean
        kernels.update_fields(*news, controls.onsager, controls.memory, self.fields)
        kernels.fill_moments(self.fields, self._codes, self._sums)
        self.doubt = kernels.fill_means(self._sums, self.mean, self.variance)

    def _linearise(self) -> ComplexArray:
        """Step 1: the field arriving at each atom, and each atom's reach to each row. Returns `F x_i`, (S, rows)."""
        stack, arriving, behind = self.problem.stack, self._arriving, self._behind
        stack.forward_into(self._phasors[None], arriving[:, None])
        stack.backward_into(self._phasors[None], behind[:, None])
        return arriving[-1].dot(behind[-2].T)

    def _refresh(self, controls: Controls, log_weakening: float) -> None:
        """Step 2, and the slow parts of the field."""
        log_noise = self._log_noise - (1 - controls.noise_relief) * log_weakening
        self.noise = np.exp(np.minimum(np.maximum(log_noise, _LOG_NOISE_RANGE[0]), _LOG_NOISE_RANGE[1]))
        if controls.anchor or self.problem.atoms.errors.scatters:
            self._prior[:] = controls.anchor * self.start
        if not len(self._victim):
            self._stiffness[:] = -controls.signal * self._own_share()
            return
        spread = np.sqrt(self.variance)
        kernels.fill_jacobian(self._arriving, self._behind, self._owner, spread * self._gains[:, None], self._jacobian)
        jacobian = self._jacobian.reshape(len(self._victim), -1)
        covariance = blas.cherk(1.0, jacobian.T, trans=2)  # V transposed, as BLAS reads these arrays
        diagonal = covariance.T.reshape(-1)[:: len(jacobian) + 1]
        leak = self.powers[1] + controls.doubt_share * self.doubt * np.bincount(self._victim, diagonal.real)
        disturbance = controls.leak_share * leak + self.noise
        if self.problem.atoms.errors.scatters:
            disturbance += self._scatter(controls, disturbance)
        tolerance = (disturbance / (controls.precision * self._slopes)).astype(np.float32)[self._victim]
        diagonal += _JITTER * diagonal + tolerance
        self._invert(covariance, jacobian, tolerance)

    def _own_share(self) -> RealArray:
        """For a lone user: each atom's own energy `|a|² ‖z‖²` over the signal, which is the echo in g."""
        reach = squared(self._behind[:-1]).sum(axis=1) * self._gains[:, None] ** 2
        return squared(self._arriving[:-1, 0]) * reach / self.powers[0, 0]

    def _invert(self, covariance: ComplexArray, jacobian: ComplexArray, tolerance: RealArray) -> None:
        """`C = root^H root` by Cholesky, and `q_n = ‖root J_n‖²`. If rounding defeats it, the old ones stay."""
        factor, failed = lapack.cpotrf(covariance, overwrite_a=True)
        if not failed:
            inverse = lapack.ctrtri(factor, overwrite_c=True)[0]
            self._root, self._tolerance = inverse.T, tolerance
            self._stiffness.fill(0)
            whitened = blas.ctrmm(1.0, inverse, jacobian.T, side=1, overwrite_b=True)
            kernels.add_column_energy(whitened.T, self._stiffness.reshape(-1))
            self._stiffness /= self.variance

    def _scatter(self, controls: Controls, disturbance: RealArray) -> RealArray:
        """What phase errors scatter into each user from the others. Its gradient joins the prior."""
        stack, coherence = self.problem.stack, self.problem.atoms.errors.coherence
        arriving, behind = self._arriving[:-1], self._behind[:-1]
        share = np.float32((1 - coherence) / coherence / stack.norm**2)
        leaking = self._owner != np.arange(len(self.served))[:, None]
        energy = (squared(arriving) @ squared(behind).swapaxes(1, 2)).sum(axis=0) * leaking
        diffuse = share * np.bincount(self._owner, energy.sum(axis=0))
        pressure = controls.diffuse_pull * controls.signal * self._slopes / (disturbance + diffuse)
        weights = (leaking * pressure[self._owner]).astype(np.float32)
        gradient = diffuse_gradient(stack, self._phasors, np.full(self.mean.shape, share), arriving, behind, weights)
        self._prior -= self._gains[:, None] * gradient.conj()
        return diffuse

    def logits(self) -> RealArray:
        """The log chance of each code, up to a constant for each atom. Shape (L × N, codes)."""
        return self.fields.T @ (self._codes[[0, 1, 3]] * np.array([[2], [2], [-1]], np.float32))

    def soft_phasors(self) -> ComplexArray:
        """The means, with each layer scaled to the power that codes would have. Shape (L, N)."""
        return self.mean / np.sqrt(squared(self.mean).mean(axis=1, keepdims=True, dtype=float) + kernels.TINY)

    def likeliest(self) -> IntArray | RealArray:
        """Each atom's likeliest code, or phase, shape (L, N)."""
        if not self.problem.atoms.discrete:
            return np.arctan2(self.fields[1], self.fields[0], dtype=float).reshape(self.mean.shape)
        return self.logits().argmax(axis=1).reshape(self.mean.shape)
