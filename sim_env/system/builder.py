"""The builder: it reads a scenario's settings and assembles the parts. All code after it talks to the parts."""

from typing import NamedTuple

from sim_env.channels.covariances import Channels
from sim_env.numerics.memory import require_matrices
from sim_env.objectives.bound import BoundObjective, NarrowbandObjective
from sim_env.objectives.calls import CheckedCalls
from sim_env.objectives.custom import CustomObjective, PrecodedCustomObjective
from sim_env.physics.atoms import Atoms, ContinuousAtoms, MeasuredAtoms
from sim_env.physics.phase_errors import Exact, PhaseErrors
from sim_env.settings.scenario import Scenario
from sim_env.system.band import Band
from sim_env.system.hardware import subcarrier_stacks
from sim_env.system.precoded_band import PrecodedBand, SubcarrierPrecoders
from sim_env.system.spectrum import Narrowband, Spectrum
from sim_env.transmitter.base import Transmitter, transmitter_of

_PHASE_ERROR_MATRICES = 4
"""Matrices over all pairs of atoms that the exact mean over phase errors holds."""


class Parts(NamedTuple):
    """What a scorer is made of, besides its stack and its channels."""

    atoms: Atoms
    """From codes to phasors: ideal, measured or continuous atoms, with their phase errors."""
    transmitter: Transmitter
    """From streams to antennas: powers only, or a digital precoder."""
    objective: BoundObjective
    """From gains to the best powers, the rates and the value."""
    spectrum: Spectrum
    """One subcarrier or many."""


def build_parts(scenario: Scenario, channels: Channels) -> Parts:
    """Assemble the parts for one drop.

    Args:
        scenario: The settings.
        channels: The drop's channels, which under a band hold those of each subcarrier.
    """
    atoms = atoms_of(scenario)
    is_precoded_band = scenario.precoder and scenario.bandwidth
    transmitter = SubcarrierPrecoders(scenario.subcarriers) if is_precoded_band else transmitter_of(scenario)
    narrowband = objective_of(scenario, transmitter)
    spectrum = spectrum_of(scenario, channels)
    return Parts(atoms, transmitter, spectrum.objective_over(narrowband), spectrum)


def atoms_of(scenario: Scenario) -> Atoms:
    """The scenario's atoms, with their phase errors."""
    errors = Exact()
    if scenario.phase_error_deg:
        require_matrices("phase_error_deg", scenario, _PHASE_ERROR_MATRICES, "use fewer atoms")
        errors = PhaseErrors(scenario.phase_error_deg)
    if scenario.code_gains_db or scenario.code_phases_deg:
        return MeasuredAtoms(scenario.code_responses, scenario.code_phases, errors)
    if scenario.bits is None:
        return ContinuousAtoms(scenario.code_responses, errors)
    return Atoms(scenario.code_responses, errors)


def objective_of(scenario: Scenario, transmitter: Transmitter) -> NarrowbandObjective:
    """The scenario's objective at one frequency: its fast path, or else a wrapper that calls its `value`."""
    objective = scenario.make_objective()
    custom_form = CustomObjective if transmitter.has_fixed_feed else PrecodedCustomObjective
    return objective.fast_path(transmitter) or custom_form(CheckedCalls(scenario, objective))


def spectrum_of(scenario: Scenario, channels: Channels) -> Spectrum:
    """The scenario's spectrum, for one drop's channels."""
    if not scenario.bandwidth:
        return Narrowband()
    band = PrecodedBand if scenario.precoder else Band
    return band([channels.subcarriers[each] for each in scenario.frequencies], subcarrier_stacks(scenario))
