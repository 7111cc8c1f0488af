"""Parsing the names by which the commands take agents and objectives: `name:option=value`, and `file.py:Class`."""

import ast
import runpy
import warnings
from pathlib import Path
from typing import Any, TypeAlias

from sim_env.errors import InputError, require_known
from sim_env.support.storage import require_file

UsersValue: TypeAlias = Any
"""A value that the user has written, on the command line or in a Python file. The caller checks what it is."""

_KEYWORDS = {"none": None, "true": True, "false": False}
"""The words that stand for Python's constants, in any letter case."""


def parse_value(text: str) -> UsersValue:
    """The Python literal that a text spells, such as a number, None, a truth value or a tuple, or else the text."""
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def split_options(name: str) -> tuple[str, dict[str, UsersValue]]:
    """Take the `:option=value` parts off the end of a name, unless they belong to the path of an existing file.

    Args:
        name: A text such as "sensing:weight=4".

    Returns:
        The name without options, and the options with their parsed values: `("sensing", {"weight": 4})`.

    Warns:
        UserWarning: If an option is given twice. The last value holds.
    """
    options: dict[str, UsersValue] = {}
    while _ends_in_option(name):
        name, _, option = name.rpartition(":")
        key, _, text = option.partition("=")
        if key in options:  # they are read from the end, so the value that is there already is the last
            warnings.warn(f"{key} of {name.partition(':')[0]} is given twice; the last holds", stacklevel=3)
        else:
            options[key] = parse_value(text)
    return name, options


def _ends_in_option(name: str) -> bool:
    _, colon, last_part = name.rpartition(":")
    return bool(colon) and "=" in last_part and not Path(name).exists()


def names_a_class(text: str) -> bool:
    """Whether a name without options has the form `file.py:Class`."""
    file, _, _ = text.rpartition(":")
    return Path(file).suffix == ".py"


def users_class(text: str, role: str) -> UsersValue:
    """Run the user's own Python file, and return one of its classes or functions.

    The file is run and not imported. So what it defines is pickled with its code, as a script's classes are, and
    worker processes need not find the file.

    Args:
        text: `file.py:Class`, without options.
        role: What the class is for, such as "objective". It becomes part of the file's `__name__`.

    Raises:
        InputError: If the file is missing or empty, cannot import a file beside it, or defines nothing callable of
            that name.
    """
    file, name = text.rsplit(":", 1)
    path = Path(file)
    require_file(path)
    try:
        members = runpy.run_path(file, run_name=f"{path.stem} (own {role})")
    except ModuleNotFoundError as error:
        if not (path.parent / f"{error.name}.py").exists():
            raise
        raise InputError(
            f"{file} imports {error.name}.py, which lies beside it but not on Python's path: "
            f"put PYTHONPATH={path.parent} before the command"
        ) from error
    callable_names = [key for key, member in members.items() if callable(member)]
    require_known(f"class in {file}:", name, callable_names)
    return members[name]
