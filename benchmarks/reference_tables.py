"""The manual's tables of settings and of flags, from the code. `tables.py` writes them into the pages.

The descriptions are the docstrings of the fields, which `--help` shows too.
"""

import re
from collections.abc import Iterable

from agents.cli import evaluate, train
from agents.cli.help import Flag, field_docs, flags_of
from agents.cli.options import Execution, System
from benchmarks import markdown
from sim_env.settings.checks import range_of
from sim_env.settings.scenario import GROUPS, Scenario

COMMANDS: dict[str, type] = {
    "train.py": train.Train,
    "evaluate.py": evaluate.Compare,
    **{f"evaluate.py {name}": command for name, command in evaluate.SUBCOMMANDS.items()},
}
"""The dataclass of each command, by the words that start it."""
_SHARED_SECTIONS = {
    "system": "Choosing the system",
    "your own channels": "Reading your own channels",
    "your own stack": "Reading your own stack",
    "execution": "Where the work runs",
}
"""The heading of each group of flags that several commands take, by the title of its section in `--help`."""
_CODE = re.compile(r"(?<![\w-])(--[a-z][a-z-]*|[\w.:-]+=[\w,.:=-]*\w|[a-z]{2,}(?:_[a-z]+)+|file\.py:Class)")
"""What a description shows in code font: a flag, a `name=value`, a name with underscores, or a user's class."""
_SYMBOL = re.compile(r"\b(\w)([_^])(max|SIM|\w)\b")
"""A symbol with a subscript or a superscript, such as R_k or 2^b."""


def _marked_up(prose: str) -> str:
    """Plain text with its code in code font, its symbols typeset, and its mentions of pages as links."""
    prose = _CODE.sub(r"`\1`", prose)
    prose = _SYMBOL.sub(r"$\1\2{\3}$", prose)
    return re.sub(r"docs/([\w-]+\.md)", r"[\g<0>](\1)", prose)


def _cell(description: str) -> str:
    """A docstring as the cell of a table."""
    one_line = " ".join(description.split())
    parts = one_line.split("`")
    parts[::2] = [_marked_up(prose) for prose in parts[::2]]  # the odd parts are code already
    return "`".join(parts).replace("|", r"\|")


def _number(value: float) -> str:
    """A limit of a range, with a proper minus sign."""
    return f"{value:g}".replace("e+0", "e").replace("e-0", "e-").replace("-", "−")


def settings() -> str:
    """Every setting of a scenario, with a heading and a table for each group."""
    descriptions = field_docs(Scenario)
    sections = []
    for group, names in GROUPS.items():
        rows = []
        for name in names.split():
            limits = range_of(name)
            allowed = "" if limits is None else f" It runs from {_number(limits[0])} to {_number(limits[1])}."
            rows.append([f"`{name}`", f"`{getattr(Scenario, name)}`", _cell(descriptions[name]) + allowed])
        sections.append(f"\n### {group.capitalize()}\n\n" + markdown.table(["setting", "default", "meaning"], rows))
    return "".join(sections)


def _flag_table(flags: Iterable[Flag]) -> str:
    """A table of flags, each with its description and its default."""
    rows = []
    for flag in flags:
        description = _cell(flag.description)
        if flag.is_required:
            description += " It is required."
        elif flag.shows_default:
            description += f" The default is `{flag.default}`."
        rows.append([f"`{flag.usage}`", description])
    return markdown.table(["flag", "meaning"], rows)


def _is_shared(flag: Flag) -> bool:
    """Whether a flag is described once for all commands. `rescore` calls its flags of the system "changes"."""
    return flag.section in (*_SHARED_SECTIONS, "changes") or flag.section.endswith(" settings")


def _summary(command: type) -> str:
    """The first paragraph of a command's docstring, without a last sentence that only leads to an example."""
    paragraph = _cell((command.__doc__ or "").split("\n\n")[0])
    return paragraph.rpartition(". ")[0] + "." if paragraph.endswith(":") else paragraph


def command_flags() -> str:
    """For each command: what it does, its own flags, and which of the shared groups it takes."""
    sections = []
    for words, command in COMMANDS.items():
        flags = list(flags_of(command))
        titles = {flag.section for flag in flags}
        shared = []
        if "system" in titles:
            shared.append("[the flags that choose the system](#choosing-the-system)")
        if "changes" in titles:
            shared.append("[the flags that choose the system](#choosing-the-system), except `--env`,")
        if "execution" in titles:
            shared.append("[the flags that say where the work runs](#where-the-work-runs)")
        own_flags = [flag for flag in flags if not _is_shared(flag)]
        if command is evaluate.Sweep:  # it inherits all its other flags
            own_flags = [flag for flag in own_flags if flag not in flags_of(evaluate.Compare)]
            shared = ["all flags of [evaluate.py](#evaluatepy)"]
        section = f"\n### {words}\n\n{_summary(command)}\n\n{_flag_table(own_flags)}"
        if shared:
            section += f"\nIt also takes {' and '.join(shared)}.\n"
        sections.append(section)
    return "".join(sections)


def shared_flags() -> str:
    """The groups of flags that several commands take. The scenario's settings have a page of their own."""
    flags = [*flags_of(System, "system"), *flags_of(Execution, "execution")]
    return "".join(
        f"\n### {heading}\n\n" + _flag_table(flag for flag in flags if flag.section == title)
        for title, heading in _SHARED_SECTIONS.items()
    )
