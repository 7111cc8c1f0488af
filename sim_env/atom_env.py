"""An env whose step sets one atom, so that stock algorithms, DQN among them, can learn on it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sim_env.env import SimDownlinkEnv
from sim_env.episode import Episode
from sim_env.errors import InputError, require_whole
from sim_env.physics.numerics import SmallMatrices
from sim_env.search.cursor import Cursor

ATOM_ENV_ID = "SIM-Downlink-Atom-v0"
USUAL_SWEEPS = 8
LIMIT = 5.0
"""No entry of the observation, and no reward, goes beyond this."""
_SIGNAL_WEIGHT = (2.0, 0.5)  # beside the rate in the reward, at the episode's start and at its end
_LEAST_UNIT = 1e-12


def _soft(values: np.ndarray) -> np.ndarray:
    """Linear near 0, and never beyond `LIMIT`."""
    return values / (1 + abs(values) / LIMIT)


class AtomByAtom(gym.Wrapper[np.ndarray, int, Any, Any], gym.utils.RecordConstructorArgs):
    """Visits the atoms in order, layer by layer, `sweeps` times. One episode is one drop of still users.

    Action:
        `Discrete(2^bits)`: the shift of this atom's code, modulo `2^bits`. 0 leaves it.

    Observation:
        A `Box` of `2 × 2^bits + 1` numbers. Changes are in units of the typical change that an atom can make.

        | index | meaning | range |
        |---|---|---|
        | shift | change of the shortlist's rate, if the code rises by this shift | ±5 |
        | 2^bits + shift | the same with interference left out: the change in signal | ±5 |
        | last | time left | 1 down to 0 |

    Reward:
        The change of rate plus a weight times the change in signal, in the same units, softly held within ±5.
        The weight falls from 2 to 0.5 over the episode. `info` has the true `sum_rate` and `objective`.
    """

    def __init__(self, env: gym.Env[Any, Any], sweeps: int = USUAL_SWEEPS) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, sweeps=sweeps)
        gym.Wrapper.__init__(self, env)
        if not isinstance(env.unwrapped, SimDownlinkEnv):
            raise InputError(f"AtomByAtom wraps an env made from a SIM id, got {type(env.unwrapped).__name__}")
        self._whole, scenario = env.unwrapped, env.unwrapped.scenario
        if scenario.levels is None:
            raise InputError("the atom env chooses among codes, so it cannot serve bits=None")
        if scenario.tracking:
            raise InputError("the atom env searches for still users; set speed_mps=0 and switch_cost=0")
        self.sweeps = require_whole("sweeps", sweeps, 1, 10**4)
        self.episode_length = self.sweeps * scenario.total_atoms
        self._whole.episode_length = self.episode_length
        self.action_space = spaces.Discrete(scenario.levels)  # type: ignore[assignment]
        self.observation_space = spaces.Box(-LIMIT, LIMIT, (2 * scenario.levels + 1,), np.float32)
        self._one_thread = SmallMatrices(scenario.atom_count)

    @property
    def episode(self) -> Episode:
        """The episode under way, whose configuration and score follow each step."""
        return self._whole.episode

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Draw users and random codes, or take the users from the usual `options`."""
        self.env.reset(seed=seed, options=options)
        self._steps = 0
        with self._one_thread:
            self._cursor = Cursor(self.episode.problem, self.episode.configuration)
        return self._observe(), self.episode.info()

    def _observe(self) -> np.ndarray:
        self._changes = self._cursor.changes() / max(self._cursor.typical_change, _LEAST_UNIT)
        seen = np.empty(self._changes.size + 1, np.float32)
        seen[:-1], seen[-1] = _soft(self._changes.ravel()), max(0.0, 1 - self._steps / self.episode_length)
        return seen

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Shift this atom's code, and go on to the next atom. A refused action leaves the episode as it was."""
        episode = self.episode
        number = action.item() if isinstance(action, np.ndarray) and action.size == 1 else action
        shift = require_whole("action", number, 0, self._changes.shape[1] - 1)
        progress = min(1.0, self._steps / self.episode_length)
        weight = _SIGNAL_WEIGHT[0] * (_SIGNAL_WEIGHT[1] / _SIGNAL_WEIGHT[0]) ** progress
        reward = float(_soft(self._changes[0, shift] + weight * self._changes[1, shift]))
        with self._one_thread:
            self._cursor.advance(shift)
        episode.configuration, episode.score, episode.switches = self._cursor.codes, self._cursor.score, int(shift > 0)
        self._steps += 1
        return self._observe(), reward, False, self._steps >= self.episode_length, episode.info()


def make_atom_env(sweeps: int = USUAL_SWEEPS, **arguments: Any) -> AtomByAtom:
    """The entry point of `SIM-Downlink-Atom-v0`. It takes the arguments of `SimDownlinkEnv` too."""
    return AtomByAtom(SimDownlinkEnv(**arguments), sweeps)


make_atom_env.metadata = SimDownlinkEnv.metadata  # type: ignore[attr-defined]
