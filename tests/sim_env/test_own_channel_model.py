"""`ChannelModel`: a user's own channels from positions, wherever a scenario goes."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import agents
import sim_env
from agents.cli import evaluate
from sim_env import ChannelModel, InputError, PhysicsWarning, Problem, Scenario
from sim_env.channels.models import Sector

SOURCE = """
import numpy as np, sim_env
class Rays(sim_env.ChannelModel):
    offset_deg = 20.0
    def covariances(self, positions):
        paths = self.steering(positions[:, 1:] + [0, self.offset_deg])
        return SCALE * self.path_gains(positions)[:, None, None] * np.einsum("kpn,kpm->knm", paths, paths.conj())
SCALE = 0.5
"""


@pytest.fixture
def rays_file(tmp_path):
    path = tmp_path / "rays.py"
    path.write_text(SOURCE)
    return path


class DenseSector(Sector):
    """Our own sector channel, through the door that a user's model takes."""


def model_with(function, **attributes):
    return type("Mine", (ChannelModel,), {"covariances": function, **attributes})


def identities(self, positions):
    return np.array([1e-7 * np.eye(self.scenario.atom_count)] * len(positions))


@pytest.mark.parametrize(
    "settings",
    [{}, {"knowledge": "instantaneous"}, {"objective": "secrecy"}, {"bandwidth": 0.2, "subcarriers": 2}],
)
def test_our_model_scores_the_same_as_a_users(settings, small):
    ours = Problem.draw(small.replace(**settings), 3)
    own = Problem.draw(small.replace(channel=DenseSector, **settings), 3)
    codes = ours.random_configuration(np.random.default_rng(0))
    assert own.scenario.has_own_channel_model
    assert own.score(codes, "equal").user_rates == pytest.approx(ours.score(codes, "equal").user_rates, rel=1e-5)


def test_the_tools_give_our_line_of_sight_at_each_subcarrier(small):
    def line_of_sight(self, positions):
        h = self.steering(positions[:, 1], -np.degrees(np.arctan(self.scenario.height_m / positions[:, 0])))
        x, _ = self.atom_positions().T
        assert self.steering(30) == pytest.approx(np.exp(1j * np.pi * x))
        return self.path_gains(positions)[:, None, None] * h[:, :, None] * h[:, None].conj()

    band = small.replace(spread_deg=0, bandwidth=0.4, subcarriers=2)
    own = Problem.draw(band.replace(channel=model_with(line_of_sight, follows_frequency=True)), 0)
    for mine, ours in zip(own.subcarriers, Problem.draw(band, 0).subcarriers, strict=True):
        assert 1e9 * mine.channels.covariances == pytest.approx(1e9 * ours.channels.covariances)
    with pytest.raises(InputError, match="follows_frequency = True"):
        band.replace(channel=model_with(line_of_sight))


def test_moving_users_get_the_model_at_each_step(rays_file):
    env = gym.make("SIM-Downlink-Mobile-v0", channel=f"{rays_file}:Rays:offset_deg=5", atoms=9, layers=2, users=2)
    env.reset(seed=0)
    before = env.unwrapped.problem
    env.step(env.action_space.sample())
    after = env.unwrapped.problem
    model = after.scenario.channel.new_instance()
    model.scenario = after.scenario
    assert model.offset_deg == 5 and not np.allclose(before.positions, after.positions)
    assert 1e9 * after.covariances == pytest.approx(1e9 * model.covariances(after.positions))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda self, at: identities(self, at)[0], r"Mine must return the shape \(3, 12, 12\).*got \(12, 12\)"),
        (lambda self, at: identities(self, at)[:2], "one matrix over the atoms for each of 3 users"),
        (lambda self, at: None, "must return an array of numbers, got NoneType"),
        (lambda self, at: np.triu(identities(self, at) + 1e-7), "Mine does not return covariances.*not Hermitian"),
        (lambda self, at: -identities(self, at), "not positive semidefinite"),
        (lambda self, at: np.nan * identities(self, at), "NaN"),
        (lambda self, at: at[7], r"fails in covariances: IndexError.*\(line \d+ of .*test_own_channel_model.py\)"),
        (lambda self, at: identities(self, at) * np.random.default_rng().random(), r"self.generator\(positions\)"),
    ],
)
def test_a_faulty_model_gets_a_clear_error(function, message, small):
    with pytest.raises(InputError, match=message):
        Problem.draw(small.replace(channel=model_with(function)), 0)
    with pytest.raises(InputError, match=message):
        agents.evaluate("random", small.replace(channel=model_with(function)), drops=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel": ChannelModel}, "must define covariances"),
        ({"channel": np.eye(3)}, "go into channels="),
        ({"channel": "sector:spread=3"}, "has no options"),
        ({"channel": "mine.py"}, "class too"),
        ({"channel": model_with(identities, frequency=28e9)}, "another name"),
        ({"channel": model_with(identities), "rician_factor": 1}, "do not work together"),
        ({"channel": model_with(identities), "direction_tolerance_deg": 1}, "do not work together"),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings)


def test_a_model_without_its_path_loss_is_warned_of(small):
    with pytest.warns(PhysicsWarning, match=r"Mine amplifies.*self.path_gains"):
        Problem.draw(small.replace(channel=model_with(lambda self, at: 1e7 * identities(self, at))), 0)


def test_random_parts_differ_between_drops_and_repeat_on_one(small):
    shadowed = small.replace(channel=model_with(lambda self, at: identities(self, at) * self.generator(at).random()))
    first, again, second = (Problem.draw(shadowed, seed).covariances[0, 0, 0] for seed in (0, 0, 1))
    assert first == again != second


def test_models_of_one_name_are_told_apart_by_what_they_compute(small):
    doubled = model_with(lambda self, at: 2 * identities(self, at))
    assert small.replace(channel=model_with(identities)) == small.replace(channel=model_with(identities))
    assert small.replace(channel=model_with(identities)) != small.replace(channel=doubled)
    with pytest.raises(InputError, match="rename one"):
        agents.evaluate("random", small, drops=1, grid={"channel": [model_with(identities), doubled]})


def test_a_pickle_takes_the_code_along(small, rays_file):
    scenario = small.replace(channel=f"{rays_file}:Rays")
    rays_file.unlink()
    script = (
        "import pickle, sys, sim_env; print(sim_env.Problem.draw(pickle.load(sys.stdin.buffer), 0).channels.scale[0])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(scenario), capture_output=True, check=True)
    assert float(done.stdout) == Problem.draw(scenario, 0).channels.scale[0]


def test_a_file_never_runs_the_code_that_it_names(rays_file, tmp_path):
    rays_file.write_text("raise SystemExit")
    (tmp_path / "scenario.toml").write_text(f"channel = '{rays_file}:Rays'")
    with pytest.raises(InputError, match=r"never runs code.*--channel"):
        Problem.draw(sim_env.load_scenario(tmp_path / "scenario.toml"), 0)


def test_an_evaluation_runs_in_workers_resumes_and_notices_a_change(rays_file, tmp_path, blank_figures):
    out = tmp_path / "results"
    scenario = Scenario(channel=f"{rays_file}:Rays", users=2, atoms=9, layers=2)
    flags = ["--channel", f"{rays_file}:Rays", "--users", "2", "--atoms", "9", "--layers", "2", "--agents", "random"]
    evaluate.main([*flags, "--drops", "3", "--workers", "2", "--references", "--out", str(out)])
    stored = agents.load_results(out)
    here = agents.evaluate("random", scenario, drops=3)
    assert stored.values("random", "sum_rate") == pytest.approx(here.values("random", "sum_rate"))
    assert "bare array" in str(stored) and "failed" not in str(stored)
    assert agents.evaluate("random", scenario, drops=3, references=True, out=out).rows == stored.rows
    assert agents.rescore(here, settings={"power_dbm": 20}).estimate("random", "loss").mean > 1

    rays_file.write_text(SOURCE.replace("SCALE = 0.5", "SCALE = 0.4"))
    with pytest.raises(InputError, match="another channel model: Rays has changed"):
        agents.evaluate("random", scenario.replace(channel=f"{rays_file}:Rays"), drops=3, references=True, out=out)


def test_a_change_that_shows_on_the_stored_drops_only_is_noticed(small, tmp_path, no_report):
    first = agents.evaluate("random", small.replace(channel=model_with(identities)), drops=1, out=tmp_path)
    special = first.row("random")["positions"]
    changed = model_with(lambda self, at: identities(self, at) * (2 if np.allclose(at, special) else 1))
    with pytest.raises(InputError, match="the channel model Mine has changed, since the stored codes"):
        agents.evaluate("random", small.replace(channel=changed), drops=1, out=tmp_path)


def test_training_resumes_and_notices_a_change(rays_file, tmp_path):
    def train():
        scenario = Scenario(channel=f"{rays_file}:Rays", users=2, atoms=9, layers=2)
        agents.train(scenario, tmp_path / "run", agents.Training(policy="unfolded", steps=64), resume=True)
        return scenario

    scenario = train()
    assert agents.make(tmp_path / "run", 0).solve(Problem.draw(train(), 0)).codes.shape == scenario.shape
    rays_file.write_text(SOURCE.replace("SCALE = 0.5", "SCALE = 0.4"))
    with pytest.raises(InputError, match="another channel model"):
        train()


def test_a_file_that_cannot_import_its_neighbour_is_told_how(tmp_path):
    (tmp_path / "my_neighbour.py").write_text("")
    (tmp_path / "model.py").write_text("import my_neighbour")
    with pytest.raises(InputError, match="PYTHONPATH="):
        Scenario(channel=f"{tmp_path / 'model.py'}:Rays")
