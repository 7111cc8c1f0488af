"""The option `powers`, which every agent has."""

import csv
import types

import numpy as np
import pytest

import agents
from agents.wmmse_admm.algorithm1 import algorithm_1, system_of
from sim_env import InputError, Objective, Problem


class Fixed:
    """A user's solver, which returns its own powers."""

    def solve(self, problem):
        return types.SimpleNamespace(configuration=np.zeros(problem.shape, int), powers=[0.5, 0.25, 0.125])


class Still:
    """A user's policy, which has no powers."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.zeros_like(observation["codes"]), state


@pytest.mark.parametrize("name", ["random", "greedy", "ppo", "unfolded", "wmmse-admm"])
def test_the_choice_changes_the_score_and_not_the_codes(name, problem):
    best = agents.make(name, 0).solve(problem)
    for choice in ("equal", "water-filling"):
        solution = agents.make(f"{name}:powers={choice}", 0).solve(problem)
        assert np.array_equal(solution.codes, best.codes) and np.array_equal(solution.history, best.history)
        assert solution.sum_rate == problem.score(best.codes, choice).sum_rate < best.sum_rate
    assert problem.score(best.codes, "equal").powers == pytest.approx([1 / 3] * 3)


def test_own_powers_are_the_scorers_for_an_agent_without_others(problem):
    own = agents.make("message-passing", 0, powers="own").solve(problem)
    assert own.sum_rate == pytest.approx(agents.make("message-passing", 0).solve(problem).sum_rate)


@pytest.mark.parametrize("name", ["algorithm-1", "wmmse-admm-plain"])
def test_own_powers_of_algorithm_1_are_its_amplitudes(name, problem):
    start = problem.random_configuration(np.random.default_rng(0))
    solution = agents.make(name, iterations=6, powers="own").solve(problem, start)
    iterates = algorithm_1(system_of(problem), dict(enumerate(problem.atoms.phasors(start), start=1)), 6, 0.1)
    with_these_codes = [p for phi, p in iterates if np.allclose(list(phi.values()), np.exp(1j * solution.phases))]
    assert solution.powers == pytest.approx(with_these_codes[-1] ** 2, abs=1e-6)
    assert solution.sum_rate < problem.score(solution.codes).sum_rate - 1e-3


def test_tables_rows_and_files_say_which_powers_were_used(small, tmp_path, no_report):
    contestants = {
        "best": Fixed(),
        "own": agents.with_powers(Fixed(), "own"),
        "equal": agents.with_powers(Still(), "equal"),
        "water-filling": "random:powers=water_filling",
    }
    results = agents.evaluate(contestants, small, drops=2, out=tmp_path)
    assert all(row["power_allocation"] == row["agent"] for row in agents.load_results(tmp_path).rows)
    assert results.row("own")["powers"] == [0.5, 0.25, 0.125]
    assert results.row("equal")["powers"] == pytest.approx([1 / 3] * 3)
    table = results.table()
    assert table.header[:2] == ["Agent", "Powers"] and [row[1] for row in table.rows] == list(contestants)
    for file in ("results.csv", "summary.csv"):
        with (tmp_path / file).open() as lines:
            assert all(line["power_allocation"] == line["agent"] for line in csv.DictReader(lines))
    assert "with the best powers" in str(agents.evaluate("random", small, drops=1))
    with pytest.raises(InputError, match="overwrite"):
        agents.evaluate(contestants | {"water-filling": "random:powers=equal"}, small, drops=2, out=tmp_path)


def test_a_rescoring_keeps_the_choice(small):
    contestants = {"own": agents.with_powers(Fixed(), "own"), "equal": "random:powers=equal"}
    rescored = agents.rescore(agents.evaluate(contestants, small, drops=1), settings={"power_dbm": 40})
    assert rescored.row("own")["powers"] == pytest.approx([5, 2.5, 1.25])
    assert rescored.row("equal")["powers"] == pytest.approx([10 / 3] * 3)
    assert rescored.power_allocation("equal") == "equal"


def test_each_step_of_an_episode_takes_the_choice(small):
    moving = small.replace(speed_mps=1.0, episode_steps=3)
    results = agents.evaluate({"best": Still(), "equal": agents.with_powers(Still(), "equal")}, moving, drops=1)
    assert results.row("equal")["powers"] == pytest.approx([1 / 3] * 3)
    assert results.row("equal")["reward"] < results.row("best")["reward"]


def test_a_folder_with_an_own_objective_resumes_with_other_powers(small, tmp_path, no_report):
    class Mine(Objective):
        def value(self, gains, powers):
            return self.rates(gains, powers).sum(axis=-1)

    rows = [agents.evaluate("random:powers=equal", small.replace(objective=Mine), drops=2, out=tmp_path).rows]
    assert agents.evaluate("random:powers=equal", small.replace(objective=Mine), drops=2, out=tmp_path).rows == rows[0]


def test_a_users_class_keeps_an_argument_of_that_name(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("class Takes:\n    def __init__(self, powers):\n        self.given = powers\nclass Plain: ...\n")
    assert vars(agents.make(f"{file}:Takes:powers=equal")) == {"given": "equal"}
    assert vars(agents.make(f"{file}:Plain:powers=equal")) == {"scored_with_powers": "equal"}


def test_a_choice_without_a_meaning_is_refused(small):
    precoded = small.replace(precoder="digital")
    with pytest.raises(InputError, match="choice of powers"):
        agents.make("random:powers=waterfall")
    with pytest.raises(InputError, match="which precoder"):
        agents.evaluate("random:powers=equal", precoded, drops=1)
    with pytest.raises(InputError, match="chooses none"):
        agents.make("codebook:powers=own").solve(Problem.draw(precoded, 0))
    with pytest.raises(InputError, match="an action holds no powers"):
        agents.evaluate(agents.with_powers(Still(), "own"), small, drops=1)
    codes_only = types.SimpleNamespace(solve=lambda problem: np.zeros(problem.shape, int))
    (row,) = agents.evaluate(agents.with_powers(codes_only, "own"), small, drops=1).rows
    assert "returns its powers" in row["error"]


def test_water_filling_is_refused_where_each_stream_has_its_own_budget(small):
    problem = Problem.draw(small.replace(objective="uplink"), 0)
    with pytest.raises(InputError, match="each has its own"):
        agents.make("random", powers="water-filling").solve(problem)
    assert agents.make("random", powers="equal").solve(problem).powers.tolist() == [1, 1, 1]


class Zeros:
    """A user's policy."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return np.zeros_like(observation["codes"], int), state


def test_the_outer_choice_of_a_wrapped_model_holds(small):
    inner = agents.Wrapped(agents.with_powers(Zeros(), "equal"))
    results = agents.evaluate({"inner": inner, "outer": agents.with_powers(inner, "best")}, small, drops=1)
    assert [results.power_allocation(label) for label in results.agents] == ["equal", "best"]
    assert results.solution("inner").powers == pytest.approx([1 / 3] * 3)
    assert results.solution("outer").sum_rate > results.solution("inner").sum_rate
    with pytest.raises(InputError, match=r"agents\.make"):
        agents.with_powers("greedy", "equal")
