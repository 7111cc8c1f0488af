"""The page of `--help`, made from a command's dataclass and its docstrings.

Tyro parses our command lines, but its own page would show Python's types, and a dotted path for each group of flags.
"""

import ast
import dataclasses
import functools
import inspect
import itertools
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

_PAGE_WIDTH = 110
"""In characters."""
_TEXT_COLUMN = 30
"""The column in which the description of each flag starts."""
_SECTIONS_BY_PREFIX = {"channel": "your own channels", "stack_": "your own stack"}
"""A field whose name starts like this is listed in a section of its own, unless it is a setting of the scenario."""
_PLACEHOLDERS = {"bool": "", "Path": " PATH", "int": " N", "float": " X"}
"""What follows a flag, by the first of these words that occurs in its type."""
_GENERAL_PLACEHOLDER = " VALUE"
"""What follows any other flag."""


class Flag(NamedTuple):
    """One flag of a command, as `--help` and the manual describe it."""

    section: str
    """The title under which it is listed."""
    usage: str
    """The flag with the placeholder of its value, such as "--drops N"."""
    description: str
    """What it does."""
    default: object
    """Its value if it is left out, or `dataclasses.MISSING` if it is required."""

    @property
    def is_required(self) -> bool:
        """Whether the command needs it."""
        return self.default is dataclasses.MISSING

    @property
    def shows_default(self) -> bool:
        """Whether it has a default that is worth showing: one that does not stand for "off" or "nothing"."""
        return not self.is_required and self.default is not False and self.default not in (None, (), "")


@functools.cache
def field_docs(kind: type) -> dict[str, str]:
    """The docstring under each field of the class `kind` and of its bases, by the field's name.

    Python does not keep such docstrings, so they are read from the source.
    """
    docs = {}
    for defining_class in reversed(kind.__mro__[:-1]):  # the last is `object`
        (definition,) = ast.parse(inspect.getsource(defining_class)).body
        assert isinstance(definition, ast.ClassDef)
        for pair in itertools.pairwise(definition.body):
            match pair:
                case (ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text)))):
                    docs[name] = text
    return docs


def flag_of(field_name: str) -> str:
    """The flag that sets a field, such as `--noise-dbm` for `noise_dbm`."""
    return "--" + field_name.replace("_", "-")


def _wrapped(text: str, indent: int = 0) -> str:
    """A text as one paragraph of the page's width, with every line indented by this many spaces."""
    margin = " " * indent
    one_line = " ".join(text.split())
    return textwrap.fill(one_line, _PAGE_WIDTH, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False)


def _placeholder(field_type: object) -> str:
    """What follows the flag of a field with this type."""
    for type_name, placeholder in _PLACEHOLDERS.items():
        if type_name in str(field_type):
            return placeholder
    return _GENERAL_PLACEHOLDER


def _entry(flag: Flag) -> str:
    """The lines for one flag. If it is too long for its column, the description starts on the next line."""
    description = flag.description
    if flag.is_required:
        description += " Required."
    elif flag.shows_default:
        description += f" [{flag.default}]"
    label = f"  {flag.usage} "
    text = _wrapped(description, _TEXT_COLUMN)
    if len(label) > _TEXT_COLUMN:
        return f"{label.rstrip()}\n{text}"
    return label.ljust(_TEXT_COLUMN) + text.lstrip()


def flags_of(group: type, title: str = "options") -> Iterator[Flag]:
    """Each flag of a dataclass, and of the dataclasses in it.

    Args:
        group: A command, or one of its groups of flags.
        title: The section of its own flags.
    """
    for field in dataclasses.fields(group):
        flag = flag_of(field.name)
        inner_group = field.default_factory
        if isinstance(inner_group, type) and dataclasses.is_dataclass(inner_group):
            inner_title = f"{field.name} settings" if title == "settings" else field.name
            yield from flags_of(inner_group, inner_title)
        elif field.metadata:  # a setting of the scenario, whose field `options.py` has generated
            yield Flag(title, flag + _GENERAL_PLACEHOLDER, field.metadata["help"], field.metadata["default"])
        else:
            own_sections = (name for prefix, name in _SECTIONS_BY_PREFIX.items() if field.name.startswith(prefix))
            description = field_docs(group).get(field.name, "")
            yield Flag(next(own_sections, title), flag + _placeholder(field.type), description, field.default)


def _introduction(command: type) -> list[str]:
    """The paragraphs of a command's docstring. An indented one, such as an example, keeps its lines."""
    paragraphs = inspect.cleandoc(command.__doc__ or "").split("\n\n")
    return [paragraph if paragraph.startswith(" ") else _wrapped(paragraph) for paragraph in paragraphs]


def help_page(command: type, name: str) -> str:
    """The text of `--help`: what a command does, and its flags in sections.

    Args:
        command: Its dataclass.
        name: How the user starts it, such as "python evaluate.py sweep".
    """
    entries: dict[str, list[str]] = defaultdict(list, options=[])  # the command's own flags come first
    for flag in flags_of(command):
        entries[flag.section].append(_entry(flag))
    sections = ["\n".join([f"{title}:", *lines]) for title, lines in entries.items() if lines]
    return "\n\n".join([f"usage: {name} [OPTIONS]", *_introduction(command), *sections, "Defaults are in brackets."])
