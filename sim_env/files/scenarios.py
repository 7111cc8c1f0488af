"""Scenarios as TOML files, with one key for each setting.

TOML has no null, so None is written as the string "none". The setting `stack` may name a file, relative to the folder
of the TOML file.
"""

import dataclasses
import io
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from sim_env.channels.naming import ChannelName
from sim_env.errors import InputError, require_known
from sim_env.objectives.naming import from_file
from sim_env.settings.scenario import SETTINGS, Scenario, SettingValue
from sim_env.support.storage import FORMAT_VERSION, decoded, encodable, require_file, require_version, write_atomically

MAX_SCENARIO_BYTES = 2**20
"""The longest scenario file that is read."""
_MAY_BE_NONE = {"bits", *(name for name in SETTINGS if getattr(Scenario, name) is None)}
"""The settings for which the string "none" stands for None."""
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
"""What `decoded` puts for a byte that is not UTF-8. It does no harm in a comment, but must not reach a setting."""


def _read_toml(path: Path) -> dict[str, SettingValue]:
    """The content of a TOML file in any Unicode encoding, with any line ends."""
    require_file(path, MAX_SCENARIO_BYTES)
    try:
        text = decoded(path.read_bytes())
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 or UTF-16 text: {error}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def read_settings(file: str | Path) -> dict[str, SettingValue]:
    """The settings that a TOML file names. Their values are checked only when a scenario is made of them.

    Raises:
        InputError: If the file cannot be read, or names an unknown setting.
    """
    path = Path(file)
    settings = _read_toml(path)
    require_version(path, settings.pop("format_version", FORMAT_VERSION))
    for name, value in settings.items():
        if _UNDECODED in f"{name}{value}":
            raise InputError(f"{path}: {name} is written in a legacy code page; save the file as UTF-8")
        require_known(f"setting in {path}:", name, SETTINGS)
        if name in _MAY_BE_NONE and isinstance(value, str) and value.lower() == "none":
            settings[name] = None
        elif name == "stack" and isinstance(value, str):
            settings[name] = path.parent / value
        elif name == "objective":
            settings[name] = from_file(value)
        elif name == "channel":
            settings[name] = ChannelName.from_file(value)
    return settings


def load_scenario(file: str | Path, **settings: SettingValue) -> Scenario:
    """Read a scenario from a TOML file. A setting that the file leaves out keeps its default.

    Args:
        file: The TOML file.
        **settings: Settings that override the file's.
    """
    return Scenario().replace(**(read_settings(file) | settings))


def scenario_text(scenario: Scenario, stack_file: str | None = None) -> str:
    """Every setting of a scenario, as the text of a TOML file.

    Args:
        scenario: The settings.
        stack_file: The name of a file that holds the scenario's own stack. Without it, that stack stands in the text.
    """
    content: dict[str, object] = {"format_version": FORMAT_VERSION}
    for name, value in dataclasses.asdict(scenario).items():
        content[name] = "none" if value is None else value
    if stack_file:
        content["stack"] = stack_file
    return tomli_w.dumps(content)


def save_scenario(scenario: Scenario, file: str | Path) -> None:
    """Write a scenario as a TOML file. It gets every setting, so that it means the same if a default ever changes.

    The user's own stack goes into a file beside it: that of `name.toml` into `name.stack.npz`.
    """
    path = Path(file)
    stack_file = None
    if scenario.stack:
        stack_file = f"{encodable(path.stem)}.stack.npz"
        matrices: dict[str, Any] = scenario.stack.variables()  # NumPy's stubs take no narrower type for **
        content = io.BytesIO()
        np.savez(content, **matrices, format_version=FORMAT_VERSION)
        write_atomically(path.with_name(stack_file), content.getvalue())
    write_atomically(path, scenario_text(scenario, stack_file))
