"""The user's own W and W1, from a file."""

import os
from pathlib import Path

from sim_env.errors import InputError
from sim_env.files.axes import atom_permutation
from sim_env.files.containers import ONLY_ARRAY, find, open_variables
from sim_env.files.formats.variables import checked_load
from sim_env.physics.own_stack import OwnStack


def load_stack(
    file: str | os.PathLike[str],
    *,
    variables: tuple[str, str] = ("W", "W1"),
    conjugate: bool = False,
    atom_order: str = "rows",
    grid: tuple[int, int] | None = None,
) -> OwnStack:
    """Read `W[to, from]`, shape (N, N) or (L - 1, N, N), and `W1[atom, antenna]`, shape (N, K).

    Args:
        file: A .npz, .mat or HDF5 file, in any form that `load_channels` reads.
        variables: The names of W and of W1.
        conjugate: They delay by `exp(-j2πd)`, as instruments and most field solvers do.
        atom_order: How the file counts atoms, as for `load_channels`. Any but "rows" needs the scenario's `grid`.
    """
    with open_variables(Path(file)) as found:
        if ONLY_ARRAY in found:
            raise InputError("a .npy file holds one array; save both with numpy.savez(FILE, W=W, W1=W1)")
        between, feed = (checked_load(*find(name, found))() for name in variables)
        stack = OwnStack.of(between, feed, conjugate=conjugate)
        if atom_order == "rows":
            return stack
        if grid is None or grid[0] * grid[1] != stack.atoms:
            raise InputError(f"atom_order needs a grid of rows and columns that holds W's {stack.atoms} atoms")
        order = atom_permutation(atom_order, grid)
        return OwnStack.of(between.take(order, -2).take(order, -1), feed[order], conjugate=conjugate)
