"""Our best discrete solver: simulated annealing, in a race between groups of users."""

from typing import NamedTuple

import numpy as np

from agents.base import Record, Solver
from agents.solvers.gradient import polish, relax
from agents.solvers.sweeps import Landscape, run_sweeps
from sim_env.errors import require_real
from sim_env.physics import rates
from sim_env.physics.numerics import IntArray, SmallMatrices
from sim_env.physics.rates import Target
from sim_env.physics.sensitivity import code_changes
from sim_env.problem import Problem, Score

ROUNDS = ((30, 8), (120, 4), (600, 2))
"""Sweeps for each entrant in a round of the race, and how many groups enter it."""
FINE_LEVELS = 256
"""Continuous phases are annealed on this many codes, then polished by their gradient."""
_RANK_TOLERANCE = 1e-6
_FAIR_CHUNKS = 40
_USUAL_TURN = 3.5  # bit/s/Hz that a quarter turn of one atom costs a well-served group at the defaults
_FINE_HEAT = 0.6  # so as not to melt what the gradient climb found for fine codes
_TRACKING = 0.7  # scales heat, boost and switching cost: a change also pays off at later steps
_REFERENCE_SIZE = 196


class Schedule(NamedTuple):
    """First and last temperature in bit/s/Hz, and first and last signal boost."""

    hot: float
    cold: float
    first_boost: float
    last_boost: float


_GROUP_SCHEDULES = {  # by the number of codes
    2: Schedule(0.4, 0.15, 3, 1.5),
    4: Schedule(0.3, 0.12, 3, 2),
    8: Schedule(0.17, 0.06, 2, 0.8),
    16: Schedule(0.1, 0.03, 2, 0.7),
}


def _schedule(problem: Problem, served: int) -> Schedule:
    """Found on training drops. Coarse codes need more heat to move at all."""
    if served == 1:
        size = _REFERENCE_SIZE / problem.scenario.total_atoms
        return Schedule(min(0.02 * size, 0.5), min(0.002 * size, 0.02), 1e-9, 1e-9)
    return _GROUP_SCHEDULES.get(problem.levels or FINE_LEVELS, Schedule(0.05, 0.01, 1, 0.2))


class Annealer:
    """Runs of sweeps on one problem. Each offers its best codes to the record."""

    def __init__(self, record: Record, rng: np.random.Generator, switch_cost: float = 0.0) -> None:
        self.record, self.problem, self.rng, self.switch_cost = record, record.problem, rng, switch_cost
        self.levels = self.problem.levels or FINE_LEVELS
        self.start = self.codes_of(record.configuration)

    def codes_of(self, configuration: np.ndarray) -> IntArray:
        """The nearest codes to a configuration, as a new array."""
        return np.rint(self.problem.phases(configuration) * self.levels / (2 * np.pi)).astype(np.int64) % self.levels

    def configuration_of(self, codes: IntArray) -> np.ndarray:
        """The inverse of `codes_of`."""
        return self.problem.nearest(codes * (2 * np.pi / self.levels))

    def offer(self, codes: IntArray) -> Score:
        """Hand codes to the record."""
        return self.record.offer(self.configuration_of(codes))

    def sweep(self, target: Target, codes: IntArray, temperatures: np.ndarray, boosts: np.ndarray) -> IntArray:
        """Anneal `codes` in place for a target, and return the best codes on the way."""
        stack = self.problem.stack
        served = np.flatnonzero(target.powers)
        channels = self.problem.channels.truncated(_RANK_TOLERANCE, stack.fast_dtype, served)
        land = Landscape(
            (stack.feed[served] * np.sqrt(target.powers[served, None] / self.problem.budget)).astype(stack.fast_dtype),
            stack.fast_between,
            np.ascontiguousarray(channels.factor.T),
            channels.bounds,
            channels.owner,
            channels.scale * (self.problem.budget / target.noise),
            target.kind,
            target.weights[served],
            self.levels,
            self.start,
            self.switch_cost,
        )
        return run_sweeps(land, codes, temperatures, boosts, int(self.rng.integers(2**31)))

    def heat_for(self, group: IntArray, codes: IntArray) -> float:
        """The share of the usual heat that suits good codes. Where noise limits the rate, a turn matters less."""
        problem = self.problem
        wave = problem.trace(problem.phasors(self.configuration_of(codes)))
        target = problem.equal_target(group)
        quarter_turns = code_changes(problem.stack, problem.fast_channels, wave, [target], 4)[..., 1::2]
        stiffness = float(abs(quarter_turns).mean()) / (target.weights[group].mean() or 1.0) / _USUAL_TURN
        return max(0.02, min(1.0, stiffness**0.5)) * (_FINE_HEAT if self.levels > 4 else 1.0)

    def serve_group(
        self, group: IntArray, codes: IntArray, sweeps: int, heat: float = 1.0, boost: float = 1.0
    ) -> tuple[float, IntArray]:
        """Anneal for a group at equal powers, then quench at the best powers. Returns the objective and codes.

        Optimising power any earlier hands everything to one user, for good.
        """
        problem, plan = self.problem, _schedule(self.problem, len(group))
        gains = rates.best_gains(problem.stack, problem.channels)[group]
        snr = gains * problem.budget / problem.noise / len(group) ** 2
        slope = float(np.mean(problem.weights[group] * snr / (2 + snr))) + 1e-100  # small where rates are
        temperatures = slope * heat * np.geomspace(plan.hot, plan.cold, sweeps)
        boosts = slope * boost * np.geomspace(plan.first_boost, plan.last_boost, sweeps)
        codes = self.sweep(problem.equal_target(group), codes.copy(), temperatures, boosts)
        score = self.offer(codes)
        quench = slope * plan.cold * np.geomspace(0.5, 0.01, 2 + sweeps // 50)
        codes = self.sweep(problem.target(score), codes, quench, 0 * quench)
        return self.offer(codes).objective, codes

    def serve_everyone(self, codes: IntArray, sweeps: int, heat: float) -> None:
        """Anneal a fair objective in chunks. Between them, powers and weights move towards the scorer's."""
        problem, plan = self.problem, _schedule(self.problem, self.problem.scenario.users)
        target = problem.everyone._replace(kind=rates.PROPORTIONAL_FAIR)
        score = self.record.score
        codes = codes.copy()
        for part in np.array_split(np.linspace(0, 1, sweeps), min(sweeps, _FAIR_CHUNKS)):
            reached = score.user_rates[score.user_rates > 0]
            slope = 1 / (0.7 + (reached.mean() if len(reached) else 0))  # of ln(rate), at high SINR
            temperatures = slope * heat * plan.hot * (0.5 * plan.cold / plan.hot) ** part
            boosts = slope * plan.first_boost * (0.3 * plan.last_boost / plan.first_boost) ** part / 2
            score = self.offer(self.sweep(target, codes, temperatures, boosts))
            wanted = problem.smooth_target(score)
            target = target._replace(
                weights=0.7 * target.weights + 0.3 * wanted.weights, powers=0.7 * target.powers + 0.3 * wanted.powers
            )


class Anneal(Solver):
    """Heat-bath annealing on exact rank-one updates.

    Every user alone and the most promising groups get a short run, and the leaders longer ones.
    The result is the best met on the way, so it is never worse than a warm start.

    Args:
        effort: Multiplies the number of sweeps, and so the time.
    """

    def __init__(self, seed: int | None = None, effort: float = 1.0, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.effort = require_real("effort", effort, 1e-3, 1e4)

    def _sweeps(self, problem: Problem, nominal: int) -> int:
        """A sweep costs about L N², so a large stack gets fewer of them."""
        cost = problem.stack.layers * problem.stack.atoms**2 / (8 * 100**2)
        return max(2, round(self.effort * nominal / max(1.0, cost) ** 0.85))

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Race the groups. A tiny stack has a rough landscape, and gets many short runs on top."""
        problem = record.problem
        annealer = Annealer(record, rng)
        if problem.kind != rates.SUM_RATE:
            codes = annealer.start if warm else self._relaxed(annealer, annealer.start, problem.groups[0])
            annealer.serve_everyone(codes, self._sweeps(problem, 2000), 1.0)
        else:
            self._race(annealer)
        for run in range(round(self.effort * 400) if problem.scenario.total_atoms <= 20 else 0):
            codes, heat = rng.integers(annealer.levels, size=problem.shape), 10 ** rng.uniform(-1, 0.7)
            if problem.kind != rates.SUM_RATE:
                annealer.serve_everyone(codes, 5, heat)
            else:
                annealer.serve_group(problem.groups[run % len(problem.groups)], codes, 30, heat, 0.0)
        if problem.levels is None:
            record.offer(polish(problem, record.configuration, self._sweeps(problem, 300)))

    def _relaxed(self, annealer: Annealer, codes: IntArray, group: IntArray) -> IntArray:
        """The codes that a gradient climb leads to. With fine codes or many atoms it beats sweeps."""
        problem = annealer.problem
        found = relax(problem, codes * (2 * np.pi / annealer.levels), group, self._sweeps(problem, 150))
        annealer.record.offer(found)
        return annealer.codes_of(found)

    def _race(self, annealer: Annealer) -> None:
        problem = annealer.problem
        singles = [group for group in problem.groups if len(group) == 1]
        several = [group for group in problem.groups if len(group) > 1]
        places = ROUNDS[0][1] if problem.upper_bound() is None else 0
        best_of_size = {len(group): group for group in reversed(several[places:])}
        sizes = {len(group) for group in several[:places]}
        wild = [group for size, group in best_of_size.items() if size not in sizes and size <= max(sizes or {0}) + 2]
        entrants = singles + several[:places] + wild  # the ranking is a guess, so other sizes get a chance
        field = [(0.0, annealer.start, group) for group in entrants]
        for index, (sweeps, places) in enumerate(ROUNDS):
            runs = field[:places] if index else field
            field = []
            for _, codes, group in runs:
                heat = 1.0
                if index and len(group) > 1:
                    codes = self._relaxed(annealer, codes, group) if index == 1 else codes
                    heat = annealer.heat_for(group, codes)
                field.append((*annealer.serve_group(group, codes, self._sweeps(problem, sweeps), heat, heat), group))
            # Groups gain more from a longer run than a lone user does.
            field.sort(key=lambda run: -run[0] * (1 + 0.015 * min(len(run[2]) - 1, 3)))

    def track(self, problem: Problem, today: np.ndarray) -> np.ndarray:
        """Short runs from today's codes that count the switching cost, for today's users and the best groups."""
        cost = problem.scenario.switch_cost
        with SmallMatrices(problem.stack.atoms):
            record = Record(problem, today)
            annealer = Annealer(record, self.rng, cost * _TRACKING)
            best, best_value = today, record.score.objective
            targets = [problem.smooth_target(record.score)]
            if problem.kind == rates.SUM_RATE:
                targets += [problem.equal_target(group) for group in problem.groups[:3]]
            ramp = _TRACKING * np.geomspace(1, 0.1, self._sweeps(problem, 60))
            for target in targets:
                plan = _schedule(problem, int(np.count_nonzero(target.powers)))
                codes = annealer.sweep(target, annealer.start.copy(), plan.hot * ramp, plan.first_boost * ramp)
                chosen = np.where(codes == annealer.start, today, annealer.configuration_of(codes))
                value = problem.evaluate(chosen).objective - annealer.switch_cost * np.count_nonzero(chosen != today)
                if value > best_value:
                    best, best_value = chosen, value
        return best
