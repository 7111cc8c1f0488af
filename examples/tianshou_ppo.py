"""Tianshou's PPO on any of our ids, for a moment. With the `tianshou` extra: python tianshou_ppo.py [ID ...]"""

import sys

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.utils.net.common import Net
from tianshou.utils.net.discrete import DiscreteActor, DiscreteCritic
from tianshou.utils.torch_utils import policy_within_training_step

import sim_env


def make(env_id: str) -> gym.Env:
    """Tianshou's own networks read flat observations."""
    return gym.wrappers.FlattenObservation(gym.make(env_id, users=2, atoms=9, layers=2))


def code_distribution(logits: torch.Tensor, shape: tuple[int, ...]) -> torch.distributions.Distribution:
    """One independent choice for each atom of the action."""
    choices = torch.distributions.Categorical(logits=logits.unflatten(-1, (*shape, -1)))
    return torch.distributions.Independent(choices, len(shape))


def train(env_id: str, rounds: int = 3, steps: int = 64) -> float:
    """Returns the mean reward of the last round."""
    envs = DummyVectorEnv([lambda: make(env_id)] * 2)
    envs.seed(0)
    actions, inputs = envs.action_space[0], make(env_id).observation_space.shape
    outputs = int(np.prod(actions.shape)) * envs.get_env_attr("scenario")[0].levels
    actor = DiscreteActor(
        preprocess_net=Net(state_shape=inputs, hidden_sizes=[64]), action_shape=outputs, softmax_output=False
    )
    policy = ProbabilisticActorPolicy(
        actor=actor,
        dist_fn=lambda logits: code_distribution(logits, actions.shape),
        action_space=actions,
        action_scaling=False,
    )
    critic = DiscreteCritic(preprocess_net=Net(state_shape=inputs, hidden_sizes=[64]))
    algorithm = PPO(policy=policy, critic=critic, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.5)
    collector = Collector(algorithm, envs, VectorReplayBuffer(steps, len(envs)))
    collector.reset()
    for _ in range(rounds):
        collector.reset_buffer(keep_statistics=True)
        with policy_within_training_step(policy):
            collector.collect(n_step=steps)
            algorithm.update(collector.buffer, batch_size=32, repeat=2)
    return float(collector.buffer.rew.mean())


if __name__ == "__main__":
    for name in sys.argv[1:] or sim_env.ENV_IDS:
        print(f"{name}: mean reward {train(name):.2f}")
