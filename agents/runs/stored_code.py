"""How a folder recognises all of a user's own classes in its scenarios: objectives and channel models.

`stored_objectives.py` explains the method for objectives. A channel model is known in the same way, by the gains that
it gives on a few fixed drops.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from agents.runs.aliases import JsonObject
from agents.runs.folders import OVERWRITE_ADVICE
from agents.runs.stored_objectives import OBJECTIVE_VALUES, objective_values, require_same_objectives
from sim_env.channels.own_models import channel_probes, same_probes
from sim_env.errors import InputError
from sim_env.settings.scenario import Scenario
from sim_env.support.own_classes import without_digest

CHANNEL_VALUES = "channel_values"
"""The key under which a manifest, and the notes of results, hold the `channel_probes` of each own channel model."""


def _first_uses(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """For each of the user's own channel models, the first of these scenarios that has it."""
    first_by_model: dict[str, Scenario] = {}
    for scenario in scenarios:
        if scenario.has_own_channel_model:
            first_by_model.setdefault(scenario.channel, scenario)
    return list(first_by_model.values())


def own_code_values(scenarios: Sequence[Scenario]) -> JsonObject:
    """What a manifest keeps of the user's own objectives and channel models. It is empty if there are none."""
    values: JsonObject = dict(objective_values(scenarios))
    probes = [channel_probes(scenario) for scenario in _first_uses(scenarios)]
    if probes:
        values[CHANNEL_VALUES] = probes
    return values


def require_same_code(folder: Path, manifest: Mapping[str, Sequence], scenarios: Sequence[Scenario]) -> None:
    """Raise an `InputError` if a user's objective or channel model gives other values than a folder's manifest holds.

    Args:
        folder: The folder.
        manifest: Its manifest.
        scenarios: Those of the run that wants to resume it.
    """
    if OBJECTIVE_VALUES in manifest:
        require_same_objectives(folder, manifest[OBJECTIVE_VALUES], scenarios)
    for scenario, stored in zip(_first_uses(scenarios), manifest.get(CHANNEL_VALUES, ()), strict=True):
        if not same_probes(stored, channel_probes(scenario)):
            raise InputError(
                f"{folder} was made with another channel model: {without_digest(scenario.channel)} has changed, since "
                f"it gives other covariances for the same positions; {OVERWRITE_ADVICE}"
            )
