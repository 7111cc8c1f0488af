"""One self-contained HTML page for an evaluation, beside its figures and its LaTeX table."""

import base64
import json
import warnings
from html import escape
from pathlib import Path

from agents.evaluation.figures import save_figures
from agents.evaluation.results import Results, value_text
from agents.evaluation.table import Table
from sim_env.errors import PhysicsWarning
from sim_env.files.storage import FORMAT_VERSION, write_atomically
from sim_env.physics.channels import Channels

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; font-size: 1.15rem }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #444 }
.name { text-align: left }
figure { margin: 1.5rem 0 }
img { max-width: 100% }
figcaption, .note { color: #555; font-size: .9rem; margin: .3rem 0 }
.warning { border-left: 4px solid #d55e00; padding-left: .7rem }
pre { background: #f4f4f4; padding: .7rem; white-space: pre-wrap; overflow-wrap: anywhere }
.settings { columns: 17rem; font: .85rem/1.6 monospace; overflow-wrap: anywhere }
"""


def _html_table(table: Table) -> str:
    header, rows, notes, names = table

    def line(tag: str, cells: list[str]) -> str:
        kinds = [' class="name"' if index < names else "" for index in range(len(cells))]
        return "<tr>" + "".join(f"<{tag}{k}>{escape(c)}</{tag}>" for k, c in zip(kinds, cells, strict=True)) + "</tr>"

    body = "\n".join([line("th", header), *(line("td", row) for row in rows)])
    return f'<div class="wide"><table>{body}</table></div>' + "".join(f'<p class="note">{escape(n)}</p>' for n in notes)


def _listing(items: dict[str, str]) -> str:
    return (
        '<div class="settings">' + "".join(f"<div>{escape(k)} = {escape(v)}</div>" for k, v in items.items()) + "</div>"
    )


def _python_call(results: Results) -> str:
    settings = results.settings
    channels = ", channels=your_channels" if settings["channels"] else ""
    return (
        f"agents.evaluate({results.agents!r}, sim_env.load_scenario('scenario.toml'), drops={settings['drops']}, "
        f"seed={settings['seed']}, grid={results.grid!r}, reference={settings['reference']!r}{channels})"
    )


def save_report(results: Results, folder: Path, first_drop: Channels | None, cautions: list[str]) -> None:
    """Write report.html, table.tex, and each figure as PNG and PDF."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # it is among the cautions
        captions = save_figures(results, folder, first_drop)
    figures = []
    for stem, caption in captions.items():
        image = base64.b64encode((folder / f"{stem}.png").read_bytes()).decode()
        figures.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{image}">'
            f"<figcaption>{escape(caption)} Also in {stem}.pdf.</figcaption></figure>"
        )
    settings = results.settings
    scenario = {name: value_text(value) for name, value in settings["scenario"].items()}
    scenario |= {name: ", ".join(map(value_text, values)) for name, values in results.grid.items()}
    scenario |= {"drops": str(settings["drops"]), "seed": str(settings["seed"])}
    if settings["channels"]:
        scenario["channel"] = "own channels"
    table = results.table()
    title = "SIM downlink " + ("sweep" if results.grid else "evaluation")
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="format_version" content="{FORMAT_VERSION}">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style></head>
<body><h1>{title}</h1>
{"".join(f'<p class="warning">Warning: {escape(caution)}.</p>' for caution in cautions)}
{_html_table(table)}
<h2>Figures</h2>{"".join(figures)}
<h2>To repeat it</h2><pre>{escape(results.command or _python_call(results))}</pre>
<h2>Settings</h2>{_listing(scenario)}
<h2>Agents</h2>{_listing({label: json.dumps(about["options"]) for label, about in settings["agents"].items()})}
<h2>Versions</h2>{_listing(results.versions)}
</body></html>
"""
    write_atomically(folder / "table.tex", table.as_latex())
    write_atomically(folder / "report.html", page)
