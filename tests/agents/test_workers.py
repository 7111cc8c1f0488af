import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import joblib.externals.loky
import pytest

import agents
from agents.runs.workers import WorkerError
from sim_env import InputError, Problem

ROOT = Path(__file__).parents[2]


def outcomes(results):
    assert not any("error" in row for row in results.rows)
    return [{key: value for key, value in row.items() if key != "seconds"} for row in results.rows]


@pytest.fixture
def study(small):
    """It holds a policy and own channels, which must travel with the work."""
    drops = [Problem.draw(small, seed).channels for seed in range(8)]
    return lambda **options: outcomes(
        agents.evaluate("wmmse-admm,ppo:steps=16", small, grid={"layers": [1, 2]}, channels=drops, **options)
    )


@contextlib.contextmanager
def process(folder, *words):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(folder)}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    started = subprocess.Popen(
        [sys.executable, *map(str, words)], cwd=folder, env=environment, start_new_session=True, **quiet
    )
    try:
        yield started
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(started.pid, signal.SIGKILL)
        started.wait()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_two_local_workers_give_the_same_rates_even_if_one_is_killed(study):
    killed = []

    def kill(finished, total):
        if finished == 5:
            killed.append(joblib.externals.loky.reusable_executor._executor._processes.copy().popitem()[0])
            os.kill(killed[0], signal.SIGKILL)

    assert study(workers=2) == study(workers=2, on_progress=kill) == study(workers=1)
    assert len(killed) == 1


@pytest.mark.usefixtures("blank_figures")
def test_a_dask_cluster_gives_the_same_rates_and_weights_or_a_clear_error(tmp_path, small, study, monkeypatch):
    import distributed

    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    contact = tmp_path / "scheduler.json"
    with contextlib.ExitStack() as running:
        running.enter_context(
            process(tmp_path, "-m", "dask", "scheduler", *local, "--port", 0, "--scheduler-file", contact)
        )
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        with monkeypatch.context() as patch, pytest.raises(WorkerError, match="has no workers"):
            patch.setattr("agents.runs.workers._PATIENCE_SECONDS", 0.2)
            study(scheduler=address)
        worker = ["-m", "dask", "worker", address, *local, "--nthreads", 2, "--no-nanny"]
        workers = [running.enter_context(process(tmp_path, *worker)) for _ in range(2)]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        alone = study()
        assert study(scheduler=address) == alone
        assert study(scheduler=address, on_progress=lambda done, _: done == 5 and workers[0].kill()) == alone
        assert workers[0].wait(10) == -signal.SIGKILL

        (mine := tmp_path / "out of the workers' reach" / "mine.py").parent.mkdir()
        mine.write_text("from sim_env.objectives.shipped import Secrecy\nclass Mine(Secrecy):\n    listeners = 2")
        formula = small.replace(objective=f"{mine}:Mine")
        there, here = (outcomes(agents.evaluate("random", formula, drops=2, scheduler=at)) for at in (address, None))
        assert there == here

        training = agents.Training(teacher="none", steps=32, envs=2)
        far = agents.train(small, tmp_path / "far", training, seed=[0, 1], scheduler=address)
        near = agents.train(small, tmp_path / "near", training, seed=[0, 1])
        weights = [agents.make(run).options() for run in far + near]
        assert weights[:2] == weights[2:] and weights[0] != weights[1]

        monkeypatch.setattr("agents.runs.workers.CODE", "another")
        with pytest.raises(WorkerError, match="runs other project code"):
            study(scheduler=address)


def test_an_absent_scheduler_is_one_clear_error(study, monkeypatch):
    monkeypatch.setattr("agents.runs.workers._CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf, pytest.raises(InputError, match="cannot reach a Dask scheduler"):
        deaf.bind(("127.0.0.1", 0))
        study(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_killed_sweep_goes_on_and_repeats_no_finished_work(tmp_path, small, no_report):
    flags = "--channel sector --users 3 --atoms 3x4 --layers 2 --agents wmmse-admm --drops 30 --workers 1"
    journal = tmp_path / "out" / "journal.jsonl"
    with process(tmp_path, ROOT / "evaluate.py", "sweep", "--grid", "bits=1..3", *flags.split(), "--out", "out"):
        wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") >= 5)
    finished = journal.read_bytes().rpartition(b"\n")[0]
    assert finished.count(b"\n") < 80
    resumed, unbroken = (
        agents.evaluate("wmmse-admm", small, drops=30, grid={"bits": [1, 2, 3]}, out=out)
        for out in (journal.parent, None)
    )
    assert outcomes(resumed) == outcomes(unbroken)
    assert journal.read_bytes().startswith(finished) and journal.read_bytes().count(b"\n") == 90


def test_local_workers_are_refused_once_the_code_has_changed(small, monkeypatch):
    monkeypatch.setattr("agents.runs.workers._code_digest", lambda: "edited")
    with pytest.raises(WorkerError, match="restart Python"):
        agents.evaluate("random", small, drops=1, workers=2)
