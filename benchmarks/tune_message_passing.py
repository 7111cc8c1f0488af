"""Tune message passing on training drops over a mix of sizes, bits and SNRs, and rewrite its tuned.toml.

Run as: python -m benchmarks.tune_message_passing ["2 bits, short" tracking groups ...]
It starts from today's values. Everything takes about half an hour on one core.
"""

import functools
import itertools
import re
import sys
import warnings
from typing import Any

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from agents.base import Record
from agents.solvers.message_passing import constants, runs
from agents.solvers.message_passing.constants import GROUP_RULES, LONG, SCHEDULES, SHORT, TUNED_FILE, Schedule
from benchmarks.tuning import store, tune
from sim_env import PhysicsWarning, Problem, Scenario, named_scenario
from sim_env.envs.episode import Episode
from sim_env.scenario import COUPLED_AMPLITUDE_DB
from sim_env.search import guidance
from sim_env.search.grouping import GroupRule

MIX: list[dict[str, Any]] = [
    *[{}] * 5,
    {"power_dbm": 10},
    {"power_dbm": 20, "spread_deg": 6},
    {"power_dbm": -5, "spread_deg": 0, "atoms": 64, "users": 4},
    {"atoms": 25, "layers": 2},
    {"atoms": 36, "layers": 6, "users": 8},
    {"atoms": 81, "layers": 5},
]
KINDS: dict[str, list[dict[str, Any]]] = {
    "2 bits": [{}],
    "1 bit": [{"bits": 1}],
    "finer": [{"bits": 3}, {"bits": 3}, {"bits": 4}],
    "phase errors": [{"phase_error_deg": 5}, {"phase_error_deg": 10}, {"phase_error_deg": 2.5}],
    "uneven gains": [{"code_gains_db": COUPLED_AMPLITUDE_DB}] * 3 + [{"code_gains_db": (-0.5, -3, -1.5, 0)}],
    "lone": [{"channel": "isotropic", "bits": bits} for bits in (2, 2, 1, 3)] + [{}],
}
LENGTHS = {"short": SHORT, "long": LONG}
GENERATIONS = {"short": 50, "long": 30, "tracking": 30}
WALKS, WALK_STEPS = 3, 8
RULE_DROPS, RULE_GROUPS = 180, 7
LEVEL_DISCOUNT = 0.7  # of a drop's mean error, since the order of its groups matters more than their level


def draw_problem(rng: np.random.Generator, *settings: dict[str, Any]) -> Problem:
    """A training drop on the sector channel, with these settings applied in turn."""
    return Problem.draw(Scenario(channel="sector").replace(**{k: v for each in settings for k, v in each.items()}), rng)


def draw_cases(kind: str, length: str, rng: np.random.Generator) -> list[tuple[Problem, np.ndarray, int]]:
    """A drop for each setting of the mix, with one of its most promising groups and a seed."""
    cases = []
    for size in MIX:
        problem = draw_problem(rng, size, KINDS[kind][rng.integers(len(KINDS[kind]))])
        groups = [
            g for g in guidance.group_guess(problem).groups(GROUP_RULES[length]) if (len(g) == 1) == (kind == "lone")
        ]
        cases.append((problem, groups[rng.integers(2)], int(rng.integers(2**32))))
    return cases


def run_value(problem: Problem, group: np.ndarray, seed: int, iterations: int, schedule: Schedule | None) -> float:
    """What one run reaches. A lone user's run is judged before the quench, which would hide its faults."""
    rng = np.random.default_rng(seed)
    if len(group) == 1 and schedule:
        return problem.evaluate(
            runs.Run(problem, problem.link.equal_target(group), iterations, rng, schedule).finish()
        ).objective
    annealer = runs.quencher(Record(problem, problem.random_configuration(rng)), rng)
    return float(runs.serve(annealer, group, iterations, schedule).user_rates[group].sum())


def tune_schedule(name: str) -> Schedule:
    """One schedule, for the mean rate over the mix."""
    kind, length = name.split(", ")
    unused = {"anchor"} | (set() if kind == "phase errors" else {"diffuse_pull"})
    names = [field for field in Schedule._fields if field not in unused]
    if kind == "lone":
        names = [field for field in names if re.search("signal|memory|onsager", field) and "users" not in field]

    def merit(schedule: Schedule, cases: list[Any]) -> float:
        return float(np.mean([run_value(p, group, seed, LENGTHS[length], schedule) for p, group, seed in cases]))

    draw = functools.partial(draw_cases, kind, length, np.random.default_rng(0))
    return tune(SCHEDULES[name], names, draw, merit, GENERATIONS[length])


def draw_walks(rng: np.random.Generator) -> list[tuple[list[Problem], np.ndarray, np.ndarray]]:
    """Stretches of mobile episodes, each with a group and with good codes for its first step."""
    walks = []
    for _ in range(WALKS):
        episode = Episode.draw(named_scenario("SIM-Downlink-Mobile-v0", sensitivity=False), rng)
        record, problems = Record(episode.problem, episode.configuration), [episode.problem]
        group = guidance.group_guess(episode.problem).groups(GROUP_RULES["short"])[0]
        runs.serve(runs.quencher(record, rng), group, LONG)
        for _ in range(WALK_STEPS):
            episode.advance(episode.configuration)
            problems.append(episode.problem)
        walks.append((problems, group, record.configuration))
    return walks


def tracking_reward(schedule: Schedule, walks: list[Any]) -> float:
    """The mean reward of following each walk, a step behind its users."""
    rewards = []
    for problems, group, codes in walks:
        for seen, scored in itertools.pairwise(problems):
            today, target = codes, runs.group_target(seen, group)
            codes = runs.follow(seen, target, today, constants.TRACKING.iterations, schedule)
            rewards.append(scored.evaluate(codes).objective - seen.scenario.switch_cost * (codes != today).sum())
    return float(np.mean(rewards))


def tune_tracking() -> Schedule:
    """The schedule of runs that start from today's codes."""
    names = [field for field in Schedule._fields if "_by_" not in field and field != "diffuse_pull"]
    draw = functools.partial(draw_walks, np.random.default_rng(0))
    return tune(SCHEDULES["tracking"], names, draw, tracking_reward, GENERATIONS["tracking"])


def fit_rule(length: str) -> GroupRule:
    """The least-squares fit of the rule of thumb to what runs reach with the most promising groups of each drop."""
    rng, rule, data = np.random.default_rng(0), GROUP_RULES[length], []
    sizes = [*MIX, {"atoms": 144, "layers": 4, "users": 8}]
    kinds = [*KINDS["2 bits"] * 2, *KINDS["1 bit"], {"bits": 3}, {"bits": 3}, {"bits": 1}, {"phase_error_deg": 5}]
    for drop in range(RULE_DROPS):
        problem = draw_problem(rng, sizes[drop % len(sizes)], kinds[drop % len(kinds)])
        ranked = guidance.group_guess(problem).ranked(rule)[0]
        best_of_size = np.unique(ranked.sum(axis=1), return_index=True)[1][: int(ranked[0].sum()) + 1]
        members = ranked[np.union1d(np.arange(RULE_GROUPS), best_of_size)]
        values = [run_value(problem, row.nonzero()[0], drop, LENGTHS[length], None) for row in members]
        data.append((guidance.group_guess(problem), members, np.array(values)))

    def errors(logs: np.ndarray) -> np.ndarray:
        trial = GroupRule(*np.exp(logs) * rule)
        each = [guess.values(members, trial) - values for guess, members, values in data]
        return np.concatenate([*(error - LEVEL_DISCOUNT * error.mean() for error in each), logs])

    logs = scipy.optimize.least_squares(errors, np.zeros(len(rule)), loss="soft_l1").x
    return GroupRule(*(float(f"{value:.3g}") for value in np.exp(logs) * rule))


def main(names: list[str]) -> None:
    """Tune the named parts in turn. Each builds on those before it."""
    for name in names or [*SCHEDULES, "groups"]:
        print(name, flush=True)
        if name == "groups":
            for length in LENGTHS:
                GROUP_RULES[length] = fit_rule(length)
                store(TUNED_FILE, "groups", length, GROUP_RULES[length])
        else:
            SCHEDULES[name] = tune_tracking() if name == "tracking" else tune_schedule(name)
            store(TUNED_FILE, "schedules", name, SCHEDULES[name])


if __name__ == "__main__":
    warnings.simplefilter("ignore", PhysicsWarning)
    with threadpool_limits(1):
        main(sys.argv[1:])
