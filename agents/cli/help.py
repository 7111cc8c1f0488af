"""The page of `--help`, from a command's dataclass. Tyro's own would show types and a dotted path for each group."""

import ast
import dataclasses
import functools
import inspect
import itertools
import textwrap
from collections import defaultdict
from typing import Any

_WIDTH, _INDENT = 110, 30
_PREFIXES = {"channel": "your own channels", "stack_": "your own stack"}
_VALUES = {"bool": "", "Path": " PATH", "int": " N", "float": " X"}


@functools.cache
def field_docs(kind: type) -> dict[str, str]:
    """The docstring under each field of a class and of its bases."""
    bodies: list[Any] = [ast.parse(inspect.getsource(each)).body[0] for each in kind.__mro__[-2::-1]]
    pairs = (pair for body in bodies for pair in itertools.pairwise(body.body))
    return {a.target.id: b.value.value for a, b in pairs if isinstance(a, ast.AnnAssign) and isinstance(b, ast.Expr)}  # type: ignore[union-attr, attr-defined]


def _entry(field: dataclasses.Field[Any], text: str) -> str:
    usual = field.metadata.get("usual", field.default)
    value = (
        " VALUE" if field.metadata else next((v for kind, v in _VALUES.items() if kind in str(field.type)), " VALUE")
    )
    if usual is dataclasses.MISSING:
        text += " Required."
    elif usual is not False and usual not in (None, (), ""):
        text += f" [{usual}]"
    flag, indent = f"  --{field.name.replace('_', '-')}{value} ".ljust(_INDENT), " " * _INDENT
    return textwrap.fill(
        " ".join(text.split()), _WIDTH, initial_indent=flag, subsequent_indent=indent, break_on_hyphens=False
    )


def _gather(kind: Any, title: str, groups: dict[str, list[str]]) -> None:
    for field in dataclasses.fields(kind):
        if dataclasses.is_dataclass(field.default_factory):
            _gather(field.default_factory, field.name + " settings" * (title == "settings"), groups)
        elif field.metadata:
            groups[title].append(_entry(field, field.metadata["help"]))
        else:
            own = next((name for prefix, name in _PREFIXES.items() if field.name.startswith(prefix)), title)
            groups[own].append(_entry(field, field_docs(kind).get(field.name, "")))


def help_page(command: type, name: str) -> str:
    """Its flags in groups."""
    groups: dict[str, list[str]] = defaultdict(list, options=[])
    _gather(command, "options", groups)
    about = textwrap.fill(" ".join((command.__doc__ or "").split()), _WIDTH)
    parts = ["\n".join([f"{title}:", *entries]) for title, entries in groups.items() if entries]
    return "\n\n".join(
        [f"usage: {name} [OPTIONS]", about, *parts, "Defaults are in brackets. Settings override --env and --scenario."]
    )
