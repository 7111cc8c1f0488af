"""Compare agents under an objective of your own: serve the users, and keep the light off a bystander."""

import numpy as np

import agents
import sim_env


class Quiet(sim_env.Objective):
    listeners = 1

    def value(self, gains: np.ndarray, powers: np.ndarray) -> np.ndarray:
        stray = (gains[..., -1, :] * powers).sum(axis=-1)
        return self.rates(gains, powers).sum(axis=-1) - 0.5 * np.log2(1 + stray)


scenario = sim_env.Scenario(channel="sector", users=3, objective=Quiet)
print(agents.evaluate(["wmmse-admm", "greedy", "message-passing"], scenario, drops=3))
