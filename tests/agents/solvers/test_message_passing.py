import importlib
import itertools
import pickle

import numpy as np
import pytest

import agents
from agents.base import Record
from agents.message_passing import batch, multistart
from agents.message_passing.assembly import pieces_for, utility_for_group
from agents.message_passing.diagonal import DiagonalIteration
from agents.message_passing.full import FullIteration
from agents.message_passing.gradient_weighting import GradientWeighting
from agents.message_passing.scheduling import Controls
from agents.message_passing.tuning import SCHEDULES
from benchmarks.plain import PlainBeliefs
from sim_env import Problem, Scenario
from sim_env.physics.stack import Stack
from sim_env.settings.scenario import COUPLED_AMPLITUDE_DB

SECTOR = Scenario(channel="sector")
OWN = np.triu(np.exp(1j * np.arange(144).reshape(12, 12) ** 2)) / 6, np.exp(1j * np.arange(36).reshape(12, 3) ** 2) / 4
DIAGONAL_CONTROLS = Controls(
    signal_weight=2.0,
    precision=3.0,
    reinforcement=0.5,
    onsager=0.8,
    damping=0.7,
    field_step=0.6,
    interference_share=0.3,
)
FULL_CONTROLS = DIAGONAL_CONTROLS._replace(field_step=1.0, variance_share=0.4, noise_relief=0.6)


def mean(name, scenario, drops=3):
    return np.mean([agents.make(name, seed).solve(Problem.draw(scenario, seed)).objective for seed in range(drops)])


@pytest.mark.parametrize(
    ("settings", "method"),
    [({}, "dense"), ({"bits": 1, "weights": (1, 2, 1)}, "dense"), ({"bits": 4}, "hartley"), ({"stack": OWN}, None)],
)
def test_the_compiled_iteration_equals_the_plain_one(small, settings, method):
    drawn = Problem.draw(small.replace(layers=3, power_dbm=15, **settings), 0)
    problem = Problem(drawn.scenario, drawn.channels, stack=method and Stack((3, 4), 3, 3, method=method))
    utility = utility_for_group(problem, np.arange(3))
    start = 0.7 * np.exp(2j * np.pi * np.random.default_rng(0).random(problem.shape))
    fast = FullIteration(problem, utility, start, 0.0)
    plain = PlainBeliefs(problem, utility, start)
    for _ in range(3):
        for beliefs in (fast, plain):
            beliefs.step(FULL_CONTROLS)
        np.testing.assert_allclose(fast.mean, plain.mean, atol=0.02)
    assert abs(plain.mean - start).mean() > 0.3

    utilities = [utility_for_group(problem, np.array(group)) for group in ([0, 1], [1, 2])]
    fast = DiagonalIteration(problem, utilities, np.array([start, start.conj()]), 0.0)
    plains = [PlainBeliefs(problem, *run, light=True) for run in zip(utilities, (start, start.conj()), strict=True)]
    for _ in range(3):
        for beliefs in (fast, *plains):
            beliefs.step(DIAGONAL_CONTROLS)
        np.testing.assert_allclose(fast.mean, [plain.mean for plain in plains], atol=0.02)
    assert abs(fast.mean[0] - start).mean() > 0.3


def random_means(problem):
    return 0.5 * np.exp(2j * np.pi * np.random.default_rng(0).random((1, *problem.shape)))


def codes_after_a_run(iteration, steps):
    for step in range(steps):
        iteration.step(SCHEDULES["group"].at(step / (steps - 1)), refresh=step % 4 == 0)
    return iteration.likeliest()[0]


def test_a_new_weighting_works_with_the_precoded_feed():
    class AnyUtility(GradientWeighting):
        def log_gradient(self, energies):
            objective = self._problem.objective
            entries = self._runs, self._receivers, self._streams
            gains = np.zeros((1, 3, 3))
            gains[entries] = energies * objective.noise / self._noise
            return (self._utilities[0].gradient(gains[0]) * gains)[entries]

    problem = Problem.draw(SECTOR.replace(users=3, precoder="digital"), 0)
    utilities = [utility_for_group(problem, np.arange(3))]
    usual = pieces_for(problem)
    rates = []
    for pieces in (usual, usual._replace(weighting=AnyUtility)):
        iteration = DiagonalIteration(problem, utilities, random_means(problem), 1e-4, pieces)
        rates.append(problem.evaluate(codes_after_a_run(iteration, 200)).objective)
    assert rates[1] > 0.85 * rates[0]


@pytest.mark.parametrize(
    ("module", "name", "settings"),
    [
        ("light", "LightBeliefs", {}),
        ("precoded", "PrecodedBeliefs", {"precoder": "digital"}),
        ("formula", "FormulaBeliefs", {"objective": "secrecy"}),
        ("band", "BandBeliefs", {"bandwidth": 0.1, "subcarriers": 3}),
    ],
)
def test_the_released_classes_iterate_as_the_assembled_pieces_do(small, module, name, settings):
    released = getattr(importlib.import_module(f"agents.solvers.message_passing.{module}"), name)
    problem = Problem.draw(small.replace(**settings), 0)
    utilities = [utility_for_group(problem, np.arange(2))]
    old = released(problem, targets=utilities, mean=random_means(problem), row_tolerance=1e-4)
    new = DiagonalIteration(problem, utilities, random_means(problem), 1e-4)
    old.aim_at(targets=old.targets)
    np.testing.assert_array_equal(codes_after_a_run(old, 8), codes_after_a_run(new, 8))
    assert old.doubt == new.mean_variance


def test_the_released_controls_and_schedules_keep_their_order_of_arguments():
    light = importlib.import_module("agents.solvers.message_passing.light")
    full = importlib.import_module("agents.belief.full.covariance")
    assert light.Controls(2.0, 3.0, 0.5, 0.8, 0.7, 0.6, leak_share=0.3) == DIAGONAL_CONTROLS
    controls = full.Controls(2.0, 3.0, 0.5, 0.8, 0.7, 0.3, 0.4, 0.6, 0.0, 0.0)
    assert pickle.loads(pickle.dumps(controls)) == FULL_CONTROLS
    assert controls._replace(memory=0.9).reinforcement == 0.9

    schedule = importlib.import_module("agents.belief.full.schedules").Schedule(*range(1, 22))
    assert schedule.at(0.0, 1.0) == full.Controls(1, 3, 5, 8, 9, 10, 11, 12, 20, 21)
    assert (schedule.start_size, schedule.signal_by_atoms, schedule.precision_by_users) == (13, 14, 19)


@pytest.mark.parametrize("budget", [2, 30, 700, 2000, 4400, 20_000])
def test_the_multi_start_search_spends_about_its_budget(problem, budget, monkeypatch):
    spent = []

    def counted(problem, utilities, schedule, iterations, rng, rule):
        spent.append(len(utilities) * iterations)
        return batch.run_all(problem, utilities, schedule, min(iterations, 50), rng, rule)

    monkeypatch.setattr(multistart, "run_all", counted)
    multistart.search_groups(Record(problem, np.zeros(problem.shape, int)), np.random.default_rng(0), budget)
    assert 0.9 * budget <= sum(spent) <= 1.15 * budget


def test_screening_runs_overrule_the_heuristic_where_the_channel_is_nearly_known():
    drawn, rng = Problem.draw(Scenario(), 0), np.random.default_rng(0)
    realisations = np.array(
        [
            rng.standard_normal(2 * len(root)).view(complex) @ root.conj() / 2**0.5
            for root in map(drawn.channels.scattering_root, range(5))
        ]
    )
    problem = Problem(
        drawn.scenario, 0.99 * realisations[:, :, None] * realisations[:, None].conj() + 0.01 * drawn.covariances
    )
    ours, theirs = (agents.make(name, 0).solve(problem) for name in ("message-passing", "anneal:effort=0.3"))
    assert ours.sum_rate > theirs.sum_rate and np.count_nonzero(ours.powers) >= 4


def test_a_large_stack_gives_the_same_codes_on_any_threads_and_builds_no_dense_matrix(monkeypatch):
    problem = Problem.draw(
        SECTOR.replace(atoms=1600, layers=2, users=3, spread_deg=0, propagation="angular-spectrum"), 0
    )
    monkeypatch.setattr("sim_env.physics.gaps.block_toeplitz", None)
    utilities, found = [utility_for_group(problem, np.array(group)) for group in ([0, 1], [0, 1, 2], [1, 2])], []
    for threads in (1, 2):
        monkeypatch.setattr(batch, "blas_threads", lambda count=threads: count)
        found.append(batch.run_all(problem, utilities, SCHEDULES["group"], 30, np.random.default_rng(0)))
    np.testing.assert_array_equal(*found)
    assert [problem.evaluate(codes).forward.gains.diagonal().argmin() for codes in found[0][::2]] == [2, 0]
    solution = agents.make("message-passing", 0, effort=0.05).solve(problem)
    assert solution.sum_rate > 2 * solution.history[0]


def test_it_is_well_above_annealing_on_sector():
    assert mean("message-passing:effort=0.4", SECTOR) > 1.08 * mean("anneal:effort=0.3", SECTOR)


@pytest.mark.parametrize(
    "settings",
    [
        {"channel": "isotropic"},
        {"bits": 1},
        {"bits": 8},
        {"bits": None},
        {"power_dbm": 0},
        {"layers": 1},
        {"atoms": (1, 40)},
        {"objective": "max-min"},
        {"objective": "proportional-fair"},
    ],
)
def test_it_keeps_up_with_annealing_elsewhere(settings):
    scenario = SECTOR.replace(**{"atoms": 25, "layers": 3, "users": 3} | settings)
    assert mean("message-passing:effort=0.5", scenario) > 0.98 * mean("anneal:effort=0.1", scenario)


def test_tracking_counts_the_switching_cost(small):
    def switches(cost):
        scenario = small.replace(speed_mps=3, switch_cost=cost, episode_steps=12)
        results = agents.evaluate("message-passing:mode=track,message-passing:mode=hold", scenario, drops=3)
        assert results.difference(*results.agents).mean >= 0
        return results.estimate(results.agents[0], "switches").mean

    assert switches(0.3) < 0.7 * switches(0.001)


@pytest.mark.parametrize("name", ["anneal", "message-passing"])
def test_with_a_code_table_the_exhaustive_optimum_of_tiny_problems_is_found(name):
    found = 0
    for seed in range(20):
        rng, (atoms, layers, bits) = (
            np.random.default_rng(seed),
            [((1, 2), 2, 2), ((2, 2), 2, 1), ((1, 4), 1, 2)][seed % 3],
        )
        table = {"code_gains_db": -rng.uniform(0, 9, 2**bits), "code_phases_deg": rng.uniform(0, 360, 2**bits)}
        problem = Problem.draw(SECTOR.replace(users=2 + seed % 2, atoms=atoms, layers=layers, bits=bits, **table), seed)
        every = itertools.product(range(2**bits), repeat=problem.scenario.total_atoms)
        best = max(problem.evaluate(np.reshape(codes, problem.shape)).objective for codes in every)
        found += agents.make(name, seed, effort=0.3).solve(problem).objective > best - 1e-9
    assert found >= 19


@pytest.mark.parametrize("impairment", [{"phase_error_deg": 20}, {"code_gains_db": COUPLED_AMPLITUDE_DB}])
@pytest.mark.parametrize("name", ["message-passing:effort=0.3", "anneal:effort=0.1", "gradient:starts=1", "greedy"])
def test_knowing_an_impairment_beats_ignoring_it(name, impairment):
    agent, gains = agents.make(name, 0), []
    for seed in range(3):
        problem = Problem.draw(SECTOR.replace(layers=3, **impairment), seed)
        gains.append(agent.solve(problem).sum_rate - problem.score(agent.solve(problem.ideal()).codes).sum_rate)
    assert np.mean(gains) > 0.3 and not agent.ignores(problem.scenario)
