"""Gymnasium environments for stacked intelligent metasurface downlinks. Importing this registers them."""

import gymnasium

from sim_env import _compat  # noqa: F401  # first, so that it sees every module load

# isort: split

from sim_env.channels.base import ChannelModel
from sim_env.envs.atom_env import ATOM_ENV_ID, AtomByAtom
from sim_env.errors import InputError, PhysicsWarning
from sim_env.files.channels import load_channels
from sim_env.files.export import export_solution
from sim_env.files.scenarios import load_scenario, save_scenario
from sim_env.files.stacks import load_stack
from sim_env.objectives.base import Objective
from sim_env.physics.own_stack import OwnStack
from sim_env.settings.scenario import SCENARIOS, Scenario, named_scenario
from sim_env.system.problem import Problem
from sim_env.system.solution import Solution

__all__ = [
    "ENV_IDS",
    "AtomByAtom",
    "ChannelModel",
    "InputError",
    "Objective",
    "OwnStack",
    "PhysicsWarning",
    "Problem",
    "Scenario",
    "Solution",
    "export_solution",
    "load_channels",
    "load_scenario",
    "load_stack",
    "named_scenario",
    "save_scenario",
]

ENV_IDS = (*list(SCENARIOS)[:3], ATOM_ENV_ID, *list(SCENARIOS)[3:])  # new ids join at the end

AtomByAtom.__module__ = "sim_env.atom_env"  # Gymnasium compares this with the name in a stored spec

for _id in SCENARIOS:  # under the entry points that stored specs have
    gymnasium.register(
        _id,
        entry_point="sim_env.env:SimDownlinkEnv",
        vector_entry_point="sim_env.vector:SimDownlinkVectorEnv",
        kwargs={"preset": _id},
    )
gymnasium.register(ATOM_ENV_ID, entry_point="sim_env.atom_env:make_atom_env")
