import numpy as np
import pytest
from numba.core.errors import TypingError

from sim_env.numerics import lanes
from sim_env.numerics.compiler import kernel
from sim_env.numerics.lanes import LANES, load, load_complex, store


def every_operation(waves, reals, hidden, output, complex_results, real_results):
    first, second = load_complex(waves, (0, LANES)), load_complex(waves, (1, 0))
    x = load(reals, (1, LANES))
    store(complex_results, (0, 0), (first * second + first) / x - 2 * lanes.conjugate(second) * x)
    store(real_results, (0, 0), lanes.alignment(first, second) - lanes.squared_size(first) / (1 + abs(x)))
    store(real_results, (1, 0), lanes.maximum(first.real, 0.1) * lanes.softsign(second.imag) + lanes.total(x))
    store(real_results, (2, 0), lanes.rough_log(abs(x)) - lanes.repeated(3.0))
    one, two = lanes.network(hidden, output, (x, 0.5, first.imag), 2)
    store(complex_results, (1, 0), lanes.complex_lanes(one, two))


def test_compiled_lanes_equal_their_numpy_forms():
    rng = np.random.default_rng(0)
    inputs = [rng.standard_normal(shape).astype(np.float32) for shape in [(2, 2, 32), (2, 32), (4, 8), (8, 2)]]
    compiled, plain = ([lanes.zeros(2, 2, LANES), lanes.zeros(3, LANES)] for _ in range(2))
    kernel(allocates=False)(every_operation)(*inputs, *compiled)
    every_operation(*inputs, *plain)
    for ours, wanted in zip(compiled, plain, strict=True):
        assert wanted.all()
        np.testing.assert_allclose(ours, wanted, rtol=1e-4, atol=1e-4)


def test_the_rough_logarithm_is_within_its_stated_error():
    values = np.geomspace(1e-20, 1e20, 5000)
    assert abs(lanes.rough_log(values) - np.log(values)).max() < 0.041


def test_a_split_array_is_aligned_and_padded_with_zeros():
    values = np.arange(34).reshape(2, 17) * (1 + 2j)
    parts = lanes.split(values)
    assert parts.shape == (2, 2, 32) and parts.ctypes.data % 64 == 0
    np.testing.assert_array_equal(lanes.joined(parts), np.pad(values, ((0, 0), (0, 15))))


@pytest.mark.parametrize("array", [np.zeros(32), np.zeros(64, np.float32)[::2], np.zeros((2, 32), np.float32)])
def test_an_array_that_lanes_would_misread_is_refused(array):
    def first_total(values):
        return lanes.total(load(values, (0,)))

    with pytest.raises(TypingError):
        kernel(first_total)(array)
