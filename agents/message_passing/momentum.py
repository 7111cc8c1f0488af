"""The diagonal variant with all that a learned schedule sets: a momentum, a sharpness, and the atoms' own η.

It serves the unfolded policy on the problems that the fused form does not: large stacks, phase errors, a precoder, a
band and custom objectives. It computes what `fused/corrections.py` does when its networks give no output, except
that it limits H to `MAX_FIELD` before the momentum is added. `iteration.py` defines the symbols and the steps.
"""

from collections.abc import Sequence

import numpy as np

from agents.message_passing.diagonal import DiagonalIteration
from agents.message_passing.scheduling import Controls
from agents.message_passing.timetable import Entry
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem


class MomentumIteration(DiagonalIteration):
    """A batch of runs that follow every field of their timetable. The arguments are those of `DiagonalIteration`."""

    _entry: Entry
    """The timetable's entry for the iteration under way."""

    def __init__(
        self, problem: Problem, utilities: Sequence[Utility], mean: ComplexArray, row_tolerance: float
    ) -> None:
        super().__init__(problem, utilities, mean, row_tolerance)
        self._drift = np.zeros_like(self.fields[:2])

    def take(self, entry: Entry) -> None:
        self._entry = entry
        # Under weights that training tries, a run may diverge. It then ends in poor codes, as a fused run does.
        with np.errstate(over="ignore", invalid="ignore"):
            super().take(entry)

    def update_fields(self, controls: Controls) -> None:
        """Step 6: the plain step `H ← H + λ Δ`, and then μ times the *drift*, which is a running mean of Δ."""
        entry = self._entry
        H = self.fields[:2]
        old_H = H.copy()
        self._field_shares = controls._replace(onsager=entry.atom_onsager).field_shares
        super().update_fields(controls)
        change = (H - old_H) / entry.field_step
        H += entry.momentum * self._drift
        self._drift = entry.momentum_decay * self._drift + (1 - entry.momentum_decay) * change

    def update_beliefs(self, fields: RealArray) -> None:
        super().update_beliefs(self._entry.sharpness * fields)
