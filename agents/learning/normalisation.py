"""Telling whether an SB3 model was trained under `VecNormalize`, even once it has been saved and loaded."""

from typing import Any

import numpy as np
from gymnasium import spaces

_LONGEST_TICK = 0.05  # of the atom env's time left, in an episode of 20 steps or more


def _within(space: Any, batch: Any) -> bool:
    if isinstance(space, spaces.Dict):
        return all(_within(space[key], batch[key]) for key in space.spaces)
    return not isinstance(space, spaces.Box) or bool(((space.low <= batch) & (batch <= space.high)).all())


def was_normalised(model: Any) -> bool:
    """A model that holds its `VecNormalize` knows. Any other keeps its last observations, which give it away.

    An on-policy model keeps a raw observation only under `VecNormalize`. An off-policy one always does, but
    a normalised observation leaves the space's bounds, or on the atom env shows a time that does not follow.
    """
    raw, last = model._last_original_obs, model._last_obs
    if model.get_vec_normalize_env() is not None:
        return True
    if raw is None:
        return False
    if last is None:  # loaded with an env, which drops the last observation
        return not hasattr(model, "replay_buffer")
    if not hasattr(model, "replay_buffer"):
        return True
    if model.get_env() is not None:
        return False
    if not isinstance(model.action_space, spaces.Discrete):
        return not _within(model.observation_space, last)
    tick = raw[:, -1] - last[:, -1]
    return not np.all((last[:, -1] == 1) | ((tick >= 0) & (tick <= _LONGEST_TICK)))
