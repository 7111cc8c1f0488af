"""Calls to a user's own channel model, with each answer checked, and telling two such models apart.

A mistake in the user's code must end in a message that names the cause, and never in a wrong number.
"""

import traceback
from typing import TYPE_CHECKING

import numpy as np

from sim_env.channels.base import ChannelModel
from sim_env.channels.covariances import Channels
from sim_env.channels.models import FactoredModel
from sim_env.channels.naming import ChannelName
from sim_env.channels.placement import draw_positions
from sim_env.errors import InputError
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.memory import require_matrices
from sim_env.support.own_classes import without_digest

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

ChannelProbes = list[list[float]]
"""For each of some fixed drops, the mean gains that a model gives to some fixed fields. JSON can hold them."""

_PROBED_DROPS = 4
"""The number of those drops. Folders store the gains, so this must never change."""
_PROBING_FIELDS = 2
"""The number of those fields. The same holds for it."""
_SAME_GAIN = 1e-6
"""Gains that differ by at most this share count as the same. Rounding on another processor stays below it."""
_MATRICES_PER_RECEIVER = 3
"""Matrices over all pairs of atoms that are held for each receiver while its covariance is checked and factored."""


def _place_in_model(error: Exception) -> str:
    """Where in the user's `covariances` an error that `OwnModel` has caught arose, as words to end a message with."""
    frames = traceback.extract_tb(error.__traceback__)[1:]  # the first is our own call
    return f" (line {frames[0].lineno} of {frames[0].filename})" if frames else ""


class OwnModel(FactoredModel):
    """The scenario's own channel model, in the form that the scorer uses. Every call goes to a new copy of it."""

    def _refusal(self, cause: str) -> InputError:
        """The error to raise for a fault of the model. `cause` continues the sentence "the channel model X …"."""
        return InputError(f"the channel model {without_digest(self.scenario.channel)} {cause}")

    def _call(self, positions: RealArray) -> ComplexArray:
        """The model's answer, if that is an array of finite numbers with the shape (receivers, N, N)."""
        scenario = self.scenario
        require_matrices("an own channel model", scenario, _MATRICES_PER_RECEIVER * len(positions), "use fewer atoms")
        model: ChannelModel = scenario.channel.new_instance()
        vars(model).update(scenario=scenario, frequency=self.frequency)  # a user's subclass may be frozen
        try:
            answer = model.covariances(positions.copy())
            covariances = np.asarray(answer)
        except InputError:
            raise
        except Exception as error:
            place = _place_in_model(error)
            raise self._refusal(f"fails in covariances: {type(error).__name__}: {str(error).strip()}{place}") from error

        wanted_shape = (len(positions), scenario.atom_count, scenario.atom_count)
        if covariances.dtype.kind not in "iufc":  # integers, floats and complex numbers
            raise self._refusal(f"must return an array of numbers, got {type(answer).__name__}")
        if covariances.shape != wanted_shape:
            raise self._refusal(
                f"must return the shape {wanted_shape}, one matrix over the atoms for each of "
                f"{scenario.receivers_in_words}, got {covariances.shape}"
            )
        if not np.isfinite(covariances).all():
            raise self._refusal(f"returns NaN or infinity at the positions {positions.round(2).tolist()}")
        return covariances.astype(complex)

    def covariances(self, positions: RealArray) -> ComplexArray:
        """The model's checked answer. Its first is asked for twice, since all agents must meet the same channels."""
        name: ChannelName = self.scenario.channel
        covariances = self._call(positions)
        if not name.is_known_to_repeat:
            largest_entries = abs(covariances).max(axis=(1, 2), keepdims=True)
            if (abs(self._call(positions) - covariances) > _SAME_GAIN * largest_entries).any():
                raise self._refusal(
                    "returns other covariances each time for the same positions, so agents would not meet the same "
                    "channels. Draw its random parts from self.generator(positions)"
                )
            name.is_known_to_repeat = True
        return covariances

    def channels(self, positions: RealArray, turns: RealArray | None = None) -> Channels:
        """The factors of `covariances`. The settings refuse `direction_tolerance_deg`, so there are no turns."""
        covariances = self.covariances(positions)
        try:
            return Channels.from_covariances(covariances)
        except InputError as error:
            raise self._refusal(f"does not return covariances E[h h^H]: {error}") from None

    def typical_rank(self, position: RealArray) -> int:
        """The model is always asked for all receivers, so they all stand at that position."""
        channels = self.channels(np.tile(position, (self.scenario.receivers, 1)))
        return int(np.diff(channels.bounds).max())


def channel_probes(scenario: "Scenario") -> ChannelProbes:
    """What a scenario's own channel model computes. Two models that give other numbers here are different.

    Returns:
        For each of a few fixed drops, the gain `x^H R_k x` of each receiver for a few fixed random fields x.
    """
    model = OwnModel()
    model.scenario = scenario
    fixed_stream = np.random.RandomState(0)  # NumPy promises never to change this generator's stream
    fields = np.exp(2j * np.pi * fixed_stream.random((scenario.atom_count, _PROBING_FIELDS)))
    probes = []
    for seed in range(_PROBED_DROPS):
        channels = model.channels(draw_positions(scenario, np.random.default_rng(seed)))
        probes.append(channels.gains(channels.responses(fields.T)).ravel().tolist())
    return probes


def same_probes(first: ChannelProbes, second: ChannelProbes) -> bool:
    """Whether two results of `channel_probes` agree up to rounding."""
    return np.shape(first) == np.shape(second) and np.allclose(first, second, rtol=_SAME_GAIN, atol=0)
