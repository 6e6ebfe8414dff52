"""Workers that Dask has paused for lack of memory stay connected, and start no task."""

import sys
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import Client
from helpers import as_zarr, eventually, heavy_tailed, local_cluster

import dtsright
from dtsright.execute.cluster import Cluster
from dtsright.progress import reporting_to

pytestmark = pytest.mark.system
LIMIT = 600 * 2**20
X, Y, _ = heavy_tailed(400, 600)


@pytest.fixture(scope="module")
def workers():
    with (
        dask.config.set({"distributed.scheduler.work-stealing": False}),  # which would hide a task that is stuck
        local_cluster(2, memory_limit=LIMIT) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        # So that both have their imports. One that ran on beside `fill` would get its worker killed.
        list(Cluster(client).run([(abs, 0)] * 2, workers=[0, 1]))
        yield client


@pytest.fixture
def client(workers):
    with dask.config.set({"dtsright.worker-timeout": "2s"}):
        yield workers
    empty(workers)


def states(client):
    return [worker["status"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()]


def fill(client, count=2):
    def hoard():  # between where Dask pauses a worker and where it kills one
        sys.hoard = b"x" * (int(0.86 * LIMIT) - psutil.Process().memory_info().rss)

    client.run(hoard, workers=list(client.nthreads())[:count])
    eventually(lambda: states(client).count("paused") == count)


def empty(client):
    client.run(lambda: setattr(sys, "hoard", None))
    eventually(lambda: "paused" not in states(client))


@pytest.mark.parametrize("moment", ["between sweeps", "within a sweep"])
def test_the_fit_ends_names_the_cure_and_resumes(moment, client, tmp_path, monkeypatch, caplog):
    source = as_zarr(tmp_path / "X", X, (100, 600))
    model = dtsright.TSRightRegressor(client=client, checkpoint=tmp_path / "checkpoint")
    sweeps, paused = [], []
    step = "count_workers" if moment == "between sweeps" else "_send"
    real = getattr(Cluster, step)

    def pause_first(*arguments):
        if 2 in sweeps[:-1] and not paused:
            fill(client)
            paused.append(time.monotonic())
        return real(*arguments)

    monkeypatch.setattr(Cluster, step, pause_first)
    with (
        reporting_to(lambda progress: sweeps.append(progress.sweep)),
        pytest.raises(TimeoutError, match=r"2 s .* lack of memory.*--memory-limit.*--memory-budget"),
    ):
        model.fit(source, Y)
    assert 2 <= time.monotonic() - paused[0] < 10
    assert caplog.text.count("Dask has paused every worker") == 1

    empty(client)
    sweeps.clear()
    with reporting_to(lambda progress: sweeps.append(progress.sweep)):
        model.set_params(memory_budget="100MB").fit(source, Y)
    assert sweeps[0] > 1
    np.testing.assert_allclose(model.coef_, dtsright.TSRightRegressor().fit(X, Y).coef_, atol=1e-6)


def test_workers_that_fill_up_while_an_array_is_spread(client, monkeypatch):
    real = client.scatter

    def pause_first(*arguments, **options):
        monkeypatch.setattr(client, "scatter", real)
        fill(client)
        return real(*arguments, **options)

    monkeypatch.setattr(client, "scatter", pause_first)
    with pytest.raises(TimeoutError, match="lack of memory"):
        dtsright.TSRightRegressor(client=client).fit(X, Y)


def test_one_running_worker_is_enough(client):
    fill(client, 1)
    assert list(Cluster(client).run([(abs, -1), (abs, -2)])) == [1, 2]


@pytest.mark.parametrize("combined", [False, True])
def test_tasks_that_a_paused_worker_was_given_go_to_another(combined, client):
    cluster, first = Cluster(client), next(iter(client.nthreads()))
    tasks, places = [(abs, -1), (abs, -2)], [cluster._addresses.index(first)] * 2
    with dask.config.set({"dtsright.worker-timeout": "20s"}):
        busy = client.submit(time.sleep, 3, workers=[first], pure=False)
        given = cluster.combined(tasks, sum, workers=places) if combined else cluster.submit(tasks, places)
        (total,) = cluster.submit([(sum, given)])
        fill(client, 1)
        assert cluster.fetch(total) == 3
        assert not given[0].done()
        busy.result()
