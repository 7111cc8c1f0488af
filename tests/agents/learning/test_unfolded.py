import gymnasium as gym
import numpy as np
import pytest

import agents
from agents.learning.evolution import EvolutionLearner, ascent_direction
from agents.learning.learner import WEIGHTS_PREFIX, LearnerSettings, under_prefix
from agents.message_passing import batch, multistart
from agents.message_passing.batch import TUNED_RULE
from agents.policies.unfolded.policy import UnfoldedPolicy
from agents.policies.unfolded.rule import LearnedRule
from agents.policies.unfolded.tasks import Task, Trial
from sim_env import InputError, Problem, Scenario

SECTOR = Scenario(channel="sector")
BRIEF = agents.Training(policy="unfolded", steps=32, interval=16)


@pytest.fixture(autouse=True)
def brief_validation(monkeypatch, blank_figures):
    monkeypatch.setattr("agents.learning.stages.VALIDATION_EPISODES", 2)


def single_runs(rule, scenario, iterations, drops=12):
    rng = np.random.default_rng(9)
    return np.mean([Trial.draw(Task.draw(scenario, None, rng), rng, 2, iterations).reward(rule) for _ in range(drops)])


def learned(scenario, steps, trains_networks=True, threads=1):
    settings = LearnerSettings("es", [scenario], None, 0.0, 1e-3, steps, 0, "cpu", threads)
    learner = EvolutionLearner(settings, trains_networks)
    assert learner.learn(steps) == steps
    return under_prefix(WEIGHTS_PREFIX, learner.arrays())


def test_the_untrained_policy_follows_the_tuned_schedule():
    untrained = single_runs(agents.make("unfolded-untrained").iteration_rule, SECTOR, 240)
    assert untrained == pytest.approx(single_runs(TUNED_RULE, SECTOR, 240), abs=0.6)


def test_the_shipped_schedule_and_networks_each_improve_a_short_run():
    names = ("unfolded-untrained", "unfolded-schedule", "unfolded")
    untrained, schedule, full = (single_runs(agents.make(name).iteration_rule, SECTOR, 32, drops=30) for name in names)
    assert untrained + 3 < schedule < full - 0.3
    control = agents.make("unfolded-schedule").weights
    assert not any(control[name].any() for name in control if name.endswith("output"))


@pytest.mark.parametrize("settings", [{}, {"atoms": 36, "layers": 5, "bits": 4, "power_dbm": 40}])
def test_it_keeps_up_with_message_passing(settings):
    problems = [Problem.draw(SECTOR.replace(**settings), seed) for seed in range(4)]
    ours, theirs = (
        sum(agents.make(name, 0).solve(each).objective for each in problems) for name in ("unfolded", "message-passing")
    )
    assert ours > 0.95 * theirs


@pytest.mark.parametrize(("objective", "longest", "total"), [("sum-rate", 320, 32_000), ("max-min", 1280, 48_000)])
def test_more_effort_makes_more_runs_and_never_longer_ones_than_it_knows(objective, longest, total, monkeypatch):
    spent = []

    def counted(problem, utilities, schedule, iterations, rng, rule):
        spent.append((len(utilities), iterations))
        return batch.run_all(problem, utilities[:1], schedule, 4, rng, rule) * len(utilities)

    for module in (multistart.__name__, "agents.message_passing.solver"):
        monkeypatch.setattr(f"{module}.run_all", counted)
    agents.make("unfolded", 0, effort=20).solve(Problem.draw(SECTOR.replace(objective=objective), 0))
    runs, lengths = np.array(spent).T
    assert lengths.max() <= longest
    assert runs @ lengths == pytest.approx(total, rel=0.1)


def test_where_the_networks_do_not_act_it_is_its_schedule_control(small):
    problem = Problem.draw(small.replace(precoder="digital"), 0)
    full, control, untrained = (
        agents.make(name, 0, effort=0.02).solve(problem).history
        for name in ("unfolded", "unfolded-schedule", "unfolded-untrained")
    )
    assert list(full) == list(control) != list(untrained)


def test_it_acts_in_an_env():
    env = gym.make("SIM-Downlink-Sector-v0")
    observation, _ = env.reset(seed=0)
    agent = agents.make("unfolded:effort=0.3", 0, env)
    reward = env.step(agent.predict(observation)[0])[1]
    assert reward == pytest.approx(agent.solve(env.unwrapped.problem).objective) and reward > 25


def test_a_run_that_diverges_still_gives_valid_codes_and_phases(small):
    weights = {name: 1e3 * np.sign(values + 1e-9) for name, values in agents.make("unfolded").weights.items()}
    weights |= {name: values / 100 for name, values in weights.items() if name.endswith(("knots", "laws"))}
    for settings in ({}, {"bits": None}, {"precoder": "digital"}):
        solution = UnfoldedPolicy(weights, {}, 0, effort=0.1).solve(Problem.draw(small.replace(**settings), 0))
        assert np.isfinite(solution.phases).all() and np.isfinite(solution.history).all()


def test_weights_of_another_shape_are_refused():
    weights = agents.make("unfolded").weights
    with pytest.raises(InputError, match="another network"):
        UnfoldedPolicy(weights | {"lone/atom_hidden": weights["lone/atom_hidden"][1:]}, {})


def test_the_direction_of_ascent_follows_the_gradient_despite_runs_that_diverge():
    rng = np.random.default_rng(0)
    perturbations = rng.standard_normal((2000, 5))
    gradient = np.array([3.0, -1, 0, 2, 0])
    differences = perturbations @ gradient
    differences[:20] = 1e6 * rng.standard_normal(20)
    differences[20] = np.nan
    direction = ascent_direction(perturbations, differences)
    assert direction @ gradient / np.linalg.norm(direction) / np.linalg.norm(gradient) > 0.99
    assert not ascent_direction(perturbations, np.zeros(2000)).any()


def test_a_little_training_improves_short_runs(monkeypatch):
    monkeypatch.setattr("agents.policies.unfolded.tasks.LONGEST_RUN", 32)
    untrained = single_runs(agents.make("unfolded-untrained").iteration_rule, SECTOR, 32)
    assert single_runs(LearnedRule(learned(SECTOR, 2048)), SECTOR, 32) > untrained + 1


def test_threads_change_no_weight_and_the_control_trains_its_schedule_alone(small):
    alone, together = (learned(small, 64, False, threads) for threads in (1, 3))
    assert all(np.array_equal(alone[name], together[name]) for name in alone)
    assert alone["group/knots"].all() and not alone["group/atom_output"].any() and not alone["everyone/knots"].any()


def test_a_resumed_run_equals_an_unbroken_one_and_opens_as_an_agent(small, tmp_path):
    def stop_after_one_interval(state, stages):
        if state.next_stage == 2:
            raise KeyboardInterrupt

    mix = {"bits": [1, None], "layers": [1, 2]}
    agents.train(small, tmp_path / "whole", BRIEF, mix=mix)
    with pytest.raises(KeyboardInterrupt):
        agents.train(small, tmp_path / "broken", BRIEF, mix=mix, on_stage=stop_after_one_interval)
    halfway = agents.make(tmp_path / "broken").options()
    agents.train(small, tmp_path / "broken", BRIEF, mix=mix, resume=True)
    whole, resumed = (agents.make(f"{tmp_path / name}:effort=0.5").options() for name in ("whole", "broken"))
    assert whole == resumed and whole["effort"] == 0.5 and whole["weights"] != halfway["weights"]
    assert (tmp_path / "whole/curve.png").exists()


@pytest.mark.parametrize(
    ("settings", "changed"),
    [
        ({"objective": "max-min"}, "everyone/network_knots"),
        ({"channel": "isotropic"}, "lone/network_knots"),
        ({"objective": "secrecy"}, "group/knots"),
        ({"precoder": "digital"}, "group/knots"),
        ({"speed_mps": 1, "episode_steps": 2, "atoms": 49, "layers": 4}, "group/network_knots"),
    ],
)
def test_it_trains_on_any_scenario_from_the_shipped_weights(small, tmp_path, settings, changed):
    training = agents.Training(policy="unfolded", steps=16)
    agents.train(small.replace(**settings), tmp_path, training, start="unfolded")
    difference = abs(agents.make(tmp_path).weights[changed] - agents.make("unfolded").weights[changed])
    assert 0 < difference.max() < 0.3


def test_it_trains_on_a_users_own_channels_and_remembers_them(small, tmp_path, no_report):
    channels = np.array([Problem.draw(small, seed).covariances for seed in range(4)])
    agents.train(small, tmp_path, BRIEF, channels=channels)
    with pytest.warns(UserWarning, match="trained on 4 of these drops"):
        agents.evaluate([f"{tmp_path}:effort=0.1"], small, channels=channels)


@pytest.mark.parametrize(
    ("training", "message"),
    [
        (agents.Training(policy="unfolded", teacher="greedy"), "takes no teacher"),
        (agents.Training(policy="unfolded", algo="ppo"), "use es or es-schedule"),
        (agents.Training(algo="es"), "policy=atom; use ppo"),
    ],
)
def test_settings_of_another_kind_of_policy_are_refused(small, tmp_path, training, message):
    with pytest.raises(InputError, match=message):
        agents.train(small, tmp_path, training)


@pytest.mark.parametrize(("file", "option"), [("unfolded", "steps"), ("ppo", "effort"), ("belief-ppo", "mode")])
def test_an_option_of_another_kind_of_policy_is_refused(file, option):
    with pytest.raises(InputError, match=f"{option} is an option of"):
        agents.make(agents.registry.SHIPPED / f"{file}.safetensors", **{option: 2})


def test_a_repeated_value_weights_a_mix_unless_the_folder_was_begun_without_weights(small, tmp_path):
    def bits_trained_on(name, bits):
        agents.train(small, tmp_path / name, BRIEF, mix={"bits": bits, "layers": [2]}, resume=True)
        return agents.make(tmp_path / name).about["settings"]["mix"]["bits"]

    assert bits_trained_on("weighted", [2, 1, 2]) == bits_trained_on("weighted", [2, 1, 2]) == [2, 1, 2]
    assert bits_trained_on("plain", [2, 1]) == [2, 1]
    with pytest.warns(UserWarning, match="counted once"):
        assert bits_trained_on("plain", [2, 1, 2]) == [2, 1]
