"""Sionna's arrays: path coefficients and frequency responses, with a batch axis or, from Sionna RT, without."""

from sim_env.errors import InputError
from sim_env.files.axes import POOL_ADVICE, Sizes

LAYOUTS = {"sionna": "dknps", "sionna-ofdm": "dknss"}
"""The axes that are left without the one receive antenna and the one transmitter."""
ATOM_ORDER = "columns-from-top"
ADVICE = (
    "it looks like an array of Sionna, whose atoms are counted otherwise than ours, and its shape cannot tell which. "
    "Read path coefficients, as from cir(), with --channel-layout sionna (layout=), which sums the paths. Read a "
    "frequency response, as from cir_to_ofdm_channel() or cfr(), with --channel-layout sionna-ofdm, which averages "
    "over symbols and subcarriers. For anything else, give both the axes and the atom order"
)
_AXES = ("batch", "receiver", "receiver antenna", "transmitter", "transmitter antenna", "path", "time")
_ATOM_AXIS = _AXES.index("transmitter antenna")


def _whole_shape(sizes: Sizes) -> tuple[int, ...]:
    """With a batch axis, and with the trailing axes of size 1 that MATLAB drops."""
    shape = sizes.shape + (1,) * (len(_AXES) - len(sizes.shape))
    unbatched = len(sizes.shape) < len(_AXES) and shape[_ATOM_AXIS - 1] == sizes.atoms > 1
    return (1, *shape[:-1]) if unbatched else shape


def resembles(sizes: Sizes) -> bool:
    """Whether samples of this shape may well be Sionna's."""
    if len(sizes.shape) == len(_AXES):
        return sizes.shape[_ATOM_AXIS] == sizes.atoms
    shape = _whole_shape(sizes)
    lone_link = shape[2 : _ATOM_AXIS + 1] == (1, 1, sizes.atoms) and sizes.holds(shape[1])
    return sizes.is_complex and len(sizes.shape) > _ATOM_AXIS and lone_link


def kept_shape(sizes: Sizes) -> tuple[int, ...]:
    """The size of each letter of a layout. An array that does not fit is refused."""
    shape = _whole_shape(sizes)
    if len(shape) != len(_AXES) or not sizes.is_complex:
        raise InputError(f"Sionna's arrays are complex, with the axes {', '.join(_AXES[:-2])} and two more")
    for axis in (2, 3):
        if shape[axis] > 1:
            raise InputError(f"it has a spare axis of {shape[axis]} {_AXES[axis]}s; keep one of them")
    if not sizes.holds(shape[1]) or shape[_ATOM_AXIS] != sizes.atoms:
        pool = f". {POOL_ADVICE}" if shape[1] > sizes.users and not sizes.pool else ""
        raise InputError(f"its {shape[1]} receivers and {shape[4]} transmit antennas do not fit {sizes.needs}{pool}")
    return shape[:2] + shape[_ATOM_AXIS:]
