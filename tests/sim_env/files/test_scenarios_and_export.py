import csv
import json

import numpy as np
import pytest
import scipy.io

from sim_env import InputError, Problem, Scenario, export_solution, load_scenario, save_scenario


@pytest.mark.parametrize("settings", [{}, {"bits": None, "atoms": (2, 3), "users": 2, "weights": (1, 0.25)}])
def test_a_saved_scenario_reads_back(tmp_path, settings):
    save_scenario(Scenario(**settings), tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == Scenario(**settings)
    assert load_scenario(tmp_path / "s.toml", layers=9).layers == 9


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_read_the_same(tmp_path, encoding, line_end):
    (tmp_path / "s.toml").write_bytes(line_end.join(["# λ/2", "layers = 2", 'channel = "sector"']).encode(encoding))
    assert load_scenario(tmp_path / "s.toml") == Scenario(layers=2, channel="sector")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("layres = 2", "'layres'; did you mean 'layers'"),
        ('layers = "two"', "layers must be a whole number"),
        ("sensitivity = 1", "sensitivity must be true or false"),
        ("layers = ", "not valid TOML"),
        ("format_version = 2", "format version 2"),
        ("", "empty"),
    ],
)
def test_bad_scenario_files_are_refused_by_name(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize("bits", [2, None])
def test_every_export_holds_the_solution_in_the_documented_order(tmp_path, small, bits):
    problem = Problem.draw(small.replace(bits=bits), 0)
    solution = problem.score(problem.random_configuration(np.random.default_rng(0)))
    for suffix in ("npz", "mat", "csv"):
        export_solution(solution, problem.scenario, tmp_path / f"s.{suffix}")
    with np.load(tmp_path / "s.npz") as stored:
        assert Scenario(**json.loads(str(stored["settings"]))) == problem.scenario
        matlab = scipy.io.loadmat(tmp_path / "s.mat", simplify_cells=True)
        for arrays in (stored, matlab):
            np.testing.assert_array_equal(arrays["codes" if bits else "phases"], solution.configuration)
            np.testing.assert_array_equal(arrays["powers"], solution.powers)
            assert arrays["format_version"] == 1
    assert matlab["settings"]["layers"] == 2
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    atom = rows[12 + 6]
    assert [atom[key] for key in ("layer", "atom", "row", "column")] == ["1", "6", "1", "2"]
    assert float(atom["phase_rad"]) == solution.phases[1, 6]
    assert [float(row["power_w"]) for row in rows if row["record"] == "user"] == solution.powers.tolist()
    with pytest.raises(InputError, match="exists"):
        export_solution(solution, problem.scenario, tmp_path / "s.csv")


def test_a_legacy_code_page_is_harmless_in_a_comment_and_refused_in_a_value(tmp_path):
    (tmp_path / "s.toml").write_bytes("# 5° für\nlayers = 2  # ±".encode("cp1252"))
    assert load_scenario(tmp_path / "s.toml") == Scenario(layers=2)
    (tmp_path / "s.toml").write_bytes('stack = "für.mat"'.encode("cp1252"))
    with pytest.raises(InputError, match="legacy code page"):
        load_scenario(tmp_path / "s.toml")
