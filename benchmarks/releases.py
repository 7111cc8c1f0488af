"""The current code against the last release, side by side. It needs the git history.

Run as: python -m benchmarks.releases NAME ...
The names are those of `PARTS`, and without any it runs them all.

Each tree runs in a process of its own, on one BLAS thread. The speed of a shared core drifts, so the two take short
turns, and each figure is the median of the ratios of their times.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import signed_interval
from sim_env.numerics.arrays import RealArray

RELEASE = "b23ea8e"
"""The commit of the last release."""
ROOT = Path(__file__).parents[1]
_FIRST_STEP_TURNS = 8
"""How often each tree compiles its kernels for a first step."""
_FIRST_SOLVE_TURNS = 2
"""The same for a first solve."""
FRONT_EFFORTS = {
    (RELEASE, "message-passing"): (0.02, 0.04, 0.1, 0.2, 0.35, 1),
    ("current", "message-passing"): (0.02, 0.04, 0.1, 0.2, 0.35, 1, 2),
    ("current", "unfolded"): (0.03, 0.06, 0.12, 0.25, 0.5, 1, 2, 4),
}
"""For `release_front`: the efforts of each tree's agents."""
FRONT_SEEDS = range(9000, 9100)
"""The env seeds of its drops. Nothing was trained or tuned on them."""
FRONT_RATES = (31.0, 32.3)
"""The sum rates for which it prints the time that each agent needs, in bit/s/Hz."""


class Case(NamedTuple):
    """Something to time in both trees."""

    env_id: str
    settings: dict[str, object]
    agent: str | None = None
    """The agent whose solve is timed. Without one, the env's steps are."""
    turns: int = 100
    """How often each tree runs it. Each turn has another drop."""


_SECTOR = "SIM-Downlink-Sector-v0"
_PRECODER: dict[str, object] = {"precoder": "digital"}
_BAND: dict[str, object] = {"bandwidth": 0.1, "subcarriers": 8}
_SECRECY: dict[str, object] = {"users": 3, "objective": "secrecy"}
STEPS = [
    Case("SIM-Downlink-v0", {}),
    Case("SIM-Downlink-v0", {"sensitivity": False}),
    Case(_SECTOR, {}),
    Case(_SECTOR, {"sensitivity": False}),
    Case(_SECTOR, _PRECODER, turns=40),
    Case(_SECTOR, _BAND, turns=20),
    Case(_SECTOR, _SECRECY, turns=20),
    Case("SIM-Downlink-Mobile-v0", {}, turns=20),
    Case("SIM-Downlink-Atom-v0", {}),
    Case("SIM-Downlink-Testbed-v0", {}),
]
SOLVES = [
    *(Case(_SECTOR, {}, agent, 40) for agent in ("greedy", "ppo", "belief-ppo", "message-passing")),
    *(Case(_SECTOR, {}, agent, 12) for agent in ("wmmse-admm", "gradient", "anneal")),
    Case("SIM-Downlink-v0", {}, "message-passing", 40),
    *(Case(_SECTOR, settings, "message-passing", 12) for settings in (_PRECODER, _BAND, _SECRECY)),
]

_WORKER = """
import json, sys, time
import gymnasium as gym
import agents, sim_env

for line in sys.stdin:
    env_id, settings, name, seed = json.loads(line)
    env = gym.make(env_id, **settings)
    env.reset(seed=seed)
    if name:
        agent = agents.make(name, seed=seed)
        problem = env.unwrapped.problem
        began = time.perf_counter()
        objective = agent.solve(problem).objective
    else:
        objective = 0
        env.action_space.seed(seed)
        actions = [env.action_space.sample() for _ in range(64)]
        env.step(actions[0])
        began = time.perf_counter()
        for action in actions:
            env.step(action)
    print(time.perf_counter() - began, objective, flush=True)
"""
"""Runs each case that it reads, and prints the seconds that it took and the objective that a solve reached."""
_FIRST_STEP = """
import gymnasium as gym
import sim_env

env = gym.make("SIM-Downlink-v0")
env.reset()
env.step(env.action_space.sample())
"""
"""A program that takes one step."""
_FIRST_SOLVE = """
import agents, sim_env

agents.make("{agent}").solve(sim_env.Problem.draw(sim_env.Scenario(channel="sector"), 0))
"""
"""A program that solves one drop, once it has been given an agent's name."""


@contextlib.contextmanager
def checkout() -> Iterator[Path]:
    """The release's two packages, in a temporary folder."""
    command = ["git", "archive", RELEASE, "sim_env", "agents"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _start(tree: Path, script: str, **variables: str) -> "subprocess.Popen[str]":
    """Start Python on a script, with the packages of a tree and some more environment variables."""
    environment = {**os.environ, "PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1", **variables}
    command = [sys.executable, "-c", script]
    return subprocess.Popen(
        command, cwd=tree, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _turn(worker: "subprocess.Popen[str]", case: Case, seed: int) -> tuple[float, float]:
    """Let a process that runs `_WORKER` take one turn of a case, and return its seconds and its objective."""
    assert worker.stdout is not None
    print(json.dumps([case.env_id, case.settings, case.agent, seed]), file=worker.stdin, flush=True)
    seconds, objective = worker.stdout.readline().split()
    return float(seconds), float(objective)


def _seconds(worker: "subprocess.Popen[str]", case: Case, seed: int) -> float:
    """The seconds of a `_turn`."""
    seconds, _ = _turn(worker, case, seed)
    return seconds


def _compare(cases: list[Case]) -> None:
    """Print the current code's time for each case, as a multiple of the release's."""
    with checkout() as release, _start(release, _WORKER) as old, _start(ROOT, _WORKER) as new:
        for case in cases:
            for worker in (old, new):  # the first turn compiles the kernels
                _seconds(worker, case, 0)
            ratios = [_seconds(new, case, seed) / _seconds(old, case, seed) for seed in range(case.turns)]
            what = case.agent or "a step"
            print(f"{what}, {case.env_id} {case.settings}: {np.median(ratios):.3f} of {RELEASE}'s time", flush=True)


def _cold_seconds(tree: Path, script: str) -> float:
    """The time from starting Python to the end of a script, with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        with _start(tree, script, NUMBA_CACHE_DIR=cache) as process:
            if process.wait():
                raise RuntimeError(f"a script failed in {tree}")
        return time.perf_counter() - began


def release_steps() -> None:
    """Time a step of each env, and the first step with an empty cache, against the release."""
    _compare(STEPS)
    with checkout() as release:
        ratios = [
            _cold_seconds(ROOT, _FIRST_STEP) / _cold_seconds(release, _FIRST_STEP) for _ in range(_FIRST_STEP_TURNS)
        ]
    print(f"the first step: {np.median(ratios):.3f} of {RELEASE}'s time", flush=True)


def release_solver() -> None:
    """Time a solve by each agent against the release, on the same drops."""
    _compare(SOLVES)


def release_first_solve() -> None:
    """Time a first solve with an empty cache, against one by the release's `message-passing`."""
    ratios: dict[str, list[float]] = {"message-passing": [], "unfolded": []}
    with checkout() as release:
        for _ in range(_FIRST_SOLVE_TURNS):
            old_seconds = _cold_seconds(release, _FIRST_SOLVE.format(agent="message-passing"))
            for agent, own_ratios in ratios.items():
                own_ratios.append(_cold_seconds(ROOT, _FIRST_SOLVE.format(agent=agent)) / old_seconds)
    for agent, own_ratios in ratios.items():
        print(f"the first solve by {agent}: {np.median(own_ratios):.3f} of {RELEASE}'s time", flush=True)


def _seconds_to_reach(rate: float, seconds: RealArray, rates: RealArray) -> float:
    """The time at which a curve of rate against time first reaches a rate, or NaN if it does not cross that rate.

    Between the curve's points, the rate is taken to be linear in the logarithm of the time.
    """
    best_so_far = np.maximum.accumulate(rates)
    return float(np.exp(np.interp(rate, best_so_far, np.log(seconds), left=np.nan, right=np.nan)))


def release_front() -> None:
    """Print the sum rate on sector against the time of a whole solve, for the series of `FRONT_EFFORTS`.

    All series solve the same drops, in turns. Each difference is paired, and is from the release's default effort.
    """
    points = [(tree, agent, effort) for (tree, agent), efforts in FRONT_EFFORTS.items() for effort in efforts]
    with checkout() as release, _start(release, _WORKER) as old, _start(ROOT, _WORKER) as new:

        def solve_at_each_point(seed: int) -> list[tuple[float, float]]:
            return [
                _turn(old if tree == RELEASE else new, Case(_SECTOR, {}, f"{agent}:effort={effort}"), seed)
                for tree, agent, effort in points
            ]

        solve_at_each_point(0)  # compiles the kernels
        seconds, rates = np.array([solve_at_each_point(seed) for seed in FRONT_SEEDS]).T  # each is (points, drops)

    reference = rates[points.index((RELEASE, "message-passing", 1))]
    for (tree, agent, effort), own_seconds, own_rates in zip(points, seconds, rates, strict=True):
        difference = signed_interval(own_rates - reference)
        milliseconds = 1e3 * own_seconds.mean()
        print(f"{tree} {agent}:effort={effort}: {own_rates.mean():.2f} ({difference}) in {milliseconds:.1f} ms")
    for series in FRONT_EFFORTS:
        own = [point[:2] == series for point in points]
        for rate in FRONT_RATES:
            needed = _seconds_to_reach(rate, seconds[own].mean(axis=1), rates[own].mean(axis=1))
            print(f"{' '.join(series)} reaches {rate} in {1e3 * needed:.1f} ms", flush=True)


PARTS = {"steps": release_steps, "solves": release_solver, "first-solve": release_first_solve, "front": release_front}
"""The parts of this benchmark by name, in the order of a full run."""


if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
