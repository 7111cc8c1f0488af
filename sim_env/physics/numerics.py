"""Array types, and control of BLAS threads."""

import functools
import threading
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that it is found below)
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from sim_env.physics.compiler import kernel

__all__ = [
    "SMALL_MATRIX",
    "ComplexArray",
    "IntArray",
    "RealArray",
    "SmallMatrices",
    "blas_threads",
    "frozen",
    "kernel",
    "squared",
]

RealArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
IntArray = NDArray[np.integer[Any]]

SMALL_MATRIX = 256
"""Up to this size, a second BLAS thread costs more in waiting than it saves."""


def squared(values: ComplexArray) -> RealArray:
    """`|values|²`, without a square root."""
    return values.real**2 + values.imag**2


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """The array, made read-only. Whatever a cache hands out must be, or one caller's edit would reach the next."""
    array.flags.writeable = False
    return array


@functools.cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def blas_threads() -> int:
    """The threads that BLAS may use now. Code with threads of its own takes no more."""
    return min((blas.get_num_threads() for blas in _blas_libraries()), default=1)


class _Hold:
    """The process's one hold on BLAS: how many contexts are inside it, and the thread counts to restore."""

    def __init__(self) -> None:
        self.lock, self.depth = threading.Lock(), 0
        self.held: list[tuple[Any, int]] = []


_HOLD = _Hold()


class SmallMatrices:
    """A context that holds BLAS to one thread if `size` is small. The last to leave restores the caller's setting.

    That setting belongs to the process, so an instance keeps no handles, and can be pickled.
    """

    def __init__(self, size: int) -> None:
        self._small = size <= SMALL_MATRIX

    def __enter__(self) -> None:
        if self._small:
            with _HOLD.lock:
                if not _HOLD.depth:
                    _HOLD.held = [(blas, count) for blas in _blas_libraries() if (count := blas.get_num_threads()) > 1]
                    for blas, _ in _HOLD.held:
                        blas.set_num_threads(1)
                _HOLD.depth += 1

    def __exit__(self, *_: object) -> None:
        if self._small:
            with _HOLD.lock:
                _HOLD.depth -= 1
                if not _HOLD.depth:
                    for blas, count in _HOLD.held:
                        blas.set_num_threads(count)
