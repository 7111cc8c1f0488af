"""A short name for any value, which is the same in each run. By it a results folder knows an agent's state."""

import functools
import hashlib
import logging
import numbers
import types
from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from agents.evaluation import randomness
from agents.evaluation.snapshots import is_resource, is_sb3

_LONGEST_TEXT = 40


def _parts(value: Any) -> Any:
    """What an object consists of, in a form that is the same in each run."""
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple | deque | set | frozenset):
        return sorted(value, key=repr) if isinstance(value, set | frozenset) else list(value)
    if randomness.is_generator(value):
        return [] if randomness.lacks_seed(value) else [randomness.next_draw(value)]
    if hasattr(type(value), "detach"):  # a tensor of PyTorch
        return [value.detach().cpu().resolve_conj().to(complex if value.is_complex() else float).numpy()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.MethodType):
        return [value.__name__, value.__self__]
    if is_sb3(value):
        return [value.policy.state_dict()]
    if isinstance(value, type | types.ModuleType) or hasattr(value, "py_func"):  # the last is a kernel of Numba
        return [value.__name__]
    slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ()) if name[0] != "_"}
    state = getattr(value, "__dict__", {}) | slots
    return [state] if state else [repr(value).partition(" at 0x")[0]]


def _feed(total: Any, value: Any, above: frozenset[int]) -> None:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        total.update(repr((value.dtype, value.shape)).encode() + value.tobytes())
    elif isinstance(value, numbers.Number | str | bytes | None):
        total.update(repr(value).encode() + b",")
    elif not (id(value) in above or isinstance(value, gym.Env | logging.Logger) or is_resource(value)):
        total.update(f"{type(value).__name__}(".encode())
        for part in value.tolist() if isinstance(value, np.ndarray) else _parts(value):
            _feed(total, part, above | {id(value)})
        total.update(b")")


def sketch(value: Any, above: Any = None) -> str:
    """A short value as it is written, and a digest of any other."""
    if isinstance(value, numbers.Number | str | None) and len(repr(value)) <= _LONGEST_TEXT:
        return repr(value)
    _feed(total := hashlib.sha256(), value, frozenset({id(above)}))
    return total.hexdigest()[:16]
