"""MATLAB files from v4 to v7.

SciPy cannot list a file that holds a string or a date, and it loads a whole cell or struct to learn the sizes in it.
This reader walks the file's tags, and loads only the array that is asked for.
"""

import io
import math
import struct
import zlib
from functools import partial
from typing import IO, NamedTuple

import numpy as np

from sim_env.files.formats.variables import Allowance, Variable, Variables, from_cells, sparse, under, unusable

_HEADER_BYTES = 128
_CHUNK_BYTES = 2**16
_MAX_TEXT_BYTES = 2**20  # of a name, a shape, or a struct's field names
_MATRIX, _COMPRESSED = 14, 15
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CELL, _STRUCT, _SPARSE, _OPAQUE = 1, 2, 5, 17
_NUMERIC = range(6, 16)
_OTHER_CLASSES = {3: "a MATLAB object", 4: "text", 16: "a function handle"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_V4_DTYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_V4_HEADER_BYTES = 20
_V4_COMPLEX_COLUMNS = 4  # a sparse matrix is stored as a table of row, column, real and imaginary part


class _Inflater(io.RawIOBase):
    """One compressed element as a stream. It holds little in memory, and starts again to go back."""

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        self._file, self._start, self._end, self._intact = file, start, end, False
        self._restart()

    def _restart(self) -> None:
        self._zlib, self._source, self._position = zlib.decompressobj(), self._start, 0

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1) -> bytes:
        parts = []
        while size > 0 and not self._zlib.eof:
            pending = self._zlib.unconsumed_tail
            if not pending:
                self._file.seek(self._source)
                pending = self._file.read(min(_CHUNK_BYTES, self._end - self._source))
                self._source += len(pending)
            parts.append(self._zlib.decompress(pending, size))
            if not (pending or parts[-1]):
                break
            size, self._position = size - len(parts[-1]), self._position + len(parts[-1])
        return b"".join(parts)

    def seek(self, position: int, whence: int = 0) -> int:
        if position < self._position:
            self._restart()
        while self._position < position:
            _exactly(self, min(position - self._position, _CHUNK_BYTES))  # type: ignore[arg-type]
        return position

    def require_intact(self) -> None:
        """Read on to the checksum, without which a flipped bit can give wrong numbers. Once is enough."""
        while not (self._intact or self._zlib.eof):
            if not (self.read(_CHUNK_BYTES) or self._zlib.eof):
                raise EOFError("a compressed variable ends before its checksum")
        self._intact = True


def _exactly(stream: IO[bytes], size: int) -> bytes:
    content = stream.read(size)
    if len(content) < size:
        raise EOFError("it ends in the middle of a variable")
    return content


class _Reader(NamedTuple):
    """Reads the elements of one top-level variable."""

    stream: IO[bytes]
    endian: str
    allowance: Allowance

    def tag(self) -> tuple[int, int, int]:
        """The next element's type, its size, and where the one after it starts."""
        (word,) = struct.unpack(self.endian + "I", _exactly(self.stream, 4))
        if word >> 16:  # up to four bytes share the tag's space
            return word & 0xFFFF, word >> 16, self.stream.tell() + 4
        (size,) = struct.unpack(self.endian + "I", _exactly(self.stream, 4))
        return word, size, self.stream.tell() + size + (-size % 8 if word != _COMPRESSED else 0)

    def element(self, limit: int = _MAX_TEXT_BYTES) -> tuple[int, bytes]:
        """The next element's type and content."""
        kind, size, end = self.tag()
        if size > limit:
            raise ValueError(f"an element of {size:,} bytes stands where at most {limit:,} fit")
        content = _exactly(self.stream, size)
        self.stream.read(end - self.stream.tell())
        return kind, content

    def numbers(self, limit: int = _MAX_TEXT_BYTES) -> np.ndarray:
        """The next element as a flat array."""
        kind, content = self.element(limit)
        return np.frombuffer(content, self.endian + _DTYPES[kind])

    def load(self, position: int, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
        """The numeric array whose data start here."""
        self.stream.seek(position)
        real = self.numbers(8 * math.prod(shape))
        values = real + 1j * self.numbers(8 * math.prod(shape)) if is_complex else real
        if isinstance(self.stream, _Inflater):
            self.stream.require_intact()
        return values.reshape(shape, order="F")

    def matrix(self, depth: int) -> tuple[str, Variables]:
        """The name and the variables of the next array. A nested one is read to its end."""
        kind, size, end = self.tag()
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands in the place of an array")
        name, found = self._contents(depth) if size else ("", unusable("an empty array"))
        if depth:
            self.stream.seek(end)
        return name, found

    def _contents(self, depth: int) -> tuple[str, Variables]:
        flags = int(self.numbers()[0])
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else tuple(self.numbers().tolist())
        name = self.element()[1].decode("latin-1")
        if min(shape, default=0) < 0:
            raise ValueError(f"{name} has the shape {shape}")
        if kind == _CELL:
            self.allowance.spend(math.prod(shape), depth)
            return name, from_cells(shape, [self.matrix(depth + 1)[1] for _ in range(math.prod(shape))])
        if kind == _STRUCT:
            return name, self._struct(shape, depth)
        is_complex = bool(flags & _COMPLEX_FLAG)
        if kind == _SPARSE:
            return name, sparse(is_complex, shape)
        if kind in _NUMERIC and not flags & _LOGICAL_FLAG:
            return name, {"": Variable(shape, partial(self.load, self.stream.tell(), shape, is_complex), is_complex)}
        holds = "truth values" if kind in _NUMERIC else _OTHER_CLASSES.get(kind, "a MATLAB string, date or table")
        return name, unusable(holds, shape=shape)

    def _struct(self, shape: tuple[int, ...], depth: int) -> Variables:
        width, text = max(1, int(self.numbers()[0])), self.element()[1]
        names = [text[at : at + width].partition(b"\0")[0].decode("latin-1") for at in range(0, len(text), width)]
        self.allowance.spend(math.prod(shape) * max(1, len(names)), depth)
        records = [
            {key: found for name in names for key, found in under(name, self.matrix(depth + 1)[1]).items()}
            for _ in range(math.prod(shape))
        ]
        return records[0] if len(records) == 1 else from_cells(shape, records)


def v5_variables(file: IO[bytes], size: int) -> Variables:
    """The variables of an open v5, v6 or v7 file of `size` bytes."""
    file.seek(0)
    outer = _Reader(file, "<" if _exactly(file, _HEADER_BYTES).endswith(b"IM") else ">", Allowance())
    variables: Variables = {}
    position = _HEADER_BYTES
    while position < size:
        file.seek(position)
        kind, length, end = outer.tag()
        if file.tell() + length > size:
            raise EOFError("it ends in the middle of a variable")
        file.seek(position)
        reader = outer._replace(stream=_Inflater(file, position + 8, end)) if kind == _COMPRESSED else outer  # type: ignore[arg-type]
        name, found = reader.matrix(0)
        variables |= under(name, found) if name else {}  # the nameless one is MATLAB's store of objects
        position = end
    return variables


def v4_header(head: bytes) -> tuple[str, int, tuple[int, int], bool, int] | None:
    """A v4 variable's dtype, kind (0 for numbers), shape, complexity and length of name, if these bytes start one."""
    for machine, endian in enumerate("<>" if len(head) >= _V4_HEADER_BYTES else ""):
        code, rows, columns, imaginary, length = struct.unpack_from(endian + "5I", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        if 0 <= precision < len(_V4_DTYPES) and kind <= 2 and imaginary <= 1 and 1 < length <= 256:
            return endian + _V4_DTYPES[precision], kind, (rows, columns), bool(imaginary), length
    return None


def _load_v4(file: IO[bytes], position: int, size: int, dtype: str, shape: tuple[int, int]) -> np.ndarray:
    file.seek(position)
    parts = np.frombuffer(_exactly(file, size), dtype).reshape(-1, *shape[::-1])
    return (parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]).T


def v4_variables(file: IO[bytes], size: int) -> Variables:
    """The variables of an open v4 file of `size` bytes."""
    variables: Variables = {}
    position = 0
    while position < size:
        file.seek(position)
        if not (header := v4_header(file.read(_V4_HEADER_BYTES))):
            raise ValueError(f"no variable starts at byte {position}")
        dtype, kind, shape, is_complex, length = header
        name = _exactly(file, length).rstrip(b"\0").decode("latin-1")
        data = math.prod(shape) * np.dtype(dtype).itemsize * (1 + is_complex)
        numbers = {"": Variable(shape, partial(_load_v4, file, file.tell(), data, dtype, shape), is_complex)}
        variables |= under(name, (numbers, unusable("text"), sparse(shape[1] == _V4_COMPLEX_COLUMNS))[kind])
        position = file.tell() + data
    if position > size:
        raise EOFError("it ends in the middle of a variable")
    return variables
