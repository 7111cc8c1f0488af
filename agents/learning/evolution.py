"""Evolution strategies, which train the unfolded policy.

The iteration is chaotic, so the gradient through it says nothing about the mean result. Evolution strategies estimate
the gradient of that mean from results alone. In each *generation*, many random perturbations z of the weights w are
tried in mirrored pairs, `w + σ z` and `w - σ z`. Both halves of a pair run on the same drop, from the same beliefs. The
weights then move along the sum of the perturbations, each weighted by the difference between its two results. Those
differences are squashed, since a few runs diverge and would outweigh all the others.

What `Learner` and `--steps` count is runs of the iteration. A pair perturbs one `Block` of the weights, and each block
learns from its own pairs.
"""

import concurrent.futures
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.learning.learner import WEIGHTS_PREFIX, Learner, LearnerSettings, under_prefix, with_prefix
from agents.message_passing.fused.run import can_be_fused
from agents.policies.unfolded.rule import LearnedRule
from agents.policies.unfolded.tasks import Task, Trial
from agents.policies.unfolded.weights import CONTROLS, NETWORKS, SCHEDULE, SHAPES, initial_weights
from agents.runs.aliases import Arrays
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.blas import SmallMatrices

PAIRS = 32
"""The mirrored pairs of a generation."""
RUNS_PER_TRIAL = 4
"""The runs that each half of a pair makes. They share the cost of setting them up."""
STEP_PER_LEARNING_RATE = 600
"""The step of a generation, in units of σ, is this times the learning rate."""
MOMENTUM = 0.7
"""The share of the last generation's direction that the next one keeps."""
RUNS_PER_TASK = 64
"""Drawing a drop costs more than a run, so each serves about this many runs."""
MOST_TASKS = 2048
"""The most drops that a stage holds, unless its mix has more scenarios."""

_CONTROL_SPREADS = {
    "signal_weight": 0.15,
    "precision": 0.15,
    "interference_share": 0.25,
    "damping": 0.08,
    "field_step": 0.1,
    "sharpness": 0.06,
    "reinforcement": 0.04,
    "onsager": 0.05,
    "atom_onsager": 0.05,
    "momentum": 0.06,
    "momentum_decay": 0.08,
}
"""σ of the correction to each control at a knot."""
_KNOT_SPREADS = np.array([_CONTROL_SPREADS[name] for name in CONTROLS])
SPREADS: dict[str, RealArray | float] = {
    "knots": 0.7 * _KNOT_SPREADS,
    "laws": 0.3 * _KNOT_SPREADS,
    "network_knots": 0.7 * _KNOT_SPREADS,
    "network_laws": 0.3 * _KNOT_SPREADS,
    "row_hidden": 0.13,
    "row_output": 0.055,
    "atom_hidden": 0.13,
    "atom_output": 0.055,
}
"""σ of each array of weights."""
_DIRECTION_PREFIX = "direction/"
"""Among a learner's arrays, those that hold the last direction of each array of weights start with this."""
_TINY = 1e-12
"""Added to a divisor that may be zero."""


class Block(NamedTuple):
    """The weights that are perturbed together: one part of the set for one kind of run."""

    kind: str
    """One of the `RUN_KINDS`."""
    part: tuple[str, ...]
    """`SCHEDULE` or `NETWORKS`."""

    @property
    def size(self) -> int:
        """The number of its weights."""
        return sum(math.prod(SHAPES[name]) for name in self.part)

    def offsets(self, z: RealArray) -> Arrays:
        """`σ z` for each of its arrays by name, from z of shape (size,)."""
        offsets = {}
        start = 0
        for name in self.part:
            end = start + math.prod(SHAPES[name])
            offsets[f"{self.kind}/{name}"] = SPREADS[name] * z[start:end].reshape(SHAPES[name])
            start = end
        return offsets


def moved(weights: Arrays, offsets: Arrays, factor: float) -> Arrays:
    """All weights, with a factor times its offset added to each array that has one. They stay float32."""
    return weights | {name: (weights[name] + factor * offset).astype(np.float32) for name, offset in offsets.items()}


def ascent_direction(perturbations: RealArray, differences: RealArray) -> RealArray:
    """The estimate of the gradient from some pairs, scaled so that pure noise has about size 1 in each entry.

    Args:
        perturbations: z of each pair, shape (pairs, weights).
        differences: The reward at `w + σ z` less that at `w - σ z`, shape (pairs,). One that is NaN counts as 0.
    """
    differences = np.nan_to_num(differences)
    typical = np.median(abs(differences[differences != 0])) if differences.any() else 0.0
    squashed = 2 * np.tanh(differences / (2 * typical + _TINY))
    return squashed @ perturbations / math.sqrt(len(differences))


class _Pair(NamedTuple):
    """A mirrored pair: the same runs under two sets of weights."""

    trial: Trial
    """What both share."""
    block: Block
    """The weights in which they differ."""
    perturbation: RealArray
    """z, shape (the block's size,)."""


class EvolutionLearner(Learner):
    """Trains the unfolded policy for one stage. `Learner` describes each method.

    Its results do not depend on the number of threads.

    Args:
        settings: The stage's settings. The discount and the device have no meaning here.
        trains_networks: Whether runs in which the networks act train those. All other runs train the schedule.
    """

    def __init__(self, settings: LearnerSettings, trains_networks: bool) -> None:
        self._settings = settings
        self._rng = np.random.default_rng(settings.seed)
        self._trains_networks = trains_networks
        self._weights = initial_weights(self._rng)
        self._directions: Arrays = {name: np.zeros(values.shape) for name, values in self._weights.items()}

    def restore(self, arrays: Arrays) -> None:
        self._weights |= under_prefix(WEIGHTS_PREFIX, arrays)
        self._directions |= under_prefix(_DIRECTION_PREFIX, arrays)

    def arrays(self) -> Arrays:
        arrays = with_prefix(WEIGHTS_PREFIX, self._weights) | with_prefix(_DIRECTION_PREFIX, self._directions)
        return {name: values.copy() for name, values in arrays.items()}

    def learn(self, steps: int) -> int:
        steps_per_pair = 2 * RUNS_PER_TRIAL
        pairs = min(PAIRS, max(1, math.ceil(steps / steps_per_pair)))
        generations = math.ceil(steps / (steps_per_pair * pairs))
        with SmallMatrices(0):
            tasks = self._draw_tasks(steps)
            # Only the fused form lets other threads go on, and a user's objective need not be safe in threads.
            threads = self._settings.threads if all(can_be_fused(task.problem) for task in tasks) else 1
            with concurrent.futures.ThreadPoolExecutor(threads) as pool:
                for _ in range(generations):
                    generation = [self._draw_pair(tasks) for _ in range(pairs)]
                    differences = (pool.map if threads > 1 else map)(self._difference, generation)
                    self._move(generation, np.array(list(differences)))
        return steps_per_pair * pairs * generations

    def _draw_tasks(self, steps: int) -> list[Task]:
        """New tasks for a stage of so many steps. The scenarios take turns, in a random order."""
        scenarios = self._settings.scenarios
        count = max(min(steps // RUNS_PER_TASK, MOST_TASKS), min(len(scenarios), steps))
        turns = np.resize(self._rng.permutation(len(scenarios)), count)
        return [Task.draw(scenarios[turn], self._settings.drops, self._rng) for turn in turns.tolist()]

    def _draw_pair(self, tasks: Sequence[Task]) -> _Pair:
        """A pair on one of the tasks."""
        task = tasks[int(self._rng.integers(len(tasks)))]
        block = Block(task.kind, NETWORKS if self._trains_networks and can_be_fused(task.problem) else SCHEDULE)
        return _Pair(Trial.draw(task, self._rng, RUNS_PER_TRIAL), block, self._rng.standard_normal(block.size))

    def _difference(self, pair: _Pair) -> float:
        """The reward at `w + σ z`, less that at `w - σ z`."""
        offsets = pair.block.offsets(pair.perturbation)
        with SmallMatrices(0):  # again, since a limit on BLAS can belong to the thread that set it
            ahead = pair.trial.reward(LearnedRule(moved(self._weights, offsets, 1)))
            behind = pair.trial.reward(LearnedRule(moved(self._weights, offsets, -1)))
        return ahead - behind

    def _move(self, generation: Sequence[_Pair], differences: RealArray) -> None:
        """Move each block by its own pairs. A block with few pairs knows less, and takes a smaller step."""
        step = STEP_PER_LEARNING_RATE * self._settings.learning_rate
        for block in dict.fromkeys(pair.block for pair in generation):
            own = [index for index, pair in enumerate(generation) if pair.block == block]
            perturbations = np.array([generation[index].perturbation for index in own])
            estimate = ascent_direction(perturbations, differences[own]) * math.sqrt(len(own) / len(generation))
            directions = {
                name: MOMENTUM * self._directions[name] + (1 - MOMENTUM) * offset
                for name, offset in block.offsets(estimate).items()
            }
            self._directions |= directions
            self._weights = moved(self._weights, directions, step)
