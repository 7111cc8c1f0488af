"""The released interface of the optimiser, and the registry's aliases."""

import importlib

import numpy as np
import pytest

import agents
from agents import registry
from agents.cli import evaluate
from sim_env import InputError, Problem

surrogate = importlib.import_module("agents.solvers.surrogate")
wmmse = importlib.import_module("agents.solvers.wmmse")


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("system", [{}, {"precoder": "digital", "antennas": 4}, {"bandwidth": 0.1, "subcarriers": 3}])
def test_the_released_surrogate_gives_the_released_iteration(small, system, hold):
    problem = Problem.draw(small.replace(**system), 0)
    forward = problem.evaluate(problem.random_configuration(np.random.default_rng(0))).forward
    powers, agent = problem.objective.all_users_utility.powers, wmmse.WmmseAdmm()
    codes, new = agent.iterate(problem=problem, wave=forward, powers=powers, cap=0.5, hold=hold)

    tones = [surrogate.Surrogate(*each, powers, 0.5) for each in surrogate.tones_of(problem, forward)]
    sent = tones[0].sent if hold else surrogate.transmitter(problem, tones)
    np.testing.assert_allclose(new, sent if "precoder" in system else sent**2)
    sweeps, phasors = [tone.layers(sent) for tone in tones], None
    for layer, start in enumerate(forward.phasors):
        quadratic, linear = map(sum, zip(*(sweep.send(phasors) for sweep in sweeps), strict=True))
        phasors = agent.solve_layer(quadratic, linear, start, 4, wmmse.LOW_SNR_PENALTY)
        np.testing.assert_allclose(phasors, problem.atoms.phasors(codes[layer]), atol=1e-12)


def test_a_lesson_keeps_its_fields():
    lesson = wmmse.Lesson(cap=(1, 4), share=(1, 1), carry=(4, 1))
    assert lesson.cap == (1, 4) and lesson.at(0.5) == (2, 1, 2)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("oracle", "oracle"),
        ("Oracle:effort=2", "oracle:effort=2"),
        ("told-the-truth", "told-the-truth"),
        ("Told_The_Truth:effort=2", "told-the-truth:effort=2"),
    ],
)
def test_the_oracle_answers_to_both_names_and_keeps_the_one_given(name, label):
    assert type(agents.make(name)) is registry.AGENTS["oracle"] is registry.AGENTS["told-the-truth"]
    assert registry.label_of(name) == label


@pytest.mark.parametrize("name", ["nobody", "told-the-truht"])
def test_lists_of_agents_show_the_documented_name_only(name):
    with pytest.raises(InputError) as refusal:
        agents.make(name)
    assert "told-the-truth" not in str(refusal.value) and "told-the-truth" not in registry.AGENTS


def test_a_folder_with_the_alias_resumes_under_it(small, tmp_path, no_report):
    label = "told-the-truth:effort=0.05"
    first = agents.evaluate(label, small, drops=1, out=tmp_path)
    again = agents.evaluate(label, small, drops=1, out=tmp_path)
    assert [(row["agent"], row["seconds"]) for row in again.rows] == [(label, first.rows[0]["seconds"])]


@pytest.mark.parametrize("precoder", [None, "digital"])
def test_an_override_of_the_released_iterate_is_still_called(small, precoder):
    caps = []

    class Mine(importlib.import_module("agents.solvers.wmmse").PlainWmmseAdmm):
        def iterate(self, problem, wave, powers, cap, hold=False):
            caps.append(cap)
            return super().iterate(problem, wave, powers, cap, hold)

    problem = Problem.draw(small.replace(precoder=precoder), 0)
    ours = agents.make("wmmse-admm-plain", seed=0, iterations=3).solve(problem)
    assert np.array_equal(Mine(seed=0, iterations=3).solve(problem).history, ours.history)
    assert len(caps) == 3


def test_the_default_agents_of_the_testbed_keep_a_folders_label(tmp_path, no_report):
    flags = f"--env SIM-Downlink-Testbed-v0 --users 2 --atoms 4 --layers 1 --episode-steps 2 --drops 1 --out {tmp_path}"
    earlier = "wmmse-admm,message-passing,hill-climbing,calibrate,told-the-truth"
    evaluate.main([*flags.split(), "--workers", "1", "--agents", earlier])
    evaluate.main([*flags.split(), "--workers", "1"])
    assert ",".join(agents.load_results(tmp_path).agents) == earlier


def test_a_class_with_a_seed_and_any_keywords_gets_its_options(tmp_path):
    source = "class Mine:\n    def __init__(self, seed=None, **options):\n        self.given = seed, options"
    (tmp_path / "mine.py").write_text(source)
    assert agents.make(f"{tmp_path / 'mine.py'}:Mine:tries=4", seed=3).given == (3, {"tries": 4})
