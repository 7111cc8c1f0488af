import cmath
import math

import numpy as np
import pytest

from sim_env import PhysicsWarning, Problem, Scenario
from sim_env.physics.stack import Stack


def test_matches_the_published_matlab_code_of_an_et_al():
    stack = Stack((10, 10), layers=4, antennas=4)
    assert stack.between[0, 0] == pytest.approx(0.2 + 0.025464790894703j, abs=1e-13)
    assert stack.between[0, 11] == pytest.approx(0.043718280039533 + 0.146039358593361j, abs=1e-13)
    assert stack.feed[0, 0] == pytest.approx(-0.002747051464721 - 0.035154312753724j, abs=1e-13)
    assert stack.feed[1, 44] == pytest.approx(0.186266727350408 + 0.053511021744030j, abs=1e-13)


@pytest.mark.parametrize(("layers", "antennas"), [(1, 1), (3, 2)])
@pytest.mark.parametrize("method", ["dense", "hartley", "fft"])
def test_forward_pass_matches_a_naive_loop(layers, antennas, method):
    gap, loss = 4.0 / layers, 10 ** (-0.7 / 20)
    atoms = [((column - 1) * 0.6, (row - 0.5) * 0.6) for row in range(2) for column in range(3)]

    def hop(a, b):
        d = math.hypot(a[0] - b[0], a[1] - b[1], gap)
        return loss * 0.4**2 * gap / d**2 * (1 / (2 * math.pi * d) - 1j) * cmath.exp(2j * math.pi * d)

    phasors = np.exp(1j * np.random.default_rng(0).uniform(0, 7, (layers, 6)))
    output = Stack((2, 3), layers, antennas, 0.6, 0.4, 4.0, 0.7, method).forward(phasors)[-1]
    for stream in range(antennas):
        sources = [(((stream - (antennas - 1) / 2) / 2, 0), 1)]
        for layer in phasors:
            sources = [(a, turn * sum(hop(a, b) * v for b, v in sources)) for a, turn in zip(atoms, layer, strict=True)]
        np.testing.assert_allclose(output[stream], [value for _, value in sources], atol=1e-14)


@pytest.mark.parametrize(("grid", "method"), [((25, 26), "hartley"), ((5, 130), "fft")])
def test_a_large_stack_uses_a_fast_product_and_knows_its_norm(grid, method):
    stack = Stack(grid, 8, 2)
    rows = np.random.default_rng(0).standard_normal((20, 650)).astype(np.complex64)
    assert stack.method == method
    np.testing.assert_allclose(stack.propagate(rows), rows @ stack.between, atol=1e-5)
    assert stack.norm == pytest.approx(np.linalg.norm(stack.between, 2), rel=1e-3)


@pytest.mark.parametrize(("settings", "norm"), [({"atom_pitch": 0.25, "layers": 7}, "4.00"), ({"layers": 10}, "1.15")])
def test_a_stack_that_creates_energy_warns(settings, norm):
    with pytest.warns(PhysicsWarning, match=f"not passive.*{norm}"):
        Problem.draw(Scenario(atoms=100, **settings), 0)
