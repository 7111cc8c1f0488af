"""The WMMSE-ADMM optimiser of Jiao et al.: Algorithm 1 as printed, and the expert built on it."""

import copy

import numpy as np
import scipy.optimize

from agents.base import Record, Solver
from agents.solvers.admm import admm_layer
from sim_env.episode import Episode
from sim_env.errors import require_real, require_whole
from sim_env.physics.numerics import ComplexArray, RealArray
from sim_env.physics.sensitivity import Wave
from sim_env.problem import Problem
from sim_env.scenario import Scenario

CONTINUATION = (*[0.01] * 12, *np.geomspace(0.1, 1e4, 10), *[np.inf] * 8)
"""The expert's cap on the best user's SNR at each outer iteration."""
LOW_SNR_PENALTY = 1.0
"""β over `tr(B)/N` while the noise is inflated, or the power is held."""


def wmmse_amplitudes(pull: RealArray, price: RealArray, budget: float) -> RealArray:
    """`p_k = pull_k / (μ + price_k)`, with the least μ ≥ 0 that keeps `Σ p_k²` within the budget."""
    length = np.linalg.norm(pull / pull.max()) * pull.max() / np.sqrt(budget) if pull.any() else 1.0
    pull, price = pull / length, np.maximum(price / length, 1e-150)  # now μ lies in [0, 1]

    def excess(multiplier: float) -> float:
        return float(np.linalg.norm(pull / (multiplier + price))) ** 2 / budget - 1

    return pull / (
        price
        + (0.0 if excess(0.0) <= 0 else scipy.optimize.brentq(excess, 0, 1.001, xtol=1e-30, rtol=1e-10, disp=False))
    )


class PlainWmmseAdmm(Solver):
    """Algorithm 1 with its misprints mended and nothing added. It starts at equal powers.

    Args:
        iterations: Outer iterations.
        penalty: ADMM's β over `tr(B)/N`. The paper gives none; this one did best on training drops.
    """

    assumes_ideal = True

    def __init__(
        self, seed: int | None = None, iterations: int = 30, penalty: float = 0.1, mode: str = "afresh"
    ) -> None:
        super().__init__(seed, mode)
        self.penalty = require_real("penalty", penalty, 1e-6, 1e6)
        self.iterations = require_whole("iterations", iterations, 1, 10**6)

    def optimises(self, scenario: Scenario) -> bool:
        """WMMSE is a method for the weighted sum rate."""
        return scenario.objective == "sum-rate"

    def solve_layer(
        self, quadratic: ComplexArray, linear: ComplexArray, start: ComplexArray, levels: int, penalty: float
    ) -> ComplexArray:
        """New phasors for one layer, given B and d."""
        return admm_layer(quadratic, linear, start, levels, penalty)

    def iterate(
        self, problem: Problem, wave: Wave, powers: RealArray, cap: float, hold: bool = False
    ) -> tuple[np.ndarray, RealArray]:
        """One outer iteration: u and ρ, then the powers (unless `hold`), then each layer in turn.

        Args:
            cap: The noise is inflated until the best user's SNR is at most this.
        """
        channels, stack, gains = problem.channels, problem.stack, wave.gains
        signal = np.diag(gains) * powers
        noise = max(problem.noise, signal.max() / cap)
        penalty = LOW_SNR_PENALTY if hold or cap <= 1 else self.penalty
        disturbance = (gains - np.diag(np.diag(gains))) @ powers + noise
        aim = problem.weights * np.sqrt(powers) / disturbance  # ρ_k R_k^½ u_k is this times R_k x_k
        caution = problem.weights * signal / disturbance / (signal + disturbance)  # ρ_k ‖u_k‖²
        amplitudes = (
            np.sqrt(powers) if hold else wmmse_amplitudes(aim * np.diag(gains), caution @ gains, problem.budget)
        )
        row_caution = channels.row_weights(caution)[:, None]
        row_aim = channels.row_weights(np.diag(aim)) * wave.responses
        cascades = dict(stack.backward(channels.factor, wave.phasors))
        phasors = wave.phasors.copy()
        arriving = stack.feed * amplitudes[:, None]
        for layer in range(stack.layers):
            behind = cascades[layer].conj()
            quadratic = (behind.T @ (row_caution * cascades[layer])) * (arriving.conj().T @ arriving)
            linear = (arriving.conj() * (row_aim @ behind)).sum(axis=0)
            phasors[layer] = self.solve_layer(quadratic, linear, phasors[layer], problem.levels or 0, penalty)
            arriving = stack.propagate(arriving * phasors[layer])
        return problem.nearest(np.angle(phasors)), amplitudes**2

    def run(self, record: Record, wave: Wave, caps: tuple[float, ...]) -> None:
        """One outer iteration for each cap on the best user's SNR, from equal powers."""
        problem = record.problem
        powers = problem.everyone.powers
        for cap in caps:
            configuration, powers = self.iterate(problem, wave, powers, cap)
            wave = record.offer(configuration).wave

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Iterate at the true noise power."""
        self.run(record, record.score.wave, (np.inf,) * self.iterations)


class WmmseAdmm(PlainWmmseAdmm):
    """The expert: the better of Algorithm 1 and of a continuation in SNR, from the same start.

    At high SNR the surrogate asks for an output only `1 + 1/SINR` times today's, so the plain run stalls.
    The continuation inflates the noise at first, which cures that but tends to keep one user only.

    Args:
        iterations: Outer iterations of the plain run.
    """

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Run the continuation, then the plain algorithm."""
        start = record.score.wave
        self.run(record, start, CONTINUATION)
        self.run(record, start, (np.inf,) * self.iterations)

    def suggest(self, episode: Episode) -> np.ndarray:
        """One outer iteration from today's phases, left continuous, with the power held on the shortlist.

        The atoms that it turns most move by a code or more, and fewer do as the episode goes on. Rounding
        every atom would leave nearly all labels at "stay", and finished solutions lie too far from today's.
        A lone user is served at low SNR, where the algorithm does not stall.
        """
        assert episode.shortlist is not None
        problem, wave = episode.problem, episode.score.wave
        powers = problem.guide(episode.score, episode.shortlist).powers
        progress, lone = episode.steps / episode.scenario.episode_steps, np.count_nonzero(powers) == 1
        relaxed = copy.copy(problem)
        relaxed.levels = None
        phases, _ = self.iterate(relaxed, wave, powers, 0.01 if lone else 0.3 * 100**progress, hold=True)
        if problem.levels is None:
            return phases
        turns = np.angle(np.exp(1j * phases) * wave.phasors.conj())
        moving = abs(turns) >= np.quantile(abs(turns), 1 - (0.4 if lone else 0.15) * 0.05**progress)
        turns = moving * np.sign(turns) * np.maximum(abs(turns), 2 * np.pi / problem.levels)
        return problem.nearest(problem.phases(episode.configuration) + turns)
