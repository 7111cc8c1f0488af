"""The agent `exhaustive`: it scores every configuration, and so finds the optimum of a tiny system.

Each configuration gets the scorer's best powers. Those come from a local search from several starts, so the result is
the highest score that any agent can get with `powers=best`. With several users it is not proven to be the optimum over
all powers.
"""

import itertools
import math

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from sim_env.errors import InputError, require_whole
from sim_env.settings.scenario import SYSTEMS, Scenario

DEFAULT_LIMIT = 2**20
"""The most configurations that are scored by default. With a built-in objective they take about a minute."""


def free_atoms(scenario: Scenario) -> np.ndarray:
    """A mask of the atoms whose codes must be tried, shape (L, N).

    Raising all codes of a layer by one turns its wave by a common phase, which changes no gain. So the first atom of
    each layer can stay at code 0. That does not hold for measured atoms, whose codes are uneven, or with reflections.
    """
    is_free = np.ones(scenario.shape, bool)
    is_free[:, 0] = bool(scenario.code_gains_db or scenario.code_phases_deg or scenario.reflects)
    return is_free


class Exhaustive(Solver):
    """Exhaustive search, on any objective and any system with discrete codes.

    Args:
        seed: The seed of the random start, which decides nothing but ties.
        limit: It refuses a system in which it would have to score more configurations than this.
        mode: What `predict` does when users move. See `Solver`.
    """

    abilities = Abilities(
        refuses_continuous="exhaustive tries every code, and bits=None has none", systems=tuple(SYSTEMS)
    )

    def __init__(self, seed: int | None = None, limit: int = DEFAULT_LIMIT, mode: str = "afresh") -> None:
        super().__init__(seed, mode)
        self.limit = require_whole("limit", limit, 1, 10**12)

    def check(self, scenario: Scenario) -> None:
        """Raise an `InputError` if the scenario has continuous phases, or more configurations than `limit`."""
        super().check(scenario)
        free_bits = int(free_atoms(scenario).sum()) * (scenario.bits or 0)
        if free_bits > math.log2(self.limit):
            raise InputError(
                f"exhaustive would score 2^{free_bits} configurations, and its limit is {self.limit:,}. Use fewer "
                "atoms, layers or bits, such as atoms=(2, 3), layers=2 and bits=1, or raise the option limit"
            )

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Score every configuration. Only those that improve on the best so far enter the record's history."""
        problem = record.problem
        is_free = free_atoms(problem.scenario)
        codes = np.zeros(problem.shape, np.int64)
        for free_codes in itertools.product(range(len(problem.atoms.responses)), repeat=int(is_free.sum())):
            codes[is_free] = free_codes
            score = problem.evaluate(codes)
            if score.objective > record.score.objective:
                record.offer(codes, score)
