"""The diagonal variant of the iteration: it keeps only the diagonal of the covariance V, and makes a batch of runs.

`iteration.py` explains the method and defines the symbols. With a diagonal V the duals do not couple, and the messages
of all rows can go back together. So an iteration is one pass of the streams forward and one back. The rows go back
singly only at a refresh, for `V = Σ v |a|² |z|²` and `q = Σ |a|² |z|² / (V + τ)`.

What depends on the transmitter, the objective or the spectrum is left to three pieces, which `pieces.py` describes.
"""

from collections.abc import Sequence

import numpy as np

from agents.message_passing import diagonal_kernels, scheduling
from agents.message_passing.assembly import pieces_for
from agents.message_passing.iteration import SETTLED_VARIANCE, Iteration
from agents.message_passing.pieces import Pieces
from agents.message_passing.timetable import Entry, Timetable
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem


class DiagonalIteration(Iteration):
    """A batch of runs with the diagonal covariance, one for each utility.

    Args:
        problem: The drop and its stack.
        utilities: What each run maximises, as `utility_for_group` or the objective's `linearised_utility` gives it.
            A run serves the users to whom its utility gives power, and all runs must serve equally many.
        mean: The means to start from, shape (B, L, N).
        row_tolerance: Rows of a receiver's factor below this share of its strongest eigenvalue are dropped.
        pieces: By default, those that suit the problem.

    Attributes:
        feed, weighting, subcarriers: The pieces.
    """

    _field_shares: RealArray
    """`Controls.field_shares` at the last refresh."""

    def __init__(
        self,
        problem: Problem,
        utilities: Sequence[Utility],
        mean: ComplexArray,
        row_tolerance: float,
        pieces: Pieces | None = None,
    ) -> None:
        pieces = pieces or pieces_for(problem)
        served = np.array([np.flatnonzero(utility.powers) for utility in utilities])
        receivers = pieces.receivers(problem, utilities) if pieces.receivers else served
        super().__init__(problem, served, mean, receivers)
        self.subcarriers = pieces.subcarriers(self, row_tolerance)
        self.weighting = pieces.weighting(self, self.subcarriers)
        self.feed = pieces.feed(self, self.subcarriers)
        self.set_utilities(utilities)

    def set_utilities(self, utilities: Sequence[Utility]) -> None:
        """Take on a new utility for each run, with the same served users."""
        self.utilities = utilities
        self.weighting.set_utilities(self, utilities)
        self._feed_anew()

    def adapt(self) -> None:
        """Move the utilities towards those that suit the current beliefs, if the weighting offers any."""
        adapted = self.weighting.adapted_utilities(self)
        if adapted is not None:
            self.set_utilities(adapted)

    def adjusted(self, schedule: scheduling.Schedule) -> scheduling.Schedule:
        """A schedule that was tuned at one frequency, changed to suit these runs."""
        return self.subcarriers.adjusted(schedule)

    def advance(self, timetable: Timetable) -> None:
        """Make one iteration for each entry of a timetable, or fewer if the beliefs settle."""
        for entry in map(Entry._make, timetable.tolist()):
            if entry.may_stop and self.mean_variance < SETTLED_VARIANCE:
                return
            self.take(entry)

    def take(self, entry: Entry) -> None:
        """Make the iteration that one entry of a timetable describes."""
        self.step(entry.controls, bool(entry.refreshes))

    def _feed_anew(self) -> None:
        """Feed the streams at the weighting's powers, and tell the pieces the new scale of the waves."""
        self.feed_streams(self.feed.unit_waves(self.problem.stack), self.weighting.powers)
        self.subcarriers.load_feed(self, self.feed)
        self.weighting.set_noise(self)

    def forward(self) -> None:
        self.subcarriers.forward(self)

    def refresh(self, controls: scheduling.Controls) -> None:
        """Step 3. This variant reads the controls here only."""
        if self.feed.moves:  # its moves have changed the energy that reaches the first layer
            self._feed_anew()
            self.forward()
        controls = self.feed.adjusted(controls)
        self._field_shares = controls.field_shares
        np.multiply(self.start, controls.anchor, out=self.prior)
        self.subcarriers.update_row_paths(self)
        weights = self.weighting.weights(self, controls)
        self.subcarriers.refresh(self, weights, controls)
        self.feed.refresh(self, self.weighting.user_weights, controls)

    def update_duals(self, controls: scheduling.Controls) -> None:
        self.subcarriers.update_duals(self)

    def backward(self, controls: scheduling.Controls) -> None:
        self.subcarriers.backward(self)

    def update_fields(self, controls: scheduling.Controls) -> None:
        """Step 6. A feed that moves takes its step along with the atoms."""
        arriving, returning = self.subcarriers.message_factors
        diagonal_kernels.update_fields(
            arriving,
            returning,
            self.messages,
            self.layer_scales,
            self.prior,
            self.curvature,
            self.mean,
            self._field_shares,
            self.fields,
        )
        if self.feed.moves:
            self.feed.update(self)
