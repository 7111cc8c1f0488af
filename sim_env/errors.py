"""The errors and warnings that users meet, and the checks that every input shares."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the cause."""


class UnknownSetting(InputError, TypeError):
    """A keyword that is no setting. TorchRL and others try keywords, and look for Python's own error and words."""


class PhysicsWarning(UserWarning):
    """The settings are legal, but the numbers they give are unlikely to be physical, or to be of use."""


def _folded(name: object) -> str:
    return str(name).strip().casefold().replace("_", "-")


def resolve_name(kind: str, name: object, known: Iterable[str]) -> str:
    """The one of `known` that `name` spells, in any letter case and with `_` for `-`."""
    names = list(known)
    if isinstance(name, str) and name not in names:
        matches = [each for each in names if _folded(each) == _folded(name)]
        name = matches[0] if len(matches) == 1 else name
    require_known(kind, name, names)
    return str(name)


def require_known(kind: str, name: object, known: Iterable[str]) -> None:
    """Refuse a name that is not among `known`, and suggest the nearest one."""
    names = list(known)
    if isinstance(name, str) and name in names:
        return
    spellings = {_folded(each): each for each in names}
    nearest = difflib.get_close_matches(_folded(name), spellings, n=1, cutoff=0)
    hint = f"; did you mean {spellings[nearest[0]]!r}?" if nearest else "."
    choices = f" Choose from: {', '.join(names)}." if 1 < len(names) <= 16 else ""
    raise InputError(f"unknown {kind} {name!r}{hint}{choices}")


def require_settings(names: Iterable[str], known: Iterable[str]) -> None:
    """`require_known` for keyword arguments."""
    for name in names:
        try:
            require_known("setting", name, known)
        except InputError as error:
            raise UnknownSetting(f"{error} (unexpected keyword argument {name!r})") from None


def require_whole(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must be from {low} to {high}, got {value}")
    return int(value)


def require_real(name: str, value: Any, low: float, high: float) -> float:
    """Return `value` as a float if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must be from {low:g} to {high:g}, got {value}")
    return float(value)


def require_array(name: str, value: Any, *, allow_complex: bool = False) -> NDArray[Any]:
    """Return `value` as an array if it holds finite numbers only."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        kind = "numbers" if allow_complex else "real numbers"
        raise InputError(f"{name} must hold {kind}, got {array.dtype}")
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds NaN or infinity")
    return array


def require_extra(module: str, extra: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {package or module}. Install the '{extra}' extra: pip install '.[{extra}]' in the "
            f"project's folder, or pip install {package or module}"
        ) from error
