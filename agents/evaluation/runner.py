"""The one runner behind evaluations, sweeps, rescorings, the benchmark and the paper's figures.

`evaluate` turns a user's arguments into a `Study` and labelled agents. `run_study` then runs one trial for each point,
agent and drop, checks and stores each row as it arrives, and returns the `Results`.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from agents import registry
from agents.evaluation import contestants
from agents.evaluation.aliases import AgentDescription, AnyAgent, JsonDict, Row
from agents.evaluation.cautions import cautions_for
from agents.evaluation.copying import for_workers
from agents.evaluation.custom_objectives import scenarios_by_custom_objective
from agents.evaluation.objective_checks import ObjectiveChecks
from agents.evaluation.own_agents import runs_users_code
from agents.evaluation.references import references_for
from agents.evaluation.repeatability import ReplayChecks
from agents.evaluation.results import Results
from agents.evaluation.results_folder import ResultsFolder, RowKey, key_of, study_settings
from agents.evaluation.study import MAX_TRIALS, Study
from agents.evaluation.trials import Trial, run_trial
from agents.runs import folders, grids
from agents.runs.stored_code import own_code_values
from agents.runs.workers import Workers
from sim_env.errors import require_whole, resolve_name
from sim_env.files.channels import ChannelSource
from sim_env.objectives.naming import ObjectiveName
from sim_env.settings.scenario import Scenario
from sim_env.support.progress import Heartbeat


def evaluate(
    agents: str | Sequence[AnyAgent] | Mapping[str, AnyAgent],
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
    references: bool = False,
) -> Results:
    """Compare agents on the same seeded drops, which training cannot draw, with the same scorer.

    For example, `print(evaluate(["wmmse-admm", "random"], drops=10))` shows a table of two agents' sum rates.

    Args:
        agents: Names, run folders or objects, or a dict of them by label. An object needs `solve(problem)`, which
            returns a `Solution` or an (L, N) array, or SB3's `predict`. A model is played under the wrappers of its
            training env; see `Wrapped`.
        scenario: A `Scenario`, an env id, or a TOML file.
        drops: The number of drops. By default 100, or all of `channels`.
        seed: The seed that the drops, and the agents' seeds on each, are drawn from.
        grid: Values of scenario fields to sweep, such as `{"layers": range(1, 8)}`.
        channels: Your own drops, in place of the channel model.
        reference: The label of the agent that differences are taken from. By default the expert, `wmmse-admm`, or else
            the first agent.
        out: A folder for the results and the report. Work that it already holds is not repeated, except that one drop
            of each of your own agents is replayed as a check.
        overwrite: Start afresh, even if `out` holds an earlier evaluation.
        retry: Run again the trials that failed.
        workers: The number of local processes, or None for one on each core.
        scheduler: The address of a Dask scheduler to use instead.
        command: The command line, which the results record.
        on_progress: Called with the number of finished trials and the number in all.
        references: Add rows for other hardware: the bare antennas, and an RF chain for each atom.

    Returns:
        A row for each point, agent and drop, with their statistics. An agent's error on a drop is not raised. It is
        recorded in that row.

    Raises:
        InputError: If an argument is invalid, if an agent can serve no point, or if `out` was made with other settings,
            or with an agent, an objective or a channel model of yours that has changed since.
    """
    study = Study.of(grids.as_scenario(scenario), grid or {}, drops, seed, channels)
    agents_by_label = contestants.by_label(agents, study.seed)
    if out is not None and not overwrite:
        stored_descriptions = folders.stored_settings(Path(out)).get("agents", {})
        agents_by_label = contestants.as_stored(agents_by_label, stored_descriptions)
    contestants.require_some_point(agents_by_label, study.scenarios)
    other_hardware = references_for(study.scenarios, agents_by_label) if references else {}
    everyone = agents_by_label | other_hardware

    described = contestants.describe_all(agents_by_label, study.base, study.scenarios)
    described |= {label: hardware.description(study.scenarios) for label, hardware in other_hardware.items()}
    default_reference = registry.EXPERT if registry.EXPERT in agents_by_label else next(iter(agents_by_label))
    return run_study(
        study,
        described,
        reference=resolve_name("reference agent", reference or default_reference, everyone),
        agent_for=lambda label, point, drop: everyone[label],
        cautions=_warn_of_training_drops(study, agents_by_label),
        remarks=contestants.remarks(agents_by_label),
        out=out,
        overwrite=overwrite,
        retry=retry,
        workers=workers,
        scheduler=scheduler,
        command=command,
        on_progress=on_progress,
    )


def run_study(
    study: Study,
    described: dict[str, AgentDescription],
    reference: str,
    agent_for: Callable[[str, int, int], AnyAgent],
    cautions: Sequence[str] = (),
    *,
    remarks: Sequence[str] = (),
    out: str | Path | None = None,
    overwrite: bool = False,
    retry: bool = False,
    workers: int | None = 1,
    scheduler: str | None = None,
    command: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    report: bool = True,
    verdicts: dict[str, str | None] | None = None,
) -> Results:
    """Run the trials that `out` does not hold yet, and write the results.

    The arguments `out` to `on_progress` are those of `evaluate`.

    Args:
        study: The scenarios and the drops.
        described: The description of each agent, by label, in the order of the table.
        reference: The label of the agent that differences are taken from.
        agent_for: Gives the agent for a label, a point and a drop.
        cautions: Warnings that the caller has given, and that the report is to repeat.
        remarks: Sentences to stand under the table.
        report: Whether to draw the figures and write the report.
        verdicts: What replays have shown of the user's agents in earlier studies. See `ReplayChecks`.

    Returns:
        The stored rows and the new ones, ordered by point, then drop, then agent.
    """
    path = None if out is None else Path(out).absolute()  # an agent may change the working directory
    keys = _row_keys(study, list(described))
    notes: JsonDict = {
        "channels": getattr(study.own_channels, "description", ""),
        "cautions": [*cautions_for(study), *cautions],
    }
    probe_values = own_code_values(study.scenarios)  # empty unless an objective or a channel model is the user's own
    notes |= probe_values
    manifest: JsonDict = folders.manifest(study_settings(study, described, reference), command) | probe_values
    trials = _CheckedTrials(study, described, agent_for, verdicts)
    report_progress = on_progress or (lambda finished, total: None)

    with contextlib.ExitStack() as held:
        # Workers that an earlier call started may hold an older version of the user's code.
        needs_fresh_workers = bool(trials.users_agents or probe_values)
        pool = held.enter_context(Workers(workers, scheduler, fresh=needs_fresh_workers))

        # Take over the rows of an earlier run.
        folder = None
        done: dict[RowKey, Row] = {}
        if path:
            folder = held.enter_context(ResultsFolder.claimed(path, manifest, overwrite))
            done = folder.checked_rows(study, trials.replays, trials.objectives)
            folder.record_study(study, manifest)
            if retry:
                done = {key: row for key, row in done.items() if "error" not in row}
            if len(done) < len(keys):
                folder.record_versions(keeps_earlier_rows=bool(done))
            manifest = folder.manifest

        # Run the trials that are missing.
        if on_progress is None:
            held.enter_context(Heartbeat(lambda: f"evaluating: {len(done)}/{len(keys)}"))
        report_progress(len(done), len(keys))
        for row in trials.run([key for key in keys if key not in done], pool):
            if folder:
                folder.append(row)
            done[key_of(row)] = row
            trials.replays.warn_of(row)
            report_progress(len(done), len(keys))

        # Gather and save the results.
        if remarks or trials.replays.remarks:
            notes["remarks"] = [*remarks, *trials.replays.remarks]
        results = Results(
            settings=manifest["settings"],
            command=manifest["command"],
            versions=manifest["versions"],
            rows=[done[key] for key in keys],
            notes=notes,
            custom_objectives=_runnable_objectives(study, manifest["settings"]),
            channel_models={each.channel: each.channel for each in (study.base, *study.scenarios)},
        )
        if path:
            results.save(path)
        if path and report:
            from agents.evaluation.report import save_report  # Matplotlib is slow to load

            save_report(results, path, study.channels_of(0))
    return results


class _CheckedTrials:
    """Makes and runs the trials of a study, and passes each new row through the checks of the user's code.

    Args:
        study: The scenarios and the drops.
        labels: The agents' labels.
        agent_for: Gives the agent for a label, a point and a drop.
        verdicts: What replays have shown of the user's agents in earlier studies.

    Attributes:
        users_agents: The agents that run a user's code, by label.
        replays: The checks of those agents.
        objectives: The checks of the user's objectives.
    """

    def __init__(
        self,
        study: Study,
        labels: Iterable[str],
        agent_for: Callable[[str, int, int], AnyAgent],
        verdicts: dict[str, str | None] | None,
    ) -> None:
        self._study = study
        self._agent_for = agent_for
        agents = {label: agent_for(label, 0, 0) for label in labels}
        self.users_agents = {label: agent for label, agent in agents.items() if runs_users_code(agent)}
        self.replays = ReplayChecks(self.users_agents, self._trial_for, verdicts)
        self.objectives = ObjectiveChecks(study.scenarios, self._trial_for)

    def _trial_for(self, point: int, label: str, drop: int) -> Trial:
        study = self._study
        agent = self._agent_for(label, point, drop)
        return Trial(point, label, drop, study.seed, study.scenarios[point], agent, study.channels_of(drop))

    def run(self, keys: Sequence[RowKey], pool: Workers) -> Iterator[Row]:
        """Run the trials with these keys on a pool, and yield their checked rows in the order of arrival."""
        if not keys:
            return
        trials = (self._trial_for(point, label, drop) for point, label, drop in keys)
        if pool.elsewhere:
            packed = {label: for_workers(agent) for label, agent in self.users_agents.items()}
            trials = (trial._replace(agent=packed.get(trial.label, trial.agent)) for trial in trials)
        for row in pool.map(run_trial, trials):
            if pool.elsewhere:
                self.objectives.check_worker(row)
            yield self.replays.checked(row, from_worker=pool.elsewhere)


def _row_keys(study: Study, labels: Sequence[str]) -> list[RowKey]:
    """The keys of all trials of a study, in the order of their rows. A study with too many is refused."""
    points = len(study.scenarios)
    require_whole("points × agents × drops", points * len(labels) * study.drops, 1, MAX_TRIALS)
    return [(point, label, drop) for point in range(points) for drop in range(study.drops) for label in labels]


def _warn_of_training_drops(study: Study, agents: Mapping[str, AnyAgent]) -> list[str]:
    """Warn of each policy that was trained on some of the user's own drops, and return the warnings."""
    evaluated_on = set(study.drop_fingerprints)
    cautions = []
    for label, agent in agents.items():
        if not isinstance(agent, registry.POLICIES):
            continue
        shared = len(evaluated_on & set(agent.about.get("channels", ())))
        if shared:
            caution = f"{label} was trained on {shared} of these drops; --channel-drops (drops=) keeps the two apart"
            warnings.warn(caution, UserWarning, stacklevel=3)
            cautions.append(caution)
    return cautions


def _runnable_objectives(study: Study, settings: JsonDict) -> dict[str, str]:
    """The study's custom objectives with their code, under the names that the stored settings have for them.

    Those names end in a digest, and that of a folder from an earlier release may differ from the current one.
    """
    custom = scenarios_by_custom_objective([study.base, *study.scenarios])
    stored_names = [settings["scenario"]["objective"], *dict(settings["grid"]).get("objective", ())]
    objectives = [study.base.objective, *study.grid.get("objective", ())]
    return {
        stored_name: ObjectiveName(stored_name, objective.require_runnable())
        for stored_name, objective in zip(stored_names, objectives, strict=True)
        if objective in custom and objective.runnable
    }
