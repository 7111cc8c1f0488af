"""One run of message passing for one target: from soft beliefs to codes, and then a few cold sweeps."""

import numpy as np

from agents.base import Record
from agents.solvers.annealer import Annealer, schedule_for
from agents.solvers.message_passing import constants
from agents.solvers.message_passing.beliefs import Beliefs
from agents.solvers.message_passing.constants import QUENCH, TRACKING, Schedule
from sim_env.physics.numerics import IntArray
from sim_env.physics.rates import Target
from sim_env.problem import Problem, Score
from sim_env.search import guidance


def group_target(problem: Problem, group: IntArray) -> Target:
    """A group at equal powers, with each user's slope `c_k = w_k SNR_k / (1 + SNR_k)` scaled to a mean of 1."""
    snr = guidance.group_guess(problem).alone / len(group) ** 2
    slopes = problem.link.weights * snr / (1 + snr)
    return problem.link.equal_target(group)._replace(weights=slopes / (slopes[group].mean() or 1.0))


def tangent(problem: Problem, score: Score) -> Target:
    """`Link.tangent`."""
    return problem.link.tangent(score)


class Run:
    """Beliefs that follow a schedule for some iterations.

    Args:
        start: A configuration that the beliefs lean to, or a generator for random ones.
        schedule: By default, the one tuned for this kind of problem.
    """

    def __init__(
        self,
        problem: Problem,
        target: Target,
        iterations: int,
        start: np.ndarray | np.random.Generator,
        schedule: Schedule | None = None,
    ) -> None:
        served = int(np.count_nonzero(target.powers))
        schedule = schedule or constants.schedule_of(constants.kind_of(problem, served), iterations)
        self.schedule, self.iterations, self.done = schedule.fitted_to(problem, served), iterations, 0
        self._interval = round(constants.blended(*constants.REFRESH_INTERVAL, iterations))
        if isinstance(start, np.ndarray):
            phasors = problem.atoms.phasors(start) / abs(problem.atoms.responses).max()
            self._switch_cost = problem.scenario.switch_cost
        else:
            phasors, self._switch_cost = np.exp(2j * np.pi * start.random(problem.shape)), 0.0
        tolerance = constants.blended(*constants.ROW_TOLERANCE, iterations)
        self.beliefs = Beliefs(problem, target, min(schedule.start_size, 1.0) * phasors, tolerance)

    @property
    def progress(self) -> float:
        """From 0 at the first iteration to 1 at the last."""
        return min(1.0, self.done / max(1, self.iterations - 1))

    @property
    def over(self) -> bool:
        """Whether the iterations are used up, or the beliefs have settled in the run's second half."""
        return self.done >= self.iterations or (self.beliefs.doubt < constants.SETTLED_DOUBT and self.progress > 0.5)

    def advance(self, count: int, schedule: Schedule | None = None) -> None:
        """Up to `count` more iterations, by the run's own schedule or by another."""
        for _ in range(count):
            if self.over:
                return
            controls = (schedule or self.schedule).at(self.progress, self._switch_cost)
            self.beliefs.step(controls, self.done % self._interval == 0)
            self.done += 1

    def finish(self) -> np.ndarray:
        """Run to the end, and return the likeliest configuration."""
        self.advance(self.iterations)
        return self.beliefs.likeliest()


def quencher(record: Record, rng: np.random.Generator, switch_cost: float = 0.0) -> Annealer:
    """The annealer that `quench` takes."""
    annealer = Annealer(record, rng, switch_cost)
    annealer.rank_tolerance = QUENCH.rank_tolerance
    return annealer


def quench(annealer: Annealer, target: Target, configuration: np.ndarray, iterations: int) -> IntArray:
    """The codes after as many cold sweeps as suit a run of this length."""
    sweeps = max(QUENCH.least_sweeps, iterations // QUENCH.iterations_per_sweep)
    served = target.powers > 0
    unit = schedule_for(annealer.problem, int(served.sum())).hot * (float(target.weights[served].mean()) or 1.0)
    heat = unit * QUENCH.hot * (QUENCH.cold / QUENCH.hot) ** (np.arange(sweeps) / (sweeps - 1))
    return annealer.sweep(target, annealer.codes_of(configuration), heat, 0 * heat)


def serve(annealer: Annealer, group: IntArray, iterations: int, schedule: Schedule | None = None) -> Score:
    """One whole run for a group at equal powers. Its codes are offered to the annealer's record."""
    problem = annealer.problem
    found = Run(problem, group_target(problem, group), iterations, annealer.rng, schedule).finish()
    return annealer.offer(quench(annealer, problem.link.equal_target(group), found, iterations))


def follow(
    problem: Problem,
    target: Target,
    today: np.ndarray,
    iterations: int,
    schedule: Schedule | None = None,
    anchored: bool = True,
) -> np.ndarray:
    """A run whose beliefs start at today's configuration, and are anchored there if switches cost."""
    schedule = schedule or constants.SCHEDULES["tracking"]
    return Run(problem, target, iterations, today, schedule if anchored else schedule._replace(anchor=0.0)).finish()


def track(
    record: Record,
    rng: np.random.Generator,
    iterations: int,
    fresh: np.ndarray | None,
    schedule: Schedule | None = None,
) -> np.ndarray:
    """The best of staying at the record's codes, following its users, and moving to `fresh`, net of switches."""
    problem, today, score = record.problem, record.configuration, record.score
    cost = problem.scenario.switch_cost
    annealer = quencher(record, rng, cost * TRACKING.cost_share)
    followed = follow(problem, tangent(problem, score), today, iterations, schedule)
    codes = quench(annealer, problem.link.smooth_target(score), followed, iterations)
    followed = np.where(codes == annealer.start, today, annealer.configuration_of(codes))
    best, best_value = today, score.objective
    for option, share in ((followed, TRACKING.cost_share), (fresh, TRACKING.fresh_cost_share)):
        if option is not None and (switches := np.count_nonzero(option != today)):
            value = problem.evaluate(option).objective - share * cost * switches
            if value > best_value:
                best, best_value = option, value
    return best
