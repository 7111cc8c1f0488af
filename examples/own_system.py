"""A channel model and an objective of your own, behind a digital precoder. Run as: python examples/own_system.py"""

import numpy as np

import agents
import sim_env


class TwoPaths(sim_env.ChannelModel):
    offset_deg = 20.0  # each user has a direct path, and a weaker reflection from this far beside it

    def covariances(self, positions):
        paths = self.steering(positions[:, 1:] + [0, self.offset_deg])  # (users, paths, atoms)
        correlations = np.einsum("p,kpn,kpm->knm", [0.8, 0.2], paths, paths.conj())
        return self.path_gains(positions)[:, None, None] * correlations


class SquareRootRates(sim_env.Objective):
    def value(self, gains, powers):  # fairer than the sum rate, and less strict than proportional fairness
        return np.sqrt(self.rates(gains, powers)).sum(axis=-1)


scenario = sim_env.Scenario(channel=TwoPaths, objective=SquareRootRates, precoder="digital", users=4)
results = agents.evaluate(["greedy", "message-passing"], scenario, drops=4)
print(results)
