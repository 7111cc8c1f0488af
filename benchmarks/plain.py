"""The model and the expert in plain NumPy, straight from their equations, with dense covariances.

Benchmarks measure against this, and tests hold the fast paths to it.
"""

import numpy as np

from agents.solvers import admm, wmmse
from sim_env.problem import Problem


class PlainSystem:
    """Dense copies of one problem's matrices."""

    def __init__(self, problem: Problem) -> None:
        self.feed, self.between = problem.stack.feed.T.copy(), problem.stack.between
        self.covariances = problem.covariances
        self.noise, self.budget, self.levels = problem.noise, problem.budget, problem.levels

    def output(self, phases: np.ndarray) -> np.ndarray:
        """X, shape (N, K)."""
        phasors = np.exp(1j * phases)
        field = phasors[0][:, None] * self.feed
        for layer in phasors[1:]:
            field = layer[:, None] * (self.between @ field)
        return field

    def gains(self, output: np.ndarray) -> np.ndarray:
        """`A[k, i] = x_i^H R_k x_i`."""
        return (output.conj() * (self.covariances @ output)).sum(axis=1).real

    def sum_rate(self, phases: np.ndarray, powers: np.ndarray) -> float:
        """The benchmarks' unit of time."""
        gains = self.gains(self.output(phases))
        total = gains @ powers + self.noise
        return float(np.log2(total / (total - np.diag(gains) * powers)).sum())

    def _project(self, values: np.ndarray) -> np.ndarray:
        step = 2 * np.pi / self.levels if self.levels else 0
        return np.exp(1j * (np.rint(np.angle(values) / step) * step if step else np.angle(values)))

    def _admm(self, B: np.ndarray, d: np.ndarray, start: np.ndarray, penalty: float) -> np.ndarray:
        beta = penalty * np.trace(B).real / len(d)
        inverse = np.linalg.inv(B + beta * np.eye(len(d)))
        x, omega = start, np.zeros_like(start)
        best, lowest = start, np.vdot(start, B @ start - 2 * d).real
        for _ in range(admm.MAX_ITERATIONS):
            phi = inverse @ (d + beta * (x + omega))
            last, x = x, self._project(phi - omega)
            omega = omega + x - phi
            cost = np.vdot(x, B @ x - 2 * d).real
            if cost < lowest:
                best, lowest = x, cost
            if max(abs(x - phi).max(), abs(x - last).max()) < admm.TOLERANCE:
                break
        return best

    def iterate(
        self, phases: np.ndarray, powers: np.ndarray, cap: float, penalty: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """One outer iteration of Algorithm 1."""
        output = self.output(phases)
        gains = self.gains(output)
        signal = np.diag(gains) * powers
        total = gains @ powers + max(self.noise, signal.max() / cap)
        rho = total / (total - signal)
        caution = rho * signal / total**2
        pulls = (self.covariances @ output.T[:, :, None])[:, :, 0].T * (rho * np.sqrt(powers) / total)
        amplitudes = wmmse.wmmse_amplitudes(
            (output.conj() * pulls).sum(axis=0).real.clip(0), caution @ gains, self.budget
        )
        M = np.tensordot(caution, self.covariances, 1)
        phasors = np.exp(1j * phases)
        cascades = [np.eye(len(M), dtype=complex)]
        for later in phasors[:0:-1]:
            cascades.insert(0, (cascades[0] * later) @ self.between)
        a = self.feed * amplitudes
        for layer, P in enumerate(cascades):
            B = (P.conj().T @ M @ P) * (a.conj() @ a.T)
            phasors[layer] = self._admm(B, (a.conj() * (P.conj().T @ pulls)).sum(axis=1), phasors[layer], penalty)
            a = self.between @ (phasors[layer][:, None] * a)
        return np.angle(phasors), amplitudes**2

    def expert(self, start: np.ndarray) -> float:
        """The best sum rate of the continuation and of the plain run, at their own powers."""
        settings, best = wmmse.WmmseAdmm(), 0.0
        for caps in (wmmse.CONTINUATION, (np.inf,) * settings.iterations):
            phases, powers = start, np.full(len(self.covariances), self.budget / len(self.covariances))
            for cap in caps:
                phases, powers = self.iterate(
                    phases, powers, cap, settings.penalty if cap > 1 else wmmse.LOW_SNR_PENALTY
                )
                best = max(best, self.sum_rate(phases, powers))
        return best
