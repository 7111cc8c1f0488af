"""The agent `message-passing`, our best solver: runs of the diagonal variant, and then a local search as the finish."""

from typing import NamedTuple

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from agents.baselines.anneal import restart_tiny
from agents.baselines.gradient import polish, refine
from agents.message_passing import moves, tuning
from agents.message_passing.assembly import utility_for_group
from agents.message_passing.batch import TUNED_RULE, follow, run_all
from agents.message_passing.multistart import PLAN, search_groups
from sim_env.errors import require_real
from sim_env.numerics.arrays import Configuration
from sim_env.numerics.blas import SmallMatrices
from sim_env.search import guidance
from sim_env.system.problem import Problem

_LEAST_COUNT = 2
"""The fewest iterations of a run, and the fewest sweeps of a finish."""


class Budget(NamedTuple):
    """How the time is spent at an effort of 1, at the default size. All values were found on training drops."""

    iterations: int = 4400
    """The iterations of all runs together."""
    long_iterations: int = 9000
    """The same for a system that the annealer cannot score, whose finish is short."""
    size_power: float = 0.1
    """In a larger stack, every count of iterations falls with this power of its number of atoms."""
    least_size: float = 0.5
    """In a smaller stack the counts rise in inverse proportion, down to this share of the default's atoms."""
    fair_length: int = 900
    """The iterations of each run under a fair objective."""
    sweeps: int = 400
    """The annealing sweeps of the finish, if all users or only one are served."""
    group_sweeps: int = 1800
    """The most sweeps of the finish for a group."""
    sweep_cost: int = 4 * 49**2
    """A sweep costs L N². Beyond this cost, the number of sweeps falls in proportion."""
    heat: float = 0.4
    """The temperature of the finish for two or more users, as a share of the annealer's usual one."""
    polish_iterations: int = 300
    """The iterations of L-BFGS in the finish for continuous phases."""
    single_moves: int = 40
    """The most single-atom moves in the finish where the compiled sweeps do not serve."""
    following: int = 72
    """The iterations of a run from the current codes."""
    fresh: int = 240
    """With moving users, the iterations of a run from random beliefs, which challenges the current codes."""
    challengers: int = 3
    """That run's group is drawn from this many of the heuristic's favourites."""
    fair_factor: float = 1.0
    """The factor on the iterations of all runs together under a fair objective."""
    least_group_sweeps: int = 0
    """A group gets no finish if the effort leaves it fewer than this. Setting the finish up would cost too much."""


BUDGET = Budget()
"""The budget of `message-passing`."""


class MessagePassing(Solver):
    """Keeps a probability for every code of every atom, and makes those beliefs a little firmer in each iteration.

    `iteration.py` explains the method. The result is the best met on the way, so it is never worse than a warm start.

    Args:
        seed: The seed of the first beliefs and of the finish.
        effort: Multiplies the number of iterations, and so the time.
        mode: What to do at each step when users move, as for every `Solver`.
    """

    abilities = Abilities(assumes_rising=True)
    _budget = BUDGET
    """How the time is spent."""
    _plan = PLAN
    """How the search over the groups of users spends its part."""
    iteration_rule = TUNED_RULE
    """What controls the iteration in the runs from random beliefs."""

    def __init__(self, seed: int | None = None, effort: float = 1.0, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.effort = require_real("effort", effort, 1e-3, 1e4)

    def _scaled(self, problem: Problem, nominal: float) -> int:
        """A count of the `Budget`, scaled to this solver's effort and the problem's size."""
        size = max(tuning.relative_size(problem), self._budget.least_size)
        return max(_LEAST_COUNT, round(self.effort * nominal / min(size, size**self._budget.size_power)))

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Search over the groups of users, or under a fair objective serve everyone. Then finish the best result.

        Args:
            record: The problem and its starting configuration. It receives the results.
            rng: The source of all random draws.
            warm: Whether the starting configuration is a good one. One more run then starts from it.
        """
        problem = record.problem
        anneals = problem.objective.has_compiled_sweeps
        iterations = self._scaled(problem, self._budget.iterations if anneals else self._budget.long_iterations)
        if warm:
            record.offer(self._run_from_current(record, switch_cost=0.0))

        if problem.objective.selects_users:
            search_groups(record, rng, iterations, self._plan, self.iteration_rule)
        else:
            self._serve_everyone(record, rng, round(self._budget.fair_factor * iterations))

        if anneals:
            self._anneal(record, rng)
        elif problem.atoms.discrete:
            refine(record, record.configuration.copy(), self._scaled(problem, self._budget.single_moves))
        else:
            self._polish_phases(record)

    def _run_from_current(self, record: Record, switch_cost: float) -> Configuration:
        """The result of a short run that starts at the record's configuration, and serves the same users."""
        problem = record.problem
        utility = problem.objective.linearised_utility(record.score)
        iterations = self._scaled(problem, self._budget.following)
        return follow(problem, utility, record.configuration, tuning.SCHEDULES["today"], iterations, switch_cost)

    def _serve_everyone(self, record: Record, rng: np.random.Generator, iterations: int) -> None:
        """Split a number of iterations into equal runs for all users, and offer their results to the record."""
        problem = record.problem
        runs = max(1, round(iterations / self._budget.fair_length))
        utility = utility_for_group(problem, np.arange(problem.scenario.users))
        schedule = tuning.SCHEDULES["everyone"]
        for configuration in run_all(problem, [utility] * runs, schedule, iterations // runs, rng, self.iteration_rule):
            record.offer(configuration)

    def _polish_phases(self, record: Record) -> None:
        """The finish for continuous phases: L-BFGS from the best configuration."""
        iterations = self._scaled(record.problem, self._budget.polish_iterations)
        record.offer(polish(record.problem, record.configuration, iterations))

    def _anneal(self, record: Record, rng: np.random.Generator) -> None:
        """Anneal the best codes: at the usual temperature for one user, and colder for several.

        Continuous phases get L-BFGS instead. A tiny stack first gets many restarts from random codes.
        """
        problem = record.problem
        annealer = moves.quencher(record, rng)
        restart_tiny(annealer, self.effort)
        if not problem.atoms.discrete:
            self._polish_phases(record)
            return

        sweep_cost = problem.stack.layers * problem.stack.atoms**2
        sweep_factor = self.effort / max(1.0, sweep_cost / self._budget.sweep_cost)
        sweeps = int(sweep_factor * self._budget.sweeps)
        if sweeps < _LEAST_COUNT:
            return
        codes = annealer.codes_of(record.configuration)
        served = np.flatnonzero(record.score.powers)
        if not problem.objective.selects_users:
            annealer.serve_everyone(codes, sweeps, self._budget.heat)
        elif len(served) == 1:
            annealer.serve_group(served, codes, sweeps)
        elif sweep_factor * self._budget.group_sweeps >= self._budget.least_group_sweeps:
            # The stiffness says how much the turn of one atom costs. It is highest beside deep nulls, where
            # single-atom moves gain little. The lower it is, the more they gain, and the more sweeps they get.
            stiffness = annealer.temperature_scale_for(served, codes)
            heat = self._budget.heat * stiffness
            sweeps = round(sweep_factor * self._budget.group_sweeps * (1 - stiffness))
            annealer.serve_group(served, codes, max(_LEAST_COUNT, sweeps), heat, heat)

    def track(self, problem: Problem, current: Configuration) -> Configuration:
        """Follow the served users from the current codes, or change to another group if that pays for its switches.

        Args:
            problem: The drop, with the users where they are now.
            current: The configuration in use, shape (L, N).

        Returns:
            The next configuration, shape (L, N).
        """
        with SmallMatrices(problem.stack.atoms):
            record = Record(problem, current)
            followed = self._run_from_current(record, problem.scenario.switch_cost)
            challenger = self._challenger(record)
            return moves.best_move(record, self.rng, followed, iterations=0, fresh=challenger)

    def _challenger(self, record: Record) -> Configuration | None:
        """Codes for one of the most promising groups, or None if the heuristic expects no more of it than we have."""
        problem = record.problem
        if not problem.objective.selects_users:
            return None
        members, expected = guidance.selection_heuristic(problem).ranked(tuning.GROUP_RULE)
        index = self.rng.integers(min(self._budget.challengers, len(members)))
        if expected[index] <= record.score.objective:
            return None
        utility = utility_for_group(problem, members[index].nonzero()[0])
        iterations = self._scaled(problem, self._budget.fresh)
        return run_all(problem, [utility], tuning.SCHEDULES["group"], iterations, self.rng, self.iteration_rule)[0]
