"""Users' own models: their wrappers, their spaces and their timing."""

import contextlib
import time

import gymnasium as gym
import numba
import numpy as np
import pytest
from gymnasium.wrappers import FlattenObservation, TransformObservation
from sb3_contrib import TRPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import agents
from agents.sb3 import PerAtomEnv, PerAtomPolicy
from sim_env import InputError

BRIEF = {"n_steps": 8, "batch_size": 8, "seed": 0}


@pytest.fixture
def short(small):
    return small.replace(episode_steps=3)


def flat(scenario):
    return FlattenObservation(gym.make("SIM-Downlink-v0", scenario=scenario))


def inputs_of(model, scenario, monkeypatch):
    """What the model's network is given during an evaluation."""
    seen, predict = [], PPO.predict
    with monkeypatch.context() as patch:
        patch.setattr(PPO, "predict", lambda self, x, **options: seen.append(x) or predict(self, x, **options))
        assert "error" not in agents.evaluate({"model": model}, scenario, drops=1).rows[0]
    return np.array(seen)


def test_a_model_sees_what_it_saw_in_training(short, tmp_path, monkeypatch):
    raw = inputs_of(PPO("MlpPolicy", flat(short), **BRIEF), short, monkeypatch)[0]
    negated = TransformObservation(flat(short), np.negative, None)
    np.testing.assert_array_equal(inputs_of(PPO("MlpPolicy", negated, **BRIEF), short, monkeypatch)[0], -raw)

    normalize = VecNormalize(DummyVecEnv([lambda: flat(short)]))
    model = PPO("MlpPolicy", normalize, **BRIEF).learn(8)
    np.testing.assert_array_equal(inputs_of(model, short, monkeypatch)[0], normalize.normalize_obs(raw))
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    with pytest.raises(InputError, match=r"trained under VecNormalize.*agents\.Wrapped"):
        agents.evaluate([loaded], short)
    whole = agents.Wrapped(loaded, [FlattenObservation], normalize)
    np.testing.assert_array_equal(inputs_of(whole, short, monkeypatch)[0], normalize.normalize_obs(raw))


def test_a_mismatch_is_refused_by_name(short):
    model = PPO("MlpPolicy", flat(short), **BRIEF)
    with pytest.raises(
        InputError, match=r"observation_space is Box\(\d+,\), but the env's is Dict.*FlattenObservation"
    ):
        agents.evaluate([agents.Wrapped(model)], short)
    with pytest.raises(InputError, match=r"action_space is MultiDiscrete\(24 × 4\)"):
        agents.evaluate([model], short.replace(layers=3))
    with pytest.raises(InputError, match="trained under VecFrameStack"):
        agents.evaluate([PPO("MlpPolicy", VecFrameStack(DummyVecEnv([lambda: flat(short)]), 2), **BRIEF)], short)


def test_a_trained_model_gives_the_same_codes_on_two_workers(short):
    model = PPO("MlpPolicy", VecNormalize(DummyVecEnv([lambda: flat(short)])), **BRIEF).learn(8)
    alone, shared = (agents.evaluate([model], short, drops=2, workers=n).values("PPO", "codes") for n in (1, 2))
    assert alone == shared and len(alone) == 2


@pytest.mark.parametrize("algorithm", [PPO, TRPO])
def test_users_own_sb3_code_trains_the_per_atom_policy(short, tmp_path, algorithm):
    model = algorithm(PerAtomPolicy, PerAtomEnv(short), **BRIEF)
    before = agents.Policy.of(model).options()
    policy = agents.Policy.of(model.learn(16))
    policy.save(tmp_path / "mine.safetensors")
    assert before != policy.options() == agents.make(tmp_path / "mine.safetensors").options()
    assert len(agents.evaluate({"model": model}, short, drops=2).values("model", "history")[1]) == 3


def test_the_per_atom_policy_follows_the_users_learning_rate_schedule(short):
    model = PPO(PerAtomPolicy, PerAtomEnv(short), lambda left: 1e-2 * (left == 1), **BRIEF)
    before = agents.Policy.of(model).options()
    assert agents.Policy.of(model.learn(16)).options() == before


def test_an_own_agents_time_leaves_compilation_out(small):
    class Compiles:
        def solve(self, problem):
            began = time.perf_counter()
            numba.njit(lambda x: sum([x * n for n in range(9)]))(1.0)
            self.seconds = time.perf_counter() - began
            return np.zeros(problem.shape, int)

    agent = Compiles()
    assert agents.evaluate([agent], small, drops=1).rows[0]["seconds"] < agent.seconds / 2


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize("algorithm", [DQN, SAC])
def test_a_loaded_off_policy_model_is_refused_only_if_it_lacks_its_statistics(short, tmp_path, algorithm, normalised):
    scenario = short if algorithm is DQN else short.replace(bits=None)
    env = DummyVecEnv(
        [lambda: gym.make("SIM-Downlink-Atom-v0", scenario=short) if algorithm is DQN else flat(scenario)]
    )
    model = algorithm("MlpPolicy", VecNormalize(env) if normalised else env, buffer_size=99, seed=0).learn(20)
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="VecNormalize") if normalised else contextlib.nullcontext():
        loaded = agents.Wrapped(algorithm.load(tmp_path / "model"), [FlattenObservation] * (algorithm is SAC))
        assert "error" not in agents.evaluate([loaded], scenario, drops=1).rows[0]
