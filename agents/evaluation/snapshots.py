"""Deep copies of users' objects, with a say in what each part becomes. `copy.deepcopy` offers no such hook."""

import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import numpy as np

Swap = Callable[[Any], Any]
_PROTOCOL = 4  # the next one would let copies share the memory of arrays
_DATA = (type(None), bool, int, float, complex, str, bytes, tuple, list, dict, set, frozenset, np.ndarray)
_CODE = (type, types.FunctionType, types.ModuleType, types.CodeType)


def is_resource(value: Any) -> bool:
    """Whether it stands for something outside Python, as a file, a pipe or a lock does. It must not be copied."""
    if type(value) in _DATA or isinstance(value, _CODE):
        return False
    if isinstance(value, io.StringIO | io.BytesIO):
        return value.closed
    try:
        value.__reduce_ex__(_PROTOCOL)
    except Exception:
        return not callable(value)  # compiled functions may be pickled by other means
    return hasattr(type(value), "__del__")


def is_sb3(model: Any) -> bool:
    """Whether it is an algorithm of Stable-Baselines3, which `predict` does not change."""
    return hasattr(type(model), "get_vec_normalize_env")


def _kept_as_it_is(value: Any) -> bool:
    if type(value) in _DATA:
        return False
    compiled = callable(value) and not hasattr(value, "__dict__") and not hasattr(value, "__self__")
    return isinstance(value, _CODE) or compiled or is_sb3(value) or is_resource(value)


def _with_cells(function: types.FunctionType, cells: dict[int, Any]) -> types.FunctionType:
    """The function, with new contents in some cells of its closure."""
    closure = tuple(types.CellType(cells[n]) if n in cells else old for n, old in enumerate(function.__closure__ or ()))
    twin = types.FunctionType(function.__code__, function.__globals__, None, function.__defaults__, closure)
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, root: Any, swap: Swap) -> None:
        super().__init__(file, _PROTOCOL)
        self.root, self.swap = root, swap
        self.outside: list[Any] = []
        self._places: dict[int, tuple[int, Any]] = {}  # holding each original keeps its id from being used again

    def _own_cells(self, value: Any) -> dict[int, Any]:
        """What a closure holds of the root, or of things that are swapped. A shared one would use the originals."""
        cells = value.__closure__ or () if isinstance(value, types.FunctionType) else ()
        held = {index: cell.cell_contents for index, cell in enumerate(cells) if cell != types.CellType()}
        return {index: each for index, each in held.items() if each is self.root or self.swap(each) is not each}

    def persistent_id(self, value: Any) -> int | None:
        if id(value) not in self._places:
            if value is self.root or self._own_cells(value):
                return None
            swapped = self.swap(value)
            if swapped is value and not _kept_as_it_is(value):
                return None
            self._places[id(value)] = len(self.outside), value
            self.outside.append(swapped)
        return self._places[id(value)][0]

    def reducer_override(self, value: Any) -> Any:
        cells = self._own_cells(value)
        return (_with_cells, (_with_cells(value, dict.fromkeys(cells)), cells)) if cells else NotImplemented


class Snapshot:
    """An object as it is now. Its copies share the classes, functions, SB3 models and resources in it.

    Args:
        swap: Gives what takes a part's place, or the part itself to leave it.

    Attributes:
        outside: The parts that are shared or swapped.
    """

    def __init__(self, root: Any, swap: Swap = lambda part: part) -> None:
        writer = _Writer(file := io.BytesIO(), root, swap)
        writer.dump(root)
        self._pickled, self.outside = file.getvalue(), writer.outside

    def copy(self, swap: Swap = lambda part: part) -> Any:
        """A new copy. `swap` gives what takes the place of each part that is `outside`."""
        parts = [swap(part) for part in self.outside]
        reader = type("Reader", (pickle.Unpickler,), {"persistent_load": staticmethod(parts.__getitem__)})
        return reader(io.BytesIO(self._pickled)).load()
