"""A user's agent as an object with state: the fresh copy that each drop gets, and what a folder knows it by."""

import contextlib
import numbers
import weakref
from collections.abc import Iterator
from typing import Any

from agents.base import Agent
from agents.evaluation import randomness
from agents.evaluation.sketches import sketch
from agents.evaluation.snapshots import Snapshot, is_sb3

_ABSENT = object()
_BEFORE_TALLIES: dict[int, dict[str, Any]] = {}
"""By an agent's id: what its tallies were before an evaluation first changed them, and what it left them at."""


def is_ours(agent: Any) -> bool:
    """Our agents keep nothing from drop to drop, and their options say all about them."""
    return type(agent).__module__.partition(".")[0] == __name__.partition(".")[0]


def fresh_copy(agent: Any, seed: int) -> Any:
    """The agent as it was given, with this seed in its generators. One that cannot be copied plays itself."""
    twin = agent
    if not (is_ours(agent) or is_sb3(agent)):
        with contextlib.suppress(Exception):
            twin = Snapshot(agent, lambda part: randomness.for_drop(part, seed)).copy()
    if isinstance(twin, Agent):
        return twin.reseeded(seed)
    if hasattr(twin, "set_random_seed"):
        twin.set_random_seed(seed)
    return twin


@contextlib.contextmanager
def tallies_kept(agent: Any, twin: Any, changed: list[str]) -> Iterator[None]:
    """Hand back the numbers that the copy changes and what it appends to lists, and name them in `changed`.

    Users count calls and keep logs in their agents. All else that the copy learns on a drop is dropped with it.
    """
    if twin is agent or is_ours(agent) or not hasattr(agent, "__dict__"):
        yield
        return
    own, before = vars(agent), {name: len(v) if type(v) is list else v for name, v in vars(twin).items()}
    try:
        yield
    finally:
        for name, value in vars(twin).items():
            old = own.get(name, _ABSENT)
            if type(value) is list and type(old) is list and len(value) > before[name]:
                _note(agent, name, list(old), old + value[before[name] :])
                old.extend(value[before[name] :])
                changed.append(name)
            elif isinstance(value, numbers.Number) and value is not before.get(name) and not isinstance(agent, Agent):
                _note(agent, name, old, value)
                own[name] = value
                changed.append(name)


def _note(agent: Any, name: str, old: Any, new: Any) -> None:
    if id(agent) not in _BEFORE_TALLIES:
        weakref.finalize(agent, _BEFORE_TALLIES.pop, id(agent))
    known = _BEFORE_TALLIES.setdefault(id(agent), {})
    known[name] = known.get(name, (old,))[0], new


def state_of(agent: Any) -> dict[str, str]:
    """A `sketch` of each attribute. Tallies count as they were before an evaluation changed them."""
    if not hasattr(agent, "__dict__"):
        return {"all": sketch(agent)}
    state = dict(vars(agent))
    for name, (first, last) in _BEFORE_TALLIES.get(id(agent), {}).items():
        if sketch(state.get(name)) == sketch(last):
            state[name] = first
    replaced = ("seed", "rng", "_env", "_envs", "_memory", "abilities") if isinstance(agent, Agent) else ()
    return {name: sketch(v, agent) for name, v in state.items() if v is not _ABSENT and name not in replaced}
