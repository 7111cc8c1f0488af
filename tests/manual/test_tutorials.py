"""The notebooks, and every code block of the README and the tutorials. `make tutorials` runs these."""

import csv
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from agents import load_results
from benchmarks.notebooks import NOTEBOOKS, executed

pytestmark = pytest.mark.tutorial
ROOT = Path(__file__).parents[2]
RUN_BY_CI = ("make test", "make docs")  # `.ci/run` has these lines, so a page's copy of them need not run again


def blocks(page):
    """The language and the text of each code block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def as_python(language, text):
    """Python code that does with a block what a reader would."""
    first_line, _, rest = text.partition("\n")
    file = re.fullmatch(r"# ([\w/]+\.(?:py|toml))", first_line)
    if language == "diff":
        old, new = ("".join(line[1:] for line in rest.splitlines(True) if line[0] in keep) for keep in (" -", " +"))
        return f"edit({file[1]!r}, {old!r}, {new!r})"
    if file:
        return f"save({file[1]!r}, {rest!r})"
    if language == "sh":
        commands = [line for line in text.splitlines() if line.partition("#")[0].strip() not in RUN_BY_CI]
        return f"shell({chr(10).join(commands)!r})"
    return {"python": text, "text": ""}[language]  # a text block shows output


PRELUDE = """
import pathlib, subprocess

def shell(commands):
    subprocess.run(["bash", "-e", "-c", commands], check=True)

def save(file, text):
    pathlib.Path(file).write_text(text, encoding="utf-8")

def edit(file, old, new):
    text = pathlib.Path(file).read_text(encoding="utf-8")
    assert text.count(old) == 1, (file, old)
    save(file, text.replace(old, new))
"""


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """A function that follows a page in a copy of the checkout, and returns what it prints."""
    checkout = tmp_path / "checkout"
    left_out = {ROOT / name for name in ("build", "dist", "docs/_build", "results", "runs", "tests")}
    shutil.copytree(
        ROOT, checkout, ignore=lambda at, names: [n for n in names if n[0] == "." or Path(at, n) in left_out]
    )
    (checkout / ".venv").symlink_to(sys.prefix)
    monkeypatch.chdir(checkout)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(checkout))
    monkeypatch.setenv("MAKEFLAGS", "PYTHON=false")  # make must fail, and not install the copy into our environment

    def run(page):
        script = "\n".join([PRELUDE, *(as_python(*block) for block in blocks(page))])
        Path("page.py").write_text(script, encoding="utf-8")
        done = subprocess.run([sys.executable, "-X", "utf8", "page.py"], capture_output=True, encoding="utf-8")
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Failed" not in done.stdout  # the column of a table in which an agent raised errors
        return done.stdout

    return run


@pytest.fixture
def installed_wheel(tmp_path):
    """The environment variables with which Python finds the packages of a wheel, and not those of the checkout."""
    source, installed = tmp_path / "source", tmp_path / "installed"
    for name in ("sim_env", "agents"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q"]
    offline = ["--no-index", "--no-deps"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, source], check=True)
    subprocess.run([*pip, "install", *offline, "--target", installed, *tmp_path.glob("*.whl")], check=True)
    shutil.rmtree(source)
    for kernel in [*ROOT.glob("sim_env/**/*.nb[ic]"), *ROOT.glob("agents/**/*.nb[ic]")]:  # saves compiling them again
        (installed / kernel.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(kernel, installed / kernel.relative_to(ROOT))

    variables = {"PYTHONPATH": str(installed)}
    where = [sys.executable, "-c", "import agents, sim_env; print(agents.__file__, sim_env.__file__)"]
    found = subprocess.run(where, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    assert found.stdout.count(str(installed)) == 2
    return variables


def lead(folder, agent, other, point=0):
    """The lower end of the interval of a paired difference."""
    gain = load_results(folder).difference(agent, other, point)
    return gain.mean - gain.margin


def test_the_readme(follow):
    assert all(line in (ROOT / ".ci/run").read_text().splitlines() for line in RUN_BY_CI)
    printed = follow("README.md")
    assert "What the tables show" in printed and re.search(r"\nmine +\d+\.\d+", printed)
    assert lead("results/mine", "runs/mine", "wmmse-admm") > 0.3


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda file: file.stem)
def test_a_notebook_runs_from_a_wheel(notebook, installed_wheel, tmp_path):
    outputs = [
        output for cell in executed(notebook, tmp_path, installed_wheel).cells for output in cell.get("outputs", [])
    ]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert not any("Failed" in output.get("data", {}).get("text/plain", "") for output in outputs)


def test_training_and_comparing(follow):
    follow("docs/train-and-compare.md")
    assert lead("results/tutorial", "runs/tutorial", "wmmse-admm") > 1
    assert lead("results/tutorial", "runs/tutorial", "runs/untrained") > 5


def test_adding_an_own_agent(follow):
    follow("docs/own-agent.md")
    for folder in ("local-search", "rule", "dqn"):
        with open(f"results/{folder}/scores.csv", encoding="utf-8") as file:
            assert min(float(line["score"]) for line in csv.DictReader(file)) > 20, folder
    assert lead("results/own", "DQN", "untrained DQN") > 0.2
    assert lead("results/own", "per-atom PPO", "best of 50") > 0.2


def test_going_from_a_scenario_to_a_figure(follow):
    follow("docs/your-scenario.md")
    assert Path("results/layers/sweep.pdf").exists()
    assert load_results("results/layers-5deg").estimate("message-passing", "loss", point=5).mean > 1


def test_reproducing_an_et_al(follow):
    follow("docs/an2023.md")
    results = load_results("results/an2023")
    quoted = re.findall(r"reaches (\d+\.\d+) ± (\d+\.\d+)", (ROOT / "docs/an2023.md").read_text(encoding="utf-8"))
    for agent, (mean, margin) in zip(results.agents, quoted, strict=True):
        assert results.estimate(agent, point=6).mean == pytest.approx(float(mean), abs=2 * float(margin))


def test_the_worked_examples_for_contributors(follow):
    follow("CONTRIBUTING.md")
    assert lead("results/ascent", "random-ascent:trials=200", "random") > 1
    with open("results/exponential/summary.csv", encoding="utf-8") as file:  # this process lacks the new channel
        assert float(list(csv.DictReader(file))[-1]["difference"]) > 1
    assert "`random-ascent`" in Path("docs/agents.md").read_text(encoding="utf-8")


def test_the_objective_guide_leads_to_a_figure_with_the_installed_command(installed_wheel, tmp_path):
    first = dict(reversed(blocks("docs/own-objective.md")))
    (tmp_path / "quiet.py").write_text(first["python"], encoding="utf-8")
    script, *words = shlex.split(first["sh"].replace("\\\n", " "))
    command = [sys.executable, tmp_path / "installed/bin" / script, *words, "--workers", "1"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | installed_wheel, capture_output=True)
    assert done.returncode == 0 and b"stray_snr_db" in done.stdout, done.stderr
    assert (tmp_path / "results/quiet/sweep.png").exists()
    assert lead(tmp_path / "results/quiet", "message-passing", "greedy", point=2) > 3
