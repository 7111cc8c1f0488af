"""Rayleigh-Sommerfeld propagation from the antennas through the layers."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.sparse.linalg

from sim_env.physics.numerics import ComplexArray, RealArray, kernel
from sim_env.physics.toeplitz import PRODUCTS, Method, Product, block_toeplitz, fastest_method

PASSIVE_LIMIT = 1.01
_EXACT_NORM_ATOMS = 500  # above this, an iteration finds the norm of W sooner than a full decomposition


def atom_positions(grid: tuple[int, int], pitch: float) -> RealArray:
    """Centres (x, y) of the atoms in wavelengths, shape (N, 2). Atom n is `row * columns + column`."""
    rows, columns = grid
    row, column = np.divmod(np.arange(rows * columns), columns)
    return np.stack([column - (columns - 1) / 2, row - (rows - 1) / 2], axis=1) * pitch


def diffraction(offset: RealArray, gap: float, atom_size: float) -> ComplexArray:
    """Coefficient `size² (gap/d²) (1/(2πd) - j) exp(j2πd)` to a point `gap` ahead and `offset` aside."""
    d = np.hypot(offset, gap)
    return atom_size**2 * gap / d**2 * (1 / (2 * np.pi * d) - 1j) * np.exp(2j * np.pi * d)


def offset_lengths(grid: tuple[int, int], pitch: float) -> RealArray:
    """Distance between two atoms that are some rows and columns apart, shape (rows, columns)."""
    return pitch * np.hypot(np.arange(grid[0])[:, None], np.arange(grid[1]))


@kernel
def dense_forward(feed: ComplexArray, between: ComplexArray, phasors: ComplexArray) -> ComplexArray:
    """`Stack.forward` with a dense W."""
    layers, atoms = phasors.shape
    fields = np.empty((layers, feed.shape[0], atoms), feed.dtype)
    for layer in range(layers):
        arriving = feed if layer == 0 else np.dot(fields[layer - 1], between)
        for stream in range(feed.shape[0]):
            for atom in range(atoms):
                fields[layer, stream, atom] = arriving[stream, atom] * phasors[layer, atom]
    return fields


class Stack:
    """The fixed hardware. Its output is `X = Φ_L W … Φ_2 W Φ_1 W1`.

    Each layer's insertion loss is folded into the matrix that leads to it.

    Attributes:
        feed: `W1` transposed, shape (K, N).
        method: How W is applied; by default the fastest way for the grid.
        norm: Spectral norm of W. Above 1, a pass between layers can create energy.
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
    ) -> None:
        self.grid = grid
        self.layers = layers
        self.atoms = grid[0] * grid[1]
        self.method = method or fastest_method(grid)
        self.positions = atom_positions(grid, pitch)
        layer_gap = thickness / layers
        amplitude = 10 ** (-loss_db / 20)
        antenna_x = (np.arange(antennas) - (antennas - 1) / 2) / 2
        offsets = np.hypot(self.positions[:, 0] - antenna_x[:, None], self.positions[:, 1])
        self.feed = amplitude * diffraction(offsets, layer_gap, atom_size)
        self._table = amplitude * diffraction(offset_lengths(grid, pitch), layer_gap, atom_size)
        self._products: dict[np.dtype, Product] = {}
        self.norm = self._spectral_norm()
        # Single precision overflows or underflows in a stack that gains or loses very much.
        moderate = abs(np.log10(self.norm)) * (layers - 1) < 8
        self.fast_dtype: type = np.complex64 if moderate else np.complex128

    @functools.cached_property
    def between(self) -> ComplexArray:
        """`W`, shape (N, N). It is symmetric."""
        return block_toeplitz(self._table)

    @functools.cached_property
    def fast_between(self) -> ComplexArray:
        """`W` in `fast_dtype`."""
        return block_toeplitz(self._table.astype(self.fast_dtype))

    def _spectral_norm(self) -> float:
        if self.atoms <= _EXACT_NORM_ATOMS:
            return float(np.linalg.norm(self.between, 2))

        def gram(vector: ComplexArray) -> ComplexArray:
            return self.propagate(self.propagate(vector.reshape(1, -1)).conj()).conj()

        operator = scipy.sparse.linalg.LinearOperator((self.atoms, self.atoms), gram, dtype=complex)
        start = np.random.default_rng(0).standard_normal(self.atoms) + 0j
        largest = scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=1e-4, return_eigenvectors=False)
        return float(np.sqrt(largest[0].real))

    @property
    def passive(self) -> bool:
        """False if a pass between layers can create energy."""
        return self.layers == 1 or self.norm <= PASSIVE_LIMIT

    def propagate(self, fields: ComplexArray) -> ComplexArray:
        """Carry each row of `fields` from one layer to the next: `fields @ W`."""
        if self.method == "dense":
            return fields @ (self.between if fields.dtype == np.complex128 else self.fast_between)
        if fields.dtype not in self._products:
            self._products[fields.dtype] = PRODUCTS[self.method](self._table.astype(fields.dtype))
        return self._products[fields.dtype](fields)

    def forward(self, phasors: ComplexArray) -> ComplexArray:
        """The field of each stream as it leaves each layer, shape (L, K, N). The last is X transposed.

        Args:
            phasors: `exp(jθ)` of every atom, shape (L, N).
        """
        if self.method == "dense":
            return dense_forward(self.feed, self.between, phasors)
        fields = [self.feed * phasors[0]]
        for layer in phasors[1:]:
            fields.append(self.propagate(fields[-1]) * layer)
        return np.stack(fields)

    def backward(self, probes: ComplexArray, phasors: ComplexArray) -> Iterator[tuple[int, ComplexArray]]:
        """Yield each layer, last first, with `probes` (rows, N) times the cascade behind that layer."""
        for layer in range(self.layers - 1, -1, -1):
            yield layer, probes
            if layer:
                probes = self.propagate(probes * phasors[layer])


cached_stack = functools.lru_cache(maxsize=8)(Stack)
