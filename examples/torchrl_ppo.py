"""TorchRL's PPO on any of our ids, for a moment. Install the `torchrl` extra, then: python torchrl_ppo.py [ID ...]"""

import sys

import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import CatTensors, GymEnv, TransformedEnv
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import sim_env


def code_distribution(logits: torch.Tensor, shape: torch.Size) -> torch.distributions.Distribution:
    """One independent choice for each atom of the action."""
    choices = torch.distributions.Categorical(logits=logits.unflatten(-1, (*shape, -1)))
    return torch.distributions.Independent(choices, len(shape))


def train(env_id: str, rounds: int = 3, steps: int = 64) -> float:
    """Returns the mean reward of the last round."""
    plain = GymEnv(env_id, categorical_action_encoding=True, users=2, atoms=9, layers=2)
    env = TransformedEnv(plain, CatTensors(list(plain.observation_spec.keys()), "features"))
    env.set_seed(0)
    inputs, shape = env.observation_spec["features"].shape[-1], env.action_spec.shape
    scores = MLP(inputs, shape.numel() * plain.unwrapped.scenario.levels, num_cells=[64])
    actor = ProbabilisticActor(
        TensorDictModule(scores, ["features"], ["logits"]),
        ["logits"],
        distribution_class=lambda logits: code_distribution(logits, shape),
        return_log_prob=True,
        default_interaction_type="random",
    )
    critic = ValueOperator(MLP(inputs, 1, num_cells=[64]), ["features"])
    advantage, loss = GAE(gamma=0.5, lmbda=0.9, value_network=critic), ClipPPOLoss(actor, critic)
    optimiser = torch.optim.Adam(loss.parameters(), 1e-3)
    for _ in range(rounds):
        with torch.no_grad():
            batch = advantage(env.rollout(steps, actor, break_when_any_done=False))
        parts = loss(batch)
        optimiser.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
        optimiser.step()
    return batch["next", "reward"].mean().item()


if __name__ == "__main__":
    for name in sys.argv[1:] or sim_env.ENV_IDS:
        print(f"{name}: mean reward {train(name):.2f}")
