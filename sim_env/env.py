"""The Gymnasium environment."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from sim_env import observation
from sim_env.episode import Episode
from sim_env.errors import InputError, require_known
from sim_env.files.channels import ChannelSource, drops_for
from sim_env.observation import Observation
from sim_env.physics.channels import Channels
from sim_env.problem import Problem, stack_of
from sim_env.scenario import Scenario, named_scenario


def prepare(
    scenario: Scenario, channels: ChannelSource | None, render_mode: str | None, settings: dict[str, Any]
) -> tuple[Scenario, Sequence[Channels] | None]:
    """Check the arguments that the single and the vector env share."""
    if isinstance(scenario, Mapping):  # as an EnvSpec holds it after JSON
        scenario = Scenario().replace(**scenario)
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario (load_scenario reads a file), got {scenario!r}")
    if render_mode is not None:
        require_known("render mode", render_mode, SimDownlinkEnv.metadata["render_modes"])
    scenario = scenario.replace(**settings)
    stack_of(scenario)
    return scenario, None if channels is None else drops_for(scenario, channels)


class SimDownlinkEnv(gym.Env[Observation, np.ndarray]):
    """A base station serves K users through a stacked intelligent metasurface, knowing only their covariances.

    One episode is one drop of users. It starts from random codes and is truncated after `episode_steps`.

    Action:
        `MultiDiscrete`, one code for each atom, layer by layer. With `bits=None`, a `Box` in [-1, 1]
        of phases over π.

    Observation:
        A `Dict` of flat float32 arrays: `codes` (or `phases`), `gains`, `powers` and `time_left`.
        Unless `sensitivity=False`, also a `shortlist` of users, `shortlist_rates`, and four
        `sensitivity…` arrays with the exact effect of every single-atom change. With `csi=True`,
        also the covariance factors and the hardware. docs/env.md lists them.

    Reward:
        The objective under statistical CSI at the best powers, by default the sum rate in bit/s/Hz,
        minus `switch_cost` for each changed atom.

    Args:
        scenario: The settings to start from, in place of the id's own.
        channels: Your own drops, to draw from in place of the channel model: a file, an array,
            or what `load_channels` returns.
        render_mode: None or "rgb_array".
        preset: The id whose settings apply without `scenario`. `gym.make` fills it in.
        **settings: Any field of `Scenario`.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenario | None = None,
        channels: ChannelSource | None = None,
        render_mode: str | None = None,
        preset: str = "SIM-Downlink-v0",
        **settings: Any,
    ) -> None:
        self.scenario, self._drops = prepare(scenario or named_scenario(preset), channels, render_mode, settings)
        self.render_mode = render_mode
        self.action_space = observation.action_space(self.scenario)
        self.observation_space = observation.observation_space(self.scenario)  # type: ignore[assignment]
        self._episode: Episode | None = None
        self._spec: EnvSpec | None = None
        self.episode_length = self.scenario.episode_steps

    @property
    def spec(self) -> EnvSpec | None:
        """As `gym.make` set it, with the episode's length. Wrappers such as `TimeAwareObservation` look for it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and dataclasses.replace(spec, max_episode_steps=self.episode_length)

    @property
    def episode(self) -> Episode:
        """The episode under way."""
        if self._episode is None:
            raise gym.error.ResetNeeded("there are no users yet: call reset() first")
        return self._episode

    @property
    def problem(self) -> Problem:
        """Today's users on the stack, for a solver."""
        return self.episode.problem

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Draw users, or take `options`: "covariances" (K, N, N), "positions" (K, 2) or a "problem"."""
        rng = self.np_random if seed is None else gym.utils.seeding.np_random(seed)[0]
        self._episode = Episode.draw(self.scenario, rng, options, self._drops)
        super().reset(seed=seed)  # only now, so that a refused reset changes nothing
        self._np_random = rng
        return self._episode.observe(), self._episode.info()

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Set every atom. A refused action leaves the episode as it was."""
        episode = self.episode
        reward = episode.advance(observation.checked_action(self.scenario, action))
        return episode.observe(), reward, False, episode.over, episode.info()

    def render(self) -> np.ndarray | None:  # type: ignore[override]
        """An RGB picture of each layer's phases, the beam pattern with the users, and each user's rate."""
        if self.render_mode is None:
            return None
        from sim_env.render import picture  # Matplotlib is slow to load

        return picture(self.problem, self.episode.solution())
