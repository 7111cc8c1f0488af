"""One run of message passing for one target: from soft beliefs to codes, and then a few cold sweeps."""

import numpy as np

from agents.solvers.annealer import Annealer, schedule_for
from agents.solvers.message_passing import constants
from agents.solvers.message_passing.beliefs import Beliefs
from agents.solvers.message_passing.constants import QUENCH, Schedule
from sim_env.physics.numerics import IntArray
from sim_env.physics.rates import Target
from sim_env.problem import Problem


def group_target(problem: Problem, group: IntArray) -> Target:
    """A group at equal powers, with each user's slope `c_k = w_k SNR_k / (1 + SNR_k)` scaled to a mean of 1."""
    snr = problem.group_guess.alone / len(group) ** 2
    slopes = problem.weights * snr / (1 + snr)
    return problem.equal_target(group)._replace(weights=slopes / (slopes[group].mean() or 1.0))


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
            phasors = problem.phasors(start) / abs(problem.responses).max()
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


def quench(annealer: Annealer, target: Target, configuration: np.ndarray, iterations: int) -> IntArray:
    """The codes after as many cold sweeps as suit a run of this length."""
    sweeps = max(QUENCH.least_sweeps, iterations // QUENCH.iterations_per_sweep)
    served = target.powers > 0
    unit = schedule_for(annealer.problem, int(served.sum())).hot * (float(target.weights[served].mean()) or 1.0)
    heat = unit * QUENCH.hot * (QUENCH.cold / QUENCH.hot) ** (np.arange(sweeps) / (sweeps - 1))
    return annealer.sweep(target, annealer.codes_of(configuration), heat, 0 * heat)
