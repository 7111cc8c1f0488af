"""The multi-start search for the group of users to serve, and for its codes.

The user-selection heuristic ranks the groups. Short screening runs try its favourites and their neighbouring sizes.
The rest of the budget goes into long refinement runs for the groups that look best after that. Every run starts from
random beliefs, and offers its result to the record.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.base import Record
from agents.message_passing import tuning
from agents.message_passing.assembly import utility_for_group
from agents.message_passing.batch import TUNED_RULE, Rule, run_all
from sim_env.numerics.arrays import RealArray
from sim_env.search import guidance
from sim_env.system.problem import Problem


class SearchPlan(NamedTuple):
    """How the search spends a budget of iterations. All values were found on training drops."""

    screening_length: int = 240
    """The iterations of a screening run."""
    screening_share: float = 0.4
    """The share of the budget for screening runs."""
    min_screening_runs: int = 3
    """With room for fewer screening runs there are none, and the heuristic chooses alone."""
    max_screening_runs: int = 14
    """With room for more, they grow longer instead."""
    refinement_length: int = 420
    """The rest of the budget goes into refinement runs of about this many iterations."""
    max_refinement_runs: int = 6
    """With room for more refinement runs, they grow longer instead."""
    length_power: float = 0.12
    """In a stack larger than the default, both lengths grow with this power of its number of atoms."""
    heuristic_weight: float = 0.4
    """A screening run is noisy, so its result is shrunk towards the heuristic's estimate with this weight."""
    max_discrepancy: float = 1.5
    """The most by which the two count as differing, in bit/s/Hz."""
    repeat_penalty: float = 0.5
    """Each refinement run that a group gets lowers its claim to another by this much, in bit/s/Hz."""
    longest_run: float = math.inf
    """No run grows longer than this, times the factor for the stack's size. There are more refinement runs instead."""


PLAN = SearchPlan()
"""The plan of `message-passing`."""


def candidate_groups(problem: Problem) -> tuple[RealArray, RealArray]:
    """The groups of users that a search may try, in the order of the user-selection heuristic.

    Returns:
        1 for each user in a group and 0 for the others, shape (groups, K). Then the objective that the heuristic
        expects of each group, shape (groups,).
    """
    members, expected = guidance.selection_heuristic(problem).ranked(tuning.GROUP_RULE)
    # `upper_bound` exists only if all users share one covariance, as in the paper. Serving one is then best.
    largest_size = np.inf if problem.upper_bound() is None else 1
    feasible = members.sum(axis=1) <= largest_size
    return members[feasible], expected[feasible]


class MultiStartSearch:
    """The candidate groups in the heuristic's order, and what their runs have reached.

    Args:
        record: The problem, and the best configuration so far. It is offered the result of every run.
        rng: The source of the runs' first beliefs.
        plan: How to spend a budget of iterations.
        rule: What controls the iteration.

    Attributes:
        members: 1 for each user in a group and 0 for the others, shape (groups, K).
        sizes: The number of users in each group, shape (groups,).
        expected: The objective that the heuristic expects of each group, shape (groups,).
        reached: The best objective that each group's runs have reached, or NaN if it has had none. Shape (groups,).
        value_per_bit: What one bit/s/Hz more for one user adds to the objective.
        length_factor: The factor on the runs' lengths for this stack's size.
        longest_run: The most iterations of a run in this stack.
    """

    def __init__(
        self, record: Record, rng: np.random.Generator, plan: SearchPlan = PLAN, rule: Rule = TUNED_RULE
    ) -> None:
        self.record = record
        self.rng = rng
        self.plan = plan
        self.rule = rule
        problem = record.problem
        self.members, self.expected = candidate_groups(problem)
        self.sizes = self.members.sum(axis=1)
        self.reached = np.full(len(self.members), np.nan)
        self.value_per_bit = guidance.selection_heuristic(problem).value_per_bit
        self.length_factor = max(1.0, tuning.relative_size(problem)) ** plan.length_power
        self.longest_run = plan.longest_run * self.length_factor

    def _run(self, groups: list[int], iterations: int) -> None:
        """Make a run of this length for each group, given by its index, and note what it reaches."""
        problem = self.record.problem
        utilities = [utility_for_group(problem, self.members[index].nonzero()[0]) for index in groups]
        found = run_all(problem, utilities, tuning.SCHEDULES["group"], iterations, self.rng, self.rule)
        for index, configuration in zip(groups, found, strict=True):
            self.reached[index] = np.fmax(self.reached[index], self.record.offer(configuration).objective)

    def screen(self, runs: int, iterations: int) -> None:
        """Try the heuristic's favourites, and then further sizes until those next to the best group's have been tried.

        Args:
            runs: The number of runs that the budget has room for. All but one go to the favourites.
            iterations: The length of each.
        """
        groups = list(range(min(runs - 1, len(self.members))))
        self._run(groups, iterations)
        while groups := self._groups_of_untried_sizes():
            self._run(groups, iterations)

    def _groups_of_untried_sizes(self) -> list[int]:
        """The heuristic's favourite of each untried size that differs by one from that of the best group so far."""
        best_size = self.sizes[np.nanargmax(self.reached)]
        untried = set(self.sizes) - set(self.sizes[~np.isnan(self.reached)])
        return sorted(int(np.argmax(self.sizes == size)) for size in {best_size - 1, best_size + 1} & untried)

    def _prospects(self) -> RealArray:
        """What each group may reach in a refinement run, shape (groups,).

        Before any screening it is the heuristic's estimate. Afterwards, a result is shrunk towards that estimate, once
        the estimates have been shifted to agree with the best result. The shrinking is limited, so that the results
        overrule the heuristic where it is plainly wrong about a size. A group without a run then has no prospect.
        """
        errors = self.reached - self.expected
        if np.isnan(errors).all():
            return self.expected.copy()
        limit = self.plan.max_discrepancy * self.value_per_bit
        discrepancies = (errors - errors[np.nanargmax(self.reached)]).clip(-limit, limit)
        return np.nan_to_num(self.reached - self.plan.heuristic_weight * discrepancies, nan=-np.inf)

    def refine(self, budget: int) -> None:
        """Spend a budget of iterations on long runs for the most promising groups. A clear leader gets several."""
        room = round(budget / self.plan.refinement_length / self.length_factor)
        fewest = math.ceil(budget / self.longest_run)
        runs = max(1, fewest, min(room, self.plan.max_refinement_runs))
        # Further runs go to the same groups, in the same proportions.
        penalty = self.plan.repeat_penalty * self.value_per_bit * min(1, self.plan.max_refinement_runs / runs)
        prospects = self._prospects()
        groups = []
        for _ in range(runs):
            leader = int(prospects.argmax())
            groups.append(leader)
            prospects[leader] -= penalty
        self._run(groups, max(2, budget // runs))


def search_groups(
    record: Record, rng: np.random.Generator, budget: int, plan: SearchPlan = PLAN, rule: Rule = TUNED_RULE
) -> None:
    """Find a good group of users and its codes.

    Args:
        record: The problem, and the best configuration so far. It receives the results.
        rng: The source of the runs' first beliefs.
        budget: About how many iterations to spend, summed over all runs.
        plan: How to spend them.
        rule: What controls the iteration.
    """
    search = MultiStartSearch(record, rng, plan, rule)
    screening_budget = plan.screening_share * budget
    grown_length = min(screening_budget / plan.max_screening_runs, search.longest_run)
    length = round(max(plan.screening_length * search.length_factor, grown_length))
    runs = int(screening_budget / length)
    if runs >= plan.min_screening_runs:
        search.screen(min(runs, plan.max_screening_runs), length)
        spent = length * int(np.isfinite(search.reached).sum())
        budget = max(round(screening_budget), budget - spent)  # refinement keeps a share, however many sizes were tried
    search.refine(budget)
