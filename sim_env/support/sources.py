"""Pickling a user's objective or channel model together with its code, so that a worker needs none of the user's files.

By default cloudpickle stores a class from an importable module as a mere reference, which a worker on another machine
cannot follow. `pickled` has it store the user's modules by value instead. A pickle travels with a ticket, by which
`unpickled` recognises one that has come back to the process that wrote it.
"""

import contextlib
import functools
import pickle
import sys
import sysconfig
import threading
import types
import uuid
from pathlib import Path
from typing import Any

import cloudpickle

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
"""The names of the folders that hold installed packages."""
_OUR_PACKAGES = {"sim_env", "agents"}
"""Every worker has these, even if they are not installed in such a folder."""
_PICKLING = threading.RLock()
"""Held while pickling, because all threads share cloudpickle's list of the modules that it stores by value."""
_PICKLED_HERE: dict[str, object] = {}
"""The objects that this process has pickled, by their tickets."""


@functools.cache
def _is_users_file(file: str) -> bool:
    """Whether a module's file is Python source outside the standard library and the installed packages."""
    path = Path(file)
    is_installed = not _LIBRARY_FOLDERS.isdisjoint(path.parts)
    is_standard_library = path.is_relative_to(sysconfig.get_path("stdlib"))
    return path.suffix == ".py" and not is_installed and not is_standard_library


def _users_modules() -> list[types.ModuleType]:
    """The imported modules that a worker on another machine may lack, and that cloudpickle would only name."""
    already_by_value = cloudpickle.list_registry_pickle_by_value() | {"__main__"}
    found = []
    for name, module in list(sys.modules.items()):
        if type(module) is not types.ModuleType or module.__name__ != name:  # a proxy, or a second name of a module
            continue
        package = name.partition(".")[0]
        if name in already_by_value or package in _OUR_PACKAGES:
            continue
        if _is_users_file(vars(module).get("__file__") or ""):
            found.append(module)
    return found


def pickled(original: object) -> bytes:
    """The pickle of a user's object, with the current code and constants that it uses from the user's modules."""
    with _PICKLING, contextlib.ExitStack() as cleanup:
        for module in _users_modules():
            cloudpickle.register_pickle_by_value(module)
            cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps(original))


def ticket_for(original: object) -> str:
    """A token by which this process recognises its own pickle of an object. See `unpickled`."""
    with _PICKLING:
        for ticket, known in _PICKLED_HERE.items():
            if known is original:
                return ticket
        new_ticket = uuid.uuid4().hex
        _PICKLED_HERE[new_ticket] = original
        return new_ticket


def unpickled(content: bytes, ticket: str | None) -> Any:
    """The object that `pickled` was given.

    The process that wrote the pickle gets the original back. There, cloudpickle would replace the methods of the
    user's live class by copies, and those would never again see a change of the user's global variables.

    Args:
        content: The result of `pickled`.
        ticket: The result of `ticket_for`, or None if the pickle came without one.
    """
    if ticket in _PICKLED_HERE:
        return _PICKLED_HERE[ticket]
    return pickle.loads(content)
