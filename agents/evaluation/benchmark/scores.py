"""The scores of a user's agents on the benchmark, and the table that shows them."""

import dataclasses
from typing import NamedTuple

from agents.evaluation import html
from agents.evaluation.aliases import JsonDict
from agents.evaluation.benchmark.shipped import YARDSTICK, Shipped
from agents.evaluation.benchmark.tasks import DEFAULT_SUITE, EVERY_TASK, VERSION
from agents.evaluation.comparison import MAX_ERROR_LENGTH, OWN_POWERS_NOTE, OWN_POWERS_TITLE
from agents.evaluation.results import Estimate, Results
from agents.evaluation.table import Table, duration, number_cell, printable
from agents.registry import EXPERT


class _Column(NamedTuple):
    """A column of estimates."""

    title: str
    """Its heading."""
    key: str
    """The key of its mean in one of `Benchmark.lines`."""
    number_format: str
    """A format specification."""


_OWN_POWERS_COLUMN = _Column(OWN_POWERS_TITLE, "own_powers", ".2f")
"""Shown only if an agent's own powers achieve something other than the best ones do."""
_ESTIMATE_COLUMNS = (
    _Column("Score", "score", ".1f"),
    _Column("Result", "result", ".2f"),
    _OWN_POWERS_COLUMN,
    _Column(f"vs {EXPERT}", "over_paper", "+.2f"),
    _Column("vs our best", "difference", "+.2f"),
)
"""The columns between the names and the times."""
_NAME_TITLES = ("Agent", "Task", "Our best")
"""The headings of the columns that say what a row is."""
_TIME_TITLES = ("Time", "Yardsticks")
"""The headings of the last columns: the time in seconds, and in multiples of the yardstick's."""


@dataclasses.dataclass(repr=False)
class Benchmark:
    """What `benchmark` returns. Printing it gives the table, and so does showing it in a notebook."""

    agents: list[str]
    """The labels of the user's agents."""
    results: dict[str, Results]
    """By task: the rows of the user's agents that could serve it, and then ours, with our times scaled."""
    shipped: dict[str, Shipped]
    """By task: our results as they ship, with the scale of the scores."""
    refusals: dict[tuple[str, str], str]
    """By (task, agent): the reason why that agent cannot serve that task."""
    yardstick: float
    """The time of the yardstick's solve on this machine, in seconds."""
    suite: str = DEFAULT_SUITE
    """The name of the suite that the tasks belong to."""

    def score(self, agent: str, task: str) -> Estimate:
        """An agent's score on a task: 0 for random codes, and 100 for our best agent when the task was frozen.

        Args:
            agent: The label of one of the user's agents, or of ours.
            task: The task's name.

        Returns:
            The score, which is linear in the mean result. Its mean is None unless the agent has solved every drop.
        """
        results = self.results[task]
        values = results.values(agent, results.metric) if agent in results.agents else {}
        if len(values) < EVERY_TASK[task].drops:
            return Estimate(None, None)
        floor = self.shipped[task].floor
        top = self.shipped[task].top
        return Estimate.of([100 * (value - floor) / (top - floor) for value in values.values()])

    def lines(self) -> list[JsonDict]:
        """The figures of each of the user's agents on each task, as scores.csv holds them.

        Returns:
            One line for each agent and task. If its "status" is "ok", it has the "score", the "result", and the paired
            differences from our best agent ("difference") and from the paper's optimiser ("over_paper"), each with
            its margin, and the time in "seconds" and in "yardsticks". Otherwise it has a "reason".
        """
        return [self._line(task, agent) for agent in self.agents for task in self.results]

    def _line(self, task: str, agent: str) -> JsonDict:
        """The one of `lines` for a task and an agent."""
        results = self.results[task]
        our_best = self.shipped[task].top_agent
        line: JsonDict = {"benchmark_version": VERSION, "agent": agent, "task": task, "our_best": our_best}
        if (task, agent) in self.refusals:
            return line | {"status": "cannot serve", "reason": self.refusals[task, agent]}
        errors = list(results.values(agent, "error").values())
        if errors:
            return line | {"status": f"failed on {len(errors)} drops", "reason": errors[0]}

        estimates = {
            "score": self.score(agent, task),
            "result": results.estimate(agent),
            "difference": results.difference(agent, our_best),
            "over_paper": results.difference(agent, EVERY_TASK[task].baseline),
        }
        with_own_powers = results.estimate_with_own_powers(agent)
        if with_own_powers.mean not in (None, estimates["result"].mean):
            estimates["own_powers"] = with_own_powers
        for key, estimate in estimates.items():
            line[key] = estimate.mean
            line[f"{key}_margin"] = estimate.margin
        seconds = results.estimate(agent, "seconds").mean or 0.0
        return line | {"seconds": seconds, "yardsticks": seconds / self.yardstick, "status": "ok"}

    def table(self) -> Table:
        """The table of scores, with a row for each of the user's agents and each task."""
        lines = self.lines()
        columns = list(_ESTIMATE_COLUMNS)
        notes = [self._legend()]
        if any("own_powers" in line for line in lines):
            notes.append(OWN_POWERS_NOTE)
        else:
            columns.remove(_OWN_POWERS_COLUMN)
        notes += dict.fromkeys(remark for results in self.results.values() for remark in results.remarks())
        for line in lines:
            if line["status"] != "ok":
                notes.append(f"{line['agent']} on {line['task']}: {line['reason'][:MAX_ERROR_LENGTH]}")
        header = [*_NAME_TITLES, *(column.title for column in columns), *_TIME_TITLES]
        rows = [self._table_row(line, columns) for line in lines]
        return Table(header, rows, notes, name_columns=len(_NAME_TITLES))

    def _table_row(self, line: JsonDict, columns: list[_Column]) -> list[str]:
        """The cells for one of `lines`. Without a score, its status takes the place of the numbers."""
        names = [self._marked_label(line["agent"]), line["task"], line["our_best"]]
        if line["status"] != "ok":
            empty_cells = [""] * (len(columns) + len(_TIME_TITLES) - 1)
            return [*names, line["status"], *empty_cells]
        estimates = [self._cell(line, column) for column in columns]
        return [*names, *estimates, duration(line["seconds"]), f"{line['yardsticks']:.3g}"]

    def _marked_label(self, agent: str) -> str:
        """An agent's label, followed by what a replay has shown of it on any task."""
        for results in self.results.values():
            mark = results.replay_mark(agent)
            if mark:
                return f"{agent} ({mark})"
        return agent

    def _cell(self, line: JsonDict, column: _Column) -> str:
        """The cell of one estimate."""
        if column.key in line:
            estimate = Estimate(line[column.key], line[f"{column.key}_margin"])
        else:  # the line has no "own_powers": they are the best ones, or the agent returned none
            estimate = self.results[line["task"]].estimate_with_own_powers(line["agent"])
        return number_cell(estimate.mean, estimate.margin, column.number_format)

    def _legend(self) -> str:
        """The first note under the table, which says how to read it."""
        edition = f"Benchmark version {VERSION}"
        if self.suite != DEFAULT_SUITE:
            edition += f", suite {self.suite}"
        baseline = f"{EXPERT} is the paper's optimiser with our cure for its stall"
        if "mobile" in self.results:
            baseline += "; on mobile it solves once, and holds"
        return (
            f"{edition}. Random codes score 0, and 100 is what our best agent reached when the task was frozen. "
            '"vs our best" takes that agent\'s current result. Results are in bit/s/Hz, with 95% intervals, '
            f"and differences are paired. A yardstick is one solve by {YARDSTICK} on sector, which took "
            f"{duration(self.yardstick)} here. Time is per solve, or per step on mobile. {baseline}."
        )

    def __str__(self) -> str:
        """The table, in characters that the console can show."""
        return printable(self.table().as_text())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        """The table, for a notebook."""
        return html.table(self.table())
