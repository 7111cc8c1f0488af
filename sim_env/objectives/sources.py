"""The user's code behind an objective: a digest that changes with it, and a pickle that holds it.

That code is the class, its bases, and whatever functions and constants they name. Installed libraries count by name
only, unless the class itself comes from one. Files that the code reads when it is called are not seen.
"""

import contextlib
import dis
import sys
import threading
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from sim_env.digests import digest_of, parts_of

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_OURS = {"sim_env", "agents"}
_PICKLING = threading.RLock()  # cloudpickle's list of modules belongs to the process


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    """A function's code, and that of the functions and comprehensions in it."""
    yield code
    for inner in code.co_consts:
        yield from _codes(inner) if isinstance(inner, types.CodeType) else ()


def _imported(code: types.CodeType) -> dict[str, Any]:
    """The modules that a function imports when it is called."""
    names = (step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME")
    found = {}
    for name in names:
        with contextlib.suppress(ImportError, ValueError):
            found[name] = __import__(name, fromlist=["_"])
    return found


class _Walk:
    """One pass over an objective and its code.

    Attributes:
        modules: The user's modules that it met.
    """

    def __init__(self, formula: Any) -> None:
        self._home, self.modules = type(formula).__module__.partition(".")[0], set[str]()
        self.digest = digest_of(formula, self._parts)

    def _is_own(self, module: str | None) -> bool:
        top, file = (module or "").partition(".")[0], getattr(sys.modules.get(module or ""), "__file__", None)
        installed = top in sys.stdlib_module_names or bool(file and _LIBRARY_FOLDERS & set(Path(file).parts))
        own = top not in _OURS and (top == self._home or not installed)
        self.modules |= {module} if own and module in sys.modules else set()
        return own

    def _named(self, names: set[str], space: dict[str, Any], seen: set[str]) -> dict[str, Any]:
        """What these names mean in a namespace, and in the user's modules that it holds."""
        found = {name: space[name] for name in names & space.keys()}
        for name, value in found.items():
            if isinstance(value, types.ModuleType) and value.__name__ not in seen and self._is_own(value.__name__):
                found[name] = self._named(names, vars(value), seen | {value.__name__})
        return found

    def _of_function(self, function: types.FunctionType) -> list[Any]:
        codes = list(_codes(function.__code__))
        imported = {name: module for code in codes for name, module in _imported(code).items()}
        names = {name for code in codes for name in code.co_names}
        return [*parts_of(function), self._named(names, function.__globals__ | imported, set())]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, types.FunctionType):
            if self._is_own(value.__module__):
                return self._of_function(value)
            return [value.__qualname__, parts_of(value)[1:]]  # a library's decorator may hold a user's function
        if isinstance(value, type) and self._is_own(value.__module__):
            members = {k: v for k, v in vars(value).items() if k[:2] != "__" or isinstance(v, types.FunctionType)}
            return [value.__bases__, members]
        if isinstance(value, property):
            return [value.fget]
        for holder in ("py_func", "__wrapped__"):  # of Numba's kernels, and of caches and static methods
            if not isinstance(value, type | types.ModuleType) and hasattr(value, holder):
                return [getattr(value, holder)]
        return [type(value), *parts_of(value)]


def source_digest(formula: Any) -> str:
    """Of an objective's state and its code."""
    return _Walk(formula).digest


def pickled(formula: Any) -> bytes:
    """With the user's code in it, so that a worker needs no file of theirs, and never runs an older one."""
    with _PICKLING, contextlib.ExitStack() as registered:
        for name in _Walk(formula).modules - cloudpickle.list_registry_pickle_by_value() - {"__main__"}:
            if not _LIBRARY_FOLDERS & set(Path(getattr(sys.modules[name], "__file__", None) or "").parts):
                cloudpickle.register_pickle_by_value(sys.modules[name])
                registered.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(formula))
