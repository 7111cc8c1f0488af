"""Where each atom of a layer sits in the fused kernels' arrays, and the gaps' matrices in that order.

A layer is held as a row of *slots*, whose number is a multiple of `LANES`. A slot without an atom is *empty*. It has
the phasor 0, so no wave passes it.

Folding
-------
In free space, W stays the same if the surface is mirrored from left to right, or from top to bottom. A wave that is
even or odd under a mirror therefore stays so behind the gap. Every wave is a sum of four such waves, one for each
pair of parities, and each of those is known from one quadrant. So W falls into four blocks with a quarter of the side,
and a product takes a quarter of the work.

For that, the slots hold the four quadrants one after the other, each as the mirror image of the first. Sums and
differences of the quadrants then give the four parities. An atom on a mirror's axis is its own image. It sits in the
earliest quadrant that has it, and its other slots are empty.
"""

import weakref
from typing import NamedTuple

import numpy as np

from sim_env.numerics import lanes
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.physics.gaps import FreeSpace, Gap
from sim_env.physics.stack import Stack

QUADRANTS = 4
"""The quadrants of a folded layer, and so the blocks of its W."""
_PARITIES = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
"""The sign of each quadrant in the wave of each parity."""
_SLOT_COST = 30
"""What an iteration spends on a slot besides the gaps, as a number of entries of W. It was found by timing."""


class Layout(NamedTuple):
    """The slots of one stack. Callers share the arrays, and must not change them."""

    slot_of_atom: IntArray
    """Each atom's slot, shape (N,)."""
    occupied: RealArray
    """1 in each slot that holds an atom and 0 in the others, shape (slots,)."""
    gaps: RealArray
    """The blocks of W, split, with a row for each input. Shape (2, gaps, blocks, inputs, 2, slots / blocks).

    The first axis is for the forward and the backward pass. There is one gap if it serves all layers, and one block
    if the layer is not folded.
    """

    @property
    def slots(self) -> int:
        """The number of slots in a layer."""
        return len(self.occupied)

    def place(self, values: ComplexArray, parts: RealArray) -> None:
        """Write a complex value for each atom, shape (..., N), into a split array of shape (..., 2, slots)."""
        parts[..., 0, self.slot_of_atom] = values.real
        parts[..., 1, self.slot_of_atom] = values.imag


def _quadrants(grid: tuple[int, int]) -> IntArray:
    """The atoms of the first quadrant, and their three mirror images. Shape (4, atoms in a quadrant)."""
    rows, columns = grid
    atoms = np.arange(rows * columns).reshape(grid)
    images = atoms, atoms[:, ::-1], atoms[::-1], atoms[::-1, ::-1]
    return np.array([image[: (rows + 1) // 2, : (columns + 1) // 2].ravel() for image in images])


def _cost(blocks: int, inputs: int) -> int:
    """The work for one layer whose W has so many blocks, with so many inputs each. Its unit is one entry of W."""
    return blocks * lanes.padded(inputs) * (inputs + _SLOT_COST)


def _folded_cost(stack: Stack) -> float:
    """`_cost` of a stack's folded layer. It is infinite for a user's own W, which need not have the symmetry."""
    rows, columns = stack.grid
    if not all(isinstance(gap, FreeSpace) for gap in stack.gaps):
        return np.inf
    return _cost(QUADRANTS, ((rows + 1) // 2) * ((columns + 1) // 2))


def layer_cost(stack: Stack) -> float:
    """The work for one layer of a stack in its `layout_of`, as a number of entries of W."""
    return min(_folded_cost(stack), _cost(1, stack.atoms))


def _folded(stack: Stack) -> tuple[IntArray, ComplexArray]:
    """Each atom's slot, and the blocks of shape (2, 1, 4, inputs, inputs), for a stack in free space."""
    quadrants = _quadrants(stack.grid)
    inputs = quadrants.shape[1]
    slots = np.arange(QUADRANTS)[:, None] * lanes.padded(inputs) + np.arange(inputs)
    _, earliest = np.unique(quadrants, return_index=True)

    W = stack.matrix(np.complex128)
    to_first_quadrant = W[quadrants[:, :, None], quadrants[0]]  # from each quadrant; W is symmetric
    blocks = np.tensordot(_PARITIES, to_first_quadrant, 1) / QUADRANTS
    return slots.ravel()[earliest], np.array([[blocks], [blocks]])


def _in_own_order(stack: Stack) -> tuple[IntArray, ComplexArray]:
    """The same with the atoms in their own order. The blocks have the shape (2, gaps, 1, N, N)."""
    forwards = stack.matrices(np.complex128, transposed=True)
    backwards = stack.matrices(np.complex128)
    return np.arange(stack.atoms), np.array([forwards, backwards])[:, :, None]


def _new_layout(stack: Stack) -> Layout:
    """The layout in which an iteration is fastest."""
    if not stack.gaps:
        slot_of_atom: IntArray = np.arange(stack.atoms)
        blocks: ComplexArray = np.zeros((2, 1, 1, 1, stack.atoms), complex)  # a single layer crosses no gap
    elif _folded_cost(stack) < _cost(1, stack.atoms):
        slot_of_atom, blocks = _folded(stack)
    else:
        slot_of_atom, blocks = _in_own_order(stack)
    gaps = lanes.split(blocks)
    occupied = lanes.zeros(gaps.shape[2] * gaps.shape[-1])
    occupied[slot_of_atom] = 1
    return Layout(slot_of_atom, occupied, gaps)


_LAYOUTS: "weakref.WeakKeyDictionary[Gap, Layout]" = weakref.WeakKeyDictionary()
"""The layouts so far, by their stack's first gap. All copies of a stack share that, and it ends with the last."""


def layout_of(stack: Stack) -> Layout:
    """A stack's layout, which is made only once."""
    if not stack.gaps:
        return _new_layout(stack)
    if stack.gaps[0] not in _LAYOUTS:
        _LAYOUTS[stack.gaps[0]] = _new_layout(stack)
    return _LAYOUTS[stack.gaps[0]]
