"""A user's objective through the solvers, the commands and their files."""

import json

import numpy as np
import pytest
import scipy.io

import agents
from agents.cli import evaluate, train
from benchmarks.plain import SumRateFormula
from sim_env import InputError, Problem, Scenario, load_scenario

SOURCE = """
import pathlib

import numpy as np
import sim_env

pathlib.Path("ran").touch()
SCALE = 1.0


def harm(light):
    return SCALE * np.log2(1 + light)


class Quiet(sim_env.Objective):
    listeners = 1
    price = 0.5

    def value(self, gains, powers):
        return self.rates(gains, powers).sum(axis=-1) - self.price * harm((gains[..., -1, :] * powers).sum(axis=-1))

    def figures(self, gains, powers):
        return {"leak": harm(gains[-1] @ powers)}
"""
SYSTEM = "--channel sector --users 2 --atoms 3x4 --layers 2"
RUN = f"{SYSTEM} --agents wmmse-admm:iterations=3,greedy:steps=3 --drops 3 --workers 1"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quiet.py").write_text(SOURCE)
    return tmp_path


def mean_value(agent, objective, drops=4, **settings):
    scenario = Scenario(channel="sector", users=3, objective=objective, **settings)
    return np.mean([agents.make(agent, 0).solve(Problem.draw(scenario, seed)).objective for seed in range(drops)])


def test_message_passing_reaches_the_built_in_rate_on_the_sum_rate_as_a_formula():
    assert mean_value("message-passing", SumRateFormula) > 0.97 * mean_value("message-passing", "sum-rate")


@pytest.mark.parametrize("name", ["secrecy", "sensing", "uplink", "guaranteed-rate"])
def test_message_passing_leads_on_the_shipped_objectives(name):
    assert mean_value("message-passing", name, 2) > 3 + max(
        mean_value(each, name, 2) for each in ("gradient", "greedy")
    )


def test_the_papers_optimiser_finds_the_sum_rates_codes_and_is_scored_by_the_formula(small):
    secret, plain = (Problem.draw(small.replace(objective=name), 0) for name in ("secrecy", "sum-rate"))
    found, usual = (agents.make("wmmse-admm", 0).solve(problem) for problem in (secret, plain))
    assert found.objective == secret.score(found.codes).objective >= secret.score(usual.codes).objective
    with pytest.raises(InputError, match="message-passing serves any"):
        agents.make("belief-ppo").solve(secret)


def test_a_file_gives_a_marked_table_a_rescoring_and_an_export(folder, capsys):
    evaluate.main(f"{RUN} --objective quiet.py:Quiet:price=2 --out out".split())
    table = capsys.readouterr().out
    assert "leak" in table and "iterations=3 †" in table and "steps=3 †" not in table
    results = agents.load_results("out")
    best = results.solution("greedy:steps=3")
    assert best.objective == pytest.approx(best.sum_rate - 2 * best.figures["leak"])
    assert (folder / "out/beams.png").exists() and "L marks a listener" in (folder / "out/report.html").read_text()

    again = "--objective quiet.py:Quiet:price=2 --workers 1"
    evaluate.main(f"rescore --results out {again} --layer-loss-db 9 --out dim".split())
    dim = agents.load_results("dim").solution("greedy:steps=3")  # the best powers were low, and make up for 18 dB
    assert dim.objective == pytest.approx(best.objective) and dim.powers == pytest.approx(best.powers * 10**1.8, 1e-3)
    evaluate.main(["export", "--results", "out", "--agent", "greedy:steps=3", "--out", "one.mat"])
    assert scipy.io.loadmat("one.mat")["figure_leak"].item() == best.figures["leak"]


def test_opening_files_never_runs_the_code_that_they_name(folder, small, no_report):
    agents.evaluate("random", small.replace(objective="quiet.py:Quiet"), drops=2, out="out")
    stored = json.loads((folder / "out/results.json").read_text())
    stored["settings"]["scenario"]["objective"] = "other.py:Quiet"
    stored["settings"]["grid"] = {"objective": ["other.py:Quiet"]}
    (folder / "edited").mkdir()
    (folder / "edited/results.json").write_text(json.dumps(stored))
    (folder / "named.toml").write_text('objective = "other.py:Quiet"')
    (folder / "other.py").write_text(SOURCE)
    (folder / "ran").unlink()
    for name in ("out", "edited"):
        assert "random" in agents.load_results(name).table().as_text()
        with pytest.raises(InputError, match="never runs code"):
            agents.rescore(name, settings={"power_dbm": 0})
    for name in ("out/scenario.toml", "named.toml"):
        with pytest.raises(InputError, match=r"never runs code.*--objective"):
            Problem.draw(load_scenario(name), 0)
    assert not (folder / "ran").exists()


@pytest.mark.parametrize(
    ("old", "new", "option"),
    [("SCALE = 1.0", "SCALE = 3.0", ""), ("np.log2(1 + light)", "np.log1p(light)", ""), ("", "", ":price=0.6")],
)
def test_results_are_reused_until_the_source_or_an_option_changes(old, new, option, folder, small, no_report):
    def run(objective):
        return agents.evaluate("random", small.replace(objective=objective), drops=2, out="out").rows

    assert run("quiet.py:Quiet") == run("quiet.py:Quiet")  # their times too
    (folder / "quiet.py").write_text(SOURCE.replace(old, new))
    with pytest.raises(InputError, match="objective"):
        run("quiet.py:Quiet" + option)


def test_a_sweep_over_objectives_gives_the_same_on_two_workers(folder, small):
    grid = {"objective": ["quiet.py:Quiet", SumRateFormula, "sensing:weight=1", "max-min"]}
    one, two = (agents.evaluate("greedy:steps=2", small, drops=2, grid=grid, workers=count) for count in (1, 2))
    assert [row["objective"] for row in one.rows] == [row["objective"] for row in two.rows]
    assert len({row["objective"] for row in one.rows}) == 8


def test_training_serves_a_formula_and_its_policy_is_not_marked(folder, small):
    train.main(
        f"{SYSTEM} --objective quiet.py:Quiet --labels 16 --steps 32 --envs 2 --episode-steps 4 --out run".split()
    )
    scenario = small.replace(objective="quiet.py:Quiet")
    assert agents.make("run").optimises(scenario) and not agents.make("ppo").optimises(scenario)
    assert not agents.make("run").optimises(small.replace(objective="secrecy"))
