"""The layout's import direction, what loads PyTorch, and the examples in the docs."""

import ast
import graphlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from packaging.requirements import Requirement

import sim_env
from agents import load_results
from agents.cli import evaluate, train
from agents.registry import AGENTS, RETIRED
from agents.runs.drawing import series_style
from benchmarks import tables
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


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["README.md", "docs/own-agent.md", "docs/own-channel.md"])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys, no_report):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), names := {"__name__": "example"})
    assert re.search(r"\d+\.\d+", capsys.readouterr().out)
    for learner, control in [("DQN", "untrained DQN"), ("per-atom PPO", "best of 50")] if "results" in names else ():
        gain = names["results"].difference(learner, control)
        assert gain.mean - gain.margin > 0.2, learner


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


def test_the_matlab_guide_leads_from_a_mat_file_to_codes(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    for line in "".join(blocks("docs/your-scenario.md", "sh")[2:]).replace("\\\n", " ").splitlines():
        _, script, *words = shlex.split(line)
        {"train.py": train, "evaluate.py": evaluate}[script].main(words)
    exported = scipy.io.loadmat("codes.mat")
    assert exported["codes"].shape == (3, 16) and exported["sum_rate"] > 10


def test_the_objective_guide_leads_from_a_formula_to_a_figure_with_an_installed_wheel(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for name in ("sim_env", "agents"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = "-m pip install -q --no-index --no-deps --no-build-isolation --no-compile --target"
    subprocess.run([sys.executable, *pip.split(), installed, source], check=True, capture_output=True)
    shutil.rmtree(source)
    for kernel in [*ROOT.glob("sim_env/**/*.nb[ic]"), *ROOT.glob("agents/**/*.nb[ic]")]:  # saves compiling them again
        (installed / kernel.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(kernel, installed / kernel.relative_to(ROOT))
    (tmp_path / "quiet.py").write_text(blocks("docs/own-objective.md", "python")[0], encoding="utf-8")
    script, *words = shlex.split(blocks("docs/own-objective.md", "sh")[0].replace("\\\n", " "))
    where = [sys.executable, "-c", "import agents, sim_env; print(agents.__file__, sim_env.__file__)"]
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}, "capture_output": True}
    assert subprocess.run(where, text=True, **outside).stdout.count(str(installed)) == 2
    done = subprocess.run([sys.executable, installed / "bin" / script, *words, "--workers", "1"], **outside)
    assert done.returncode == 0 and b"stray_snr_db" in done.stdout, done.stderr
    assert (tmp_path / "results/quiet/sweep.png").exists()
    gain = load_results(tmp_path / "results/quiet").difference("message-passing", "greedy", point=2)
    assert gain.mean - gain.margin > 3


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], page.name


def test_the_docs_tables_are_those_of_the_shipped_results():
    texts = [page.read_text(encoding="utf-8") for page in tables.PAGES]
    assert [tables.refreshed(text) for text in texts] == texts
    assert all(any(f"<!-- table: {name} -->" in text for text in texts) for name in tables.TABLES)


def test_the_reference_names_the_whole_public_interface():
    import agents.sb3

    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for module in (sim_env, agents, agents.sb3) for name in module.__all__ if f"`{name}" not in text] == []


def test_the_sdr_extra_admits_no_scs_that_was_built_for_numpy_1():
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["sdr"]
    (scs,) = (each for each in map(Requirement, extra) if each.name == "scs")
    assert "3.2.4" not in scs.specifier and "3.2.7" in scs.specifier


def test_each_setting_is_in_one_group_and_in_the_docs():
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(SETTINGS)
    assert [name for name in SETTINGS if f"`{name}`" not in (ROOT / "docs/env.md").read_text(encoding="utf-8")] == []


def test_a_problem_shows_its_documented_names_only(problem):
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in dir(problem) if name[0] != "_" and f".{name}" not in text] == []
    before = problem.score(
        codes := problem.nearest(problem.phases(problem.random_configuration(np.random.default_rng(0))))
    )
    problem.noise *= 1000  # as a program of release 0.2 may
    assert problem.score(codes).sum_rate < before.sum_rate and len(problem.groups) == 7
