"""Telling whether an SB3 model was trained under `VecNormalize`, even once it has been saved and loaded."""

from typing import Any

import numpy as np
from gymnasium import spaces

_LONGEST_TICK = 0.05  # of the atom env's time left, in an episode of 20 steps or more
_LONGEST_EPISODE = 20_000  # more lengths would match a normalised time by chance
_TIME_ROUNDING = 1e-7  # of float32


def _within(space: Any, batch: Any) -> bool:
    if isinstance(space, spaces.Dict):
        return all(_within(space[key], batch[key]) for key in space.spaces)
    return not isinstance(space, spaces.Box) or bool(((space.low <= batch) & (batch <= space.high)).all())


def _columns(batch: Any) -> np.ndarray:
    """The first env's observation, flat, with the time left last."""
    if isinstance(batch, dict):
        return np.concatenate([np.ravel(batch[key][0]) for key in sorted(batch, key="time_left".__eq__)])
    return np.ravel(batch[0])


def _shows_time(batch: Any, steps: int, episode_length: int | None) -> bool:
    """Whether an observation holds the time that is left this many steps after the first reset."""
    lengths = np.arange(2, _LONGEST_EPISODE) if episode_length is None else np.array([episode_length])
    return bool((abs(1 - steps % lengths / lengths - float(_columns(batch)[-1])) < _TIME_ROUNDING).any())


def _looks_raw(model: Any, last: Any, raw: Any, steps: int) -> bool:
    """Two raw observations share some numbers exactly, or show the time. A normalised one does neither."""
    ours, theirs = _columns(last), _columns(raw)
    shared = bool(((ours == theirs) & (ours != 0)).any())
    return _within(model.observation_space, last) and (shared or _shows_time(last, steps, None))


def was_normalised(model: Any, episode_length: int | None = None) -> bool:
    """A model that holds its `VecNormalize` knows. Any other keeps its last observations, which give it away.

    An on-policy model keeps a raw observation only under `VecNormalize`. An off-policy one always does: under
    `VecNormalize` the latest, and otherwise the one before.

    Args:
        episode_length: Of the env that it holds, if that is known.
    """
    raw, last, steps = model._last_original_obs, model._last_obs, model.num_timesteps // model.n_envs
    if (held := model.get_vec_normalize_env()) is not None:
        return bool(held.norm_obs)
    if raw is None:
        return False
    if not hasattr(model, "replay_buffer"):
        return last is None or not _looks_raw(model, last, raw, steps)
    if last is None:  # loaded with an env, which drops the last observation
        return _shows_time(raw, steps, episode_length) and not _shows_time(raw, steps - 1, episode_length)
    if model.get_env() is not None:
        return False
    if not isinstance(model.action_space, spaces.Discrete):
        return not _within(model.observation_space, last)
    tick = raw[:, -1] - last[:, -1]
    return not np.all((last[:, -1] == 1) | ((tick >= 0) & (tick <= _LONGEST_TICK)))
