"""The folder of an evaluation while it runs: what it records of the study, and which stored rows may be used again.

The folder has a manifest (settings.json), which says what it was made with, and a journal, to which each row is
appended as it arrives. So an evaluation that was stopped can go on, provided that its settings, the user's agents and
the user's objectives are still the same.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

from agents.evaluation.aliases import AgentDescription, JsonDict, Row
from agents.evaluation.objective_checks import ObjectiveChecks
from agents.evaluation.repeatability import ReplayChecks
from agents.evaluation.study import Study, channels_digest
from agents.runs import folders, grids, journal
from agents.runs.stored_code import require_same_code
from sim_env.files.scenarios import save_scenario

RowKey = tuple[int, str, int]
"""Identifies the row of a trial: its point, its agent's label and its drop."""

_FOLDER_KIND = "evaluation"
"""The kind of run that the manifest names."""
_FIGURE_STEMS = ("comparison", "sweep", "distribution", "time", "beams", "focus")
"""The figures that `figures.save_figures` may draw."""
_FILES = (
    "results.json",
    "results.csv",
    "summary.csv",
    "table.tex",
    "report.html",
    "scenario.toml",
    "scenario.stack.npz",
    journal.JOURNAL_FILE,
    *(f"{stem}.{suffix}" for stem in _FIGURE_STEMS for suffix in ("png", "pdf")),
)
"""The files that an evaluation writes besides its manifest. `overwrite` deletes these and no others."""


def key_of(row: Row) -> RowKey:
    """The point, the agent's label and the drop of a row."""
    return row["point"], row["agent"], row["drop"]


def study_settings(study: Study, described: dict[str, AgentDescription], reference: str) -> JsonDict:
    """The settings that a folder must have been made with, if its rows are to be used again.

    Args:
        study: The scenarios and the drops.
        described: The description of each agent, by label.
        reference: The label of the agent that differences are taken from.
    """
    return {
        "scenario": dataclasses.asdict(study.base),
        "grid": [[name, [grids.json_value(value) for value in values]] for name, values in study.grid.items()],
        "agents": described,
        "reference": reference,
        "drops": study.drops,
        "seed": study.seed,
        "channels": channels_digest(study.drop_fingerprints) if study.own_channels else None,
    }


class ResultsFolder:
    """A folder that this process has claimed for an evaluation. Get one from `ResultsFolder.claimed`.

    Attributes:
        path: The folder's absolute path.
        manifest: What its settings.json holds: "settings", "command" and "versions", and the `own_code_values` of any
            objectives and channel models of the user's.
    """

    def __init__(self, path: Path, manifest: JsonDict) -> None:
        self.path = path
        self.manifest = manifest

    @classmethod
    @contextlib.contextmanager
    def claimed(cls, path: Path, manifest: JsonDict, overwrite: bool) -> Iterator["ResultsFolder"]:
        """Make or open a folder, and lock it for the length of the `with` block.

        Args:
            path: The folder's absolute path.
            manifest: This run's manifest. A folder that holds an earlier run keeps its own.
            overwrite: Whether to delete the files of an earlier evaluation.

        Raises:
            InputError: If the folder was made with other settings, or another run is writing to it.
        """
        with folders.claim(path, _FOLDER_KIND, manifest, _FILES, resume=True, overwrite=overwrite) as stored:
            yield cls(path, stored)

    def checked_rows(self, study: Study, replays: ReplayChecks, objectives: ObjectiveChecks) -> dict[RowKey, Row]:
        """Read the rows that the folder holds, and check that the user's code still does what it did for them.

        Args:
            study: The scenarios and the drops.
            replays: The checks of the user's agents.
            objectives: The checks of the user's objectives.

        Raises:
            InputError: If one of the user's objectives, channel models or agents has changed.
        """
        require_same_code(self.path, self.manifest, study.scenarios)
        rows = {key_of(row): row for row in journal.read_journal(self.path)}
        objectives.check_folder(self.path, list(rows.values()))
        same_versions = self.manifest["versions"] == folders.versions()
        for marked_row in replays.check_folder(self.path, rows.values(), comparable=same_versions):
            self.append(marked_row)
            rows[key_of(marked_row)] = marked_row
        for row in rows.values():
            replays.warn_of(row)
        return rows

    def record_study(self, study: Study, manifest: JsonDict) -> None:
        """Write scenario.toml, and add from this run's manifest what that of an older release lacks.

        Call it only after `checked_rows`, so that a folder that is refused stays as it was.
        """
        self.manifest = folders.complete(self.path, _FOLDER_KIND, self.manifest, manifest)
        save_scenario(study.base, self.path / "scenario.toml")

    def record_versions(self, keeps_earlier_rows: bool) -> None:
        """Record the current versions before more work is added, beside the earlier ones if their rows are kept."""
        self.manifest = folders.note_versions(self.path, _FOLDER_KIND, self.manifest, kept=keeps_earlier_rows)

    def append(self, row: Row) -> None:
        """Add a row to the journal. It replaces any earlier row with the same key."""
        journal.append(self.path, row)
