"""The one runner behind evaluations, sweeps and the paper's figures."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from agents import registry
from agents.runs import folders, grids
from agents.base import MAX_SEED, Agent
from agents.evaluation import journal
from agents.evaluation.results import Results
from agents.evaluation.trials import Trial, run_trial
from agents.learning.policy import Policy
from agents.runs.workers import Workers
from sim_env.errors import InputError, require_known, require_whole
from sim_env.files.channels import ChannelSource, drops_for, fingerprint
from sim_env.files.scenarios import save_scenario
from sim_env.files.tensors import digest
from sim_env.problem import stack_of
from sim_env.scenario import OBJECTIVES, Scenario

USUAL_DROPS = 100
MAX_TRIALS = 10**7
_FIGURES = [
    f"{stem}.{kind}" for stem in ("comparison", "sweep", "distribution", "time", "beams") for kind in ("png", "pdf")
]
_FILES = (
    "results.json",
    "results.csv",
    "summary.csv",
    "table.tex",
    "report.html",
    "scenario.toml",
    journal.JOURNAL_FILE,
    *_FIGURES,
)


def _contestants(agents: Any, scenarios: list[Scenario]) -> dict[str, Any]:
    """The agents by label. One that can serve no point at all is refused before any work."""
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",")]
    if not isinstance(agents, Mapping):
        labels = [str(agent) if isinstance(agent, str | Path) else type(agent).__name__ for agent in agents]
        if len(set(labels)) < len(labels):
            raise InputError(f"an agent is listed twice in {labels}; from Python, a dict gives each its own label")
        agents = dict(zip(labels, agents, strict=True))
    if not agents:
        raise InputError("name at least one agent")
    made = {str(k): registry.make(agent) if isinstance(agent, str | Path) else agent for k, agent in agents.items()}
    for label, agent in made.items():
        if not hasattr(agent, "predict") and (scenarios[0].tracking or not hasattr(agent, "solve")):
            raise InputError(f"{label} needs predict(observation, ...), or solve(problem) if users stand still")
        refusals = []
        for scenario in scenarios if isinstance(agent, Agent) else ():
            try:
                agent.check(scenario)
            except InputError as error:
                refusals.append(error)
        if len(refusals) == len(scenarios):
            raise InputError(f"{label}: {refusals[0]}")
    return made


def _describe(agent: Any, scenario: Scenario) -> dict[str, Any]:
    if not isinstance(agent, Agent):
        tensors = agent.policy.state_dict() if hasattr(getattr(agent, "policy", None), "state_dict") else {}
        options = {"weights": digest({k: v.cpu().numpy() for k, v in tensors.items()})[:16]} if tensors else {}
        return {"class": type(agent).__name__, "options": options, "optimises": list(OBJECTIVES)}
    optimised = [name for name in OBJECTIVES if agent.optimises(scenario.replace(objective=name, weights=None))]
    return {"class": type(agent).__name__, "options": agent.options(), "optimises": optimised}


def _cautions(scenarios: list[Scenario], agents: dict[str, Any], drop_names: list[str]) -> list[str]:
    """Give each warning once, and return them for the report."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for scenario in scenarios:
            stack_of(scenario)
    del caught[1:]  # a sweep would repeat it for every geometry
    for label, agent in agents.items():
        if isinstance(agent, Policy) and (seen := len(set(agent.about.get("channels", ())) & set(drop_names))):
            text = f"{label} was trained on {seen} of these drops; --channel-drops (drops=) keeps the two apart"
            caught.append(warnings.WarningMessage(UserWarning(text), UserWarning, "", 0))
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)
    return [str(warning.message) for warning in caught]


def evaluate(
    agents: str | Sequence[Any] | Mapping[str, Any],
    scenario: Scenario | str = "SIM-Downlink-v0",
    *,
    drops: int | None = None,
    seed: int = 0,
    grid: grids.Grid | None = None,
    channels: ChannelSource | None = None,
    reference: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    retry: bool = False,
    workers: int | None = 1,
    scheduler: str | None = None,
    command: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Compare agents on the same seeded drops, which training cannot draw, with the same scorer.

    Args:
        agents: Names, run folders or objects, or a dict of them by label. An object needs
            `solve(problem)`, returning a `Solution` or an (L, N) array, or SB3's `predict`.
        scenario: A `Scenario`, or an env id.
        drops: By default 100, or all of `channels`.
        grid: Values of scenario fields to sweep, such as `{"layers": range(1, 8)}`.
        channels: Your own drops, in place of the channel model.
        reference: The agent that differences are taken from. By default the expert, or else the first.
        out: A folder for the results and the report. Work that it already holds is not repeated.
        overwrite: Start afresh, even if `out` holds an earlier evaluation.
        retry: Run again the trials that failed.
        workers: Local processes, or None for one on each core.
        scheduler: Address of a Dask scheduler to use instead.
        command: The command line, for the record.
        on_progress: Called with the number of finished trials and the number in all.
    """
    base = grids.as_scenario(scenario)
    values = grids.values_of(grids.expand(base, grid or {}), grid or {})
    scenarios = grids.expand(base, values)
    contestants = _contestants(agents, scenarios)
    reference = reference or (registry.EXPERT if registry.EXPERT in contestants else next(iter(contestants)))
    require_known("reference agent", reference, contestants)
    own = None
    for each in scenarios if channels is not None else ():
        own = drops_for(each, own or channels)  # type: ignore[arg-type]
    count = require_whole("drops", (len(own) if own else USUAL_DROPS) if drops is None else drops, 1, MAX_TRIALS)
    if own and count > len(own):
        raise InputError(f"drops is {count}, but the channels hold only {len(own)}")
    total = require_whole("points × agents × drops", len(scenarios) * len(contestants) * count, 1, MAX_TRIALS)
    drop_names = [fingerprint(drop) for drop in own[:count]] if own else []
    settings = {
        "scenario": dataclasses.asdict(base),
        "grid": list(values.items()),
        "agents": {label: _describe(agent, base) for label, agent in contestants.items()},
        "reference": reference,
        "drops": count,
        "seed": require_whole("seed", seed, 0, MAX_SEED),
        "channels": digest({}, drop_names)[:16] if own else None,
    }
    cautions = _cautions(scenarios, contestants, drop_names)
    manifest = folders.manifest(settings, command)
    folder = None if out is None else Path(out)
    with contextlib.ExitStack() as held:
        pool = held.enter_context(Workers(workers, scheduler))
        done = {}
        if folder:
            claim = folders.claim(folder, "evaluation", manifest, _FILES, resume=True, overwrite=overwrite)
            manifest = held.enter_context(claim)
            save_scenario(base, folder / "scenario.toml")
            done = {(row["point"], row["agent"], row["drop"]): row for row in journal.read_journal(folder)}
            done = {key: row for key, row in done.items() if not (retry and "error" in row)}
        keys = [(p, label, drop) for p in range(len(scenarios)) for drop in range(count) for label in contestants]
        trials = (
            Trial(point, label, drop, seed, scenarios[point], contestants[label], own[drop] if own else None)
            for point, label, drop in keys
            if (point, label, drop) not in done
        )
        progress = on_progress or (lambda finished, total: None)
        progress(len(done), total)
        for row in pool.map(run_trial, trials) if len(done) < total else ():
            if folder:
                journal.append(folder, row)
            done[row["point"], row["agent"], row["drop"]] = row
            progress(len(done), total)
        results = Results(manifest["settings"], manifest["command"], manifest["versions"], [done[key] for key in keys])
        if folder:
            from agents.evaluation.report import save_report  # Matplotlib is slow to load

            results.save(folder)
            save_report(results, folder, own[0] if own else None, cautions)
    return results
