"""`Wrapped`: a user's trained model, together with the wrappers and the normalisation of its training.

A model is played as it was trained, or it is refused. A model cannot prove how it was trained, so the table also says
what each was played under. `training_envs.py` finds the wrappers in the env that a model holds.
"""

import copy
import functools
import inspect
from collections.abc import Sequence
from typing import Any, TypeAlias

import gymnasium as gym
from gymnasium import spaces

from agents.evaluation.aliases import AnyAgent, JsonDict
from agents.evaluation.fingerprints import fingerprint
from agents.evaluation.snapshots import is_sb3
from agents.evaluation.training_envs import ADVICE, AnyEnv, AnyVecEnv, TrainingEnv, Wrapper, training_env
from agents.powers import POWERS_ATTRIBUTE, powers_of
from agents.runs.normalisation import was_normalised
from sim_env.envs.atom_env import AtomByAtom
from sim_env.envs.env import SimDownlinkEnv
from sim_env.errors import InputError
from sim_env.settings.scenario import Scenario
from sim_env.system.power_rules import BEST_POWERS

Prediction: TypeAlias = tuple[Any, Any]
"""What `predict` returns: an action in the wrapped env's space, and the model's state to pass back with the next."""

_TRAINING_ATTRIBUTES = ("env", "rollout_buffer", "replay_buffer", "_logger", "_vec_normalize_env")
"""The attributes of a model of SB3 that only its training needs. They are large, or cannot be pickled."""
_ACTION_MASKS = "action_masks"
"""The name of both the env's method that gives action masks and the keyword of `predict` that takes them."""


class Wrapped:
    """A model with the wrappers that it was trained under, for `agents.evaluate`.

    A model that still holds its training env needs none of this, since the wrappers are found there. One that was
    loaded from a file does: `Wrapped(PPO.load("model.zip"), wrappers=[FlattenObservation])`.

    Args:
        model: Any object with SB3's `predict`.
        wrappers: Functions from an env to a wrapped env, innermost first, such as `FlattenObservation`.
            By default, copies of those of the env that the model holds.
        normalize: The `VecNormalize` of its training, whose statistics are applied and left as they are.
            By default the one that it holds. False says that its observations were not normalised.
        deterministic: Passed to `predict`. By default true for a `Discrete` action, and false otherwise.

    Raises:
        InputError: If the model has no `predict`, or was trained under something that is not given and cannot be found.
    """

    def __init__(
        self,
        model: AnyAgent,
        wrappers: Sequence[Wrapper] | None = None,
        normalize: AnyVecEnv | bool | None = None,
        deterministic: bool | None = None,
    ) -> None:
        if not hasattr(model, "predict"):
            raise InputError(f"Wrapped takes a model with predict, got {type(model).__name__}")
        held_env = _held_env(model, has_named_wrappers=wrappers is not None)
        held_wrappers = held_env.wrappers if held_env else []
        self.model = model
        self.wrappers = list(held_wrappers if wrappers is None else wrappers)
        if is_sb3(model):
            if normalize is None:
                normalize = _held_normalisation(model, held_env)
            self.model = _without_training_state(model)
        self.normalize = None if normalize is None or normalize is False else _Statistics(normalize)
        if powers_of(model) != BEST_POWERS:  # only the wrapping's choice counts, so it starts as the model's
            vars(self)[POWERS_ATTRIBUTE] = powers_of(model)

        # The names of these attributes are part of the stored fingerprint of any agent that holds a `Wrapped`.
        self._unknown = is_sb3(model) and wrappers is None and held_env is None
        """Whether nothing says which wrappers the model was trained under: neither the user nor an env."""
        self._held_names = [_wrapper_name(wrapper) for wrapper in held_wrappers]
        """The names of the wrappers of the env that the model holds."""
        self._discrete = isinstance(getattr(model, "action_space", None), spaces.Discrete)
        """Whether the model's action is `Discrete`, and so sets one atom at a time."""
        self.deterministic = self._discrete if deterministic is None else deterministic

    @classmethod
    def of(cls, model: AnyAgent) -> "Wrapped":
        """A model with the wrappers of the training env that it holds, if any. A `Wrapped` is returned as it is."""
        return model if isinstance(model, cls) else cls(model)

    def with_model(self, model: AnyAgent) -> "Wrapped":
        """The same wrappers and normalisation with another model, such as a copy of this one's."""
        copied = copy.copy(self)
        copied.model = model
        return copied

    # Playing.

    @property
    def _applied_wrappers(self) -> list[Wrapper]:
        """The wrappers that it is played under. A `Discrete` model without any gets the env of single atoms."""
        if not self.wrappers and self._discrete:
            return [AtomByAtom]
        return self.wrappers

    @functools.cached_property
    def _takes_masks(self) -> bool:
        """Whether the model's `predict` takes action masks, as that of `MaskablePPO` does."""
        return _ACTION_MASKS in inspect.signature(self.model.predict).parameters

    def scenario_for(self, scenario: Scenario) -> Scenario:
        """A scenario with the optional observations that the model reads turned on."""
        needed = dict.fromkeys(getattr(self.model, "needs", ()), True)
        observation_space = getattr(self.model, "observation_space", None)
        if isinstance(observation_space, spaces.Dict) and "csi" in observation_space.spaces:
            needed["csi"] = True
        return scenario.replace(**needed)

    def env_for(self, scenario: Scenario) -> AnyEnv:
        """A new env of a scenario, as the model knows it. See `around`, which also says what is refused."""
        return self.around(SimDownlinkEnv(self.scenario_for(scenario)))

    def around(self, env: AnyEnv) -> AnyEnv:
        """Put the model's wrappers around an env, and return the outermost.

        Raises:
            InputError: If the model does not fit the result, because their spaces differ or action masks are missing.
        """
        env.spec = gym.envs.registration.EnvSpec("SIM-Downlink-v0", SimDownlinkEnv)  # some wrappers read it
        for wrapper in self._applied_wrappers:
            env = wrapper(env)
        self._require_fit(env)
        return env

    def _require_fit(self, env: AnyEnv) -> None:
        """Refuse a wrapped env that cannot be the one that the model was trained in."""
        for name in ("observation_space", "action_space"):
            model_space = getattr(self.model, name, None)
            env_space = getattr(env, name)
            if isinstance(model_space, spaces.Space) and _outline(model_space) != _outline(env_space):
                raise InputError(
                    f"the model's {name} is {_outline(model_space)}, but the env's is {_outline(env_space)}. Evaluate "
                    "it on the scenario of its training, and if it was trained under FlattenObservation or the like, "
                    f"{ADVICE}"
                )
        if not self._unknown:
            return
        if self.model.observation_space != env.observation_space:
            raise InputError(f"its observation_space has other bounds than the env's, as under a wrapper; {ADVICE}")
        if self._takes_masks and not env.has_wrapper_attr(_ACTION_MASKS):
            raise InputError(f"it takes action masks, and cannot show the wrapper that gave them; {ADVICE}")

    def predict(
        self, observation: object, state: object = None, episode_start: object = None, env: AnyEnv | None = None
    ) -> Prediction:
        """The model's action and next state.

        Args:
            observation: An observation of `env_for`, before any normalisation.
            state: What the previous call returned, for a recurrent model.
            episode_start: An array of one flag that says whether this is an episode's first step.
            env: The env that the observation comes from. A model that takes action masks gets them from it.
        """
        if self.normalize is not None:
            observation = self.normalize.normalize_obs(observation)
        keywords = {"state": state, "episode_start": episode_start, "deterministic": self.deterministic}
        if env is not None and self._takes_masks and env.has_wrapper_attr(_ACTION_MASKS):
            keywords[_ACTION_MASKS] = env.get_wrapper_attr(_ACTION_MASKS)()
        return self.model.predict(observation, **keywords)

    # What the results record.

    def describe(self) -> JsonDict:
        """The entry for the model's options in a results folder: under "wrappers", the names of all that is applied."""
        names = [_wrapper_name(wrapper) for wrapper in self.wrappers]
        if self.normalize is not None:
            names.append("VecNormalize")
        if self.deterministic:
            names.append("deterministic")
        return {"wrappers": names} if names else {}

    def state(self) -> dict[str, str]:
        """The entry for the model's state in a results folder: a fingerprint of the wrappers' arguments and data."""
        states = [getattr(wrapper, "state", wrapper) for wrapper in self.wrappers]
        if self.normalize is not None:
            states.append(self.normalize.state)
        return {"the wrappers' state": fingerprint(states)} if states else {}

    def played_under(self) -> str | None:
        """The words after the model's label in the table's note, or None for a plain object without wrappers.

        A model cannot prove that the env that it holds was its training env, so this is said of each.
        """
        if not (is_sb3(self.model) or self.wrappers):
            return None
        applied_names = [_wrapper_name(wrapper) for wrapper in self._applied_wrappers]
        shown_names = [name.replace("around", "PerAtomEnv") for name in applied_names]  # for `PerAtomEnv.around`
        if self.normalize is not None:
            shown_names.append("VecNormalize")
        text = "was played under " + (", ".join(shown_names) or "no wrappers")

        unused_names = [name for name in self._held_names if name not in applied_names]
        if unused_names:
            text += f", as named, though its env has {', '.join(unused_names)}"
        lost_parts = sorted({name for wrapper in self.wrappers for name in getattr(wrapper, "lost", ())})
        if lost_parts:
            text += f", with its {', '.join(lost_parts)} left out"
        if self._unknown:
            text += f". It cannot show what it was trained under; if that was more, {ADVICE}"
        return text


class _Statistics:
    """The observation statistics of a `VecNormalize`, without its envs, so that they can be sent to a worker."""

    def __init__(self, normalize: AnyVecEnv) -> None:
        if not hasattr(normalize, "normalize_obs"):
            raise InputError(f"normalize must be a VecNormalize, got {type(normalize).__name__}")
        self._kind = type(normalize)
        attributes = {name: part for name, part in vars(normalize).items() if name not in ("venv", "class_attributes")}
        self._state = copy.deepcopy(attributes)

    @property
    def state(self) -> str:
        """The fingerprint of all that decides how an observation is normalised."""
        return fingerprint([self._state.get(name) for name in ("norm_obs", "obs_rms", "clip_obs", "epsilon")])

    def normalize_obs(self, observation: object) -> object:
        """Normalise an observation, by the method of the original's class, which a user may have overridden."""
        normalize = object.__new__(self._kind)
        vars(normalize).update(self._state)
        return normalize.normalize_obs(observation)


def _held_env(model: AnyAgent, has_named_wrappers: bool) -> TrainingEnv | None:
    """What the env that a model holds shows of its training, or None if there is none or it cannot show that.

    Wrappers that cannot be copied are an error only if the user has not named the wrappers to use.
    """
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is None:
        return None
    try:
        return training_env(env)
    except InputError:
        if has_named_wrappers:
            return None
        raise


def _held_normalisation(model: AnyAgent, held_env: TrainingEnv | None) -> AnyVecEnv | None:
    """The `VecNormalize` that a model of SB3 holds, if any. A model that had one and has lost it is refused."""
    normalize = model.get_vec_normalize_env()
    episode_length = held_env.episode_length if held_env else None
    if normalize is None and was_normalised(model, episode_length):
        raise InputError(
            f"it was trained under VecNormalize, and cannot read raw observations; {ADVICE}. "
            "If that had norm_obs=False, say normalize=False"
        )
    return normalize


def _without_training_state(model: AnyAgent) -> AnyAgent:
    """A shallow copy of a model of SB3 that is light enough to send to a worker. Seeding it leaves the env alone."""
    copied = copy.copy(model)
    vars(copied).update(dict.fromkeys(_TRAINING_ATTRIBUTES))
    return copied


def _wrapper_name(wrapper: Wrapper) -> str:
    """The name of a wrapper's class or function, also from inside a `functools.partial`."""
    function = getattr(wrapper, "func", wrapper)
    return getattr(function, "__name__", type(wrapper).__name__)


def _outline(space: spaces.Space) -> str:
    """A space's kind and sizes as text, without its bounds."""
    if isinstance(space, spaces.Dict):
        entries = ", ".join(f"{key} {space[key].shape}" for key in sorted(space.keys()))
        return f"Dict({entries})"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete({space.nvec.size} × {space.nvec.max()})"
    if isinstance(space, spaces.Discrete):
        return str(space)
    return f"{type(space).__name__}{space.shape}"
