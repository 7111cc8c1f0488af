"""Agents by name."""

import ast
import contextlib
import functools
import inspect
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agents.base import Agent
from agents.belief.agent import BeliefGreedy
from agents.belief.policy import BeliefPolicy
from agents.policies import SHIPPED, FirstShippedPpo, Policy, ShippedPpo, load_policy, shipped_imitation
from agents.solvers.anneal import Anneal
from agents.solvers.gradient import Gradient
from agents.solvers.greedy import Greedy
from agents.solvers.message_passing.solver import MessagePassing
from agents.solvers.random_codes import RandomCodes
from agents.solvers.sdr import Sdr
from agents.solvers.wmmse import PlainWmmseAdmm, WmmseAdmm
from sim_env.errors import InputError, require_known, resolve_name
from sim_env.files.storage import require_file

EXPERT = "wmmse-admm"
AGENTS: dict[str, Callable[..., Agent]] = {
    "random": RandomCodes,
    "greedy": Greedy,
    EXPERT: WmmseAdmm,
    "wmmse-admm-plain": PlainWmmseAdmm,
    "sdr": Sdr,
    "gradient": Gradient,
    "anneal": Anneal,
    "message-passing": MessagePassing,
    "imitation": shipped_imitation,
    "ppo": ShippedPpo,
    "belief-greedy": BeliefGreedy,
    "belief-ppo": functools.partial(load_policy, SHIPPED / "belief-ppo.safetensors"),
    "imitation-v1": functools.partial(Policy.load, SHIPPED / "imitation-v1.safetensors"),
    "ppo-v1": FirstShippedPpo,
}
RETIRED = {"imitation": "imitation-v1", "ppo": "ppo-v1"}
"""The name under which a shipped policy's weights of release 0.1 live on."""
POLICIES = (Policy, BeliefPolicy)


def parse_value(text: str) -> Any:
    """A number, None, a truth value or a tuple if the text spells one, and otherwise the text."""
    words = {"none": None, "true": True, "false": False}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _split(name: str) -> tuple[str, dict[str, Any]]:
    """Take `:option=value` parts off the end of a name, unless they belong to a path."""
    options: dict[str, Any] = {}
    while ":" in name and "=" in name.rpartition(":")[2] and not Path(name).exists():
        name, _, option = name.rpartition(":")
        key, _, value = option.partition("=")
        if key in options:
            warnings.warn(f"{key} of {name.partition(':')[0]} is given twice; the last holds", stacklevel=3)
        options.setdefault(key, parse_value(value))
    return name, options


def _users_class(file: str, name: str) -> Any:
    """A class or function from the user's own Python file. It travels to workers by value, as a script's would."""
    require_file(Path(file))
    members = runpy.run_path(file, run_name=f"{Path(file).stem} (own agent)")
    require_known(f"class in {file}:", name, [key for key, value in members.items() if callable(value)])
    return members[name]


def label_of(name: str | Path) -> str:
    """A name as tables show it: that of an agent in its own spelling, and a path as it is."""
    head, colon, options = str(name).partition(":")
    if isinstance(name, Path) or Path(head).exists():
        return str(name)
    with contextlib.suppress(InputError):
        head = resolve_name("agent", head, AGENTS)
    return head + colon + options


def make(name: str | Path, seed: int | None = None, env: Any = None, **options: Any) -> Agent:
    """An agent by name, or the policy in a run folder.

    Args:
        name: One of `AGENTS`, a path, or "file.py:Class".
            Options may follow, as in "anneal:effort=4:mode=track".
        seed: With a seed, the same problem always gives the same solution.
        env: The env that `predict` will act in. Solvers need it; policies do not.
        **options: Arguments of the agent, such as `effort`, `steps` or `iterations`.
    """
    text, written = _split(str(name))
    arguments: tuple[Any, ...] = ()
    if text in AGENTS and not isinstance(name, Path):
        factory = AGENTS[text]
    elif text and Path(text).exists():
        factory, arguments = load_policy, (text,)
    elif ":" in text and Path(text.rpartition(":")[0]).suffix == ".py":
        factory = _users_class(*text.rsplit(":", 1))
        takes = inspect.signature(factory).parameters.get("seed")
        if takes is None:
            return factory(**written, **options)
        seed = takes.default if seed is None and takes.default is not takes.empty else seed
    elif isinstance(name, Path) or len(Path(text).parts) > 1:
        raise InputError(f"the run folder {text} does not exist")
    else:
        factory = AGENTS[resolve_name("agent", text, AGENTS)]
    known = list(inspect.signature(factory).parameters)[len(arguments) :]
    options = {resolve_name(f"option of {text}", k, known): v for k, v in {"seed": seed, **written, **options}.items()}
    agent = factory(*arguments, **options)
    return agent if env is None else agent.bind(env)
