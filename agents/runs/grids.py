"""Grids of scenarios, for the sweeps of an evaluation and for the mix that a policy is trained on.

A *grid* lists values for some settings, such as `{"bits": [1, 2], "layers": [2, 4]}`. Its *points* are the scenarios
with every combination of these values.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from sim_env.errors import InputError
from sim_env.files.scenarios import load_scenario
from sim_env.objectives.naming import ObjectiveName, as_objective, with_current_digest, with_other_digest
from sim_env.objectives.probes import probe_values, same_values
from sim_env.physics.own_stack import OwnStack
from sim_env.settings.scenario import Scenario, SettingValue, named_scenario
from sim_env.support.own_classes import is_own

MAX_POINTS = 100_000
"""The most points that a grid may have."""
Grid = Mapping[str, Sequence[SettingValue]]
"""The values of each setting that varies."""


def as_scenario(scenario: Scenario | str | Path) -> Scenario:
    """A `Scenario` as it is, or that of an env id or of a TOML file.

    Raises:
        InputError: For anything else, and for an unknown id or a file that cannot be read.
    """
    if isinstance(scenario, Scenario):
        return scenario
    if not isinstance(scenario, str | Path):
        raise InputError(f"scenario must be a Scenario or an env id, got {type(scenario).__name__}")
    if isinstance(scenario, Path) or scenario.lower().endswith(".toml"):
        return load_scenario(scenario)
    return named_scenario(scenario)


def expand(scenario: Scenario, grid: Grid) -> list[Scenario]:
    """The points of a grid, with its last setting changing fastest. An empty grid has one point.

    Args:
        scenario: It gives all settings that the grid does not.
        grid: The values of those that vary.

    Raises:
        InputError: If a setting has no list of values, there are too many points, or any point is not a valid scenario.
    """
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise InputError(f"the grid needs a list of values for {name}, got {values!r}")
    if math.prod(map(len, grid.values())) > MAX_POINTS:
        raise InputError(f"the grid has more than {MAX_POINTS:,} points")
    combinations = itertools.product(*grid.values())
    return [scenario.replace(**dict(zip(grid, values, strict=True))) for values in combinations]


def values_of(scenarios: Sequence[Scenario], grid: Grid) -> dict[str, list[SettingValue]]:
    """The distinct values of each setting of a grid, in the checked form that its points, `scenarios`, hold."""
    return {name: list(dict.fromkeys(getattr(scenario, name) for scenario in scenarios)) for name in grid}


def for_storing(scenario: Scenario, grid: Grid) -> tuple[Scenario, dict[str, list[SettingValue]]]:
    """A scenario and a grid in the form in which a run uses and stores them.

    The name of a user's objective holds a digest of its data, which may have been edited since the scenario was made.
    So each objective is named again, after its data as they stand now.

    Returns:
        The scenario, and the grid with checked values and without repeated ones.

    Raises:
        InputError: As `expand` does, and for a user's class that is only a name from a file, without its code.
    """
    points = expand(scenario, grid)
    for point in points:
        if point.has_custom_objective:
            point.objective.require_runnable()
        if point.has_own_channel_model:
            point.channel.require_runnable()
    _require_distinct_channel_names(points)
    values = values_of(points, grid)
    if "objective" in values:
        values["objective"] = _distinct_objectives(scenario, grid)
    return scenario.replace(objective=with_current_digest(scenario.objective)), values


def _require_distinct_channel_names(points: Sequence[Scenario]) -> None:
    """Refuse two of a user's channel models that have one name and compute otherwise. They would count as one."""
    first_uses: dict[str, Scenario] = {}
    for point in points:
        first = first_uses.setdefault(point.channel, point)
        is_namesake = point.has_own_channel_model and point.channel is not first.channel
        if is_namesake and first != first.replace(channel=point.channel):
            raise InputError(
                f"the grid has two channel models with the name {point.channel}: rename one of the classes"
            )


def with_repeats(scenario: Scenario, grid: Grid, distinct: Grid) -> Grid:
    """The values that `for_storing` gives, each as often as the grid has it. In a mix, repeats are weights.

    Args:
        scenario, grid: The arguments of `for_storing`.
        distinct: The grid that it returned.
    """
    points = np.array(expand(scenario, grid), object).reshape([len(values) for values in grid.values()])
    repeated = {}
    for axis, name in enumerate(grid):
        checked = [getattr(along_axis.flat[0], name) for along_axis in np.moveaxis(points, axis, 0)[:, None]]
        firsts = list(dict.fromkeys(checked))
        is_one_to_one = len(firsts) == len(distinct[name])  # not if two of a user's objectives have one name
        stored = list(distinct[name])
        repeated[name] = [stored[firsts.index(value)] for value in checked] if is_one_to_one else stored
    return repeated


def _distinct_objectives(scenario: Scenario, grid: Grid) -> list[str]:
    """The grid's objectives, each under a name of its own.

    Two of a user's objectives may have one name, if only their code differs. They count as one only if they compute the
    same. Otherwise the later one gets another digest.
    """
    distinct = []
    kept_by_name: dict[str, list[str]] = {}
    for given in grid["objective"]:
        objective = with_current_digest(as_objective(given))
        namesakes = kept_by_name.setdefault(objective, [])
        if not namesakes:
            distinct.append(objective)
        elif is_own(objective) and not any(_compute_the_same(scenario, grid, objective, kept) for kept in namesakes):
            distinct.append(with_other_digest(cast(ObjectiveName, objective), len(namesakes)))
        else:
            continue
        namesakes.append(objective)
    return distinct


def _compute_the_same(scenario: Scenario, grid: Grid, first: str, second: str) -> bool:
    """Whether two objectives give the same values at the probes, for every combination of the grid's other settings."""
    with_first = expand(scenario, {**grid, "objective": [first]})
    with_second = expand(scenario, {**grid, "objective": [second]})
    pairs = zip(with_first, with_second, strict=True)
    return all(same_values(probe_values(one), probe_values(other)) for one, other in pairs)


def json_value(value: SettingValue) -> SettingValue:
    """A setting's value in a form that JSON can hold. Only a user's own stack needs converting."""
    return dataclasses.asdict(value) if isinstance(value, OwnStack) else value
