"""An S matrix from a Touchstone file, by scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from sim_env.errors import InputError, require_extra, require_real
from sim_env.files.storage import decoded, require_file
from sim_env.physics.numerics import ComplexArray, RealArray

_SAME_FREQUENCY = 1e-6  # of the frequency


def is_touchstone(path: Path) -> bool:
    """By its ending, such as .s98p or .ts."""
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def _parsed(path: Path) -> tuple[RealArray, ComplexArray]:
    """The frequencies in GHz, and S at each."""
    require_file(path)
    reader = require_extra("skrf.io.touchstone", "touchstone", "a Touchstone file", "scikit-rf").Touchstone
    text = io.StringIO(decoded(path.read_bytes()), newline=None)
    text.name = path.name  # which gives the number of ports. `skrf.Network` would try to unpickle the file
    has_options = any(line.lstrip().startswith("#") for line in text.getvalue().splitlines())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = reader(text)
            hertz, matrices = content.get_sparameter_arrays()
    except Exception as error:
        raise InputError(f"{path} is no Touchstone file with as many ports as it names: {error}") from error
    if not len(hertz):
        raise InputError(f"{path} holds no data")
    if not has_options:
        raise InputError(f"{path} has no option line to say what its numbers are: add one, such as '# GHz S RI R 50'")
    if content.parameter.upper() != "S":  # scikit-rf scales normalised Y parameters as if they were Z
        raise InputError(f"{path} holds {content.parameter.upper()} parameters: export it as S parameters")
    return hertz / 1e9, matrices


def read_scattering(path: Path, frequency_ghz: float | None) -> ComplexArray:
    """S at one frequency, in our sign. The format delays by `exp(-j2πd)`, so it is conjugated."""
    gigahertz, matrices = _parsed(path)
    wanted = gigahertz[0] if frequency_ghz is None else require_real("frequency_ghz", frequency_ghz, 1e-9, 1e6)
    misses = abs(gigahertz - wanted)
    matches = matrices[misses <= _SAME_FREQUENCY * wanted]
    if len(matches) > 1:
        raise InputError(f"{path} holds {len(matches)} matrices at {wanted:g} GHz, as from a sweep: export only one")
    if frequency_ghz is None and len(gigahertz) > 1:
        held = f"{len(gigahertz)} frequencies, from {gigahertz.min():g} to {gigahertz.max():g} GHz"
        raise InputError(f"{path} holds {held}: choose one with --stack-frequency-ghz (frequency_ghz=)")
    if not len(matches):
        raise InputError(f"{path} does not hold {wanted:g} GHz; the nearest is {gigahertz[np.argmin(misses)]:.9g}")
    return matches[0].conj()
