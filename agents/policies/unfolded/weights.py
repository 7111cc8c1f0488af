"""The weights of the unfolded policy: their names, their shapes, and their values before training.

There is a separate set for each of the `RUN_KINDS`. An array's name is its kind of run, a slash, and one of these:

| part | array | what it holds |
|---|---|---|
| the schedule | `knots` | corrections to the tuned schedule's `CONTROLS`, at evenly spaced moments of a run |
| | `laws` | further corrections for each of the `Traits`: a shift, and a slope over the run |
| the networks | `row_hidden`, `row_output`, `atom_hidden`, `atom_output` | the two `Networks` |
| | `network_knots`, `network_laws` | what is added to the schedule where those act |

The schedule acts in every run. The networks act in fused runs only, and so not in a large stack, nor with a precoder, a
band, phase errors or a custom objective. What they learn in fused runs does not carry over to a band or a large stack.
All but the hidden layers start at zero, so an untrained policy follows the schedule that `message_passing/tuning.py`
gives for the system.
"""

from typing import NamedTuple

import numpy as np

from agents.message_passing.fused import corrections
from agents.runs.aliases import Arrays
from sim_env.numerics.lanes_lowering import HIDDEN_UNITS

LONE = "lone"
"""A run that serves one user, and so meets no interference."""
GROUP = "group"
"""A run for a chosen group of users, or for a custom objective."""
EVERYONE = "everyone"
"""A run under an objective that must serve all users."""
RUN_KINDS = (LONE, GROUP, EVERYONE)
"""The kinds of run."""

FACTORS = ("signal_weight", "precision", "interference_share", "damping", "field_step", "sharpness")
"""The fields of a timetable's `Entry` that are multiplied by exp of their correction."""
TERMS = ("reinforcement", "onsager", "atom_onsager", "momentum", "momentum_decay")
"""Those to which their correction is added."""
CONTROLS = FACTORS + TERMS
"""All fields that are corrected, in the order of the arrays' last axis."""
KNOTS = 7
"""The moments of a run at which corrections are stored. Between them they are interpolated linearly."""
SCHEDULE = ("knots", "laws")
"""The arrays of the part that acts in every run."""
NETWORKS = ("network_knots", "network_laws", *corrections.Networks._fields)
"""The arrays of the part that acts in fused runs."""
_HIDDEN_SPREAD = 0.4
"""The standard deviation of the hidden layers' first weights."""


class Traits(NamedTuple):
    """How a run differs from one of 96 iterations for three users, in `Scenario(channel="sector")`."""

    constant: float
    """1 for every run. Its law moves all knots together."""
    shortness: float
    """`2 √(96 / iterations) - 2`. Short runs need much larger corrections than long ones."""
    atoms: float
    """The doublings of the atoms in a layer."""
    layers: float
    """The doublings of the layers."""
    users: float
    """The doublings of the served users."""
    codes: float
    """`1 - 4 / 2^b`: -1 for 1 bit, 0 for 2 bits, 0.5 for 3 bits, and 1 for continuous phases."""
    snr: float
    """The steps of 20 dB by which the SNR is below 40 dB."""
    rank: float
    """The doublings of the rank of the users' covariances, divided by 3. It is about -1 with perfect CSI."""


SHAPES = {
    "knots": (KNOTS, len(CONTROLS)),
    "laws": (len(Traits._fields), 2, len(CONTROLS)),
    "network_knots": (KNOTS, len(CONTROLS)),
    "network_laws": (len(Traits._fields), 2, len(CONTROLS)),
    "row_hidden": (corrections.ROW_INPUTS + 1, HIDDEN_UNITS),
    "row_output": (HIDDEN_UNITS, corrections.ROW_OUTPUTS),
    "atom_hidden": (corrections.ATOM_INPUTS + 1, HIDDEN_UNITS),
    "atom_output": (HIDDEN_UNITS, corrections.ATOM_OUTPUTS),
}
"""The shape of each array of one set."""


def initial_weights(rng: np.random.Generator) -> Arrays:
    """The weights before training, as float32. Only the hidden layers are random, and they have no effect yet."""
    weights = {}
    for kind in RUN_KINDS:
        for name, shape in SHAPES.items():
            values = rng.normal(0, _HIDDEN_SPREAD, shape) if name.endswith("hidden") else np.zeros(shape)
            weights[f"{kind}/{name}"] = values.astype(np.float32)
    return weights
