"""Opening a trained policy of any kind, and the weights that ship with the project."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from agents.policies.belief.policy import BeliefPolicy
from agents.policies.per_atom.features import Memory
from agents.policies.per_atom.policy import Policy
from agents.policies.unfolded.policy import UnfoldedPolicy
from agents.policies.unfolded.weights import initial_weights
from agents.runs.aliases import Arrays, JsonObject
from agents.runs.weights import BELIEF, PER_ATOM, UNFOLDED, kind_of_policy, read_policy, require_network
from sim_env.envs.observation import Observation
from sim_env.errors import InputError, resolve_name

SHIPPED = Path(__file__).parents[1] / "weights"
"""The folder of the weights that ship with the project."""

TrainedPolicy: TypeAlias = Policy | BeliefPolicy | UnfoldedPolicy
"""An agent that acts with trained weights. There is one class for each kind of policy."""
_CLASSES: dict[str, Callable[..., TrainedPolicy]] = {PER_ATOM: Policy, BELIEF: BeliefPolicy, UNFOLDED: UnfoldedPolicy}
"""The class for each kind of policy."""
_KINDS_WITH_OPTION = {"steps": (PER_ATOM, BELIEF), "iterations": (BELIEF,), "effort": (UNFOLDED,), "mode": (UNFOLDED,)}
"""The kinds of policy that take each option."""
_PROSE_NAMES = {PER_ATOM: "per-atom", BELIEF: "belief", UNFOLDED: "unfolded"}
"""What a message calls each kind."""


def load_policy(
    path: str | Path,
    seed: int | None = None,
    steps: int | None = None,
    iterations: int | None = None,
    effort: float | None = None,
    mode: str | None = None,
) -> TrainedPolicy:
    """Open whichever kind of policy a run folder or a weights file holds.

    Args:
        path: The folder or the file.
        seed, steps, iterations, effort, mode: As for `policy_from`.

    Raises:
        InputError: If the file is damaged, or its weights do not fit the network or are not finite.
    """
    weights, about = read_policy(path)
    policy = policy_from(weights, about, seed, steps, iterations, effort, mode)
    require_network(path, weights, policy.untrained_weights())
    return policy


def policy_from(
    weights: Arrays,
    about: JsonObject,
    seed: int | None = None,
    steps: int | None = None,
    iterations: int | None = None,
    effort: float | None = None,
    mode: str | None = None,
) -> TrainedPolicy:
    """The agent that acts with a set of weights.

    Args:
        weights: The network's weights by name.
        about: The record of their training, which names the kind of policy.
        seed: With a seed, the same problem always gives the same solution.
        steps: For a per-atom or a belief policy, the length of the episode that `solve` plays. By default the
            scenario's `episode_steps`.
        iterations: For a belief policy, the iterations of message passing at each step.
        effort: For an unfolded policy, the factor on its number of iterations.
        mode: For an unfolded policy, what it does when users move, as for every `Solver`.

    Raises:
        InputError: If the kind of policy is unknown, or an option is given that it does not take.
    """
    kind = resolve_name("kind of policy", kind_of_policy(about), _CLASSES)
    options = {"steps": steps, "iterations": iterations, "effort": effort, "mode": mode}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if kind not in _KINDS_WITH_OPTION[name]:
            owners = " and ".join(_PROSE_NAMES[owner] for owner in _KINDS_WITH_OPTION[name])
            raise InputError(f"{name} is an option of {owners} policies, and not of {_PROSE_NAMES[kind]} ones")
    return _CLASSES[kind](weights, about, seed, **given)


def shipped_unfolded(file: str, seed: int | None = None, effort: float = 1.0, mode: str = "afresh") -> TrainedPolicy:
    """The unfolded policy with the weights of a file in `SHIPPED`. The other arguments are `UnfoldedPolicy`'s."""
    return load_policy(SHIPPED / file, seed, effort=effort, mode=mode)


def untrained_unfolded(seed: int | None = None, effort: float = 1.0, mode: str = "afresh") -> UnfoldedPolicy:
    """The agent `unfolded-untrained`: that policy before any training. The arguments are `UnfoldedPolicy`'s."""
    return UnfoldedPolicy(initial_weights(np.random.default_rng(0)), {"policy": UNFOLDED}, seed, effort, mode)


class ShippedPpo(Policy):
    """The agent `ppo`: the per-atom policy after imitation of the expert and then PPO.

    Where users move or switches cost, it acts with a second set of weights, which were trained for that.

    Args:
        seed, steps: As for `Policy`.
    """

    file = "ppo.safetensors"
    """The file in `SHIPPED` with the weights for still users."""

    def __init__(self, seed: int | None = None, steps: int | None = None) -> None:
        for_still_users = Policy.load(SHIPPED / self.file)
        super().__init__(for_still_users.weights, for_still_users.about, seed, steps)
        self._mobile = Policy.load(SHIPPED / "ppo-mobile.safetensors")

    def act(self, observation: Observation, memory: Memory, rng: np.random.Generator | None) -> np.ndarray:
        """`Policy.act`, with the weights that suit the episode. Only a tracking episode shows a `switch_cost`."""
        if "switch_cost" in observation:
            return self._mobile.act(observation, memory, rng)
        return super().act(observation, memory, rng)


class FirstShippedPpo(ShippedPpo):
    """The agent `ppo-v1`: the `ppo` of release 0.1, whose teacher was `greedy`."""

    file = "ppo-v1.safetensors"
    recorded_as = ShippedPpo.__name__
    """The name of the class that results folders know it by."""


def shipped_imitation(seed: int | None = None, steps: int | None = None) -> Policy:
    """The agent `imitation`: the per-atom policy after imitation of the expert alone. The arguments are `Policy`'s."""
    return Policy.load(SHIPPED / "imitation.safetensors", seed, steps)
