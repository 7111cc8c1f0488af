"""Write the docs' tables from the benchmark's shipped results, the agents' declared abilities and the code.

Run as: python -m benchmarks.tables
In a page, a table stands between the lines `<!-- table: NAME -->` and `<!-- end -->`. `TABLES` gives the function that
writes each. A test fails if a page differs from what this script would write.
"""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from agents.abilities import Abilities
from agents.evaluation.benchmark.shipped import read_shipped
from agents.evaluation.benchmark.tasks import EVERY_TASK, PUBLISHED_BASELINES, SUITES, TASKS
from agents.evaluation.results import Estimate, Results
from agents.evaluation.table import duration
from agents.registry import AGENTS, ALIASES, RETIRED, make
from benchmarks import markdown, reference_tables
from sim_env.settings.pairs import FEATURES, OWN_CHANNELS, REFERENCES, REFUSED
from sim_env.settings.scenario import IMPAIRMENTS

ROOT = Path(__file__).parents[1]
"""The repository's root."""
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
"""The pages that may hold tables."""
HEADLINE_AGENTS = {
    "wmmse-admm": "the paper's optimiser, with its stall cured",
    "greedy": "a tuned rule on the observation",
    "ppo": "a policy that the optimiser taught and PPO trained",
    "anneal": "simulated annealing",
    "message-passing": "our best solver with nothing learnt",
    "unfolded-untrained": "shorter runs of that solver, before training",
    "unfolded-schedule": "the same, with a learned schedule",
    "unfolded": "the same, with learned networks too",
}
"""The agents in the README's table, each with its description."""
COMPARED_AGENTS = (
    ("message-passing", "anneal"),
    ("unfolded", "message-passing"),
    ("unfolded", "unfolded-schedule"),
    ("unfolded-schedule", "unfolded-untrained"),
    ("belief-ppo", "anneal"),
    ("belief-ppo", "belief-greedy"),
    ("ppo", "wmmse-admm"),
    ("ppo", "greedy"),
    ("imitation", "wmmse-admm"),
)
"""The pairs of agents whose difference is shown, as the first minus the second."""
STILL_TASKS = [name for name, task in TASKS.items() if not task.scenario.tracking]
"""The benchmark's tasks whose users do not move."""
_TABLE_PATTERN = re.compile(r"(?P<start><!-- table: (?P<name>\w+) -->\n).*?(?P<end><!-- end -->)", re.DOTALL)
"""A table in a page, with the two comments around it."""


@functools.cache
def _results(task: str) -> Results:
    """The shipped results of a task."""
    return read_shipped(task).results


def _interval(estimate: Estimate, signed: bool = False) -> str:
    """An estimate as "mean ± margin". If `signed`, a positive mean has a plus sign."""
    mean = f"{estimate.mean:+.2f}" if signed else f"{estimate.mean:.2f}"
    return f"{mean} ± {estimate.margin:.2f}".replace("-", "−")


def _mean_time(task: str, agent: str) -> str:
    """An agent's mean time on a task, with its unit."""
    return duration(_results(task).estimate(agent, "seconds").mean)


def headline() -> str:
    """The README's table: the main agents on the paper's channel and on sector, and a note on phase errors."""
    rows = [
        [
            f"`{agent}`, {description}",
            _interval(_results("paper").estimate(agent)),
            _interval(_results("sector").estimate(agent)),
            _mean_time("sector", agent),
        ]
        for agent, description in HEADLINE_AGENTS.items()
    ]
    impaired = _interval(_results("phase-error").estimate("message-passing"))
    note = (
        "\nThese rates are for ideal hardware. With 5° of phase error, `message-passing` reaches "
        f"{impaired} on the sector channel.\n"
    )
    return markdown.table(["agent", "the paper's channel", "sector channel", "time of a solve"], rows) + note


def rates() -> str:
    """Every agent on every task with still users. ‡ marks an agent that ignores some of a task's settings."""

    def cell(task: str, agent: str) -> str:
        if agent not in TASKS[task].agents:
            return ""
        results = _results(task)
        mark = " ‡" if results.values(agent, "ignores") else ""
        return _interval(results.estimate(agent)) + mark

    rows = []
    for agent in TASKS["sector"].agents:
        cells = [cell(task, agent) for task in STILL_TASKS]
        users_served = _results("sector").estimate(agent, "users_served").mean
        rows.append([f"`{agent}`", *cells, f"{users_served:.1f}", _mean_time("sector", agent)])
    return markdown.split_table(
        ["agent", *(f"`{task}`" for task in STILL_TASKS), "users served on `sector`", "time on `sector`"],
        rows,
        columns=3,
    )


def differences() -> str:
    """The paired differences of `COMPARED_AGENTS` on every task with still users."""
    rows = []
    for agent, other in COMPARED_AGENTS:
        cells = [_interval(_results(task).difference(agent, other), signed=True) for task in STILL_TASKS]
        rows.append([f"`{agent}` − `{other}`", *cells])
    return markdown.split_table(["difference", *(f"`{task}`" for task in STILL_TASKS)], rows)


def published() -> str:
    """The published baselines with their own powers and with the best, beside the paper's optimiser and our solver."""
    names = [name for name, task in EVERY_TASK.items() if PUBLISHED_BASELINES[0] in task.agents]
    names.sort(key=lambda name: name not in TASKS)
    labelled = [(agent, powers) for agent in PUBLISHED_BASELINES for powers in ("own", "best")]
    rows = []
    for agent, powers in [*labelled, ("wmmse-admm", "best"), ("message-passing", "best")]:
        label = agent if powers == "best" else f"{agent}:powers={powers}"
        cells = [_interval(_results(name).estimate(label)) for name in names]
        rows.append([f"`{agent}`", powers, *cells, _mean_time("sector", label)])
    return markdown.table(["agent", "powers", *(f"`{name}`" for name in names), "time on `sector`"], rows)


def mobile() -> str:
    """Every agent on the task with moving users."""
    results = _results("mobile")
    reference = "anneal:mode=track"
    rows = [
        [
            f"`{agent}`",
            _interval(results.estimate(agent)),
            "" if agent == reference else _interval(results.difference(agent, reference), signed=True),
            f"{results.estimate(agent, 'users_served').mean:.1f}",
            f"{results.estimate(agent, 'switches').mean:.1f}",
            _mean_time("mobile", agent),
        ]
        for agent in results.agents
    ]
    return markdown.table(
        ["agent", "reward", "over `anneal`, paired", "served", "switches a step", "time a step"], rows
    )


def tasks() -> str:
    """The benchmark's tasks, each with the results that score 0 and 100 on it."""
    rows = []
    for name, task in TASKS.items():
        shipped = read_shipped(name)
        top = f"{shipped.top:.2f}, `{shipped.top_agent}`"
        rows.append([f"`{name}`", task.about, str(task.drops), f"{shipped.floor:.2f}", top])
    return markdown.table(["task", "system", "drops", "scores 0", "scores 100"], rows)


def systems() -> str:
    """Every agent on the systems suite. † marks one that optimises another objective, and ¶ marks the oracle."""
    suite = SUITES["systems"]

    def cell(task: str, label: str) -> str:
        if label not in suite[task].agents:
            return ""
        results = _results(task)
        summary = next(line for line in results.summary() if line["agent"] == label)
        mark = "" if summary["optimises"] or label == "random" else " †"
        return _interval(results.estimate(label)) + mark

    rows = []
    labels = dict.fromkeys(label for task in suite.values() for label in task.agents)
    for label in labels:
        name = ALIASES.get(label, label)  # the shipped results hold the oracle under its other name
        mark = " ¶" if name == "oracle" else ""
        rows.append([f"`{name}`{mark}", *(cell(task, label) for task in suite)])
    headings = [f"`{name}`, {task.drops} drops" for name, task in suite.items()]
    return markdown.split_table(["agent", *headings], rows, columns=3)


def pairs() -> str:
    """The pairs of features that are refused together, after a sentence that lists all features."""
    refused_with: dict[str, list[str]] = {}
    for first, second in REFUSED:
        refused_with.setdefault(first, []).append(second)
    rows = [[feature, ", ".join(others)] for feature, others in refused_with.items()]
    table = markdown.table(["feature", "cannot be combined with"], rows)
    features = ", ".join([*FEATURES, OWN_CHANNELS, REFERENCES])
    return f"Any two of these work together, unless the table names them: {features}.\n\n{table}"


def _subset_text(subset: Sequence[str], everything: Sequence[str]) -> str:
    """A subset of names as "all", as "none" or as a list."""
    if set(subset) == set(everything):
        return "all"
    return markdown.code_list(subset) or "none"


def _ability_cells(declared: Abilities) -> tuple[str, ...]:
    """An agent's cells in the table of `abilities`, without its name."""
    if declared.systems:
        other_systems = "all"
    elif declared.refuses_systems:
        other_systems = "refused"
    else:
        other_systems = "ignored"
    impairments = () if declared.assumes_ideal else declared.impairments
    return (
        _subset_text(declared.objectives, Abilities().objectives),
        _subset_text(impairments, IMPAIRMENTS),
        other_systems,
        "no" if declared.refuses_continuous else "yes",
        markdown.code_list(declared.needs) or "the problem",
    )


def abilities() -> str:
    """The scenarios that each agent declares it is made for. Agents that declare the same share a row."""
    agents_by_cells: dict[tuple[str, ...], list[str]] = {}
    for name in AGENTS:
        if name not in RETIRED.values():
            cells = _ability_cells(make(name).abilities)
            agents_by_cells.setdefault(cells, []).append(name)
    rows = [[markdown.code_list(names), *cells] for cells, names in agents_by_cells.items()]
    return markdown.table(["agent", "objectives", "impairments", "precoder, band", "`bits=None`", "reads"], rows)


TABLES: dict[str, Callable[[], str]] = {
    table.__name__: table
    for table in (
        *(headline, rates, differences, published, mobile, tasks, abilities, pairs, systems),
        *(reference_tables.settings, reference_tables.command_flags, reference_tables.shared_flags),
    )
}
"""The function that writes each table, by the name that the pages use."""


def refreshed(text: str) -> str:
    """The text of a page, with each of its tables written anew."""

    def rewritten(match: re.Match[str]) -> str:
        write_table = TABLES[match["name"]]
        return match["start"] + write_table() + "\n" + match["end"]

    return _TABLE_PATTERN.sub(rewritten, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
