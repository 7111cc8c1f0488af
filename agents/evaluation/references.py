"""Other hardware on the same drops: antennas with a digital precoder, and no stack at all.

Each antenna has the channel of one atom, and the precoder has the knowledge and the objective that the agents have.
"""

from typing import Any, NamedTuple

import numpy as np

from sim_env.errors import InputError
from sim_env.pairs import REFERENCES, require_pairs
from sim_env.physics import precoding, rates
from sim_env.physics.numerics import ComplexArray, RealArray
from sim_env.physics.sensitivity import Wave
from sim_env.problem import Problem, Score
from sim_env.scenario import OBJECTIVES, Scenario
from sim_env.scorer import best_directions

_MOST_BEAMS = 128  # with more atoms, the precoder works in this many of the users' strongest directions


def _middle_atoms(problem: Problem) -> ComplexArray:
    """The middle of the middle row, and of the rows beside it if that is too short."""
    rows, columns = problem.scenario.grid
    row, column = np.divmod(np.arange(rows * columns), columns)
    chosen = np.lexsort((abs(column - (columns - 1) / 2), abs(row - (rows - 1) // 2)))[: problem.scenario.antenna_count]
    return (np.sort(chosen)[:, None] == np.arange(rows * columns)).astype(complex)


def _every_atom(problem: Problem) -> ComplexArray:
    channels = problem.channels
    if channels.atoms <= _MOST_BEAMS:
        return np.eye(channels.atoms, dtype=complex)
    tops = np.repeat(channels.row_energy[channels.bounds[:-1]], np.diff(channels.bounds))
    strongest = np.argsort(-channels.row_energy / np.maximum(tops, 1e-300), kind="stable")[:_MOST_BEAMS]
    return np.linalg.qr(channels.factor[strongest].conj().T)[0].T


_INPUTS = {"bare array": _middle_atoms, "RF chain per atom": _every_atom}


class Reference(NamedTuple):
    """In the place of an agent."""

    name: str

    def description(self) -> dict[str, Any]:
        """What a results folder knows it by."""
        return {"class": "Reference", "options": {}, "optimises": list(OBJECTIVES), "other_hardware": True}

    def score(self, problem: Problem) -> Score:
        """At the best precoder. The wave's fields are those of the streams on the surface."""
        channels, inputs = problem.channels, _INPUTS[self.name](problem)
        responses = channels.responses(inputs)
        directions = best_directions(problem.link, channels, precoding.block_forms(channels, responses))
        antennas = Wave(np.empty(0, complex), inputs, responses, np.empty(0))
        wave: Any = precoding.steered(channels, antennas, directions)
        return problem.link.score(wave)

    @staticmethod
    def ergodic_rates(problem: Problem, score: Score, rng: np.random.Generator, draws: int) -> RealArray:
        """Over the fading, at that precoder."""
        return rates.ergodic_rates(problem.channels, score.wave.fields, score.powers, problem.link.noise, rng, draws)


def references_for(scenarios: list[Scenario], taken: Any) -> dict[str, Reference]:
    """Both by their labels, if all scenarios allow them and no agent has such a label."""
    for scenario in scenarios:
        require_pairs(scenario, REFERENCES)
        if scenario.antenna_count > scenario.atom_count:
            raise InputError("references need an atom for each antenna, whose channel the bare antenna takes")
    if clash := sorted(_INPUTS.keys() & set(taken)):
        raise InputError(f"{clash[0]!r} is the label of a reference; give your agent another")
    return {name: Reference(name) for name in _INPUTS}
