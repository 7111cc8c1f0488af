"""The baselines from the literature, and exhaustive search."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import agents
from agents.cli import evaluate
from sim_env import InputError, Problem, Scenario, load_scenario
from sim_env.transmitter.water_filling import water_filling

PUBLISHED = ("projected-gradient", "successive-refinement", "codebook")
AN_2023 = Path(__file__).parents[3] / "examples" / "an2023.toml"


def plain_water_filling(gains, weights):
    """At unit noise and budget, with the level from a root finder."""
    powers = np.full(len(gains), 1 / len(gains))
    previous_rate = 0.0
    for _ in range(100):
        floors = (gains @ powers - gains.diagonal() * powers + 1) / gains.diagonal()
        level = scipy.optimize.brentq(lambda x, f=floors: (weights * x - f).clip(0).sum() - 1, 0, 1e9, rtol=1e-15)
        powers = powers + ((weights * level - floors).clip(0) - powers) / len(gains)
        received = gains @ powers + 1
        rate = weights @ np.log(received / (received - gains.diagonal() * powers))
        if abs(rate - previous_rate) < 1e-6 * previous_rate:
            break
        previous_rate = rate
    return powers


@pytest.mark.parametrize("seed", range(6))
def test_water_filling_is_the_plain_iteration(seed):
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-1, 2, (4, 4))
    weights = rng.uniform(0.5, 2, 4) if seed % 2 else np.ones(4)
    assert water_filling(gains * 3e-9 / 2, weights, 2.0, 3e-9) == pytest.approx(
        2 * plain_water_filling(gains, weights), abs=1e-8
    )


def test_water_filling_without_interference_is_the_textbooks():
    powers = water_filling(np.diag([10.0, 2.0, 0.1, 0.0]), np.ones(4), 1.0, 1.0)
    assert powers == pytest.approx([0.7, 0.3, 0, 0], abs=1e-3)


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("settings", [{}, {"objective": "max-min"}, {"code_phases_deg": (0, 180, 90, 270)}])
def test_a_published_method_ends_with_water_filling(name, settings, small):
    problem = Problem.draw(small.replace(**settings), 1)
    best = agents.make(name, 0).solve(problem)
    own = agents.make(name, 0, powers="own").solve(problem)
    assert np.array_equal(own.codes, best.codes)
    assert own.powers == pytest.approx(problem.score(own.codes, "water-filling").powers)
    assert own.objective < best.objective


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_method_beats_its_start(name, small):
    problems = [Problem.draw(small, seed) for seed in range(5)]
    gains = [agents.make(name, 0).solve(each).history for each in problems]
    assert np.mean([history[-1] - history[0] for history in gains]) > 1


@pytest.mark.parametrize("reallocations", [0, 1, 50])
@pytest.mark.parametrize("seed", range(3))
def test_successive_refinement_ends_where_no_single_atom_can_gain(seed, reallocations, small):
    problem = Problem.draw(small, seed)
    solution = agents.make("successive-refinement", seed, reallocations=reallocations, powers="own").solve(problem)
    for place, code in itertools.product(np.ndindex(problem.shape), range(4)):
        codes = solution.codes.copy()
        codes[place] = code
        assert problem.score(codes, solution.powers).sum_rate <= solution.sum_rate + 1e-9


def test_the_first_step_of_projected_gradient_follows_the_numerical_gradient(small):
    problem = Problem.draw(small.replace(bits=None, users=1), 0)
    start = problem.random_configuration(np.random.default_rng(0))
    gradient = scipy.optimize.approx_fprime(start.ravel(), lambda x: problem.score(x.reshape(start.shape)).sum_rate)
    end = agents.make("projected-gradient", iterations=1).solve(problem, start).phases
    steps = [np.pi / 2**halvings * gradient.reshape(start.shape) / abs(gradient).max() for halvings in range(20)]
    first_that_gains = next(
        step for step in steps if problem.score(start + step).sum_rate > problem.score(start).sum_rate
    )
    assert np.exp(1j * end) == pytest.approx(np.exp(1j * (start + first_that_gains)), abs=1e-4)


def test_a_larger_codebook_is_better(problem):
    rates = [agents.make("codebook", 0, size=size, powers="own").solve(problem).sum_rate for size in (1, 20, 2000)]
    assert rates[0] < rates[1] < rates[2]


@pytest.mark.filterwarnings("ignore::sim_env.PhysicsWarning")
@pytest.mark.parametrize(
    "settings",
    [{}, {"code_gains_db": (-6, 0)}, {"code_phases_deg": (0, 130)}, {"reflection_db": -3}, {"precoder": "digital"}],
)
def test_exhaustive_finds_the_best_of_all_configurations(settings):
    for seed in range(3):
        problem = Problem.draw(Scenario(channel="sector", users=2, atoms=(1, 3), layers=2, bits=1, **settings), seed)
        everything = [np.reshape(codes, (2, 3)) for codes in itertools.product(range(2), repeat=6)]
        optimum = max(problem.score(codes).objective for codes in everything)
        assert agents.make("exhaustive", 0).solve(problem).objective == pytest.approx(optimum, rel=1e-9)


def test_exhaustive_refuses_a_large_system_before_any_work():
    with pytest.raises(InputError, match=r"2\^384 configurations, and its limit is 1,048,576"):
        agents.evaluate("exhaustive", drops=1)
    with pytest.raises(InputError, match="limit"):
        agents.make("exhaustive").check(Scenario(atoms=16_384, layers=32, bits=8, channel="sector"))


def test_the_system_of_an_et_al_is_one_command(tmp_path, no_report):
    ground = 10.0 * np.arange(1, 5)
    assert np.array(load_scenario(AN_2023).positions)[:, 0] == pytest.approx(np.sqrt(2 * ground**2 + 100), abs=1e-3)
    theirs = "projected-gradient:powers=own"
    ours = "message-passing:effort=0.2"
    flags = ["--grid", "layers=4", "--agents", f"{theirs},{ours}", "--drops", "6", "--workers", "1"]
    evaluate.main(["sweep", "--scenario", str(AN_2023), *flags, "--out", str(tmp_path)])
    results = agents.load_results(tmp_path)
    assert 8 < results.estimate(theirs).mean < 12  # the authors' code gives about 10.5
    assert results.difference(ours, theirs).mean > 4
