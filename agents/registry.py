"""Agents by name: the table of our agents, and `make`, which also opens run folders and users' own classes."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path

from agents.base import Agent
from agents.baselines.anneal import Anneal
from agents.baselines.codebook import Codebook
from agents.baselines.exhaustive import Exhaustive
from agents.baselines.gradient import Gradient
from agents.baselines.greedy import Greedy
from agents.baselines.projected_gradient import ProjectedGradient
from agents.baselines.random_codes import RandomCodes
from agents.baselines.successive_refinement import SuccessiveRefinement
from agents.calibration.agents import Calibrate, HillClimbing, Oracle
from agents.message_passing.solver import MessagePassing
from agents.policies.belief.agent import BeliefGreedy
from agents.policies.belief.policy import BeliefPolicy
from agents.policies.loading import (
    SHIPPED,
    FirstShippedPpo,
    Policy,
    ShippedPpo,
    load_policy,
    shipped_imitation,
    shipped_unfolded,
    untrained_unfolded,
)
from agents.policies.unfolded.policy import UnfoldedPolicy
from agents.powers import POWER_CHOICES, with_powers
from agents.wmmse_admm.algorithm1 import Algorithm1
from agents.wmmse_admm.expert import WmmseAdmm
from agents.wmmse_admm.fast import PlainWmmseAdmm
from agents.wmmse_admm.sdr import Sdr
from sim_env.errors import InputError, resolve_name
from sim_env.support.names import names_a_class, split_options, users_class
from sim_env.system.power_rules import BEST_POWERS

Factory = Callable[..., Agent]
"""A class or a function that makes an agent. Its keywords are the agent's options."""

EXPERT = "wmmse-admm"
"""The name of the agent that others are compared with by default."""
ALIASES = {"told-the-truth": "oracle"}
"""Other names that an agent answers to, each with its documented name.

Results folders and the shipped benchmark label rows with them, so a label keeps the name that it was given. Lists of
agents leave them out.
"""


class _Factories(dict[str, Factory]):
    """Factories by their documented names. An alias can be looked up too, but is not among the keys."""

    def __missing__(self, name: str) -> Factory:
        return self[ALIASES[name]]


AGENTS: dict[str, Factory] = _Factories(
    {
        "random": RandomCodes,
        "greedy": Greedy,
        EXPERT: WmmseAdmm,
        "wmmse-admm-plain": PlainWmmseAdmm,
        "algorithm-1": Algorithm1,
        "sdr": Sdr,
        "projected-gradient": ProjectedGradient,
        "successive-refinement": SuccessiveRefinement,
        "codebook": Codebook,
        "exhaustive": Exhaustive,
        "gradient": Gradient,
        "anneal": Anneal,
        "message-passing": MessagePassing,
        "calibrate": Calibrate,
        "hill-climbing": HillClimbing,
        "oracle": Oracle,
        "imitation": shipped_imitation,
        "ppo": ShippedPpo,
        "belief-greedy": BeliefGreedy,
        "belief-ppo": functools.partial(load_policy, SHIPPED / "belief-ppo.safetensors"),
        "unfolded": functools.partial(shipped_unfolded, "unfolded.safetensors"),
        "unfolded-schedule": functools.partial(shipped_unfolded, "unfolded-schedule.safetensors"),
        "unfolded-untrained": untrained_unfolded,
        "imitation-v1": functools.partial(Policy.load, SHIPPED / "imitation-v1.safetensors"),
        "ppo-v1": FirstShippedPpo,
    }
)
"""Our agents, by name."""
RETIRED = {"imitation": "imitation-v1", "ppo": "ppo-v1"}
"""For each shipped policy whose weights have been replaced, the agent that has its weights of release 0.1."""
POLICIES = (Policy, BeliefPolicy, UnfoldedPolicy)
"""The classes of the trained policies."""


def known_name(name: str) -> str:
    """The name of one of our agents, or the alias, that a text spells in any letter case and with `_` for `-`.

    Raises:
        InputError: If it spells none. The message offers documented names only.
    """
    with contextlib.suppress(InputError):
        return resolve_name("agent", name, ALIASES)
    return resolve_name("agent", name, AGENTS)


def label_of(name: str | Path) -> str:
    """The label under which tables and results folders show an agent.

    Args:
        name: Anything that `make` takes.

    Returns:
        For one of our agents, its `known_name` and the options as they were written. Otherwise the name as it is.
    """
    head, colon, options = str(name).partition(":")
    if isinstance(name, Path) or Path(head).exists():
        return str(name)
    with contextlib.suppress(InputError):
        head = known_name(head)
    return head + colon + options


def make(name: str | Path, seed: int | None = None, env: object = None, **options: object) -> Agent:
    """Make one of our agents, the policy of a run folder, or an agent of the user's own.

    Args:
        name: One of `AGENTS`, the path of a run folder or a weights file, or "file.py:Class". Options may follow, as
            in "anneal:effort=4:mode=track". If a folder has the exact name of an agent, give it as a `Path`.
        seed: With a seed, the same problem always gives the same solution.
        env: The env that `predict` will act in. Solvers need it; policies do not.
        **options: Arguments of the agent, such as `effort`, `steps` or `iterations`. They override those in the name.
            Every agent also has the option `powers`, which says how its configurations are scored: with the "best"
            powers, its "own", "equal" ones or those of "water-filling". If your class has an argument of that name,
            it gets the value instead, and `with_powers` sets the scoring.

    Returns:
        The agent, bound to `env` if one is given.

    Raises:
        InputError: If there is no such agent, file or option, or an option has a bad value.

    Example:
        `agents.make("anneal:effort=4", seed=0).solve(problem)`
    """
    head, written_options = split_options(str(name))
    options = written_options | options
    is_path = isinstance(name, Path)

    factory: Factory
    if (head in AGENTS or head in ALIASES) and not is_path:
        factory = AGENTS[head]
    elif head and Path(head).exists():
        factory = functools.partial(load_policy, head)
    elif names_a_class(head):
        factory = users_class(head, "agent")
        seed_parameter = inspect.signature(factory).parameters.get("seed")
        if seed_parameter is None:  # it need not be an `Agent`, so it is neither seeded nor bound
            powers = _pop_powers(factory, options)
            return with_powers(factory(**options), powers)
        if seed is None and seed_parameter.default is not seed_parameter.empty:
            seed = seed_parameter.default
    elif is_path or len(Path(head).parts) > 1:
        raise InputError(f"the run folder {head} does not exist")
    else:
        factory = AGENTS[known_name(head)]

    powers = _pop_powers(factory, options)
    agent = with_powers(factory(**_as_keywords(head, factory, {"seed": seed} | options)), powers)
    return agent if env is None else agent.bind(env)


def _pop_powers(factory: Factory, options: dict[str, object]) -> str:
    """Take the option `powers` out of some options, and return its value. A factory that can take it keeps it."""
    parameters = inspect.signature(factory).parameters
    takes_any_keyword = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    spelling = next((name for name in options if name.lower() == "powers"), None)
    if (
        spelling is None
        or "powers" in parameters
        or (takes_any_keyword and str(options[spelling]) not in POWER_CHOICES)
    ):
        return BEST_POWERS
    return resolve_name("choice of powers", options.pop(spelling), POWER_CHOICES)


def _as_keywords(name: str, factory: Factory, options: Mapping[str, object]) -> dict[str, object]:
    """Options under the spellings of a factory's keywords. An unknown one raises an `InputError` with this name.

    A factory with `**options` knows them all.
    """
    parameters = inspect.signature(factory).parameters
    keywords = [keyword for keyword, each in parameters.items() if each.kind is not each.VAR_KEYWORD]
    takes_any_keyword = len(keywords) < len(parameters)
    spelt = {}
    for option, value in options.items():
        try:
            spelt[resolve_name(f"option of {name}", option, keywords)] = value
        except InputError:
            if not takes_any_keyword:
                raise
            spelt[option] = value
    return spelt
