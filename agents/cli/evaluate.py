"""The command `evaluate.py`, which is installed as `sim-evaluate`, and its subcommands.

Without a subcommand it is `Compare`. Each class turns its flags into one call of `agents.evaluation` or of
`sim_env.files`, and prints the outcome. The `command` that its `run` takes is the command line, which results record.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from agents import registry
from agents.cli import parsing, shell
from agents.cli.options import Changes, Execution, System
from agents.cli.values import SettingsGrid, parse_grid
from agents.evaluation.benchmark import rebuilding
from agents.evaluation.benchmark import tasks as benchmark_tasks
from agents.evaluation.benchmark.run import benchmark
from agents.evaluation.rescoring import rescore
from agents.evaluation.results import load_results
from agents.evaluation.runner import evaluate
from agents.runs import folders
from sim_env.errors import InputError, resolve_name
from sim_env.files import tr38901
from sim_env.files.export import export_solution
from sim_env.settings.scenario import Scenario


class Runnable(Protocol):
    """A command whose flags have been filled in."""

    def run(self, command: str) -> None:
        """Do the work, and print the outcome."""


def _default_agents(scenario: Scenario, out: Path | None) -> list[str]:
    """The agents that are compared on a scenario if `--agents` is left out. The folder `out` keeps its labels."""
    if scenario.has_reports:
        stored_labels = folders.stored_settings(out).get("agents", {}) if out else {}
        oracle = "told-the-truth" if "told-the-truth" in stored_labels else "oracle"
        return ["wmmse-admm", "message-passing", "hill-climbing", "calibrate", oracle]
    if scenario.tracking:
        names = ["wmmse-admm", "wmmse-admm:mode=hold", "anneal:mode=track", "greedy"]
    else:
        names = ["random", "wmmse-admm-plain", "wmmse-admm", "greedy"]
    if scenario.bits is not None:  # the shipped policy sets codes, and not continuous phases
        names.append("ppo")
    return names


def _print_outcome(outcome: object, out: Path | None) -> None:
    """Print where the report is, and then the table of some results."""
    print(f"Report: {out / 'report.html'}\n" if out else "Nothing is saved without --out.\n")
    print(outcome)


@dataclass
class Compare:
    """Compare agents, which are optimisers or trained policies, on the same seeded drops, and print a table of their
    rates. A drop is one random placement of the users, with its channel statistics. For example:

        python evaluate.py --agents wmmse-admm,ppo --drops 20 --out results/first

    A first word chooses a subcommand instead. Each has its own --help:

        sweep       compare agents over a grid of settings
        benchmark   score your agents against ours on fixed tasks
        rescore     score an evaluation's solutions on a changed system
        export      write one solution as a .npz, .mat or .csv file
        channels    write channel covariances of a 3GPP model
        paper       repeat the paper's three experiments
    """

    out: Path | None = None
    """The folder for the results and the report. Work that it already holds is not repeated. Without it, nothing is
    saved."""
    agents: str | None = None
    """The agents, with commas between them. The paper's optimiser: wmmse-admm (the expert), wmmse-admm-plain and
    algorithm-1. Published baselines: projected-gradient, successive-refinement, codebook. Other optimisers: random,
    greedy, sdr, gradient, anneal, message-passing, belief-greedy, exhaustive. Shipped policies: imitation, ppo,
    belief-ppo, unfolded, and its controls unfolded-schedule and unfolded-untrained. For the testbed: calibrate,
    hill-climbing, oracle. Your own: a run folder of train.py, or file.py:Class. Options follow colons, as in
    anneal:effort=4. Every agent has the option powers=best, own, equal or water-filling, which says how its codes are
    scored. By default a few that suit the scenario."""
    drops: int | None = None
    """The number of drops. By default 100, or all that --channels holds."""
    seed: int = 0
    """The seed of the drops and of the agents' randomness."""
    reference: str | None = None
    """The agent that the table's differences are taken from. By default wmmse-admm, or else the first."""
    retry: bool = False
    """Run again the trials in --out that failed. A trial is one agent on one drop."""
    system: System = field(default_factory=System)
    execution: Execution = field(default_factory=Execution)
    references: bool = False
    """Add rows for other hardware on the same drops: the antennas without a stack, and an RF chain for each atom."""

    def run(self, command: str, grid: SettingsGrid | None = None) -> None:
        """Evaluate, at every point of the `grid` if there is one, and print the table."""
        scenario, channels = self.system.build(grid)
        with shell.progress_bar("Evaluating") as update:
            results = evaluate(
                _default_agents(scenario, self.out) if self.agents is None else self.agents,
                scenario,
                drops=self.drops,
                seed=self.seed,
                grid=grid,
                channels=channels,
                reference=self.reference,
                out=self.out,
                references=self.references,
                retry=self.retry,
                command=command,
                on_progress=update,
                **vars(self.execution),
            )
        _print_outcome(results, self.out)
        if all("error" in row for row in results.rows):
            raise InputError("every trial failed")


@dataclass
class Sweep(Compare):
    """Compare agents at every point of a grid of settings, on the same seeded drops. It needs --grid and --out:

        python evaluate.py sweep --grid layers=1..7 bits=1,2 --agents wmmse-admm,anneal --out results/grid

    A drop is one random placement of the users, with its channel statistics.
    """

    grid: tuple[str, ...] = ()
    """The settings to sweep, each with its values, such as layers=1..7 bits=1,2,none atoms=49,7x10. Every combination
    is evaluated. The first setting is the plots' x axis."""

    def run(self, command: str, grid: SettingsGrid | None = None) -> None:
        """Evaluate over the grid of `--grid`, and print the table. The argument `grid` is not used."""
        if not self.grid or self.out is None:
            raise InputError("a sweep needs --grid and --out, as in: sweep --grid layers=1..7 bits=1,2 --out DIR")
        super().run(command, parse_grid(self.grid))


@dataclass
class Paper:
    """Repeat the three experiments of Jiao et al. (arXiv:2601.14803): convergence, the sum rate against the number of
    layers, and run time. Each is run with atoms 0.25 and 0.5 wavelengths apart.
    """

    out: Path
    """The folder for the figures, their CSV files, and a table of the paper's claims beside what is measured."""
    quick: bool = False
    """Use fewer drops and fewer runs of SDR: 4 to 13 minutes on two cores, in place of over an hour."""
    drops: int | None = None
    """The number of drops (random placements of the users) behind the rates. By default 100, or 8 with --quick."""
    seed: int = 0
    """The seed of the drops."""
    without_sdr: bool = False
    """Leave out the semidefinite relaxation (SDR), which needs the sdr extra and takes most of the time."""
    execution: Execution = field(default_factory=Execution)

    def run(self, command: str) -> None:
        """Run the experiments, and print the paper's claims beside what is measured."""
        from agents.evaluation import paper  # Matplotlib is slow to load

        size = paper.QUICK if self.quick else paper.FULL
        if self.drops is not None:
            size = size._replace(drops=self.drops)
        with shell.progress_bar("Reproducing") as update:
            claims = paper.reproduce(
                self.out,
                size,
                with_sdr=not self.without_sdr,
                seed=self.seed,
                command=command,
                on_progress=update,
                **vars(self.execution),
            )
        print(f"Figures: {self.out}\n\n{claims}")


@dataclass
class Export:
    """Write one solution of an evaluation as a .npz, .mat or .csv file: its codes, phases, powers and rates, and the
    settings. docs/files.md gives the layout.
    """

    results: Path
    """The folder that the evaluation wrote with its --out."""
    out: Path
    """The file to write. Its ending chooses the format."""
    agent: str | None = None
    """The agent whose solution to write. By default the one that did best on this drop."""
    drop: int = 0
    """The drop whose solution to write, counted from 0."""
    point: int = 0
    """For a sweep, the point of its grid, as summary.csv numbers them."""
    conjugate: bool = False
    """Write each phase with the other sign, for instruments and tools that delay by exp(-j2 pi d)."""
    overwrite: bool = False
    """Replace the file if it exists."""

    def run(self, command: str) -> None:
        """Export the solution, and print which one it is."""
        results = load_results(self.results)

        def value_on_drop(agent: str) -> float:
            values_by_drop = results.values(agent, results.metric, self.point)
            return values_by_drop.get(self.drop, -math.inf)  # a failed trial has none

        agent = self.agent or max(results.stack_agents, key=value_on_drop)
        solution = results.solution(agent, self.drop, self.point)
        scenario = results.scenarios[self.point]
        export_solution(solution, scenario, self.out, overwrite=self.overwrite, conjugate=self.conjugate)
        print(f"Wrote {self.out}: {agent} on drop {self.drop}, {solution.sum_rate:.2f} bit/s/Hz")


@dataclass
class Rescore:
    """Score the codes that an evaluation found on a changed system, without solving again, to see how much each agent
    loses there. A setting that is not given keeps the evaluation's value, and not the default below. For example:

        python evaluate.py rescore --results results/first --phase-error-deg 10
    """

    results: Path
    """The folder that the evaluation wrote with its --out."""
    out: Path | None = None
    """Another folder, for the new results and their report. Without it, nothing is saved."""
    grid: tuple[str, ...] = ()
    """The settings to sweep, each with its values, such as phase_error_deg=0,5,10."""
    changes: Changes = field(default_factory=Changes)
    execution: Execution = field(default_factory=Execution)

    def run(self, command: str) -> None:
        """Rescore, and print the table with each agent's loss."""
        original = load_results(self.results)
        grid = parse_grid(self.grid)
        settings = self.changes.given_settings(original.settings["scenario"], grid)
        channels = self.changes.own_channels(original.base.replace(**settings))
        with shell.progress_bar("Rescoring") as update:
            results = rescore(
                self.results,
                grid=grid,
                channels=channels,
                settings=settings,
                out=self.out,
                command=command,
                on_progress=update,
                **vars(self.execution),
            )
        _print_outcome(results, self.out)


@dataclass
class Benchmark:
    """Run your agents on the benchmark's tasks, whose settings and drops are fixed, and score them against the results
    of our agents, which ship with the project. For example:

        python evaluate.py benchmark --agents runs/mine --tasks paper,sector --out results/benchmark
    """

    agents: str | None = None
    """The agents, with commas between them: run folders of train.py, file.py:Class, or the names of our agents."""
    out: Path | None = None
    """The folder for the results and the report. Work that it already holds is not repeated."""
    tasks: str | None = None
    """The tasks, with commas between them. By default all of the suite. In the suite core: paper, sector-1-bit, sector,
    sector-3-bits, large, max-min, phase-error, mobile. In the suite systems: perfect-csi, estimated-csi, precoder,
    band, secrecy, testbed."""
    retry: bool = False
    """Run again the trials in --out that failed. A trial is one agent on one drop."""
    rebuild: bool = False
    """For maintainers: run our agents, or those of them in --agents, and replace the results that ship with the
    project. The work is kept in --out."""
    execution: Execution = field(default_factory=Execution)
    suite: str = benchmark_tasks.DEFAULT_SUITE
    """The set of tasks: core (the paper's system and its variants) or systems (those beyond the paper)."""

    def run(self, command: str) -> None:
        """Run the agents, and print their scores."""
        if self.rebuild:
            self._rebuild_shipped_results()
            return
        if not self.agents:
            raise InputError("name your agent with --agents: a run folder, or file.py:Class")
        with shell.progress_bar("Benchmark") as update:

            def announce_task(name: str) -> None:
                update(0, 1, f"Task {name}")

            outcome = benchmark(
                self.agents,
                self.out,
                tasks=self.tasks,
                suite=self.suite,
                on_task=announce_task,
                command=command,
                retry=self.retry,
                on_progress=update,
                **vars(self.execution),
            )
        _print_outcome(outcome, self.out)

    def _rebuild_shipped_results(self) -> None:
        if not self.out:
            raise InputError("--rebuild keeps its work in a folder: give --out")
        only = None
        if self.agents is not None:
            only = [registry.known_name(name) for name in self.agents.split(",") if name]
        for task in benchmark_tasks.chosen(self.tasks, self.suite):
            rebuilding.rebuild(task, self.out, only=only, retry=self.retry, **vars(self.execution))


@dataclass
class Channels:
    """Draw channel covariances from an urban model of 3GPP TR 38.901, and write them to a file that --channels reads.
    The settings give the atoms, the users and their area. It needs the 3gpp extra, which installs Sionna.
    """

    out: Path
    """The .npz file to write."""
    model: str = "umi"
    """The model: umi (urban microcell) or uma (urban macrocell)."""
    drops: int = 100
    """The number of drops (random placements of the users). Asking for more keeps the first ones."""
    seed: int = 0
    """The seed of the users' positions and of their paths."""
    overwrite: bool = False
    """Replace the file if it exists."""
    system: System = field(default_factory=System)

    def run(self, command: str) -> None:
        """Draw the channels, and print what was written."""
        if self.system.channels:
            raise InputError("this command writes channels, and reads none; leave --channels out")
        scenario, _ = self.system.build()
        tr38901.save_covariances(
            self.out,
            scenario,
            overwrite=self.overwrite,
            model=self.model,
            drops=self.drops,
            seed=self.seed,
            carrier_ghz=scenario.carrier_ghz or tr38901.DEFAULT_CARRIER_GHZ,  # given here so that the file records it
        )
        system = f"{scenario.receivers_in_words}, {scenario.atom_count} atoms"
        print(f"Wrote {self.out}: {self.drops} {self.model} drops, {system}")


SUBCOMMANDS: dict[str, type[Runnable]] = {
    "sweep": Sweep,
    "benchmark": Benchmark,
    "rescore": Rescore,
    "export": Export,
    "channels": Channels,
    "paper": Paper,
}
"""The command that each first word stands for."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `evaluate.py` or `sim-evaluate` with these `arguments`, or by default with those of the process."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    name = parsing.program("evaluate")
    with shell.clear_errors():
        command_class: type[Runnable] = Compare
        if words and not words[0].startswith("-"):
            subcommand = resolve_name("command", words.pop(0), SUBCOMMANDS)
            command_class = SUBCOMMANDS[subcommand]
            name = f"{name} {subcommand}"
        command = parsing.parse(command_class, name, words)
        command.run(parsing.command_line(name, words))
