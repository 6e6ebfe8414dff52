import dask
import pytest
from distributed import Client
from helpers import command, local_cluster

import dtsright
from benchmarks.hosts import hosts
from dtsright.execute.launch import DASK_SETTINGS

dask.config.set(DASK_SETTINGS)


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the default client, so other tests stay on threads."""
    with local_cluster(2, memory_limit="2GB") as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def cohort(tmp_path):
    """Writes cohort.zarr, and gives the coefficients of a fit on threads."""
    command("simulate", tmp_path / "cohort.zarr", "--samples", 6000, "--features", 2000)
    data = dtsright.open_data(tmp_path / "cohort.zarr")
    return dtsright.TSRightRegressor().fit(data.X, data.y).coef_


@pytest.fixture
def host():
    """Makes network namespaces with only loopback up. Gives the prefix that runs a command in one."""
    with hosts() as make:
        yield make


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def large(monkeypatch):
    """Sends small data down the paths for large data, in this process."""
    monkeypatch.setattr("dtsright.matrix.base.LARGE_CELLS", 0)
    monkeypatch.setattr("dtsright.matrix.stored_file.CHUNK_BYTES", 7000)
