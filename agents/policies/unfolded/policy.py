"""The agent `unfolded`: the solver `message-passing`, with short runs of the learned iteration in place of its own.

Like that solver, it tries several groups of users, and ends with a local search from the best codes that it has met.
"""

from pathlib import Path

import numpy as np

from agents.message_passing.multistart import SearchPlan
from agents.message_passing.solver import Budget, MessagePassing
from agents.policies.unfolded.rule import LearnedRule
from agents.policies.unfolded.tasks import LONGEST_RUN
from agents.policies.unfolded.weights import RUN_KINDS, SHAPES, initial_weights
from agents.runs.aliases import Arrays, JsonObject
from agents.runs.weights import UNFOLDED
from sim_env.envs.episode import Episode
from sim_env.errors import InputError
from sim_env.files.tensors import digest, write_tensors

BUDGET = Budget(
    iterations=1600,
    long_iterations=5600,
    fair_length=1200,
    fair_factor=1.5,
    sweeps=100,
    group_sweeps=400,
    least_group_sweeps=200,
)
"""How the policy spends its time at an effort of 1. This and the plan were found on training drops."""
PLAN = SearchPlan(
    screening_length=64,
    screening_share=0.3,
    min_screening_runs=6,
    refinement_length=150,
    length_power=0.3,
    longest_run=LONGEST_RUN,
)
"""How it searches over the groups of users. More effort makes more runs, and none longer than those of training."""


class UnfoldedPolicy(MessagePassing):
    """Message passing whose runs from random beliefs follow learned weights. It needs NumPy and Numba only.

    A run from the current codes, for a warm start or to track moving users, is that of `message-passing`.

    Args:
        weights: The arrays that `weights.py` describes.
        about: What training recorded, as for `Policy`. It is stored as JSON.
        seed: The seed of the first beliefs and of the finish.
        effort: Multiplies the number of iterations in all, and so the time. A large one adds runs, and makes none
            longer than those of training.
        mode: What to do at each step when users move, as for every `Solver`.

    Raises:
        InputError: If the weights do not have the names and the shapes that `weights.py` gives.
    """

    _budget = BUDGET
    _plan = PLAN

    def __init__(
        self, weights: Arrays, about: JsonObject, seed: int | None = None, effort: float = 1.0, mode: str = "afresh"
    ) -> None:
        super().__init__(seed, effort, mode)
        wanted_shapes = {f"{kind}/{name}": shape for kind in RUN_KINDS for name, shape in SHAPES.items()}
        if {name: values.shape for name, values in weights.items()} != wanted_shapes:  # the kernels would not notice
            raise InputError("these are weights for another network than the unfolded policy's")
        self.weights = weights
        self.about = about
        self.iteration_rule = LearnedRule(weights)

    def untrained_weights(self) -> Arrays:
        """Weights with which this policy acts as it did before training."""
        return initial_weights(np.random.default_rng(0))

    def options(self) -> dict[str, int | float | str]:
        """The options that a results folder records: the effort, the mode, and a digest of the weights."""
        return {**super().options(), "weights": digest(self.weights)[:16]}

    def save(self, file: str | Path) -> None:
        """Write the weights and `about` to a file, atomically."""
        write_tensors(Path(file), "policy", self.weights, self.about | {"policy": UNFOLDED})

    def mean_reward(self, episode: Episode) -> float:
        """Play a new episode to its end in the mode "track", and return the mean reward of its steps."""
        rewards = [episode.advance(self.solve(episode.problem).configuration)]
        while not episode.over:
            rewards.append(episode.advance(self._track_stand_in(episode.problem, episode.configuration)))
        return float(np.mean(rewards))
