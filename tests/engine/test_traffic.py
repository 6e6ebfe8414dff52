"""What goes through the coordinator, and what a task carries."""

import gc
import os
import pickle
import time
from functools import partial

import dask.array as da
import h5py
import numpy as np
import pytest
from distributed import Client
from genotypes import small_cohort
from helpers import as_zarr, eventually, heavy_tailed, local_cluster, needs
from sklearn.base import clone

import dtsright
from dtsright import TSRightRegressor
from dtsright.execute.cluster import Cluster
from dtsright.execute.sealed import seal
from dtsright.execute.threads import Threads
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.views import Subset


@pytest.fixture
def traffic(monkeypatch):
    """The bytes of tasks that were sent, and of results that were fetched."""
    sizes, send, fetch = {"out": 0, "in": 0}, Cluster._send, Cluster.fetch

    def sending(cluster, steps, *more):
        sizes["out"] += sum(len(pickle.dumps((step.function, step.argument))) for step in steps)
        return send(cluster, steps, *more)

    def fetching(cluster, future):
        sizes["in"] += len(pickle.dumps(result := fetch(cluster, future)))
        return result

    monkeypatch.setattr(Cluster, "_send", sending)
    monkeypatch.setattr(Cluster, "fetch", fetching)
    return sizes


@pytest.mark.parametrize("count", [1, 8, 9, 70])
def test_the_tree_is_the_same_on_workers(count, client):
    cluster, calls = Cluster(client), [(abs, -at) for at in range(count)]
    assert cluster.fetch(cluster.reduce(calls, tuple)) == Threads().reduce(calls, tuple)


@pytest.mark.parametrize("how", ["default", "polygenic", "many"])
def test_the_covariates_are_sent_once(how, client, traffic, tmp_path, monkeypatch):
    monkeypatch.setattr("dtsright.design.working_set.BUSY_COLUMNS", 0)
    monkeypatch.setattr("dtsright.design.working_set.BUSY_CELLS", 0)
    monkeypatch.setattr("dtsright.fitting.polygenic.fit.EXACT_CELLS", 0)
    monkeypatch.setattr("dtsright.fitting.many.HELD_SHARE", 0)
    rng = np.random.default_rng(0)
    X, covariates = rng.integers(0, 3, (30_000, 600), np.int8), rng.standard_normal((30_000, 40))
    Y, source = X[:, :3] + rng.standard_normal((30_000, 3)), as_zarr(tmp_path, X, (10_000, 256), compressors=None)
    model = TSRightRegressor(client=client, shrinkage="auto" if how == "polygenic" else 0)
    found = (
        dtsright.fit_many(model, source, Y, covariates)[2]
        if how == "many"
        else model.fit(source, Y[:, 2], None, covariates)
    )
    np.testing.assert_allclose(
        found.coef_, clone(model).set_params(client=None).fit(X, Y[:, 2], None, covariates).coef_, atol=1e-6
    )
    assert traffic["out"] < 2 * covariates.nbytes
    assert traffic["in"] < 0.7 * covariates.nbytes


def test_a_task_carries_only_its_share_of_a_filter(tmp_path):
    X = np.arange(40 * 50_000, dtype=np.float32).reshape(40, -1)
    rows, columns = np.arange(1, 40, 2), np.flatnonzero(np.arange(50_000) % 3)
    matrix = Subset(as_labelled(as_zarr(tmp_path, X, (20, 1500))).matrix, rows, columns)
    part, inputs = matrix.part(slice(10, 20), slice(3000, 4000))
    sent = pickle.dumps(part)
    assert len(sent) < columns.nbytes / 50
    tile = pickle.loads(sent).bind(inputs).read(slice(10, 20), slice(3000, 4000))
    np.testing.assert_array_equal(tile, X[np.ix_(rows[10:], columns[3000:4000])])


@needs("plink2")
@pytest.mark.usefixtures("here")
def test_a_worker_does_not_scan_a_bgen(monkeypatch):
    from dtsright.inputs.formats import bgen

    cohort, real = small_cohort(), bgen._reader
    matrix = as_labelled(dtsright.open_data(cohort.write("a.bgen")).X).matrix
    monkeypatch.setattr(bgen, "_reader", lambda *file: (None, real(*file)[1]))
    part = pickle.loads(pickle.dumps(matrix))
    np.testing.assert_array_equal(part.read(slice(0, 401), slice(43, 47)), cohort.calls[:, 43:47])


@pytest.mark.system
def test_an_adaptive_cluster_grows_from_no_workers(tmp_path):
    X, y, coef = heavy_tailed()
    with local_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=2, interval="200ms", wait_count=10)
        model = TSRightRegressor(client=client).fit(as_zarr(tmp_path, X, (100, 300)), y)
    np.testing.assert_array_equal(model.support_, np.flatnonzero(coef))


def test_a_sealed_value_opens_with_the_results_of_its_futures(client):
    large, (one, two) = np.arange(1e5), client.map(abs, [-1, -2])
    sealed, futures = seal({"inputs": [two, {"deep": one}], "strided": large[::2], "large": large, "work": lambda: 3})
    assert len(sealed.buffers) == 1
    found = pickle.loads(pickle.dumps(sealed)).opened(client.gather(futures))
    assert (found["inputs"], found["work"]()) == ([2, {"deep": 1}], 3)
    np.testing.assert_array_equal(found["large"][::2], found["strided"])


def test_a_dask_array_over_a_source_that_pickle_cannot_send(client, tmp_path):
    X, y, coef = heavy_tailed()
    with h5py.File(tmp_path / "X.h5", "w") as file:
        file["X"] = X
    with h5py.File(tmp_path / "X.h5") as file:
        model = TSRightRegressor(client=client).fit(da.from_array(file["X"], (100, 300)), y)
    np.testing.assert_array_equal(model.support_, np.flatnonzero(coef))


def test_a_large_function_is_sent_once(client, traffic):
    table = np.arange(1e6)
    work = partial(np.take, table)
    assert list(Cluster(client).run([(work, at) for at in range(25)], small=True)) == list(range(25))
    assert traffic["out"] < 1.1 * table.nbytes


def test_tasks_with_one_number_run_on_one_worker(client):
    cluster = Cluster(client)
    found = [cluster.fetch(*cluster.submit([(lambda _: os.getpid(), 0)], [at])) for at in (0, 1, 1, 2)]
    assert found[0] == found[3] != found[1] == found[2]


def test_a_fault_among_small_results_is_raised(client):
    results = Cluster(client).run([(int, "x" if at == 20 else at) for at in range(30)], small=True)
    with pytest.raises(ValueError, match="invalid literal"):
        list(results)


def test_a_long_wait_keeps_no_task_until_the_next_search_for_garbage(client):
    def slow_task(cluster):
        return cluster.fetch(*cluster.submit([(time.sleep, cluster.share(1.5))]))

    before = set(client.who_has())
    gc.disable()
    try:
        assert slow_task(Cluster(client)) is None
        eventually(lambda: set(client.who_has()) <= before, seconds=20)
    finally:
        gc.enable()


def test_a_client_that_was_closed_meanwhile_is_a_clear_error(client):
    with Client(client.scheduler.address, set_as_default=False) as own:
        cluster = Cluster(own)
        (future,) = cluster.submit([(time.sleep, 0.2)])
    with pytest.raises(ConnectionError, match="Run the fit again"):
        cluster.fetch(future)
