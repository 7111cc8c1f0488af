"""An S matrix from a Touchstone file, by scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from sim_env.errors import InputError, require_extra, require_real
from sim_env.files.storage import decoded, require_file
from sim_env.physics.numerics import ComplexArray

_SAME_FREQUENCY = 1e-6


def is_touchstone(path: Path) -> bool:
    """By its ending, such as .s98p or .ts."""
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def read_scattering(path: Path, frequency_ghz: float | None) -> ComplexArray:
    """S at one frequency, in our sign. The format delays by `exp(-j2πd)`, so it is conjugated."""
    require_file(path)
    reader = require_extra("skrf.io.touchstone", "touchstone", "a Touchstone file", "scikit-rf").Touchstone
    text = io.StringIO(decoded(path.read_bytes()), newline=None)
    text.name = path.name  # which gives the number of ports. `skrf.Network` would try to unpickle the file
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            hertz, matrices = reader(text).get_sparameter_arrays()
    except Exception as error:
        raise InputError(f"{path} is no Touchstone file with as many ports as it names: {error}") from error
    if not len(hertz):
        raise InputError(f"{path} holds no data")
    held = f"{path} holds {len(hertz)} frequencies, from {hertz.min() / 1e9:g} to {hertz.max() / 1e9:g} GHz"
    if frequency_ghz is None:
        if len(hertz) > 1:
            raise InputError(f"{held}: choose one with --stack-frequency-ghz (frequency_ghz=)")
        return matrices[0].conj()
    misses = abs(hertz / 1e9 / require_real("frequency_ghz", frequency_ghz, 1e-9, 1e6) - 1)
    if misses.min() > _SAME_FREQUENCY:
        raise InputError(f"{held}, and not {frequency_ghz:g}; the nearest is {hertz[np.argmin(misses)] / 1e9:.9g}")
    return matrices[np.argmin(misses)].conj()
