"""The frozen tasks of the benchmark, in two suites. Changing a task, or its drops, takes a new `VERSION`."""

from collections import ChainMap
from collections.abc import Iterable
from typing import NamedTuple

from agents.registry import EXPERT
from sim_env.errors import InputError, resolve_name
from sim_env.settings.scenario import Scenario, named_scenario

VERSION = 1
"""The version of the tasks and of their shipped results."""
SEED = 0
"""The evaluation seed that every task's drops are drawn from."""
DEFAULT_SUITE = "core"
"""The suite that runs unless another is named."""

_SECTOR = named_scenario("SIM-Downlink-Sector-v0")
"""The sector channel, of which most tasks are variants."""
_PERFECT_CSI = Scenario(knowledge="instantaneous")
"""The paper's system, with each channel realisation known to the agent."""

_UNFOLDED_AGENTS = ("unfolded-untrained", "unfolded-schedule", "unfolded")
"""The unfolded policy, after its two controls."""
_CORE_AGENTS = (
    "random",
    "wmmse-admm-plain",
    "wmmse-admm",
    "imitation",
    "greedy",
    "ppo",
    "gradient",
    "anneal",
    "belief-greedy",
    "belief-ppo",
    *_UNFOLDED_AGENTS,
    "message-passing",
)
"""The agents whose results ship for the core tasks in which users stand still."""
_MOBILE_AGENTS = (
    "random",
    "wmmse-admm:mode=hold",
    "greedy",
    "ppo",
    "anneal:mode=track",
    "belief-greedy",
    "belief-ppo",
    *(f"{name}:mode=track" for name in _UNFOLDED_AGENTS),
    "message-passing:mode=track",
)
"""Those for the task in which users move."""
_SYSTEMS_AGENTS = ("random", "wmmse-admm", "greedy", "ppo", *_UNFOLDED_AGENTS, "message-passing")
"""Those for the suite "systems", apart from the testbed."""
_TESTBED_AGENTS = ("random", "wmmse-admm", "message-passing", "hill-climbing", "calibrate", "told-the-truth")
"""Those for the testbed. The last is the oracle, under the label that the shipped results have for it."""

PUBLISHED_BASELINES = ("projected-gradient", "successive-refinement", "codebook")
"""The methods from the literature, whose results ship for three of the tasks."""
_PUBLISHED_AGENTS = tuple(name + option for name in PUBLISHED_BASELINES for option in (":powers=own", ""))
"""Each of them with its own powers, and with the best."""


class Task(NamedTuple):
    """One task of the benchmark: a scenario, and the drops of it that count."""

    about: str
    """A few words that describe it, for the report and the docs."""
    scenario: Scenario
    """The settings."""
    drops: int = 100
    """The number of drops, which are the first ones of an evaluation with `SEED`."""
    agents: tuple[str, ...] = _CORE_AGENTS
    """The labels of our agents whose results on it ship."""

    @property
    def baseline(self) -> str:
        """The label of the paper's optimiser among `agents`, with any options that it has on this task."""
        return next(label for label in self.agents if label.partition(":")[0] == EXPERT)


TASKS = {
    "paper": Task("the paper's system", Scenario(), agents=_CORE_AGENTS + _PUBLISHED_AGENTS),
    "sector-1-bit": Task("sector channel, 1 bit", _SECTOR.replace(bits=1)),
    "sector": Task("sector channel, 2 bits", _SECTOR, agents=_CORE_AGENTS + _PUBLISHED_AGENTS),
    "sector-3-bits": Task("sector channel, 3 bits", _SECTOR.replace(bits=3)),
    "large": Task("sector channel, 100 atoms and 7 layers", _SECTOR.replace(atoms=100, layers=7), drops=20),
    "max-min": Task("sector channel, the worst user's rate", _SECTOR.replace(objective="max-min")),
    "phase-error": Task("sector channel, 5 degrees of phase error", _SECTOR.replace(phase_error_deg=5)),
    "mobile": Task(
        "moving users, with a cost for switching",
        named_scenario("SIM-Downlink-Mobile-v0"),
        drops=50,
        agents=_MOBILE_AGENTS,
    ),
}
"""The suite "core": the paper's system and its variants, by name."""

_SYSTEMS_TASKS = {
    "perfect-csi": Task(
        "the paper's channel, with perfect CSI", _PERFECT_CSI, agents=_SYSTEMS_AGENTS + _PUBLISHED_AGENTS
    ),
    "estimated-csi": Task(
        "the same, with 1% of it unknown",
        _PERFECT_CSI.replace(estimation_error=0.01),
        agents=_SYSTEMS_AGENTS,
    ),
    "precoder": Task(
        "sector channel, with a digital precoder",
        _SECTOR.replace(precoder="digital"),
        agents=_SYSTEMS_AGENTS,
    ),
    "band": Task(
        "sector channel, a 10% band",
        _SECTOR.replace(bandwidth=0.1, subcarriers=8),
        drops=30,
        agents=_SYSTEMS_AGENTS,
    ),
    "secrecy": Task(
        "sector channel, 3 users' secrecy",
        _SECTOR.replace(users=3, objective="secrecy"),
        drops=50,
        agents=_SYSTEMS_AGENTS,
    ),
    "testbed": Task(
        "a stack that is known by reports",
        named_scenario("SIM-Downlink-Testbed-v0"),
        drops=50,
        agents=_TESTBED_AGENTS,
    ),
}
"""The suite "systems": systems that go beyond the paper's, by name."""

SUITES = {DEFAULT_SUITE: TASKS, "systems": _SYSTEMS_TASKS}
"""The tasks of each suite."""
EVERY_TASK = ChainMap(*SUITES.values())
"""The tasks of all suites, by name."""


def chosen(names: str | Iterable[str] | None, suite: str = DEFAULT_SUITE) -> list[str]:
    """The tasks of a suite that a user has asked for.

    Args:
        names: The tasks' names, perhaps as one string with commas. None asks for the whole suite.
        suite: The suite's name.

    Returns:
        Their names in the suite's own spelling and order.

    Raises:
        InputError: If no task is named, or one that is not in the suite.
    """
    tasks = SUITES[resolve_name("suite", suite, SUITES)]
    if names is None:
        return list(tasks)
    given = names.split(",") if isinstance(names, str) else names
    wanted = {resolve_name("task", name, EVERY_TASK) for name in given}
    if not wanted or wanted - tasks.keys():
        raise InputError(f"name some of the tasks {', '.join(tasks)}, or another --suite (suite=): {', '.join(SUITES)}")
    return [name for name in tasks if name in wanted]
