"""What the unfolded policy is trained on: single runs from random beliefs, for a given group of users."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.message_passing import tuning
from agents.message_passing.assembly import utility_for_group
from agents.message_passing.batch import Rule, run_batch
from agents.message_passing.multistart import candidate_groups
from agents.policies.unfolded.rule import kind_of_run
from sim_env.channels.covariances import Channels
from sim_env.envs.episode import Episode
from sim_env.numerics.arrays import ComplexArray
from sim_env.rates.utilities import Utility
from sim_env.search import guidance
from sim_env.settings.scenario import Scenario
from sim_env.system.problem import Problem

SHORTEST_RUN = 28
"""The fewest iterations of a training run."""
LONGEST_RUN = 320
"""The most. Between the two, each doubling of the length is as likely as any other."""
FAIR_LENGTH_FACTOR = 4
"""Runs that must serve everyone are this many times as long, as they are in a solve."""
FAVOURITES = 3
"""A task's group is drawn from this many of the user-selection heuristic's favourites."""


class Task(NamedTuple):
    """A drop, and a group of users to serve in it."""

    problem: Problem
    """The drop."""
    utility: Utility
    """What a run maximises. It gives equal powers to the group."""

    @classmethod
    def draw(cls, scenario: Scenario, drops: Sequence[Channels] | None, rng: np.random.Generator) -> "Task":
        """A new drop, from the user's own `drops` or else from the channel model, with a promising group."""
        problem = Episode.draw(scenario, rng, drops=drops).problem
        if problem.objective.selects_users:
            members, _ = candidate_groups(problem)
            group = np.flatnonzero(members[rng.integers(min(FAVOURITES, len(members)))])
        else:
            group = np.arange(scenario.users)
        return cls(problem, utility_for_group(problem, group))

    @property
    def kind(self) -> str:
        """Its kind of run, which says which set of weights controls it."""
        return kind_of_run(self.problem, int(np.count_nonzero(self.utility.powers)))


class Trial(NamedTuple):
    """Runs of one length on a task, with everything given but the rule."""

    task: Task
    """The drop and the group."""
    start: ComplexArray
    """The phasors to which the first beliefs lean, shape (runs, L, N)."""
    iterations: int
    """The length of each run."""

    @classmethod
    def draw(cls, task: Task, rng: np.random.Generator, runs: int, iterations: int | None = None) -> "Trial":
        """A number of runs from random beliefs. By default their length is random too."""
        if iterations is None:
            factor = 1 if task.problem.objective.selects_users else FAIR_LENGTH_FACTOR
            iterations = round(factor * math.exp(rng.uniform(math.log(SHORTEST_RUN), math.log(LONGEST_RUN))))
        return cls(task, np.exp(2j * np.pi * rng.random((runs, *task.problem.shape))), iterations)

    def reward(self, rule: Rule) -> float:
        """The mean objective of the codes that the runs reach under a rule, in the unit of one user's bit/s/Hz.

        Under the built-in sum rate, the group is scored at equal powers. At the best powers, a run could gain by giving
        up one of its users, and the search would no longer learn from it what that group is worth. Fair and custom
        objectives are scored at their best powers, since they may mean little at any others.
        """
        problem, utility = self.task
        selects_users = problem.objective.selects_users
        schedule = tuning.SCHEDULES["group" if selects_users else "everyone"]
        found = run_batch(problem, [utility] * len(self.start), self.start, schedule, self.iterations, rule=rule)
        powers = utility.powers if selects_users and problem.objective.is_compiled else None
        objectives = [problem.evaluate(configuration, powers).objective for configuration in found]
        return float(np.mean(objectives)) / guidance.selection_heuristic(problem).value_per_bit
