"""`FusedRun`, which sets a run up for the loop of `steps.py` and reads its result, and the problems that it serves."""

import weakref
from typing import cast

import numpy as np

from agents.message_passing import iteration
from agents.message_passing.assembly import PAPERS_PIECES, pieces_for
from agents.message_passing.closed_form import adapted_utility
from agents.message_passing.corrections import Networks
from agents.message_passing.distributions import LEAST_VARIANCE, TINY
from agents.message_passing.fused.arrays import AtomState, RowState, System, Waves
from agents.message_passing.fused.layout import Layout, layer_cost, layout_of
from agents.message_passing.fused.steps import advance
from agents.message_passing.rows import strong_rows
from agents.message_passing.scheduling import Schedule
from agents.message_passing.timetable import Timetable
from sim_env.numerics import lanes
from sim_env.numerics.arrays import ComplexArray, Configuration, IntArray, squared
from sim_env.rates.utilities import RateUtility, Utility
from sim_env.system.problem import Problem

MAX_LAYER_COST = 30_000
"""Above this `layer_cost`, BLAS or the FFT is faster. It admits 16 × 16 atoms in free space, or 144 with any W."""


def serves(problem: Problem) -> bool:
    """Whether the fused form serves a problem. It needs the paper's pieces, no scattering, and a small stack."""
    if pieces_for(problem) != PAPERS_PIECES or problem.atoms.errors.scatters:
        return False
    return layer_cost(problem.stack) <= MAX_LAYER_COST


def _new_system(problem: Problem, layout: Layout, served: IntArray, row_tolerance: float) -> System:
    """The `System` for a group of users."""
    stack = problem.stack
    blocks = [strong_rows(problem, user, row_tolerance, stack.atoms) for user in served]
    row_owner = np.repeat(np.arange(len(served)), [len(block) for block in blocks])
    rows = len(row_owner)
    from_rows = layout.in_slots(np.concatenate(blocks))
    to_rows = lanes.zeros(layout.slots, 2, lanes.padded(rows))
    to_rows[..., :rows] = from_rows.T
    own_rows = lanes.zeros(len(served), lanes.padded(rows))
    own_rows[row_owner, np.arange(rows)] = 1
    return System(
        gaps=layout.gaps,
        gap_norm=float(stack.norm),
        occupied=layout.occupied,
        atoms=int(stack.atoms),
        codes=iteration.code_table(problem),
        to_rows=to_rows,
        from_rows=from_rows,
        row_owner=row_owner,
        own_rows=own_rows,
    )


_SYSTEMS: "weakref.WeakKeyDictionary[Problem, dict[tuple[float, ...], System]]" = weakref.WeakKeyDictionary()
"""The systems so far, by their problem, and then by their row tolerance and their users."""


def _system(problem: Problem, layout: Layout, served: IntArray, row_tolerance: float) -> System:
    """The `System` for a group of users, which is made only once."""
    systems = _SYSTEMS.setdefault(problem, {})
    key = row_tolerance, *served.tolist()
    if key not in systems:
        systems[key] = _new_system(problem, layout, served, row_tolerance)
    return systems[key]


class FusedRun:
    """One run in the fused form. Its methods do what those of a `DiagonalIteration` with one run do.

    Args:
        problem: A drop that the fused form `serves`.
        utility: What the run maximises. The run serves the users to whom it gives power.
        mean: The means to start from, shape (L, N).
        row_tolerance: Rows of a user's factor below this share of its strongest eigenvalue are dropped.
        networks: The networks that correct steps 4 and 6, or None for the plain steps.

    Attributes:
        mean_variance: The mean of v over all atoms.
    """

    def __init__(
        self,
        problem: Problem,
        utility: Utility,
        mean: ComplexArray,
        row_tolerance: float,
        networks: Networks | None = None,
    ) -> None:
        self._problem = problem
        self._networks = networks
        self._layout = layout_of(problem.stack)
        self._served = np.flatnonzero(utility.powers)
        self._system = _system(problem, self._layout, self._served, row_tolerance)

        streams = len(self._served)
        layers = problem.stack.layers
        self._rows = RowState.zeros(streams, len(self._system.row_owner))
        self._waves = Waves.zeros(streams, layers, self._layout.slots)
        self._atoms = AtomState.zeros(layers, self._layout.slots)

        variance = np.maximum(1 - squared(mean), LEAST_VARIANCE)
        self.mean_variance = float(variance.mean())
        self._atoms.variance[:, self._layout.slot_of_atom] = variance
        self._atoms.mean[:] = self._layout.in_slots(mean)
        self._atoms.start[:] = self._layout.in_slots(mean / (abs(mean) + TINY))
        self._set_utility(cast(RateUtility, utility))

    @property
    def mean(self) -> ComplexArray:
        """The means m, shape (L, N)."""
        return lanes.joined(self._atoms.mean)[:, self._layout.slot_of_atom]

    def _set_utility(self, utility: RateUtility) -> None:
        """Feed the streams at a utility's powers, and take on its user weights."""
        self._utility = utility
        served = self._served
        unit_waves = self._problem.stack.feed[served]
        waves, log_noise = iteration.scaled_feed(self._problem, unit_waves, utility.powers[served], served)
        self._waves.arriving[:, 0] = self._layout.in_slots(waves)
        self._rows.noise[:] = np.exp(log_noise.clip(*iteration.LOG_NOISE_RANGE))
        self._rows.user_weights[:] = np.maximum(utility.weights[served], iteration.LEAST_USER_WEIGHT)

    def adapt(self) -> None:
        """Move the utility towards the one that suits the current beliefs."""
        self._set_utility(adapted_utility(self._problem, self._utility, iteration.soft_phasors_of(self.mean)))

    def adjusted(self, schedule: Schedule) -> Schedule:
        """The schedule as it is, since there is one subcarrier."""
        return schedule

    def advance(self, timetable: Timetable) -> None:
        """Make one iteration for each entry of a timetable, or fewer if the beliefs settle."""
        self.mean_variance = advance(
            self._system, self._atoms, self._rows, self._waves, timetable, self._networks, self.mean_variance
        )

    def likeliest(self) -> Configuration:
        """Each atom's likeliest code, or its likeliest phase in radians if phases are continuous. Shape (1, L, N)."""
        atoms = self._atoms
        fields = np.array([atoms.field[:, 0], atoms.field[:, 1], atoms.gain_field])[..., self._layout.slot_of_atom]
        configuration = iteration.likeliest_of(self._problem, fields.reshape(3, -1), self._system.codes)
        return configuration.reshape(1, *self._problem.shape)
