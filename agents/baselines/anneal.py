"""The baseline `anneal`: simulated annealing. Its results never change, so all agents can be measured by it.

Annealing for a group of users at equal powers works well, but the best group is not known beforehand. So for the sum
rate this is a multi-start search: many groups get a short screening run, and the best of them get longer refinement
runs. Under a fair objective there is one long run for all users.

This file decides which runs are made and how long they are. `annealer.py` has the runs and their temperatures.
"""

from typing import NamedTuple

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from agents.baselines.annealer import Annealer, schedule_for
from agents.baselines.gradient import polish, relax
from sim_env.errors import require_real
from sim_env.numerics.arrays import Configuration, IntArray
from sim_env.numerics.blas import SmallMatrices
from sim_env.search import guidance
from sim_env.settings.scenario import OBJECTIVES
from sim_env.system.problem import Problem

ROUNDS = ((30, 8), (120, 4), (600, 2))
"""For each round of the multi-start search: the sweeps of each run at an effort of 1, and the number of groups.

The first round is the screening. Its number counts the best-ranked groups of several users, to which
`_groups_to_screen` adds others. Each later round refines that many of the best runs of the round before.
"""
_EFFORT_RANGE = (1e-3, 1e4)
"""The least and the greatest value of the option `effort`."""
_FEWEST_SWEEPS = 2
"""No run is shorter than this, however low the effort or large the stack."""


class Budget(NamedTuple):
    """How `anneal` spends its time at an effort of 1. All values were found on training drops."""

    fair_sweeps: int = 2000
    """The sweeps of the one run under a fair objective."""
    ascent_iterations: int = 150
    """The iterations of L-BFGS in the gradient ascent that gives a long run its start."""
    polish_iterations: int = 300
    """The iterations of L-BFGS in the last ascent, for continuous phases."""
    full_cost: int = 8 * 100**2
    """The largest L N² at which a stack gets all of its sweeps. A sweep costs about that many operations."""
    cost_power: float = 0.85
    """Above `full_cost`, the number of sweeps falls with this power of L N²."""
    extra_sizes: int = 2
    """The ranking of groups may be wrong, so groups with up to this many more users than its best are screened too."""
    group_bonus: float = 0.015
    """When runs are compared, each user after the first adds this share, since groups gain more from a longer run."""
    bonus_users: int = 3
    """The most users for whom that bonus is given."""
    tiny_atoms: int = 20
    """A stack with at most this many atoms in all is *tiny*. It has many local optima, and so gets many restarts."""
    tiny_runs: int = 400
    """The number of those restarts."""
    tiny_sweeps: int = 30
    """The sweeps of each restart."""
    tiny_fair_sweeps: int = 5
    """The sweeps of each restart under a fair objective."""
    tiny_temperature_decades: tuple[float, float] = (-1, 0.7)
    """The range from which each restart draws log10 of the factor on its temperatures."""
    tracking_sweeps: int = 60
    """The sweeps of each run in tracking."""
    tracking_groups: int = 3
    """The number of best-ranked groups that get a run in tracking, besides the users who are served now."""
    tracking_cooling: float = 0.1
    """The last temperature and boost of such a run, over its first."""
    tracking_scale: float = 0.7
    """The factor on temperature, boost and switching cost in tracking. A change also pays off at later steps."""


BUDGET = Budget()
"""The budget in use."""


class _Run(NamedTuple):
    """The result of one run of the multi-start search."""

    group: IntArray
    """The indices of the users that it served."""
    objective: float
    """The objective that it reached."""
    codes: IntArray
    """The codes that reached it, shape (L, N)."""

    @property
    def promise(self) -> float:
        """The value by which runs are ranked: the objective, with the bonus for a larger group."""
        further_users = min(len(self.group) - 1, BUDGET.bonus_users)
        return self.objective * (1 + BUDGET.group_bonus * further_users)


class Anneal(Solver):
    """Simulated annealing, in which each atom in turn draws its code from a softmax of the exact objective.

    Every user alone and the most promising groups get a short run, and the best of those get longer ones. The result is
    the best configuration met on the way, so it is never worse than a warm start.

    Args:
        seed, mode: As for `Solver`.
        effort: The factor on the number of sweeps, and so on the time.
    """

    abilities = Abilities(objectives=OBJECTIVES, assumes_rising=True, matrices=1, needs_kernels=True, systems=())

    def __init__(self, seed: int | None = None, effort: float = 1.0, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.effort = require_real("effort", effort, *_EFFORT_RANGE)

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Run the multi-start search over groups, or under a fair objective one long run for all users."""
        problem = record.problem
        annealer = Annealer(record, rng)
        if problem.objective.selects_users:
            self._search_groups(annealer)
        else:
            everyone = guidance.groups(problem)[0]
            codes = annealer.start if warm else self._after_ascent(annealer, annealer.start, everyone)
            annealer.serve_everyone(codes, self._scaled(problem, BUDGET.fair_sweeps), 1.0)
        restart_tiny(annealer, self.effort)
        if not problem.atoms.discrete:
            iterations = self._scaled(problem, BUDGET.polish_iterations)
            record.offer(polish(problem, record.configuration, iterations))

    def _search_groups(self, annealer: Annealer) -> None:
        """The multi-start search: screen many groups from the start, and then refine the best runs round by round."""
        problem = annealer.problem
        screening_sweeps, _ = ROUNDS[0]
        runs = [self._run(annealer, group, annealer.start, screening_sweeps) for group in _groups_to_screen(problem)]
        for index, (sweeps, places) in enumerate(ROUNDS[1:]):
            best_runs = sorted(runs, key=lambda run: -run.promise)[:places]
            runs = [self._refined(annealer, run, sweeps, with_ascent=index == 0) for run in best_runs]

    def _refined(self, annealer: Annealer, run: _Run, sweeps: int, with_ascent: bool) -> _Run:
        """A longer run that goes on from an earlier one.

        A single user anneals again at the full temperatures. A larger group anneals at temperatures that suit its
        codes, after a gradient ascent if `with_ascent`.
        """
        if len(run.group) == 1:
            return self._run(annealer, run.group, run.codes, sweeps)
        codes = self._after_ascent(annealer, run.codes, run.group) if with_ascent else run.codes
        return self._run(annealer, run.group, codes, sweeps, annealer.temperature_scale_for(run.group, codes))

    def _run(self, annealer: Annealer, group: IntArray, codes: IntArray, sweeps: int, scale: float = 1.0) -> _Run:
        """One run for a group, of `sweeps` at an effort of 1. `scale` multiplies its temperatures and boosts."""
        objective, best_codes = annealer.serve_group(group, codes, self._scaled(annealer.problem, sweeps), scale, scale)
        return _Run(group, objective, best_codes)

    def _after_ascent(self, annealer: Annealer, codes: IntArray, group: IntArray) -> IntArray:
        """The codes to which a gradient ascent for a group leads. With fine codes or many atoms it beats sweeps."""
        problem = annealer.problem
        phases = codes * (2 * np.pi / annealer.levels)
        configuration = relax(problem, phases, group, self._scaled(problem, BUDGET.ascent_iterations))
        annealer.record.offer(configuration)
        return annealer.codes_of(configuration)

    def _scaled(self, problem: Problem, count: int) -> int:
        """A budget's number of sweeps or iterations, times the effort. A large stack gets fewer of them."""
        cost = problem.stack.layers * problem.stack.atoms**2 / BUDGET.full_cost
        return max(_FEWEST_SWEEPS, round(self.effort * count / max(1.0, cost) ** BUDGET.cost_power))

    def track(self, problem: Problem, current: Configuration) -> Configuration:
        """Follow moving users by short runs from the current configuration, in which each switch costs.

        One run is for the users who are served now, and one for each of the most promising groups.

        Args:
            problem: The drop, after the users have moved.
            current: The configuration that is set now, shape (L, N).

        Returns:
            The result with the best objective less its discounted switching cost, or `current` if none beats it.
        """
        with SmallMatrices(problem.stack.atoms):
            record = Record(problem, current)
            annealer = Annealer(record, self.rng, problem.scenario.switch_cost * BUDGET.tracking_scale)
            utilities = [annealer.objective.smooth_utility(record.score)]
            if problem.objective.selects_users:
                best_groups = guidance.groups(problem)[: BUDGET.tracking_groups]
                utilities += [annealer.objective.equal_power_utility(group) for group in best_groups]
            sweeps = self._scaled(problem, BUDGET.tracking_sweeps)
            cooling = BUDGET.tracking_scale * np.geomspace(1, BUDGET.tracking_cooling, sweeps)

            best = current
            best_value = record.score.objective
            for utility in utilities:
                schedule = schedule_for(problem, int(np.count_nonzero(utility.powers)))
                temperatures = schedule.first_temperature * cooling
                boosts = schedule.first_boost * cooling
                codes = annealer.sweep(utility, annealer.start.copy(), temperatures, boosts)
                # A continuous phase whose code is unchanged keeps its exact value, so that it is no switch.
                candidate = np.where(codes == annealer.start, current, annealer.configuration_of(codes))
                switches = np.count_nonzero(candidate != current)
                value = problem.evaluate(candidate).objective - annealer.switch_cost * switches
                if value > best_value:
                    best = candidate
                    best_value = value
        return best


def _groups_to_screen(problem: Problem) -> list[IntArray]:
    """The groups of the first round: every user alone, the most promising groups, and the best of some other sizes."""
    ranked = guidance.groups(problem)
    singles = [group for group in ranked if len(group) == 1]
    larger = [group for group in ranked if len(group) > 1]
    # There is an upper bound if all users share one covariance. No phases tell such users apart, so groups gain little.
    _, places = ROUNDS[0]
    if problem.upper_bound() is not None:
        places = 0
    favourites = larger[:places]

    favourite_sizes = {len(group) for group in favourites}
    largest_size = max(favourite_sizes, default=0) + BUDGET.extra_sizes
    best_of_size = {len(group): group for group in reversed(larger[places:])}  # a better group overwrites a worse one
    others = [group for size, group in best_of_size.items() if size not in favourite_sizes and size <= largest_size]
    return singles + favourites + others


def restart_tiny(annealer: Annealer, effort: float) -> None:
    """Make many short runs from random codes at random temperatures, if the stack is tiny. Otherwise do nothing.

    Args:
        annealer: Makes the runs, and offers their results to its record.
        effort: The factor on the number of runs.
    """
    problem = annealer.problem
    if problem.scenario.total_atoms > BUDGET.tiny_atoms:
        return
    groups = guidance.groups(problem)
    for run in range(round(effort * BUDGET.tiny_runs)):
        codes = annealer.rng.integers(annealer.levels, size=problem.shape)
        temperature_scale = 10 ** annealer.rng.uniform(*BUDGET.tiny_temperature_decades)
        if problem.objective.selects_users:
            group = groups[run % len(groups)]
            annealer.serve_group(group, codes, BUDGET.tiny_sweeps, temperature_scale, boost_scale=0.0)
        else:
            annealer.serve_everyone(codes, BUDGET.tiny_fair_sweeps, temperature_scale)
