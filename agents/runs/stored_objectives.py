"""How a folder recognises a user's own objectives.

Whether a user's code has changed cannot be told from its name. So a folder's manifest keeps each objective's values at
the *probes*, a few fixed sets of gains and powers. The run is resumed only if the objective still gives those values.
"""

from collections.abc import Sequence
from pathlib import Path

from agents.runs.folders import OVERWRITE_ADVICE
from sim_env.errors import InputError
from sim_env.objectives.probes import ProbeValues, probe_values, same_values
from sim_env.settings.scenario import Scenario
from sim_env.support.own_classes import is_own, without_digest

OBJECTIVE_VALUES = "objective_values"
"""The key of `objective_values` in a manifest, and in the notes of results."""


def first_uses(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """For each of the user's own objectives, the first of these scenarios that has it."""
    first_by_objective: dict[str, Scenario] = {}
    for scenario in scenarios:
        if is_own(scenario.objective):
            first_by_objective.setdefault(scenario.objective, scenario)
    return list(first_by_objective.values())


def objective_values(scenarios: Sequence[Scenario]) -> dict[str, list[ProbeValues]]:
    """What a manifest keeps of the user's own objectives in these scenarios.

    Returns:
        Under the one key `OBJECTIVE_VALUES`, the values at the probes for each of `first_uses`. The dict is empty if
        there is no such objective.
    """
    values = [probe_values(scenario) for scenario in first_uses(scenarios)]
    return {OBJECTIVE_VALUES: values} if values else {}


def changed_objective(folder: Path, objective: str, evidence: str) -> InputError:
    """The error that refuses a folder whose objective computes something else now.

    Args:
        folder: The folder.
        objective: The objective's name.
        evidence: How that showed, as a clause that can follow "since".
    """
    return InputError(
        f"{folder} was made with another objective: {without_digest(objective)} has changed, since {evidence}; "
        f"{OVERWRITE_ADVICE}"
    )


def require_same_objectives(folder: Path, stored: Sequence[ProbeValues], scenarios: Sequence[Scenario]) -> None:
    """Raise an `InputError` if an objective gives other values at the probes than a folder's manifest holds.

    Args:
        folder: The folder.
        stored: Its manifest's entry `OBJECTIVE_VALUES`.
        scenarios: Those of the run that wants to resume it.
    """
    for scenario, values in zip(first_uses(scenarios), stored, strict=True):
        if not same_values(values, probe_values(scenario)):
            raise changed_objective(folder, scenario.objective, "it gives other values for the same gains and powers")
