"""Channel files as people save them. Each form must give the right covariances, or a refusal that says why."""

import contextlib
import pickle
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from sim_env import InputError, PhysicsWarning, Scenario, load_channels, load_stack
from sim_env.files import axes, containers

SAMPLES = 3e-4 * np.random.default_rng(0).standard_normal((4, 3, 10, 24)).view(complex)  # d, k, s, n
R = SAMPLES.swapaxes(2, 3) @ SAMPLES.conj() / 10
H = SAMPLES[0, :, 0]
ONE_SAMPLE = H[None, :, :, None] * H[None, :, None].conj()
SCENARIO = Scenario(users=3, atoms=(3, 4))


def check(source, wanted, **options):
    drops = load_channels(source, SCENARIO, **options)
    np.testing.assert_allclose([drop.covariances for drop in drops], wanted, atol=1e-18)
    return drops


def refused(source, cause, **options):
    with pytest.raises(InputError, match=cause) as caught:
        load_channels(source, SCENARIO, **options)
    return str(caught.value)


def cells(items, shape):
    array = np.empty(len(items), object)
    array[:] = items
    return array.reshape(shape)


def put_v73(parent, name, value):
    """As MATLAB lays a value out: axes reversed, a struct as a group, and a cell as references."""
    if isinstance(value, dict):
        item, kind = parent.create_group(name), "struct"
        for key, inner in value.items():
            put_v73(item, key, inner)
    elif isinstance(value, str):
        item, kind = parent.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
    elif value.dtype == object:
        store = parent.file.require_group("#refs#")
        references = [put_v73(store, f"{name}{len(store)}", inner).ref for inner in value.T.flat]
        item = parent.create_dataset(name, data=np.array(references, h5py.ref_dtype).reshape(value.T.shape))
        kind = "cell"
    else:
        pairs = np.ascontiguousarray(value.T, complex).view([("real", "f8"), ("imag", "f8")])
        item, kind = parent.create_dataset(name, data=pairs if np.iscomplexobj(value) else value.T), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


@pytest.fixture(params=["v6", "v7", "v7.3"])
def mat(request, tmp_path):
    def write(**variables):
        path = tmp_path / "channels.mat"
        if request.param != "v7.3":
            scipy.io.savemat(path, variables, do_compression=request.param == "v7")
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put_v73(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return path

    return write


@pytest.mark.parametrize("name", ["R", "data/R", "a/b/R"])
@pytest.mark.parametrize("user_block", [0, 512])
def test_plain_hdf5_keeps_its_axes(tmp_path, name, user_block):
    with h5py.File(tmp_path / "c.h5", "w", userblock_size=user_block) as file:
        file[name], file["note"], file["carrier"] = R[0], "text", 3.5e9
        file["loop"] = file
    for variable in (None, name, name.replace("/", "."), "R"):
        check(tmp_path / "c.h5", R[:1], variable=variable)


def test_structs_and_cells(mat):
    check(mat(data={"R": R[0].transpose(1, 2, 0), "name": "umi", "inner": {"fc": np.ones((1, 1))}}), R[:1])
    check(mat(R=cells(list(R[0]), (1, 3))), R[:1])
    check(mat(R=cells(list(R.reshape(12, 12, 12)), (4, 3))), R)
    check(mat(data={"R": cells(list(R.reshape(12, 12, 12)), (4, 3)).T}), R, variable="data.R")
    check(mat(R=cells([cells(list(drop), (3, 1)) for drop in R], (1, 4))), R)
    check(mat(users=cells([{"R": matrix} for matrix in R[0]], (1, 3))), R[:1])
    check(mat(H=cells([samples.T for samples in SAMPLES[0]], (1, 3))), R[:1], axes="kns")
    refused(mat(R=cells([R[0, 0], R[0, 1], R[0, 2, :5]], (1, 3))), "cells that differ")


def test_no_array_is_picked_while_another_could_be_the_channels(mat):
    coordinates = np.ones((12, 3))
    path = mat(R=cells(list(R[0]), (1, 3)), xyz=coordinates)
    refused(path, r"several variables.*R \(3, 12, 12\), xyz")
    check(path, R[:1], variable="R")
    refused(mat(H=cells([H, H[:2]], (1, 2)), xyz=coordinates), "several variables")
    refused(mat(H=np.ones((5, 16), complex), xyz=coordinates), "several variables")
    check(mat(R=R[0], distances=np.ones((1, 3))), R[:1])


def opaque(name):
    """A MATLAB string, date or table in a v7 file: flags, then three names, then an array."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    body = element(6, struct.pack("<II", 17, 0)) + b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    packed = zlib.compress(element(14, body + element(14, b"")))
    return struct.pack("<II", 15, len(packed)) + packed


def test_objects_beside_the_channels_are_passed_over(tmp_path):
    path = tmp_path / "c.mat"
    scipy.io.savemat(path, {"R": R[0], "flag": np.ones((12, 3), bool)})
    content = path.read_bytes()
    path.write_bytes(content[:128] + opaque(b"before") + content[128:] + opaque(b"after"))
    check(path, R[:1])
    path.write_bytes(content[:128] + opaque(b"when"))
    refused(path, "no numeric array: when holds a MATLAB string")


def test_matlab_v4(tmp_path):
    scipy.io.savemat(tmp_path / "c.mat", {"note": "text", "H": H}, format="4")
    check(tmp_path / "c.mat", ONE_SAMPLE)
    scipy.io.savemat(tmp_path / "c.mat", {"S": scipy.sparse.csc_array(H), "H": H}, format="4")
    refused(tmp_path / "c.mat", "several variables.*sparse")


@pytest.mark.parametrize(("real", "imaginary"), [("H_r", "H_i"), ("H_re", "H_im"), ("H_Real", "H_Imag")])
def test_parts_in_two_variables_are_joined(mat, real, imaginary):
    path = mat(**{real: H.real, imaginary: H.imag})
    check(path, ONE_SAMPLE)
    check(path, ONE_SAMPLE, variable="H")
    refused(path, "only one part.*ask for H", variable=real)


def test_parts_with_other_names_are_joined_on_request(mat):
    path = mat(I=H.real, Q=H.imag)
    refused(path, "REAL,IMAGINARY")
    check(path, ONE_SAMPLE, variable="I,Q")


def test_parts_on_an_axis_and_several_sample_axes():
    check(np.stack([R.real, R.imag], -1), R)
    check(np.stack([R[0].real, R[0].imag]), R[:1])
    check(R[:2].real, R[:2].real)  # two real drops are not mistaken for parts
    parts = np.stack([H.real, H.imag], -1)
    advice = refused(parts, r"\(axes=\): knc,")
    assert "kns" not in advice and "knd" not in advice
    check(parts, ONE_SAMPLE, axes="knc")
    refused(SAMPLES[0].reshape(3, 2, 5, 12), "kssn or")
    check(SAMPLES[0].reshape(3, 2, 5, 12), R[:1], axes="kssn")
    check(SAMPLES.reshape(4, 3, 2, 5, 12).transpose(2, 4, 0, 3, 1), R, axes="sndsk")


def test_atom_orders_and_sionnas_layout():
    by_grid = SAMPLES.reshape(4, 3, 10, 3, 4)
    check(by_grid.swapaxes(3, 4).reshape(SAMPLES.shape), R, axes="dksn", atom_order="columns")
    from_top = by_grid[:, :, :, ::-1].swapaxes(3, 4).reshape(SAMPLES.shape)
    check(from_top.swapaxes(2, 3) @ from_top.conj() / 10, R, atom_order="columns-from-top")
    paths = from_top.swapaxes(2, 3).reshape(4, 3, 1, 1, 12, 5, 2)
    check(paths, 5 * R, layout="sionna")  # a sum over paths, and a mean over time
    for options in ({}, {"axes": "dknss"}):
        refused(paths, "--channel-layout sionna", **options)
    refused(paths.repeat(2, axis=3), "spare axis of 2 transmitters", layout="sionna")
    refused(paths, "leave those out", layout="sionna", conjugate=True)


def test_a_spare_axis_is_refused_for_that_reason():
    refused(np.stack([R] * 7), "spare axis")
    refused(np.concatenate([R, R], axis=1), "pool of more users")
    refused(np.stack([SAMPLES] * 7), "spare axis", axes="dksn")


def test_other_formats_are_named_with_a_line_that_converts_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.save(torch.tensor(H), "a")
    np.savetxt("b", H, delimiter=",")
    (tmp_path / "c").write_bytes(pickle.dumps(H))
    for name, kind in zip("abc", ["PyTorch", "CSV", "pickle"], strict=True):
        line = refused(name, kind).partition("Convert it: ")[2].removesuffix(", if you trust it")
        exec(line, {"numpy": np, "torch": torch, "pickle": pickle})
        check("channels.npy", ONE_SAMPLE)


def test_users_with_zero_gain_are_counted():
    blocked = R.copy()
    blocked[1, 2] = blocked[3] = 0
    with pytest.warns(PhysicsWarning, match="4 of 12 users have zero gain, in 2 of 4 drops, and 1 of those"):
        drops = check(blocked, blocked)
    assert "shape (4, 3, 12, 12); axes dknn" in drops.description and "4 of 4 drops" in drops.description


def test_the_size_limit_holds_for_all_cells_together(mat, monkeypatch):
    monkeypatch.setattr("sim_env.files.formats.variables.MAX_ENTRIES", 400)
    refused(mat(R=cells(list(R[0]), (1, 3))), "too large")
    monkeypatch.setattr("sim_env.files.formats.variables.MAX_ITEMS", 2)
    refused(mat(R=cells([H[:1]] * 3, (1, 3))), "too large")


def test_an_own_stack_is_read_as_channels_are(mat):
    between, feed = R[0, 0] + np.triu(R[0, 1]), H.T
    path = mat(data={"W_re": between.real, "W_im": between.imag, "W1": feed})
    np.testing.assert_equal(load_stack(path).matrices(), (between, feed))
    np.testing.assert_equal(load_stack(path, conjugate=True).matrices(), (between.conj(), feed.conj()))
    assert load_stack(path, atom_order="columns", grid=(3, 4)).matrices()[0][1, 4] == between[3, 1]
    assert SCENARIO.replace(stack=path).stack == load_stack(path)


def drawn(*shape):
    return 3e-4 * np.random.default_rng(1).standard_normal((*shape[:-1], 2 * shape[-1])).view(complex)


@pytest.mark.parametrize(("users", "grid", "last"), [(3, (3, 4), (5, 1)), (3, (3, 4), (12, 1)), (1, (2, 2), (3, 7))])
@pytest.mark.parametrize("batch", [(), (1,), (2,)])
def test_sionnas_arrays_are_named_both_ways_and_read_by_their_layout(users, grid, last, batch):
    scenario, atoms = Scenario(users=users, atoms=grid), grid[0] * grid[1]
    ours = drawn(*batch or (1,), users, *grid, *last)
    theirs = ours[:, :, ::-1].swapaxes(2, 3).reshape(*batch, users, 1, 1, atoms, *last)
    samples = ours.reshape(-1, users, atoms, last[0] * last[1])
    total = samples @ samples.conj().swapaxes(2, 3)
    for layout, count in (("sionna", last[1]), ("sionna-ofdm", last[0] * last[1])):
        drops = load_channels(theirs, scenario, layout=layout)
        np.testing.assert_allclose([drop.covariances for drop in drops], total / count, atol=1e-18)
    with pytest.raises(InputError, match=r"--channel-layout sionna .*--channel-layout sionna-ofdm"):
        load_channels(theirs, scenario)


def test_paths_are_summed_and_the_advice_names_their_letter():
    paths = SAMPLES[0].swapaxes(1, 2)[:, None]
    assert "knp" in refused(paths, r"p = path \(summed\)")
    check(paths, 10 * R[:1], axes="knp")
    check(SAMPLES.reshape(4, 3, 5, 2, 12), 5 * R, axes="dkpsn")
    refused(paths[:, None, ..., None], "Sionna", axes="kns")


def put_octave(parent, name, value):
    """As `save -hdf5` lays a value out."""
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, str):
        kind, group["value"] = "sq_string", np.frombuffer(value.encode(), "i1")[:, None]
    elif isinstance(value, dict):
        kind, inner = "scalar struct", group.create_group("value")
        for key, field in value.items():
            put_octave(inner, key, field)
    elif value.dtype == object:
        kind, group["value/dims"] = "cell", value.shape[::-1]
        for index, cell in enumerate(value.T.flat):
            put_octave(group["value"], f"_{index:0{len(str(value.size))}}", cell)
    else:
        kind, group["value"] = "complex matrix", value.T.copy().view([("real", "f8"), ("imag", "f8")])
    group["type"] = np.bytes_(kind)


def test_octaves_hdf5_has_octaves_axes(tmp_path):
    def octave(**variables):
        with h5py.File(tmp_path / "c.h5", "w") as file:
            for name, value in variables.items():
                put_octave(file, name, value)
        return tmp_path / "c.h5"

    for options in ({}, {"variable": "R"}, {"variable": "R/value"}, {"axes": "nnk"}, {"axes": "knn"}):
        check(octave(R=R[0].transpose(1, 2, 0), note="a text of twelve"), R[:1], **options)
    check(octave(data={"R": cells(list(R.reshape(12, 12, 12)), (4, 3))}), R)
    for order in ("nsk", "ksn"):  # as Octave and as h5py show it
        check(octave(H=SAMPLES[0].T), R[:1], axes=order)
    with pytest.warns(PhysicsWarning, match="Octave.*needs no --channel-conjugate"):
        check(octave(R=R[0].transpose(1, 2, 0)), R[:1].conj(), conjugate=True)


def test_parts_in_plain_hdf5_get_a_warning_that_names_the_option(tmp_path):
    with h5py.File(tmp_path / "c.h5", "w") as file:  # as MATLAB's h5write stores R(:, :, k)
        file["R_re"], file["R_im"] = R[0].swapaxes(1, 2).real, R[0].swapaxes(1, 2).imag
    with pytest.warns(PhysicsWarning, match="h5write.*--channel-conjugate"):
        check(tmp_path / "c.h5", R[:1].conj())
    check(tmp_path / "c.h5", R[:1], conjugate=True)
    check(tmp_path / "c.h5", R[:1].conj(), conjugate=False)


def test_clutter_beside_the_channels_is_passed_over(tmp_path):
    clutter = {"S": scipy.sparse.eye(3), "cfg": {"xy": np.ones((12, 2))}, "notes": cells([H.real, H[:1].real], (1, 2))}
    for channels, wanted in ((R[0], R[:1]), (H, ONE_SAMPLE), (R[0].real, R[:1].real)):
        scipy.io.savemat(tmp_path / "c.mat", {"R": channels, **clutter})
        np.savez(tmp_path / "c.npz", R=channels, about=cells([{"a": 1}, None], (2,)))
        check(tmp_path / "c.mat", wanted)
        check(tmp_path / "c.npz", wanted)
    scipy.io.savemat(tmp_path / "c.mat", {"W1": H.T, "data": {"R": R[0]}})
    refused(tmp_path / "c.mat", "several variables")


@pytest.mark.parametrize("covariances", [False, True])
def test_seeded_drops_are_drawn_from_a_pool(covariances):
    samples = drawn(12, 40, 5)
    everyone = samples.swapaxes(0, 1) @ samples.transpose(1, 2, 0).conj() / 5
    pool, order = (everyone, {}) if covariances else (samples, {"axes": "nks"})

    def users(**options):
        drops = np.array([drop.covariances for drop in load_channels(pool, SCENARIO, **order, **options)])
        distance = abs(drops[:, :, None] - everyone).max(axis=(3, 4))
        assert distance.min(axis=2).max() < 1e-18
        return distance.argmin(axis=2).tolist()

    refused(pool, "--channel-pool")
    first = users(pool=9)
    assert first[:4] == users(pool=4) != users(pool=4, pool_seed=1) and {len(set(drop)) for drop in first} == {3}
    assert np.min(users(pool=9, pool_users=slice(30, None))) >= 30
    refused(pool, "leaves 2 of the pool's 40", pool=1, pool_users=slice(2), **order)


def test_no_flipped_bit_of_a_compressed_file_gives_wrong_numbers(tmp_path):
    path, scenario = tmp_path / "c.mat", Scenario(users=1, atoms=(1, 2))
    scipy.io.savemat(path, {"H": H[:1, :2]}, do_compression=True)
    content, right = path.read_bytes(), load_channels(path, scenario)[0].covariances
    for bit in range(8 * 128, 8 * len(content)):
        path.write_bytes(content[: bit // 8] + bytes([content[bit // 8] ^ 1 << bit % 8]) + content[bit // 8 + 1 :])
        with contextlib.suppress(InputError):
            np.testing.assert_array_equal(load_channels(path, scenario)[0].covariances, right)
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(InputError, match="damaged"):
        load_channels(path, scenario)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("#Frequency / GHz\tS21 / dB\n27.0\t-0.5\n28.0\t-0.4\n", "ascii"),
        ("Größe;Pegel\r\n27,0;-0,5;\r\n28,0;-0,4;\r\n", "cp1252"),
        ('"f","S21"\n"27","-0.5"\n"28","-0.4"\n', "utf-16"),
        ("% a solver\n  27.0   -5e-1+0i\n  28.0   -4e-1+0i\n", "utf-8-sig"),
    ],
)
def test_the_advice_on_a_text_table_works(tmp_path, monkeypatch, text, encoding):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.txt").write_bytes(text.encode(encoding))
    exec(refused("table.txt", "is text").partition("Convert it: ")[2], {"numpy": np})
    np.testing.assert_array_equal(np.load("channels.npy"), [[27, -0.5], [28, -0.4]])


def test_lists_may_be_matlabs_rows_or_columns():
    gains, wanted = np.array([[-0.5, -0.3, -0.4, -0.2]]), (-0.5, -0.3, -0.4, -0.2)
    assert {SCENARIO.replace(code_gains_db=each).code_gains_db for each in (gains, gains.T, gains.tolist())} == {wanted}
    assert SCENARIO.replace(weights=np.array([[1, 2, 3]])).weights == (1, 2, 3)
    with pytest.raises(InputError, match="must list 4"):
        SCENARIO.replace(code_gains_db=gains.reshape(2, 2))


def test_the_readers_of_the_first_release(mat):
    shapes = []
    np.testing.assert_array_equal(containers.read_array(mat(R=R, fc=np.ones((1, 1))), None, shapes.append), R)
    assert shapes == [R.shape] and axes.find_order("R", (12, 12, 3, 7), 3, 12, None) == "nnkd"
    assert axes.find_order("H", (3, 1, 12), 3, 12, "ksn") == "kn"
