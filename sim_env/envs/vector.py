"""The native vector env behind `gym.make_vec`: several episodes that advance in step, in one process."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from sim_env.envs.actions import action_space, checked_action
from sim_env.envs.arguments import DEFAULT_ID, ScenarioSource, checked_arguments
from sim_env.envs.env import SimDownlinkEnv
from sim_env.envs.episode import Episode, Info, ResetOptions
from sim_env.envs.observation import Observation, observation_space
from sim_env.envs.spec import NO_LIMIT, episode_steps
from sim_env.errors import InputError, require_known, require_whole
from sim_env.files.channels import ChannelSource
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.blas import SmallMatrices
from sim_env.settings.scenario import SettingValue

Mask = NDArray[np.bool_]
"""One truth value for each episode, shape (num_envs,)."""

_MAX_ENVS = 2**16
"""The most episodes that one vector env may hold."""


def stacked(rows: Sequence[Observation | Info]) -> dict[str, np.ndarray]:
    """Dicts with the same keys, as one dict of arrays whose first axis runs over those dicts."""
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _masked(infos: Info, mask: Mask) -> Info:
    """Vector infos that speak only of the episodes in `mask`. The other episodes' entries are zero or False."""
    return {key: (values.T * mask).T for key, values in infos.items()}


class SimDownlinkVectorEnv(VectorEnv):
    """`num_envs` episodes of `SimDownlinkEnv`, which advance in step.

    Actions, observations, rewards and infos are those of the single env, with a leading axis for the episodes. After
    `reset(seed=s)`, episode i and its successors are those of the single env with the seed `s + i`.

    Args:
        num_envs: The number of episodes.
        autoreset_mode: When a new episode replaces one that is over: at the "NextStep" (Gymnasium's default), in the
            "SameStep", or if "Disabled" only when `reset` is called.
        max_episode_steps: The length of an episode, as in `gym.make`.
        scenario, channels, render_mode, preset: As for the single env.
        **settings: Any field of `Scenario`.

    Attributes:
        scenario: The checked settings.
        episodes: The episodes under way. It is empty before the first reset.
    """

    metadata: dict[str, Any] = {**SimDownlinkEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioSource | None = None,
        channels: ChannelSource | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        preset: str = DEFAULT_ID,
        max_episode_steps: int | None = None,
        **settings: SettingValue,
    ) -> None:
        if max_episode_steps is not None and max_episode_steps != NO_LIMIT:
            settings["episode_steps"] = episode_steps(max_episode_steps, settings.get("episode_steps"))
        self.num_envs = require_whole("num_envs", num_envs, 1, _MAX_ENVS)
        self.scenario, self._drops = checked_arguments(scenario, channels, render_mode, settings, preset)
        self.render_mode = render_mode

        mode_name = getattr(autoreset_mode, "value", autoreset_mode)
        require_known("autoreset mode", mode_name, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode_name)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}

        self.single_action_space = action_space(self.scenario)
        self.single_observation_space = observation_space(self.scenario)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

        self._rngs = [np.random.default_rng() for _ in range(num_envs)]
        self.episodes: list[Episode] = []

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: ResetOptions | None = None
    ) -> tuple[Observation, Info]:
        """Start new episodes.

        Args:
            seed: One seed for each episode, or one number s, which stands for s, s + 1 and so on.
            options: Those of the single env, which apply to all episodes. There are two more: "each" is a list with
                such options for each episode, and "reset_mask" says which episodes start, if not all do.

        Returns:
            The observations of all episodes, and the infos of those that started.

        Raises:
            InputError: If the seeds or the options are invalid. All episodes then stay as they were.
        """
        shared_options = dict(options or {})
        mask = self._checked_mask(shared_options.pop("reset_mask", None))
        own_options = shared_options.pop("each", [{}] * self.num_envs)
        seeds = self._seeds(seed)
        for name, values in (("seed", seeds), ("set of options", own_options)):
            if len(values) != self.num_envs:
                raise InputError(f"give one {name}, or one for each of {self.num_envs} envs, not {len(values)}")

        # Work on copies, and keep them only once every episode has been drawn.
        rngs = list(self._rngs)
        episodes = dict(enumerate(self.episodes))
        for index in np.flatnonzero(mask).tolist():
            if seeds[index] is not None:
                rngs[index], _ = gym.utils.seeding.np_random(seeds[index])
            episode_options = shared_options | (own_options[index] or {})
            episodes[index] = Episode.draw(self.scenario, rngs[index], episode_options, self._drops)
        self._rngs = rngs
        self.episodes = list(episodes.values())
        return self._observations(), _masked(self._infos(), mask)

    def step(self, actions: np.ndarray) -> tuple[Observation, RealArray, Mask, Mask, Info]:
        """Advance every episode by one step.

        In the mode "NextStep", an episode that was over ignores its action. A new one starts, with a reward of 0.

        Args:
            actions: The single env's action for each episode, shape (num_envs, L × N).

        Returns:
            The observations, the rewards, `terminated` (all False), `truncated` and the infos.

        Raises:
            InputError: If any action is invalid. All episodes then stay as they were.
            gymnasium.error.ResetNeeded: Before the first reset, or in the mode "Disabled" if an episode is over.
        """
        if not self.episodes:
            raise gym.error.ResetNeeded("there are no users yet: call reset() first")
        mode = self.metadata["autoreset_mode"]
        was_over = np.array([episode.over for episode in self.episodes])
        if was_over.any() and mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("an episode is over: call reset(), with a reset_mask if others go on")
        configurations = () if was_over.all() else checked_action(self.scenario, actions, (self.num_envs,))

        rewards = np.zeros(self.num_envs)
        with SmallMatrices(self.scenario.atom_count):
            for index, episode in enumerate(self.episodes):
                if was_over[index]:
                    self.episodes[index] = Episode.draw(self.scenario, self._rngs[index], None, self._drops)
                else:
                    rewards[index] = episode.advance(configurations[index])
            observations = self._observations()
            infos = self._infos()

        terminated = np.zeros(self.num_envs, bool)
        truncated = np.array([episode.over for episode in self.episodes])
        if truncated.any() and mode == AutoresetMode.SAME_STEP:
            observations, infos = self._restart(truncated, observations, infos)
        return observations, rewards, terminated, truncated, infos

    def render(self) -> tuple[np.ndarray, ...] | None:  # type: ignore[override]
        """The single env's picture for each episode, or None without a render mode."""
        if self.render_mode is None:
            return None
        from sim_env.envs.render import picture  # Matplotlib is slow to load

        return tuple(picture(episode.problem, episode.solution()) for episode in self.episodes)

    def _restart(self, over: Mask, last_observations: Observation, last_infos: Info) -> tuple[Observation, Info]:
        """Replace the episodes that have just ended, as the mode "SameStep" asks.

        Args:
            over: Which episodes have ended.
            last_observations: The observations of all episodes after this step.
            last_infos: Their infos.

        Returns:
            The observations and infos with the new episodes in place. The infos also hold the ended episodes' last
            ones, under Gymnasium's keys "final_obs" and "final_info".
        """
        final_observations = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(over):
            final_observations[index] = {key: rows[index] for key, rows in last_observations.items()}
        final = {
            "final_obs": final_observations,
            "_final_obs": over.copy(),
            "_final_info": over.copy(),
            "final_info": _masked(last_infos, over),
        }
        observations, _ = self.reset(options={"reset_mask": over})
        return observations, self._infos() | final

    def _seeds(self, seed: int | Sequence[int | None] | None) -> Sequence[int | None]:
        """The seed of each episode, from the argument of `reset`. None lets an episode's random numbers go on."""
        if seed is None:
            return [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            return [int(seed) + index for index in range(self.num_envs)]
        return seed

    def _checked_mask(self, reset_mask: ArrayLike | None) -> Mask:
        """Which episodes a reset starts, from its option "reset_mask". By default it starts all."""
        if reset_mask is None:
            return np.ones(self.num_envs, bool)
        mask = np.asarray(reset_mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise InputError(f"reset_mask must be {self.num_envs} truth values, at least one of them true: {mask}")
        if not self.episodes and not mask.all():
            raise gym.error.ResetNeeded("the first reset() must start every episode")
        return mask

    def _observations(self) -> Observation:
        return stacked([episode.observe() for episode in self.episodes])

    def _infos(self) -> Info:
        """The episodes' infos in Gymnasium's vector form, in which `_key` says which episodes have `key`."""
        infos = stacked([episode.info() for episode in self.episodes])
        return infos | {f"_{key}": np.ones(self.num_envs, bool) for key in infos}
