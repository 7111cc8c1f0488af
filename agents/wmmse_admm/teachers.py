"""The two ways in which the paper's optimiser labels states for imitation learning.

A teacher is shown an episode, and answers with the configuration that it would set next. Both teachers here work on
the paper's WMMSE surrogate, for the users on the episode's shortlist. Both inflate the noise, since at the true SNR
the surrogate asks for almost no change (see `expert.py`).

`next_iterate`, which is `--teacher wmmse-admm:labels=iterates`, runs one outer iteration of Algorithm 1.

`single_atom_step`, which is the default, is NOT Algorithm 1: with codes it never runs ADMM. ADMM moves a whole layer at
once, and an atom's own features predict that badly. So this teacher moves a scheduled share of the atoms. It ranks
them by how much each alone lowers the surrogate, plus a bonus from its past gradients, so a move can also raise the
surrogate. Its pupils are the better ones. docs/learning.md has the figures for both.
"""

from typing import NamedTuple

import numpy as np

from agents.wmmse_admm.fast import PlainWmmseAdmm, by_subcarrier
from agents.wmmse_admm.surrogate import single_atom_decreases
from sim_env.envs.episode import Episode
from sim_env.numerics.arrays import Configuration, RealArray
from sim_env.physics.forward import SystemPass
from sim_env.physics.sensitivity import code_steps
from sim_env.system.problem import Problem

SINGLE_ATOM = "single-atom"
"""The value of the option `labels` for `single_atom_step`."""
ITERATES = "iterates"
"""The value of the option `labels` for `next_iterate`."""


class _State(NamedTuple):
    """What a teacher reads from an episode."""

    forward: SystemPass
    """The forward pass of the current configuration."""
    powers: RealArray
    """The powers that serve the shortlist, in watts, shape (K,). For the sum rate they are equal among its users."""
    progress: float
    """The share of the episode's steps that have been taken."""

    @property
    def serves_one_user(self) -> bool:
        """Whether only one user has power."""
        return bool(np.count_nonzero(self.powers) == 1)


def _state_of(episode: Episode, problem: Problem) -> _State:
    """An episode's state on the problem that the teacher solves: its own, or a simpler one in its place."""
    assert episode.shortlist is not None, "a teacher needs an episode with sensitivity=True"
    score = episode.score if problem is episode.problem else problem.evaluate(episode.configuration)
    powers = problem.objective.group_utility(score, episode.shortlist).powers
    return _State(score.forward, powers, episode.steps / episode.scenario.episode_steps)


def _geometric(ends: tuple[float, float], progress: float) -> float:
    """The value that runs geometrically from the first end at progress 0 to the second at progress 1."""
    first, last = ends
    return first * (last / first) ** progress


# Algorithm 1's own iterates.

ITERATES_SNR_CAP = 0.01
"""The cap on the best user's SNR, as a power ratio, under which `next_iterate` runs.

The expert's continuation starts at the same cap. On training drops, higher or rising caps gave worse pupils.
"""


def next_iterate(optimiser: PlainWmmseAdmm, episode: Episode, problem: Problem) -> Configuration:
    """The next iterate of Algorithm 1: lines 3 to 14, once, from the episode's current configuration.

    The iteration is complete, with its power step and with ADMM on every layer. It differs from one of a plain run in
    its inputs only. An episode holds no amplitudes p, so it starts from the powers that serve the shortlist. The noise
    is inflated to `ITERATES_SNR_CAP`. And β is `tr(B)/N`, as always at such a low SNR.

    Args:
        optimiser: The fast form of Algorithm 1.
        episode: It must have a shortlist.
        problem: The episode's problem, or a simpler one that the optimiser solves in its place.

    Returns:
        Shape (L, N).
    """
    state = _state_of(episode, problem)
    configuration, _ = optimiser.outer_iteration(problem, state.forward, state.powers, ITERATES_SNR_CAP)
    return configuration


# Single-atom steps on the surrogate.


class Schedule(NamedTuple):
    """The settings of `single_atom_step`. Each runs geometrically over an episode, from its first value to its last."""

    snr_cap: tuple[float, float]
    """The cap on the best user's SNR, as a power ratio."""
    moving_share: tuple[float, float]
    """The share of the atoms that move in one step."""
    carry_weight: tuple[float, float]
    """The weight of each atom's `CarriedGradient`."""

    def at(self, progress: float) -> tuple[float, ...]:
        """The SNR cap, the moving share and the carry weight, once this share of the episode has passed."""
        return tuple(_geometric(ends, progress) for ends in self)


GROUP_SCHEDULE = Schedule(snr_cap=(0.5, 2000), moving_share=(0.08, 0.007), carry_weight=(0.5, 0.2))
"""The schedule for a shortlist of several users. It was tuned on training drops."""
LONE_USER_SCHEDULE = Schedule(snr_cap=(0.01, 0.01), moving_share=(0.6, 0.06), carry_weight=(2.5, 0.08))
"""The schedule for one user, tuned likewise. With no interference to cancel, it can stay at a low SNR throughout."""
_CARRY_DECAY = 0.87
"""The share of a `CarriedGradient` that is left after one step."""


class CarriedGradient(NamedTuple):
    """For each atom, a decaying sum of the surrogate's gradient along its phase since the atom last moved.

    A gradient may be too small to pay for a whole code. If it keeps its sign, it adds up here until the atom moves,
    much as the residual adds up in ADMM's dual variable.
    """

    episode: Episode
    """The episode that it belongs to."""
    codes: Configuration
    """The codes at the last step that was added, shape (L, N)."""
    total: RealArray
    """The sum, shape (L, N). It is positive where a higher phase lowers the surrogate."""


def _carried_on(carried: CarriedGradient | None, episode: Episode, gradient: RealArray) -> CarriedGradient:
    """Add the gradient of one step. The sum starts afresh in a new episode, and for each atom that has moved."""
    total = gradient
    if carried is not None and carried.episode is episode:
        has_stayed = carried.codes == episode.configuration
        total = gradient + _CARRY_DECAY * carried.total * has_stayed
    return CarriedGradient(episode, episode.configuration, total)


def single_atom_step(
    optimiser: PlainWmmseAdmm, episode: Episode, problem: Problem, carried: CarriedGradient | None
) -> tuple[Configuration, CarriedGradient | None]:
    """A small step on the WMMSE surrogate, at the powers that serve the shortlist.

    For each atom and each other code, it computes exactly how far the objective of (21) falls if that atom alone
    changes, and adds a bonus along the atom's `CarriedGradient`. The schedule's share of the atoms, those with the
    largest such merit, move to their best codes.

    Continuous phases have no codes to try. There the step is an outer iteration of Algorithm 1 with the powers held.

    Args:
        optimiser: The fast form of Algorithm 1, for continuous phases.
        episode: It must have a shortlist.
        problem: The episode's problem, or a simpler one that the optimiser solves in its place.
        carried: What the previous call returned, or None at the first.

    Returns:
        The next configuration, shape (L, N), and what to pass as `carried` next time.
    """
    state = _state_of(episode, problem)
    schedule = LONE_USER_SCHEDULE if state.serves_one_user else GROUP_SCHEDULE
    snr_cap, moving_share, carry_weight = schedule.at(state.progress)
    levels = problem.atoms.levels
    if levels is None:
        phases, _ = optimiser.outer_iteration(problem, state.forward, state.powers, snr_cap, hold_powers=True)
        return phases, carried

    # The last axis is the shift of an atom's code, from 1 to levels − 1. So its ends are one code up and one down.
    steps = code_steps(problem.atoms.responses)[episode.configuration, 1:]
    at_subcarriers = [
        single_atom_decreases(scorer, forward, powers, snr_cap, steps)
        for scorer, forward, powers in by_subcarrier(problem, state.forward, state.powers)
    ]
    decreases = np.sum(at_subcarriers, axis=0)
    gradient = (decreases[..., 0] - decreases[..., -1]) / 2
    carried = _carried_on(carried, episode, gradient)
    merits = decreases + carry_weight * carried.total[..., None] * steps.imag

    best_merits = merits.max(axis=2)
    best_shifts = 1 + merits.argmax(axis=2)
    is_moving = best_merits >= np.quantile(best_merits, 1 - moving_share)
    return (episode.configuration + is_moving * best_shifts) % levels, carried
