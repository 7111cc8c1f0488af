"""Running an agent on the benchmark, and its scores beside ours."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from agents.evaluation import contestants
from agents.evaluation.benchmark import shipped as shipped_results
from agents.evaluation.benchmark.shipped import YARDSTICK, Shipped
from agents.evaluation.benchmark.tasks import TASKS, VERSION, chosen
from agents.evaluation.results import Estimate, Results
from agents.evaluation.table import Table, duration, printable
from agents.runs import folders
from sim_env.files.storage import write_csv

_FILES = ("report.html", "scores.csv", "table.tex")
_CHECKED_DROPS = 1


@dataclasses.dataclass(repr=False)
class Benchmark:
    """What `benchmark` returns. Printing it gives the table.

    Attributes:
        results: For each task, the user's agents that could serve it, then ours with their times scaled.
        refusals: Why an agent cannot serve a task, by (task, agent).
        yardstick: Seconds of the yardstick's solve on this machine.
    """

    agents: list[str]
    results: dict[str, Results]
    shipped: dict[str, Shipped]
    refusals: dict[tuple[str, str], str]
    yardstick: float

    def score(self, agent: str, task: str) -> Estimate:
        """0 for random codes, and 100 for our best agent when the set was frozen. None if any drop is unsolved."""
        results, anchors = self.results[task], self.shipped[task]
        values = results.values(agent, results.metric).values() if agent in results.agents else []
        if len(values) < TASKS[task].drops:
            return Estimate(None, None)
        return Estimate.of([100 * (value - anchors.floor) / (anchors.top - anchors.floor) for value in values])

    def lines(self) -> list[dict[str, Any]]:
        """The figures of each of the user's agents on each task, as scores.csv holds them."""
        return [self._line(task, agent) for agent in self.agents for task in self.results]

    def _line(self, task: str, agent: str) -> dict[str, Any]:
        results, best = self.results[task], self.shipped[task].top_agent
        line: dict[str, Any] = {"benchmark_version": VERSION, "agent": agent, "task": task, "our_best": best}
        if (task, agent) in self.refusals:
            return line | {"status": "cannot serve", "reason": self.refusals[task, agent]}
        if errors := list(results.values(agent, "error").values()):
            return line | {"status": f"failed on {len(errors)} drops", "reason": errors[0]}
        estimates = {
            "score": self.score(agent, task),
            "result": results.estimate(agent),
            "difference": results.difference(agent, best),
        }
        for name, (mean, margin) in estimates.items():
            line |= {name: mean, f"{name}_margin": margin}
        seconds = results.estimate(agent, "seconds").mean or 0.0
        return line | {"seconds": seconds, "yardsticks": seconds / self.yardstick, "status": "ok"}

    def table(self) -> Table:
        """A row for each of the user's agents and each task."""
        rows, reasons = [], []
        for line in self.lines():
            cells = [line["status"], "", "", "", ""]
            if line["status"] == "ok":
                forms = {"score": ".1f", "result": ".2f", "difference": "+.2f"}
                cells = [
                    f"{line[key]:{form}} ± {line[key + '_margin']:{form.strip('+')}}" for key, form in forms.items()
                ]
                cells += [duration(line["seconds"]), f"{line['yardsticks']:.3g}"]
            else:
                reasons.append(f"{line['agent']} on {line['task']}: {line['reason'][:300]}")
            rows.append([line["agent"], line["task"], line["our_best"], *cells])
        header = ["Agent", "Task", "Our best", "Score", "Result", "vs our best", "Time", "Yardsticks"]
        note = (
            f"Benchmark version {VERSION}. Random codes score 0, and our best agent 100. Results are in bit/s/Hz, with "
            f"95% intervals, and differences are paired. A yardstick is one solve by {YARDSTICK} on sector, which took "
            f"{duration(self.yardstick)} here. Time is per solve, or per step on mobile."
        )
        return Table(header, rows, [note, *reasons], 3)

    def __str__(self) -> str:
        return printable(self.table().as_text())


def _beside(own: Results | None, ours: Shipped, yardstick: float) -> Results:
    """One evaluation of the user's agents and ours, with our times as this machine would take them."""
    stored = ours.results
    rows = [row | {"seconds": row["seconds"] * yardstick / ours.yardstick} for row in stored.rows]
    described = (own.settings["agents"] if own else {}) | stored.settings["agents"]
    settings = stored.settings | {"agents": described, "reference": ours.top_agent}
    return Results(settings, None, (own or stored).versions, (own.rows if own else []) + rows)


def benchmark(
    agents: Any,
    out: str | Path | None = None,
    *,
    tasks: str | Iterable[str] | None = None,
    command: str | None = None,
    on_task: Callable[[str], None] | None = None,
    **options: Any,
) -> Benchmark:
    """Run your agents on the frozen tasks, and score them against the shipped results of ours.

    Args:
        agents: As for `evaluate`. One that cannot serve a task is shown as such.
        out: A folder for the report and the results. Work that it already holds is not repeated.
        tasks: Some of the tasks' names. By default all.
        on_task: Called with each task's name as it starts.
        **options: `overwrite`, `retry`, `workers`, `scheduler` and `on_progress`, as for `evaluate`.
    """
    names, ours = chosen(tasks), {label for task in TASKS.values() for label in task.agents}
    made = {label + " (yours)" * (label in ours): agent for label, agent in contestants.by_label(agents).items()}
    with contextlib.ExitStack() as held:
        if out is not None:
            manifest, overwrite = folders.manifest({"version": VERSION}, command), options.get("overwrite", False)
            held.enter_context(
                folders.claim(Path(out), "benchmark", manifest, _FILES, resume=True, overwrite=overwrite)
            )
        yardstick = shipped_results.yardstick_seconds(options.get("workers", 1), options.get("scheduler"))
        outcome = Benchmark(list(made), {}, {}, {}, yardstick)
        for name in names:
            if on_task:
                on_task(name)
            _run(outcome, name, made, {"out": out and Path(out) / name / "own", "command": command, **options})
        if out is not None:
            from agents.evaluation.benchmark.report import save_report  # Matplotlib is slow to load

            write_csv(Path(out) / "scores.csv", outcome.lines())
            save_report(outcome, Path(out), command)
    return outcome


def _run(outcome: Benchmark, task: str, agents: dict[str, Any], options: dict[str, Any]) -> None:
    ours = outcome.shipped[task] = shipped_results.read_shipped(task)
    shipped_results.require_frozen(task, ours.results, _CHECKED_DROPS)
    for label, agent in agents.items():
        if reason := contestants.refusal(agent, TASKS[task].scenario):
            outcome.refusals[task, label] = reason
    able = {label: agent for label, agent in agents.items() if (task, label) not in outcome.refusals}
    own = shipped_results.run_task(task, able, **options) if able else None
    outcome.results[task] = _beside(own, ours, outcome.yardstick)
