"""Gymnasium environments for stacked intelligent metasurface downlinks. Importing this registers them."""

import gymnasium

from sim_env.errors import InputError, PhysicsWarning
from sim_env.files.channels import load_channels
from sim_env.files.export import export_solution
from sim_env.files.scenarios import load_scenario, save_scenario
from sim_env.problem import Problem, Solution
from sim_env.scenario import SCENARIOS, Scenario, named_scenario

__all__ = [
    "InputError",
    "PhysicsWarning",
    "Problem",
    "Scenario",
    "Solution",
    "export_solution",
    "load_channels",
    "load_scenario",
    "named_scenario",
    "save_scenario",
]

for _id in SCENARIOS:
    gymnasium.register(
        _id,
        entry_point="sim_env.env:SimDownlinkEnv",
        vector_entry_point="sim_env.vector:SimDownlinkVectorEnv",
        kwargs={"preset": _id},
    )
