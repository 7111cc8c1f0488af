"""The baseline `codebook`: the best of many random configurations, each with the powers of water-filling.

Source: a baseline of An et al., IEEE ICC 2023 (see `projected_gradient.py`). The default size of the codebook, and
drawing it anew for each drop, are our choices.
"""

import numpy as np

from agents.baselines.published import PublishedBaseline, water_filled
from sim_env.errors import require_whole
from sim_env.numerics.arrays import Configuration
from sim_env.objectives.bound import Score
from sim_env.system.problem import Problem

ENTRIES_PER_ATOM = 10
"""By default the codebook has this many configurations for each of the stack's L × N atoms."""


class Codebook(PublishedBaseline):
    """Random search.

    Args:
        seed: The seed of the codebook.
        size: The number of configurations, of which the start is the first. By default 10 × L × N.
        mode: What `predict` does when users move. See `Solver`.
    """

    def __init__(self, seed: int | None = None, size: int | None = None, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.size = None if size is None else require_whole("size", size, 1, 10**9)

    def optimise(self, problem: Problem, start: Configuration, rng: np.random.Generator) -> tuple[Configuration, Score]:
        size = self.size or ENTRIES_PER_ATOM * problem.scenario.total_atoms
        best_configuration = start
        best_score = water_filled(problem, problem.atoms.phasors(start))
        for _ in range(size - 1):
            configuration = problem.random_configuration(rng)
            score = water_filled(problem, problem.atoms.phasors(configuration))
            if score.objective > best_score.objective:
                best_configuration = configuration
                best_score = score
        return best_configuration, best_score
