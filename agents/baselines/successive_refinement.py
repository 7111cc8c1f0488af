"""The baseline `successive-refinement`: one atom after another takes its best code.

Source: a baseline of Nassirpour et al., IEEE ICC 2025. These choices are ours:

- A sweep goes through the layers from the antennas outwards, and through each layer's atoms row by row.
- An atom keeps its code unless another is strictly better.
- The powers come from water-filling. That can lower the rate, so the sweeps could go round in a circle. After
  `reallocations` sweeps the powers therefore stay as they are, which makes sure that the method ends.
"""

import itertools

import numpy as np

from agents.baselines.published import PublishedBaseline, water_filled
from sim_env.errors import require_whole
from sim_env.numerics.arrays import Configuration
from sim_env.objectives.bound import Score
from sim_env.system.problem import Problem

ROUNDING = 1e-12
"""A code counts as better only if it raises the sum rate by more than this share of it."""


class SuccessiveRefinement(PublishedBaseline):
    """Coordinate ascent over the atoms. It ends where no single atom can raise the sum rate at its own powers.

    Args:
        seed: The seed of the random start.
        reallocations: The most sweeps after which the powers are allocated again.
        mode: What `predict` does when users move. See `Solver`.
    """

    abilities = PublishedBaseline.abilities._replace(
        refuses_continuous="successive-refinement tries each code, and bits=None has none: use projected-gradient"
    )

    def __init__(self, seed: int | None = None, reallocations: int = 50, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.reallocations = require_whole("reallocations", reallocations, 0, 10**6)

    def optimise(self, problem: Problem, start: Configuration, rng: np.random.Generator) -> tuple[Configuration, Score]:
        codes = start
        score = water_filled(problem, problem.atoms.phasors(codes))
        for sweep in itertools.count():
            previous_codes = codes
            codes, score = _sweep(problem, codes, score)
            if np.array_equal(codes, previous_codes):
                break
            if sweep < self.reallocations:
                score = water_filled(problem, problem.atoms.phasors(codes))
        return codes, score


def _sweep(problem: Problem, codes: Configuration, score: Score) -> tuple[Configuration, Score]:
    """Give each atom in turn its best code, with the other atoms and the powers fixed.

    Args:
        problem: The drop.
        codes: The codes before the sweep, shape (L, N).
        score: What they achieve, with the powers that are held.

    Returns:
        The codes after the sweep, and their score with the same powers.
    """
    for layer, atom in np.ndindex(problem.shape):
        other_codes = [code for code in range(len(problem.atoms.responses)) if code != codes[layer, atom]]
        for code in other_codes:
            trial_codes = codes.copy()
            trial_codes[layer, atom] = code
            trial = problem.evaluate(trial_codes, score.powers)
            if trial.objective > score.objective * (1 + ROUNDING):
                codes = trial_codes
                score = trial
    return codes, score
