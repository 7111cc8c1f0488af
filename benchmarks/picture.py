"""Draw the README's picture: what `message-passing` finds on one sector drop."""

import gymnasium as gym
import matplotlib.image
import numpy as np

import agents

env = gym.make("SIM-Downlink-Sector-v0", render_mode="rgb_array")
observation, _ = env.reset(seed=0)
env.step(agents.make("message-passing", seed=0, env=env).predict(observation)[0])
matplotlib.image.imsave("docs/figures/sector.png", np.asarray(env.render()))
