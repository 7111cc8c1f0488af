"""References: other hardware on the same drops, to show what the stack gains or loses.

Both are antennas with a digital precoder, and no stack at all. The precoder has the same knowledge of the channels and
the same objective as the agents have. Over a band each subcarrier has its own. With moving users it is chosen anew at
each step, as the scorer's powers are, and it pays no switching cost.

- The bare array is the scenario's antennas with the stack taken away. See `bare_array.py`.
- "RF chain per atom" has an antenna with its own RF chain in the place of each atom of the last layer.

They have nothing to do with the reference agent of an evaluation, from which the table takes its differences.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np

from agents.evaluation.aliases import AgentDescription
from agents.evaluation.bare_array import atoms_at_antennas, bare_array
from agents.evaluation.custom_objectives import scenarios_by_custom_objective
from sim_env.channels.covariances import Channels
from sim_env.errors import InputError
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.objectives.bound import BoundObjective, Score
from sim_env.physics.forward import ForwardPass
from sim_env.settings.pairs import REFERENCES, require_pairs
from sim_env.settings.scenario import OBJECTIVES, Scenario
from sim_env.system.band import BandPass
from sim_env.system.precoded_band import PrecodedBandObjective
from sim_env.system.problem import Problem
from sim_env.transmitter import precoding
from sim_env.transmitter.base import best_directions

BARE_ARRAY = "bare array"
"""The label of the bare array."""

_MAX_CHAINS = 128
"""With more atoms than this, the precoder works in the span of this many of the users' strongest eigenvectors."""
_TINY_ENERGY = 1e-300
"""Keeps a receiver without any channel from a division by zero."""


class _Hardware(NamedTuple):
    """Other hardware at one frequency."""

    channels: Channels
    """The receivers' channels at N points."""
    input_fields: ComplexArray
    """The field at those points from each input of the precoder, shape (inputs, N)."""


def _at_subcarriers(scenario: Scenario, channels: Channels) -> list[Channels]:
    """The channels at each of a scenario's subcarriers. Without a band, those at the carrier are the only ones."""
    return [channels.subcarriers[frequency] for frequency in scenario.frequencies] or [channels]


def _bare_array(problem: Problem) -> list[_Hardware]:
    """The bare array on a problem's drop, at each subcarrier."""
    channels, antennas = bare_array(problem)
    return [_Hardware(each, antennas) for each in _at_subcarriers(problem.scenario, channels)]


def _chain_per_atom(problem: Problem) -> list[_Hardware]:
    """The hardware with an RF chain for each atom on a problem's drop, at each subcarrier."""
    return [_Hardware(each, _chains_fields(each)) for each in _at_subcarriers(problem.scenario, problem.channels)]


def _chains_fields(channels: Channels) -> ComplexArray:
    """The field on the surface from each input of a precoder that drives all atoms, shape (inputs, N)."""
    if channels.atoms <= _MAX_CHAINS:
        return np.eye(channels.atoms, dtype=complex)
    # The factor's rows are each covariance's eigenvectors, strongest first. Each is ranked against that strongest.
    strongest_of_covariance = np.repeat(channels.row_energy[channels.bounds[:-1]], np.diff(channels.bounds))
    relative_energy = channels.row_energy / np.maximum(strongest_of_covariance, _TINY_ENERGY)
    strongest_rows = np.argsort(-relative_energy, kind="stable")[:_MAX_CHAINS]
    orthonormal_basis, _ = np.linalg.qr(channels.factor[strongest_rows].conj().T)
    return orthonormal_basis.T


_HARDWARE = {BARE_ARRAY: _bare_array, "RF chain per atom": _chain_per_atom}
"""By label: the function from a problem to that hardware at each subcarrier."""


def _best_streams(problem: Problem, hardware: _Hardware) -> ForwardPass:
    """The forward pass of the streams behind the best precoder for a problem's objective, at one frequency."""
    channels, input_fields = hardware
    responses = channels.responses(input_fields)
    directions = best_directions(problem.objective, channels, precoding.block_forms(channels, responses))
    # Without atoms there are no phasors, and the gains follow only once the inputs are combined into streams.
    inputs = ForwardPass(phasors=np.empty(0, complex), fields=input_fields, responses=responses, gains=np.empty(0))
    return cast(ForwardPass, precoding.steered(channels, inputs, directions))  # it has one field more


def _objective_behind_precoder(problem: Problem) -> BoundObjective:
    """A problem's objective. Over a band each subcarrier gets its own powers, even if the stack's share theirs."""
    narrowband = problem.objective.narrowband
    return PrecodedBandObjective(narrowband) if problem.scenario.bandwidth else narrowband


class Reference(NamedTuple):
    """One kind of other hardware. In a trial it takes the place of an agent."""

    name: str
    """Its label."""
    off_the_grid: bool = False
    """Whether the antennas are other than neighbouring atoms in some scenario. Earlier releases always took
    neighbouring atoms, so a folder of theirs must not be continued then."""

    def description(self, points: Sequence[Scenario] = ()) -> AgentDescription:
        """The description by which a results folder knows it, in the form that agents have.

        Args:
            points: The scenarios of the study. The precoder also optimises their custom objectives.
        """
        objectives = [*OBJECTIVES, *scenarios_by_custom_objective(points)]
        options = {"antennas": "a line at half a wavelength"} if self.off_the_grid else {}
        return {"class": "Reference", "options": options, "optimises": objectives, "other_hardware": True}

    def score(self, problem: Problem) -> Score:
        """The hardware's score at its best precoder.

        Args:
            problem: The drop. Its stack is not used.

        Returns:
            The powers in watts and the rates in bit/s/Hz. The fields of its forward pass are those that the streams
            radiate, shape (K, N). Over a band there is one such pass for each subcarrier.
        """
        passes = [_best_streams(problem, hardware) for hardware in _HARDWARE[self.name](problem)]
        forward = BandPass.of(passes[0].phasors, passes) if problem.scenario.bandwidth else passes[0]
        return _objective_behind_precoder(problem).score(forward)

    def figures(self, problem: Problem, score: Score) -> dict[str, float]:
        """The objective's own figures by name, for what `score` gave on a problem."""
        return _objective_behind_precoder(problem).figures(score)

    def ergodic_rates(self, problem: Problem, score: Score, rng: np.random.Generator, draws: int) -> RealArray:
        """Each user's mean rate over drawn channel realisations, at a fixed precoder.

        Args:
            problem: The drop.
            score: What `score` gave for it.
            rng: Draws the channel realisations.
            draws: How many are averaged for each user.

        Returns:
            In bit/s/Hz, shape (K,).
        """
        objective = problem.objective.narrowband
        scores = PrecodedBandObjective(objective).subcarrier_scores(score) if problem.scenario.bandwidth else [score]
        draws_each = math.ceil(draws / len(scores))
        rates_by_subcarrier = []
        for hardware, each in zip(_HARDWARE[self.name](problem), scores, strict=True):
            stream_fields = cast(precoding.PrecodedPass, each.forward).fields
            rates = objective.ergodic_rates_of_fields(hardware.channels, stream_fields, each.powers, rng, draws_each)
            rates_by_subcarrier.append(rates)
        return np.mean(rates_by_subcarrier, axis=0)


def is_off_the_grid(scenario: Scenario) -> bool:
    """Whether a scenario's bare antennas are other than neighbouring atoms of one row."""
    atoms = atoms_at_antennas(scenario)
    return atoms is None or bool((np.diff(atoms) != 1).any())


def references_for(scenarios: list[Scenario], taken: Iterable[str]) -> dict[str, Reference]:
    """Both references, by their labels.

    Args:
        scenarios: All scenarios that they are to be scored on.
        taken: The agents' labels.

    Raises:
        InputError: If a scenario does not allow them, or an agent has the label of one.
    """
    for scenario in scenarios:
        require_pairs(scenario, REFERENCES)
        if scenario.antenna_count > scenario.atom_count:
            raise InputError("references need an atom for each antenna: use more atoms, or fewer antennas")
    clashing_labels = sorted(_HARDWARE.keys() & set(taken))
    if clashing_labels:
        raise InputError(f"{clashing_labels[0]!r} is the label of a reference; give your agent another")
    off_the_grid = any(is_off_the_grid(scenario) for scenario in scenarios)
    return {name: Reference(name, off_the_grid and name == BARE_ARRAY) for name in _HARDWARE}
