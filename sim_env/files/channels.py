"""The caller's own channels: covariances or samples, for one drop or many, from an array or a file."""

import contextlib
import hashlib
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sim_env.errors import InputError, PhysicsWarning, require_array, require_real, resolve_name
from sim_env.files import reading
from sim_env.files.axes import atom_permutation
from sim_env.files.containers import ONLY_ARRAY, find, open_variables
from sim_env.files.formats.variables import Variable
from sim_env.physics.channels import Channels
from sim_env.physics.rates import best_gains
from sim_env.problem import stack_of
from sim_env.scenario import Scenario

ChannelSource = str | os.PathLike[str] | np.ndarray | Sequence[Channels]
PLAUSIBLE_SNR_DB = (-30, 90)


class Drops(list[Channels]):
    """What `load_channels` returns: a list with one item for each drop."""

    description: str = ""
    """One line on how they were read."""


@contextlib.contextmanager
def _stored(source: Any, variable: str | None, atoms: int) -> Iterator[tuple[str, Variable]]:
    if isinstance(source, str | os.PathLike):
        with open_variables(Path(source)) as variables:
            yield reading.only_candidate(variables, atoms) if variable is None else find(variable, variables)
    else:
        array = require_array("channels", source, allow_complex=True)
        yield ONLY_ARRAY, Variable(array.shape, lambda: array, array.dtype.kind == "c")


def load_channels(
    source: Any,
    scenario: Scenario,
    *,
    variable: str | None = None,
    axes: str | None = None,
    conjugate: bool = False,
    path_gain_db: float = 0.0,
    drops: slice = slice(None),
    layout: str | None = None,
    atom_order: str | None = None,
) -> Drops:
    """Read channels for a scenario, one item for each drop. Nothing is unpickled.

    Args:
        source: An array, or a .npy, .npz, .mat or HDF5 file. It holds covariances `E[h h^H]`, or samples of h
            from which they are estimated. One sample is instantaneous CSI.
        variable: Which variable to read, such as "R" or "data.R". "a,b" joins real and imaginary parts.
        axes: The order of the axes, if the sizes do not decide it: a letter for each, from d (drop), k (user),
            s (sample), n (atom; twice for covariances) and c (real and imaginary part).
        conjugate: The file holds `h^H` in our sign of delay, `exp(+j2πd)`. An H with `y = H x` from a tool that
            delays by `exp(-j2πd)` is our h as it stands, and must not be conjugated.
        path_gain_db: Gain to apply, for channels stored without path loss. At 70 m the model's is -66.9.
        drops: Which of the drops to keep.
        layout: "sionna" for Sionna's path coefficients. It settles the axes, the atom order and the sign.
        atom_order: "rows" (ours), "columns" (as MATLAB's `M(:)`) or "columns-from-top".
    """
    gain = 10 ** (require_real("path_gain_db", path_gain_db, -400, 400) / 10)
    sionna = layout is not None and bool(resolve_name("channel layout", layout, reading.LAYOUTS))
    if sionna and (axes or atom_order or conjugate):
        raise InputError("layout='sionna' settles the axes, the atom order and the conjugation; leave those out")
    counted = "columns-from-top" if sionna else atom_order or "rows"
    order = atom_permutation(counted, scenario.grid)
    with _stored(source, variable, scenario.atom_count) as (name, stored):
        read = reading.read(name, stored, scenario.users, scenario.atom_count, axes, sionna, atom_order is not None)
        result = Drops(_drop(read, index, order, conjugate, gain) for index in range(len(read.array))[drops])
        if not result:
            raise InputError(f"{name} holds {len(read.array)} drops, and the chosen range leaves none")
    content = "covariances" if read.covariances else f"{read.array.shape[2]} samples"
    words = [
        f"{name} with shape {stored.shape}"
        + (f" from {Path(source).name}" if isinstance(source, str | os.PathLike) else ""),
        f"axes {read.axes} ({'complex' if read.array.dtype.kind == 'c' else 'real'} {content}, atoms by {counted})",
        *["conjugated"] * conjugate,
        *[f"scaled by {path_gain_db:g} dB"] * bool(path_gain_db),
        f"{len(result)} of {len(read.array)} drops",
        _snr_range(scenario, result),
    ]
    result.description = "Channels: " + "; ".join(words)
    for caution in cautions(scenario, result):
        warnings.warn(caution, PhysicsWarning, stacklevel=2)
    return result


def _drop(read: reading.Reading, index: int, order: np.ndarray, conjugate: bool, gain: float) -> Channels:
    array = read.array[index].conj() if conjugate else read.array[index]
    try:
        if read.covariances:
            return Channels.from_covariances(array.take(order, 1).take(order, 2)).scaled(gain)
        return Channels.from_samples(array.take(order, 2)).scaled(gain * read.gain)
    except InputError as error:
        raise InputError(f"drop {index}: {error}") from error


def _snr_db(scenario: Scenario, drops: Sequence[Channels]) -> np.ndarray:
    """The bound on each user's SNR when served alone, shape (drops, K). Minus infinity for zero gain."""
    with warnings.catch_warnings(), np.errstate(divide="ignore"):
        warnings.simplefilter("ignore", PhysicsWarning)  # whoever uses the stack is warned of it
        stack = stack_of(scenario)
        return 10 * np.log10([best_gains(stack, drop) for drop in drops]) + scenario.power_dbm - scenario.noise_dbm


def _snr_range(scenario: Scenario, drops: Sequence[Channels]) -> str:
    snr = _snr_db(scenario, drops)
    heard = snr[np.isfinite(snr)]
    return f"best-case SNR {heard.min():.1f} to {heard.max():.1f} dB" if len(heard) else "no SNR, as all gains are zero"


def cautions(scenario: Scenario, drops: Sequence[Channels]) -> list[str]:
    """What is suspect about some drops: users with zero gain, and a scale that is hardly physical."""
    snr, found = _snr_db(scenario, drops), []
    silent = np.isinf(snr)
    if silent.any():
        found.append(
            f"{silent.sum()} of {silent.size} users have zero gain, in {silent.any(axis=1).sum()} of {len(drops)} "
            f"drops, and {silent.all(axis=1).sum()} of those drops are all zero. They count in the means with rate 0"
        )
    best = snr.max(axis=1)[~silent.all(axis=1)]
    if len(best) and not PLAUSIBLE_SNR_DB[0] <= np.median(best) <= PLAUSIBLE_SNR_DB[1]:
        found.append(
            f"the channels give an SNR of up to {np.median(best):.0f} dB, which is hardly physical. They must include "
            "the path loss once: --channel-gain-db (path_gain_db=) scales them. Check power_dbm and noise_dbm too"
        )
    return found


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
