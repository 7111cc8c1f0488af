"""HDF5 files: plain ones, whose axes are as h5py shows them, and MATLAB's v7.3, which stores them in reverse."""

from typing import Any

import numpy as np

from sim_env.files.formats.variables import PART_NAMES, Allowance, Variable, Variables, from_cells, under, unusable

_MATLAB_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def _parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields that hold the real and the imaginary part, in a compound type that has just those."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in PART_NAMES.items() if set(pair) == names.keys() and len(dtype.names or ()) == 2)
    return next(((names[real], names[imaginary]) for real, imaginary in pairs), None)


class Hdf5Reader:
    """Lists an open file.

    Args:
        matlab: The file has MATLAB's header. Without it, an item is MATLAB's only if it names its class.
    """

    def __init__(self, h5py: Any, file: Any, matlab: bool) -> None:
        self._h5py, self._file, self._matlab, self._allowance = h5py, file, matlab, Allowance()

    def variables(self) -> Variables:
        """Every dataset, cell and struct. Links to other files are never followed."""
        return self._group(self._file, (self._file.id,))

    def _group(self, group: Any, above: tuple[Any, ...]) -> Variables:
        self._allowance.spend(len(group), len(above))
        variables: Variables = {}
        for name in group:
            link = group.get(name, getlink=True)
            if isinstance(link, self._h5py.ExternalLink):
                variables |= under(name, unusable("a link to another file", numeric=True))
            elif isinstance(link, self._h5py.HardLink) and name not in ("#refs#", "#subsystem#"):
                variables |= under(name, self._item(group[name], above))
        return variables

    def _item(self, item: Any, above: tuple[Any, ...]) -> Variables:
        kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
        if item.id in above:
            return unusable("a link to itself")
        if "MATLAB_sparse" in item.attrs:
            return unusable("a sparse matrix", numeric=True)
        if item.attrs.get("MATLAB_empty"):
            return unusable("an empty array")
        if kind not in ("", "cell", "struct", *_MATLAB_NUMBERS):
            return unusable(f"a MATLAB {kind}")
        if isinstance(item, self._h5py.Group):
            return self._group(item, (*above, item.id))
        if not isinstance(item, self._h5py.Dataset) or item.shape is None:
            return unusable("no data")
        if item.external or item.is_virtual:
            return unusable("a link to another file", numeric=True)
        reverse = self._matlab or bool(kind)
        if reverse and self._h5py.check_dtype(ref=item.dtype) is self._h5py.Reference:
            self._allowance.spend(item.size, len(above))
            cells = [self._item(self._file[reference], (*above, item.id)) for reference in np.ravel(item[()])]
            return from_cells(item.shape[::-1], cells)
        return self._numbers(item, reverse)

    def _numbers(self, item: Any, reverse: bool) -> Variables:
        parts = _parts(item.dtype)
        if not parts and item.dtype.kind not in "iufc":
            return unusable(f"{item.dtype} values", numeric=item.dtype.kind == "V", shape=item.shape)

        def load() -> np.ndarray:
            array = np.asarray(item[()]).T if reverse else np.asarray(item[()])
            return array[parts[0]] + 1j * array[parts[1]] if parts else array

        return {"": Variable(item.shape[::-1] if reverse else item.shape, load, bool(parts) or item.dtype.kind == "c")}
