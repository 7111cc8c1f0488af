"""The way from the antennas through the layers."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse.linalg

from sim_env.physics.diffraction import ANTENNA_PITCH, RAYLEIGH_SOMMERFELD, coupling
from sim_env.physics.diffraction import diffraction as diffraction
from sim_env.physics.numerics import ComplexArray, RealArray, frozen, kernel
from sim_env.physics.own_stack import OwnStack
from sim_env.physics.toeplitz import PRODUCTS, Method, Product, block_toeplitz, fastest_method

PASSIVE_LIMIT = 1.01
_EXACT_NORM_ATOMS = 500  # above this, an iteration finds the norm of W sooner than a full decomposition
_SINGLE_PRECISION_DECADES = 8  # of amplitude that a stack may gain or lose before single precision overflows


def atom_positions(grid: tuple[int, int], pitch: float) -> RealArray:
    """Centres (x, y) of the atoms in wavelengths, shape (N, 2). Atom n is `row * columns + column`."""
    rows, columns = grid
    row, column = np.divmod(np.arange(rows * columns), columns)
    return np.stack([column - (columns - 1) / 2, row - (rows - 1) / 2], axis=1) * pitch


def offset_lengths(grid: tuple[int, int], pitch: float) -> RealArray:
    """Distance between two atoms that are some rows and columns apart, shape (rows, columns)."""
    return pitch * np.hypot(np.arange(grid[0])[:, None], np.arange(grid[1]))


@kernel
def _fill_fields(feed: ComplexArray, between: ComplexArray, phasors: ComplexArray, fields: ComplexArray) -> None:
    for layer in range(len(phasors)):
        arriving = feed if layer == 0 else np.dot(fields[layer - 1], between, fields[-1])
        for stream in range(len(feed)):
            for atom in range(feed.shape[1]):
                fields[layer, stream, atom] = arriving[stream, atom] * phasors[layer, atom]


def dense_forward(feed: ComplexArray, between: ComplexArray, phasors: ComplexArray) -> ComplexArray:
    """`Stack.forward` with a dense W, given transposed."""
    fields = np.empty((len(phasors) + 1, *feed.shape), feed.dtype)  # the last is scratch space
    _fill_fields(feed, between, phasors, fields)
    return fields[:-1]


class Stack:
    """The fixed hardware. Its output is `X = Φ_L W … Φ_2 W Φ_1 W1`.

    Each layer's insertion loss is folded into the matrix that leads to it. Problems share the matrices, so the
    properties give new arrays, which the caller may change.

    Attributes:
        method: How W is applied; by default the fastest way for the grid.
        norm: Spectral norm of W. Above 1, a pass between layers can create energy.
        fast_dtype: Single precision, unless the stack gains or loses too much for it.
    """

    def __init__(
        self,
        grid: tuple[int, int],
        layers: int,
        antennas: int,
        pitch: float = 0.5,
        atom_size: float = 0.5,
        thickness: float = 5.0,
        loss_db: float = 0.0,
        method: Method | None = None,
        propagation: str = RAYLEIGH_SOMMERFELD,
        own: OwnStack | None = None,
    ) -> None:
        self._pitch = pitch
        amplitude = 10 ** (-loss_db / 20)
        if own is None:
            geometry = thickness / layers, pitch, atom_size
            antenna_x = (np.arange(antennas) - (antennas - 1) / 2) * ANTENNA_PITCH
            x, y = atom_positions(grid, pitch).T
            offsets = np.hypot(x - antenna_x[:, None], y)
            feed = coupling(propagation, offsets, *geometry, from_antenna=True)
            between = coupling(propagation, offset_lengths(grid, pitch), *geometry, from_antenna=False)
        else:
            between, columns = own.matrices()
            feed = np.ascontiguousarray(columns.T)
        self._assemble(grid, layers, amplitude * feed, amplitude * between, own is None, method)

    @classmethod
    def of(cls, grid: tuple[int, int], layers: int, feed: ComplexArray, between: ComplexArray) -> "Stack":
        """A stack from its `feed`, and from W as a flat `table` or as a flat matrix."""
        stack, atoms = cls.__new__(cls), feed.shape[1]
        toeplitz = between.size == atoms
        stack._assemble(grid, layers, feed, between.reshape(grid if toeplitz else (atoms, atoms)), toeplitz, None)
        return stack

    def _assemble(
        self,
        grid: tuple[int, int],
        layers: int,
        feed: ComplexArray,
        between: ComplexArray,
        toeplitz: bool,
        method: Method | None,
    ) -> None:
        self.grid, self.layers, self.atoms = grid, layers, grid[0] * grid[1]
        self._feed, self._given, self._toeplitz = feed, between, toeplitz
        self.method = (method or fastest_method(grid)) if toeplitz else "dense"
        self._products: dict[np.dtype, Product] = {}
        self._matrices: dict[tuple[type, bool], ComplexArray] = {}
        self.norm = self._spectral_norm()
        decades = abs(np.log10(self.norm)) * (layers - 1) + (0 if toeplitz else abs(np.log10(abs(feed).max())))
        self.fast_dtype: type = np.complex64 if decades < _SINGLE_PRECISION_DECADES else np.complex128

    @property
    def positions(self) -> RealArray:
        """`atom_positions` of a layer."""
        return atom_positions(self.grid, self._pitch)

    @property
    def feed(self) -> ComplexArray:
        """`W1` transposed, shape (K, N)."""
        return self._feed.copy()

    @property
    def table(self) -> ComplexArray | None:
        """The entry of W for two atoms that are some rows and columns apart, or None for an own W."""
        return self._given.copy() if self._toeplitz else None

    def matrix(self, dtype: type, transposed: bool = False) -> ComplexArray:
        """`W` or its transpose, contiguous and in the given precision. It is shared, and so read-only."""
        key = dtype, transposed and not self._toeplitz
        if key not in self._matrices:
            given: ComplexArray = self._given.astype(dtype)
            dense = block_toeplitz(given) if self._toeplitz else given
            self._matrices[key] = frozen(np.ascontiguousarray(dense.T if key[1] else dense))
        return self._matrices[key]

    @property
    def between(self) -> ComplexArray:
        """`W`, shape (N, N). It is symmetric, unless it is the user's own."""
        return self.matrix(np.complex128).copy()

    @property
    def fast_between(self) -> ComplexArray:
        """`W` in `fast_dtype`."""
        return self.matrix(self.fast_dtype).copy()

    def _spectral_norm(self) -> float:
        if self.atoms <= _EXACT_NORM_ATOMS:
            return float(np.linalg.norm(self.between, 2))

        def gram(vector: ComplexArray) -> ComplexArray:
            return self.propagate_back(self.propagate(vector.reshape(1, -1)).conj()).conj()

        operator = scipy.sparse.linalg.LinearOperator((self.atoms, self.atoms), gram, dtype=complex)
        start = np.random.default_rng(0).standard_normal(self.atoms) + 0j
        largest = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-4, return_eigenvectors=False)
        return float(np.sqrt(largest[0].real))

    @property
    def passive(self) -> bool:
        """False if a pass between layers can create energy."""
        return self.layers == 1 or self.norm <= PASSIVE_LIMIT

    def propagate(self, fields: ComplexArray) -> ComplexArray:
        """Carry each row of `fields` from one layer to the next: `fields @ W^T`."""
        if self.method == "dense":
            return fields.dot(self.matrix(fields.dtype.type, True))
        if fields.dtype not in self._products:
            self._products[fields.dtype] = PRODUCTS[self.method](self._given.astype(fields.dtype))
        return self._products[fields.dtype](fields)

    def propagate_back(self, probes: ComplexArray) -> ComplexArray:
        """Carry each row of `probes` from one layer to the one before: `probes @ W`."""
        return probes.dot(self.matrix(probes.dtype.type)) if self.method == "dense" else self.propagate(probes)

    def forward(self, phasors: ComplexArray) -> ComplexArray:
        """The field of each stream as it leaves each layer, shape (L, K, N). The last is X transposed.

        Args:
            phasors: The response of every atom, shape (L, N).
        """
        if self.method == "dense":
            return dense_forward(self._feed, self.matrix(np.complex128, transposed=True), phasors)
        fields = [self._feed * phasors[0]]
        for layer in phasors[1:]:
            fields.append(self.propagate(fields[-1]) * layer)
        return np.stack(fields)

    def outputs(self, phasors: ComplexArray) -> ComplexArray:
        """X transposed for each of many configurations (count, L, N). Shape (count, K, N)."""
        fields = self._feed * phasors[:, :1]
        for layer in range(1, self.layers):
            fields = self.propagate(fields.reshape(-1, self.atoms)).reshape(fields.shape) * phasors[:, layer, None]
        return fields

    def backward(self, probes: ComplexArray, phasors: ComplexArray) -> Iterator[tuple[int, ComplexArray]]:
        """Yield each layer, last first, with `probes` (rows, N) times the cascade behind that layer."""
        for layer in range(self.layers - 1, -1, -1):
            yield layer, probes
            if layer:
                probes = self.propagate_back(probes * phasors[layer])


cached_stack = functools.lru_cache(maxsize=8)(Stack)
