"""The setting `positions`, and the i.i.d. Rayleigh channel."""

import gymnasium as gym
import numpy as np
import pytest

import agents
import sim_env
from agents.cli.values import parse_grid, setting_value
from sim_env import InputError, Problem, Scenario

PLACES = ((60.0, -30.0), (70.0, 10.0), (75.0, 45.0))


def test_iid_rayleigh_has_no_correlation():
    scenario = Scenario(channel="iid-rayleigh", users=2, atoms=9, atom_pitch=0.25, atom_size=0.25)
    problem = Problem.draw(scenario, 0)
    path_gains = 1e-3 / problem.positions[:, 0] ** 2
    assert problem.covariances / path_gains[:, None, None] == pytest.approx(np.array([np.eye(9)] * 2))

    known = scenario.replace(knowledge="instantaneous", positions=[(10, 0), (10, 0)])
    draws = np.concatenate([Problem.draw(known, seed).channels.means for seed in range(300)]) / np.sqrt(1e-5)
    assert draws.T @ draws.conj() / len(draws) == pytest.approx(np.eye(9), abs=0.15)


def test_every_drop_has_the_fixed_positions_and_a_realisation_of_its_own(small):
    env = gym.make("SIM-Downlink-v0", scenario=small.replace(positions=PLACES, knowledge="instantaneous"))
    realisations = []
    for seed in (0, 0, 1):
        env.reset(seed=seed)
        assert np.array_equal(env.unwrapped.problem.positions, PLACES)
        realisations.append(env.unwrapped.problem.channels.means)
    assert np.array_equal(realisations[0], realisations[1])
    assert not np.allclose(realisations[0], realisations[2])


def test_references_and_rescorings_keep_each_drops_realisation(small):
    scenario = small.replace(positions=PLACES, knowledge="instantaneous", atom_pitch=0.4, atom_size=0.4)
    results = agents.evaluate("random", scenario, drops=3, references=True)
    assert len({round(rate, 6) for rate in results.values("bare array", "sum_rate").values()}) == 3
    assert "all drops have the same channels" not in str(results)
    rescored = agents.rescore(results, settings={"min_distance_m": 5})
    assert [row["loss"] for row in rescored.rows] == pytest.approx([0] * 9, abs=1e-6)


def test_listeners_may_be_fixed_or_drawn(small):
    drawn = [Problem.draw(small.replace(positions=PLACES, objective="secrecy"), seed).positions for seed in (0, 1)]
    assert np.array_equal(drawn[0][:3], PLACES) and not np.array_equal(drawn[0][3], drawn[1][3])
    fixed = small.replace(positions=[*PLACES, (50, 0)], objective="secrecy")
    results = agents.evaluate(["wmmse-admm-plain:iterations=2"], fixed, drops=2)
    assert all(row["positions"][3] == [50, 0] for row in results.rows)
    assert "all drops have the same channels" in str(results)


def test_moving_users_start_there(small):
    env = gym.make("SIM-Downlink-v0", scenario=small.replace(positions=PLACES, speed_mps=1.0))
    env.reset(seed=0)
    assert np.array_equal(env.unwrapped.problem.positions, PLACES)
    env.step(env.action_space.sample())
    assert 0 < abs(env.unwrapped.problem.positions - PLACES).max() <= 1


def test_all_spellings_give_the_same_setting(small, tmp_path):
    scenario = small.replace(positions=PLACES)
    texts = ["60,-30 70,10 75,45", "60x-30 70x10 75x45", "[(60, -30), (70, 10), (75, 45)]"]
    for given in [np.array(PLACES), *(setting_value("positions", text) for text in texts)]:
        assert small.replace(positions=given) == scenario
    assert parse_grid(("positions=60x0 70x5,none",)) == {"positions": [((60, 0), (70, 5)), None]}
    assert small.replace(users=1, positions=[(60, 5)]).positions == ((60, 5),)
    sim_env.save_scenario(scenario, tmp_path / "scenario.toml")
    assert sim_env.load_scenario(tmp_path / "scenario.toml") == scenario
    solution = agents.make("random", 0).solve(Problem.draw(scenario, 0))
    for suffix in ("csv", "mat", "npz"):
        sim_env.export_solution(solution, scenario, tmp_path / f"solution.{suffix}")
    assert "(60.0, -30.0)" in (tmp_path / "solution.csv").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"positions": PLACES[:2]}, "2 pairs, but the scenario has 3 users"),
        ({"positions": [60, 70, 80]}, "a pair for each user"),
        ({"positions": [(1, 2, 3)] * 3}, "a pair for each user"),
        ({"positions": []}, "a pair for each user"),
        ({"positions": [(0, 0)] * 3}, "each distance"),
        ({"positions": [(60, np.nan)] * 3}, "each azimuth"),
        ({"positions": [(60, 120)] * 3}, "behind the stack"),
        ({"positions": [(20, 0)] * 3, "speed_mps": 1}, "must start there"),
    ],
)
def test_bad_positions_are_refused(settings, message, small):
    with pytest.raises(InputError, match=message):
        small.replace(**settings)
