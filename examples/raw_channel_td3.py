"""The field's usual RL baseline: stock TD3 on the raw channel, with continuous phases and perfect CSI.

Run as: python raw_channel_td3.py [STEPS]. It prints the result beside the same network untrained, and beside ours.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import FilterObservation, FlattenObservation
from stable_baselines3 import TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
import sim_env


def learner(scenario: sim_env.Scenario) -> TD3:
    """It sees each user's channel, today's phases and the gains that they give, all normalised."""
    env = gym.make("SIM-Downlink-v0", scenario=scenario)
    raw = FlattenObservation(FilterObservation(env, ["csi", "phases", "gains"]))
    noise = NormalActionNoise(np.zeros(scenario.total_atoms), np.full(scenario.total_atoms, 0.1))
    options: dict[str, Any] = {"gamma": 0.5, "buffer_size": 50_000, "learning_rate": 3e-4, "seed": 0, "device": "cpu"}
    return TD3("MlpPolicy", VecNormalize(DummyVecEnv([lambda: raw])), action_noise=noise, **options)


def compare(steps: int = 30_000, drops: int = 100, **settings: Any) -> agents.Results:
    """On unseen drops. An episode's best step counts."""
    perfect = {"knowledge": "instantaneous", "bits": None, "csi": True, "csi_rank": 1, "sensitivity": False}
    scenario = sim_env.Scenario().replace(**perfect, **settings)
    untrained = learner(scenario)
    untrained.learn(untrained.learning_starts)  # which fills the normaliser, and changes no weight
    models = {"TD3": learner(scenario).learn(steps), "untrained TD3": untrained}
    ours = {name: name for name in ("random", "wmmse-admm", "greedy", "message-passing")}
    return agents.evaluate(models | ours, scenario, drops=drops)


if __name__ == "__main__":
    print(compare(*map(int, sys.argv[1:2])))
