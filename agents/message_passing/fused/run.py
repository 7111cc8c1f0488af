"""`FusedRuns`, which sets runs up for the loop of `steps.py` and reads their results, and `can_be_fused`."""

import weakref
from collections.abc import Sequence
from typing import cast

import numpy as np

from agents.message_passing import iteration
from agents.message_passing.assembly import PAPERS_PIECES, pieces_for
from agents.message_passing.closed_form import adapted_utilities, weights_and_powers
from agents.message_passing.distributions import LEAST_VARIANCE, TINY
from agents.message_passing.fused.arrays import AtomState, RowState, System, Waves, each_run
from agents.message_passing.fused.corrections import Networks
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
"""Above this `layer_cost`, BLAS or the FFT is faster. It admits 16 × 16 atoms in free space, and 157 with any W."""


def can_be_fused(problem: Problem) -> bool:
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
    from_rows = lanes.zeros(rows, 2, layout.slots)
    layout.place(np.concatenate(blocks), from_rows)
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


class FusedRuns:
    """A batch of runs in the fused form. `batch.py` uses it as it uses a `DiagonalIteration`.

    The runs are set up together, and then go through a timetable one after the other. Each stops when it has settled.

    Args:
        problem: A drop that `can_be_fused`.
        utilities: What each run maximises. A run serves the users to whom its utility gives power, and all runs must
            serve equally many.
        mean: The means to start from, shape (B, L, N).
        row_tolerance: Rows of a user's factor below this share of its strongest eigenvalue are dropped.
        networks: The networks that correct steps 4 and 6, or None for the plain steps.
    """

    def __init__(
        self,
        problem: Problem,
        utilities: Sequence[Utility],
        mean: ComplexArray,
        row_tolerance: float,
        networks: Networks | None = None,
    ) -> None:
        layout = layout_of(problem.stack)
        self._problem = problem
        self._networks = networks
        self._layout = layout
        self._served = np.array([np.flatnonzero(utility.powers) for utility in utilities])
        self._systems = [_system(problem, layout, served, row_tolerance) for served in self._served]

        runs, streams = self._served.shape
        layers = problem.stack.layers
        most_rows = max(len(system.row_owner) for system in self._systems)
        self._atoms = AtomState.zeros(runs, layers, layout.slots)
        self._rows = RowState.zeros(runs, streams, most_rows)
        self._waves = Waves.zeros(runs, streams, layers, layout.slots)
        by_run = zip(self._systems, each_run(self._atoms), each_run(self._rows), each_run(self._waves), strict=True)
        self._by_run = list(by_run)

        variance = np.maximum(1 - squared(mean), LEAST_VARIANCE)
        self._mean_variances = variance.mean(axis=(1, 2)).tolist()
        self._atoms.variance[..., layout.slot_of_atom] = variance
        layout.place(mean, self._atoms.mean)
        layout.place(mean / (abs(mean) + TINY), self._atoms.start)
        self._set_utilities(cast("Sequence[RateUtility]", utilities))

    @property
    def mean(self) -> ComplexArray:
        """The means m, shape (B, L, N)."""
        return lanes.joined(self._atoms.mean)[..., self._layout.slot_of_atom]

    @property
    def mean_variance(self) -> float:
        """The mean of v over the atoms, in the run that is furthest from settled."""
        return max(self._mean_variances)

    def _set_utilities(self, utilities: Sequence[RateUtility]) -> None:
        """Feed each run's streams at its utility's powers, and take on its user weights."""
        self._utilities = utilities
        problem = self._problem
        user_weights, powers = weights_and_powers(utilities, self._served)
        waves, log_noise = iteration.scaled_feed(problem, problem.stack.feed[self._served], powers, self._served)
        self._layout.place(waves, self._waves.arriving[:, :, 0])
        self._rows.noise[:] = np.exp(log_noise.clip(*iteration.LOG_NOISE_RANGE))
        self._rows.user_weights[:] = user_weights

    def adapt(self) -> None:
        """Move the utilities towards those that suit the current beliefs."""
        self._set_utilities(adapted_utilities(self._problem, self._utilities, iteration.soft_phasors_of(self.mean)))

    def adjusted(self, schedule: Schedule) -> Schedule:
        """The schedule as it is, since there is one subcarrier."""
        return schedule

    def advance(self, timetable: Timetable) -> None:
        """Make one iteration for each entry of a timetable, or fewer if the beliefs settle."""
        for run, arrays in enumerate(self._by_run):
            self._mean_variances[run] = advance(*arrays, timetable, self._networks, self._mean_variances[run])

    def likeliest(self) -> Configuration:
        """Each atom's likeliest code, or its likeliest phase in radians if phases are continuous. Shape (B, L, N)."""
        atoms = self._atoms
        in_slots = np.array([atoms.field[:, :, 0], atoms.field[:, :, 1], atoms.gain_field])
        fields = in_slots.take(self._layout.slot_of_atom, axis=-1)
        configuration = iteration.likeliest_of(self._problem, fields.reshape(3, -1), self._systems[0].codes)
        return configuration.reshape(fields.shape[1:])
