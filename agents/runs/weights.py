"""A policy's file, which holds its weights and a record of their training. The code calls that record `about`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agents.runs.aliases import Arrays, JsonObject
from sim_env.errors import InputError
from sim_env.files.tensors import read_tensors
from sim_env.settings.scenario import Scenario

POLICY_FILE = "policy.safetensors"
"""The file of a run folder that holds the latest weights."""
PER_ATOM = "atom"
"""The name of the per-atom kind of policy, in files and for `--policy`."""
BELIEF = "belief"
"""The name of the kind of policy that steers message passing."""
UNFOLDED = "unfolded"
"""The name of the kind of policy that is the iteration of message passing itself, with learned constants."""


def training_record(scenarios: Sequence[Scenario]) -> JsonObject:
    """What a policy records of the scenarios that it was trained on.

    Returns:
        Under "continuous", whether the phases were. Under "objectives", the names of the objectives. Under "flaws",
        the names of the settings for hardware impairments that were on.
    """
    return {
        "continuous": scenarios[0].bits is None,
        "objectives": sorted({scenario.objective for scenario in scenarios}),
        "flaws": sorted({impairment for scenario in scenarios for impairment in scenario.impairments}),
    }


def kind_of_policy(about: JsonObject) -> str:
    """The name of the kind of policy that a record of training belongs to. One that names none is per-atom."""
    return about.get("policy", PER_ATOM)


def _weights_file(path: str | Path) -> Path:
    """The policy's file in a run folder, or else the path itself."""
    path = Path(path)
    return path / POLICY_FILE if path.is_dir() else path


def read_policy(path: str | Path) -> tuple[Arrays, JsonObject]:
    """The weights and the record of their training, from a run folder or a weights file.

    Raises:
        InputError: If the file is missing or damaged, or is not a policy's.
    """
    return read_tensors(_weights_file(path), "policy")


def require_network(path: str | Path, weights: Arrays, wanted: Arrays) -> None:
    """Raise an `InputError` unless weights fit a network and are finite.

    Args:
        path: The run folder or the file that they came from, for the message.
        weights: The weights that were read.
        wanted: Any weights of the network. Only their names and shapes count.
    """
    shapes = {name: value.shape for name, value in weights.items()}
    wanted_shapes = {name: value.shape for name, value in wanted.items()}
    if shapes != wanted_shapes:
        raise InputError(f"{_weights_file(path)} holds weights for another network")
    if not all(np.isfinite(value).all() for value in weights.values()):
        raise InputError(f"{_weights_file(path)} holds weights that are not finite: its training diverged")
