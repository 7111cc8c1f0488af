"""The user's own W or S, and W1, from a file."""

import os
from pathlib import Path

import numpy as np

from sim_env.errors import InputError
from sim_env.files.axes import atom_permutation
from sim_env.files.containers import ONLY_ARRAY, find, open_variables
from sim_env.files.formats.variables import checked_load
from sim_env.files.touchstone import is_touchstone, read_scattering
from sim_env.physics.numerics import ComplexArray
from sim_env.physics.own_stack import OwnStack, ScatteringStack


def _array(path: Path, name: str, conjugate: bool) -> ComplexArray:
    with open_variables(path) as found:
        if ONLY_ARRAY in found:
            raise InputError("a .npy file holds one array; save both with numpy.savez(FILE, W=W, W1=W1)")
        array = checked_load(*find("S" if name == "W" and name not in found and "S" in found else name, found))()
    return np.conj(array) if conjugate else array


def _feed_block(path: Path, atoms: int, frequency_ghz: float | None) -> ComplexArray:
    whole = read_scattering(path, frequency_ghz)
    if len(whole) <= atoms:
        raise InputError(
            f"{path} must have a port for each antenna and then for each of {atoms} atoms, not {len(whole)}"
        )
    return whole[-atoms:, :-atoms]


def _reordered(stack: OwnStack, order: np.ndarray) -> OwnStack:
    between, feed = stack.variables().values()
    ports = np.concatenate([order, order + len(order)]) if isinstance(stack, ScatteringStack) else order
    return OwnStack.of(between.take(ports, -2).take(ports, -1), feed[order])


def load_stack(
    file: str | os.PathLike[str],
    *,
    variables: tuple[str, str] = ("W", "W1"),
    conjugate: bool = False,
    atom_order: str = "rows",
    grid: tuple[int, int] | None = None,
    feed: str | os.PathLike[str] | None = None,
    frequency_ghz: float | None = None,
) -> OwnStack:
    """Read `W[to, from]`, shape (N, N) or (L - 1, N, N), or each gap's S with 2N ports, and `W1[atom, antenna]`.

    Args:
        file: A .npz, .mat or HDF5 file, in any form that `load_channels` reads, or a Touchstone file of one gap.
        variables: The names of W and of W1. A file without a W may hold an S.
        conjugate: Arrays delay by `exp(-j2πd)`, as instruments and most field solvers do. Touchstone files always do.
        atom_order: How the file counts atoms, as for `load_channels`. Any but "rows" needs the scenario's `grid`.
        feed: Another file for W1. In a Touchstone file the antennas' ports come first, and only `S21` is used.
        frequency_ghz: Which frequency of a Touchstone file to read.
    """
    gap_path, feed_path = Path(file), Path(feed or file)
    if is_touchstone(gap_path) and feed is None:
        raise InputError(f"{gap_path} holds one gap, and no W1: name a file for that with --stack-feed (feed=)")
    if frequency_ghz is not None and not (is_touchstone(gap_path) or is_touchstone(feed_path)):
        raise InputError("frequency_ghz chooses among the frequencies of a Touchstone file, and this is none")
    if is_touchstone(gap_path):
        between, kind = read_scattering(gap_path, frequency_ghz), ScatteringStack
    else:
        between, kind = _array(gap_path, variables[0], conjugate), OwnStack  # type: ignore[assignment]
    if is_touchstone(feed_path) and kind is OwnStack:
        raise InputError("a Touchstone file as the feed goes with one for the gap; otherwise store W1 as an array")
    if is_touchstone(feed_path):
        stack = kind.of(between, _feed_block(feed_path, len(between) // 2, frequency_ghz))
    else:
        stack = kind.of(between, _array(feed_path, variables[1], conjugate))
    if atom_order == "rows":
        return stack
    if grid is None or grid[0] * grid[1] != stack.atoms:
        raise InputError(f"atom_order needs a grid of rows and columns that holds W's {stack.atoms} atoms")
    return _reordered(stack, atom_permutation(atom_order, grid))
