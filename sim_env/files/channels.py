"""The caller's own channels: covariances or samples, for one drop or many, from an array or a file."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sim_env.errors import InputError, PhysicsWarning, require_array, require_real
from sim_env.files import axes as axis_orders
from sim_env.files.containers import read_array
from sim_env.physics.channels import Channels
from sim_env.physics.rates import best_gains
from sim_env.problem import stack_of
from sim_env.scenario import Scenario

ChannelSource = str | os.PathLike[str] | np.ndarray | Sequence[Channels]
PLAUSIBLE_SNR_DB = (-30, 90)


def load_channels(
    source: Any,
    scenario: Scenario,
    *,
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    path_gain_db: float = 0.0,
    drops: slice = slice(None),
) -> list[Channels]:
    """Read channels for a scenario, one item for each drop. Nothing is unpickled.

    Args:
        source: An array, or a .npy, .npz or .mat file. It holds covariances `E[h h^H]`, or samples of h
            from which they are estimated. One sample is instantaneous CSI.
        variable: Which variable to read, if the file has several.
        axes: The order of the axes, if the sizes do not decide it: a letter for each, from d (drop),
            k (user), s (sample) and n (atom; twice for covariances).
        conjugate: The file holds rows `h^H`, or covariances made from them without conjugating.
        path_gain_db: Gain to apply, for channels stored without path loss. At 70 m the model's is -66.9.
        drops: Which of the drops to keep.
    """
    is_file = isinstance(source, str | os.PathLike)
    name = str(source) if is_file else "channels"
    gain = 10 ** (require_real("path_gain_db", path_gain_db, -400, 400) / 10)

    def order_of(shape: tuple[int, ...]) -> str:
        return axis_orders.find_order(name, shape, scenario.users, scenario.atom_count, axes)

    array = require_array(name, read_array(Path(source), variable, order_of) if is_file else source, allow_complex=True)
    if not array.size:
        raise InputError(f"{name} is empty, with shape {array.shape}")
    order = order_of(array.shape)
    stored = axis_orders.arranged(array, order)
    one_atom = scenario.atom_count == 1 and (axes or "").lower().count("n") == 2
    build = Channels.from_covariances if order.count("n") == 2 or one_atom else Channels.from_samples
    result = []
    for index in range(len(stored))[drops]:
        try:
            result.append(build(stored[index].conj() if conjugate else stored[index]).scaled(gain))
        except InputError as error:
            hint = "" if axes else ". If it holds samples, say so with --channel-axes (axes=), such as ksn"
            raise InputError(f"{name} with shape {array.shape}, drop {index}: {error}{hint}") from error
    if not result:
        raise InputError(f"{name} holds {len(stored)} drops, and the chosen range leaves none")
    _warn_of_scale(name, scenario, result)
    return result


def _warn_of_scale(name: str, scenario: Scenario, drops: list[Channels]) -> None:
    gain = np.median([best_gains(stack_of(scenario), drop).max() for drop in drops])
    snr_db = 10 * np.log10(max(gain * scenario.power_watts / scenario.noise_watts, 1e-300))
    if not PLAUSIBLE_SNR_DB[0] <= snr_db <= PLAUSIBLE_SNR_DB[1]:
        warnings.warn(
            f"{name} gives an SNR of up to {snr_db:.0f} dB, which is hardly physical. Channels must include "
            "the path loss once: --channel-gain-db (path_gain_db=) scales them. Check power_dbm and noise_dbm too",
            PhysicsWarning,
            stacklevel=3,
        )


def fingerprint(drop: Channels) -> str:
    """A short name for a drop, by which a run knows it again."""
    strongest = drop.truncated(1e-3)
    traits = strongest.gains(strongest.responses(np.exp(1j * np.outer([0.3, 1.1], np.arange(drop.atoms) ** 2))))
    return hashlib.sha256(" ".join(f"{trait:.5e}" for trait in traits.ravel()).encode()).hexdigest()[:12]


def drops_for(scenario: Scenario, source: ChannelSource) -> Sequence[Channels]:
    """Drops that fit the scenario, from what `load_channels` takes or returns."""
    if scenario.speed_mps:
        raise InputError("moving users need positions, which own channels lack; set speed_mps=0 to use them")
    if not (isinstance(source, list | tuple) and source and all(isinstance(drop, Channels) for drop in source)):
        return load_channels(source, scenario)
    for drop in source:
        if (drop.users, drop.atoms) != (scenario.users, scenario.atom_count):
            raise InputError(
                f"the channels are for {drop.users} users and {drop.atoms} atoms, but the scenario has "
                f"{scenario.users} users and {scenario.atom_count} atoms"
            )
    return source
