"""Binds any `Objective` by calling it. What the kernels do for a built-in objective is done here by batched calls."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.objectives import flatness
from sim_env.objectives.bound import NarrowbandObjective, Score
from sim_env.objectives.calls import SMOOTHING_WIDTH, CheckedCalls, difference
from sim_env.objectives.precoder_search import PrecoderSearch
from sim_env.physics import sensitivity
from sim_env.physics.ergodic import drawn_gains, drawn_gains_of_fields
from sim_env.physics.forward import ForwardPass, SystemPass
from sim_env.physics.phase_errors import Exact
from sim_env.physics.stack import Stack
from sim_env.rates.utilities import CUSTOM, Utility
from sim_env.transmitter.power_search import best_shares

if TYPE_CHECKING:
    from sim_env.system.scorer import Scorer

NEGLIGIBLE_SNR = 1e-3
"""The SNR at full power that stands for a gain that is left out. Zero could make an objective infinite."""
_TYPICAL_DRAWS = 16
"""Matrices of gains over which `typical_gradient` is summed."""
_TYPICAL_INTERFERENCE_DECADES = (0, 3)
"""The range of log10(SNR) at full power with which a stream reaches another receiver in those matrices."""
_TYPICAL_SIGNAL_DECADES = (1, 5)
"""The same for its own user."""


class CustomUtility(NamedTuple):
    """The `Utility` of a custom objective: its value at fixed powers, times a weight."""

    objective: "CustomObjective"
    """The bound objective."""
    powers: RealArray
    """The power of each stream in watts, shape (K,)."""
    weight: float = 1.0
    """The factor on the value."""
    interference_free: bool = False
    """Whether the gains that lower the value are left out."""

    def _over_noise(self, gains: RealArray) -> RealArray:
        """Gains of shape (receivers, K, ...) as an `Objective` takes them: divided by the noise power."""
        normalised = gains / self.objective.noise
        if self.interference_free:
            normalised[self.objective.harmful] = NEGLIGIBLE_SNR / self.objective.budget
        return normalised

    def values(self, gains: RealArray) -> RealArray:
        """The utility for a batch of gains of shape (receivers, K, ...). The result has the batch's shape."""
        powers = self.powers.reshape(-1, *[1] * (gains.ndim - 2))
        return self.weight * self.objective.calls.over_gains(self._over_noise(gains), powers)

    def value(self, gains: RealArray) -> float:
        """The utility at mean gains of shape (receivers, K)."""
        return float(self.values(gains))

    def gradient(self, gains: RealArray) -> RealArray:
        """The derivative with respect to each gain by central differences, shape (receivers, K)."""
        batch_of_one = self._over_noise(gains)[None], self.powers[None]
        by_log_gain = self.weight * self.objective.calls.log_gradient(*batch_of_one)[0]
        counted = (gains > 0) & ~(self.objective.harmful & self.interference_free)
        return np.divide(by_log_gain, gains, out=np.zeros_like(gains), where=counted)

    def user_rates(self, gains: RealArray) -> RealArray:
        """Each user's rate as the objective defines it, in bit/s/Hz, shape (K,)."""
        return self.objective.calls.rates(self._over_noise(gains), self.powers)

    def without_interference(self, boost: float = 1.0) -> "CustomUtility":
        """The same utility without the `harmful` gains, multiplied by `boost`."""
        return self._replace(weight=self.weight * boost, interference_free=True)


class CustomObjective(NarrowbandObjective):
    """Any `Objective`, bound to its scenario. `BoundObjective` describes each method.

    Args:
        calls: The objective, behind the checks of its answers.
    """

    selects_users = True

    def __init__(self, calls: CheckedCalls) -> None:
        scenario = calls.scenario
        super().__init__(CUSTOM, np.ones(scenario.users), scenario.power_watts, scenario.noise_watts)
        self.calls = calls
        self.shared_budget = not calls.objective.budget_per_stream

    def best_powers(self, gains: RealArray) -> RealArray:
        """The best powers in watts, shape (K,), for gains over the noise power of shape (receivers, K)."""

        def values_at(shares: RealArray) -> RealArray:
            return self.calls.over_powers(gains, self.budget * shares)

        return self.budget * best_shares(values_at, len(self.weights), self.shared_budget)

    def best_directions(self, forms: ComplexArray) -> ComplexArray:
        return PrecoderSearch(self.calls, forms, self.harmful).best_directions()

    def best_band_powers(self, gains: RealArray) -> RealArray:
        def values_at(shares: RealArray) -> RealArray:
            powers = self.budget * shares
            return np.mean([self.calls.over_powers(each / self.noise, powers) for each in gains], axis=0)

        return self.budget * best_shares(values_at, len(self.weights), self.shared_budget)

    def score(self, forward: SystemPass, powers: RealArray | None = None) -> Score:
        gains = forward.gains / self.noise
        used_powers = self.best_powers(gains) if powers is None else powers
        value = float(self.calls.value(gains, used_powers))
        if powers is None and value == -np.inf:
            raise self.calls.refusal("gives -inf at all powers here; use a finite penalty, or a floor under a log")
        return Score(forward, used_powers, self.calls.rates(gains, used_powers), value)

    def value(self, user_rates: RealArray) -> float:
        raise self.calls.refusal("is a function of the gains and the powers, and not of the rates alone")

    def band_value(self, user_rates: RealArray, values: Sequence[float]) -> float:
        """The mean of the subcarriers' values."""
        return sum(values) / len(values)

    def figures(self, score: Score) -> dict[str, float]:
        return self.calls.figures(score.forward.gains / self.noise, score.powers)

    def warn_if_flat(self, scorer: "Scorer") -> None:
        flatness.warn_if_flat(scorer)

    def equal_powers(self, members: RealArray) -> RealArray:
        """The budget, spread evenly over each of some groups.

        Args:
            members: 1 for a user in the group and 0 for the others, shape (..., K).

        Returns:
            Watts, shape (..., K).
        """
        sharers = members.sum(axis=-1, keepdims=True) if self.shared_budget else 1
        return self.budget * members / sharers

    def equal_power_utility(self, group: IntArray) -> CustomUtility:
        members = np.isin(np.arange(len(self.weights)), group).astype(float)
        return CustomUtility(self, self.equal_powers(members))

    def utility_at(self, score: Score) -> CustomUtility:
        return CustomUtility(self, score.powers)

    def typical_gradient(self, powers: RealArray) -> RealArray:
        """The derivative with respect to each `ln(gain)`, summed over fixed random gains of typical sizes.

        Args:
            powers: The power of each stream in watts, shape (K,).

        Returns:
            Shape (receivers, K).
        """
        rng = np.random.default_rng(0)
        shape = (_TYPICAL_DRAWS, *self.calls.shape)
        log_interference = rng.uniform(*_TYPICAL_INTERFERENCE_DECADES, shape)
        log_signal = rng.uniform(*_TYPICAL_SIGNAL_DECADES, shape)
        gains = 10 ** np.where(np.eye(*shape[1:]), log_signal, log_interference) / self.budget
        return self.calls.log_gradient(gains, np.tile(powers, (len(gains), 1)), SMOOTHING_WIDTH).sum(axis=0)

    @functools.cached_property
    def harmful(self) -> NDArray[np.bool_]:
        """Which gains act as interference, because their rise typically lowers the value. Shape (receivers, K)."""
        return self.typical_gradient(self.all_users_utility.powers) < 0

    def changes(self, utilities: Sequence[Utility], before: RealArray, after: RealArray) -> RealArray:
        """The change of each utility from one matrix of gains to each of many.

        Args:
            utilities: Utilities that this objective has made.
            before: Shape (receivers, K).
            after: Shape (receivers, K, count).

        Returns:
            Shape (utilities, count).
        """
        both = np.concatenate([before[..., None], after], axis=2)
        values = np.array([cast(CustomUtility, utility).values(both) for utility in utilities])
        return difference(values[:, 1:], values[:, :1])

    def shift_changes(self, utility: Utility, after: RealArray) -> RealArray:
        return self.changes([utility, utility.without_interference()], after[0], after.transpose(1, 2, 0))

    def code_changes(
        self,
        stack: Stack,
        channels: Channels,
        forward: ForwardPass,
        utilities: Sequence[Utility],
        levels: int,
        steps: ComplexArray | None = None,
        coherent: float = 1.0,
    ) -> RealArray:
        total_atoms = forward.phasors.size
        moves = sensitivity.SingleAtomChanges(stack, channels, forward, coherent)
        if steps is None:
            steps = np.broadcast_to(sensitivity.ideal_steps(levels)[0], (total_atoms, levels))
        changes = np.zeros((len(utilities), total_atoms, levels), np.float32)
        for atoms in self.calls.chunks(total_atoms, levels - 1):
            after = moves.gains_after(atoms, steps[atoms, 1:].T)
            found = self.changes(utilities, forward.gains, after.reshape(*forward.gains.shape, -1))
            changes[:, atoms, 1:] = found.reshape(len(utilities), levels - 1, -1).swapaxes(1, 2)
        return changes.reshape(-1, *forward.phasors.shape, levels)

    def ergodic_rates(
        self,
        errors: Exact,
        stack: Stack,
        channels: Channels,
        phasors: ComplexArray,
        powers: RealArray,
        rng: np.random.Generator,
        draws: int,
    ) -> RealArray:
        """The mean of the objective's own `rates` over drawn gains."""
        outputs = functools.partial(errors.outputs, stack, phasors, rng)
        return self._mean_rates(drawn_gains(stack, channels, outputs, rng, draws), powers)

    def ergodic_rates_of_fields(
        self, channels: Channels, fields: ComplexArray, powers: RealArray, rng: np.random.Generator, draws: int
    ) -> RealArray:
        return self._mean_rates(drawn_gains_of_fields(channels, fields, rng, draws), powers)

    def _mean_rates(self, batches: Iterable[RealArray], powers: RealArray) -> RealArray:
        """The mean of the objective's `rates`, shape (K,), over batches of gains of shape (draws, receivers, K)."""
        total = np.zeros(len(powers))
        count = 0
        for gains in batches:
            total += self.calls.rates(gains / self.noise, np.tile(powers, (len(gains), 1))).sum(axis=0)
            count += len(gains)
        return total / count


class PrecodedCustomObjective(CustomObjective):
    """Any `Objective` behind a precoder.

    The precoder's directions suit the users whom it serves, so searches follow its powers and not equal ones.
    """

    def ascent_utility(self, utility: Utility, forward: SystemPass) -> CustomUtility:
        return cast(CustomUtility, utility)._replace(powers=self.score(forward).powers)

    def group_utility(self, score: Score, group: IntArray) -> CustomUtility:
        return self.utility_at(score)
