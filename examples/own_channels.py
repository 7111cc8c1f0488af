"""From covariances in a MATLAB file to codes in one."""

from pathlib import Path

import agents
import sim_env

here = Path(__file__).parent
scenario = sim_env.load_scenario(here / "scenario.toml")
drops = sim_env.load_channels(here / "channels.mat", scenario)
solution = agents.make("message-passing", seed=0).solve(sim_env.Problem(scenario, drops[0]))
sim_env.export_solution(solution, scenario, "results/codes.mat", overwrite=True)
print(f"{drops.description}\nWrote results/codes.mat: {solution.sum_rate:.2f} bit/s/Hz")
