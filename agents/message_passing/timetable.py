"""The timetable of a run of the diagonal variant: an array with one `Entry` for each iteration.

A compiled loop can follow a timetable without returning to Python. `iteration.py` defines the symbols and the steps.
"""

from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from agents.message_passing.scheduling import Controls, Schedule
from sim_env.numerics.arrays import RealArray

ADAPTATION_START = 0.45
"""After this share of a run that must serve everyone, it adapts its utility at every second refresh."""
EARLIEST_STOP = 0.5
"""After this share of a run, it ends at the first refresh at which its beliefs have settled."""


class Entry(NamedTuple):
    """What one iteration does. The first nine fields are the `Controls` of the same names.

    The last four are for a learned rule, and the plain steps need them as `timetable_of` leaves them. For the plain
    steps, the controls may also change only where an iteration refreshes.
    """

    signal_weight: float
    """α, the weight of the users' signals. It is read at a refresh only."""
    precision: float
    """β, the weight of the interference. It is read at a refresh only."""
    reinforcement: float
    """ρ, the share of an atom's field that is added to its next one."""
    onsager: float
    """η, the weight of the Onsager terms. Step 4 uses its value at the last refresh."""
    damping: float
    """d, the share of the way that the duals go to their new value. It is read at a refresh only."""
    field_step: float
    """λ, the same for the fields."""
    interference_share: float
    """κ, the factor on a user's current interference in its tolerance. It is read at a refresh only."""
    scattering_weight: float
    """The weight of the power that phase errors scatter. It is read at a refresh only."""
    anchor: float
    """The size of the field that draws each atom to its starting code."""

    progress: float
    """The share of the run that is done, from 0 to 1."""
    refreshes: float
    """1 if the iteration takes step 3, and otherwise 0."""
    adapts: float
    """1 if a run that serves everyone adapts its utility before this iteration, and otherwise 0."""
    may_stop: float
    """1 if the run ends before this iteration when its beliefs have settled, and otherwise 0."""

    atom_onsager: float
    """η in step 6. `onsager` is then η in step 4 alone."""
    momentum: float
    """μ, the factor on the running mean of an atom's earlier steps, which is added to its field."""
    momentum_decay: float
    """The share of that running mean that is kept from one iteration to the next."""
    sharpness: float
    """The factor on the fields in step 7."""

    @property
    def controls(self) -> Controls:
        """The first nine fields."""
        return Controls(*self[: len(_CONTROLS)])


_CONTROLS = Entry._fields[: Entry._fields.index("progress")]
"""The fields that are `Controls`."""
ENTRY_TYPE = np.dtype([(name, float) for name in Entry._fields])
"""An `Entry` as a record of NumPy. A kernel reads its fields as attributes."""
Timetable: TypeAlias = NDArray[Any]
"""An array of `ENTRY_TYPE`, shape (iterations,)."""

_MOMENTUM_DECAY = 0.5
"""`Entry.momentum_decay` before any learning. It has no effect while the momentum is 0."""


def timetable_of(schedule: Schedule, progress: RealArray, interval: int, switch_cost: float = 0.0) -> Timetable:
    """The timetable that follows a schedule.

    Args:
        schedule: The schedule, scaled to the system.
        progress: The point of the schedule that each iteration takes its controls from, from 0 to 1.
        interval: The iterations from one refresh to the next.
        switch_cost: What the objective loses for each atom that leaves its starting code.
    """
    timetable = np.zeros(len(progress), ENTRY_TYPE)
    controls = schedule.at(cast(float, progress), switch_cost)  # its formulas serve arrays too
    for name in _CONTROLS:
        timetable[name] = getattr(controls, name)
    timetable["progress"] = progress
    timetable["atom_onsager"] = controls.onsager
    timetable["momentum_decay"] = _MOMENTUM_DECAY
    timetable["sharpness"] = 1

    refreshes = timetable[::interval]
    refreshes["refreshes"] = 1
    refreshes["may_stop"] = refreshes["progress"] > EARLIEST_STOP
    every_second_refresh = refreshes[1::2]
    every_second_refresh["adapts"] = every_second_refresh["progress"] > ADAPTATION_START
    return timetable
