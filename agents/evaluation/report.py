"""The report of an evaluation: one self-contained HTML page, beside its figures and its LaTeX table."""

import json
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path

from agents.evaluation import html
from agents.evaluation.figures import save_figures
from agents.evaluation.results import Results, value_text
from sim_env.channels.covariances import Channels
from sim_env.errors import PhysicsWarning
from sim_env.support.own_classes import is_own
from sim_env.support.storage import write_atomically


def save_report(results: Results, folder: Path, first_drop: Channels | None, cautions: Sequence[str] = ()) -> None:
    """Write report.html, table.tex, and each figure as PNG and PDF.

    Args:
        results: The evaluation.
        folder: Its folder.
        first_drop: The user's own channels of drop 0, or None if the channel model was used.
        cautions: Warnings for the top of the page, after those in the results' notes.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # each of these is among the cautions already
        captions = save_figures(results, folder, first_drop)
    table = results.table()
    all_cautions = [*results.notes.get("cautions", ()), *cautions]
    channels_note = results.notes.get("channels")
    described = results.settings["agents"]
    agent_options = {label: json.dumps(description["options"]) for label, description in described.items()}
    body = [
        *(f'<p class="warning">Warning: {escape(caution)}.</p>' for caution in all_cautions),
        bound_note(results),
        f"<p>{escape(channels_note)}.</p>" if channels_note else "",
        html.table(table),
        "<h2>Figures</h2>",
        *(html.figure(folder / stem, caption) for stem, caption in captions.items()),
        f"<h2>To repeat it</h2><pre>{escape(results.command or _python_call(results))}</pre>",
        f"<h2>Settings</h2>{html.listing(_settings_as_text(results))}",
        f"<h2>Agents</h2>{html.listing(agent_options)}",
        f"<h2>Versions</h2>{html.listing(results.versions)}",
    ]
    title = "SIM downlink sweep" if results.grid else "SIM downlink evaluation"
    write_atomically(folder / "table.tex", table.as_latex())
    write_atomically(folder / "report.html", html.page(title, body))


def bound_note(results: Results) -> str:
    """An HTML paragraph on the upper bound of an evaluation, or "" if it has none."""
    text = results.bound_text()
    return f"<p><b>{escape(text)}</b></p>" if text else ""


def _python_call(results: Results) -> str:
    """The call from Python that repeats an evaluation or a rescoring. The user must fill in each `your_…`."""
    settings = results.settings
    channels_argument = ", channels=your_channels" if settings["channels"] else ""
    if any("loss" in row for row in results.rows):
        return f"agents.rescore(your_results, grid={results.grid!r}, settings=your_changes{channels_argument})"
    own_classes = ", objective=your_objective" if is_own(results.base.objective) else ""
    if results.base.has_own_channel_model:
        own_classes += ", channel=your_channel_model"
    return (
        f"agents.evaluate({results.agents!r}, sim_env.load_scenario('scenario.toml'{own_classes}), "
        f"drops={settings['drops']}, seed={settings['seed']}, grid={results.grid!r}, "
        f"reference={settings['reference']!r}{channels_argument})"
    )


def _settings_as_text(results: Results) -> dict[str, str]:
    """The value of each setting as text, by name. A swept field lists all its values."""
    settings = results.settings
    texts = {name: value_text(value) for name, value in settings["scenario"].items()}
    for name, values in results.grid.items():
        texts[name] = ", ".join(value_text(value) for value in values)
    texts["drops"] = str(settings["drops"])
    texts["seed"] = str(settings["seed"])
    if settings["channels"]:
        texts["channel"] = "own channels"
    return texts
