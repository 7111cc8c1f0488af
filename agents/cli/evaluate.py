"""The evaluation command, and its forms `sweep`, `paper` and `export`."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from agents.cli import shell
from agents.cli.options import Execution, System, parse_grid
from agents.evaluation.results import load_results
from agents.evaluation.runner import evaluate
from sim_env.errors import InputError, require_known
from sim_env.files.export import export_solution
from sim_env.scenario import Scenario


def _usual_agents(scenario: Scenario) -> str:
    learned = "" if scenario.bits is None else ",ppo"
    if scenario.tracking:
        return "wmmse-admm,wmmse-admm:mode=hold,anneal:mode=track,greedy" + learned
    return "random,wmmse-admm-plain,wmmse-admm,greedy" + learned


@dataclass
class Compare:
    """Compare agents on the same seeded drops. Other forms, each with its own --help: sweep, paper, export."""

    out: Path | None = None
    """Folder for the results and the report. Work that it already holds is not repeated."""
    agents: str | None = None
    """With commas between: random, greedy, wmmse-admm, wmmse-admm-plain, sdr, gradient, anneal, imitation,
    ppo, or a run folder. Options follow colons, as in anneal:effort=4."""
    drops: int | None = None
    """By default 100, or all that --channels holds."""
    seed: int = 0
    """Chooses the drops and the agents' randomness."""
    reference: str | None = None
    """The agent that differences are taken from. By default the expert, or else the first."""
    retry: bool = False
    """Run again the trials that failed."""
    system: System = field(default_factory=System)
    execution: Execution = field(default_factory=Execution)

    def run(self, command: str, grid: dict[str, list[Any]] | None = None) -> None:
        """Evaluate, and print the table."""
        scenario, channels = self.system.build()
        with shell.progress_bar("Evaluating") as update:
            results = evaluate(
                _usual_agents(scenario) if self.agents is None else self.agents,
                scenario,
                drops=self.drops,
                seed=self.seed,
                grid=grid,
                channels=channels,
                reference=self.reference,
                out=self.out,
                retry=self.retry,
                command=command,
                on_progress=update,
                **vars(self.execution),
            )
        print(f"Report: {self.out / 'report.html'}\n" if self.out else "Nothing is saved without --out.\n")
        print(results)
        if all("error" in row for row in results.rows):
            raise InputError("every trial failed")


@dataclass
class Sweep(Compare):
    """Compare agents at every point of a grid of settings."""

    grid: tuple[str, ...] = ()
    """Fields and values, such as layers=1..7 bits=1,2,none atoms=49,7x10. The first is the plots' x axis."""

    def run(self, command: str, grid: dict[str, list[Any]] | None = None) -> None:
        """Evaluate over the grid."""
        if not self.grid or self.out is None:
            raise InputError("a sweep needs --grid and --out, as in: sweep --grid layers=1..7 bits=1,2 --out DIR")
        super().run(command, parse_grid(self.grid))


@dataclass
class Paper:
    """Repeat the three experiments of Jiao et al., at pitch 0.25 and 0.5."""

    out: Path
    """Folder for the figures, their CSV files, and the claims beside what is measured."""
    quick: bool = False
    """Fewer drops and fewer runs of SDR: about 5 minutes on two cores, in place of over an hour."""
    drops: int | None = None
    """Drops for the rates. By default 100, or 8 with --quick."""
    seed: int = 0
    """Chooses the drops."""
    without_sdr: bool = False
    """Leave SDR out, which needs the sdr extra and most of the time."""
    execution: Execution = field(default_factory=Execution)

    def run(self, command: str) -> None:
        """Run the studies, and print the claims."""
        from agents.evaluation import paper  # Matplotlib is slow to load

        size = paper.QUICK if self.quick else paper.FULL
        size = size if self.drops is None else size._replace(drops=self.drops)
        with shell.progress_bar("Reproducing") as update:
            options = {"seed": self.seed, "command": command, "on_progress": update, **vars(self.execution)}
            claims = paper.reproduce(self.out, size, not self.without_sdr, **options)
        print(f"Figures: {self.out}\n\n{claims}")


@dataclass
class Export:
    """Write one solution of an evaluation as .npz, .mat or .csv."""

    results: Path
    """The evaluation's folder."""
    out: Path
    """The file to write. Its ending chooses the format."""
    agent: str | None = None
    """By default, the one that did best on this drop."""
    drop: int = 0
    """Counted from 0."""
    point: int = 0
    """Of a sweep, as in summary.csv."""
    overwrite: bool = False
    """Replace the file if it exists."""

    def run(self, command: str) -> None:
        """Export, and say what was chosen."""
        results = load_results(self.results)

        def merit(agent: str) -> float:
            return results.values(agent, results.metric, self.point).get(self.drop, -float("inf"))

        agent = self.agent or max(results.agents, key=merit)
        solution = results.solution(agent, self.drop, self.point)
        export_solution(solution, results.scenarios[self.point], self.out, overwrite=self.overwrite)
        print(f"Wrote {self.out}: {agent} on drop {self.drop}, {solution.sum_rate:.2f} bit/s/Hz")


FORMS: dict[str, Any] = {"sweep": Sweep, "paper": Paper, "export": Export}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `evaluate.py` or `sim-evaluate`."""
    words, name = list(sys.argv[1:] if arguments is None else arguments), shell.program("evaluate")
    with shell.clear_errors():
        form = Compare
        if words and not words[0].startswith("-"):
            require_known("command", words[0], FORMS)
            form, name = FORMS[words[0]], f"{name} {words.pop(0)}"
        shell.parse(form, name, words).run(shell.command_line(name, words))
