"""Array types, the kernel compiler, and control of BLAS threads."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls, so that it is found below)
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

RealArray = NDArray[np.floating[Any]]
ComplexArray = NDArray[np.complexfloating[Any, Any]]
IntArray = NDArray[np.integer[Any]]

Function = TypeVar("Function", bound=Callable[..., Any])

SMALL_MATRIX = 256
"""Up to this size, a second BLAS thread costs more in waiting than it saves."""


def kernel(function: Function) -> Function:
    """Compile with Numba and cache on disk. Sums may be reordered; NaN and infinity keep their meaning."""
    options = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    return cast(Function, numba.njit(**options)(function))  # type: ignore[call-overload]


@functools.cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class SmallMatrices:
    """A context that holds BLAS to one thread if `size` is small, then restores the caller's setting."""

    def __init__(self, size: int) -> None:
        self._libraries = _blas_libraries() if size <= SMALL_MATRIX else []

    def __enter__(self) -> None:
        self._held = [(blas, count) for blas in self._libraries if (count := blas.get_num_threads()) > 1]
        for blas, _ in self._held:
            blas.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for blas, count in self._held:
            blas.set_num_threads(count)
