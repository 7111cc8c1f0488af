"""From the text of a flag to its value: a setting, a list, a grid of settings or a range.

Only the form is checked here. `Scenario` checks the values, just as it does those that come from Python.
"""

import re

from agents.cli.shell import notice
from agents.runs.grids import MAX_POINTS
from sim_env.errors import InputError, resolve_name
from sim_env.settings.scenario import SETTINGS, SettingValue
from sim_env.support.names import parse_value

SettingsGrid = dict[str, list[SettingValue]]
"""For each setting of a sweep or a mix, its values."""
_LIST_SETTINGS = ("weights", "code_gains_db", "code_phases_deg")
"""The settings that are a list even if it has one item. `atoms` is one number, or a list of two."""
_ITEM_SEPARATOR = re.compile(r"[xX×,\s]+")
"""What may stand between the items of such a list."""
_INCLUSIVE_RANGE = re.compile(r"(?P<first>-?\d{1,18})\.\.(?P<last>-?\d{1,18})")
"""Such as `1..7`. With up to 18 digits, its length fits into 64 bits."""
_SLICE = re.compile(r"(?P<start>-?\d+)?:(?P<stop>-?\d+)?")
"""Such as `0:80`, `80:` or `:80`."""


def setting_value(name: str, text: str) -> SettingValue:
    """The value of the setting `name` from its `text`. A list has x, commas or spaces between its items."""
    if name == "stack":  # a file's name, which must stay text even if it looks like a number
        return None if text.lower() == "none" else text
    if name == "positions":
        return _positions(text)
    if name != "atoms" and name not in _LIST_SETTINGS:
        return parse_value(text)
    items = tuple(parse_value(item) for item in _ITEM_SEPARATOR.split(text.strip("()[] ")))
    if len(items) == 1 and (name == "atoms" or items[0] is None):
        return items[0]
    return items


def _positions(text: str) -> SettingValue:
    """The setting `positions`, from pairs with spaces between them, as in `60,-30 70,10`, or from a Python literal."""
    if text.lower() == "none" or any(bracket in text for bracket in "(["):
        return parse_value(text)
    return tuple(tuple(parse_value(item) for item in re.split("[,xX×]", pair)) for pair in text.split())


def parse_list(name: str, text: str) -> list[SettingValue]:
    """Several values with commas between them, among which `1..7` stands for the whole numbers from 1 to 7.

    Args:
        name: The setting or option that they are for.
        text: Such as "1..3,8,none".
    """
    values: list[SettingValue] = []
    for item in text.split(","):
        ends = _INCLUSIVE_RANGE.fullmatch(item.strip())
        if ends:
            numbers = range(int(ends["first"]), int(ends["last"]) + 1)
            if not 0 < len(numbers) <= MAX_POINTS:
                raise InputError(f"the range {item} of {name} must hold from 1 to {MAX_POINTS:,} values")
            values.extend(numbers)
        else:
            values.append(setting_value(name, item.strip()))
    return values


def parse_grid(items: tuple[str, ...]) -> SettingsGrid:
    """The grid that the `items` of `--grid` or `--mix` describe, such as `layers=1..7` and `bits=1,2,none`."""
    grid = {}
    for item in items:
        spelling, _, text = item.partition("=")
        name = resolve_name("setting", spelling, SETTINGS)
        if not text:
            raise InputError(f"give {name} with its values, as in layers=1..7 or bits=1,2,none")
        if name in grid:
            notice(f"{name} is given twice; the last holds")
        grid[name] = parse_list(name, text)
    return grid


def parse_slice(flag: str, text: str | None) -> slice:
    """A `text` of the form START:STOP, as in Python. No text stands for everything. The `flag` is for messages."""
    ends = _SLICE.fullmatch(text or ":")
    if not ends:
        raise InputError(f"{flag} must be START:STOP, such as 0:80 or 80:, got {text!r}")
    start = int(ends["start"]) if ends["start"] else None
    stop = int(ends["stop"]) if ends["stop"] else None
    return slice(start, stop)
