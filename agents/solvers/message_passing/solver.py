"""Our best solver: runs of message passing, in a race between groups of users."""

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from agents.solvers.anneal import restart_tiny
from agents.solvers.annealer import Annealer, blend
from agents.solvers.gradient import polish
from agents.solvers.message_passing import runs
from agents.solvers.message_passing.constants import FAIR, GROUP_RULES, RACE, SHORT, TRACKING, blended
from sim_env.errors import require_real
from sim_env.physics.numerics import IntArray, SmallMatrices
from sim_env.problem import Problem
from sim_env.search import guidance
from sim_env.search.grouping import REFERENCE_ATOMS


def plan_rounds(budget: int) -> list[tuple[int, int]]:
    """The iterations of a run and the number of runs in each round, for this many iterations in all."""
    rounds = [(length, int(share * budget / length)) for length, share in RACE.heats]
    rounds = [(length, places) for length, places in rounds if places >= RACE.fewest_in_a_heat]
    left = budget - sum(length * places for length, places in rounds)
    finals = -(-left // RACE.longest_run)
    return [*rounds, (left // finals, finals)]


def race(annealer: Annealer, budget: int) -> None:
    """Short runs for many groups, and longer ones for those that the results and the rule of thumb favour."""
    guess, rounds = guidance.group_guess(annealer.problem), plan_rounds(budget)
    members, by_long_runs = guess.ranked(GROUP_RULES["long"])
    by_short_runs = guess.values(members, GROUP_RULES["short"])

    def expected(iterations: int) -> np.ndarray:
        return blended(by_short_runs + 1e-100, by_long_runs + 1e-100, iterations)

    surprise, evidence = np.zeros(len(members)), np.full(len(members), RACE.trust_in_rule)
    for length, places in rounds:
        order = np.argsort(-expected(rounds[-1][0]) - surprise / evidence, kind="stable")
        if length == rounds[-1][0]:
            order = order[: RACE.finalists]
        for index in np.resize(order, places):
            value = runs.serve(annealer, members[index].nonzero()[0], length).objective
            surprise[index] += value - expected(length)[index]
            evidence[index] += 1


def anneal_groups(annealer: Annealer, sweeps: int) -> None:
    """Where noise limits the rates, nulls matter little and sweeps do better: a short race from the best codes."""
    record, short = annealer.record, max(2, sweeps // (2 * RACE.weak_groups))
    start, groups = annealer.codes_of(record.configuration), guidance.groups(annealer.problem)[: RACE.weak_groups]
    for group in groups:
        annealer.serve_group(group, start, short, RACE.weak_heat, RACE.weak_heat)
    best = annealer.codes_of(record.configuration)
    annealer.serve_group(np.flatnonzero(record.score.powers), best, sweeps, RACE.weak_heat, RACE.weak_heat)


def serve_everyone(annealer: Annealer, budget: int) -> None:
    """Two runs for a fair objective: one at equal powers, which suits users who can all be told apart, and one in
    which the users' slopes and powers move towards the scorer's.
    """
    problem, length = annealer.problem, max(2, round(budget * FAIR.iteration_share))
    target = runs.group_target(problem, guidance.groups(problem)[0])
    annealer.record.offer(runs.Run(problem, target, length, annealer.rng).finish())
    run = runs.Run(problem, target, length, annealer.rng)
    run.schedule = run.schedule._replace(leak_share=FAIR.leak_share)
    run.advance(round(FAIR.patience * length))
    while not run.over:
        score = problem.link.score(problem.trace(run.beliefs.soft_phasors(), exact=False))
        target = blend(target, runs.tangent(problem, score), FAIR.step)
        run.beliefs.aim_at(target)
        run.advance(FAIR.interval)
    annealer.record.offer(run.finish())


def reprice(annealer: Annealer, rounds: int) -> None:
    """Cold sweeps from the best codes, with the users' prices and powers brought up to date between them."""
    problem, record = annealer.problem, annealer.record
    codes, target = annealer.codes_of(record.configuration), problem.link.smooth_target(record.score)
    slope = 1 / (1 + float(record.score.user_rates.mean()))
    for heat in slope * np.geomspace(*FAIR.repricing_heat, rounds):
        annealer.sweep(target, codes, np.array([heat]), np.zeros(1))
        target = blend(target, problem.link.smooth_target(annealer.offer(codes)), FAIR.step)


class MessagePassing(Solver):
    """Beliefs over every atom's code, hardened a little in each iteration, and then the annealer's cold sweeps.

    The result is the best met on the way, so it is never worse than a warm start.

    Args:
        effort: Multiplies the number of iterations, and so the time.
    """

    abilities = Abilities(assumes_rising=True)

    def __init__(self, seed: int | None = None, effort: float = 1.0, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.effort = require_real("effort", effort, 1e-3, 1e4)

    def _scaled(self, problem: Problem, nominal: float) -> int:
        """An iteration costs far more in a large stack, which therefore gets fewer."""
        size = max(1.0, problem.scenario.total_atoms / REFERENCE_ATOMS)
        return max(2, round(self.effort * nominal / size**RACE.size_power))

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Race the groups, or under a fair objective serve everyone. Then refine the best."""
        problem, annealer = record.problem, runs.quencher(record, rng)
        budget = self._scaled(problem, RACE.iterations)
        if warm:
            target = runs.tangent(problem, record.score)
            found = runs.follow(problem, target, record.configuration, min(budget, SHORT), anchored=False)
            annealer.offer(runs.quench(annealer, problem.link.smooth_target(record.score), found, SHORT))
        if problem.link.selects_users:
            race(annealer, budget)
        else:
            serve_everyone(annealer, budget)
        self._refine(annealer)
        restart_tiny(annealer, self.effort)

    def _refine(self, annealer: Annealer) -> None:
        """Hand the best so far to whatever does better from there."""
        problem, record = annealer.problem, annealer.record
        codes, served = annealer.codes_of(record.configuration), np.flatnonzero(record.score.powers)
        if not problem.atoms.discrete:
            record.offer(polish(problem, record.configuration, self._scaled(problem, RACE.polish_iterations)))
        elif not problem.link.selects_users:
            annealer.serve_everyone(codes, self._scaled(problem, FAIR.sweeps), FAIR.heat)
            reprice(annealer, self._scaled(problem, FAIR.repricings))
        elif record.score.user_rates.sum() < RACE.weak_rate * len(served) and problem.upper_bound() is None:
            anneal_groups(annealer, self._scaled(problem, RACE.annealing_sweeps))
        elif len(served) == 1:
            annealer.serve_group(served, codes, self._scaled(problem, RACE.annealing_sweeps))
        elif (length := self._scaled(problem, RACE.iterations)) > RACE.longest_run:
            annealer.offer(runs.quench(annealer, problem.link.target(record.score), record.configuration, length))

    def track(self, problem: Problem, today: np.ndarray) -> np.ndarray:
        """Follow today's users from today's codes, or start afresh for the best group if that pays for its switches."""
        with SmallMatrices(problem.stack.atoms):
            record, fresh = Record(problem, today), Record(problem, today)
            if (group := self._challenger(problem, record.score.objective)) is not None:
                runs.serve(runs.quencher(fresh, self.rng), group, self._scaled(problem, TRACKING.fresh_iterations))
            return runs.track(record, self.rng, self._scaled(problem, TRACKING.iterations), fresh.configuration)

    def _challenger(self, problem: Problem, objective: float) -> IntArray | None:
        """One of the most promising groups, if the rule of thumb gives it a chance against today's objective."""
        if not problem.link.selects_users:
            return None
        members, values = guidance.group_guess(problem).ranked(GROUP_RULES["long"])
        index = self.rng.integers(min(TRACKING.challengers, len(members)))
        return members[index].nonzero()[0] if values[index] > objective else None
