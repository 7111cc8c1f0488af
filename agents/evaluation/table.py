"""The comparison table, for the terminal and for LaTeX."""

import io
import sys
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from agents.runs.labels import metric_label as metric_label  # its place in release 0.1
from sim_env.files.storage import FORMAT_VERSION
from sim_env.solution import FIGURE_PREFIX

AGENT_MARKS = {
    "other_hardware": ("§", "is other hardware: antennas with a digital precoder, and no stack or its flaws"),
    "told_truth": ("¶", "is told the system as built, and so is a ceiling and no rival"),
}
_LATEX = {
    "§": r"\S{}",
    "¶": r"\P{}",
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # else the line break before a row takes them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "\n": " ",
}


_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
_PLAIN_SIZES = (0.1, 1e6)
_ASCII = {"±": "+-", "†": "*", "‡": "**", "§": "#", "¶": "^", "×": "x"}


def printable(text: str) -> str:
    """The text with a stand-in for each character that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(c if c.encode(encoding, "ignore") else _ASCII.get(c, "?") for c in text)


class Table(NamedTuple):
    """Plain text throughout. The first `names` columns say what a row is, and the others hold numbers."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    names: int

    def as_text(self) -> str:
        """As wide as it needs, so that no number is cut."""
        header, rows, notes, names = self
        table = RichTable(box=_RULED, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for index, title in enumerate(header):
            table.add_column(Text(title), justify="left" if index < names else "right", no_wrap=True)
        for row in rows:
            table.add_row(*map(Text, row))
        text = io.StringIO()
        Console(file=text, width=10_000, color_system=None).print(table)
        return "\n".join([text.getvalue(), *notes])

    def as_latex(self) -> str:
        """A `tabular` that needs no package."""
        header, rows, notes, names = self
        lines = [
            " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in row) + r" \\" for row in [header, *rows]
        ]
        comments = [f"% {' '.join(note.split())}" for note in [f"format_version {FORMAT_VERSION}", *notes]]
        begin = rf"\begin{{tabular}}{{{'l' * names}{'r' * (len(header) - names)}}}"
        return "\n".join(
            [*comments, begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""]
        )


def _cell(line: dict[str, Any], key: str, form: str, interval: bool) -> str:
    mean, margin = line.get(key), line.get(f"{key}_margin")
    spread = f" ± {margin:{form.lstrip('+')}}" if interval and margin is not None else ""
    return "-" if mean is None else format(mean, form) + spread


def _form(lines: list[dict[str, Any]], key: str) -> str:
    """Two decimals, unless they would hide a figure in other units than a rate's."""
    largest = max(abs(line.get(key) or 0) for line in lines)
    return ".2f" if not largest or _PLAIN_SIZES[0] <= largest < _PLAIN_SIZES[1] else ".3g"


def duration(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds:.1f} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def agent_marks(about: dict[str, Any]) -> str:
    """Those that an agent has on every system, from its description."""
    return "".join(f" {mark}" for key, (mark, _) in AGENT_MARKS.items() if about.get(key))


def agent_notes(described: dict[str, Any]) -> list[str]:
    """What those marks mean."""
    return [
        f"{mark} {text}." for key, (mark, text) in AGENT_MARKS.items() if any(d.get(key) for d in described.values())
    ]


def _marks(line: dict[str, Any], about: dict[str, Any]) -> str:
    return " †" * (not line["optimises"]) + " ‡" * bool(line["ignores"]) + agent_marks(about)


def comparison(lines: list[dict[str, Any]], settings: dict[str, Any], metric: str, errors: dict[str, Any]) -> Table:
    """A row for each line of a summary. `errors` holds the first failed trial of each agent."""
    reference, grid = settings["reference"], dict(settings["grid"])
    tracking = metric == "reward"
    columns = [("Sum rate", "sum_rate", ".2f", True)]
    title, key = ("Reward", "reward") if tracking else ("Objective", "objective_value")
    form = ".2f" if metric == "sum_rate" else _form(lines, key)
    if metric != "sum_rate":
        columns.insert(0, (title, key, form, True))
    if len(settings["agents"]) > 1:
        columns.insert(1, (f"vs {reference}", "difference", "+" + form, True))
    if "loss" in lines[0]:
        columns[1:1] = [("Original", "original", form, True), ("Loss", "loss", form, True)]
    for key in (key for key in lines[0] if key.startswith(FIGURE_PREFIX) and f"{key}_margin" in lines[0]):
        columns.append((key.removeprefix(FIGURE_PREFIX), key, _form(lines, key), True))
    columns += [("Ergodic", "ergodic_rate", ".2f", False), ("Served", "users_served", ".1f", False)]
    columns += [("Worst", "worst_rate", ".2f", False), ("Jain", "jain_index", ".2f", False)]
    columns += [("Switches", "switches", ".1f", False)] * tracking
    failures = any(line["failed"] for line in lines)
    rows = []
    for line in lines:
        names = [
            *(line[name] for name in grid),
            line["agent"] + _marks(line, settings["agents"][line["agent"]]),
        ]
        cells = ["" if c[1] == "difference" and line["agent"] == reference else _cell(line, *c[1:]) for c in columns]
        rows.append([*names, *cells, duration(line["seconds"]), *[str(line["failed"])] * failures])
    notes = [
        f"Means over {settings['drops']} {'episodes' if tracking else 'drops'}, with 95% intervals. "
        f"Differences are paired. Rates are in bit/s/Hz, and time is per {'step' if tracking else 'solve'}."
    ]
    if not all(line["optimises"] for line in lines):
        notes.append("† does not optimise this objective.")
    if any(line["ignores"] for line in lines):
        notes.append("‡ was not made or trained for these flaws, this precoder or this band, but is scored with them.")
    notes += agent_notes(settings["agents"])
    if "loss" in lines[0]:
        notes.append(
            "Stored codes are scored at the best powers for the changed system, and times are those of the first "
            "solve. Original and loss are in the objective, or in the sum rate if the objective was changed."
        )
    notes += [f"{agent} failed on drop {row['drop']}: {row['error'][:300]}" for agent, row in errors.items()]
    if failures:
        notes.append("Failed drops are left out of the means.")
    header = [*grid, "Agent", *(column[0] for column in columns), "Time", *["Failed"] * failures]
    return Table(header, rows, notes, len(grid) + 1)
