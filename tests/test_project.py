"""The layout's import direction, what loads PyTorch, the examples and the commands' help."""

import ast
import graphlib
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from agents.cli import evaluate
from agents.registry import AGENTS, RETIRED
from agents.runs.drawing import series_style
from sim_env._compat.lookup import MODULES
from sim_env.settings.scenario import GROUPS, SETTINGS

ROOT = Path(__file__).parents[1]
LAYERS = [
    "sim_env.errors",
    "sim_env.support",
    "sim_env.numerics",
    "sim_env.channels",
    "sim_env.physics",
    "sim_env.rates",
    "sim_env.transmitter",
    "sim_env.objectives",
    "sim_env.settings",
    "sim_env.system",
    "sim_env.search",
    ("sim_env.files", "sim_env.differentiable"),
    "sim_env.envs",
    "sim_env._compat",
    ("agents.abilities", "agents.powers", "agents.base", "agents.stepping"),
    "agents.runs",
    ("agents.baselines", "agents.wmmse_admm"),
    "agents.message_passing",
    ("agents.policies", "agents.calibration"),
    "agents.registry",
    ("agents.learning", "agents.sb3"),
    "agents.evaluation",
    "agents.cli",
    "agents._compat",
]
UPWARDS = {("sim_env.settings.checks", "sim_env.files.stacks")}  # the setting stack= may name a file
FOR_ANNOTATIONS = {"sim_env.settings.scenario", "sim_env.system.scorer", "sim_env.objectives.bound"}
WITH_TORCH = (
    "agents.learning",
    "agents.policies.per_atom.sb3_policies",
    "agents.policies.belief.training_env",
    "sim_env.differentiable",
)


def layer_of(module):
    """That of the longest name in `LAYERS` that the module falls under."""
    ranks = {name: i for i, names in enumerate(LAYERS) for name in ([names] if isinstance(names, str) else names)}
    return ranks[max((name for name in ranks if f"{module}.".startswith(f"{name}.")), key=len)]


def imports():
    """What each module imports, besides what a part names in its annotations only."""
    files = [path for top in ("sim_env", "agents") for path in (ROOT / top).rglob("*.py") if path.stem != "__init__"]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in files}
    graph = {}
    for name, path in modules.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for block in tree.body:
            if isinstance(block, ast.If) and ast.unparse(block.test) == "TYPE_CHECKING":
                block.body = [node for node in block.body if getattr(node, "module", "") not in FOR_ANNOTATIONS]
        nodes = list(ast.walk(tree))
        found = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            inner = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= (inner & modules.keys()) or {node.module}
        graph[name] = found
    return graph


def test_imports_run_one_way():
    graph = imports()
    for module, imported in graph.items():
        upwards = {(module, other) for other in imported & graph.keys() if layer_of(other) > layer_of(module)}
        assert upwards <= UPWARDS
        assert not imported & MODULES.keys(), module
        assert "_compat" in module or not any("_compat" in name for name in imported), module
        libraries = {name.split(".")[0] for name in imported}
        if not module.startswith(WITH_TORCH):
            assert not libraries & {"torch", "stable_baselines3"}, module
        if module.startswith("sim_env") and not module.startswith("sim_env.envs"):
            assert "gymnasium" not in libraries, module
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph) > 40  # raises on a circle


def test_solving_and_help_load_no_torch():
    script = """
import contextlib, sys
import gymnasium as gym, sim_env, agents
from agents.cli import evaluate, train
env = gym.make("SIM-Downlink-v0")
env.reset(seed=0)
for name in ("wmmse-admm", "ppo", "belief-ppo", "unfolded"):
    agents.make(name).solve(env.unwrapped.problem)
for command, words in [(train, []), (evaluate, []), *((evaluate, [form]) for form in evaluate.FORMS)]:
    with contextlib.suppress(SystemExit):
        command.main([*words, "--help"])
sys.exit("torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-X", "utf8", "-c", script], cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("usage:") == 8 and "--layer-loss-db" in done.stdout


@pytest.mark.parametrize("name", ["calibrate_hardware", "own_agent", "own_channels", "own_objective", "sweep"])
def test_an_example_runs(name, tmp_path, monkeypatch, capsys, no_report):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    shown = capsys.readouterr().out
    assert re.search(r"\d+\.\d+", shown) and "failed" not in shown


def test_every_example_is_run_by_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py"))
    stems = {path.stem.removesuffix("_ppo") for path in (ROOT / "examples").glob("*.py")} - {"demo"}  # `make demo`
    assert [stem for stem in stems if not re.search(rf'["/]{stem}(\.py)?"', tests)] == []


def test_help_groups_the_flags_and_shows_no_types(capsys):
    with pytest.raises(SystemExit):
        evaluate.main(["sweep", "--help"])
    page = capsys.readouterr().out
    assert all(f"\n{group} settings:\n" in page for group in GROUPS) and not re.search(r"\{None\}|STR|: None", page)
    assert all(f"--{name.replace('_', '-')} " in page for name in SETTINGS)


def test_an_agent_keeps_its_colour_and_shares_it_with_none_of_ours():
    assert (
        series_style(0, "anneal")["color"]
        == series_style(3, "anneal:effort=4, bits = 2")["color"]
        != series_style(0, "mine")["color"]
    )
    ours = AGENTS.keys() - RETIRED.values()
    assert len({series_style(0, name)["color"] for name in ours}) == len(ours)


def test_the_sdr_extra_admits_no_scs_that_was_built_for_numpy_1():
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["sdr"]
    (scs,) = (each for each in map(Requirement, extra) if each.name == "scs")
    assert "3.2.4" not in scs.specifier and "3.2.7" in scs.specifier
