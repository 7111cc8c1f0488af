import numpy as np
import pytest

from agents.message_passing.assembly import utility_for_group
from agents.message_passing.diagonal import DiagonalIteration
from agents.message_passing.fused.corrections import Networks, corrected_fields, row_corrections
from agents.message_passing.fused.layout import QUADRANTS, layout_of
from agents.message_passing.fused.run import FusedRuns, can_be_fused
from agents.message_passing.momentum import MomentumIteration
from agents.message_passing.timetable import timetable_of
from agents.message_passing.tuning import SCHEDULES
from agents.policies.unfolded.weights import SHAPES
from sim_env import Problem, Scenario
from sim_env.settings.scenario import COUPLED_AMPLITUDE_DB

SECTOR = Scenario(channel="sector", users=4, layers=3, power_dbm=15)
RNG = np.random.default_rng(0)
OWN = np.triu(np.exp(1j * np.arange(400).reshape(20, 20) ** 2)) / 8, np.exp(1j * np.arange(80).reshape(20, 4) ** 2) / 5
NETWORKS = Networks._make(
    RNG.normal(0, 0.4 if "hidden" in name else 0.1, SHAPES[name]).astype(np.float32) for name in Networks._fields
)
SILENT_NETWORKS = NETWORKS._replace(row_output=0 * NETWORKS.row_output, atom_output=0 * NETWORKS.atom_output)


class WithNetworks(MomentumIteration):
    """Steps 4 and 6 with the networks, in NumPy on the general form's arrays."""

    def update_duals(self, controls):
        carrier, owner = self.subcarriers, self.subcarriers.row_owner
        y = (self.arriving[-1].view(np.float32) @ carrier.to_rows).view(np.complex64)
        energies = carrier.energies(self)
        signal = energies.diagonal(0, 1, 2)[:, None]
        received = signal[..., owner], (energies.sum(axis=1, keepdims=True) - signal)[..., owner]
        self.shared = NETWORKS, self._entry, self.variance.mean(axis=(1, 2), keepdims=True)
        on_y, on_s, factor = row_corrections(*self.shared, y, carrier._duals, *carrier.dual_factors, *received)
        carrier._duals = on_y * y + on_s * carrier._duals
        sent_back = (factor * (carrier._signal_weights / signal)[..., owner] * y - carrier._duals).conj()
        carrier.returning[-2] = sent_back @ carrier._row_paths[-2]

    def update_fields(self, controls):
        layers = self.problem.stack.layers
        sums = (self.arriving[:-1] * self.subcarriers.returning[:-1]).sum(axis=2).swapaxes(0, 1)
        message = self.layer_scales[..., None] * sums.conj() + self.prior
        depth = np.linspace(-1, 1, layers)[:, None] * (layers > 1)
        real, imag, P = self.fields.reshape(3, *self.mean.shape)
        beliefs = self.curvature, self.mean, self.variance, real + 1j * imag, P, getattr(self, "drift", 0 * message)
        H, P[:], self.drift = corrected_fields(*self.shared, depth, message, *beliefs)
        real[:], imag[:] = H.real, H.imag


def arguments(problem, groups=([0, 1, 3], [1, 2, 3])):
    utilities = [utility_for_group(problem, np.array(group)) for group in groups]
    means = 0.6 * np.exp(2j * np.pi * np.random.default_rng(1).random((len(groups), *problem.shape)))
    return problem, utilities, means, 1e-4


def four_iterations():
    """Rounding errors grow about threefold in each iteration, so longer runs cannot be compared."""
    return timetable_of(SCHEDULES["group"].scaled(0.5, 0.5), np.repeat([0.3, 0.5], 2), 2, switch_cost=0.02)


def require_same_runs(first, second, timetable, adapts=False):
    start = second.mean.copy()
    for runs in (first, second):
        runs.advance(timetable[:2])
        if adapts:
            runs.adapt()
        runs.advance(timetable[2:])
    np.testing.assert_allclose(first.mean, second.mean, atol=5e-3)
    assert abs(second.mean - start).mean() > 0.1
    assert np.isclose(first.likeliest(), second.likeliest(), atol=0.01).mean() > 0.98


@pytest.mark.parametrize(
    ("settings", "blocks"),
    [
        ({}, QUADRANTS),
        ({"atoms": (6, 9), "bits": 3, "weights": (1, 2, 1, 3)}, QUADRANTS),
        ({"atoms": 100, "layers": 2, "bits": 1}, QUADRANTS),
        ({"atoms": (3, 4), "bits": None}, 1),
        ({"layers": 1, "code_gains_db": COUPLED_AMPLITUDE_DB}, 1),
        ({"atoms": (4, 5), "stack": OWN}, 1),
        ({"knowledge": "instantaneous", "layer_loss_db": 1}, QUADRANTS),
        ({"objective": "max-min"}, QUADRANTS),
    ],
)
@pytest.mark.parametrize(
    ("networks", "general"),
    [(None, DiagonalIteration), (SILENT_NETWORKS, MomentumIteration), (NETWORKS, WithNetworks)],
    ids=["plain", "momentum", "networks"],
)
def test_the_fused_form_equals_the_general_one(settings, blocks, networks, general):
    problem = Problem.draw(SECTOR.replace(**settings), 0)
    assert can_be_fused(problem) and layout_of(problem.stack).gaps.shape[2] == blocks
    is_fair = "objective" in settings
    given = arguments(problem, [range(4)]) if is_fair else arguments(problem)
    timetable = four_iterations()
    if networks is not None:
        timetable["momentum"], timetable["sharpness"], timetable["atom_onsager"] = 0.2, 0.8, 0.7
        timetable["reinforcement"] += [0, 0.1, 0, 0.2]
    require_same_runs(FusedRuns(*given, networks), general(*given), timetable, adapts=is_fair)


def test_the_fused_form_serves_a_single_user():
    given = arguments(Problem.draw(Scenario(), 0), [[2]])
    require_same_runs(FusedRuns(*given), DiagonalIteration(*given), four_iterations())


@pytest.mark.parametrize(
    "settings",
    [{"precoder": "digital"}, {"objective": "secrecy"}, {"bandwidth": 0.1, "subcarriers": 3}, {"phase_error_deg": 5}],
)
def test_an_untrained_timetable_leaves_every_other_system_its_plain_iteration(small, settings):
    problem = Problem.draw(small.replace(power_dbm=15, **settings), 0)
    assert not can_be_fused(problem)
    given = arguments(problem, [[0, 1], [1, 2]])
    require_same_runs(MomentumIteration(*given), DiagonalIteration(*given), four_iterations())


def test_a_fused_run_stops_once_it_has_settled():
    runs = FusedRuns(*arguments(Problem.draw(SECTOR, 0)))
    timetable = timetable_of(SCHEDULES["group"], np.linspace(0, 1.5, 200), 4)
    runs.advance(timetable)
    settled = runs.mean
    assert runs.mean_variance < 1e-3
    timetable["reinforcement"] = 0  # which would undo the beliefs
    runs.advance(timetable[-4:])
    np.testing.assert_array_equal(runs.mean, settled)
    runs.advance(timetable[-3:])
    assert abs(runs.mean - settled).max() > 0.1
