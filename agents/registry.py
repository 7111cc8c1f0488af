"""Agents by name."""

import ast
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agents.base import Agent
from agents.learning.policy import Policy, ShippedPpo, shipped_imitation
from agents.solvers.anneal import Anneal
from agents.solvers.gradient import Gradient
from agents.solvers.greedy import Greedy
from agents.solvers.random_codes import RandomCodes
from agents.solvers.sdr import Sdr
from agents.solvers.wmmse import PlainWmmseAdmm, WmmseAdmm
from sim_env.errors import InputError, require_known

EXPERT = "wmmse-admm"
AGENTS: dict[str, Callable[..., Agent]] = {
    "random": RandomCodes,
    "greedy": Greedy,
    EXPERT: WmmseAdmm,
    "wmmse-admm-plain": PlainWmmseAdmm,
    "sdr": Sdr,
    "gradient": Gradient,
    "anneal": Anneal,
    "imitation": shipped_imitation,
    "ppo": ShippedPpo,
}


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
        options[key] = parse_value(value)
    return name, options


def make(name: str | Path, seed: int | None = None, env: Any = None, **options: Any) -> Agent:
    """An agent by name, or the policy in a run folder.

    Args:
        name: One of `AGENTS`, or a path. Options may follow, as in "anneal:effort=4:mode=track".
        seed: With a seed, the same problem always gives the same solution.
        env: The env that `predict` will act in. Solvers need it; policies do not.
        **options: Arguments of the agent, such as `effort`, `steps` or `iterations`.
    """
    text, written = _split(str(name))
    arguments: tuple[Any, ...] = ()
    if text in AGENTS and not isinstance(name, Path):
        factory = AGENTS[text]
    elif text and Path(text).exists():
        factory, arguments = Policy.load, (text,)
    elif isinstance(name, Path) or len(Path(text).parts) > 1:
        raise InputError(f"the run folder {text} does not exist")
    else:
        require_known("agent", text, AGENTS)
    options = {"seed": seed, **written, **options}
    for option in options:
        require_known(f"option of {text}", option, list(inspect.signature(factory).parameters)[len(arguments) :])
    agent = factory(*arguments, **options)
    return agent if env is None else agent.bind(env)
