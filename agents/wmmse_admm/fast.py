"""The fast form of Algorithm 1, with its misprints corrected. As an agent it is `wmmse-admm-plain`.

It computes the iterates of `algorithm1.py`, which is the file to read beside the paper. The steps are here:

    lines 3, 4     u and ρ            (15), (16)      surrogate.mse_terms
    lines 5-8      the amplitudes p   (18)            problem.transmitter.wmmse_step
    line 9         a layer's B and d  (19) to (21)    surrogate.LayerSweep
    lines 10-14    ADMM               (23) to (26)    admm.admm_layer
    line 15        G                  (11b)           the scorer's forward pass

It can also do three things that the paper does not. It serves a digital precoder, through the transmitter part. It
serves a band, by adding up the subcarriers' surrogates. And it can inflate the noise, which the expert relies on.
"""

import math
from collections.abc import Sequence

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from agents.wmmse_admm.admm import admm_layer
from agents.wmmse_admm.surrogate import LayerSweep, mse_terms
from sim_env.errors import require_real, require_whole
from sim_env.numerics.arrays import ComplexArray, Configuration, RealArray
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.system.problem import Problem
from sim_env.system.scorer import Scorer
from sim_env.transmitter.base import Transmission

TRUE_NOISE = math.inf
"""The cap on the SNR that leaves the noise as it is."""
LOW_SNR_PENALTY = 1.0
"""ADMM's β divided by `tr(B)/N` while the SNR is capped at 1 or less, or the powers are held."""


class PlainWmmseAdmm(Solver):
    """Algorithm 1 with its misprints corrected, from equal powers and at the true noise power.

    Args:
        seed: The seed of the random start.
        iterations: The number of outer iterations.
        penalty: ADMM's β divided by `tr(B)/N`. The paper gives none, and the default did best on training drops.
        mode: What `predict` does when users move. See `Solver`.
    """

    abilities = Abilities(
        objectives=("sum-rate",), assumes_ideal=True, assumes_rising=True, matrices=6, needs_kernels=True
    )

    def __init__(
        self, seed: int | None = None, iterations: int = 30, penalty: float = 0.1, mode: str = "afresh"
    ) -> None:
        super().__init__(seed, mode)
        self.penalty = require_real("penalty", penalty, 1e-6, 1e6)
        self.iterations = require_whole("iterations", iterations, 1, 10**6)

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Run the algorithm from the record's configuration, at the true noise power."""
        self.run(record, record.score.forward, (TRUE_NOISE,) * self.iterations)

    def run(self, record: Record, forward: SystemPass, snr_caps: Sequence[float]) -> None:
        """Lines 1 to 16: start at equal powers, and offer the record the configuration of each outer iteration.

        Args:
            record: It holds the problem, and keeps the best configuration.
            forward: The scorer's forward pass of the configuration to start from.
            snr_caps: The `snr_cap` of each outer iteration.
        """
        problem = record.problem
        transmitter = problem.transmitter
        equal_powers = problem.objective.all_users_utility.powers
        transmission = transmitter.initial_transmission(problem.stack.feed, equal_powers)
        if forward is record.score.forward:  # the start is the best so far
            record.note_transmission(record.configuration, transmission)
        for snr_cap in snr_caps:
            forward = transmitter.forward_with(problem, forward, transmission)
            configuration, transmission = self.outer_iteration(problem, forward, transmission.powers, snr_cap)
            forward = record.offer(configuration).forward  # line 15
            record.note_transmission(configuration, transmission)

    def outer_iteration(
        self,
        problem: Problem,
        forward: SystemPass,
        powers: RealArray,
        snr_cap: float = TRUE_NOISE,
        hold_powers: bool = False,
    ) -> tuple[Configuration, Transmission]:
        """Lines 3 to 14: update u and ρ, then the transmission, and then each layer in turn.

        Args:
            problem: The drop.
            forward: The forward pass of the current phasors and streams.
            powers: The current power of each stream in watts, shape (K,).
            snr_cap: The noise is inflated until the best user's SNR, as a power ratio, is at most this.
            hold_powers: Whether to skip lines 5 to 8, and so keep the transmission as it is.

        Returns:
            The next configuration, shape (L, N), and the next transmission.
        """
        transmitter = problem.transmitter
        transmission = transmitter.transmission(forward, powers)
        subcarriers = [
            mse_terms(scorer, subcarrier_forward, subcarrier_powers, snr_cap)  # lines 3 and 4
            for scorer, subcarrier_forward, subcarrier_powers in by_subcarrier(problem, forward, powers)
        ]

        if not hold_powers:
            transmission = transmitter.wmmse_step(subcarriers, problem.objective.budget)  # lines 5 to 8

        penalty = LOW_SNR_PENALTY if hold_powers or snr_cap <= 1 else self.penalty
        levels = problem.atoms.levels or 0
        sweeps = [
            LayerSweep(terms, transmitter.stream_fields(terms.scorer.stack.feed, sent))
            for terms, sent in zip(subcarriers, transmitter.at_subcarriers(transmission, len(subcarriers)), strict=True)
        ]
        phasors = forward.phasors.copy()
        for layer in range(len(phasors)):  # line 9
            if layer > 0:
                for sweep in sweeps:
                    sweep.advance(phasors[layer - 1])
            B, d = _summed_layer_problem(sweeps)
            phasors[layer] = self.solve_layer(B, d, phasors[layer], levels, penalty)  # lines 10 to 14
        return problem.atoms.nearest(np.angle(phasors)), transmission

    def solve_layer(
        self, quadratic: ComplexArray, linear: ComplexArray, start: ComplexArray, levels: int, penalty: float
    ) -> ComplexArray:
        """Lines 10 to 14: solve one layer's problem (21) by ADMM. A subclass may use another method.

        Args:
            quadratic: B, shape (N, N).
            linear: d, shape (N,).
            start: The layer's current phasors, shape (N,).
            levels: The number of codes, or 0 for continuous phases.
            penalty: ADMM's β divided by `tr(B)/N`.

        Returns:
            The layer's new phasors, shape (N,).
        """
        return admm_layer(quadratic, linear, start, levels, penalty)


def by_subcarrier(
    problem: Problem, forward: SystemPass, powers: RealArray
) -> list[tuple[Scorer, ForwardPass, RealArray]]:
    """Each subcarrier's scorer, its part of a forward pass, and the powers that it sends in watts, shape (K,)."""
    transmitter = problem.transmitter
    subcarriers = problem.with_subcarriers(forward)
    sent = transmitter.at_subcarriers(transmitter.transmission(forward, powers), len(subcarriers))
    return [(scorer, own_pass, each.powers) for (scorer, own_pass), each in zip(subcarriers, sent, strict=True)]


def _summed_layer_problem(sweeps: Sequence[LayerSweep]) -> tuple[ComplexArray, ComplexArray]:
    """B and d of the current layer, summed over the subcarriers."""
    B, d = sweeps[0].layer_problem()
    for sweep in sweeps[1:]:
        subcarrier_B, subcarrier_d = sweep.layer_problem()
        B += subcarrier_B
        d += subcarrier_d
    return B, d
