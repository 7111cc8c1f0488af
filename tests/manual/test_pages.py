"""The manual's pages agree with the code and with each other. test_tutorials.py runs their slow examples."""

import inspect
import json
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import agents
import agents.sb3
import sim_env
from agents.cli import evaluate, parsing, train
from agents.registry import AGENTS, RETIRED
from benchmarks import reference_tables, tables
from benchmarks.notebooks import NOTEBOOKS
from sim_env.settings.scenario import GROUPS, SETTINGS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*ROOT.glob("*.md"), *DOCS.glob("*.md")]


def text_of(page):
    """A page's Markdown. Of a notebook, that of its text cells."""
    text = page.read_text(encoding="utf-8")
    if page.suffix != ".ipynb":
        return text
    return "\n\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def commands(page):
    """The name and the arguments of each of our commands in a page's shell blocks."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.match(r"(?:python |sim-)(train|evaluate)(?:\.py)? (.*)", line) for line in lines)
    return [(match[1], shlex.split(match[2], comments=True)) for match in found if match]


def test_the_example_with_the_papers_symbols_gives_the_scorers_rate():
    exec("\n".join(blocks(DOCS / "paper.md", "python")), names := {"__name__": "example"})
    assert np.log2(1 + names["S"] / names["I"]).sum() == pytest.approx(names["solution"].sum_rate)


@pytest.mark.parametrize("page", ["own-channel", "pytorch"])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys, no_report):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(DOCS / f"{page}.md", "python")), {"__name__": "example"})
    assert re.search(r"\d+\.\d+", capsys.readouterr().out)


def test_the_matlab_guide_leads_from_a_mat_file_to_codes(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    for name, words in commands(DOCS / "matlab.md"):
        {"train": train, "evaluate": evaluate}[name].main(words)
    exported = scipy.io.loadmat("codes.mat")
    assert exported["codes"].shape == (3, 16) and exported["sum_rate"] > 10


def test_every_command_in_the_manual_has_flags_that_exist():
    found = [command for page in PAGES for command in commands(page)]
    for name, words in found:
        subcommand = [words.pop(0)] if words[0] in evaluate.SUBCOMMANDS else []
        flags = [word for word in words if not word.startswith("$")]  # a shell variable with more flags
        parsing.parse(reference_tables.COMMANDS[" ".join([f"{name}.py", *subcommand])], name, flags)
    assert len(found) > 40


def test_links_lead_somewhere():
    for page in [*PAGES, *NOTEBOOKS]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text_of(page)):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            titles = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors, (page.name, name)


def test_every_picture_is_on_a_page():
    text = "".join(text_of(page) for page in PAGES)
    assert [file.name for file in (DOCS / "figures").iterdir() if f"figures/{file.name})" not in text] == []


def test_the_generated_tables_are_current():
    texts = [text_of(page) for page in tables.PAGES]
    assert [tables.refreshed(text) for text in texts] == texts
    assert all(any(f"<!-- table: {name} -->" in text for text in texts) for name in tables.TABLES)


def test_the_notebooks_hold_the_outputs_of_one_whole_run():
    for notebook in NOTEBOOKS:
        cells = [cell for cell in json.loads(notebook.read_bytes())["cells"] if cell["cell_type"] == "code"]
        assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1)), notebook.name
        assert [output for cell in cells for output in cell["outputs"] if output.get("name") == "stderr"] == []


def test_the_reference_names_the_whole_public_interface():
    names = [f"{module.__name__}.{name}" for module in (sim_env, agents, agents.sb3) for name in module.__all__]
    generated = text_of(DOCS / "api-sim-env.md") + text_of(DOCS / "api-agents.md")
    assert [name for name in names if f"`{name}" not in text_of(DOCS / "api.md")] == []
    assert [name for name in names if f":: {name}\n" not in generated] == ["sim_env.ENV_IDS"]


def test_each_setting_is_in_one_group_and_in_the_manual():
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(SETTINGS)
    assert [name for name in SETTINGS if f"| `{name}` |" not in text_of(DOCS / "settings.md")] == []


def test_each_agent_is_described():
    described = text_of(DOCS / "agents.md").partition("<!-- table")[0]
    assert [name for name in AGENTS.keys() - RETIRED.values() if f"`{name}`" not in described] == []


def test_the_tutorial_and_the_example_hold_the_same_system_of_an_et_al():
    (shown,) = blocks(DOCS / "an2023.md", "toml")
    assert tomllib.loads(shown) == tomllib.loads((ROOT / "examples/an2023.toml").read_text(encoding="utf-8"))


PROBLEM_NAMES = """
    atoms channels checked copy covariances draw ergodic_rates evaluate for_subcarrier for_sum_rate forms forward
    forward_at_carrier ideal objective phasors_of plain positions random_configuration scenario score shape solution
    spectrum stack subcarriers transmitter upper_bound with_subcarriers
"""


def test_a_problem_shows_its_documented_names_only(problem):
    assert [name for name in dir(problem) if name[0] != "_"] == PROBLEM_NAMES.split()
    attributes = inspect.getdoc(sim_env.Problem).partition("Attributes:")[2]
    others = [name for name in dir(problem) if name[0] != "_" and f"\n    {name}: " not in attributes]
    assert [name for name in others if not inspect.getdoc(getattr(sim_env.Problem, name))] == []
    before = problem.score(
        codes := problem.nearest(problem.phases(problem.random_configuration(np.random.default_rng(0))))
    )
    problem.noise *= 1000  # as a program of release 0.2 may
    assert problem.score(codes).sum_rate < before.sum_rate and len(problem.groups) == 7
