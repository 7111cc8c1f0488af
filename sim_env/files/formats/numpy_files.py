""".npy and .npz files."""

import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from sim_env.files.formats.variables import Variable, Variables

_CHUNK_BYTES = 2**16


def npy_variable(opener: Callable[[], IO[bytes]], size: int) -> Variable:
    """The array in a .npy file of `size` bytes."""
    with opener() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)

    def load() -> np.ndarray:
        if size < math.prod(shape) * dtype.itemsize:
            raise EOFError(f"shape {shape} needs {math.prod(shape) * dtype.itemsize:,} bytes, and it has {size:,}")
        with opener() as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            while isinstance(file, zipfile.ZipExtFile) and file.read(_CHUNK_BYTES):  # its end is checked by a CRC
                pass
            return array

    if dtype.kind in "iufc":
        return Variable(shape, load, dtype.kind == "c")
    holds = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
    return Variable(shape, None, False, holds, dtype.kind in "OV" and math.prod(shape) > 1)


def npz_variables(archive: zipfile.ZipFile) -> Variables:
    """The arrays in an open .npz file."""
    members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
    return {m.filename[:-4].replace("/", "."): npy_variable(partial(archive.open, m), m.file_size) for m in members}
