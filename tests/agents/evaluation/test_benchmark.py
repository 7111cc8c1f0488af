import csv

import pytest

import agents
from agents.cli import evaluate
from agents.evaluation.benchmark import rebuilding, shipped, tasks
from agents.evaluation.drops import evaluation_problem
from sim_env import InputError

OWN = """
import numpy as np
class BestOfFive:
    def solve(self, problem):
        rng = np.random.default_rng(0)
        return max((problem.score(problem.random_configuration(rng)) for _ in range(5)), key=lambda s: s.objective)
"""


@pytest.mark.parametrize("name", tasks.EVERY_TASK)
def test_the_frozen_drops_and_the_shipped_results_still_belong_together(name):
    task, stored = tasks.EVERY_TASK[name], shipped.read_shipped(name)
    results = stored.results
    shipped.require_frozen(name, results, 2 if task.scenario.tracking else min(task.drops, 25))
    assert results.base == task.scenario and results.agents == list(task.agents)
    assert task.scenario.objective in results.settings["agents"][task.agents[-1]]["optimises"]
    assert len(results.rows) == task.drops * len(task.agents)
    for agent in task.agents:
        assert results.settings["agents"][agent]["options"] == agents.make(agent).options()
        if not (task.scenario.tracking or task.scenario.has_tolerances):
            solution = results.solution(agent)
            powers = "water-filling" if results.power_allocation(agent) == "own" else None
            rescored = evaluation_problem(task.scenario, 0, 0).score(solution.codes, powers)
            assert rescored.objective == pytest.approx(solution.objective)


def test_the_second_suite_is_asked_for_by_name(tmp_path):
    outcome = agents.benchmark("random", tmp_path, tasks="testbed", suite="systems")
    assert abs(outcome.score("random (yours)", "testbed").mean) < 1e-4
    assert outcome.shipped["testbed"].top_agent == "calibrate"
    assert "told-the-truth ¶" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert tasks.chosen(None) == list(tasks.TASKS)
    with pytest.raises(InputError, match="another --suite"):
        agents.benchmark("random", tasks="testbed")
    with pytest.raises(InputError, match="other settings"):
        agents.benchmark("random", tmp_path, tasks="sector")


def test_changed_drops_are_refused(monkeypatch):
    monkeypatch.setattr("agents.evaluation.drops._EVALUATION_SPAWN_KEY", 1)
    with pytest.raises(InputError, match="not the frozen one"):
        agents.benchmark("random", tasks="sector")


def test_one_call_scores_a_users_agent_and_runs_none_of_our_slow_ones(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine.py").write_text(OWN)
    monkeypatch.setattr("agents.base.Solver.solve", None, raising=False)
    flags = f"--agents {tmp_path}/mine.py:BestOfFive --agents random --tasks large,Mobile --workers 1"
    monkeypatch.setitem(tasks.TASKS, "mobile", tasks.TASKS["mobile"]._replace(drops=2))
    evaluate.main(f"benchmark {flags} --out {tmp_path}/out".split())
    mine, moving, floor, _ = csv.DictReader((tmp_path / "out" / "scores.csv").read_text().splitlines())
    assert 1 < float(mine["score"]) < 20 and abs(float(floor["score"])) < 1e-4 and moving["status"] == "cannot serve"
    anchors = shipped.read_shipped("large")
    assert float(mine["difference"]) == pytest.approx(
        float(mine["result"]) - anchors.results.estimate(anchors.top_agent).mean
    )
    gain = float(mine["result"]) - anchors.results.estimate("wmmse-admm").mean
    printed = capsys.readouterr().out
    assert (
        float(mine["over_paper"]) == pytest.approx(gain) and "vs wmmse-admm" in printed and f"{gain:+.2f} ±" in printed
    )
    assert "cannot serve" in printed and "anneal" in (tmp_path / "out" / "report.html").read_text()


def test_a_rebuild_keeps_the_scale_of_the_scores(tmp_path, small, monkeypatch):
    for names in (("random", "greedy"), ("random", "greedy", "message-passing")):
        monkeypatch.setitem(tasks.TASKS, "paper", tasks.Task("tiny", small, 3, names))
        rebuilding.rebuild("paper", tmp_path / "work", tmp_path)
    stored = shipped.read_shipped("paper", tmp_path)
    assert stored.top_agent == "greedy" and stored.top < stored.results.estimate("message-passing").mean
    rebuilding.rebuild("paper", tmp_path / "again", tmp_path, only=["greedy"])
    again = shipped.read_shipped("paper", tmp_path)
    assert [path.name for path in (tmp_path / "again" / "paper").iterdir()] == ["greedy"] and again[1:4] == stored[1:4]
    assert [row["sum_rate"] for row in again.results.rows] == [row["sum_rate"] for row in stored.results.rows]
    times = (each.results.estimate("random", "seconds").mean / each.yardstick for each in (stored, again))
    assert next(times) == pytest.approx(next(times))
