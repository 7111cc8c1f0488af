"""Today's code against the last release, each in a process of its own on one BLAS thread. It needs the git history."""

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
from typing import Any

import numpy as np

from agents.evaluation.results import Estimate

RELEASE = "78d2f82"
ROOT = Path(__file__).parents[1]
_LARGE = {"layers": 8, "users": 8, "propagation": "angular-spectrum"}
SOLVES: list[tuple[dict[str, Any], int, int, list[str]]] = [
    ({}, 100, 4, ["message-passing", "message-passing:effort=0.35", "message-passing:effort=0.15"]),
    ({"atoms": 256, **_LARGE}, 8, 1, ["message-passing", "message-passing:effort=0.4", "anneal"]),
    ({"atoms": 1024, **_LARGE}, 5, 1, ["message-passing"]),
]
"""Settings on sector, drops, how often the two trees take turns over them, and today's agents."""
_SOLVE = """
import json, sys, agents, sim_env
from agents.evaluation.trials import Trial, run_trial
settings, drops, names = json.loads(sys.argv[1])
scenario = sim_env.Scenario(channel="sector", **settings)
rows = [[run_trial(Trial(0, name, drop, 0, scenario, agents.make(name), None)) for name in names] for drop in drops]
print(json.dumps([[(row["sum_rate"], row["seconds"]) for row in each] for each in rows]))
"""
_STEP = """
import json, sys, time, gymnasium as gym, sim_env
envs = [gym.make(env_id, **settings) for env_id, settings in json.loads(sys.argv[1])]
for line in sys.stdin:
    env = envs[int(line)]
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(5 if "Mobile" in env.spec.id else 98)]
    began = time.perf_counter()
    for action in actions:
        env.step(action)
    print(time.perf_counter() - began, flush=True)
"""
_STEP_ROUNDS, _FIRST_STEP_ROUNDS = 150, 12
_FIRST_STEP = (
    "import gymnasium as g, sim_env; e = g.make('SIM-Downlink-v0'); e.reset(); e.step(e.action_space.sample())"
)
_STEPS = [
    *((f"SIM-Downlink{kind}-v0", {}) for kind in ("", "-Sector", "-Mobile", "-Atom")),
    *((f"SIM-Downlink{kind}-v0", {"sensitivity": False}) for kind in ("", "-Sector")),
]


@contextlib.contextmanager
def checkout() -> Iterator[Path]:
    """The release's two packages in a folder of their own."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "sim_env", "agents"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def _start(tree: Path, script: str, argument: Any = None, **variables: str) -> Any:
    environment = {**os.environ, "PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1", **variables}
    command, pipe = [sys.executable, "-c", script, json.dumps(argument)], subprocess.PIPE
    return subprocess.Popen(command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, stderr=pipe, text=True)


def _run(tree: Path, script: str, argument: Any = None, **variables: str) -> Any:
    output, errors = (process := _start(tree, script, argument, **variables)).communicate()
    if process.returncode:
        raise RuntimeError(errors)
    return json.loads(output or "null")


def release_solver() -> None:
    """Rates and times on the same unseen drops, against the release's `message-passing`."""
    with checkout() as old:
        for settings, drops, turns, names in SOLVES:
            trees = (old, ["message-passing"]), (ROOT, names)
            parts = [part.tolist() for part in np.array_split(range(drops), turns)]
            found = np.vstack([np.hstack([_run(tree, _SOLVE, [settings, p, n]) for tree, n in trees]) for p in parts])
            (rates, seconds), labels = found.T, [RELEASE, *names]
            for label, rate, time_taken in zip(labels, rates, seconds.mean(axis=1), strict=True):
                gain, margin = Estimate.of(rate - rates[0])
                print(
                    f"{settings.get('atoms', 49)} atoms, {label}: {rate.mean():.2f} bit/s/Hz ({gain:+.2f} ± "
                    f"{margin:.2f}) in {time_taken:.3g} s, {time_taken / seconds[0].mean():.3f} of the release's",
                    flush=True,
                )


def _first_step(tree: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        _run(tree, _FIRST_STEP, NUMBA_CACHE_DIR=cache)
        return time.perf_counter() - began


def _ask(process: Any, case: int) -> float:
    print(case, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def release_steps() -> None:
    """A step of each env, and the way from starting Python to the first step with an empty cache.

    The speed of a shared core drifts, so the trees take short turns, and each figure is the median of their ratios.
    """
    with checkout() as old, _start(old, _STEP, _STEPS) as before, _start(ROOT, _STEP, _STEPS) as now:
        for index, case in enumerate(_STEPS):
            ratio = np.median([_ask(now, index) / _ask(before, index) for _ in range(_STEP_ROUNDS)])
            print(f"step, {case}: {ratio:.2f} of the time of {RELEASE}", flush=True)
        times = np.array([[_first_step(tree) for tree in (ROOT, old)] for _ in range(_FIRST_STEP_ROUNDS)])
        ratio = np.median(times[:, 0] / times[:, 1])
        print(f"first step: {ratio:.2f} of the time of {RELEASE}, at best {times[:, 0].min():.1f} s")
