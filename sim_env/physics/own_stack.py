"""The user's own W and W1, measured or from a field solver."""

import base64
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from sim_env.errors import InputError, require_array
from sim_env.physics.numerics import ComplexArray

_STORED = np.dtype("<c16")


@dataclass(frozen=True, repr=False)
class OwnStack:
    """W and W1 as a setting. Make one with `OwnStack.of` or `load_stack`.

    The numbers are held as text, so that a scenario stays hashable and passes through JSON unchanged.
    """

    atoms: int
    antennas: int
    data: str
    """`[W W1]` row by row, as little-endian complex128 in Base64."""

    @classmethod
    def of(cls, W: Any, W1: Any, *, conjugate: bool = False) -> "OwnStack":
        """From `W[to, from]` between layers, shape (N, N), and `W1[atom, antenna]`, shape (N, K).

        Args:
            conjugate: They delay by `exp(-j2πd)`, as instruments and most field solvers do.
        """
        between, feed = require_array("W", W, allow_complex=True), require_array("W1", W1, allow_complex=True)
        if between.ndim != 2 or between.shape[0] != between.shape[1] or not between.size:
            raise InputError(f"W must have shape (atoms, atoms), and serves every gap; got {between.shape}")
        if feed.ndim != 2 or len(feed) != len(between) or not feed.size:
            raise InputError(f"W1 must have shape ({len(between)}, antennas), a row for each atom; got {feed.shape}")
        if not (between.any() and feed.any(axis=0).all()):
            raise InputError("W, or an antenna's column of W1, is all zero, so no wave would pass")
        joined = np.hstack([between, feed]).astype(_STORED)
        content = ((joined.conj() if conjugate else joined) + 0).tobytes()  # adding 0 makes every zero positive
        return cls(len(between), feed.shape[1], base64.b64encode(content).decode())

    def matrices(self) -> tuple[ComplexArray, ComplexArray]:
        """W and W1, in new arrays."""
        joined = np.frombuffer(base64.b64decode(self.data), _STORED).reshape(self.atoms, self.atoms + self.antennas)
        return joined[:, : self.atoms].copy(), joined[:, self.atoms :].copy()

    def __repr__(self) -> str:
        return f"own W and W1 ({hashlib.sha256(self.data.encode()).hexdigest()[:12]})"
