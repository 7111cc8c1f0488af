"""The frozen tasks. Changing one, or its drops, takes a new `VERSION`."""

from collections.abc import Iterable
from typing import NamedTuple

from agents.registry import EXPERT
from sim_env.errors import InputError, resolve_name
from sim_env.scenario import Scenario, named_scenario

VERSION = 1
SEED = 0
_SECTOR = named_scenario("SIM-Downlink-Sector-v0")
_STILL = (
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
    "message-passing",
)
_MOVING = (
    "random",
    "wmmse-admm:mode=hold",
    "greedy",
    "ppo",
    "anneal:mode=track",
    "belief-greedy",
    "belief-ppo",
    "message-passing:mode=track",
)


class Task(NamedTuple):
    """A scenario, how many of its drops count, and the agents whose results on it ship."""

    about: str
    scenario: Scenario
    drops: int = 100
    agents: tuple[str, ...] = _STILL

    @property
    def baseline(self) -> str:
        """The label of the paper's optimiser among those agents."""
        return next(label for label in self.agents if label.partition(":")[0] == EXPERT)


TASKS = {
    "paper": Task("the paper's system", Scenario()),
    "sector-1-bit": Task("sector channel, 1 bit", _SECTOR.replace(bits=1)),
    "sector": Task("sector channel, 2 bits", _SECTOR),
    "sector-3-bits": Task("sector channel, 3 bits", _SECTOR.replace(bits=3)),
    "large": Task("sector channel, 100 atoms and 7 layers", _SECTOR.replace(atoms=100, layers=7), 20),
    "max-min": Task("sector channel, the worst user's rate", _SECTOR.replace(objective="max-min")),
    "phase-error": Task("sector channel, 5 degrees of phase error", _SECTOR.replace(phase_error_deg=5)),
    "mobile": Task("moving users, with a cost for switching", named_scenario("SIM-Downlink-Mobile-v0"), 50, _MOVING),
}


def chosen(names: str | Iterable[str] | None) -> list[str]:
    """The names of some tasks, or of all, in the set's order."""
    if names is None:
        return list(TASKS)
    wanted = {resolve_name("task", name, TASKS) for name in (names.split(",") if isinstance(names, str) else names)}
    if not wanted:
        raise InputError(f"name at least one task: {', '.join(TASKS)}")
    return [name for name in TASKS if name in wanted]
