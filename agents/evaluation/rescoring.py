"""Rescoring: the stored codes of an evaluation are scored on a changed system, without solving again.

It is an ordinary study, in whose trials a `StoredAnswer` takes the place of each agent. The stored evaluation is called
the source. If that was a sweep, its fields come last in the new grid, so the new points run through the source's
points again and again.
"""

import functools
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from agents.evaluation.aliases import AgentDescription, FieldValue, Option, Row
from agents.evaluation.objective_checks import first_mismatch
from agents.evaluation.references import Reference, references_for
from agents.evaluation.results import Results, load_results
from agents.evaluation.rows import stored_configuration
from agents.evaluation.runner import run_study
from agents.evaluation.study import DIGEST_LENGTH, Study, channels_digest
from agents.evaluation.trials import StoredAnswer, Trial
from agents.runs import grids
from agents.runs.stored_objectives import OBJECTIVE_VALUES, first_uses
from sim_env.errors import InputError
from sim_env.files.channels import ChannelSource
from sim_env.files.drops import fingerprint
from sim_env.files.tensors import digest
from sim_env.objectives.naming import as_objective
from sim_env.objectives.probes import probe_values, same_values
from sim_env.settings.scenario import Scenario
from sim_env.support.own_classes import is_own, without_digest

_MUST_STAY = {"grid": "atoms", "layers": "layers", "bits": "bits", "users": "users"}
"""The attributes of a scenario without which stored codes lose their meaning, each with the name of its setting."""


def rescore(
    results: Results | str | Path,
    *,
    grid: grids.Grid | None = None,
    channels: ChannelSource | None = None,
    settings: dict[str, FieldValue] | None = None,
    **options: Option,
) -> Results:
    """Score an evaluation's codes on a changed system, at the best powers there.

    Args:
        results: What `evaluate` returned, or its folder.
        grid: Values of scenario fields to sweep. The fields of a stored sweep follow them.
        channels: Other drops, or the same again if the evaluation ran on your own.
        settings: Scenario fields to change, such as `{"phase_error_deg": 5}`.
        **options: `out`, `overwrite`, `workers`, `scheduler`, `command` and `on_progress`, as for `evaluate`.

    Returns:
        Results in which each row also has the stored result as "original", and the "loss" against it.

    Raises:
        InputError: If nothing would change, or if the stored codes cannot fit the changed system.
    """
    if isinstance(results, Results):
        source = results
    else:
        source = load_results(results)
        _require_another_folder(Path(results), options.get("out"))
    study = _changed_study(source, settings or {}, grid or {}, channels)
    for point, scenario in enumerate(study.scenarios):
        _require_fit(source.scenarios[_source_point(source, point)], scenario)
    if source.stack_agents != source.agents:
        references_for(study.scenarios, source.stack_agents)  # it refuses a system on which they cannot be scored

    @functools.cache
    def keeps_objective(source_point: int, objective: str, weights: Sequence[float] | None) -> bool:
        scenario = next(each for each in study.scenarios if (each.objective, each.weights) == (objective, weights))
        return _keeps_objective(source, source_point, scenario, study)

    def stored_answer(label: str, point: int, drop: int) -> StoredAnswer:
        source_point = _source_point(source, point)
        row = source.row(label, drop, source_point)
        scenario = study.scenarios[point]
        same_objective = keeps_objective(source_point, scenario.objective, scenario.weights)
        return StoredAnswer(_answer_in(source, row), source.scenarios[source_point], row, same_objective)

    described = {agent: _description(source, agent) for agent in source.agents}
    remarks = source.remarks() + _other_channels_remarks(source, study)
    return run_study(study, described, source.settings["reference"], stored_answer, remarks=remarks, **options)


# The changed study.


def _require_another_folder(source_path: Path, out: str | Path | None) -> None:
    """Refuse to write a rescoring into the folder of its source, which may be named by its results.json."""
    source_folder = source_path.parent if source_path.is_file() else source_path
    if out and source_folder.resolve() == Path(out).resolve():
        raise InputError("--out must be another folder than --results, whose figures would be lost")


def _changed_study(
    source: Results, settings: Mapping[str, FieldValue], grid: grids.Grid, channels: ChannelSource | None
) -> Study:
    """The source's study, with the changes that `rescore` was given."""
    new_grid = dict(grid)
    source_grid: dict[str, Sequence[FieldValue]] = dict(source.grid)
    new_objectives = [without_digest(as_objective(each)) for each in new_grid.get("objective", ())]
    if "objective" in source_grid and new_objectives == [without_digest(each) for each in source_grid["objective"]]:
        # This is no new sweep. The user gives the stored objectives again, since a folder does not hold their code.
        source_grid["objective"] = new_grid.pop("objective")

    swept_already = sorted((settings.keys() | new_grid.keys()) & source_grid.keys())
    if swept_already:
        raise InputError(f"the stored evaluation sweeps {swept_already[0]}, so it cannot be set again")
    if source.settings["channels"] and channels is None:
        raise InputError(
            "the stored evaluation ran on own channels, which it does not hold: give --channels (channels=)"
        )
    if not settings and not new_grid and channels is None:
        raise InputError("nothing would change: give a setting such as --phase-error-deg 5, --grid or --channels")
    base = source.base.replace(**settings)
    return Study.of(base, new_grid | source_grid, source.settings["drops"], source.settings["seed"], channels)


def _source_point(source: Results, point: int) -> int:
    """The point of the source whose codes are scored at a point of the new study."""
    return point % len(source.scenarios)


def _require_fit(old: Scenario, new: Scenario) -> None:
    """Refuse a new scenario on which the codes that were found for an old one cannot be scored."""
    if old.tracking or new.tracking:
        raise InputError(
            "only the last codes of an episode are stored, so moving users and switches cannot be rescored"
        )
    for attribute, setting in _MUST_STAY.items():
        old_value = getattr(old, attribute)
        new_value = getattr(new, attribute)
        if old_value != new_value:
            raise InputError(f"the stored codes are for {setting}={old_value}, and cannot fit {setting}={new_value}")


def _other_channels_remarks(source: Results, study: Study) -> list[str]:
    """The sentence for the table if the user has given other channels than the source ran on, and otherwise none.

    Raises:
        InputError: If the source's channels are among the given ones, but not at their start. That is likely a slip.
    """
    source_digest = source.settings["channels"]
    if study.own_channels is None or source_digest == channels_digest(study.drop_fingerprints):
        return []
    remark = "These are not the channels that the codes were found for, so the loss includes that change"
    if source_digest:
        fingerprints = [fingerprint(channels) for channels in study.own_channels]
        for start in range(1, len(fingerprints) - study.drops + 1):
            stop = start + study.drops
            if source_digest == channels_digest(fingerprints[start:stop]):
                raise InputError(
                    f"the stored evaluation ran on drops {start}:{stop} of these channels: give "
                    f"--channel-drops {start}:{stop} (drops=), or 0:{study.drops} to score on the first ones"
                )
        source_note = source.notes.get("channels")
        if source_note:
            remark += f". The stored evaluation had: {source_note}"
        warnings.warn(remark, stacklevel=3)
    return [remark + "."]


# What takes the agents' place.


def _answer_in(source: Results, row: Row) -> np.ndarray | Reference | None:
    """What is scored again from a row: its codes or phases, its `Reference`, or None if the trial failed."""
    if row["agent"] not in source.stack_agents and "error" not in row:
        return Reference(row["agent"])
    configuration = stored_configuration(row)
    return None if configuration is None else np.array(configuration)


def _description(source: Results, agent: str) -> AgentDescription:
    """An agent's description in the source, with a digest of its stored codes as the option "rescored"."""
    configurations = [stored_configuration(row) for row in source.rows if row["agent"] == agent]
    description = source.settings["agents"][agent]
    options = description["options"] | {"rescored": digest({}, configurations)[:DIGEST_LENGTH]}
    return description | {"options": options}


def _keeps_objective(source: Results, source_point: int, new: Scenario, study: Study) -> bool:
    """Whether a new scenario has the same objective as a point of the source, so that their values can be compared.

    An objective of ours is known by its name. A user's own is known by what it computes: it must give the stored
    values at the fixed probes, and for the stored codes on the stored system.
    """
    old = source.scenarios[source_point]
    if without_digest(old.objective) != without_digest(new.objective) or old.weights != new.weights:
        return False
    if not is_own(new.objective):
        return True

    has_probe_values = OBJECTIVE_VALUES in source.notes  # folders of earlier releases have none
    try:
        if has_probe_values and not _gives_stored_probe_values(source, old.objective, new.objective):
            return False
        old_system = old.replace(objective=new.objective)
    except InputError:  # the new objective does not even fit the stored system
        return False

    source_digest = source.settings["channels"]
    if source_digest and source_digest != channels_digest(study.drop_fingerprints):
        return has_probe_values  # without their channels, the stored codes cannot be scored as they were

    def trial_of(row: Row) -> Trial:
        channels = study.channels_of(row["drop"]) if source_digest else None
        stored = StoredAnswer(None, old, row)
        return Trial(source_point, row["agent"], row["drop"], study.seed, old_system, stored, channels)

    rows = [row for row in source.rows if row["point"] == source_point]
    return first_mismatch(rows, trial_of) is None


def _gives_stored_probe_values(source: Results, old_objective: str, new_objective: str) -> bool:
    """Whether a new objective gives the values at the fixed probes that the source has stored for an old one."""
    probed_scenarios = first_uses(source.scenarios)
    index = [scenario.objective for scenario in probed_scenarios].index(old_objective)
    current_values = probe_values(probed_scenarios[index].replace(objective=new_objective))
    return same_values(source.notes[OBJECTIVE_VALUES][index], current_values)
