"""The env as the policy meets it in training: its features, its moves, and a shaped reward."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from agents.learning import features
from sim_env.episode import Episode
from sim_env.observation import checked_action
from sim_env.physics.channels import Channels
from sim_env.scenario import Scenario

LONE_WEIGHT = 6.0
"""A lone user's rate moves far less than a group's. Its rewards are scaled up, so both are learnt."""


class Practice(gym.Env[np.ndarray, np.ndarray]):
    """Episodes of one scenario, whose reward is the change of a potential.

    With still users the potential is the shortlist's rate at first, and the best true objective at the
    end. The true objective alone would teach serving one user: it hides a group until that is nearly solved.
    In a tracking episode it is the objective, and the switching cost is scaled to match.
    """

    def __init__(self, scenario: Scenario, drops: Sequence[Channels] | None, discount: float) -> None:
        self.scenario, self.drops, self.discount = scenario, drops, discount
        size = scenario.total_atoms
        length = features.GLOBAL_FEATURES + size * features.ATOM_FEATURES
        self.observation_space = spaces.Box(-6.0, 6.0, (length,), np.float32)
        continuous = spaces.Box(-1.0, 1.0, (size,), np.float32)
        self.action_space = continuous if scenario.bits is None else spaces.MultiDiscrete([features.MOVES] * size)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Start on a new training drop."""
        super().reset(seed=seed)
        self.episode = Episode.draw(self.scenario, self.np_random, drops=self.drops)
        self._memory: dict[str, Any] = {}
        self._best = -np.inf
        self._look()
        return self.inputs.features, {}

    def _look(self) -> None:
        episode, scenario = self.episode, self.scenario
        seen = episode.observe()
        self.inputs = features.inputs(seen, self._memory)
        now = episode.score.objective
        self._best = max(self._best, now)
        if scenario.tracking:
            self._potential = now
            return
        weight = LONE_WEIGHT if np.count_nonzero(seen["shortlist"]) == 1 else 1.0
        if scenario.objective == "sum-rate":
            now = float(episode.problem.weights @ seen["shortlist_rates"])
            weight /= float(np.mean(scenario.weights)) if scenario.weights else 1.0
        late = (episode.steps / scenario.episode_steps) ** 4
        self._potential = weight * ((1 - late) * now + late * self._best)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Make one move with each atom. The features hold the time left, so the end is terminal."""
        episode, before = self.episode, self._potential
        episode.advance(checked_action(self.scenario, self.inputs.action(action)))
        self._look()
        # A change of the objective pays off at every step that is left, and a switch is paid for once.
        horizon = (1 - self.discount ** (self.scenario.episode_steps - episode.steps + 1)) / (1 - self.discount)
        reward = self._potential - before - self.scenario.switch_cost * episode.switches / horizon
        return self.inputs.features, reward, episode.over, False, {}
