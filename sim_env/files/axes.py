"""Which axis of a stored array is which.

An order is a string with a letter for each axis: d drop, k user, s sample, n atom. Covariances have two n.
"""

import itertools

import numpy as np

from sim_env.errors import InputError

_LEGEND = "d = drop, k = user, s = sample, n = atom, with n twice for covariances"


def _fits(order: str, shape: tuple[int, ...], users: int, atoms: int) -> bool:
    sizes = {"k": users, "n": atoms}
    return ("k" in order or users == 1) and all(sizes.get(a, n) == n for a, n in zip(order, shape, strict=True))


def _meaning(order: str, shape: tuple[int, ...]) -> str:
    """Axes of size 1 can be called anything, so they are left out."""
    return "".join(axis for axis, size in zip(order, shape, strict=True) if size > 1)


def find_order(name: str, shape: tuple[int, ...], users: int, atoms: int, given: str | None) -> str:
    """The order of the axes longer than 1: the one given, or the only one that the sizes allow.

    Two readings are preferred where the sizes alone would allow more. Two axes of N atoms are a
    covariance, not N samples (the Hermitian check catches the rare exception), and a spare axis of
    covariances is the drop.
    """
    needs = f"{users} users and {atoms} atoms (set --users and --atoms to match)"
    if given is not None:
        letters = given.lower().replace(",", "").replace(" ", "")
        counts = {axis: letters.count(axis) for axis in "dksn"}
        legal = counts["n"] >= 1 and counts["n"] + counts["s"] <= 2 and max(counts["d"], counts["k"]) <= 1
        if not legal or sum(counts.values()) != len(letters):
            raise InputError(f"axes {given!r} is not an order such as 'knn' or 'dksn': {_LEGEND}")
        sizes = shape + (1,) * (len(letters) - len(shape))  # MATLAB drops trailing axes of size 1
        if len(sizes) > len(letters):
            sizes = tuple(size for size in shape if size > 1)
        if len(sizes) != len(letters) or not _fits(letters, sizes, users, atoms):
            raise InputError(f"{name} has shape {shape}, which does not fit axes {given!r} with {needs}")
        return _meaning(letters, sizes)
    sizes = tuple(size for size in shape if size > 1)
    for letters in ("dknn", "dksn"):
        orders = {"".join(order) for order in itertools.permutations(letters, len(sizes))}
        wanted = letters.count("n") * (atoms > 1)
        fitting = sorted(o for o in orders if o.count("n") == wanted and _fits(o, sizes, users, atoms))
        if len(fitting) == 1 and (atoms > 1 or letters == "dksn"):
            return fitting[0]
        if len(fitting) > 1:
            raise InputError(
                f"{name} has shape {shape}, which is ambiguous. Choose with --channel-axes (axes=): "
                f"{' or '.join(fitting)}, where {_LEGEND}"
            )
    raise InputError(f"{name} has shape {shape}, which holds neither covariances nor samples for {needs}")


def arranged(array: np.ndarray, order: str) -> np.ndarray:
    """The array as covariances (D, K, N, N) or as samples (D, K, S, N). A covariance's row axis comes first."""
    array = array.reshape([size for size in array.shape if size > 1])
    wanted = "dknm" if order.count("n") == 2 else "dksn"
    order = order[::-1].replace("n", "m", order.count("n") // 2)[::-1]
    missing = "".join(axis for axis in wanted if axis not in order)
    return array.reshape(array.shape + (1,) * len(missing)).transpose([(order + missing).index(a) for a in wanted])
