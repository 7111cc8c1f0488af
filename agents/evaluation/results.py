"""The results of an evaluation: its rows, their statistics, and the files that hold them.

A figure is one number in a row, such as "sum_rate". `Results.summary` reduces each figure to an `Estimate` over the
drops, and `comparison.py` lays that summary out as a table.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.special

from agents.evaluation import html
from agents.evaluation.aliases import FieldValue, JsonDict, JsonValue, Row, SummaryLine
from agents.evaluation.comparison import agent_marks, comparison, margin_key
from agents.evaluation.corrections import corrections
from agents.evaluation.custom_objectives import scenarios_by_custom_objective
from agents.evaluation.remarks import row_remarks
from agents.evaluation.rows import POWER_ALLOCATION, stored_transmission
from agents.evaluation.table import Table, printable
from agents.powers import POWERS_ATTRIBUTE
from agents.runs import grids
from sim_env.channels.naming import ChannelName
from sim_env.errors import InputError, require_whole, resolve_name
from sim_env.objectives.naming import from_file
from sim_env.physics.own_stack import OwnStack, stack_from_fields
from sim_env.settings.scenario import Scenario
from sim_env.support.storage import read_json, write_csv, write_json
from sim_env.system.power_rules import BEST_POWERS
from sim_env.system.solution import FIGURE_PREFIX, Solution

RESULTS_FILE = "results.json"
"""The file in an evaluation's folder that `load_results` reads."""
FIGURES = ("objective", "sum_rate", "ergodic_rate", "users_served", "worst_rate", "jain_index", "seconds")
"""The figures that the row of every successful trial has."""
TRACKING_FIGURES = ("reward", "switches")
"""The figures that a tracking episode adds. Both are means over its steps."""
RESCORED_FIGURES = ("original", "loss")
"""The figures that a rescoring adds: the stored result, and how far the new one falls short of it."""
OWN_POWERS_FIGURES = ("own_objective", "own_sum_rate")
"""The figures with the powers or the precoder that an agent returned, in place of the best ones."""

_INTERVAL_QUANTILE = 0.975
"""The quantile at the upper end of a two-sided 95% interval."""
_OUTDATED_CSI_REMARK = (
    "Users move before each action is scored, so agents act on the previous step's channel realisation, which says "
    "next to nothing about the new one."
)
"""Stands under the table if users move and the CSI is instantaneous."""
_SAME_DROPS_REMARK = (
    "With fixed positions and statistical CSI, all drops have the same channels. An interval then shows only how an "
    "agent varies with its seed, and a policy that was trained on this scenario has seen these channels."
)
"""Stands under the table if nothing is left to chance in a scenario's drops."""


class Estimate(NamedTuple):
    """A mean with its 95% Student-t confidence interval, `mean ± margin`."""

    mean: float | None
    """None if there are no samples."""
    margin: float | None
    """The half-width of the interval, in the mean's unit. None if there are fewer than two samples."""

    @classmethod
    def of(cls, values: Sequence[float]) -> "Estimate":
        """Estimate the mean of independent samples, such as one figure on each drop."""
        count = len(values)
        if count == 0:
            return cls(None, None)
        if count == 1:
            return cls(float(values[0]), None)
        t_quantile = scipy.special.stdtrit(count - 1, _INTERVAL_QUANTILE)
        margin = t_quantile * np.std(values, ddof=1) / np.sqrt(count)
        return cls(float(np.mean(values)), float(margin))


def value_text(value: object) -> str:
    """The value of a setting as it is written on the command line, such as "3x4" for (3, 4) and "none" for None."""
    if isinstance(value, dict):  # a user's own stack, as JSON holds it
        return repr(stack_from_fields(value))
    if isinstance(value, OwnStack):
        return repr(value)
    if isinstance(value, tuple | list):
        is_nested = any(isinstance(item, tuple | list) for item in value)  # as the setting `positions` is
        return (" " if is_nested else "x").join(value_text(item) for item in value)
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, str):
        return value
    return str(value).lower()


def _has_equal_drops(scenario: Scenario) -> bool:
    """Whether the users' channels are the same on every drop of a scenario."""
    is_left_to_chance = scenario.knowledge != "statistical" or scenario.speed_mps or scenario.has_tolerances
    return scenario.positions is not None and not is_left_to_chance


def _column_name(figure: str) -> str:
    """A figure's key in a summary and in CSV files. There "objective" is kept for the swept field of that name."""
    return "objective_value" if figure == "objective" else figure


@dataclass(repr=False)
class Results:
    """What `evaluate` returns. Printing it gives the table, and so does showing it in a notebook.

    The methods name an agent by its label, a drop by its index, and a point of the grid by its index in `scenarios`.
    Without a sweep there is only point 0.
    """

    settings: JsonDict
    """What was run: "scenario", "grid", "agents", "reference", "drops", "seed" and "channels"."""
    command: str | None
    """The command line, if the evaluation was started from one."""
    versions: dict[str, str]
    """The kind of processor, and the versions of Python and of the libraries."""
    rows: list[Row]
    """One dictionary for each point of the grid, agent and drop. docs/results.md lists the keys."""
    notes: JsonDict = field(default_factory=dict)
    """Under "channels", how the user's own channels were read; under "cautions", the warnings; under "remarks",
    sentences for the table; and under "objective_values", what the user's objectives gave at fixed gains and powers."""
    custom_objectives: dict[str, str] = field(default_factory=dict)
    """The custom objectives with their code attached, by name. Results that were read from a file have none."""
    channel_models: dict[str, str] = field(default_factory=dict)
    """The same for the user's own channel models."""

    # What was evaluated.

    @functools.cached_property
    def base(self) -> Scenario:
        """The scenario before the grid is applied."""
        fields = dict(self.settings["scenario"])
        fields["objective"] = self._objective_named(fields.get("objective") or Scenario.objective)
        fields["channel"] = self._channel_named(fields.get("channel") or Scenario.channel)
        return Scenario(**fields)

    @property
    def grid(self) -> dict[str, list[FieldValue]]:
        """The swept fields and their values. Empty without a sweep."""
        grid = dict(self.settings["grid"])
        if "objective" in grid:
            grid["objective"] = [self._objective_named(name) for name in grid["objective"]]
        if "channel" in grid:
            grid["channel"] = [self._channel_named(name) for name in grid["channel"]]
        return grid

    def _channel_named(self, stored_name: str) -> str:
        """The channel model of a stored name, with its code if that is at hand."""
        return self.channel_models.get(stored_name) or ChannelName.from_file(stored_name)

    def _objective_named(self, stored_name: str) -> str:
        """The objective of a stored name, with its code if that is at hand. Code that a file names is never run."""
        return self.custom_objectives.get(stored_name) or from_file(stored_name)

    @functools.cached_property
    def scenarios(self) -> list[Scenario]:
        """The scenario at each point of the grid."""
        return grids.expand(self.base, self.grid)

    def fields(self, point: int) -> dict[str, FieldValue]:
        """The value of each swept field at one point."""
        return {name: getattr(self.scenarios[point], name) for name in self.grid}

    @property
    def agents(self) -> list[str]:
        """The agents' labels."""
        return list(self.settings["agents"])

    @property
    def stack_agents(self) -> list[str]:
        """The labels of the agents that configure the stack. The references are left out, being other hardware."""
        described = self.settings["agents"]
        return [label for label, description in described.items() if not description.get("other_hardware")]

    def marked(self, agent: str) -> str:
        """An agent's label as figures show it: followed by § for other hardware, and by ¶ for an oracle."""
        return agent + agent_marks(self.settings["agents"][agent])

    @property
    def metric(self) -> str:
        """The key of the figure that agents are ranked by: "reward", "sum_rate" or "objective"."""
        if all(scenario.tracking for scenario in self.scenarios):
            return "reward"
        if all(scenario.objective == "sum-rate" and scenario.weights is None for scenario in self.scenarios):
            return "sum_rate"
        return "objective"

    @property
    def own_figures(self) -> tuple[str, ...]:
        """The keys of the figures that the objectives define for themselves, in `Objective.figures`."""
        keys = (key for row in self.rows for key in row if key.startswith(FIGURE_PREFIX))
        return tuple(dict.fromkeys(keys))

    # Single rows.

    @functools.cached_property
    def _rows_by_point_and_agent(self) -> dict[tuple[int, str], list[Row]]:
        grouped = defaultdict(list)
        for row in self.rows:
            grouped[row["point"], row["agent"]].append(row)
        return grouped

    def _rows_of(self, agent: str, point: int) -> list[Row]:
        """An agent's rows at one point, in the order of the drops. An unknown label is refused."""
        return self._rows_by_point_and_agent[point, resolve_name("agent", agent, self.agents)]

    def row(self, agent: str, drop: int = 0, point: int = 0) -> Row:
        """The row of one agent on one drop, at one point."""
        require_whole("point", point, 0, len(self.scenarios) - 1)
        rows = self._rows_of(agent, point)
        return rows[require_whole("drop", drop, 0, self.settings["drops"] - 1)]

    def values(self, agent: str, figure: str, point: int = 0) -> dict[int, JsonValue]:
        """One entry of an agent's rows, on each drop.

        Args:
            agent: The agent's label.
            figure: Any key of a row, such as "sum_rate", "codes" or "error".
            point: The point of the grid.

        Returns:
            The entry by drop. Drops whose row lacks it are left out, such as those on which the agent failed.
        """
        return {row["drop"]: row[figure] for row in self._rows_of(agent, point) if figure in row}

    def solution(self, agent: str, drop: int = 0, point: int = 0) -> Solution:
        """What an agent found on one drop, at one point. For a tracking episode, that is its last step.

        Raises:
            InputError: If the row holds no codes or phases.
        """
        row = self.row(agent, drop, point)
        if "error" in row:
            raise InputError(f"{agent} failed on drop {drop}: {row['error']}")
        if row["agent"] not in self.stack_agents:
            raise InputError(f"{agent} is other hardware, and has no codes")
        if "powers" not in row:
            raise InputError(f"the benchmark ships the codes of {agent} for drop 0 only")
        codes = np.array(row["codes"]) if "codes" in row else None
        phases = np.array(row["phases"]) if codes is None else self.scenarios[point].code_phases[codes]
        powers, precoder = stored_transmission(row)
        return Solution(
            codes=codes,
            phases=phases,
            powers=powers,
            user_rates=np.array(row["user_rates"]),
            objective=row["objective"],
            history=np.array(row["history"]),
            figures={key.removeprefix(FIGURE_PREFIX): row[key] for key in row if key.startswith(FIGURE_PREFIX)},
            precoder=precoder,
        )

    def replay_mark(self, agent: str) -> str:
        """What a replay has shown of an agent: "does not repeat", "depends on the workers", or "" if all is well."""
        marks = (row["replay"] for row in self.rows if "replay" in row and row["agent"] == agent)
        return next(marks, "")

    def power_allocation(self, agent: str) -> str:
        """With which powers an agent's codes were scored: "best", "own", "equal" or "water-filling"."""
        label = resolve_name("agent", agent, self.agents)
        return self.settings["agents"][label]["options"].get(POWERS_ATTRIBUTE, BEST_POWERS)

    # Statistics over the drops.

    def estimate(self, agent: str, figure: str | None = None, point: int = 0) -> Estimate:
        """The mean of an agent's figure at one point, over the drops that it solved. By default that of `metric`."""
        values = self.values(agent, figure or self.metric, point)
        return Estimate.of(list(values.values()))

    def difference(self, agent: str, other: str, point: int = 0) -> Estimate:
        """The mean of `agent`'s `metric` less `other`'s at one point, paired over the drops that both solved."""
        values = self.values(agent, self.metric, point)
        other_values = self.values(other, self.metric, point)
        return Estimate.of([value - other_values[drop] for drop, value in values.items() if drop in other_values])

    @property
    def own_powers_differ(self) -> bool:
        """Whether any agent returned powers or a precoder that achieve something other than the best ones do."""
        return any(
            row[figure] != row[figure.removeprefix("own_")]
            for row in self.rows
            for figure in OWN_POWERS_FIGURES
            if figure in row
        )

    def estimate_with_own_powers(self, agent: str, figure: str | None = None, point: int = 0) -> Estimate:
        """The mean of a figure with the powers or the precoder that an agent returned, in place of the best ones.

        Args:
            agent: The agent's label.
            figure: "objective" or "sum_rate". By default `metric`.
            point: The point of the grid.

        Returns:
            An estimate whose mean is None unless the agent returned usable powers on every drop that it solved.
        """
        figure = figure or self.metric
        with_own_powers = self.values(agent, f"own_{figure}", point)
        if len(with_own_powers) != len(self.values(agent, figure, point)):
            return Estimate(None, None)
        return Estimate.of(list(with_own_powers.values()))

    def upper_bound(self, point: int = 0) -> float | None:
        """The mean upper bound on the sum rate at one point, in bit/s/Hz.

        It is None unless agents are ranked by the sum rate and every drop has a bound.
        """
        bound_by_drop: dict[int, float] = {}
        for agent in self.agents:
            bound_by_drop |= self.values(agent, "upper_bound", point)
        if self.metric != "sum_rate" or len(bound_by_drop) != self.settings["drops"]:
            return None
        return float(np.mean(list(bound_by_drop.values())))

    def summary(self) -> list[SummaryLine]:
        """The statistics of each agent at each point, as summary.csv holds them.

        Returns:
            One line for each point and agent. It has "point", the swept fields and "agent"; the mean of each figure
            and of the "difference" from the reference agent, each with its margin under `margin_key`; "failed", the
            number of failed drops; "optimises", "ignores" and perhaps "replay", from which the table's marks come; and
            "power_allocation".
        """
        figures = self._summarised_figures()
        own_powers_figures = OWN_POWERS_FIGURES if self.own_powers_differ else ()
        replay_marks = {agent: self.replay_mark(agent) for agent in self.agents}
        lines = []
        for point in range(len(self.scenarios)):
            for agent in self.agents:
                line = self._summary_line(agent, point, figures, own_powers_figures)
                if any(replay_marks.values()):
                    line["replay"] = replay_marks[agent]
                lines.append(line)
        return lines

    def _summarised_figures(self) -> list[str]:
        """The keys of the figures that these rows have, apart from those with the agents' own powers."""
        figures = list(FIGURES)
        if any(scenario.tracking for scenario in self.scenarios):
            figures += TRACKING_FIGURES
        if any("loss" in row for row in self.rows):
            figures += RESCORED_FIGURES
        return [*figures, *self.own_figures]

    def _summary_line(
        self, agent: str, point: int, figures: Sequence[str], own_powers_figures: Sequence[str]
    ) -> SummaryLine:
        """One line of `summary`, without its replay mark."""
        estimates = {figure: self.estimate(agent, figure, point) for figure in figures}
        for figure in own_powers_figures:
            estimates[figure] = self.estimate_with_own_powers(agent, figure.removeprefix("own_"), point)
        estimates["difference"] = self.difference(agent, self.settings["reference"], point)

        line: SummaryLine = {"point": point}
        line |= {name: value_text(value) for name, value in self.fields(point).items()}
        line["agent"] = agent
        for figure, estimate in estimates.items():
            key = _column_name(figure)
            line[key] = estimate.mean
            line[margin_key(key, figures)] = estimate.margin
        line["failed"] = len(self.values(agent, "error", point))
        line["optimises"] = self.scenarios[point].objective in self.settings["agents"][agent]["optimises"]
        ignored_by_drop = list(self.values(agent, "ignores", point).values())
        line["ignores"] = " ".join(ignored_by_drop[0]) if ignored_by_drop else ""
        line[POWER_ALLOCATION] = self.power_allocation(agent)
        return line

    # The table and its notes.

    def table(self) -> Table:
        """The comparison as a `Table` of plain text cells, which has `as_text()` and `as_latex()`."""
        first_errors = {row["agent"]: row for row in reversed(self.rows) if "error" in row}
        table = comparison(self.summary(), self.settings, self.metric, first_errors, self.own_figures)
        objective_notes = [
            f"Objective {name}: {scenario.objective.label}."
            for name, scenario in scenarios_by_custom_objective(self.scenarios).items()
            if scenario.objective.has_label
        ]
        return table._replace(notes=[*table.notes, *objective_notes, *self.remarks()])

    def remarks(self) -> list[str]:
        """The sentences under the table that say how the figures came about, each once."""
        remarks = list(self.notes.get("remarks", []))
        remarks += corrections(self.versions, self.scenarios, self.settings["agents"], self.rows)
        if any(scenario.speed_mps and scenario.knowledge == "instantaneous" for scenario in self.scenarios):
            remarks.append(_OUTDATED_CSI_REMARK)
        if not self.settings["channels"] and any(_has_equal_drops(scenario) for scenario in self.scenarios):
            remarks.append(_SAME_DROPS_REMARK)
        remarks += row_remarks(self.rows)
        return list(dict.fromkeys(remarks))

    def bound_text(self) -> str:
        """A note that gives the upper bound and says what it means, or "" if no point has one."""
        bound_by_point = [self.upper_bound(point) for point in range(len(self.scenarios))]
        bounds = [bound for bound in bound_by_point if bound is not None]
        if not bounds:
            return ""
        subject = "Upper bound"
        if self.stack_agents != self.agents:
            subject += " for the stack"
        if self.grid:
            subject += f" at {len(bounds)} of {len(self.scenarios)} points"
        lowest = f"{min(bounds):.2f}"
        highest = f"{max(bounds):.2f}"
        span = lowest if lowest == highest else f"{lowest} to {highest}"
        return (
            f"{subject}: {span} bit/s/Hz. These users share one covariance, so no phases can tell them apart, and the "
            "best sum rate serves one of them."
        )

    def _table_with_bound(self) -> Table:
        """The table, with `bound_text` as its last note if there is a bound."""
        table = self.table()
        bound_text = self.bound_text()
        return table._replace(notes=[*table.notes, bound_text]) if bound_text else table

    def __str__(self) -> str:
        """The table, in characters that the console can show."""
        return printable(self._table_with_bound().as_text())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """The table, for a notebook."""
        return html.table(self._table_with_bound())

    # Files.

    def save(self, folder: Path) -> None:
        """Write results.json, results.csv (a line for each row) and summary.csv into a folder."""
        summary = self.summary()
        content = {
            "settings": self.settings,
            "command": self.command,
            "versions": self.versions,
            "notes": self.notes,
            "summary": summary,
            "rows": self.rows,
        }
        write_json(folder / RESULTS_FILE, "results", content, indent=None)
        write_csv(folder / "results.csv", [self._csv_line(row) for row in self.rows])
        write_csv(folder / "summary.csv", summary)

    def _csv_line(self, row: Row) -> JsonDict:
        """A row as results.csv holds it: the swept fields come first, and the arrays are left out."""
        line = {}
        for name, value in self.fields(row["point"]).items():
            line[name] = value_text(value) if isinstance(value, tuple | OwnStack | None) else value
        for key, value in row.items():
            if not isinstance(value, list | None):
                line[_column_name(key)] = value
        return line


def load_results(path: str | Path) -> Results:
    """Read the results of an evaluation, from its folder or from the results.json in it."""
    file = Path(path)
    if file.is_dir():
        file = file / RESULTS_FILE
    content = read_json(file, "results")
    return Results(
        settings=content["settings"],
        command=content["command"],
        versions=content["versions"],
        rows=content["rows"],
        notes=content.get("notes", {}),
    )
