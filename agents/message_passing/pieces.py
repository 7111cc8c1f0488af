"""The interfaces of the three pieces that the diagonal variant is made of. `assembly.py` chooses one of each.

- A `Feed` says what each stream brings to the first layer.
- A `Weighting` turns the objective into signal weights `α c` and tolerances τ.
- `Subcarriers` send the waves through the stack at one frequency or at several, and hold the duals s.

`iteration.py` defines the symbols, the steps and the shapes. A piece is made for one iteration, which its methods take
as their first argument. "..." in a shape is an axis for the subcarriers, which is absent if there is only one.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

from agents.message_passing.iteration import Iteration
from agents.message_passing.scattering import Scattering
from agents.message_passing.scheduling import Controls, Schedule
from sim_env.numerics.arrays import ComplexArray, IntArray, RealArray
from sim_env.physics.stack import Stack
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem


class Weights(NamedTuple):
    """How each stream counts at each receiver, as signal or as interference. Each is 0 where the other applies."""

    signal_weights: RealArray
    """`α c`, shape (B, ..., S, R)."""
    tolerances: RealArray
    """τ, in the same shape."""


class Subcarriers(abc.ABC):
    """The passes through the stack, and the parts of steps 2 to 5 that depend on the number of frequencies.

    Args:
        iteration: The iteration.
        row_tolerance: Rows of a receiver's factor below this share of its strongest eigenvalue are dropped.
    """

    message_factors: tuple[ComplexArray, ComplexArray]
    """After `backward`: the waves `arriving` and `returning` that `diagonal_kernels.update_fields` multiplies."""
    row_owner: IntArray
    """The receiver that each row belongs to, as an index into a run's receivers. Shape (rows,)."""
    scattering: Sequence[Scattering] = ()
    """What phase errors scatter in each run. It is empty if nothing is scattered, or if that is left out."""

    @abc.abstractmethod
    def __init__(self, iteration: Iteration, row_tolerance: float) -> None: ...

    def adjusted(self, schedule: Schedule) -> Schedule:
        """A schedule that was tuned at one frequency, changed to suit these subcarriers."""
        return schedule

    @abc.abstractmethod
    def load_feed(self, iteration: Iteration, feed: "Feed") -> None:
        """Feed the streams at each subcarrier, on the scale that `Iteration.feed_streams` has set at the carrier."""

    @abc.abstractmethod
    def forward(self, iteration: Iteration) -> None:
        """Step 2: send the streams through the stack."""

    @abc.abstractmethod
    def update_row_paths(self, iteration: Iteration) -> None:
        """The start of step 3: send the receivers' rows back through the stack, which gives the paths z."""

    @abc.abstractmethod
    def energies(self, iteration: Iteration) -> RealArray:
        """During step 3: the energy of each stream at each receiver. It is positive, with the shape (B, ..., S, R)."""

    @abc.abstractmethod
    def refresh(self, iteration: Iteration, weights: Weights, controls: Controls) -> None:
        """The rest of step 3: find V and C, write q into the iteration's `curvature`, and keep the signal weights."""

    @abc.abstractmethod
    def update_duals(self, iteration: Iteration) -> None:
        """Step 4: update s, and form the waves that the receivers send back."""

    @abc.abstractmethod
    def backward(self, iteration: Iteration) -> None:
        """Step 5: send those waves back through the stack, which gives `message_factors`."""


class Weighting(abc.ABC):
    """The source of the signal weights and the tolerances. `set_utilities` and `set_noise` precede `weights`.

    Args:
        iteration: The iteration.
        subcarriers: Its piece that measures the energies.
    """

    user_weights: RealArray
    """The weight `c_k` of each served user's signal, or its typical size if it varies. Shape (B, S)."""
    powers: RealArray
    """The power at which each stream is fed, in watts. Shape (B, S)."""

    @abc.abstractmethod
    def __init__(self, iteration: Iteration, subcarriers: Subcarriers) -> None: ...

    @staticmethod
    @abc.abstractmethod
    def utility_for_group(problem: Problem, group: IntArray) -> Utility:
        """The utility that a run from random beliefs follows, for a group given as the users' indices."""

    @abc.abstractmethod
    def set_utilities(self, iteration: Iteration, utilities: Sequence[Utility]) -> None:
        """Take on one utility for each run, and set `user_weights` and `powers`."""

    @abc.abstractmethod
    def set_noise(self, iteration: Iteration) -> None:
        """Take on the iteration's `log_noise`, after the streams have been fed anew."""

    @abc.abstractmethod
    def weights(self, iteration: Iteration, controls: Controls) -> Weights:
        """The weights for the current waves. With phase errors, this also adds their gradient to the prior."""

    def adapted_utilities(self, iteration: Iteration) -> Sequence[Utility] | None:
        """Utilities that suit the current beliefs better, or None if the present ones should stay."""
        return None


class Feed(abc.ABC):
    """What the streams bring to the first layer.

    Args:
        iteration: The iteration.
        subcarriers: Its piece that holds the waves.
    """

    moves: ClassVar[bool] = False
    """Whether `unit_waves` changes during a run. The streams are then fed anew at each refresh."""

    @abc.abstractmethod
    def __init__(self, iteration: Iteration, subcarriers: Subcarriers) -> None: ...

    @abc.abstractmethod
    def unit_waves(self, stack: Stack) -> ComplexArray:
        """What each stream brings to a stack's first layer at one watt, shape (B, S, N)."""

    def adjusted(self, controls: Controls) -> Controls:
        """Controls that were tuned for a fixed feed, changed to suit this one."""
        return controls

    def refresh(self, iteration: Iteration, user_weights: RealArray, controls: Controls) -> None:
        """The end of step 3: prepare what `update` needs, given the weighting's `user_weights`."""
        return

    def update(self, iteration: Iteration) -> None:
        """The end of step 6, if the feed `moves`: move it by the messages that have come back to the first layer."""
        return


class FixedFeed(Feed):
    """The paper's feed: antenna k sends stream k, whose wave at the first layer is column k of W1."""

    def __init__(self, iteration: Iteration, subcarriers: Subcarriers) -> None:
        self._served = iteration.served

    def unit_waves(self, stack: Stack) -> ComplexArray:
        return stack.feed[self._served]


class Pieces(NamedTuple):
    """The classes from which a `DiagonalIteration` makes its pieces, and its choice of receivers."""

    feed: type[Feed]
    """How the streams are fed."""
    weighting: type[Weighting]
    """Where the signal weights and the tolerances come from."""
    subcarriers: type[Subcarriers]
    """One subcarrier, or a block of them."""
    receivers: Callable[[Problem, Sequence[Utility]], IntArray] | None = None
    """From the runs' utilities to the receivers that count in each run, shape (B, R). None means the served users."""
