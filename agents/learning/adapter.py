"""The native vector env behind Stable-Baselines3's `VecEnv` interface."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv


def _row(batch: Any, index: int) -> Any:
    """One env's part of a batch of observations."""
    return {key: _row(values, index) for key, values in batch.items()} if isinstance(batch, dict) else batch[index]


def _info(batch: dict[str, Any] | list[dict[str, Any]], index: int) -> dict[str, Any]:
    """One env's part of Gymnasium's vector info: a list, or a dict where `_key` says which envs have `key`."""
    if isinstance(batch, list):
        return dict(batch[index])
    keys = (key for key in batch if key[0] != "_" and (f"_{key}" not in batch or batch[f"_{key}"][index]))
    return {key: _info(batch[key], index) if isinstance(batch[key], dict) else batch[key][index] for key in keys}


def _merged(mask: np.ndarray, chosen: Any, others: Any) -> Any:
    """The rows of `chosen` where `mask` is true, and those of `others` elsewhere."""
    if isinstance(chosen, dict):
        return {key: _merged(mask, values, others[key]) for key, values in chosen.items()}
    return np.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, others)


class SB3VecEnv(VecEnv):
    """Lets any SB3 algorithm train on `gym.make_vec(id, num_envs)`, with vector wrappers or without."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        """Start all episodes, each with the seed and the options that SB3 has set for it."""
        if not any(self._options):
            observations, batch = self.env.reset(seed=self._seeds)  # type: ignore[arg-type]
            self.reset_infos = [_info(batch, index) for index in range(self.num_envs)]
        elif hasattr(self.env.unwrapped, "episodes"):
            observations, batch = self.env.reset(seed=self._seeds, options={"each": self._options})  # type: ignore[arg-type]
            self.reset_infos = [_info(batch, index) for index in range(self.num_envs)]
        else:  # Gymnasium's own vector envs give the same options to all that they reset
            observations, _ = self.env.reset()
            for mask, options in zip(np.eye(self.num_envs, dtype=bool), self._options, strict=True):
                observations = self._restart(mask, observations, self._seeds, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _restart(self, mask: np.ndarray, observations: Any, seeds: Any = None, options: Any = None) -> Any:
        chosen = {} if mask.all() else {"reset_mask": mask}
        fresh, batch = self.env.reset(seed=seeds, options={**(options or {}), **chosen} or None)
        for index in np.flatnonzero(mask).tolist():
            self.reset_infos[index] = _info(batch, index)
        return _merged(mask, fresh, observations)

    def step_async(self, actions: np.ndarray) -> None:
        """Note the actions."""
        self._actions = actions

    def step_wait(self) -> tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        """Step. As SB3 expects, an episode's last step returns the first observation of the next."""
        observations, rewards, terminated, truncated, batch = self.env.step(self._actions)
        infos, over = [_info(batch, index) for index in range(self.num_envs)], terminated | truncated
        same_step = self.env.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP
        for index in np.flatnonzero(over).tolist():
            info = infos[index]
            last = info.pop("final_obs") if same_step else _row(observations, index)
            if same_step:
                final = info.pop("final_info")
                self.reset_infos[index] = {key: info.pop(key) for key in final if key in info}
                info |= final
            info |= {"TimeLimit.truncated": not terminated[index], "terminal_observation": last}
        if over.any() and not same_step:
            observations = self._restart(over, observations)
        return observations, rewards.astype(np.float32), over, infos

    def close(self) -> None:
        """Close the vector env."""
        self.env.close()

    def get_images(self) -> Any:
        """One picture for each episode."""
        return self.env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """An attribute of each env, or of the native vector env, which all its episodes share."""
        inner: Any = self.env.unwrapped
        each = inner.get_attr(attr_name) if hasattr(inner, "get_attr") else [getattr(inner, attr_name)] * self.num_envs
        return [each[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        """Set an attribute of the vector env, for all episodes."""
        setattr(self.env.unwrapped, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """Call a method of the vector env once."""
        return [getattr(self.env, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """The episodes have no wrappers of their own."""
        return [False for _ in self._get_indices(indices)]
