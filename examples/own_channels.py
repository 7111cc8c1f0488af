"""Read channel covariances from a MATLAB file, optimise the stack for one drop, and write the codes to a MATLAB file.

Run as: python examples/own_channels.py
It reads scenario.toml and channels.mat beside this file. docs/matlab.md describes both.
"""

from pathlib import Path

import agents
import sim_env

here = Path(__file__).parent
scenario = sim_env.load_scenario(here / "scenario.toml")
drops = sim_env.load_channels(here / "channels.mat", scenario)
print(drops.description)

problem = sim_env.Problem(scenario, drops[0])
solution = agents.make("message-passing", seed=0).solve(problem)

sim_env.export_solution(solution, scenario, "results/codes.mat", overwrite=True)
print(f"Wrote results/codes.mat: {solution.sum_rate:.2f} bit/s/Hz")
