import itertools
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import pytest
import scipy.io

from sim_env import InputError, PhysicsWarning, Problem, load_channels

SAMPLES = 3e-4 * np.random.default_rng(0).standard_normal((2, 3, 5, 24)).view(complex)  # d, k, s, n
COVARIANCES = SAMPLES.swapaxes(2, 3) @ SAMPLES.conj() / 5
FORMATS = ["npy", "npz", "mat5", "mat73"]


def write(folder, kind, **variables):
    path = folder / f"channels.{kind[:3]}"
    if kind == "npy":
        np.save(path, *variables.values())
    elif kind == "npz":
        np.savez_compressed(path, **variables)
    elif kind == "mat5":
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in variables.items():
                pairs = np.ascontiguousarray(array.T, complex).view([("real", "f8"), ("imag", "f8")])
                file.create_dataset(name, data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def assert_same(drops, scenario, wanted=COVARIANCES):
    codes = np.arange(24).reshape(2, 12) % 4
    for drop, covariances in zip(drops, wanted, strict=True):
        np.testing.assert_allclose(drop.covariances, covariances, atol=1e-18)
        ours, direct = (Problem(scenario, channels).score(codes).sum_rate for channels in (drop, covariances))
        assert ours == pytest.approx(direct)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_and_axis_order_gives_the_same_rates(tmp_path, small, kind):
    for order in itertools.permutations(range(4)):
        if order.index(2) < order.index(3):
            assert_same(load_channels(write(tmp_path, kind, R=COVARIANCES.transpose(order)), small), small)
        path = write(tmp_path, kind, H=SAMPLES.transpose(order))
        assert_same(load_channels(path, small, axes="".join("dksn"[axis] for axis in order)), small)


def test_one_drop_one_sample_and_the_options(small):
    assert_same(load_channels(COVARIANCES[0].transpose(1, 2, 0), small), small, COVARIANCES[:1])
    assert_same(load_channels(COVARIANCES[0].transpose(1, 2, 0), small, axes="nnkd"), small, COVARIANCES[:1])
    h = SAMPLES[0, :, 0]
    assert_same(load_channels(h.T, small), small, [h[:, :, None] * h[:, None].conj()])
    assert_same(load_channels(SAMPLES.conj() * 1e3, small, axes="dksn", conjugate=True, path_gain_db=-60), small)
    assert_same(load_channels(COVARIANCES, small, drops=slice(1, None)), small, COVARIANCES[1:])


@pytest.mark.parametrize("scale", [1e7, 1e-12])
def test_an_absurd_scale_warns(small, scale):
    with pytest.warns(PhysicsWarning, match="SNR.*--channel-gain-db"):
        load_channels(COVARIANCES * scale, small)


@pytest.mark.parametrize("kind", FORMATS)
def test_unusable_files_name_their_cause(tmp_path, small, kind):
    with pytest.raises(InputError, match=r"\(3, 5, 12\).*ambiguous.*--channel-axes.*kdn or ksn"):
        load_channels(write(tmp_path, kind, H=SAMPLES[0]), small)
    with pytest.raises(InputError, match=r"\(2, 3, 9, 9\).*3 users and 12 atoms"):
        load_channels(write(tmp_path, kind, R=COVARIANCES[:, :, :9, :9]), small)
    path = write(tmp_path, kind, R=COVARIANCES)
    content = path.read_bytes()
    for length in (3, 40, 150, len(content) // 2, len(content) - 30):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            load_channels(path, small)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="is empty"):
        load_channels(path, small)


@pytest.mark.parametrize("kind", FORMATS[1:])
def test_several_variables_need_a_choice(tmp_path, small, kind):
    path = write(tmp_path, kind, Rk=COVARIANCES, H=SAMPLES)
    with pytest.raises(InputError, match=r"several variables.*--channel-variable"):
        load_channels(path, small)
    with pytest.raises(InputError, match="did you mean 'Rk'"):
        load_channels(path, small, variable="R")
    assert_same(load_channels(path, small, variable="Rk"), small)


def test_pickles_are_never_loaded(tmp_path, small):
    with pytest.raises(InputError, match="pickled"):
        load_channels(write(tmp_path, "npy", R=COVARIANCES.astype(object)), small)


def test_a_huge_compressed_array_is_refused_from_its_header(tmp_path, small):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("R.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c16", "fortran_order": False, "shape": (10**9, 3, 12, 12)}
        )
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("R", (12, 12, 3, 10**9), "f8", chunks=(12, 12, 3, 1), compression="gzip")
    for name in ("a.npz", "a.mat"):
        with pytest.raises(InputError, match="too large"):
            load_channels(tmp_path / name, small)


def test_the_env_draws_from_the_file(tmp_path, small):
    env = gym.make("SIM-Downlink-v0", scenario=small, channels=write(tmp_path, "mat5", R=COVARIANCES))
    drawn = set()
    for seed in range(8):
        env.reset(seed=seed)
        drawn |= {d for d in range(2) if np.allclose(env.unwrapped.problem.covariances, COVARIANCES[d], atol=1e-18)}
    assert drawn == {0, 1}
