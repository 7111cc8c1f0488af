"""The option `powers`, which every agent has: with which powers its final configuration is scored.

| `powers=`       | the powers are                                                                          |
|-----------------|-----------------------------------------------------------------------------------------|
| `best`          | those that the scorer finds best for the configuration. This is the default.            |
| `own`           | those that the agent's own method ends with. Most of our agents use the scorer's.       |
| `equal`         | the same for all streams.                                                               |
| `water-filling` | those of iterative water-filling, as in `sim_env/transmitter/water_filling.py`.         |

The option changes how a configuration is scored, and never how it is searched for.
"""

import copy
import dataclasses
import math
from typing import TypeVar

from sim_env.errors import InputError, resolve_name
from sim_env.settings.scenario import Scenario
from sim_env.system.power_rules import BEST_POWERS, POWER_RULES
from sim_env.system.problem import Problem
from sim_env.system.solution import Solution

OWN_POWERS = "own"
"""The choice that keeps the agent's own powers, or its own precoder."""
POWER_CHOICES = (BEST_POWERS, OWN_POWERS, *POWER_RULES)
"""The values of the option."""
POWERS_ATTRIBUTE = "scored_with_powers"
"""The attribute of an agent that holds the choice, unless that is the default. It is long so that no user's has it."""

_AnyAgent = TypeVar("_AnyAgent")


def with_powers(agent: _AnyAgent, powers: str) -> _AnyAgent:
    """A shallow copy of an agent, whose configurations are scored with other powers.

    For an agent that has a name, `agents.make(name, powers=…)` does the same. Our agents apply the choice in
    `solve`. Any other object's methods stay as they are, and `evaluate` and `benchmark` apply it. The choice is an
    attribute of the copy, so a model that is saved with it keeps it.

    Args:
        agent: Any agent: one of ours, your own object, or a model of Stable-Baselines3.
        powers: "best", "own", "equal" or "water-filling".

    Raises:
        InputError: If the choice is none of those, or the agent cannot take a new attribute.

    Example:
        >>> import agents
        >>> problem = Problem.draw(Scenario(users=2, atoms=16, layers=2), seed=0)
        >>> with_powers(agents.make("random", seed=0), "equal").solve(problem).powers
        array([0.5, 0.5])
    """
    choice = resolve_name("choice of powers", powers, POWER_CHOICES)
    if isinstance(agent, str):
        raise InputError(f"with_powers takes an agent and not its name: use agents.make({agent!r}, powers={choice!r})")
    if choice == powers_of(agent):
        return agent
    twin = copy.copy(agent)
    if twin is agent or not hasattr(twin, "__dict__"):
        raise InputError(f"powers={choice} needs an agent that can be copied and can take a new attribute")
    vars(twin).pop(POWERS_ATTRIBUTE, None)
    if choice != BEST_POWERS:
        vars(twin)[POWERS_ATTRIBUTE] = choice
    return twin


def powers_of(agent: object) -> str:
    """Which of `POWER_CHOICES` holds for an agent, which may be any object."""
    return getattr(agent, "__dict__", {}).get(POWERS_ATTRIBUTE, BEST_POWERS)


def require_powers(choice: str, scenario: Scenario, has_own_precoder: bool = True) -> None:
    """Refuse a choice of powers that has no meaning in a scenario.

    Args:
        choice: One of `POWER_CHOICES`.
        scenario: The settings.
        has_own_precoder: Whether the agent can be expected to choose a precoder, if the scenario has one.
    """
    if not scenario.precoder or choice == BEST_POWERS:
        return
    if choice != OWN_POWERS:
        raise InputError(f"powers={choice} does not say which precoder to use: take powers=best, or no precoder")
    if not has_own_precoder:
        raise InputError("powers=own needs a precoder here, and this agent chooses none: take powers=best")


def scored_with(choice: str, problem: Problem, best: Solution, own: object = None) -> Solution:
    """A solution's configuration, scored with the chosen powers.

    Args:
        choice: One of `POWER_CHOICES`.
        problem: The drop.
        best: The configuration, scored there with the best powers. The result keeps its `history`.
        own: For the choice "own", anything that has the agent's `precoder` or its `powers` as an attribute.

    Raises:
        InputError: If there are no own powers, if they do not fit the problem, or if the objective rules them out.
    """
    if choice == BEST_POWERS:
        return best
    if choice == OWN_POWERS:
        precoder = getattr(own, "precoder", None)
        powers = getattr(own, "powers", None) if precoder is None else None
        if precoder is None and powers is None:
            raise InputError("powers=own needs an agent whose solve(problem) returns its powers, as a Solution does")
        solution = problem.score(best.configuration, powers, precoder)
    else:
        solution = problem.score(best.configuration, choice)
    if not math.isfinite(solution.objective):
        raise InputError(f"the objective rules out the powers of powers={choice}")
    return dataclasses.replace(solution, history=best.history)
