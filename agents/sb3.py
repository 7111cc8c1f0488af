"""What Stable-Baselines3 code of your own needs from the project. Importing this loads PyTorch."""

from agents.learning.adapter import SB3VecEnv
from agents.per_atom.practice import Practice as PerAtomEnv
from agents.per_atom.sb3_policies import MovePolicy as PerAtomPolicy

__all__ = ["PerAtomEnv", "PerAtomPolicy", "SB3VecEnv"]
