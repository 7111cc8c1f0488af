"""Compare an optimiser of your own with ours, and with plain arrays, on the same drops."""

import numpy as np

import agents
import sim_env


class BestOfFifty:
    def solve(self, problem: sim_env.Problem) -> sim_env.Solution:
        rng = np.random.default_rng(0)
        tries = [problem.score(problem.random_configuration(rng)) for _ in range(50)]
        return max(tries, key=lambda solution: solution.objective)


contestants = [BestOfFifty(), "wmmse-admm", "message-passing"]
print(agents.evaluate(contestants, "SIM-Downlink-Sector-v0", drops=3, references=True))
