"""What a stage of training asks of the code that improves a policy, whatever library that uses."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

from agents.runs.aliases import Arrays
from sim_env.channels.covariances import Channels
from sim_env.settings.scenario import Scenario

WEIGHTS_PREFIX = "weights/"
"""Among all the arrays of a learner, the policy's own weights are those whose names start with this."""
ROLLOUT_STEPS = 128
"""The number of steps that PPO makes in each env between its updates."""


class LearnerSettings(NamedTuple):
    """The settings of a learner for one stage."""

    algo: str
    """The name of the algorithm."""
    scenarios: Sequence[Scenario]
    """One for each of the episodes that run side by side."""
    drops: Sequence[Channels] | None
    """The user's own channels, or None for the channel model."""
    discount: float
    """The discount factor of later rewards."""
    learning_rate: float
    """The actor's learning rate in this stage. The per-atom actor warms up to it over its first updates."""
    steps: int
    """The number of env steps that the stage will make, over all episodes."""
    seed: int
    """Seeds the initial weights, the envs and the exploration."""
    device: str
    """PyTorch's device."""
    threads: int = 1
    """The most threads that it may use. Its results must not depend on their number."""


class Learner(abc.ABC):
    """A policy's networks, their optimisers and their envs. It starts with random weights, and lives for one stage."""

    @abc.abstractmethod
    def restore(self, arrays: Arrays) -> None:
        """Go on from where the previous stage ended.

        Args:
            arrays: What that stage's `arrays` gave. Before the first stage, the weights of a starting policy alone,
                or nothing.
        """

    @abc.abstractmethod
    def learn(self, steps: int) -> int:
        """Improve the policy for at least this many env steps, and return how many were made."""

    @abc.abstractmethod
    def arrays(self) -> Arrays:
        """Copies of all that the next stage needs, for the checkpoint. The policy's weights have `WEIGHTS_PREFIX`."""


def with_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """The same arrays, with a prefix before each name."""
    return {prefix + name: value for name, value in arrays.items()}


def under_prefix(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with a prefix, under the rest of their names."""
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}
