"""The one scorer behind the env's reward, the solvers and every table. Its methods do not check their arguments."""

import copy
import functools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sim_env.errors import PhysicsWarning
from sim_env.physics import objectives, phase_errors, power, rates
from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, RealArray
from sim_env.physics.sensitivity import CHANGE_TOLERANCE, Wave, trace
from sim_env.physics.stack import Stack, cached_stack
from sim_env.scenario import Scenario
from sim_env.solution import Solution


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
        return f"the own W has ‖W‖ = {stack.norm:.2f}, and can create energy between layers"
    return (
        f"‖W‖ = {stack.norm:.2f} with {s.layers} layers at pitch {s.atom_pitch:g} can create energy between layers. "
        "--propagation angular-spectrum (propagation=) cures it"
    )


class Score(NamedTuple):
    """A configuration's forward pass, with the best powers for it and what they achieve."""

    wave: Wave
    powers: RealArray
    user_rates: RealArray
    objective: float


class Scorer:
    """One drop of users on one stack, in the form that inner loops want.

    Attributes:
        kind, weights: The objective.
        budget, noise: Powers in watts.
        responses: What each code multiplies the wave by.
        measured: Whether those come from a table.
        coherence: The share `exp(-σ²)` of the power that a layer's phase errors do not scatter.
    """

    def __init__(self, scenario: Scenario, channels: Channels, stack: Stack) -> None:
        self.scenario, self.channels, self.stack = scenario, channels, stack
        self.kind = objectives.BY_NAME[scenario.objective].kind
        self.weights = np.array(scenario.weights or np.ones(scenario.users), dtype=float)
        self.budget = scenario.power_watts
        self.noise = scenario.noise_watts
        self.shape = scenario.shape
        self.levels = scenario.levels
        self.responses = scenario.code_responses
        self.measured = bool(scenario.code_gains_db or scenario.code_phases_deg)
        self.coherence = math.exp(-(math.radians(scenario.phase_error_deg) ** 2))

    def solution(self, configuration: np.ndarray, score: Score, history: Sequence[float] = ()) -> Solution:
        """A configuration and its score, in the form that users get."""
        codes = None if self.levels is None else configuration
        phases = self.scenario.code_phases[configuration] if self.measured else self.phases(configuration)
        return Solution(codes, phases, score.powers, score.user_rates, score.objective, np.array(history))

    def phases(self, configuration: np.ndarray) -> RealArray:
        """A configuration in nominal radians: code c is `2πc / levels`, whatever a table says."""
        return configuration if self.levels is None else configuration * (2 * np.pi / self.levels)

    def phasors(self, configuration: np.ndarray) -> ComplexArray:
        """What each atom multiplies the wave by."""
        return np.exp(1j * configuration) if self.levels is None else self.responses[configuration]

    def nearest(self, phases: RealArray) -> np.ndarray:
        """The configuration nearest to nominal phases in radians."""
        if self.levels is None:
            return (phases + np.pi) % (2 * np.pi) - np.pi
        return np.rint(phases * (self.levels / (2 * np.pi))).astype(np.int64) % self.levels

    def trace(self, phasors: ComplexArray, exact: bool = True) -> Wave:
        """The forward pass. Its gains are means over the phase errors, to first order unless `exact`."""
        wave = trace(self.stack, self.channels, phasors)
        if self.coherence == 1:
            return wave
        energy = phase_errors.diffuse_energy(self.stack, self.channels, phasors, wave.fields, self.coherence, exact)
        diffuse = self.channels.scale[:, None] * energy[self.channels.owner]
        return wave._replace(gains=self.coherent_share * wave.gains + diffuse)

    @property
    def coherent_share(self) -> float:
        """`c^L`: the share of an ideal gain that the phase errors leave."""
        return self.coherence**self.stack.layers

    def evaluate(self, configuration: np.ndarray, powers: RealArray | None = None) -> Score:
        """The scorer behind `score` and the env's reward."""
        return self.evaluate_wave(self.trace(self.phasors(configuration)), powers)

    def evaluate_wave(self, wave: Wave, powers: RealArray | None = None) -> Score:
        """`evaluate`, for a forward pass that is already made."""
        if powers is None:
            powers = power.allocate_power(self.kind, self.weights, wave.gains, self.budget, self.noise)
        user_rates = rates.user_rates(wave.gains, powers, self.noise)
        return Score(wave, powers, user_rates, objectives.utility(self.kind, self.weights, user_rates))

    @functools.cached_property
    def fast_channels(self) -> Channels:
        """The channels in single precision, for the sensitivities."""
        return self.channels.truncated(CHANGE_TOLERANCE, self.stack.fast_dtype)
