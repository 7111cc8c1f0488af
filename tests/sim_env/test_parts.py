"""The scorer's parts: each has one interface, and its special cases agree with its general one."""

import doctest
import importlib

import numpy as np
import pytest

from sim_env import InputError, Objective, Problem, Scenario
from sim_env.channels.models import CHANNEL_MODELS
from sim_env.channels.users import channel_model_of
from sim_env.objectives.builtin import BUILT_IN, SumRate
from sim_env.system.band import Band
from sim_env.system.builder import Parts
from sim_env.system.scorer import Scorer

BUILT_IN_SETTINGS = [{"objective": name} for name in BUILT_IN] + [{"weights": (3, 1, 2)}]
POWERS = np.array([0.5, 0.2, 0.3])
"""Watts for the three users of the fixture `small`."""


def random_codes(problem, seed=0):
    return problem.random_configuration(np.random.default_rng(seed))


@pytest.mark.parametrize("transmitter", [{}, {"precoder": "digital", "antennas": 4}], ids=["powers", "precoder"])
@pytest.mark.parametrize("settings", BUILT_IN_SETTINGS, ids=str)
def test_a_built_in_objectives_value_equals_its_fast_path(settings, transmitter, small):
    scenario = small.replace(**settings, **transmitter)
    objective = scenario.make_objective()
    for seed in range(3):
        problem = Problem.draw(scenario, seed)
        assert problem.objective.is_compiled
        for powers in (None, POWERS):
            score = problem.evaluate(random_codes(problem, seed), powers)
            gains = score.forward.gains / scenario.noise_watts
            assert objective.value(gains, score.powers) == pytest.approx(score.objective, rel=1e-9)
            assert objective.rates(gains, score.powers) == pytest.approx(score.user_rates, rel=1e-9)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_objectives_class_or_instance_equals_its_name(name, small):
    by_name = small.replace(objective=name)
    codes = random_codes(Problem.draw(by_name, 0))
    expected = Problem.draw(by_name, 0).score(codes).objective
    for given in (BUILT_IN[name], BUILT_IN[name](), by_name.make_objective()):
        scenario = small.replace(objective=given)
        assert scenario == by_name
        assert not scenario.has_custom_objective
        assert Problem.draw(scenario, 0).score(codes).objective == expected


def test_a_built_in_objective_takes_no_options():
    with pytest.raises(InputError, match="subclass it"):
        Scenario(objective=SumRate(listeners=1))


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_subclass_that_overrides_value_is_scored_by_its_own_code(name, small):
    class LastUserOnly(BUILT_IN[name]):
        def value(self, gains, powers):
            return 2 * self.rates(gains, powers)[..., -1]

    problem = Problem.draw(small.replace(objective=LastUserOnly), 0)
    assert not problem.objective.is_compiled
    assert not problem.objective.has_compiled_sweeps
    given = problem.score(random_codes(problem), POWERS)
    assert given.objective == pytest.approx(2 * given.user_rates[-1])
    best = problem.score(random_codes(problem))
    assert best.powers == pytest.approx([0, 0, 1], abs=1e-3)


def test_a_narrowband_problem_is_its_own_only_subcarrier(problem):
    forward = problem.evaluate(random_codes(problem)).forward
    ((subcarrier, own_pass),) = problem.with_subcarriers(forward)
    assert list(problem.subcarriers) == [problem]
    assert subcarrier is problem
    assert own_pass is forward
    assert problem.objective.narrowband is problem.objective


@pytest.mark.parametrize("name", [*BUILT_IN, "secrecy"])
def test_a_narrowband_problem_scores_as_a_band_of_one_subcarrier(name, small):
    problem = Problem.draw(small.replace(objective=name), 0)
    band = Band([problem.channels], [problem.stack])
    parts = Parts(problem.atoms, problem.transmitter, band.objective_over(problem.objective), band)
    one_subcarrier = Scorer(problem.scenario, problem.channels, problem.stack, parts)
    codes = random_codes(problem)

    expected = problem.evaluate(codes, POWERS)
    score = one_subcarrier.evaluate(codes, POWERS)
    assert np.array_equal(band.mean_gains(score.forward), problem.spectrum.mean_gains(expected.forward))
    assert score.user_rates == pytest.approx(expected.user_rates, rel=1e-12)
    assert score.objective == pytest.approx(expected.objective, rel=1e-12)
    # The two search for the best powers in different ways.
    assert one_subcarrier.evaluate(codes).objective == pytest.approx(problem.evaluate(codes).objective, abs=3e-3)


@pytest.mark.parametrize("objective", ["sum-rate", "secrecy:listeners=2"])
@pytest.mark.parametrize("channel", CHANNEL_MODELS)
def test_a_channel_models_covariances_are_the_problems(channel, objective, small):
    scenario = small.replace(channel=channel, objective=objective)
    problem = Problem.draw(scenario, 0)
    covariances = channel_model_of(scenario).covariances(problem.positions)
    assert covariances.shape == (scenario.receivers, 12, 12)
    assert np.array_equal(covariances, problem.covariances)


def test_the_name_of_a_users_objective_is_the_one_that_stored_results_hold():
    class Priced(Objective):
        price = 2.0
        limits = (1, 2)

        def value(self, gains, powers):
            return self.rates(gains, powers).sum(axis=-1) - self.price * powers.sum(axis=-1)

    assert Scenario(objective=Priced(price=3)).objective == "Priced:price=3#x594070c"


@pytest.mark.parametrize(
    "module", ["settings.scenario", "system.problem", "system.solution", "objectives.base", "differentiable"]
)
def test_the_examples_in_the_docstrings_run(module):
    outcome = doctest.testmod(importlib.import_module(f"sim_env.{module}"))
    assert outcome.attempted > 0
    assert outcome.failed == 0
