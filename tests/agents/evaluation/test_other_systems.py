"""The agents, the references and the commands on systems beyond the paper's."""

import functools
import itertools
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agents
from agents.cli import evaluate, train
from agents.evaluation.benchmark import shipped, tasks
from agents.evaluation.drops import evaluation_problem
from benchmarks.plain import many_start_precoder
from sim_env import InputError, Problem, Scenario
from sim_env.channels.models import Sector
from sim_env.settings.pairs import FEATURES, OWN_CHANNELS, REFERENCES, REFUSED

BAND = {"bandwidth": 0.1, "subcarriers": 4}
SECTOR = Scenario(channel="sector")
TINY = Scenario(channel="sector", users=2, atoms=4, layers=2, episode_steps=2)
_HARDWARE = Problem.draw(TINY, 0).stack


class OwnSector(Sector):
    """As a subclass, it counts as a user's model."""


SETTINGS = {
    "instantaneous CSI": {"knowledge": "instantaneous", "estimation_error": 0.1},
    "a precoder": {"precoder": "digital"},
    "a band": {"bandwidth": 0.1, "subcarriers": 2},
    "the near field": {"channel": "near-field"},
    "an own channel model": {"channel": OwnSector},
    "rician_factor": {"rician_factor": 2},
    "a fair objective": {"objective": "max-min"},
    "a custom objective": {"objective": "uplink"},
    "measured atoms": {"code_phases_deg": (0, 100, 250, 170)},
    "phase errors": {"phase_error_deg": 5},
    "reflections": {"reflection_db": -10},
    "tolerances": {"phase_tolerance_deg": 5, "path_gain_tolerance_db": 1},
    "position_tolerance": {"position_tolerance": 0.02},
    "direction_tolerance_deg": {"direction_tolerance_deg": 3},
    "reports": {"report_error_db": 0.5, "episode_steps": 4},
    "moving users": {"speed_mps": 1},
    "a switching cost": {"switch_cost": 0.01},
    "csi=True": {"csi": True},
    "an own stack": {"stack": (_HARDWARE.between, _HARDWARE.feed.T)},
    OWN_CHANNELS: {},
    REFERENCES: {},
}
SERVING = "message-passing:effort=0.01,gradient:starts=1:iterations=2,greedy,ppo,wmmse-admm:iterations=1"
SERVING += ",calibrate:effort=0.01,hill-climbing:effort=0.01,told-the-truth:effort=0.01"


def works_unless_refused(names, contestants):
    def run():
        scenario = TINY.replace(**{key: value for name in names for key, value in SETTINGS[name].items()})
        assert all(FEATURES[name](scenario) for name in names if name in FEATURES)
        channels = [Problem.draw(TINY, 0).channels] if OWN_CHANNELS in names else None
        return agents.evaluate(contestants, scenario, drops=1, channels=channels, references=REFERENCES in names)

    of_one_setting = [{"a fair objective", "a custom objective"}, {"the near field", "an own channel model"}]
    if any(pair <= set(names) for pair in of_one_setting):
        return
    implied = {*names, *("tolerances" for name in names if "_tolerance" in name)}
    if any(set(pair) <= implied for pair in REFUSED):
        with pytest.raises(InputError, match="do not work together"):
            run()
    else:
        rows = run().rows
        assert [row.get("error") for row in rows] == [None] * len(rows), names
        assert all(np.isfinite(row["objective"]) and row["ergodic_rate"] > 0 for row in rows), names


def test_every_pair_works_or_is_refused_as_the_table_says():
    assert SETTINGS.keys() == {*FEATURES, OWN_CHANNELS, REFERENCES}
    for pair in itertools.combinations(SETTINGS, 2):
        works_unless_refused(pair, "calibrate:effort=0.01,greedy")


@settings(max_examples=30)
@given(st.sets(st.sampled_from(list(SETTINGS)), min_size=1, max_size=4))
def test_any_mixture_works_unless_it_holds_a_refused_pair(names):
    works_unless_refused(sorted(names), SERVING)


@functools.cache
def mean_rate(agent, scenario, found_on=None, drops=4):
    found = [agents.make(agent, 0).solve(Problem.draw(found_on or scenario, seed)).codes for seed in range(drops)]
    return np.mean([Problem.draw(scenario, seed).score(codes).sum_rate for seed, codes in enumerate(found)])


@pytest.mark.parametrize(("system", "gain"), [({"precoder": "digital"}, 2), (BAND, 4)])
def test_message_passing_gains_by_knowing_the_system(system, gain):
    scenario = SECTOR.replace(**system)
    assert mean_rate("message-passing", scenario) > mean_rate("message-passing", scenario, SECTOR) + gain


def test_the_gain_from_knowing_the_band_is_the_documented_one():
    """On all 30 drops of the benchmark's band, its shipped rates against codes that are found now for the carrier.

    The test above solves a band itself. Searches end elsewhere on other processors, which moves this mean by some
    tenths: it is above 4 bit/s/Hz, and reaches 5 only by chance.
    """
    task = tasks.EVERY_TASK["band"]
    aware = shipped.read_shipped("band").results.values("message-passing", "sum_rate")
    for_carrier = agents.evaluate("message-passing", SECTOR, drops=task.drops, seed=tasks.SEED)
    gains = []
    for drop in range(task.drops):
        problem = evaluation_problem(task.scenario, tasks.SEED, drop)
        blind = problem.score(for_carrier.solution("message-passing", drop).codes)
        gains.append(aware[drop] - blind.sum_rate)
    page = (Path(__file__).parents[3] / "docs/systems.md").read_text(encoding="utf-8")
    (documented,) = re.findall(r"On the band it is (\S+) ± \S+ above its own codes for the carrier", page)
    assert np.mean(gains) > 4
    assert np.mean(gains) == pytest.approx(float(documented), abs=0.75)


def test_a_precoder_adds_to_what_the_stack_reaches_alone():
    precoded = SECTOR.replace(precoder="digital")
    assert mean_rate("message-passing", precoded) > mean_rate("message-passing", SECTOR) + 3.5


def test_with_perfect_csi_several_users_are_served_on_the_papers_channel():
    assert mean_rate("message-passing", Scenario(knowledge="instantaneous")) > 44


@pytest.mark.parametrize(
    "system", [{"precoder": "digital", "antennas": 2}, {"precoder": "digital", "antennas": 4}, BAND]
)
def test_the_papers_iteration_never_loses_with_a_precoder_or_a_band(system, small):
    problem = Problem.draw(small.replace(bits=None, power_dbm=-10, **system), 0)
    phases, agent = problem.random_configuration(np.random.default_rng(0)), agents.make("wmmse-admm-plain")
    budget, antennas = problem.scenario.power_watts, system.get("antennas")
    sent = np.full((antennas, 3), (budget / 3 / antennas) ** 0.5 + 0j) if antennas else np.full(3, budget / 3)
    rates = []
    for _ in range(12):
        rates.append(problem.score(phases, **{"precoder" if antennas else "powers": sent}).sum_rate)
        phases, sent = agent.iterate(problem, problem.evaluate(phases).forward, sent, np.inf)
    assert np.diff(rates).min() > -1e-9 and rates[-1] > 2 * rates[0]


def test_the_papers_precoder_step_solves_the_wmmse_equations(small):
    problem, rng = Problem.draw(small.replace(precoder="digital", antennas=4), 0), np.random.default_rng(0)
    wave = problem.evaluate(problem.random_configuration(rng)).forward
    old = rng.standard_normal((4, 6)).view(complex) / 6
    output = problem.stack.forward(wave.phasors)[-1]
    forms = output.conj() @ problem.covariances @ output.T / 1e-11
    received = np.einsum("mi,kmn,ni->ki", old.conj(), forms, old).real
    signal, total = received.diagonal(), received.sum(axis=1) + 1
    pulls = np.einsum("kmn,nk->mk", forms, old) / (total - signal)
    new = agents.make("wmmse-admm-plain").iterate(problem, wave, old, np.inf)[1]
    left = pulls - np.tensordot(signal / total / (total - signal), forms, 1) @ new
    multiplier, used = np.vdot(new, left).real / np.vdot(new, new).real, np.vdot(new, new).real
    assert left == pytest.approx(multiplier * new, abs=1e-7 * abs(pulls).max())
    assert multiplier > -1e-9 and used <= 1 + 1e-9 and multiplier * (1 - used) < 1e-8


@pytest.mark.parametrize("system", [{"precoder": "digital", "antennas": 2}, BAND])
def test_other_agents_are_marked_as_blind_or_refuse(system, small):
    scenario = small.replace(**system)
    table = agents.evaluate("anneal:effort=0.01,greedy:steps=2", scenario, drops=1).table()
    assert [row[0] for row in table.rows] == ["anneal:effort=0.01 ‡", "greedy:steps=2"]
    with pytest.raises(InputError, match="no precoder and no band"):
        agents.evaluate("belief-ppo", scenario)


@pytest.mark.parametrize("flags", ["--precoder digital --antennas 3", "--bandwidth 0.1 --subcarriers 2"])
def test_the_papers_optimiser_teaches_on_each_system(flags, tmp_path):
    tiny = "--users 2 --atoms 4 --layers 2 --episode-steps 3 --labels 12 --steps 12 --envs 2"
    train.main(f"{tiny} {flags} --out {tmp_path}/run".split())
    assert (tmp_path / "run/policy.safetensors").exists()


def test_references_are_plain_arrays_on_the_same_drops(small):
    scenario = small.replace(atoms=(3, 5), power_dbm=10)
    results = agents.evaluate("random", scenario, drops=2, references=True)
    for drop, (name, atoms) in enumerate([("bare array", [6, 7, 8]), ("RF chain per atom", range(15))]):
        covariances = evaluation_problem(scenario, 0, drop).covariances[:, atoms][:, :, atoms]
        expected = many_start_precoder(covariances * 1e9, 20, np.random.default_rng(0))
        assert results.values(name, "sum_rate")[drop] == pytest.approx(expected, abs=0.05)
    with pytest.raises(InputError, match="other hardware"):
        results.solution("bare array")


@pytest.mark.parametrize(("atoms", "middle"), [((5, 1), [1, 2, 3]), ((13, 11), [70, 71, 72])])
def test_references_use_the_middle_atoms_and_every_direction_of_own_channels(atoms, middle):
    h = 1e-5 * np.random.default_rng(0).standard_normal((3, 2 * atoms[0] * atoms[1])).view(complex)
    scenario, covariances = Scenario(users=3, atoms=atoms, layers=1, power_dbm=20), h[:, :, None] * h[:, None].conj()
    results = agents.evaluate("random", scenario, channels=covariances, references=True)
    for name, seen in (("bare array", h[:, middle]), ("RF chain per atom", np.linalg.qr(h.T)[1].T)):
        expected = many_start_precoder(1e10 * seen[:, :, None] * seen[:, None].conj(), 3, np.random.default_rng(0))
        assert results.values(name, "sum_rate")[0] == pytest.approx(expected, abs=0.05)
    with pytest.raises(InputError, match="an atom for each antenna"):
        agents.evaluate("random", scenario.replace(atoms=1), references=True)


def test_a_sweep_with_references_is_drawn_rescored_and_exported(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    system = "--channel near-field --users 2 --atoms 9 --precoder digital --agents random --drops 2 --workers 1"
    evaluate.main(f"sweep --grid layers=1,2 {system} --references --out out".split())
    assert "bare array §" in capsys.readouterr().out and (tmp_path / "out/focus.png").exists()
    evaluate.main(["export", "--results", "out", "--out", "one.npz"])
    assert np.array_equal(np.load("one.npz")["precoder"], agents.load_results("out").solution("random").precoder)
    lossy = agents.rescore("out", settings={"layer_loss_db": 3})
    assert lossy.estimate("bare array", "loss").mean == 0 < lossy.estimate("random", "loss").mean


def test_rescore_shows_what_a_band_costs():
    wide = agents.rescore(agents.evaluate("message-passing:effort=0.2", SECTOR, drops=2), settings=BAND)
    assert all(row["loss"] > 3 and row["ignores"] == ["bandwidth"] for row in wide.rows)


def test_the_td3_example_runs():
    compare = runpy.run_path(str(Path(__file__).parents[3] / "examples/raw_channel_td3.py"))["compare"]
    results = compare(110, 2, users=2, atoms=4, layers=1)
    assert not any("error" in row for row in results.rows)
    assert results.values("TD3", "phases") != results.values("untrained TD3", "phases")
