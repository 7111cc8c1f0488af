"""Whole runs of the diagonal variant, from their first beliefs to a configuration.

Runs that serve equally many users form a batch, which spreads Python's overhead over them. In a large stack each run is
a batch of its own, and they go side by side on the cores.
"""

import concurrent.futures
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.message_passing import tuning
from agents.message_passing.diagonal import DiagonalIteration
from agents.message_passing.fused.corrections import Networks
from agents.message_passing.fused.run import FusedRuns, can_be_fused
from agents.message_passing.iteration import SETTLED_VARIANCE
from agents.message_passing.momentum import MomentumIteration
from agents.message_passing.scheduling import Schedule
from agents.message_passing.timetable import Timetable, timetable_of
from sim_env.numerics.arrays import ComplexArray, Configuration, IntArray
from sim_env.numerics.blas import SMALL_MATRIX, SmallMatrices, blas_threads
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem

ROW_TOLERANCE = 1e-4
"""Rows below this share of a receiver's strongest eigenvalue are dropped. It grows with the root of a stack's size."""
REFRESHES = 24
"""The number of refreshes in a run, as far as the limits on their interval allow."""
MIN_REFRESH_INTERVAL = 2
"""The fewest iterations from one refresh to the next."""
MAX_REFRESH_INTERVAL = 16
"""The most iterations from one refresh to the next."""


def refresh_interval(iterations: int, refreshes: int = REFRESHES, shortest: int = MIN_REFRESH_INTERVAL) -> int:
    """The iterations from one refresh to the next, which give a run of this length about so many refreshes."""
    return min(max(shortest, iterations // refreshes), MAX_REFRESH_INTERVAL)


class Batch(NamedTuple):
    """What a `Rule` is told about a batch of runs."""

    problem: Problem
    """The drop."""
    groups: IntArray
    """The users whom each run serves, shape (B, S)."""
    steps: tuning.Law
    """How far the system is from the default one, as `tuning.steps_from_default` counts it."""
    iterations: int
    """The length of the runs."""
    switch_cost: float
    """What the objective loses for each atom that leaves its starting code."""


class Rule:
    """What controls the iteration. This one follows the tuned schedule, and `unfolded` has a learned one."""

    def networks(self, batch: Batch) -> Networks | None:
        """The networks that correct steps 4 and 6 of a batch, or None for the plain steps.

        A rule with networks gets the last four fields of its timetable followed too. Where the problem cannot be fused,
        those fields are all that it gets, and the networks are left out.
        """
        return None

    def timetable(self, batch: Batch, schedule: Schedule) -> Timetable:
        """The timetable of a batch, from the tuned schedule for its system."""
        iterations = batch.iterations
        interval = refresh_interval(iterations)
        last_refreshes = np.arange(iterations) // interval * interval  # the controls hold from one to the next
        progress = np.minimum(last_refreshes / max(1, iterations - interval), 1.0)
        return timetable_of(schedule, progress, interval, switch_cost=batch.switch_cost)


TUNED_RULE = Rule()
"""The rule of `message-passing`."""


def _started(
    problem: Problem, utilities: Sequence[Utility], means: ComplexArray, networks: Networks | None
) -> FusedRuns | DiagonalIteration:
    """A run for each utility, in the fastest form that serves the problem. The means have the shape (B, L, N)."""
    row_tolerance = ROW_TOLERANCE * max(1.0, tuning.relative_size(problem)) ** 0.5
    if can_be_fused(problem):
        return FusedRuns(problem, utilities, means, row_tolerance, networks)
    if networks is None:
        return DiagonalIteration(problem, utilities, means, row_tolerance)
    return MomentumIteration(problem, utilities, means, row_tolerance)


def run_batch(
    problem: Problem,
    utilities: Sequence[Utility],
    start: ComplexArray,
    schedule: Schedule,
    iterations: int,
    switch_cost: float = 0.0,
    rule: Rule = TUNED_RULE,
) -> Configuration:
    """Make one run for each utility, in one batch.

    Args:
        problem: The drop.
        utilities: What each run maximises. All serve equally many users.
        start: The phasors to which the first beliefs lean, of size at most 1. Shape (B, L, N).
        schedule: The schedule at the default size.
        iterations: The length of the runs. They end earlier if their beliefs settle.
        switch_cost: What the objective loses for each atom that leaves its starting code.
        rule: What controls the iteration.

    Returns:
        The likeliest configuration of each run, shape (B, L, N).
    """
    groups = np.array([np.flatnonzero(utility.powers) for utility in utilities])
    batch = Batch(problem, groups, tuning.steps_from_default(problem, groups), iterations, switch_cost)
    runs = _started(problem, utilities, min(schedule.start_size, 1.0) * start, rule.networks(batch))
    timetable = rule.timetable(batch, runs.adjusted(tuning.scaled(schedule, batch.steps, tuning.LAWS)))

    done = 0
    adaptations = () if problem.objective.selects_users else np.flatnonzero(timetable["adapts"]).tolist()
    for adaptation in adaptations:
        runs.advance(timetable[done:adaptation])
        done = adaptation
        if timetable["may_stop"][done] and runs.mean_variance < SETTLED_VARIANCE:
            break
        runs.adapt()
    runs.advance(timetable[done:])
    return runs.likeliest()


def _batches_by_group_size(utilities: Sequence[Utility]) -> list[list[int]]:
    """The indices of the utilities, gathered by the number of users that they serve."""
    batches: dict[int, list[int]] = {}
    for index, utility in enumerate(utilities):
        batches.setdefault(int(np.count_nonzero(utility.powers)), []).append(index)
    return list(batches.values())


def run_all(
    problem: Problem,
    utilities: Sequence[Utility],
    schedule: Schedule,
    iterations: int,
    rng: np.random.Generator,
    rule: Rule = TUNED_RULE,
) -> list[Configuration]:
    """Make one run from random beliefs for each utility. The results do not depend on the number of cores.

    Args:
        problem: The drop.
        utilities: What each run maximises, as `utility_for_group` gives it.
        schedule: The schedule at the default size.
        iterations: The length of each run.
        rng: The source of the first beliefs.
        rule: What controls the iteration.

    Returns:
        The configuration that each run reaches, shape (L, N), in the order of the utilities.
    """
    starts = np.exp(2j * np.pi * rng.random((len(utilities), *problem.shape)))
    if problem.stack.atoms > SMALL_MATRIX:
        batches = [[index] for index in range(len(utilities))]
        threads = min(blas_threads(), len(batches))
    else:
        batches = _batches_by_group_size(utilities)
        threads = 1

    def run(batch: list[int]) -> Configuration:
        with SmallMatrices(0):  # again, since a limit on BLAS can belong to the thread that set it
            in_batch = [utilities[index] for index in batch]
            return run_batch(problem, in_batch, starts[batch], schedule, iterations, rule=rule)

    with SmallMatrices(0), concurrent.futures.ThreadPoolExecutor(threads) as pool:
        found = list(pool.map(run, batches) if threads > 1 else map(run, batches))
    by_index = dict(zip(itertools.chain(*batches), itertools.chain(*found), strict=True))
    return [by_index[index] for index in range(len(utilities))]


def follow(
    problem: Problem, utility: Utility, current: Configuration, schedule: Schedule, iterations: int, switch_cost: float
) -> Configuration:
    """Make one run whose beliefs start at the current configuration, and are anchored there by the switching cost.

    Args:
        problem: The drop.
        utility: What the run maximises, as the objective's `linearised_utility` gives it.
        current: The configuration to start from, shape (L, N).
        schedule: The schedule at the default size.
        iterations: The length of the run.
        switch_cost: What the objective loses for each atom that changes its code. At 0 there is no anchor.

    Returns:
        The configuration that the run reaches, shape (L, N).
    """
    start = problem.atoms.phasors(current[None]) / abs(problem.atoms.responses).max()
    return run_batch(problem, [utility], start, schedule, iterations, switch_cost)[0]
