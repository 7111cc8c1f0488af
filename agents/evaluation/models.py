"""Users' trained models, with the wrappers that they were trained under. A model must see what it saw in training."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
from gymnasium import spaces, vector, wrappers

from agents.learning.normalisation import was_normalised
from agents.learning.practice import Practice
from sim_env.atom_env import AtomByAtom
from sim_env.env import SimDownlinkEnv
from sim_env.errors import InputError
from sim_env.scenario import Scenario

Wrapper = Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]]
_BOOKKEEPING = {
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "HumanRendering",
    "TimeLimit",
    "VecCheckNan",
    "VecMonitor",
    "VecNormalize",  # applied to each observation, not as a wrapper
    "VecVideoRecorder",
}
_TRAINING_STATE = ("env", "rollout_buffer", "replay_buffer", "_logger", "_vec_normalize_env")
_ADVICE = "give its wrappers as agents.Wrapped(model, wrappers=[...], normalize=...)"


class _Copied:
    """Puts a copy of a wrapper, with the statistics that it has gathered, around another env."""

    def __init__(self, wrapper: gym.Wrapper[Any, Any, Any, Any]) -> None:
        self.__name__, self._inner, self._base = type(wrapper).__name__, object(), object()
        self._template = copy.deepcopy(wrapper, {id(wrapper.unwrapped): self._base, id(wrapper.env): self._inner})

    def __call__(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        twin = copy.deepcopy(self._template, {id(self._base): env.unwrapped, id(self._inner): env})
        if isinstance(twin, wrappers.NormalizeObservation):
            twin.update_running_mean = False
        return twin


class _Statistics:
    """What `VecNormalize` does to an observation, without its envs, so that it can travel."""

    def __init__(self, normalize: Any) -> None:
        if not hasattr(normalize, "normalize_obs"):
            raise InputError(f"normalize must be a VecNormalize, got {type(normalize).__name__}")
        self._kind = type(normalize)
        self._state = copy.deepcopy({k: v for k, v in vars(normalize).items() if k not in ("venv", "class_attributes")})

    def normalize_obs(self, observation: Any) -> Any:
        twin = object.__new__(self._kind)
        vars(twin).update(self._state)
        return twin.normalize_obs(observation)


def _chain(env: Any, inner: str) -> Iterator[Any]:
    """An env and all that it wraps, outermost first."""
    while env is not None:
        yield env
        env = vars(env).get(inner)


def _wrappers_of(vec_env: Any) -> list[Wrapper]:
    """The Gymnasium wrappers of a model's training env, innermost first. Those that cannot be copied are refused."""
    *outer, core = _chain(vec_env, "venv")
    lost = [type(each).__name__ for each in outer]
    changing = vector.VectorObservationWrapper | vector.VectorActionWrapper
    lost += [type(each).__name__ for each in _chain(vars(core).get("env"), "env") if isinstance(each, changing)]
    if hasattr(core, "remotes") and not core.closed and (spec := core.get_attr("spec", 0)[0]):
        lost += [each.name for each in spec.additional_wrappers if each.name != AtomByAtom.__name__]
    if lost := [name for name in lost if name not in _BOOKKEEPING]:
        raise InputError(f"it was trained under {', '.join(lost)}, which cannot be copied from there; {_ADVICE}")
    found: list[Wrapper] = []
    for each in _chain(vars(core).get("envs", [None])[0], "env"):
        if isinstance(each, AtomByAtom):
            found.append(functools.partial(AtomByAtom, sweeps=each.sweeps))
        elif isinstance(each, Practice):
            found.append(Practice.around)
        elif isinstance(each, gym.Wrapper) and type(each).__name__ not in _BOOKKEEPING:
            found.append(_Copied(each))
    return found[::-1]


def _sketch(space: spaces.Space[Any]) -> str:
    """A space's kind and sizes, without its bounds."""
    if isinstance(space, spaces.Dict):
        return "Dict(" + ", ".join(f"{key} {space[key].shape}" for key in sorted(space.keys())) + ")"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete({space.nvec.size} × {space.nvec.max()})"
    return str(space) if isinstance(space, spaces.Discrete) else f"{type(space).__name__}{space.shape}"


class Wrapped:
    """A model with the wrappers that it was trained under, for `agents.evaluate`.

    An SB3 model that still holds its training env needs none of this: its wrappers are copied from there.

    Args:
        model: Any object with SB3's `predict`.
        wrappers: Functions from an env to a wrapped env, innermost first, such as `FlattenObservation`.
        normalize: The `VecNormalize` of its training. Its statistics are applied, and left as they are.
        deterministic: Passed to `predict`. By default true for a `Discrete` action, and false otherwise.
    """

    def __init__(
        self, model: Any, wrappers: Sequence[Wrapper] = (), normalize: Any = None, deterministic: bool | None = None
    ) -> None:
        if not hasattr(model, "predict"):
            raise InputError(f"Wrapped takes a model with predict, got {type(model).__name__}")
        self.model, self.wrappers, self.normalize = model, list(wrappers), None
        if hasattr(model, "get_vec_normalize_env"):
            normalize = normalize or model.get_vec_normalize_env()
            if normalize is None and was_normalised(model):
                raise InputError(f"it was trained under VecNormalize, and cannot read raw observations; {_ADVICE}")
            self.model = copy.copy(model)  # light enough to travel, and seeding it leaves the user's env alone
            vars(self.model).update(dict.fromkeys(_TRAINING_STATE))
        if normalize is not None:
            self.normalize = _Statistics(normalize)
        self._discrete = isinstance(getattr(model, "action_space", None), spaces.Discrete)
        self.deterministic = self._discrete if deterministic is None else deterministic

    @classmethod
    def of(cls, model: Any) -> "Wrapped":
        """A model with the wrappers of the training env that it holds, if it holds one."""
        if isinstance(model, cls):
            return model
        env = model.get_env() if hasattr(model, "get_env") else None
        return cls(model, [] if env is None else _wrappers_of(env))

    def describe(self) -> dict[str, Any]:
        """For the record of a run."""
        names = [getattr(getattr(each, "func", each), "__name__", type(each).__name__) for each in self.wrappers]
        names += ["VecNormalize"] * (self.normalize is not None) + ["deterministic"] * self.deterministic
        return {"wrappers": names} if names else {}

    def env_for(self, scenario: Scenario) -> gym.Env[Any, Any]:
        """The env as the model knows it. Spaces that differ from the model's are refused."""
        seen = getattr(self.model, "observation_space", None)
        wanted = {"csi": True} if isinstance(seen, spaces.Dict) and "csi" in seen.spaces else {}
        wanted |= dict.fromkeys(getattr(self.model, "needs", ()), True)
        env: gym.Env[Any, Any] = SimDownlinkEnv(scenario.replace(**wanted))
        env.spec = gym.envs.registration.EnvSpec("SIM-Downlink-v0", SimDownlinkEnv)
        for wrapper in self.wrappers or [AtomByAtom] * self._discrete:
            env = wrapper(env)
        for name in ("observation_space", "action_space"):
            known, given = getattr(self.model, name, None), getattr(env, name)
            if isinstance(known, spaces.Space) and _sketch(known) != _sketch(given):
                raise InputError(
                    f"the model's {name} is {_sketch(known)}, but the env's is {_sketch(given)}. Evaluate it on the "
                    f"scenario of its training, and if it was trained under FlattenObservation or the like, {_ADVICE}"
                )
        return env

    def predict(self, observation: Any, state: Any = None, episode_start: Any = None) -> tuple[Any, Any]:
        """The model's action for an observation of `env_for`."""
        if self.normalize is not None:
            observation = self.normalize.normalize_obs(observation)
        return self.model.predict(
            observation, state=state, episode_start=episode_start, deterministic=self.deterministic
        )
