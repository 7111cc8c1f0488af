import os
import subprocess
import sys
import time
from pathlib import Path

import numba
import pytest

from sim_env.physics.compiler import Stopwatch

ROOT = Path(__file__).parents[3]
HEAD = "from sim_env.physics.compiler import kernel\n"


def run(folder, script):
    environment = {**os.environ, "PYTHONPATH": f"{ROOT}{os.pathsep}{folder}", "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), "compiling" in done.stderr, done.stderr


def test_a_cache_does_not_outlive_a_source_that_it_was_built_from(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "constant.py").write_text("STEP = 1")
    (package / "callee.py").write_text(HEAD + "from toy.constant import STEP\n@kernel\ndef g(x): return x + STEP")
    (package / "caller.py").write_text(HEAD + "from toy import callee\n@kernel\ndef f(x): return callee.g(x)")
    script = "from toy.caller import f; print(f(1))"
    assert [run(tmp_path, script)[:2] for _ in range(2)] == [("2", True), ("2", False)]
    (package / "constant.py").write_text("STEP = 5")
    assert run(tmp_path, script)[:2] == ("6", True)


def test_the_package_works_where_nothing_can_be_written(tmp_path):
    script = """
import tempfile
def refuse(*args, **kwargs): raise PermissionError(13, "Permission denied")
tempfile.TemporaryFile = refuse  # how Numba tries each folder
import numpy as np, sim_env
from sim_env.physics.objectives import utility
print(utility(0, np.ones(2), np.ones(2)))
"""
    output, _, note = run(tmp_path, script)
    assert output == "2.0" and "NUMBA_CACHE_DIR" in note


def test_the_stopwatch_leaves_compilation_out():
    clock, began = Stopwatch(), time.perf_counter()
    with clock.running():
        numba.njit(lambda x: sum([x * n for n in range(9)]))(1.0)
    assert 0 < clock.seconds < (time.perf_counter() - began) / 2


@pytest.mark.parametrize("reloaded", ["constant, callee", "constant", "callee"])
def test_a_reload_runs_the_new_code_and_spoils_no_later_process(tmp_path, reloaded):
    (package := tmp_path / "toy").mkdir()
    (package / "constant.py").write_text("STEP = 1")
    (package / "callee.py").write_text(HEAD + "from toy import constant\n@kernel\ndef g(x): return x + constant.STEP")
    clean = "from toy import callee, constant; print(callee.g(1), callee.g(1.0))"
    edited = f"""
import importlib, pathlib
from toy import callee, constant
callee.g(1)
pathlib.Path(constant.__file__).write_text("STEP = 50")
for module in [{reloaded}]: importlib.reload(module)
print(callee.g(1.0) - constant.STEP, callee.g(1))
"""
    assert run(tmp_path, edited)[0] == ("1.0 51" if "," in reloaded else "1.0 2")
    step = 50 if reloaded == "callee" else 1  # the source whose stamp a wrong kernel would have got
    (package / "constant.py").write_text(f"STEP = {step}")
    assert run(tmp_path, clean)[0] == f"{1 + step} {1.0 + step}"
