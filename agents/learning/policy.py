"""A trained policy as an agent, and the weights that ship with the project."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from agents.belief.rule import USUAL_ITERATIONS
from agents.learning import belief_policy, features, network
from agents.learning.belief_policy import BeliefPolicy
from agents.learning.normalisation import was_normalised
from agents.stepping import SteppingAgent
from sim_env.code_order import rising
from sim_env.errors import InputError
from sim_env.files.tensors import digest, read_tensors, write_tensors
from sim_env.observation import Observation
from sim_env.scenario import Scenario

POLICY_FILE = "policy.safetensors"
SHIPPED = Path(__file__).parent / "weights"


def output_count(continuous: bool) -> int:
    """Outputs of each atom: a score for each move, or a turn and its log spread."""
    return 2 if continuous else features.MOVES - 1


def training_record(scenarios: Sequence[Scenario]) -> dict[str, Any]:
    """What a policy remembers of the scenarios that it was trained on."""
    return {
        "continuous": scenarios[0].bits is None,
        "objectives": sorted({scenario.objective for scenario in scenarios}),
        "flaws": sorted({flaw for scenario in scenarios for flaw in scenario.flaws}),
    }


class Policy(SteppingAgent):
    """Weights of the per-atom network. They fit any number of atoms, layers, users and bits.

    Args:
        about: What training recorded: "continuous", "objectives", "flaws", and the "channels" that it saw.
    """

    assumes_rising = True

    def __init__(
        self, weights: dict[str, np.ndarray], about: dict[str, Any], seed: int | None = None, steps: int | None = None
    ) -> None:
        super().__init__(seed, steps)
        self.weights = weights
        self.about = about

    @classmethod
    def load(cls, path: str | Path, seed: int | None = None, steps: int | None = None) -> Self:
        """Read a run folder or a weights file. Nothing is unpickled."""
        weights, about = _read(path)
        if about.get("policy") == "belief":
            raise InputError(f"{path} holds a belief policy; open it with agents.make")
        return cls(weights, about, seed, steps)

    @classmethod
    def of(cls, model: Any, seed: int | None = None, steps: int | None = None) -> Self:
        """The weights of an SB3 model with `PerAtomPolicy`, as an agent that fits any size and can be saved."""
        if not hasattr(model.policy, "shared") or "gates" not in model.policy.shared:
            raise InputError(f"the model's policy must be PerAtomPolicy, got {type(model.policy).__name__}")
        if was_normalised(model):
            raise InputError("the model was trained under VecNormalize, whose statistics these weights would lack")
        weights = {name: value.detach().cpu().numpy().copy() for name, value in model.policy.shared.items()}
        scenarios = model.get_env().get_attr("scenario") if model.get_env() else [Scenario()]
        return cls(weights, training_record(scenarios), seed, steps)

    def options(self) -> dict[str, Any]:
        """The number of steps, and a digest of the weights."""
        return {**super().options(), "weights": digest(self.weights)[:16]}

    def save(self, file: str | Path) -> None:
        """Write the weights atomically."""
        write_tensors(Path(file), "policy", self.weights, self.about)

    def _require(self, continuous: bool) -> None:
        if continuous and not self.about["continuous"]:
            raise InputError("this policy chooses codes, and cannot serve bits=None; train one with --algo sac")
        if self.about["continuous"] and not continuous:
            raise InputError("this policy turns continuous phases, and serves bits=None only")

    def check(self, scenario: Scenario) -> None:
        """A policy serves either codes or continuous phases."""
        self._require(scenario.bits is None)

    def optimises(self, scenario: Scenario) -> bool:
        """Whether it was trained for this objective. It follows the sensitivities of any."""
        return scenario.objective in self.about["objectives"]

    def ignores(self, scenario: Scenario) -> tuple[str, ...]:
        """The flaws that it was not trained on. It still follows the flawed system's sensitivities."""
        return tuple(flaw for flaw in rising(scenario).flaws if flaw not in self.about.get("flaws", ()))

    def act(self, seen: Observation, memory: dict[str, Any], rng: np.random.Generator | None) -> np.ndarray:
        """Draw a move for each atom. Continuous turns are the network's mean."""
        self._require("phases" in seen)
        given = features.inputs(seen, memory)
        if given.levels == 1:
            outputs, _ = network.atom_outputs(np, self.weights, *network.split(given.features[None]))
            return given.action(np.tanh(outputs[0, 0]))
        logs = network.move_log_probabilities(np, self.weights, given.features[None])[0]
        if rng is None:
            return given.action(logs.argmax(axis=0))
        return given.action((np.exp(logs[:0:-1]).cumsum(axis=0) > rng.random(logs.shape[1])).sum(axis=0))


def _read(path: str | Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    file = Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)
    (weights, about), rng = read_tensors(file, "policy"), np.random.default_rng(0)
    if about.get("policy") == "belief":
        wanted = belief_policy.initial_weights(rng)
    else:
        wanted = network.initial_weights(output_count(bool(about.get("continuous"))), rng)
    if {name: value.shape for name, value in weights.items()} != {name: v.shape for name, v in wanted.items()}:
        raise InputError(f"{file} holds weights for another network")
    if not all(np.isfinite(value).all() for value in weights.values()):
        raise InputError(f"{file} holds weights that are not finite: its training diverged")
    return weights, about


def load_policy(
    path: str | Path, seed: int | None = None, steps: int | None = None, iterations: int | None = None
) -> Policy | BeliefPolicy:
    """Whichever kind of policy a run folder or a weights file holds. Only a belief policy takes `iterations`."""
    return policy_from(*_read(path), seed, steps, iterations)


def policy_from(
    weights: dict[str, np.ndarray],
    about: dict[str, Any],
    seed: int | None = None,
    steps: int | None = None,
    iterations: int | None = None,
) -> Policy | BeliefPolicy:
    """The kind of policy that `about` names."""
    if about.get("policy") == "belief":
        return BeliefPolicy(weights, about, seed, steps, USUAL_ITERATIONS if iterations is None else iterations)
    if iterations is not None:
        raise InputError("iterations is an option of belief policies, and this is a per-atom one")
    return Policy(weights, about, seed, steps)


class ShippedPpo(Policy):
    """The shipped PPO policy. Where users move or switches cost, it acts with the weights trained for that."""

    file = "ppo.safetensors"

    def __init__(self, seed: int | None = None, steps: int | None = None) -> None:
        still = Policy.load(SHIPPED / self.file)
        super().__init__(still.weights, still.about, seed, steps)
        self._mobile = Policy.load(SHIPPED / "ppo-mobile.safetensors")

    def act(self, seen: Observation, memory: dict[str, Any], rng: np.random.Generator | None) -> np.ndarray:
        """Draw a move for each atom."""
        return self._mobile.act(seen, memory, rng) if "switch_cost" in seen else super().act(seen, memory, rng)


class FirstShippedPpo(ShippedPpo):
    """The `ppo` of release 0.1, which `greedy` taught."""

    file = "ppo-v1.safetensors"
    recorded_as = ShippedPpo.__name__
    """The class that results folders know it by."""


def shipped_imitation(seed: int | None = None, steps: int | None = None) -> Policy:
    """The shipped policy that imitation of the expert alone gives."""
    return Policy.load(SHIPPED / "imitation.safetensors", seed, steps)
