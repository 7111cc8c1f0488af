"""Deciding how stored channels are read: which variable, and which axes. Whatever can be read two ways is refused."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sim_env.errors import InputError, require_array
from sim_env.files import axes
from sim_env.files.axes import Sizes
from sim_env.files.containers import wholes
from sim_env.files.formats.variables import Variable, Variables, can_join, checked_load
from sim_env.physics.channels import ROUNDING_TOLERANCE

LAYOUTS = ("sionna",)
_SIONNA_AXES = ("batch", "receiver", "receiver antenna", "transmitter", "transmitter antenna", "path", "time")


class Reading(NamedTuple):
    """An array with its meaning."""

    array: np.ndarray
    """Covariances (D, K, N, N) or samples (D, K, S, N)."""
    covariances: bool
    axes: str
    gain: float = 1.0
    """What the mean of `h h^H` over the samples must be multiplied by."""


def _beside_channels(other: Variable, largest: Variable, atoms: int) -> bool:
    """Whether a variable plainly holds something else: real, smaller, and with no axis that could count atoms."""
    if other.load is None or other.is_complex or math.prod(other.shape) >= math.prod(largest.shape):
        return False
    return all(size % atoms for size in other.shape)


def only_candidate(variables: Variables, atoms: int) -> tuple[str, Variable]:
    """The one variable that could hold the channels, with its name."""
    known = wholes(variables)
    numeric = {name: v for name, v in known.items() if v.numeric and (v.load is None or 0 not in v.shape)}
    arrays = {name: v for name, v in numeric.items() if v.load is None or math.prod(v.shape) > 1} or numeric
    if not arrays:
        contents = "; ".join(
            f"{name} holds {v.unusable or 'nothing, and is empty'}" for name, v in list(known.items())[:8]
        )
        raise InputError(f"it holds no numeric array: {contents or 'it has no variables'}")
    largest = max(arrays.values(), key=lambda variable: math.prod(variable.shape))
    rivals = {name: v for name, v in arrays.items() if not _beside_channels(v, largest, atoms)}
    if len(rivals) == 1:
        return next(iter(rivals.items()))
    listing = ", ".join(f"{name} {v.shape if v.load else f'({v.unusable})'}" for name, v in list(rivals.items())[:20])
    advice = "Choose one with --channel-variable (variable=)"
    if any(can_join(*pair) for pair in itertools.combinations(list(rivals.values())[:20], 2)):
        advice = "If two are the parts of one array, join them with --channel-variable REAL,IMAGINARY (variable=). "
        advice += "Name one alone only if it holds the whole channels"
    raise InputError(f"it holds several variables that could be the channels: {listing}. {advice}")


def _hermitian(array: np.ndarray, order: str) -> bool:
    return all(
        abs(matrix - matrix.conj().T).max() <= ROUNDING_TOLERANCE * abs(matrix).max()
        for drop in axes.arranged(array, order)
        for matrix in drop.astype(complex)
    )


def _inferred(array: np.ndarray, sizes: Sizes, orders: list[str]) -> str:
    """The only order that the sizes allow, or for covariances the only one that makes them Hermitian."""
    if orders[0].count("n") == 2:
        orders = [order for order in orders if _hermitian(array, order)]
        if not orders:
            samples = axes.choice_between(sizes.orders(covariances=False))
            raise InputError(f"its matrices are not Hermitian, so they are no covariances. Are they samples? {samples}")
    if len(orders) > 1:
        raise InputError(f"it is ambiguous. {axes.choice_between(orders)}")
    return orders[0]


def _sionna(array: np.ndarray) -> Reading:
    """The covariance is the sum over the paths, and the mean over time."""
    batch, users, _, _, atoms, paths, _ = array.shape
    samples = array.reshape(batch, users, atoms, -1).swapaxes(2, 3)
    return Reading(samples, False, ", ".join(_SIONNA_AXES), paths)


def _require_sionna(sizes: Sizes) -> tuple[int, ...]:
    """The shape with all seven axes."""
    shape = sizes.shape + (1,) * (len(_SIONNA_AXES) - len(sizes.shape))  # MATLAB drops trailing axes of size 1
    if len(shape) != len(_SIONNA_AXES) or not sizes.is_complex:
        raise InputError(f"Sionna's path coefficients are complex, with the axes {', '.join(_SIONNA_AXES)}")
    for axis in (2, 3):
        if shape[axis] > 1:
            raise InputError(f"it has a spare axis of {shape[axis]} {_SIONNA_AXES[axis]}s; keep one of them")
    if (shape[1], shape[4]) != (sizes.users, sizes.atoms):
        pool = f". The receivers are a pool with spare users: keep {sizes.users}" if shape[1] > sizes.users else ""
        raise InputError(f"its {shape[1]} receivers and {shape[4]} transmit antennas do not fit {sizes.needs}{pool}")
    return shape


def read(
    name: str, variable: Variable, users: int, atoms: int, given: str | None, sionna: bool, ordered: bool
) -> Reading:
    """Load a variable and settle its axes. What its shape rules out is refused before any data is read.

    Args:
        given: The order of the axes, if the user named it.
        ordered: Whether the user said how the atoms are counted.
    """
    load, sizes = checked_load(name, variable), Sizes(variable.shape, variable.is_complex, users, atoms)
    try:
        if sionna:
            shape = _require_sionna(sizes)
            return _sionna(require_array("it", load(), allow_complex=True).reshape(shape))
        if len(sizes.shape) == len(_SIONNA_AXES) and sizes.shape[4] == atoms and not (given and ordered):
            raise InputError(
                "it looks like Sionna's path coefficients, whose atoms are counted otherwise than ours: read them with "
                "--channel-layout sionna (layout=). For anything else, give both the axes and the atom order"
            )
        orders = axes.possible_orders(sizes) if given is None else [axes.given_order(sizes, given)]
        array = require_array("it", load(), allow_complex=True)
        order = _inferred(array, sizes, orders) if given is None else orders[0]
    except InputError as error:
        raise InputError(f"{name} has shape {variable.shape}, and {error}") from error
    return Reading(axes.arranged(array, order), (given or order).lower().count("n") == 2, order or "none")
