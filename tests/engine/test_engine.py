"""The sweeps against plain NumPy, and what they cost."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import as_zarr, heavy_tailed
from threadpoolctl import threadpool_info

from dtsright import TSRightRegressor, ts_right
from dtsright.design.spill import Spilled
from dtsright.execute.cluster import Cluster
from dtsright.fitting.ranking.scores import Scores, whole_numbers
from dtsright.fitting.sparse import screening
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.engine import Engine
from dtsright.passes.plan import plan_sweep
from dtsright.passes.reader import joined
from dtsright.progress import reporting_to


def reference_scores(X, used, residuals, centre):
    X = X[used].astype(np.float64)
    mean = np.nanmean(X, axis=0)
    X, r = np.where(np.isnan(X), mean, X) - centre * mean, residuals[:, used].astype(np.float64)
    return np.abs(r @ X) / np.sqrt(r**2 @ X**2)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("kind", ["float32", "genotypes", "small integers"])
def test_scores(kind, order, compiled, tmp_path, monkeypatch):
    monkeypatch.setattr("dtsright.matrix.base.LARGE_CELLS", 0 if compiled else np.inf)
    monkeypatch.setattr("dtsright.passes.engine.task_count", lambda *_: 6)  # so that partial sums are merged
    rng = np.random.default_rng(0)
    gaps = rng.random((3003, 70)) < 0.05
    if kind == "float32":
        stored = values = np.where(gaps, np.nan, 1000 + rng.standard_t(3, gaps.shape)).astype(np.float32)
    else:
        values = np.where(gaps, np.nan, rng.binomial(2 if kind == "genotypes" else 9, 0.3, gaps.shape))
        stored = np.nan_to_num(values, nan=-1).astype(np.int8)
    used, masks = rng.random((2, 3003)) < 0.9, np.array([0, 1, 0])
    residuals = np.array([whole_numbers(r)[0] for r in used[masks] * np.tanh(rng.standard_normal((3, 3003)))])
    attributes = {} if kind == "float32" else {"_FillValue": -1}
    source = as_zarr(tmp_path, stored, (1200, 40), compressors=None, zarr_format=2, order=order, attributes=attributes)
    for centre in (True, False):
        with Engine(as_labelled(source).matrix) as engine:
            found = joined(engine.run(Scores(slice(0, 3003), used, residuals, masks, np.zeros(3, bool), 70, centre)))
        scores = np.take_along_axis(found["scores"], np.argsort(found["columns"]), axis=1)
        expected = [
            reference_scores(values, used[m], r[None], centre)[0] for m, r in zip(masks, residuals, strict=True)
        ]
        np.testing.assert_allclose(scores, expected, atol=1e-3)


def test_rounding_hardly_moves_a_score():
    rng = np.random.default_rng(0)
    X, used = rng.standard_normal((5000, 200)), np.ones(5000, bool)
    residuals = np.array([np.tanh(rng.standard_normal(5000)), (rng.random(5000) < 0.02) - 0.02])
    rounded = np.array([whole_numbers(residual)[0] for residual in residuals])
    exact, coarse = (reference_scores(X, used, r, True) for r in (residuals, rounded))
    assert np.abs(exact - coarse).max() < 0.2
    assert len(np.unique(rounded)) < 100


def test_many_small_chunks_make_few_tasks(client, tmp_path):
    X, y, _ = heavy_tailed(400, 400)
    totals = set()
    with reporting_to(lambda progress: totals.add(progress.total)):
        TSRightRegressor(client=client).fit(as_zarr(tmp_path, X, (10, 20), compressors=None), y)
    assert max(totals) <= 4 * 2


@pytest.mark.parametrize("seed", range(20))
def test_a_plan_covers_each_cell_once(seed, tmp_path):
    rng = np.random.default_rng(seed)
    X = np.zeros(rng.integers(1, 200, 2))
    source = as_zarr(tmp_path, X, tuple(rng.integers(5, 100, 2).tolist()), compressors=[None, "auto"][seed % 2])
    rows = slice(int(rng.integers(len(X))), len(X))
    plan = plan_sweep(as_labelled(source).matrix, rows, *rng.integers(1, [5000, 10**6, 5, 20]).tolist())
    for band in plan.bands:
        for slab in plan.slabs:
            X[band, slab] += 1
    assert (X[rows] == 1).all()
    assert not X[: rows.start].any()


def test_a_weak_signal_that_the_pilot_misses_is_found_by_the_check(monkeypatch):
    monkeypatch.setattr(screening, "PILOT_ABOVE", 1000)
    X, y, coef = heavy_tailed(6000, 1500, size=0.12, dtype=np.float32)
    assert TSRightRegressor().fit(X, y).support_.tolist() == np.flatnonzero(coef).tolist()


def test_a_result_that_is_slow_to_fetch_arrives(client):
    class Slow:
        def __reduce__(self):
            time.sleep(1.2)
            return str, ("here",)

    assert list(Cluster(client).run([(lambda _: Slow(), None)])) == ["here"]


@pytest.mark.parametrize("seed", range(4))
def test_spilled_columns_read_as_an_array_does(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((300, 1000)).astype(np.float32)
    spilled, cut = Spilled(values.shape, values.dtype), int(rng.integers(1, 1000))
    for columns in (slice(70, 300), slice(0, 70)):
        for rows in (slice(cut, 1000), slice(0, cut)):
            spilled[columns, rows] = values[columns, rows]
    columns, rows = rng.choice(300, 20), rng.choice(1000, 400, replace=False)
    for index in (rows, np.sort(rows)):
        np.testing.assert_array_equal(spilled.read(columns, index), values[np.ix_(columns, index)])


def test_threads_can_read_spilled_columns_at_once():
    values = np.arange(8 * 2**19, dtype=np.float32).reshape(8, -1)
    spilled = Spilled(values.shape, values.dtype)
    spilled[0:8, 0 : 2**19] = values
    runs = np.split(np.arange(2**19), 8) * 40
    with ThreadPoolExecutor(4) as threads:
        right = threads.map(lambda rows: np.array_equal(spilled.read(np.arange(8), rows), values[:, rows]), runs)
        assert all(right)


def test_a_chunk_beyond_the_budget_is_refused_with_the_size_needed(tmp_path):
    X, y, _ = heavy_tailed()
    with pytest.raises(ValueError, match=r"too small for one chunk.*1440000 bytes"):
        TSRightRegressor(memory_budget="1MB").fit(as_zarr(tmp_path, X, (300, 300)), y)


def test_blas_has_one_thread_in_a_task_even_without_a_nanny():
    X, y, _ = heavy_tailed()
    seen = []

    def derivative(prediction, y):
        seen.append(max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"))
        return prediction - y

    ts_right(X, y, loss=derivative, phase1_steps=1, phase2_steps=1)
    assert set(seen[2:]) == {1}  # the first two calls only probe the function


def test_blas_threads_are_restored():
    X, y, _ = heavy_tailed()
    TSRightRegressor().fit(X, y)  # loads every library
    before = threadpool_info()
    TSRightRegressor().fit(X, y)
    assert threadpool_info() == before
