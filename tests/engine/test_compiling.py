"""Kernels are compiled once, wherever the cache is, and the command imports little."""

import os
import subprocess
import sys

import pytest
from genotypes import small_cohort
from helpers import program

from dtsright import TSRightRegressor, open_data

PACK = """
import numpy as np
from dtsright.matrix.packed import pack
print(pack(np.array([[0], [1], [2], [-127]], np.int8), -127).item())
"""


def start(cache, **environment):
    settings = {"NUMBA_CACHE_DIR": str(cache), "NUMBA_DEBUG_CACHE": "1"} | environment
    return subprocess.Popen([sys.executable, "-c", PACK], env=os.environ | settings, stdout=subprocess.PIPE, text=True)


def was_loaded(process):
    output = process.communicate()[0]
    assert output.split()[-1] == str(0b01_00_10_11)
    return "data loaded" in output


@pytest.mark.system
def test_a_shared_cache_survives_a_race_damage_and_other_processors(tmp_path):
    assert not all([was_loaded(process) for process in [start(tmp_path), start(tmp_path)]])  # noqa: C419
    assert was_loaded(start(tmp_path))
    (code,) = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:-900] + bytes(900))
    assert not was_loaded(start(tmp_path))
    assert not was_loaded(start(tmp_path, NUMBA_CPU_NAME="generic"))
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.system
def test_without_a_private_place_nothing_is_cached(tmp_path):
    (tmp_path / "file").touch()
    (shared := tmp_path / f"dtsright-kernels-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    assert not was_loaded(start(tmp_path / "file", TMPDIR=str(tmp_path)))
    assert not list(shared.iterdir())


def test_predict_imports_no_large_library(here):
    cohort = small_cohort()
    TSRightRegressor().fit(open_data(cohort.write("a.bed")).X, cohort.y).save("model.json")
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *program("predict", "model.json", "a.bed")[1:]],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split()[-1] for line in run.stderr.splitlines()}
    assert "pandas" in imported
    assert not imported & {"dask", "distributed", "numba", "scipy", "sklearn", "xarray", "zarr"}
