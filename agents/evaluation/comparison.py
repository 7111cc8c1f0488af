"""The table that compares the agents of an evaluation: its columns, the marks after the labels, and its footnotes."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from agents.evaluation.aliases import AgentDescription, JsonDict, Row, SummaryLine
from agents.evaluation.rows import POWER_ALLOCATION
from agents.evaluation.table import Table, duration, number_cell
from sim_env.system.power_rules import BEST_POWERS
from sim_env.system.solution import FIGURE_PREFIX

AGENT_MARKS = {
    "other_hardware": ("§", "is other hardware: antennas with a digital precoder, and no stack or its impairments"),
    "told_truth": ("¶", "is an oracle: it is given the true system, and so is a ceiling and not a competitor"),
}
"""The marks that an agent has on every system. By the key in its description: the mark, and what it means."""
OWN_POWERS_TITLE = "With own powers"
"""The title of the column that scores the powers or the precoder that an agent returned."""
OWN_POWERS_NOTE = (
    f'"{OWN_POWERS_TITLE}" scores the powers or the precoder that the agent returned, and is "-" where it returned '
    "none. The powers of all other columns are chosen for its codes, and under tolerances on the true system."
)
"""The footnote to that column."""
MAX_ERROR_LENGTH = 300
"""A footnote shows at most this many characters of an agent's error."""

_NOT_OPTIMISED_NOTE = "† does not optimise this objective."
_IGNORES_NOTE = "‡ was not made or trained for these impairments, this precoder or this band, but is scored with them."
_BEST_POWERS_NOTE = "Every agent's codes are scored with the best powers for them."
_CHOSEN_POWERS_NOTE = (
    '"Powers" says how an agent\'s codes are scored: with the best powers for them, with those of its own method, with '
    "equal ones, or with those of water-filling."
)
_RESCORING_NOTE = (
    "Stored codes are scored with their powers chosen anew for the changed system, except that own powers keep their "
    "shares of the budget. Times are those of the first solve. "
    "Original and loss are in the objective, or in the sum rate if the objective was changed."
)
_MIN_FIXED_POINT = 0.1
"""A column whose largest magnitude is below this gets three significant digits in place of two decimals."""
_MAX_FIXED_POINT = 1e6
"""So does a column whose largest magnitude reaches this."""


class _Column(NamedTuple):
    """A column of numbers."""

    title: str
    """Its heading."""
    key: str
    """The key of its mean in a summary line."""
    number_format: str = ".2f"
    """A format specification."""
    shows_interval: bool = True
    """Whether the mean is followed by the margin of its 95% interval."""


def comparison(
    lines: list[SummaryLine],
    settings: JsonDict,
    metric: str,
    errors: Mapping[str, Row],
    figures: Sequence[str] = (),
) -> Table:
    """Lay out the table of an evaluation.

    Args:
        lines: What `Results.summary` gives. Each line becomes a row of the table.
        settings: The results' settings.
        metric: The figure that agents are ranked by: "sum_rate", "objective" or "reward".
        errors: The row of each agent's first failed trial, by label.
        figures: The keys of the objectives' own figures.

    Returns:
        A table with the swept fields and the agent at the left, then the numbers, the time and any failures.
    """
    swept_fields = list(dict(settings["grid"]))
    columns = _columns(lines, settings, metric, figures)
    has_failures = any(line["failed"] for line in lines)
    shows_powers = _has_chosen_powers(lines)

    name_titles = [*swept_fields, "Agent", "Powers"] if shows_powers else [*swept_fields, "Agent"]
    header = [*name_titles, *(column.title for column in columns), "Time"]
    if has_failures:
        header.append("Failed")
    rows = []
    for line in lines:
        cells = [line[name] for name in swept_fields]
        cells.append(_marked_label(line, settings["agents"][line["agent"]]))
        if shows_powers:
            cells.append(line[POWER_ALLOCATION])
        cells += [_cell(line, column, settings["reference"], figures) for column in columns]
        cells.append(duration(line["seconds"]))
        if has_failures:
            cells.append(str(line["failed"]))
        rows.append(cells)
    return Table(header, rows, _footnotes(lines, settings, metric, errors), name_columns=len(name_titles))


def margin_key(key: str, figures: Collection[str]) -> str:
    """The key under which a summary line holds the margin of a mean.

    Args:
        key: The key of the mean.
        figures: The keys of the other figures.

    Returns:
        As a rule "KEY_margin". A user's figure may have that very name, as `snr_margin` has beside `snr`, and then it
        is "margin_of_KEY".
    """
    return f"margin_of_{key}" if f"{key}_margin" in figures else f"{key}_margin"


# Columns and cells.


def _columns(lines: list[SummaryLine], settings: JsonDict, metric: str, figures: Sequence[str]) -> list[_Column]:
    """The columns of numbers. The figure that agents are ranked by comes first, with all that is compared with it."""
    columns = _metric_columns(lines, metric)
    metric_format = columns[0].number_format
    if _is_rescoring(lines):
        columns.append(_Column("Original", "original", metric_format))
        columns.append(_Column("Loss", "loss", metric_format))
    if len(settings["agents"]) > 1:
        columns.append(_Column(f"vs {settings['reference']}", "difference", "+" + metric_format))
    if metric != "sum_rate":
        columns += _metric_columns(lines, "sum_rate")
    columns += [_Column(key.removeprefix(FIGURE_PREFIX), key, _number_format(lines, key)) for key in figures]
    columns += [
        _Column("Ergodic rate" if metric == "sum_rate" else "Ergodic sum rate", "ergodic_rate", shows_interval=False),
        _Column("Users served", "users_served", ".1f", shows_interval=False),
        _Column("Worst rate", "worst_rate", shows_interval=False),
        _Column("Jain index", "jain_index", shows_interval=False),
    ]
    if metric == "reward":
        columns.append(_Column("Switches", "switches", ".1f", shows_interval=False))
    return columns


def _metric_columns(lines: list[SummaryLine], metric: str) -> list[_Column]:
    """The column of "reward", "sum_rate" or "objective", and beside it any column with the agents' own powers."""
    if metric == "reward":
        return [_Column("Reward", "reward", _number_format(lines, "reward"))]
    if metric == "sum_rate":
        column = _Column("Sum rate", "sum_rate")
    else:
        column = _Column("Objective", "objective_value", _number_format(lines, "objective_value"))
    if not _has_own_powers(lines):
        return [column]
    return [column, _Column(OWN_POWERS_TITLE, f"own_{metric}", column.number_format)]


def _has_own_powers(lines: list[SummaryLine]) -> bool:
    """Whether a summary has figures with the agents' own powers. Either all of its lines have them, or none."""
    return "own_objective" in lines[0]


def _has_chosen_powers(lines: list[SummaryLine]) -> bool:
    """Whether any agent of a summary is scored with other powers than the best."""
    return any(line.get(POWER_ALLOCATION, BEST_POWERS) != BEST_POWERS for line in lines)


def _is_rescoring(lines: list[SummaryLine]) -> bool:
    """Whether a summary is that of a rescoring."""
    return "loss" in lines[0]


def _number_format(lines: list[SummaryLine], key: str) -> str:
    """The format of a column: two decimals as for a rate, unless its numbers are too small or too large for that."""
    largest = max(abs(line.get(key) or 0) for line in lines)
    if largest == 0 or _MIN_FIXED_POINT <= largest < _MAX_FIXED_POINT:
        return ".2f"
    return ".3g"


def _cell(line: SummaryLine, column: _Column, reference: str, figures: Collection[str]) -> str:
    """One cell of numbers. That of the reference agent's difference from itself is empty."""
    if column.key == "difference" and line["agent"] == reference:
        return ""
    margin = line.get(margin_key(column.key, figures)) if column.shows_interval else None
    return number_cell(line.get(column.key), margin, column.number_format)


# Marks and footnotes.


def _has_mark(description: AgentDescription, key: str) -> bool:
    """Whether an agent gets the one of `AGENT_MARKS` with this key."""
    if not description.get(key):
        return False
    # An oracle's rescored codes are no ceiling, because it was given the system before the change.
    return not (key == "told_truth" and "rescored" in description["options"])


def agent_marks(about: AgentDescription) -> str:
    """The `AGENT_MARKS` that an agent's description calls for, each after a space."""
    return "".join(f" {mark}" for key, (mark, _) in AGENT_MARKS.items() if _has_mark(about, key))


def agent_notes(described: Mapping[str, AgentDescription]) -> list[str]:
    """The footnotes that explain the `AGENT_MARKS` of some agents, given their descriptions by label."""
    return [
        f"{mark} {meaning}."
        for key, (mark, meaning) in AGENT_MARKS.items()
        if any(_has_mark(description, key) for description in described.values())
    ]


def _marked_label(line: SummaryLine, description: AgentDescription) -> str:
    """An agent's label with all its marks: those at this line's point, and those that it has everywhere."""
    label = line["agent"]
    if not line["optimises"]:
        label += " †"
    if line["ignores"]:
        label += " ‡"
    label += agent_marks(description)
    if line.get("replay"):
        label += f" ({line['replay']})"
    return label


def _footnotes(lines: list[SummaryLine], settings: JsonDict, metric: str, errors: Mapping[str, Row]) -> list[str]:
    """The notes under the table. The arguments are those of `comparison`."""
    samples = "episodes" if metric == "reward" else "drops"
    timed_unit = "step" if metric == "reward" else "solve"
    notes = [
        f"Means over {settings['drops']} {samples}, with 95% intervals. "
        f"Differences are paired. Rates are in bit/s/Hz, and time is per {timed_unit}.",
        _CHOSEN_POWERS_NOTE if _has_chosen_powers(lines) else _BEST_POWERS_NOTE,
    ]
    if not all(line["optimises"] for line in lines):
        notes.append(_NOT_OPTIMISED_NOTE)
    if any(line["ignores"] for line in lines):
        notes.append(_IGNORES_NOTE)
    notes += agent_notes(settings["agents"])
    if _has_own_powers(lines):
        notes.append(OWN_POWERS_NOTE)
    if _is_rescoring(lines):
        notes.append(_RESCORING_NOTE)
    for agent, row in errors.items():
        notes.append(f"{agent} failed on drop {row['drop']}: {row['error'][:MAX_ERROR_LENGTH]}")
    if any(line["failed"] for line in lines):
        notes.append("Failed drops are left out of the means.")
    return notes
