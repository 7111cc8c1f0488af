"""The best digital precoder for any objective, found in few batched calls of it.

`transmitter/precoding.py` defines directions and forms, and has the faster search for the built-in objectives. Here
`forms[k]` is receiver k's `Q_k × budget / noise`, so stream i has the SNR `share_i × v_i^H forms[k] v_i` there.

The search is local, and has three stages:

1. Starts: the best precoder for each built-in objective, and for each group of users one that nulls the harmful gains.
2. A joint ascent of the directions and the powers from the best starts. Let `D_ki` be the derivative of the objective
   with respect to the gain of stream i at receiver k, and split `Σ_k D_ki forms[k]` into `A_i − B_i` by the signs of D.
   At the optimum `v_i` is an eigenvector of `(B_i + ν_i I)⁻¹ A_i`, where `ν_i` is the multiplier of `‖v_i‖ = 1`. So
   each step moves `v_i` towards that matrix times `v_i`, as far as a line search finds best.
3. The full search of the powers (`transmitter/power_search.py`), which can switch streams on, and a last ascent.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.objectives.calls import DERIVATIVE_WIDTH, SMOOTHING_WIDTH, CheckedCalls, difference
from sim_env.rates.utilities import MAX_MIN, PROPORTIONAL_FAIR, SUM_RATE
from sim_env.transmitter import power, precoding
from sim_env.transmitter.power_search import best_shares

_ALL_GROUPS_USERS = 6
"""Up to this number of users, every group is a start. With more, only the single users and all users together are."""
_SCREENED_STARTS = 6
"""The number of starts from which an ascent sets out."""
_SCREENING_STEPS = 5
"""The steps of those ascents. The best of them then goes on alone."""
_MOST_STEPS = 40
"""The most steps of an ascent that goes on alone."""
_TOLERANCE = 1e-5
"""An ascent ends once a step gains less than this share of the spread of the starts' values."""
_NULLING_STEPS = 3
"""The steps of the power iteration that gives a group its first directions."""
_STEP_SIZES = np.array(list(itertools.product((0.0, 0.03, 0.2, 0.5, 1.0), (0.0, 0.3, 1.0, 3.0))))
"""The line search's pairs: the share of the way that the directions go, and the factor on the powers' step.

The first pair stays where it is, so no step lowers the objective.
"""
_LEAST_MULTIPLIER = 1e-12
"""A floor on ν, as a share of the trace of `A + B`, so that the matrix can be inverted."""
_TINY = 1e-300
"""Keeps a stream without any gain from a division by zero."""


class _Runs(NamedTuple):
    """The states of several ascents."""

    directions: ComplexArray
    """Unit vectors, shape (runs, K, M)."""
    shares: RealArray
    """The streams' shares of the budget, shape (runs, K)."""
    values: RealArray
    """The objective, shape (runs,)."""

    def best(self, count: int) -> "_Runs":
        """The `count` runs with the highest values, the best first."""
        order = np.argsort(-self.values, kind="stable")[:count]
        return _Runs(self.directions[order], self.shares[order], self.values[order])


def _unit(vectors: ComplexArray, fallback: ComplexArray) -> ComplexArray:
    """Vectors along the last axis, scaled to length 1. One without any length is replaced by that of `fallback`."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    is_usable = (lengths > 0) & np.isfinite(lengths)
    return np.where(is_usable, vectors / np.where(is_usable, lengths, 1), fallback)


class PrecoderSearch:
    """The search for one objective and one set of forms.

    Args:
        calls: The objective.
        forms: Each receiver's `Q_k × budget / noise`, shape (receivers, M, M).
        harmful: Which gains typically lower the objective, shape (receivers, K).
    """

    def __init__(self, calls: CheckedCalls, forms: ComplexArray, harmful: NDArray[np.bool_]) -> None:
        self._calls = calls
        self._forms = forms
        self._harmful = harmful
        self._budget = calls.scenario.power_watts
        self._is_shared = not calls.objective.budget_per_stream
        self._users = calls.scenario.users
        self._identity = np.eye(forms.shape[1])

    def best_directions(self) -> ComplexArray:
        """The directions of the best precoder that the search finds. Unit vectors, shape (K, M)."""
        starts = self._starts()
        allowed_values = starts.values[starts.values > -np.inf]
        tolerance = _TOLERANCE * float(np.ptp(allowed_values)) if len(allowed_values) else 0.0

        screened = self._ascend(starts.best(_SCREENED_STARTS), _SCREENING_STEPS, tolerance)
        run = self._ascend(screened.best(1), _MOST_STEPS, tolerance)
        reallocated = self._with_best_shares(run)
        if reallocated.values[0] > run.values[0] + tolerance:
            run = self._ascend(reallocated, _MOST_STEPS, tolerance)
        return np.ascontiguousarray(run.directions[0])

    # The objective at given precoders.

    def _gains(self, directions: ComplexArray) -> RealArray:
        """The gains over the noise power, shape (runs, receivers, K), for directions of shape (runs, K, M)."""
        rows = directions.reshape(-1, directions.shape[-1])
        snr = ((rows.conj() @ self._forms) * rows).sum(axis=-1).real  # (receivers, runs × K)
        return np.maximum(snr, 0).reshape(len(snr), -1, self._users).swapaxes(0, 1) / self._budget

    def _values(self, gains: RealArray, shares: RealArray) -> RealArray:
        """The objective, shape (runs,), for gains of shape (runs, receivers, K) and shares of shape (runs, K)."""
        chunks = self._calls.chunks(len(gains))
        return np.concatenate([self._calls.value(gains[runs], self._budget * shares[runs]) for runs in chunks])

    def _with_best_shares(self, run: _Runs) -> _Runs:
        """A single run, with the best powers for its directions."""
        gains = self._gains(run.directions)

        def values_at(shares: RealArray) -> RealArray:
            return self._calls.over_powers(gains[0], self._budget * shares)

        shares = best_shares(values_at, self._users, self._is_shared)[None]
        return _Runs(run.directions, shares, self._values(gains, shares))

    # Stage 1.

    def _starts(self) -> _Runs:
        """All starts: first those of the built-in objectives, and then those of the groups."""
        weights = np.ones(self._users)
        users_forms = self._forms[: self._users]
        directions = []
        shares = []
        for kind in (SUM_RATE, PROPORTIONAL_FAIR, MAX_MIN):
            directions.append(precoding.best_directions(kind, weights, users_forms))
            shares.append(power.allocate_power(kind, weights, precoding.snr_of(users_forms, directions[-1]), 1.0, 1.0))

        if self._users <= _ALL_GROUPS_USERS:
            members = np.array(list(itertools.product((1.0, 0.0), repeat=self._users))[:-1])  # the last is empty
        else:
            members = np.vstack([np.ones(self._users), np.eye(self._users), np.array(shares) > 0])
        group_shares = members / members.sum(axis=1, keepdims=True) if self._is_shared else members

        all_directions = np.concatenate([directions, self._nulling_directions(members, group_shares)])
        all_shares = np.concatenate([shares, group_shares])
        return _Runs(all_directions, all_shares, self._values(self._gains(all_directions), all_shares))

    def _nulling_directions(self, members: RealArray, shares: RealArray) -> ComplexArray:
        """For each group, the directions with the most signal for their noise and their harmful gains.

        Args:
            members: 1 for a user in the group and 0 for the others, shape (groups, K).
            shares: The streams' shares of the budget, in the same shape.

        Returns:
            Shape (groups, K, M).
        """
        users_forms = self._forms[: self._users]
        listeners = np.ones((len(members), len(self._forms) - self._users))
        is_present = np.hstack([members, listeners])
        leakage_weights = self._harmful * is_present[:, :, None] * shares.max(axis=1)[:, None, None]
        disturbance = self._identity + self._combined_forms(leakage_weights)
        iteration_matrices = np.linalg.solve(self._regularised(disturbance), users_forms[None])

        directions = np.tile(np.linalg.eigh(users_forms)[1][:, :, -1], (len(members), 1, 1))
        for _ in range(_NULLING_STEPS):
            directions = _unit((iteration_matrices @ directions[..., None])[..., 0], directions)
        return directions

    def _combined_forms(self, weights: RealArray) -> ComplexArray:
        """`Σ_k weights[r, k, i] forms[k]` for each run r and stream i. Shape (runs, K, M, M)."""
        return np.tensordot(weights, self._forms, axes=(1, 0))

    def _regularised(self, matrices: ComplexArray) -> ComplexArray:
        """Positive semidefinite matrices, with just enough added to their diagonals that they can be inverted."""
        traces = np.trace(matrices, axis1=-2, axis2=-1).real
        return matrices + (_LEAST_MULTIPLIER * traces + _TINY)[..., None, None] * self._identity

    # Stage 2.

    def _ascend(self, runs: _Runs, steps: int, tolerance: float) -> _Runs:
        """Advance some runs together, until none gains more than `tolerance` in a step.

        Where exact derivatives lead no further, smoothed ones are tried, since the objective may have a kink there.
        """
        for _ in range(steps):
            for width in (DERIVATIVE_WIDTH, SMOOTHING_WIDTH):
                previous_values = runs.values
                runs = self._step(runs, width)
                if difference(runs.values, previous_values).max() > tolerance:
                    break
            else:
                break
        return runs

    def _step(self, runs: _Runs, width: float) -> _Runs:
        """One step of each run with its line search. `width` is that of the differences, in `ln(gain)`."""
        gains = self._gains(runs.directions)
        by_log_gain = self._calls.log_gradient(gains, self._budget * runs.shares, width)
        targets = self._target_directions(runs.directions, gains, by_log_gain)
        log_share_steps = self._log_share_steps(runs.shares, gains, by_log_gain, width)

        # The trials have the axes (runs, step sizes, K, …).
        direction_sizes, power_sizes = _STEP_SIZES.T
        current = runs.directions[:, None]
        directions = _unit(current + direction_sizes[:, None, None] * (targets[:, None] - current), current)
        shares = runs.shares[:, None] * np.exp(power_sizes[:, None] * log_share_steps[:, None])
        shares /= np.maximum(1, shares.sum(axis=-1, keepdims=True) if self._is_shared else shares)

        trial_gains = self._gains(directions.reshape(-1, *runs.directions.shape[1:]))
        values = self._values(trial_gains, shares.reshape(-1, self._users)).reshape(len(gains), -1)
        best = np.arange(len(values)), values.argmax(axis=1)
        return _Runs(directions[best], shares[best], values[best])

    def _target_directions(self, directions: ComplexArray, gains: RealArray, by_log_gain: RealArray) -> ComplexArray:
        """`(B + ν I)⁻¹ A v` for each stream, scaled to length 1. A negative ν joins A instead. Shape (runs, K, M)."""
        snr = self._budget * gains
        by_snr = np.divide(by_log_gain, snr, out=np.zeros_like(snr), where=snr > _TINY)
        multipliers = by_log_gain.sum(axis=1)[..., None, None]
        A = self._combined_forms(by_snr.clip(0)) + (-multipliers).clip(0) * self._identity
        B = self._combined_forms((-by_snr).clip(0)) + multipliers.clip(0) * self._identity
        targets = np.linalg.solve(self._regularised(B), A @ directions[..., None])[..., 0]
        # A common phase changes no gain, so each target is turned to lie nearest to the current direction.
        overlaps = (targets.conj() * directions).sum(axis=-1, keepdims=True)
        return _unit(targets * np.exp(1j * np.angle(overlaps)), directions)

    def _log_share_steps(self, shares: RealArray, gains: RealArray, by_log_gain: RealArray, width: float) -> RealArray:
        """A step for each `ln(share)`, from −1 to 1: its derivative less its cost in budget. Shape (runs, K)."""
        factors = np.exp(width * np.multiply.outer([1, -1], np.eye(self._users)))  # (up or down, which stream, K)
        moved = (shares[:, None, None] * factors).reshape(-1, self._users)
        values = self._values(gains.repeat(2 * self._users, axis=0), moved).reshape(len(shares), 2, self._users)
        by_log_share = difference(values[:, 0], values[:, 1]) / (2 * width)

        cost = by_log_share.sum(axis=1, keepdims=True).clip(0) * shares * self._is_shared
        scale = abs(by_log_gain).sum(axis=1) + abs(by_log_share) + cost
        return (by_log_share - cost) / (scale + _TINY)
