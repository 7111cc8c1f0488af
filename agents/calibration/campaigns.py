"""Ways to spend a number of measurements. Each proposes probes, is told their reports, and ends with codes."""

import abc
import math

import numpy as np

from agents.base import Agent
from agents.calibration.twin import Twin
from agents.solvers.message_passing import tuning
from agents.solvers.message_passing.batch import run_all
from agents.solvers.message_passing.iteration import group_target
from sim_env.as_built import gains_reported
from sim_env.envs.code_order import code_order
from sim_env.physics.numerics import RealArray
from sim_env.problem import Problem
from sim_env.search import guidance

RANDOM_PROBES, BATCH = 6, 4
"""The first probes are random. The others come in batches, each after a new fit."""
PROBE_ITERATIONS, PROBE_SNR_DB, MOST_NOISE_DBM = 60, 28.0, 100
"""Of message passing for a probe. They leave shallow nulls: a report says more the weaker it is, but a null that is
deeper than the twin's doubt shows only the size of the twin's error, and the fit gets stuck on it."""
BATCH_ROUNDS, LAST_ROUNDS = 4, 10
CAUTION = 1.3
"""The solver takes the twin's doubt, times this, as power that phase errors scatter."""
MOVING_SHARE = 0.01
"""Of the atoms, in a step of hill climbing."""


class Campaign(abc.ABC):
    """On one built system.

    Args:
        drawing: What is known of it.
        solver: Finds the codes for a problem.
    """

    def __init__(self, drawing: Problem, solver: Agent, rng: np.random.Generator) -> None:
        self.drawing, self.solver, self.rng = drawing, solver, rng

    @abc.abstractmethod
    def probe(self) -> np.ndarray:
        """The next configuration to measure."""

    @abc.abstractmethod
    def tell(self, configuration: np.ndarray, reports: RealArray) -> None:
        """What was measured, in dBm."""

    @abc.abstractmethod
    def choice(self) -> np.ndarray:
        """The configuration to stay with."""


class Calibration(Campaign):
    """Probes, fits a twin, and solves it."""

    def __init__(self, drawing: Problem, solver: Agent, rng: np.random.Generator) -> None:
        super().__init__(drawing, solver, rng)
        self.twin, self._waiting = Twin(drawing.plain("reflection_db"), rng), list[np.ndarray]()

    def _shallow_nulls(self) -> list[np.ndarray]:
        """Configurations that serve everyone on the twin, roughly."""
        twin = self.twin.problem().for_sum_rate()
        snr_db = 10 * math.log10(guidance.group_guess(twin).alone.mean() or 1.0)
        noise_dbm = min(twin.scenario.noise_dbm + max(0.0, snr_db - PROBE_SNR_DB), MOST_NOISE_DBM)
        twin = Problem(twin.scenario.replace(noise_dbm=noise_dbm), twin.channels, stack=twin.stack)
        order = code_order(twin.scenario)
        twin = order.problem(twin) if order else twin
        targets = [group_target(twin, np.arange(twin.scenario.users))] * BATCH
        found = run_all(twin, targets, tuning.SCHEDULES["group"], PROBE_ITERATIONS, self.rng)
        return [order.codes[each] for each in found] if order else found

    def probe(self) -> np.ndarray:
        if len(self.twin) < RANDOM_PROBES:
            return self.drawing.random_configuration(self.rng)
        if not self._waiting:
            self.twin.fit(BATCH_ROUNDS)
            self._waiting = self._shallow_nulls()
        return self._waiting.pop()

    def tell(self, configuration: np.ndarray, reports: RealArray) -> None:
        self.twin.add(configuration, reports)

    def choice(self) -> np.ndarray:
        for rounds in (BATCH_ROUNDS, LAST_ROUNDS):  # the second with the doubt that the first leaves
            self.twin.fit(rounds)
        twin = self.twin.problem()
        unsure = math.degrees(math.sqrt(CAUTION * self.twin.doubt / twin.scenario.layers))
        scenario = twin.scenario.replace(phase_error_deg=min(math.hypot(twin.scenario.phase_error_deg, unsure), 90))
        return self.solver.solve(Problem(scenario, twin.channels, stack=twin.stack)).configuration


class HillClimb(Campaign):
    """Starts from the drawing's codes, changes a few, and keeps what the reports favour."""

    def __init__(self, drawing: Problem, solver: Agent, rng: np.random.Generator) -> None:
        super().__init__(drawing, solver, rng)
        self._start, self._started = solver.solve(drawing).configuration, False
        self._best, self._value = self._start, -np.inf

    def probe(self) -> np.ndarray:
        if not self._started:
            self._started = True
            return self._start
        probe, others = self._best.copy(), self.drawing.random_configuration(self.rng)
        atoms = self.rng.choice(probe.size, max(1, round(MOVING_SHARE * probe.size)), replace=False)
        probe.flat[atoms] = others.flat[atoms]
        return probe

    def tell(self, configuration: np.ndarray, reports: RealArray) -> None:
        problem = self.drawing
        wave = problem.trace(problem.atoms.phasors(configuration))
        value = problem.link.score(wave._replace(gains=gains_reported(problem.scenario, reports))).objective
        if self._started and value > self._value:
            self._best, self._value = configuration, value

    def choice(self) -> np.ndarray:
        return self._best
