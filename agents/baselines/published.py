"""What the three published baselines share: they maximise the sum rate, and allocate powers by water-filling."""

import abc

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from sim_env.numerics.arrays import ComplexArray, Configuration
from sim_env.objectives.bound import Score
from sim_env.system.power_rules import water_filling_powers
from sim_env.system.problem import Problem
from sim_env.transmitter.base import Transmission


def water_filled(problem: Problem, phasors: ComplexArray) -> Score:
    """What the atoms' responses, shape (L, N), achieve with the powers of water-filling."""
    forward = problem.forward(phasors)
    return problem.objective.score(forward, water_filling_powers(problem, forward))


class PublishedBaseline(Solver):
    """A baseline from the literature. A subclass writes `optimise`.

    The method runs with its own powers throughout, and the scorer's best powers never steer it. Only its final
    configuration is offered to the record. Like every agent, it returns its start if that scores higher.

    These methods were published for the sum rate of a narrowband system without a precoder. On any other they solve
    that simpler problem, and tables mark their results.
    """

    abilities = Abilities(objectives=("sum-rate",), systems=())

    @abc.abstractmethod
    def optimise(self, problem: Problem, start: Configuration, rng: np.random.Generator) -> tuple[Configuration, Score]:
        """Run the method.

        Args:
            problem: The drop, whose objective is the weighted sum rate.
            start: The configuration to start from, shape (L, N). It must not be changed.
            rng: The source of all random draws.

        Returns:
            The final configuration, shape (L, N), and its score with the method's own powers.
        """

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Run `optimise` from the record's configuration, and tell the record the result with its own powers."""
        problem = record.problem
        start = record.configuration
        at_start = water_filled(problem, problem.atoms.phasors(start))
        record.note_transmission(start, Transmission(at_start.powers))

        configuration, score = self.optimise(problem, start, rng)
        record.offer(configuration)
        record.note_transmission(configuration, Transmission(score.powers))

    def _stand_in(self, problem: Problem) -> Problem:
        """The same drop under the sum rate, without a precoder or a band."""
        is_sum_rate = problem.scenario.objective == "sum-rate"
        return super()._stand_in(problem if is_sum_rate else problem.for_sum_rate())
