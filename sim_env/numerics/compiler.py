"""The kernel compiler: Numba, with our options and the disk cache of `kernel_cache.py`.

A kernel is a function of plain loops over arrays, marked with `@kernel`. Loops compile much faster than array
expressions, so most kernels make no array: the caller passes in those for the results and for scratch space.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, overload

import numba
from numba import extending
from numba.core import event

from sim_env.numerics.kernel_cache import attach_cache

Function = TypeVar("Function", bound=Callable[..., object])
"""The type of a function, which `kernel` keeps."""


def _options(**shortcuts: bool) -> dict[str, Any]:
    """The options of `numba.njit` for a kernel.

    Args:
        **shortcuts: Options that only save time, some of them private to Numba. It would refuse one that it does not
            know at the kernel's first call, so such a one is left out.
    """
    # A division by zero gives infinity, as in NumPy. Sums may be reordered and fused, and zero may lose its sign.
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return options
    shortcuts["no_cfunc_wrapper"] = True  # no kernel is passed as a value, so that wrapper would only cost compile time
    known_shortcuts = {name: value for name, value in shortcuts.items() if hasattr(CPUTargetOptions, name)}
    return options | known_shortcuts


@overload
def kernel(function: Function) -> Function: ...
@overload
def kernel(
    *, inline: bool = False, allocates: bool = True, threaded: bool = False
) -> Callable[[Function], Function]: ...
def kernel(
    function: Callable[..., object] | None = None,
    *,
    inline: bool = False,
    allocates: bool = True,
    threaded: bool = False,
) -> Callable[..., object]:
    """A decorator that compiles a function at its first call, and keeps the result on disk for later runs.

    The compiler may reorder sums. NaN and infinity keep their meaning.

    Args:
        function: The Python function. Without it, the result is a decorator with the given options.
        inline: Merge the function into the kernels that call it, which saves compiling it alone. Called from
            Python, it is plain Python.
        allocates: False for a kernel that makes no array, which then compiles faster, without reference counts.
        threaded: Let Python's other threads go on while the kernel runs.
    """
    if function is None:
        return functools.partial(kernel, inline=inline, allocates=allocates, threaded=threaded)
    if inline:
        return extending.register_jitable(**_options(forceinline=True))(function)
    compiled = numba.njit(nogil=threaded, **_options(_nrt=allocates))(function)
    attach_cache(compiled, function)
    return compiled


class Stopwatch:
    """Adds up wall-clock time, without what goes into compiling kernels or loading them.

    Attributes:
        seconds: The total of all blocks that were timed.
    """

    def __init__(self) -> None:
        self.seconds = 0.0

    def _discount(self, seconds: float) -> None:
        self.seconds -= seconds

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """A context that adds the time of its block to `seconds`."""
        with event.install_timer("numba:compiler_lock", self._discount):
            began = time.perf_counter()
            yield
            self.seconds += time.perf_counter() - began
