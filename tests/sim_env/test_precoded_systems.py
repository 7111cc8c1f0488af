"""A digital precoder with a custom objective, and with a band. The references have one too."""

import csv
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize

import agents
import sim_env
from agents.evaluation.drops import evaluation_problem
from sim_env import InputError, Objective, Problem
from sim_env.objectives.shipped import SHIPPED
from sim_env.search import guidance

BAND = {"precoder": "digital", "bandwidth": 0.2, "subcarriers": 3}


class SumRate(Objective):
    def value(self, gains, powers):
        return self.rates(gains, powers).sum(axis=-1)


def random_codes(problem):
    return problem.random_configuration(np.random.default_rng(0))


def direct_gains(stack, covariances, phasors, precoder, noise):
    """`(G W1 v_i)^H R_k (G W1 v_i) / σ²` from dense matrices, with unit vectors v."""
    fields = phasors[0][:, None] * (stack.feed.T @ (precoder / np.linalg.norm(precoder, axis=0).clip(1e-300)))
    for gap, layer in zip(stack.gaps, phasors[1:], strict=True):
        fields = layer[:, None] * (gap.matrix(np.complex128) @ fields)
    return np.einsum("ni,knm,mi->ki", fields.conj(), covariances, fields).real / noise


def direct_rates(gains, powers):
    total = gains @ powers + 1
    return np.log2(total / (total - gains.diagonal() * powers))


@pytest.mark.parametrize("name", SHIPPED)
def test_the_precoder_for_a_custom_objective_is_as_good_as_a_general_optimisers(name, small):
    problem = Problem.draw(small.replace(users=2, objective=name, precoder="digital"), 0)
    codes = random_codes(problem)
    objective = problem.scenario.make_objective()
    output = problem.stack.forward(problem.atoms.phasors(codes))[-1].T
    forms = output.conj().T @ problem.covariances @ output / problem.scenario.noise_watts

    def loss(numbers):
        directions = numbers[:8].view(complex).reshape(2, 2)
        directions = directions / np.linalg.norm(directions, axis=0)
        powers = np.exp(numbers[8:].clip(None, 5))
        powers /= np.maximum(1, powers if objective.budget_per_stream else powers.sum())
        return -objective.value(np.einsum("mi,kmn,ni->ki", directions.conj(), forms, directions).real, powers)

    starts = np.random.default_rng(0).normal(size=(5, 10))
    best = max(-scipy.optimize.minimize(loss, start, options={"maxiter": 80}).fun for start in starts)
    solution = problem.score(codes)
    assert solution.objective > best - 0.01
    assert problem.score(codes, precoder=solution.precoder).objective == pytest.approx(solution.objective)


def test_an_outside_channel_and_objective_run_behind_a_precoder():
    path = Path(__file__).parents[2] / "examples" / "own_system.py"
    example = runpy.run_path(str(path))
    results = example["results"]
    assert len(path.read_text().splitlines()) < 30
    lead = results.difference("message-passing", "greedy")
    assert lead.mean > lead.margin

    solution = results.solution("message-passing")
    problem = evaluation_problem(example["scenario"], 0, 0)
    x = np.tile(np.arange(7) - 3, 7)
    covariances = np.zeros((4, 49, 49), complex)
    for user, (distance, azimuth) in enumerate(problem.positions):
        for share, angle in [(0.8, azimuth), (0.2, azimuth + 20)]:
            h = np.exp(1j * np.pi * x * np.sin(np.radians(angle)))
            covariances[user] += 1e-3 / distance**2 * share * np.outer(h, h.conj())
    gains = direct_gains(problem.stack, covariances, np.exp(1j * solution.phases), solution.precoder, 1e-11)
    powers = np.linalg.norm(solution.precoder, axis=0) ** 2
    assert powers.sum() <= 1 + 1e-9
    assert solution.objective == pytest.approx(np.sqrt(direct_rates(gains, powers)).sum(), rel=1e-7)


@pytest.mark.parametrize("objective", ["sum-rate", "max-min", SumRate])
def test_each_subcarrier_has_its_own_precoder_within_the_budget(objective, small):
    problem = Problem.draw(small.replace(antennas=4, objective=objective, **BAND), 0)
    codes = random_codes(problem)
    solution = problem.score(codes)
    powers = np.linalg.norm(solution.precoder, axis=1) ** 2
    assert solution.precoder.shape == (3, 4, 3)
    assert powers.sum(axis=1) == pytest.approx([1] * 3, abs=1e-3) and solution.powers == pytest.approx(powers.mean(0))

    phasors = np.exp(1j * solution.phases)
    rates = [
        direct_rates(direct_gains(each.stack, each.channels.covariances, phasors, precoder, 1e-11), own_powers)
        for each, precoder, own_powers in zip(problem.subcarriers, solution.precoder, powers, strict=True)
    ]
    assert solution.user_rates == pytest.approx(np.mean(rates, axis=0))
    assert problem.score(codes, precoder=solution.precoder).objective == pytest.approx(solution.objective)
    assert problem.score(codes, precoder=solution.precoder[1]).objective < solution.objective - 0.1
    with pytest.raises(InputError, match="more than 1 W"):
        problem.score(codes, precoder=solution.precoder * np.array([1.1, 0.5, 0.5])[:, None, None])
    with pytest.raises(InputError, match="one for each subcarrier"):
        problem.score(codes, precoder=solution.precoder[:2])


def test_the_ergodic_rate_over_a_band_takes_each_subcarriers_precoder(small):
    problem = Problem.draw(small.replace(spread_deg=0, rician_factor=1e9, **BAND), 0)  # so nothing fades
    solution = problem.score(random_codes(problem))
    assert problem.ergodic_rates(solution, 30) == pytest.approx(solution.user_rates, abs=0.01)


@pytest.mark.parametrize("objective", ["sum-rate", "proportional-fair", SumRate])
def test_sensitivities_over_a_band_hold_each_subcarriers_precoder(objective, small):
    problem = Problem.draw(small.replace(objective=objective, **BAND), 1)
    codes = random_codes(problem)
    score = problem.evaluate(codes)
    precoder = problem.score(codes).precoder
    changes = guidance.code_changes(problem, codes, score.forward, [problem.objective.utility_at(score)])[0]
    for layer, atom, shift in [(0, 3, 1), (1, 7, 2)]:
        changed = codes.copy()
        changed[layer, atom] = (codes[layer, atom] + shift) % 4
        exact = problem.score(changed, precoder=precoder).objective - score.objective
        assert changes[layer, atom, shift] == pytest.approx(exact, abs=2e-3)


def test_a_precoder_helps_message_passing_over_a_band():
    band = sim_env.Scenario(channel="sector", bandwidth=0.1, subcarriers=4)
    results = agents.evaluate("message-passing:effort=0.3", band, drops=3, grid={"precoder": [None, "digital"]})
    without, with_precoder = (results.estimate(results.agents[0], point=point).mean for point in (0, 1))
    assert with_precoder > without + 2


def test_the_papers_optimiser_keeps_a_precoder_for_each_subcarrier(small):
    problem = Problem.draw(small.replace(**BAND), 0)
    own = agents.make("wmmse-admm-plain", 0, powers="own").solve(problem)
    assert own.precoder.shape == (3, 3, 3) and not np.allclose(own.precoder[0], own.precoder[2], atol=0.01)
    after_one_iteration = agents.make("wmmse-admm-plain", 0, iterations=1, powers="own").solve(problem)
    assert after_one_iteration.sum_rate + 1 < own.sum_rate <= problem.score(own.codes).sum_rate + 1e-6


@pytest.mark.parametrize("settings", [BAND, {"precoder": "digital", "objective": "secrecy"}])
@pytest.mark.parametrize("env_id", ["SIM-Downlink-v0", "SIM-Downlink-Atom-v0"])
def test_the_envs_serve_both(env_id, settings, small):
    env = gym.make(env_id, scenario=small.replace(**settings), render_mode="rgb_array")
    env.reset(seed=0)
    observation, *_ = env.step(env.action_space.sample())
    assert observation in env.observation_space and env.render().ndim == 3


def test_files_hold_each_subcarriers_precoder(small, tmp_path, blank_figures):
    scenario = small.replace(**BAND)
    agents.evaluate("random", scenario, drops=1, out=tmp_path)
    solution = agents.load_results(tmp_path).solution("random")
    assert evaluation_problem(scenario, 0, 0).score(solution.codes).precoder == pytest.approx(solution.precoder)
    sim_env.export_solution(solution, scenario, tmp_path / "solution.csv")
    with (tmp_path / "solution.csv").open() as file:
        last = [line for line in csv.DictReader(file) if line["record"] == "precoder"][-2]
    assert (last["subcarrier"], last["antenna"], last["user"]) == ("2", "2", "1")
    assert float(last["real"]) == solution.precoder[2, 2, 1].real


def reference_rates(scenario, figure="sum_rate"):
    results = agents.evaluate("random", scenario, drops=2, references=True)
    assert "array †" not in str(results)
    return np.array([list(results.values(name, figure).values()) for name in ("bare array", "RF chain per atom")])


def test_the_references_serve_a_custom_objective(small):
    assert reference_rates(small.replace(objective=SumRate)) == pytest.approx(reference_rates(small), abs=0.02)
    ergodic = reference_rates(small.replace(objective=SumRate), "ergodic_rate")
    assert ergodic == pytest.approx(reference_rates(small, "ergodic_rate"), abs=0.3)


def test_the_references_serve_a_band(small):
    """Subcarriers at 0.8 and 1.2 times the carrier are two narrowband systems with those pitches."""
    band = reference_rates(small.replace(bandwidth=0.8, subcarriers=2))
    narrow = [reference_rates(small.replace(atom_pitch=pitch, atom_size=0.4)) for pitch in (0.4, 0.6)]
    assert band[1] == pytest.approx(np.mean(narrow, axis=0)[1], rel=1e-6)
    assert reference_rates(small.replace(bandwidth=1e-6, subcarriers=2)) == pytest.approx(reference_rates(small))


def test_the_references_follow_moving_users(small):
    moving = small.replace(speed_mps=8.0, switch_cost=0.1, episode_steps=1)
    results = agents.evaluate("random", moving, drops=1, references=True)
    standing = small.replace(positions=results.row("random")["positions"])
    assert results.row("bare array")["reward"] == pytest.approx(reference_rates(standing)[0, 0])
    assert results.row("bare array")["reward"] != pytest.approx(reference_rates(small)[0, 0])
