"""The limit on memory. What would pass it is refused by name, before anything large is built."""

from collections.abc import Collection

from sim_env.errors import InputError
from sim_env.scenario import Scenario

LIMIT_BYTES = 4 * 2**30
ALWAYS_ALLOWED_ATOMS = 4096
"""Up to this size, nothing that release 0.2 could do is refused, whatever it needs."""
COMPLEX = 16
"""Bytes of one complex number."""


def require_room(what: str, scenario: Scenario, needed: float, advice: str) -> None:
    """Refuse something that needs more bytes than the limit."""
    if needed > LIMIT_BYTES:
        raise InputError(
            f"{what} would need about {needed / 2**30:.0f} GB at {scenario.atom_count:,} atoms, and the limit is "
            f"{LIMIT_BYTES // 2**30} GB; {advice}"
        )


def require_memory(what: str, scenario: Scenario, needed: float, advice: str) -> None:
    """`require_room`, above `ALWAYS_ALLOWED_ATOMS`."""
    if scenario.atom_count > ALWAYS_ALLOWED_ATOMS:
        require_room(what, scenario, needed, advice)


def require_matrices(what: str, scenario: Scenario, count: float, advice: str) -> None:
    """`require_memory` for this many complex matrices over all pairs of atoms."""
    require_memory(what, scenario, count * COMPLEX * scenario.atom_count**2, advice)


def require_observation(scenario: Scenario, also: Collection[str] = ()) -> None:
    """Refuse an observation that is too large, `also` with some more of its settings turned on."""
    users, atoms = scenario.receivers, scenario.atom_count
    if scenario.csi or "csi" in also:
        factors = users * min(scenario.csi_rank or atoms, atoms) * atoms
        require_memory("csi=True", scenario, 3 * COMPLEX * factors, "set csi_rank")  # with the space's bounds
    if scenario.sensitivity or "sensitivity" in also:
        needed = COMPLEX * scenario.total_atoms * (users**2 / 2 + 6 * (scenario.levels or 1))
        require_memory("the sensitivities", scenario, needed, "set sensitivity=False, or use fewer users or layers")
