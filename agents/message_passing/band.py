"""The pieces for a wide band: a block of subcarriers, and the gradient of a utility over them.

One interference amplitude on neighbouring subcarriers is nearly one constraint, and a plain diagonal V would count it
many times. So V keeps a T × T block for each amplitude, over T sampled subcarriers, and is diagonal otherwise.
The samples stand for the whole band, and phase errors are left out. The solver compares and finishes the runs' results
on all subcarriers, with the phase errors.

`pieces.py` describes each method, and `iteration.py` the symbols.
"""

from collections.abc import Sequence

import numpy as np

from agents.message_passing.distributions import TINY
from agents.message_passing.gradient_weighting import GradientWeighting
from agents.message_passing.iteration import Iteration
from agents.message_passing.pieces import Feed, Subcarriers, Weights
from agents.message_passing.rows import padded_rows, strong_rows
from agents.message_passing.scheduling import Controls, Schedule
from sim_env.numerics.arrays import ComplexArray, RealArray, squared
from sim_env.numerics.compiler import kernel
from sim_env.objectives.custom import NEGLIGIBLE_SNR
from sim_env.system.problem import Problem
from sim_env.system.scorer import Scorer

LEAST_SUBCARRIERS = 2
"""The samples of a narrow band. There is one more for each wavelength by which the band changes the stack's size."""
MOST_SUBCARRIERS = 8
"""The samples of the widest band."""
_SIGNAL_WEIGHT_FACTOR = 1.2
"""The factor on the schedule's α."""
_PRECISION_FACTOR = 0.6
"""The factor on its β."""
_REINFORCEMENT_POWER_FACTOR = 1.5
"""The factor on its `reinforcement_power`, which makes the beliefs harden later."""
_LEAST_TOLERANCE = 1e-6
"""The lowest τ, as a share of the trace of its block of V. Below it, single precision could not invert the block."""


def schedule_over_a_band(schedule: Schedule) -> Schedule:
    """A schedule for a band, where interference cannot fall as far. The factors were found on training drops."""
    scaled = schedule.scaled(_SIGNAL_WEIGHT_FACTOR, _PRECISION_FACTOR)
    return scaled._replace(reinforcement_power=_REINFORCEMENT_POWER_FACTOR * schedule.reinforcement_power)


def _sampled_subcarriers(problem: Problem) -> list[Scorer]:
    """The few evenly spaced subcarriers that stand for the band."""
    scenario = problem.scenario
    subcarriers = problem.subcarriers
    size_in_wavelengths = scenario.thickness + scenario.atom_pitch * max(scenario.grid)
    wanted = LEAST_SUBCARRIERS + round(scenario.bandwidth * size_in_wavelengths)
    count = min(wanted, MOST_SUBCARRIERS, len(subcarriers))
    return [subcarriers[int((index + 0.5) / count * len(subcarriers))] for index in range(count)]


def _aligned_rows(problem: Problem, subcarriers: Sequence[Scorer], receiver: int, tolerance: float) -> ComplexArray:
    """A receiver's strong rows at each subcarrier, mixed so that each resembles the same row at the carrier.

    A unitary mix of the rows leaves the covariance as it is. The best one solves an orthogonal Procrustes problem.

    Args:
        problem: The drop.
        subcarriers: The sampled subcarriers.
        receiver: The receiver's index.
        tolerance: Rows below this share of the strongest eigenvalue at the carrier are dropped.

    Returns:
        Shape (T, rank, N), on the scale of the rows at the carrier.
    """
    at_carrier = strong_rows(problem, receiver, tolerance, problem.stack.atoms)
    strongest_at_carrier = problem.channels.strongest[receiver] or 1
    rows = np.zeros((len(subcarriers), *at_carrier.shape), complex)
    for index, subcarrier in enumerate(subcarriers):
        block = strong_rows(subcarrier, receiver, 0, len(at_carrier))
        rows[index, : len(block)] = block * np.sqrt(subcarrier.channels.strongest[receiver] / strongest_at_carrier)
    left, _, right = np.linalg.svd(at_carrier @ rows.conj().swapaxes(1, 2))
    return left @ right @ rows


@kernel(allocates=False)
def _update_duals(
    responses: ComplexArray, row_weights: RealArray, dual_factors: ComplexArray, duals: ComplexArray, new: ComplexArray
) -> None:
    """Step 4 with blocks over the subcarriers. "Entries" counts all runs, streams and rows.

    Args:
        responses: The response y of each row, shape (T, entries). It becomes what the row sends back:
            `(α c y / signal - s)*`.
        row_weights: `α c / signal`, shape (T, entries).
        dual_factors: The blocks that multiply r and the old s, shape (2, T, T, entries).
        duals: s, shape (T, entries). It is updated in place.
        new: Scratch space in the same shape.
    """
    subcarriers, entries = responses.shape
    for subcarrier in range(subcarriers):
        for entry in range(entries):
            new[subcarrier, entry] = 0
        for other in range(subcarriers):
            for entry in range(entries):
                on_response = dual_factors[0, subcarrier, other, entry]
                on_dual = dual_factors[1, subcarrier, other, entry]
                new[subcarrier, entry] += on_response * responses[other, entry] + on_dual * duals[other, entry]
    for subcarrier in range(subcarriers):
        for entry in range(entries):
            duals[subcarrier, entry] = new[subcarrier, entry]
            message = row_weights[subcarrier, entry] * responses[subcarrier, entry] - new[subcarrier, entry]
            responses[subcarrier, entry] = message.conjugate()


def _by_wave(waves: ComplexArray) -> ComplexArray:
    """One run's waves of shape (T, L, waves, N), rearranged to (waves, T, L × N)."""
    subcarriers, _, count, _ = waves.shape
    return waves.transpose(2, 0, 1, 3).reshape(count, subcarriers, -1)


class SubcarrierBlock(Subcarriers):
    """T sampled subcarriers, each with its own stack and rows. Its own arrays have the subcarriers in front.

    Attributes:
        stacks: The hardware at each sampled subcarrier.
        to_rows: Takes a wave that leaves the stack to each run's rows, shape (T, B, N, rows).
        arriving, returning: The streams' waves, and those that carry the messages back. Shape (T, L + 1, B, S, N).
    """

    _responses: ComplexArray
    """The response of each row to each stream, shape (T, B, S, rows)."""
    _energies: RealArray
    """The energy of each stream at each receiver, shape (T, B, S, R)."""
    _signal_weights: RealArray
    """`α c` at the last refresh, in the same shape."""

    def __init__(self, iteration: Iteration, row_tolerance: float) -> None:
        problem = iteration.problem
        layers, atoms = problem.shape
        runs, streams = iteration.served.shape
        sampled = _sampled_subcarriers(problem)
        count = len(sampled)
        self.stacks = [subcarrier.stack for subcarrier in sampled]

        self._factor = padded_rows(
            iteration.receivers, lambda receiver: _aligned_rows(problem, sampled, receiver, row_tolerance)
        )
        rows = self._factor.shape[2]
        receivers = iteration.receivers.shape[1]
        self._rank = rows // receivers
        self.row_owner = np.repeat(np.arange(receivers), self._rank)
        self.to_rows = self._factor.swapaxes(2, 3).copy()
        # The paths z. Those from the last layer are the rows themselves, and the entry after it is scratch space.
        self._row_paths = np.empty((count, layers + 1, runs, rows, atoms), np.complex64)
        self._row_paths[:, -2] = self._factor

        self.arriving = np.empty((count, *iteration.arriving.shape), np.complex64)
        self.returning = np.empty_like(self.arriving)
        self._duals = np.zeros((count, runs * streams * rows), np.complex64)
        self._new_duals = np.zeros_like(self._duals)
        self._dual_factors = np.zeros((2, count, *self._duals.shape), np.complex64)
        self._ones = np.ones((layers, runs, 1, atoms), np.complex64)

    def adjusted(self, schedule: Schedule) -> Schedule:
        return schedule_over_a_band(schedule)

    def load_feed(self, iteration: Iteration, feed: Feed) -> None:
        at_carrier = feed.unit_waves(iteration.problem.stack)
        scale = np.linalg.norm(iteration.arriving[0], axis=(1, 2)) / np.linalg.norm(at_carrier, axis=(1, 2))
        self.arriving[:, 0] = [feed.unit_waves(stack) * scale[:, None, None] for stack in self.stacks]

    def forward(self, iteration: Iteration) -> None:
        for stack, waves in zip(self.stacks, self.arriving, strict=True):
            stack.forward_into(iteration.phasors, waves)
        self._responses = self.arriving[:, -1] @ self.to_rows
        squares = np.square(self._responses.view(np.float32))
        self._energies = squares.reshape(*squares.shape[:3], -1, 2 * self._rank).sum(axis=-1)
        self._energies += np.float32(TINY)

    def _send_back(self, iteration: Iteration, waves: ComplexArray) -> None:
        """The backward pass at each subcarrier, in place in `waves` of shape (T, L + 1, B, count, N)."""
        for stack, at_subcarrier in zip(self.stacks, waves, strict=True):
            stack.backward_into(iteration.phasors, at_subcarrier)

    def update_row_paths(self, iteration: Iteration) -> None:
        self._send_back(iteration, self._row_paths)

    def energies(self, iteration: Iteration) -> RealArray:
        """The energy of each stream at each receiver, shape (B, T, S, R)."""
        return self._energies.swapaxes(0, 1).astype(float)

    def refresh(self, iteration: Iteration, weights: Weights, controls: Controls) -> None:
        self._signal_weights = weights.signal_weights.swapaxes(0, 1).astype(np.float32)
        row_tolerances = weights.tolerances.repeat(self._rank, axis=-1)
        count = len(self.stacks)
        dual_factors = self._dual_factors.reshape(2, count, count, len(row_tolerances), -1)
        for run, tolerances in enumerate(row_tolerances):
            self._refresh_run(iteration, run, tolerances.reshape(count, -1).T, controls, dual_factors[:, :, :, run])

    def _refresh_run(
        self, iteration: Iteration, run: int, tolerances: RealArray, controls: Controls, dual_factors: ComplexArray
    ) -> None:
        """Step 3 for one run.

        Args:
            iteration: The iteration, whose `curvature` receives q.
            run: The run's index.
            tolerances: τ, shape (S × rows, T). It is 0 where a stream is no interference.
            controls: The iteration's constants.
            dual_factors: Receives the blocks `d C` and `1 - d + d η C V` for the damping d. Shape (2, T, T, S × rows).
        """
        amplitudes = np.flatnonzero(tolerances.any(axis=1))  # those that are interference on some subcarrier
        tolerances = tolerances[amplitudes]
        interferes = tolerances > 0
        identity = np.eye(len(self.stacks))

        streams, rows = np.divmod(amplitudes, len(self.row_owner))
        incident = _by_wave(self.arriving[:, :-1, run] * iteration.layer_scales[run, :, None, None])
        row_paths = _by_wave(self._row_paths[:, :-1, run])
        jacobian = incident[streams] * row_paths[rows]  # (amplitudes, T, L × N)
        jacobian *= interferes[..., None]
        V = (jacobian * iteration.variance[run].ravel()) @ jacobian.conj().swapaxes(1, 2)

        least_tolerance = _LEAST_TOLERANCE * V.trace(0, 1, 2).real[:, None] + TINY
        cholesky = np.linalg.cholesky(V + identity * np.maximum(tolerances, least_tolerance)[..., None])
        root = np.linalg.inv(cholesky) * interferes[:, None]
        C = root.conj().swapaxes(1, 2) @ root

        damping = controls.damping
        on_duals = (1 - damping) * identity * interferes[:, None] + damping * controls.onsager * C @ V
        dual_factors[...] = 0
        dual_factors[..., amplitudes] = np.moveaxis(np.array([damping * C, on_duals]), 1, -1)
        curvature = squared(root.astype(np.complex64) @ jacobian).sum(axis=(0, 1))
        iteration.curvature[run] = curvature.reshape(iteration.problem.shape)

    def own_dual_factors(self) -> RealArray:
        """The diagonal of each block of `damping × C`, shape (T, B × S × rows)."""
        return np.einsum("tte->te", self._dual_factors[0]).real

    def update_duals(self, iteration: Iteration) -> None:
        row_weights = (self._signal_weights / self._energies).repeat(self._rank, axis=-1)
        flat = self._duals.shape
        _update_duals(
            self._responses.reshape(flat), row_weights.reshape(flat), self._dual_factors, self._duals, self._new_duals
        )
        np.matmul(self._responses, self._factor, out=self.returning[:, -2])

    def backward(self, iteration: Iteration) -> None:
        """Step 5. The products are summed over subcarriers and streams here, so their second factor is 1."""
        self._send_back(iteration, self.returning)
        products = (self.arriving[:, :-1] * self.returning[:, :-1]).sum(axis=0).sum(axis=2, keepdims=True)
        self.message_factors = products, self._ones


class BandWeighting(GradientWeighting):
    """The gradient of each run's `BandUtility`, built-in or custom, as if the sampled subcarriers were the band."""

    def log_gradient(self, energies: RealArray) -> RealArray:
        """The derivative with respect to each `ln(energy)`, shape (B, T, S, R). Gains outside a run are negligible."""
        objective = self._problem.objective
        scenario = self._problem.scenario
        shape = *energies.shape[:2], scenario.receivers, scenario.users
        entries = self._runs, slice(None), self._receivers, self._streams  # which puts the subcarriers last
        gains = np.full(shape, NEGLIGIBLE_SNR * objective.noise / objective.budget)
        gains[entries] = np.moveaxis(energies * (objective.noise / self._noise[:, None]), 1, -1)
        gradient = np.array([utility.gradient(each) for utility, each in zip(self._utilities, gains, strict=True)])
        return np.moveaxis((gradient * gains)[entries], -1, 1)
