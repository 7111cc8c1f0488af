"""The baseline `projected-gradient`: gradient ascent on the phases, by turns with water-filling.

Source: J. An, M. Di Renzo, M. Debbah and C. Yuen, "Stacked Intelligent Metasurfaces for Multiuser Beamforming in the
Wave Domain", IEEE ICC 2023. Their longer arXiv:2309.02687 also treats discrete phases, and the rounding below is not
claimed to be its method for those.

The source has continuous phases and knows the channel realisation. These choices are ours:

- Under statistical CSI it ascends the sum rate of the mean gains, which is equation (9) of Jiao et al.
- Every trial step gets its own water-filling, and the step is halved at most `MAX_HALVINGS` times.
- With discrete codes it ascends on continuous phases, rounds them at the end, and allocates the powers once more.
"""

import numpy as np

from agents.baselines.published import PublishedBaseline, water_filled
from sim_env.errors import require_whole
from sim_env.numerics.arrays import Configuration, RealArray
from sim_env.objectives.bound import Score
from sim_env.search import guidance
from sim_env.system.problem import Problem

TOLERANCE = 1e-6
"""The ascent ends once an iteration raises the sum rate by no more than this share of it."""
MAX_HALVINGS = 20
"""It also ends if the rate falls at this many steps in a row, each half as long as the one before."""


class ProjectedGradient(PublishedBaseline):
    """The gradient ascent of An et al.

    Args:
        seed: The seed of the random start.
        iterations: The most steps.
        mode: What `predict` does when users move. See `Solver`.
    """

    abilities = PublishedBaseline.abilities._replace(assumes_ideal=True, assumes_rising=True)

    def __init__(self, seed: int | None = None, iterations: int = 50, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.iterations = require_whole("iterations", iterations, 1, 10**6)

    def optimise(self, problem: Problem, start: Configuration, rng: np.random.Generator) -> tuple[Configuration, Score]:
        phases = problem.atoms.phases(start)
        score = water_filled(problem, np.exp(1j * phases))
        for _ in range(self.iterations):
            previous_rate = score.objective
            phases, score = _gradient_step(problem, phases, score)
            if score.objective - previous_rate <= TOLERANCE * previous_rate:
                break
        configuration = problem.atoms.nearest(phases)
        return configuration, water_filled(problem, problem.atoms.phasors(configuration))


def _gradient_step(problem: Problem, phases: RealArray, score: Score) -> tuple[RealArray, Score]:
    """One step along the gradient of the sum rate at the current powers.

    Args:
        problem: The drop.
        phases: The current phases in radians, shape (L, N).
        score: What they achieve with water-filling.

    Returns:
        The next phases and their score, or the current ones if every step would lower the rate.
    """
    sum_rate = problem.objective.utility_at(score)
    gradient = -2 * guidance.log_gradient(problem, score.forward, [sum_rate]).imag
    if not gradient.any():
        return phases, score
    step = np.pi * gradient / abs(gradient).max()  # so that the largest change of a phase is π
    for _ in range(MAX_HALVINGS):
        trial = water_filled(problem, np.exp(1j * (phases + step)))
        if trial.objective >= score.objective:
            return phases + step, trial
        step /= 2
    return phases, score
