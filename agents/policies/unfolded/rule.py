"""`LearnedRule`: how the weights of the unfolded policy control a batch of runs."""

import functools
import math

import numpy as np

from agents.message_passing.batch import ROW_TOLERANCE, Batch, Rule, refresh_interval
from agents.message_passing.fused.corrections import Networks
from agents.message_passing.fused.run import can_be_fused
from agents.message_passing.rows import strong_rank
from agents.message_passing.scheduling import Schedule
from agents.message_passing.timetable import Timetable, timetable_of
from agents.policies.unfolded.weights import EVERYONE, FACTORS, GROUP, KNOTS, LONE, TERMS, Traits
from agents.runs.aliases import Arrays
from sim_env.numerics.arrays import RealArray
from sim_env.system.problem import Problem

REFRESHES = 20
"""The number of refreshes in a run, as far as the limits on their interval allow.

This and the next are a little sparser than for `message-passing`, since refreshes are much of a short run's time.
"""
MIN_REFRESH_INTERVAL = 3
"""The fewest iterations from one refresh to the next."""
_USUAL_LENGTH = 96
"""The iterations of the run whose `Traits.shortness` is 0."""
_USUAL_RANK = 7
"""The rank whose `Traits.rank` is 0."""
_LEAST_TRAITS = Traits(constant=1, shortness=-1, atoms=-1.5, layers=-1.5, users=-1, codes=-1, snr=0, rank=-1)
"""A lower trait counts as this, so that the learned laws are not taken far beyond the systems that they know."""
_MOST_TRAITS = Traits(constant=1, shortness=2, atoms=1.5, layers=1, users=1, codes=1, snr=1.5, rank=0.5)
"""A higher trait counts as this."""
_MOST_MOMENTUM_DECAY = 0.98
"""The limit on `Entry.momentum_decay`. Above 1 the drift would grow without end."""


def kind_of_run(problem: Problem, streams: int) -> str:
    """Which of the `RUN_KINDS` a run is, from its problem and the number of users whom it serves."""
    if streams == 1 and problem.objective.is_compiled:
        return LONE
    return GROUP if problem.objective.selects_users else EVERYONE


def traits_of(batch: Batch) -> RealArray:
    """The `Traits` of a batch, within their limits. Shape (traits,)."""
    ranks = [strong_rank(batch.problem, user, ROW_TOLERANCE) for user in batch.groups.ravel().tolist()]
    traits = Traits(
        constant=1,
        shortness=2 * math.sqrt(_USUAL_LENGTH / batch.iterations) - 2,
        atoms=batch.steps.atoms,
        layers=batch.steps.layers,
        users=batch.steps.users,
        codes=batch.steps.codes,
        snr=batch.steps.snr,
        rank=math.log2(sum(ranks) / len(ranks) / _USUAL_RANK) / 3,
    )
    return np.minimum(np.maximum(traits, _LEAST_TRAITS), _MOST_TRAITS)


@functools.lru_cache(maxsize=512)
def _progress_and_basis(iterations: int) -> tuple[RealArray, RealArray]:
    """Each iteration's progress from 0 to 1, and the shares of the knots in it. The latter is (iterations, knots)."""
    progress = np.linspace(0, 1, iterations)
    distances = abs((KNOTS - 1) * progress[:, None] - np.arange(KNOTS))
    return progress, np.maximum(1 - distances, 0)


_KNOT_SLOPES = np.linspace(-1, 1, KNOTS)[:, None]
"""What a law's slope adds at each knot."""


class LearnedRule(Rule):
    """The tuned schedule with learned corrections, and the two networks. `Rule` describes each method.

    Args:
        weights: The arrays that `weights.py` describes.
    """

    def __init__(self, weights: Arrays) -> None:
        self._weights = weights

    def _array(self, batch: Batch, name: str) -> RealArray:
        """One array of the set for a batch's kind of run."""
        return self._weights[f"{kind_of_run(batch.problem, batch.groups.shape[1])}/{name}"]

    def networks(self, batch: Batch) -> Networks:
        return Networks._make(np.ascontiguousarray(self._array(batch, name), np.float32) for name in Networks._fields)

    def timetable(self, batch: Batch, schedule: Schedule) -> Timetable:
        interval = refresh_interval(batch.iterations, REFRESHES, MIN_REFRESH_INTERVAL)
        progress, basis = _progress_and_basis(batch.iterations)
        timetable = timetable_of(schedule, progress, interval, switch_cost=batch.switch_cost)

        knots = self._array(batch, "knots")
        laws = self._array(batch, "laws")
        if can_be_fused(batch.problem):
            knots = knots + self._array(batch, "network_knots")
            laws = laws + self._array(batch, "network_laws")
        shift, slope = traits_of(batch) @ laws.swapaxes(0, 1)
        corrections = (basis @ (knots + shift + _KNOT_SLOPES * slope)).T
        for name, factors in zip(FACTORS, np.exp(corrections[: len(FACTORS)]), strict=True):
            timetable[name] *= factors
        for name, terms in zip(TERMS, corrections[len(FACTORS) :], strict=True):
            timetable[name] += terms
        timetable["momentum_decay"] = timetable["momentum_decay"].clip(0, _MOST_MOMENTUM_DECAY)
        return timetable
