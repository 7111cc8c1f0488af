"""tests/stored/0.2.0 holds files that commit 78d2f82 wrote, less their pictures. The run was stopped early."""

import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

import agents
from agents.evaluation import runner
from sim_env import InputError, load_scenario

AGENTS = "wmmse-admm,anneal:effort=0.05,gradient,greedy,ppo,belief-greedy,belief-ppo,message-passing,mine.py:BestOf"


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "stored" / "0.2.0", tmp_path / "stored"))


def evaluate(names=AGENTS):
    return agents.evaluate(names, load_scenario("own-stack/scenario.toml"), drops=2, out="own-stack")


@pytest.mark.usefixtures("blank_figures")
def test_an_evaluation_and_its_rescoring_resume_without_repeating_work(monkeypatch):
    before = [agents.load_results(folder) for folder in ("own-stack", "rescored")]
    monkeypatch.setattr(runner, "run_trial", None)
    after = [evaluate(), agents.rescore("own-stack", settings={"phase_error_deg": 10}, out="rescored")]
    assert [(each.rows, str(each)) for each in after] == [(each.rows, str(each)) for each in before]
    with pytest.raises(InputError, match="tries was '3', now '4'"):
        evaluate({label: label + ":tries=4" * ("mine" in label) for label in AGENTS.split(",")})


def test_agents_act_as_they_did(no_report):
    before = agents.load_results("own-stack")
    journal = Path("own-stack/journal.jsonl")
    journal.write_bytes(journal.read_bytes().splitlines(keepends=True)[0])
    after = evaluate()
    for agent in set(before.agents) - {"message-passing"}:
        assert after.values(agent, "codes") == before.values(agent, "codes"), agent
    assert "Release 0.2 began this folder" in str(after)


def test_a_belief_run_resumes_from_its_checkpoint():
    stages, training = [], agents.Training(policy="belief", steps=32, interval=16, envs=2)
    scenario = load_scenario("belief-run/scenario.toml")
    agents.train(
        scenario, "belief-run", training, resume=True, on_stage=lambda state, _: stages.append(len(state.curve))
    )
    assert stages == [3] and agents.make("belief-run").about["policy"] == "belief"


@pytest.mark.usefixtures("blank_figures")
def test_a_benchmark_resumes_without_repeating_work(monkeypatch):
    before, scores = agents.load_results("benchmark/large/own"), Path("benchmark/scores.csv").read_text()
    monkeypatch.setattr(runner, "run_trial", None)
    outcome = agents.benchmark("mine.py:BestOf", "benchmark", tasks="large")
    assert outcome.results["large"].rows[:20] == before.rows
    assert f"{outcome.score('mine.py:BestOf', 'large').mean:.6f}"[:-1] in scores


@pytest.mark.parametrize(("name", "length"), [("whole", 4), ("atom", 24), ("wrapped", 24)])
def test_a_stored_spec_makes_its_env(name, length):
    env = gym.make(EnvSpec.from_json(Path(f"specs/{name}.json").read_text()))
    env.reset(seed=0)
    assert [env.step(env.action_space.sample())[3] for _ in range(length)] == [False] * (length - 1) + [True]
