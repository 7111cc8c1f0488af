"""Comparing the settings that a folder was begun with to those of a run that wants to resume it.

Settings are nested JSON. Folders of earlier releases lack some of them, and hold others in a form that cannot be
compared. Neither counts as a difference.
"""

import dataclasses
from collections.abc import Iterator

from agents.runs.aliases import JsonObject
from agents.runs.weights import PER_ATOM
from sim_env.settings.scenario import Scenario
from sim_env.support.own_classes import without_digest

WITH_FUNCTIONS = " and functions"
"""Ends the digest of an agent's attribute that holds functions, a problem, a stack or the oracle.

Release 0.3 took the functions' code and the others' inner layout into its digests, so one of those cannot be compared
with this one. The replay of a stored drop decides instead.
"""
AGENT_STATE = "state"
"""The key of an agent's state. An older folder lacks it, and takes it from the next run."""
_DEFAULTS: dict[str, JsonObject] = {"scenario": dataclasses.asdict(Scenario()), "training": {"policy": PER_ATOM}}
"""For two groups of settings, the value that each had in a folder which is too old to name it."""
_NOT_COMPARED = {"optimises"}
"""The objectives that an agent aims at follow from the agent, and grow as objectives are added to the project."""
_MAX_VALUE_LENGTH = 80
"""A message shows at most this many characters of a value."""


def differences(stored: object, wanted: object, name: str = "settings") -> Iterator[str]:
    """Describe each setting that has changed.

    Args:
        stored: A setting, or a dict of settings, as the folder holds it.
        wanted: The same for the new run.
        name: Its key.

    Yields:
        A phrase such as "seed was 0, now 1" for each difference, in no fixed order.
    """
    if not (isinstance(stored, dict) and isinstance(wanted, dict)):
        if not _is_same_setting(name, stored, wanted):
            yield f"{name} was {_shortened(stored)}, now {_shortened(wanted)}"
        return
    defaults = {key: value for key, value in _DEFAULTS.get(name, {}).items() if key in wanted}
    stored = defaults | stored
    removed = stored.keys() - wanted.keys()
    added = wanted.keys() - stored.keys() - {AGENT_STATE}
    if removed or added:
        yield f"{name} were {list(stored)}, now {list(wanted)}"
    for key in (stored.keys() & wanted.keys()) - _NOT_COMPARED:
        yield from differences(stored[key], wanted[key], key)


def _is_same_setting(name: str, stored: object, wanted: object) -> bool:
    """Whether two values of a setting count as equal.

    What users' code computes is not a setting, so digests of it are left out. The caller compares it by running it.
    """
    if name in ("objective", "grid"):
        return _without_digests(stored) == _without_digests(wanted)
    if isinstance(stored, str) and isinstance(wanted, str) and wanted.endswith(WITH_FUNCTIONS):
        is_from_older_release = not stored.endswith(WITH_FUNCTIONS)
        return is_from_older_release or stored == wanted
    return stored == wanted


def _without_digests(value: object) -> object:
    """A value, or nested lists of values, with the digest taken off each name of a user's objective."""
    if isinstance(value, list):
        return [_without_digests(item) for item in value]
    return without_digest(value) if isinstance(value, str) else value


def _shortened(value: object) -> str:
    """A value as a message shows it."""
    text = repr(value)
    return text if len(text) <= _MAX_VALUE_LENGTH else text[:_MAX_VALUE_LENGTH] + "..."
