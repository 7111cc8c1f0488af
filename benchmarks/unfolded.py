"""What training gives the unfolded policy, and how far its shipped weights carry.

Run as: python -m benchmarks.unfolded NAME ...
The names are those of `STUDIES`, and without any it runs them all. A study keeps its runs in results/unfolded, and
resumes if it is run again. All figures are in bit/s/Hz on unseen drops, with paired 95% intervals.
"""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import cast

import cma
import numpy as np

import agents
from agents.learning import evolution
from agents.message_passing.batch import TUNED_RULE, Rule
from agents.message_passing.solver import MessagePassing
from agents.policies.unfolded.rule import LearnedRule
from agents.policies.unfolded.tasks import Task, Trial
from agents.policies.unfolded.weights import GROUP, NETWORKS, initial_weights
from benchmarks.common import RESULTS_FOLDER, Settings, evaluate_into, mean_seconds, signed_interval
from sim_env import PhysicsWarning, Scenario
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.blas import SmallMatrices

SECTOR = Scenario(channel="sector")
"""The scenario that the studies start from."""
LENGTHS = (32, 128)
"""The iterations of the single runs that are compared."""
TRAINING_SEEDS = (0, 1, 2)
"""For `single_runs`: the seeds of the training runs."""
TRAINING_STEPS = 40_960
"""The runs of the iteration that each of those trains on."""
TEST_DROPS = 200
"""The drops on which single runs are compared."""
_TEST_SEED = 2**40
"""The seed of those drops. The seed of a stage of training is always smaller."""

UNSEEN_SYSTEMS: dict[str, tuple[Settings, int]] = {
    "16 atoms, 3 layers": ({"atoms": 16, "layers": 3}, 20),
    "64 atoms, 5 layers": ({"atoms": 64, "layers": 5}, 20),
    "144 atoms, 3 layers": ({"atoms": 144, "layers": 3}, 10),
    "256 atoms, 3 layers": ({"atoms": 256, "layers": 3}, 6),
    "1,024 atoms, no angular spread": ({"atoms": 1024, "spread_deg": 0, "propagation": "angular-spectrum"}, 4),
    "4 × 12 atoms": ({"atoms": (4, 12)}, 20),
    "1 layer": ({"layers": 1}, 20),
    "10 layers": ({"layers": 10}, 20),
    "8 users": ({"users": 8}, 20),
    "4 bits": ({"bits": 4}, 20),
    "continuous phases": ({"bits": None}, 10),
    "0 dBm": ({"power_dbm": 0}, 20),
    "50 dBm": ({"power_dbm": 50}, 20),
}
"""For `transfer`: changes to the sector scenario that the shipped weights were not trained on, each with its drops."""

UNLIKE_SYSTEM = SECTOR.replace(atoms=(4, 9), layers=6, users=6, bits=4, power_dbm=45)
"""For `own_system`: a system that differs from the shipped weights' mixture in every respect named."""

_CMA_POPULATION = 64
"""The candidates of a generation of CMA-ES. They are as many as the halves of our pairs."""


def _rule_of(name: str) -> Rule:
    """The rule of `message-passing`, of a shipped unfolded policy, or of a run folder."""
    return cast(MessagePassing, agents.make(name)).iteration_rule


def _test_trials() -> dict[int, list[Trial]]:
    """For each of `LENGTHS`, two runs on each of the same unseen sector drops, for a group of three."""
    rng = np.random.default_rng(_TEST_SEED)
    tasks: list[Task] = []
    while len(tasks) < TEST_DROPS:
        task = Task.draw(SECTOR, None, rng)
        if np.count_nonzero(task.utility.powers) == 3:
            tasks.append(task)
    return {length: [Trial.draw(task, rng, 2, length) for task in tasks] for length in LENGTHS}


def _rates(rule: Rule, trials: Sequence[Trial]) -> RealArray:
    """The mean sum rate of each trial's runs at equal powers, shape (trials,)."""
    with SmallMatrices(0):
        return np.array([trial.reward(rule) for trial in trials])


def _trained_rules(algo: str, seeds: Sequence[int]) -> list[Rule]:
    """The rules after `TRAINING_STEPS` of an algorithm on sector, one for each seed."""
    training = agents.Training(policy="unfolded", algo=algo, steps=TRAINING_STEPS)
    out = RESULTS_FOLDER / "unfolded" / algo
    return [_rule_of(str(run)) for run in agents.train(SECTOR, out, training, seed=seeds, resume=True, workers=None)]


def single_runs() -> None:
    """Compare single runs for a given group: tuned, untrained, and trained with and without the networks."""
    trained = {algo: _trained_rules(algo, TRAINING_SEEDS) for algo in ("es-schedule", "es")}
    for length, trials in _test_trials().items():
        untrained = _rates(_rule_of("unfolded-untrained"), trials)
        print(f"{length} iterations: message-passing {_rates(TUNED_RULE, trials).mean():.2f}")
        print(f"  untrained {untrained.mean():.2f}")
        by_algo = {algo: np.array([_rates(rule, trials) for rule in rules]) for algo, rules in trained.items()}
        for algo, rates in by_algo.items():
            by_seed = ", ".join(signed_interval(own - untrained) for own in rates)
            print(f"  {algo} {rates.mean():.2f}: {signed_interval(rates.mean(axis=0) - untrained)}; seeds {by_seed}")
        print(f"  the networks add {signed_interval((by_algo['es'] - by_algo['es-schedule']).mean(axis=0))}")
        shipped = _rates(_rule_of("unfolded"), trials)
        print(f"  shipped {shipped.mean():.2f}: {signed_interval(shipped - untrained)}")


def _trained_by_cma(rng: np.random.Generator) -> Rule:
    """The rule after `TRAINING_STEPS` of the package `cma`. Each generation's candidates share their trial."""
    tasks = [Task.draw(SECTOR, None, rng) for _ in range(TRAINING_STEPS // evolution.RUNS_PER_TASK)]
    weights = initial_weights(rng)
    block = evolution.Block(GROUP, NETWORKS)

    def rule_at(z: RealArray) -> Rule:
        return LearnedRule(evolution.moved(weights, block.offsets(z), 1))

    options = {"popsize": _CMA_POPULATION, "CMA_diagonal": True, "seed": 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(np.zeros(block.size), 1.0, options)
    with SmallMatrices(0):
        for _ in range(TRAINING_STEPS // (_CMA_POPULATION * evolution.RUNS_PER_TRIAL)):
            trial = Trial.draw(tasks[rng.integers(len(tasks))], rng, evolution.RUNS_PER_TRIAL)
            candidates = strategy.ask()
            strategy.tell(candidates, [-trial.reward(rule_at(candidate)) for candidate in candidates])
    return rule_at(strategy.mean)


def optimisers() -> None:
    """Compare our evolution strategies with the package `cma`, after equally many runs."""
    [ours] = _trained_rules("es", TRAINING_SEEDS[:1])
    theirs = _trained_by_cma(np.random.default_rng(0))
    for length, trials in _test_trials().items():
        print(f"{length} iterations: cma less ours {signed_interval(_rates(theirs, trials) - _rates(ours, trials))}")


def transfer() -> None:
    """Print a table of the shipped policy and its controls against `message-passing`, on `UNSEEN_SYSTEMS`."""
    policies = ["unfolded-untrained", "unfolded-schedule", "unfolded"]
    for index, (name, (settings, drops)) in enumerate(UNSEEN_SYSTEMS.items()):
        contestants = ["message-passing", *policies]
        results = evaluate_into(f"unfolded/transfer/{index}", contestants, SECTOR.replace(**settings), drops)
        differences = [results.difference(policy, "message-passing") for policy in policies]
        cells = " | ".join(f"{mean:+.2f} ± {margin:.2f}".replace("-", "−") for mean, margin in differences)
        time_ratio = mean_seconds(results, "unfolded") / mean_seconds(results, "message-passing")
        print(f"| {name} | {drops} | {results.estimate('message-passing').mean:.2f} | {cells} | {time_ratio:.2f} |")


def own_system() -> None:
    """Train with the default settings on `UNLIKE_SYSTEM`, and compare whole solves with the untrained policy's."""
    began = time.perf_counter()
    out = RESULTS_FOLDER / "unfolded/own-system"
    [run] = agents.train(UNLIKE_SYSTEM, out / "run", agents.Training(policy="unfolded"), resume=True)
    print(f"Training took {time.perf_counter() - began:.0f} s.")
    contestants = ["unfolded-untrained", str(run), "unfolded-schedule", "unfolded", "message-passing"]
    print(evaluate_into("unfolded/own-system/results", contestants, UNLIKE_SYSTEM, drops=60))


STUDIES: dict[str, Callable[[], None]] = {
    "single-runs": single_runs,
    "optimisers": optimisers,
    "transfer": transfer,
    "own-system": own_system,
}
"""The studies by name, in the order of a full run."""


if __name__ == "__main__":
    warnings.simplefilter("ignore", PhysicsWarning)  # the evaluations' reports show these warnings
    for study in sys.argv[1:] or STUDIES:
        STUDIES[study]()
        sys.stdout.flush()
