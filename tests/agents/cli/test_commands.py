import pytest

import agents
from agents.cli import evaluate, train
from sim_env import Scenario, load_scenario


def test_flags_override_the_file_which_overrides_the_env(tmp_path, capsys):
    (tmp_path / "s.toml").write_text("users = 4\nlayers = 2\nspeed_mps = 3")
    flags = (
        "--env SIM-Downlink-Mobile-v0 --users 2 --atoms 2 3 --bits none --noise-dbm -90 --weights 1,2 --episode_steps=3"
    )
    rest = (
        f"--scenario {tmp_path}/s.toml --sensitivity false --agents random --drops 2 --workers 1 --out {tmp_path}/out"
    )
    evaluate.main(f"{flags} {rest}".split())
    assert load_scenario(tmp_path / "out" / "scenario.toml") == Scenario(
        channel="sector", users=2, atoms=(2, 3), layers=2, bits=None, noise_dbm=-90, weights=(1, 2),
        speed_mps=3, switch_cost=0.02, episode_steps=3, sensitivity=False,
    )  # fmt: skip
    assert "Switches" in capsys.readouterr().out
    assert agents.load_results(tmp_path / "out").command == f"python evaluate.py {flags} {rest}"


@pytest.mark.parametrize(
    ("command", "words", "cause"),
    [
        (evaluate, "--layer 3", "did you mean '--layers'"),
        (evaluate, "--agents gredy", "did you mean 'greedy'"),
        (evaluate, "--agents greedy,greedy", "twice"),
        (evaluate, "--env SIM-Downlink-Sektor-v0", "did you mean 'SIM-Downlink-Sector-v0'"),
        (evaluate, "--layers many", "layers must be a whole number"),
        (evaluate, "--atoms 1000000", "4096"),
        (evaluate, "--drops 0", "drops must be from 1"),
        (evaluate, "--agents ppo --bits none", "cannot serve bits=None"),
        (evaluate, "--channels absent.mat", "absent.mat does not exist"),
        (evaluate, "--channel-axes knn", "name it with --channels"),
        (evaluate, "swep", "did you mean 'sweep'"),
        (evaluate, "sweep --grid layer=1..3", "did you mean 'layers'"),
        (evaluate, "sweep --grid layers=30..33", "layers must be from 1 to 32"),
        (evaluate, "export --results absent", "does not exist"),
        (train, "--techer none", "did you mean '--teacher'"),
        (train, "--seeds 1,1", "different"),
        (train, "--atoms 4096 --layers 16", "smaller stack"),
    ],
)
def test_bad_input_exits_with_one_line_and_writes_nothing(tmp_path, capsys, command, words, cause):
    with pytest.raises(SystemExit) as stop:
        command.main([*words.split(), "--out", str(tmp_path / "out")])
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 2 and line.startswith("error: ") and cause in line
    assert not (tmp_path / "out").exists()
