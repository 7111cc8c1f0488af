"""The kernel compiler: Numba, with a disk cache that never outlives a source that it was built from."""

import ast
import contextlib
import functools
import hashlib
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, overload

import numba
from numba import extending
from numba.core import caching, event

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,  # no kernel is passed as a value, so that wrapper would only cost compile time
}


class _Source(NamedTuple):
    """A module as this process first met it."""

    text: bytes
    imports: frozenset[str]
    file: Path | None
    spec: Any
    """Python makes a new one for each reload."""


# Both outlive a reload of this module.
_STARTED: float = globals().get("_STARTED", time.time())
_SOURCES: dict[str, _Source] = globals().get("_SOURCES", {})


def _read(module: str) -> _Source:
    if module not in _SOURCES:
        name = getattr(sys.modules[module], "__file__", None)
        file = Path(name) if name and name.endswith(".py") else None
        text = file.read_bytes() if file else b""
        _SOURCES[module] = _Source(text, frozenset(_imports(text)), file, sys.modules[module].__spec__)
    return _SOURCES[module]


def _imports(text: bytes) -> Iterator[str]:
    for node in ast.parse(text).body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in sys.modules else str(node.module) for name in inner)


@functools.cache
def _dependencies(module: str) -> list[str]:
    """A module and all that it imports, however indirectly, from its own package or this one."""
    packages = {module.partition(".")[0], __name__.partition(".")[0]}
    found, waiting = set(), {module}
    while waiting:
        found |= waiting
        imported = {name for each in waiting for name in _read(each).imports}
        waiting = {name for name in imported - found if name.partition(".")[0] in packages and name in sys.modules}
    return sorted(found)


@functools.cache
def source_digest(module: str) -> str:
    """A SHA-256 of the sources of a module's `_dependencies`."""
    return hashlib.sha256(b"\0".join(_read(name).text for name in _dependencies(module))).hexdigest()


def _unchanged(module: str) -> bool:
    """Whether the digest names the code that runs. After an edit or a reload, old and new code may be mixed."""
    for name in _dependencies(module):
        source = _read(name)
        if getattr(sys.modules.get(name), "__spec__", None) is not source.spec:
            return False
        if source.file and _STARTED < source.file.stat().st_mtime <= time.time():
            return False
    return True


@functools.cache
def _announce(note: str) -> None:
    """Once for each command: its workers stay silent."""
    if multiprocessing.current_process().name == "MainProcess" and sys.stderr is not None:
        print(f"sim-downlink: compiling kernels, which takes some seconds. {note}", file=sys.stderr, flush=True)


class _SourceCache(caching.FunctionCache):
    """Numba's own cache watches a kernel's file, but not the kernels and constants that it takes from others."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module, stamp = function.__module__, source_digest(function.__module__)
        # The stamp is in the files' names too, or a new index could point at old code that is not yet overwritten.
        self._stem = f"{self._impl.filename_base}.{stamp[:16]}"
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._stem, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            if not _unchanged(self._module):
                return _announce("Their source has changed since Python started, so they are not kept.")
            if (compiled := super().load_overload(sig, target_context)) is not None:
                return compiled
        return _announce("They are kept for later runs.")

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run its time, and nothing else
            if not _unchanged(self._module):
                return
            super().save_overload(sig, data)
            for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*nb[ic]"):
                if not file.name.startswith(self._stem):
                    file.unlink()


class _NoCache(caching.NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("To keep them for later runs, set NUMBA_CACHE_DIR to a folder that can be written.")


@overload
def kernel(function: Function) -> Function: ...
@overload
def kernel(*, inline: bool = False, allocates: bool = True) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, *, inline: bool = False, allocates: bool = True) -> Any:
    """Compile at the first call, and cache on disk. Sums may be reordered; NaN and infinity keep their meaning.

    Args:
        inline: Merge the function into the kernels that call it, which saves compiling it alone. Called from
            Python, it is plain Python.
        allocates: False for a kernel that makes no array, which then compiles faster, without reference counts.
    """
    if function is None:
        return functools.partial(kernel, inline=inline, allocates=allocates)  # type: ignore[call-overload]
    if inline:
        return extending.register_jitable(**_OPTIONS, forceinline=True)(function)
    options: dict[str, Any] = {**_OPTIONS, "_nrt": allocates}
    compiled: Any = numba.njit(**options)(function)
    try:
        compiled._cache = _SourceCache(function)
    except (RuntimeError, OSError):  # no folder can be written
        compiled._cache = _NoCache()
    return compiled


class Stopwatch:
    """Adds up wall-clock time, without what goes into compiling kernels or loading them."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def _discount(self, seconds: float) -> None:
        self.seconds -= seconds

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Time a block."""
        with event.install_timer("numba:compiler_lock", self._discount):
            began = time.perf_counter()
            yield
            self.seconds += time.perf_counter() - began
