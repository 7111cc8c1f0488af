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
import json, sys, timeit, gymnasium as gym, sim_env
def seconds(env_id, settings):
    env = gym.make(env_id, **settings)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(20 if "Mobile" in env_id else 196)]
    return min(timeit.repeat(lambda: [env.step(action) for action in actions], number=1, repeat=12))
print(json.dumps([seconds(*case) for case in json.loads(sys.argv[1])]))
"""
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


def _run(tree: Path, script: str, argument: Any = None, **variables: str) -> Any:
    environment = {**os.environ, "PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1", **variables}
    command = [sys.executable, "-c", script, json.dumps(argument)]
    return json.loads(subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True).stdout or "0")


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


def release_steps() -> None:
    """A step of each env, and the way from starting Python to the first step with an empty cache."""
    with checkout() as old:
        before, now = np.min([[_run(tree, _STEP, _STEPS) for tree in (old, ROOT)] for _ in range(5)], axis=0)
        for case, ratio in zip(_STEPS, now / before, strict=True):
            print(f"step, {case}: {ratio:.2f} of the time of {RELEASE}")
        before, now = np.min([[_first_step(tree) for tree in (old, ROOT)] for _ in range(3)], axis=0)
        print(f"first step: {now / before:.2f} of the time of {RELEASE} ({now:.1f} and {before:.1f} s)")
