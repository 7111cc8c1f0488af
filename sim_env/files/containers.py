"""The numeric variables in a .npy, .npz or .mat file. Their sizes are read before any data is."""

import math
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from sim_env.errors import InputError, require_extra, require_known
from sim_env.files.storage import MAX_FILE_BYTES, require_file

MAX_ENTRIES = MAX_FILE_BYTES // 16
_MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (ValueError, TypeError, OSError, EOFError, IndexError, KeyError, SyntaxError, RuntimeError)


class Variable(NamedTuple):
    """One variable of a file. `shape` is as its author saw it, in NumPy or in MATLAB."""

    shape: tuple[int, ...]
    unusable: str | None
    """What it holds, if that is not plain numbers."""
    load: Callable[[], np.ndarray]


def _numpy_variable(opener: Callable[[], IO[bytes]], size: int) -> Variable:
    with opener() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)

    def load() -> np.ndarray:
        if size < math.prod(shape) * dtype.itemsize:
            raise EOFError(f"shape {shape} needs {math.prod(shape) * dtype.itemsize:,} bytes, and it has {size:,}")
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    unusable = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
    return Variable(shape, None if dtype.kind in "iufc" else unusable, load)


def _npz_variables(archive: zipfile.ZipFile) -> dict[str, Variable]:
    members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
    return {m.filename[:-4]: _numpy_variable(partial(archive.open, m), m.file_size) for m in members}


def _mat5_variables(path: Path) -> dict[str, Variable]:
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    return {
        name: Variable(shape, None if kind in _MATLAB_NUMBERS else f"a MATLAB {kind} array", partial(load, name))
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
    }


def _mat73_variables(path: Path) -> dict[str, Variable]:
    h5py = require_extra("h5py", "matlab", f"{path} is a MATLAB v7.3 file, so reading it")

    def load(name: str) -> np.ndarray:
        with h5py.File(path) as file:
            array = np.asarray(file[name][()]).T  # MATLAB stores the axes in reverse
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    variables = {}
    with h5py.File(path) as file:
        for name in file:
            if name.startswith("#") or not isinstance(file.get(name, getlink=True), h5py.HardLink):
                continue
            item = file[name]
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
            unusable = None if kind in _MATLAB_NUMBERS else f"a MATLAB {kind} array"
            if not isinstance(item, h5py.Dataset):
                unusable = unusable or "a group or a sparse matrix"
            elif item.external or item.is_virtual:
                unusable = "a link to another file"
            elif item.attrs.get("MATLAB_empty"):
                unusable = "an empty array"
            variables[name] = Variable(getattr(item, "shape", ())[::-1], unusable, partial(load, name))
    return variables


def _choose(path: Path, variables: dict[str, Variable], name: str | None) -> str:
    if not variables:
        raise InputError(f"{path} holds no variables")
    if name is not None:
        require_known(f"variable in {path}", name, variables)
        return name
    arrays = [key for key, found in variables.items() if math.prod(found.shape) != 1] or list(variables)
    usable = [key for key in arrays if not variables[key].unusable] or arrays[:1]
    if len(usable) > 1:
        listing = ", ".join(f"{key} {variables[key].shape}" for key in usable)
        raise InputError(f"{path} holds several variables: {listing}. Choose one with --channel-variable (variable=)")
    return usable[0]


def read_array(path: Path, name: str | None, check_shape: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    """The named variable, or the file's only numeric array. The format is told from the content.

    Args:
        check_shape: Called before the data is read, to refuse it early.
    """

    def chosen(variables: dict[str, Variable]) -> np.ndarray:
        key = _choose(path, variables, name)
        shape, unusable, load = variables[key]
        if unusable:
            raise InputError(f"{path}: {key} holds {unusable}; save the channels as one plain numeric array")
        if math.prod(shape) == 0:
            raise InputError(f"{path}: {key} is empty, with shape {shape}")
        if math.prod(shape) > MAX_ENTRIES:
            raise InputError(f"{path}: {key} is too large: shape {shape} is over the limit of {MAX_ENTRIES:,} numbers")
        check_shape(shape)
        return load()

    require_file(path)
    with path.open("rb") as file:
        head = file.read(520)
    try:
        if head.startswith(b"\x93NUMPY"):
            return chosen({name or "the array": _numpy_variable(lambda: path.open("rb"), path.stat().st_size)})
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                return chosen(_npz_variables(archive))
        if head.startswith(_HDF5) or head[512:] == _HDF5:
            return chosen(_mat73_variables(path))
        if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
            return chosen(_mat5_variables(path))
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from error
    raise InputError(
        f"{path} is not a .npy, .npz or binary .mat file, or is truncated. In MATLAB or Octave, save with -v7"
    )
