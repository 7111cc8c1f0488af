"""The link of an objective that is a formula. All that the kernels do for a built-in one is done by batched calls."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sim_env.objectives.formula import Formula, difference
from sim_env.physics import rates, sensitivity
from sim_env.physics.channels import Channels
from sim_env.physics.link import Link, Score
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray
from sim_env.physics.objectives import FORMULA
from sim_env.physics.phase_errors import Exact
from sim_env.physics.power_search import best_shares
from sim_env.physics.sensitivity import Wave
from sim_env.physics.stack import Stack

WIDE = 0.35
"""Half the width of a difference in `ln(gain)` that smooths over the kinks of a formula."""
HUSHED_SNR = 1e-3
"""Stands for a gain that is left out. Zero could make a formula infinite."""
_TYPICAL_DRAWS, _TYPICAL_LEAK_DECADES, _TYPICAL_SIGNAL_DECADES = 16, (0, 3), (1, 5)


class FormulaTarget(NamedTuple):
    """A formula at fixed powers, times a weight. It answers as a `Target` does."""

    link: "FormulaLink"
    powers: RealArray
    weight: float = 1.0
    hushed: bool = False
    """Whether the gains that harm are left out."""

    def _heard(self, gains: RealArray) -> RealArray:
        """Gains (receivers, streams, ...) as the formula takes them."""
        heard = gains / self.link.noise
        if self.hushed:
            heard[self.link.harmful] = HUSHED_SNR / self.link.budget
        return heard

    def values(self, gains: RealArray) -> RealArray:
        """For gains of shape (receivers, streams, ...)."""
        powers = self.powers.reshape(-1, *[1] * (gains.ndim - 2))
        return self.weight * self.link.formula.over_gains(self._heard(gains), powers)

    def value(self, gains: RealArray) -> float:
        return float(self.values(gains))

    def slopes(self, gains: RealArray) -> RealArray:
        log_slopes = self.weight * self.link.formula.log_slopes(self._heard(gains)[None], self.powers[None])[0]
        counted = (gains > 0) & ~(self.link.harmful & self.hushed)
        return np.divide(log_slopes, gains, out=np.zeros_like(gains), where=counted)

    def user_rates(self, gains: RealArray) -> RealArray:
        return self.link.formula.rates(self._heard(gains), self.powers)

    def signal(self, boost: float = 1.0) -> "FormulaTarget":
        return self._replace(weight=self.weight * boost, hushed=True)


class FormulaLink(Link):
    """Any `Objective`."""

    selects_users = True
    has_kernels = False

    def __init__(self, formula: Formula) -> None:
        scenario, self.formula = formula.scenario, formula
        super().__init__(FORMULA, np.ones(scenario.users), scenario.power_watts, scenario.noise_watts)
        self.shared = not formula.objective.budget_per_stream

    def best_powers(self, gains: RealArray) -> RealArray:
        """For gains over the noise power."""
        streams = len(self.weights)
        return self.budget * best_shares(
            lambda x: self.formula.over_powers(gains, self.budget * x), streams, self.shared
        )

    def score(self, wave: Wave, powers: RealArray | None = None) -> Score:
        gains, free = wave.gains / self.noise, powers is None
        powers = self.best_powers(gains) if powers is None else powers
        value = float(self.formula.value(gains, powers))
        if free and value == -np.inf:
            raise self.formula.refusal("gives -inf at all powers here; use a finite penalty, or a floor under a log")
        return Score(wave, powers, self.formula.rates(gains, powers), value)

    def value(self, user_rates: RealArray) -> float:
        raise self.formula.refusal("is a function of the gains and the powers, and not of the rates alone")

    def figures(self, score: Score) -> dict[str, float]:
        return self.formula.figures(score.wave.gains / self.noise, score.powers)

    def equal_powers(self, members: RealArray) -> RealArray:
        """The budget, spread evenly over each group. Groups are rows of 0 and 1."""
        return self.budget * members / (members.sum(axis=-1, keepdims=True) if self.shared else 1)

    def equal_target(self, group: IntArray) -> Any:
        return FormulaTarget(self, self.equal_powers(1.0 * np.isin(np.arange(len(self.weights)), group)))

    opening_target = equal_target

    def target(self, score: Score) -> Any:
        return FormulaTarget(self, score.powers)

    smooth_target = tangent = target

    def guide(self, score: Score, group: IntArray) -> Any:
        return self.equal_target(group)

    def typical_slopes(self, powers: RealArray) -> RealArray:
        """The slope in each log gain, summed over gains of typical sizes. Shape (receivers, streams)."""
        rng, shape = np.random.default_rng(0), (_TYPICAL_DRAWS, *self.formula.shape)
        leaks, signals = (rng.uniform(*ends, shape) for ends in (_TYPICAL_LEAK_DECADES, _TYPICAL_SIGNAL_DECADES))
        gains = 10 ** np.where(np.eye(*shape[1:]), signals, leaks) / self.budget
        return self.formula.log_slopes(gains, np.tile(powers, (len(gains), 1)), WIDE).sum(axis=0)

    @functools.cached_property
    def harmful(self) -> np.ndarray:
        """The gains whose rise typically lowers the value. Shape (receivers, streams)."""
        return self.typical_slopes(self.everyone.powers) < 0

    def changes(self, targets: Sequence[Any], before: RealArray, after: RealArray) -> RealArray:
        """Each target's change from some gains to each of (receivers, streams, count). Shape (targets, count)."""
        both = np.concatenate([before[..., None], after], axis=2)
        values = np.array([target.values(both) for target in targets])
        return difference(values[:, 1:], values[:, :1])

    def shift_changes(self, guide: Any, after: RealArray) -> RealArray:
        return self.changes([guide, guide.signal()], after[0], after.transpose(1, 2, 0))

    def code_changes(
        self,
        stack: Stack,
        channels: Channels,
        wave: Wave,
        targets: Sequence[Any],
        levels: int,
        steps: ComplexArray | None = None,
        coherent: float = 1.0,
    ) -> RealArray:
        size = wave.phasors.size
        moves = sensitivity.Moves(stack, channels, wave, coherent)
        steps = np.broadcast_to(sensitivity.ideal_steps(levels)[0], (size, levels)) if steps is None else steps
        changes = np.zeros((len(targets), size, levels), np.float32)
        for atoms in self.formula.chunks(size, levels - 1):
            after = moves.gains_after(atoms, steps[atoms, 1:].T)
            found = self.changes(targets, wave.gains, after.reshape(*wave.gains.shape, -1))
            changes[:, atoms, 1:] = found.reshape(len(targets), levels - 1, -1).swapaxes(1, 2)
        return changes.reshape(-1, *wave.phasors.shape, levels)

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
        total, count = np.zeros(len(powers)), 0
        for gains in rates.drawn_gains(stack, channels, outputs, rng, draws):
            total += self.formula.rates(gains / self.noise, np.tile(powers, (len(gains), 1))).sum(axis=0)
            count += len(gains)
        return total / count
