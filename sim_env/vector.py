"""Several episodes in step, for `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sim_env import observation
from sim_env.env import SimDownlinkEnv, prepare
from sim_env.episode import Episode
from sim_env.errors import InputError, require_known, require_whole
from sim_env.files.channels import ChannelSource
from sim_env.observation import Observation
from sim_env.physics.numerics import SmallMatrices
from sim_env.scenario import Scenario, named_scenario


def stacked(rows: Sequence[dict[str, Any]]) -> dict[str, np.ndarray]:
    """Dictionaries with the same keys, as one dictionary of batches."""
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


class SimDownlinkVectorEnv(VectorEnv):
    """`num_envs` episodes that start and end together.

    With `reset(seed=s)`, episode i and its successors are those of the single env with seed `s + i`.

    Args:
        autoreset_mode: "NextStep" (Gymnasium's default) or "SameStep".
        scenario, channels, render_mode, preset, **settings: As for the single env.
    """

    metadata: dict[str, Any] = {**SimDownlinkEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Scenario | None = None,
        channels: ChannelSource | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        preset: str = "SIM-Downlink-v0",
        **settings: Any,
    ) -> None:
        self.num_envs = require_whole("num_envs", num_envs, 1, 2**16)
        self.scenario, self._drops = prepare(scenario or named_scenario(preset), channels, render_mode, settings)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        require_known("autoreset mode", mode, ("NextStep", "SameStep"))
        self.metadata = {**self.metadata, "autoreset_mode": AutoresetMode(mode)}
        self.render_mode = render_mode
        self.single_action_space = observation.action_space(self.scenario)
        self.single_observation_space = observation.observation_space(self.scenario)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._rngs = [np.random.default_rng() for _ in range(num_envs)]
        self.episodes: list[Episode] = []

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start every episode. `seed` is one number, or one for each episode."""
        if seed is None or isinstance(seed, int | np.integer):
            seeds = [None if seed is None else int(seed) + index for index in range(self.num_envs)]
        elif len(seeds := list(seed)) != self.num_envs:
            raise InputError(f"give one seed, or one for each of {self.num_envs} envs, not {len(seeds)}")
        rngs = [
            rng if own is None else gym.utils.seeding.np_random(own)[0]
            for rng, own in zip(self._rngs, seeds, strict=True)
        ]
        self.episodes = [Episode.draw(self.scenario, rng, options, self._drops) for rng in rngs]
        self._rngs = rngs
        return self._report()

    def step(self, actions: np.ndarray) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every episode. One refused action leaves all of them as they were."""
        if not self.episodes:
            raise gym.error.ResetNeeded("there are no users yet: call reset() first")
        never = np.zeros(self.num_envs, bool)
        if self.episodes[0].over:
            observations, infos = self.reset()
            return observations, np.zeros(self.num_envs), never, never.copy(), infos
        configurations = observation.checked_action(self.scenario, actions, (self.num_envs,))
        with SmallMatrices(self.scenario.atom_count):
            rewards = np.array([e.advance(chosen) for e, chosen in zip(self.episodes, configurations, strict=True)])
            observations, infos = self._report()
        over = self.episodes[0].over
        if over and self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
            last = [{key: batch[index] for key, batch in observations.items()} for index in range(self.num_envs)]
            final = {"final_obs": np.array(last), "_final_obs": ~never, "final_info": infos, "_final_info": ~never}
            observations, infos = self.reset()
            infos |= final
        return observations, rewards, never, np.full(self.num_envs, over), infos

    def _report(self) -> tuple[Observation, dict[str, Any]]:
        infos = stacked([episode.info() for episode in self.episodes])
        infos |= {f"_{key}": np.ones(self.num_envs, bool) for key in infos}
        return stacked([episode.observe() for episode in self.episodes]), infos

    def render(self) -> tuple[np.ndarray, ...] | None:  # type: ignore[override]
        """One picture for each episode."""
        if self.render_mode is None:
            return None
        from sim_env.render import picture  # Matplotlib is slow to load

        return tuple(picture(e.problem, e.solution()) for e in self.episodes)
