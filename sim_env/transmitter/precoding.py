"""The digital precoder, which the paper does not have: its place in the forward pass, and the search for the best.

Stream i leaves the M antennas along a *direction* `v_i`, a unit vector of weights, and has a share of the power. Its
mean gain at user k is the quadratic form

    v_i^H Q_k v_i,   with Q_k = (G W1)^H R_k (G W1).

The search takes `forms[k] = Q_k × budget / noise`, so that `v^H forms[k] v` is an SNR. For the sum rate it must also
choose which users to serve. It gives many groups a short screening run of `precoder_ascent.py`, and refines the best.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sim_env.channels.covariances import Channels
from sim_env.numerics.arrays import ComplexArray, RealArray, frozen
from sim_env.physics.forward import ForwardPass
from sim_env.rates.utilities import MAX_MIN, SUM_RATE
from sim_env.transmitter.power import max_min_shares
from sim_env.transmitter.precoder_ascent import ascend_precoders, improve_direction

_ALL_GROUPS_USERS = 6
"""Up to this number of users, every group is screened. With more, groups grow by one user at a time."""
_REFINED_GROUPS = 3
"""The best groups of the screening runs, which are refined until they converge."""
_BEAM_WIDTH = 10
"""The best groups of each size, which grow by one user."""
_MOST_GROWN_GROUPS = 200
"""About the most groups of one size that are screened. Above 20 users this narrows the beam, to `_REFINED_GROUPS`."""
_PATIENCE = 3
"""Growth ends after this many sizes without a better group. Under interference the rate can fall and rise again."""
_OPENING_STEPS = 2
"""The steps of the directions alone with which a screening run opens."""
_SCREENING_STEPS = 6
"""The most steps of a screening run after those."""
_REFINEMENT_STEPS = 200
"""The most steps of a refinement run."""
_BALANCING_STEPS = 30
"""The most steps for max-min."""
_BALANCING_TOLERANCE = 1e-6
"""Those end once no power of the dual uplink changes by this share of the budget."""
_EIGENVECTOR_STEPS = 8
"""The steps of the power iteration for a direction at fixed dual variables."""


class PrecodedPass(NamedTuple):
    """The `ForwardPass` of the streams behind a precoder. It has the same fields, and then the directions."""

    phasors: ComplexArray
    """What each atom multiplies the wave by, shape (L, N)."""
    fields: ComplexArray
    """Each stream's field as it leaves each layer, shape (L, K, N). The last layer's is `x_i = G W1 v_i`."""
    responses: ComplexArray
    """`F x_i` for each stream, where F is the factor of the covariances in `Channels`. Shape (K, rows)."""
    gains: RealArray
    """The mean power gain from stream i to receiver k, shape (receivers, K)."""
    directions: ComplexArray
    """Each stream's weights `v_i` on the antennas, shape (K, M)."""


def steered(channels: Channels, antennas: ForwardPass, directions: ComplexArray) -> PrecodedPass:
    """The forward pass of the streams. The stack is linear, so it is a combination of the antennas' passes.

    Args:
        channels: The receivers' covariances.
        antennas: The forward pass of the single antennas.
        directions: Each stream's weights on the antennas, shape (K, M).
    """
    fields = directions @ antennas.fields
    responses = directions @ antennas.responses
    return PrecodedPass(antennas.phasors, fields, responses, channels.gains(responses), directions)


def leading_directions(feed: ComplexArray, streams: int) -> ComplexArray:
    """Directions for a search to start from: the right singular vectors of W1, the strongest first.

    Args:
        feed: W1 transposed, shape (M, N).
        streams: The number of streams K. If there are fewer singular vectors, they repeat.

    Returns:
        Shape (K, M).
    """
    singular_vectors = np.linalg.svd(feed, full_matrices=False)[0].conj().T
    return singular_vectors[np.arange(streams) % len(singular_vectors)]


def split(precoder: ComplexArray) -> tuple[ComplexArray, RealArray]:
    """Split a precoder into its streams' directions and powers.

    Args:
        precoder: Shape (..., M, K). Column i is stream i's direction, times the square root of its power.

    Returns:
        The directions, shape (..., K, M), and the powers in watts, shape (..., K). Without power, a direction is zero.
    """
    lengths = np.linalg.norm(precoder, axis=-2)
    unit_columns = precoder / np.where(lengths > 0, lengths, 1)[..., None, :]
    return np.ascontiguousarray(unit_columns.swapaxes(-1, -2)), lengths**2


def block_forms(channels: Channels, responses: ComplexArray) -> ComplexArray:
    """The matrix `Q = (G W1)^H F^H F (G W1)` for each block F of the channels' factor.

    Args:
        channels: The receivers' covariances. A receiver's `Q_k` is its block's Q, times its scale.
        responses: The `responses` of the forward pass of the single antennas, shape (M, rows).

    Returns:
        Shape (blocks, M, M).
    """
    by_block = (responses[:, first:last] for first, last in itertools.pairwise(channels.bounds.tolist()))
    return np.array([block.conj() @ block.T for block in by_block])


def snr_of(forms: ComplexArray, directions: ComplexArray) -> RealArray:
    """The SNR `v_i^H forms[k] v_i` of stream i at user k, if that stream had the whole budget.

    Args:
        forms: Shape (K, M, M).
        directions: Shape (K, M).

    Returns:
        Shape (K, K).
    """
    return np.maximum((directions.conj().T * (forms @ directions.T)).sum(axis=1).real, 0)


def best_directions(kind: int, weights: RealArray, forms: ComplexArray) -> ComplexArray:
    """The directions of the best precoder that the search finds for a built-in objective.

    Args:
        kind: The objective: `SUM_RATE`, `PROPORTIONAL_FAIR` or `MAX_MIN` of `rates.utilities`.
        weights: The weight of each user, shape (K,).
        forms: Each user's `Q_k × budget / noise`, shape (K, M, M).

    Returns:
        Unit vectors, shape (K, M). A user who is left out gets the direction that would disturb the others least for
        what it gains.
    """
    search = _Search(kind, weights, forms)
    if kind == MAX_MIN:
        return search.balanced_directions()
    screened = search.screen_groups() if kind == SUM_RATE else search.screen_all_users()
    best = search.refine(screened)
    directions = best.directions[0]
    left_out = np.flatnonzero(best.shares[0] == 0).tolist()
    search.aim(directions, best.duals[0], left_out)
    return directions


class _Runs(NamedTuple):
    """The states of several runs of `ascend_precoders`."""

    directions: ComplexArray
    """Shape (runs, K, M)."""
    shares: RealArray
    """The streams' shares of the budget, shape (runs, K)."""
    duals: RealArray
    """The dual variables λ, shape (runs, K)."""
    values: RealArray
    """The utility that each run has reached, shape (runs,)."""

    @classmethod
    def joined(cls, parts: Sequence["_Runs"]) -> "_Runs":
        """All runs of several sets, in one."""
        return cls(
            np.concatenate([part.directions for part in parts]),
            np.concatenate([part.shares for part in parts]),
            np.concatenate([part.duals for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    def best(self, count: int) -> "_Runs":
        """Copies of the `count` runs with the highest values, the best first."""
        order = np.argsort(-self.values, kind="stable")[:count]
        return _Runs(self.directions[order], self.shares[order], self.duals[order], self.values[order])


@functools.cache
def _all_groups(users: int, largest: int) -> RealArray:
    """A row of 0 and 1 for each group of at most `largest` users, and one for all users. Shape (groups, users)."""
    members = np.array(list(itertools.product((1.0, 0.0), repeat=users))[:-1])  # the last would be empty
    return frozen(members[(members.sum(axis=1) <= largest) | members.all(axis=1)])


class _Search:
    """The search for the best precoder for one set of forms. The arguments are those of `best_directions`."""

    def __init__(self, kind: int, weights: RealArray, forms: ComplexArray) -> None:
        self._kind = kind
        self._weights = weights
        self._forms = forms
        self._users, self._antennas = forms.shape[:2]
        # The best direction for each user if it were alone, which is its form's leading eigenvector.
        self._single_user_directions = np.ascontiguousarray(np.linalg.eigh(forms)[1][:, :, -1])
        self._real_work = np.empty((self._users + 2, self._users))
        self._complex_work = np.empty((self._antennas + 1, self._antennas), complex)

    def _ascend(self, runs: _Runs, opening_steps: int, steps: int) -> None:
        ascend_precoders(
            self._kind,
            self._forms,
            self._weights,
            opening_steps,
            steps,
            runs.directions,
            runs.shares,
            runs.duals,
            runs.values,
            self._real_work,
            self._complex_work,
        )

    def screen(self, groups: RealArray, keep: int = _REFINED_GROUPS) -> _Runs:
        """The best `keep` of short screening runs, one from each row of 0 and 1 in `groups`, shape (groups, K)."""
        directions = np.tile(self._single_user_directions, (len(groups), 1, 1))
        shares = groups / groups.sum(axis=1, keepdims=True)
        duals = shares.copy()  # as if the interference were gone already
        runs = _Runs(directions, shares, duals, np.empty(len(groups)))
        self._ascend(runs, _OPENING_STEPS, _SCREENING_STEPS)
        return runs.best(keep)

    def screen_all_users(self) -> _Runs:
        """One screening run, which starts by serving all users."""
        return self.screen(np.ones((1, self._users)))

    def screen_groups(self) -> _Runs:
        """The screening runs of the most promising groups. Apart from all users, none has more than M members."""
        if self._users <= _ALL_GROUPS_USERS:
            return self.screen(_all_groups(self._users, self._antennas))
        return self._screen_grown_groups()

    def _screen_grown_groups(self) -> _Runs:
        """The best groups of a beam search that adds one user at a time, and of a run that starts with all users."""
        width = max(_REFINED_GROUPS, min(_BEAM_WIDTH, _MOST_GROWN_GROUPS // self._users))
        single_users = np.eye(self._users)
        by_size = [self.screen(single_users, width)]
        for size in range(2, min(self._users, self._antennas) + 1):
            best_size = 1 + np.argmax([runs.values[0] for runs in by_size])
            if size > best_size + _PATIENCE:
                break
            served = by_size[-1].shares > 0
            grown = np.maximum(served[:, None], single_users).reshape(-1, self._users)
            grown = grown[grown.sum(axis=1) >= size]
            if not len(grown):  # the runs have dropped users who have no weight or no channel
                break
            by_size.append(self.screen(np.unique(grown, axis=0), width))
        return _Runs.joined([*by_size, self.screen_all_users()]).best(_REFINED_GROUPS)

    def refine(self, runs: _Runs) -> _Runs:
        """Continue some runs until they converge, and return the best one."""
        self._ascend(runs, 0, _REFINEMENT_STEPS)
        return runs.best(1)

    def aim(self, directions: ComplexArray, duals: RealArray, users: Sequence[int]) -> None:
        """Move some users' rows of `directions`, shape (K, M), to the best ones for the dual variables λ, in place."""
        for user in users:
            budget_dual = duals.sum() or 1.0
            improve_direction(
                self._forms, duals, budget_dual, user, _EIGENVECTOR_STEPS, directions[user], self._complex_work
            )

    def balanced_directions(self) -> ComplexArray:
        """The directions for max-min, shape (K, M).

        They are the receivers of the dual uplink. By turns those are renewed, and the uplink's SINRs are balanced.
        """
        directions = self._single_user_directions
        duals: RealArray = np.full(self._users, 1 / self._users)
        for _ in range(_BALANCING_STEPS):
            self.aim(directions, duals, range(self._users))
            previous_duals = duals
            duals = max_min_shares(snr_of(self._forms, directions).T)
            if abs(duals - previous_duals).max() < _BALANCING_TOLERANCE:
                break
        return directions
