"""The one scorer behind the env's reward, the solvers and every table. Its methods do not check their arguments."""

import copy
import warnings
from collections.abc import Sequence

import numpy as np

from sim_env.errors import PhysicsWarning
from sim_env.memory import require_matrices
from sim_env.moved import answers_for
from sim_env.objectives.formula import Formula
from sim_env.objectives.link import FormulaLink
from sim_env.physics import objectives
from sim_env.physics.atoms import Atoms, ContinuousAtoms, MeasuredAtoms
from sim_env.physics.channels import Channels
from sim_env.physics.link import LINKS, Link, Score
from sim_env.physics.numerics import ComplexArray, RealArray
from sim_env.physics.phase_errors import Exact, PhaseErrors
from sim_env.physics.sensitivity import CHANGE_TOLERANCE, Wave, trace
from sim_env.physics.stack import Stack, cached_stack
from sim_env.scenario import Scenario
from sim_env.solution import Solution

_ERROR_MATRICES = 4  # that the exact mean over phase errors takes


def stack_of(scenario: Scenario) -> Stack:
    """The scenario's hardware, in a new object whose matrices are built once. Warns if it can create energy."""
    s = scenario
    geometry = s.grid, s.layers, s.users, s.atom_pitch, s.atom_size, s.thickness, s.layer_loss_db
    stack = cached_stack(*geometry, None, s.propagation, s.stack)
    if cause := _energy_source(scenario, stack):
        message = f"the stack is not passive, so the rates are too high to be physical: {cause}"
        warnings.warn(message, PhysicsWarning, stacklevel=1)
    return copy.copy(stack)


def _energy_source(s: Scenario, stack: Stack) -> str | None:
    if s.code_gains_db and max(s.code_gains_db) > 0:
        return f"code_gains_db reaches {max(s.code_gains_db):+g} dB"
    if stack.passive:
        return None
    if s.stack:
        return f"the own W has ‖W‖ = {stack.largest_norm:.2f}, and can create energy between layers"
    return (
        f"‖W‖ = {stack.norm:.2f} with {s.layers} layers at pitch {s.atom_pitch:g} can create energy between layers. "
        "--propagation angular-spectrum (propagation=) cures it"
    )


def atoms_of(scenario: Scenario) -> Atoms:
    """The scenario's atoms."""
    require_matrices("phase_error_deg", scenario, _ERROR_MATRICES * bool(scenario.phase_error_deg), "use fewer atoms")
    errors = PhaseErrors(scenario.phase_error_deg) if scenario.phase_error_deg else Exact()
    if scenario.code_gains_db or scenario.code_phases_deg:
        return MeasuredAtoms(scenario.code_responses, scenario.code_phases, errors)
    return (ContinuousAtoms if scenario.bits is None else Atoms)(scenario.code_responses, errors)


def link_of(scenario: Scenario) -> Link:
    """The scenario's objective, power budget and noise."""
    if scenario.has_formula:
        return FormulaLink(Formula(scenario))
    kind, weights = objectives.BY_NAME[scenario.objective].kind, scenario.weights or np.ones(scenario.users)
    return LINKS.get(kind, Link)(kind, np.array(weights, dtype=float), scenario.power_watts, scenario.noise_watts)


@answers_for("link", "kind weights budget noise equal_target everyone target smooth_target guide")
@answers_for("atoms", "levels responses phases phasors nearest")
@answers_for("atoms.errors", "coherence")
class Scorer:
    """One drop of users on one stack: codes → `atoms` → `stack` → `channels` → gains → `link` → value."""

    def __init__(self, scenario: Scenario, channels: Channels, stack: Stack) -> None:
        self.scenario, self.channels, self.stack, self.shape = scenario, channels, stack, scenario.shape
        self.atoms, self.link = atoms_of(scenario), link_of(scenario)

    def solution(self, configuration: np.ndarray, score: Score, history: Sequence[float] = ()) -> Solution:
        """A configuration and its score, in the form that users get."""
        codes, phases = configuration if self.atoms.discrete else None, self.atoms.real_phases(configuration)
        outcome = score.powers, score.user_rates, score.objective
        return Solution(codes, phases, *outcome, np.array(history), self.link.figures(score))

    def trace(self, phasors: ComplexArray, exact: bool = True) -> Wave:
        """The forward pass. Its gains are means over the phase errors, to first order unless `exact`."""
        return self.atoms.errors.averaged(self.stack, self.channels, trace(self.stack, self.channels, phasors), exact)

    def evaluate(self, configuration: np.ndarray, powers: RealArray | None = None) -> Score:
        """The scorer behind `score` and the env's reward."""
        return self.link.score(self.trace(self.atoms.phasors(configuration)), powers)

    # For programs written against release 0.2, like the names above the class.
    measured = property(lambda self: self.atoms.table is not None)
    coherent_share = property(lambda self: self.atoms.errors.coherent_share(self.stack))
    evaluate_wave = property(lambda self: self.link.score)
    fast_channels = property(lambda self: self.channels.truncated(CHANGE_TOLERANCE, self.stack.fast_dtype))
