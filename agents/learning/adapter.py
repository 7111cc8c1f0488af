"""The native vector env behind Stable-Baselines3's `VecEnv` interface."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv


class SB3VecEnv(VecEnv):
    """Lets any SB3 algorithm train on `gym.make_vec(id, num_envs)`, in either autoreset mode."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        """Start all episodes, with the seeds and the first options that SB3 has set."""
        observations, _ = self.env.reset(seed=self._seeds, options=self._options[0])  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Note the actions."""
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Step. As SB3 expects, an episode's last step returns the first observation of the next."""
        observations, rewards, _, truncated, batch = self.env.step(self._actions)
        same_step = self.env.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP
        figures = {key: values for key, values in batch.get("final_info", batch).items() if key[0] != "_"}
        infos = [{key: values[index] for key, values in figures.items()} for index in range(self.num_envs)]
        if truncated.all():  # the episodes end together
            for index, info in enumerate(infos):
                last = batch["final_obs"][index] if same_step else {k: v[index] for k, v in observations.items()}
                info |= {"TimeLimit.truncated": True, "terminal_observation": last}
            if not same_step:
                observations, _ = self.env.reset()
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        """Close the vector env."""
        self.env.close()

    def get_images(self) -> Any:
        """One picture for each episode."""
        return self.env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """An attribute of the vector env, which all episodes share."""
        return [getattr(self.env.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the vector env, for all episodes."""
        setattr(self.env.unwrapped, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Call a method of the vector env once."""
        return [getattr(self.env, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """The episodes have no wrappers of their own."""
        return [False for _ in self._get_indices(indices)]
