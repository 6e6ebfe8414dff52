import logging
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import xarray as xr
import zarr
from distributed import Client
from helpers import as_zarr, counted, heavy_tailed, local_cluster
from reference import algorithm1, logistic, squared

from dtsright import ts_right

SPLITTINGS = {"two-stage": (40, 4, 0.5), "none": (40, 0, 0.0), "equal": (0, 12, 1.0)}


def assert_literal(source, X, y, splitting="two-stage", s=6, eta=0.05, blocks=(11, 4), order=None, **options):
    T1, T2, fraction = SPLITTINGS[splitting]
    reference = {
        "derivative": options.pop("derivative", logistic if options.get("loss") == "logistic" else squared),
        "aggregate": options.pop("aggregate", np.median),
        "init": options.get("init"),
    }
    rows = np.arange(len(y)) if order is None else order
    path = algorithm1(X[rows], y[rows], s, eta, T1, T2, *blocks, fraction, **reference)
    fit = ts_right(
        source, y, s, eta, phase1_steps=T1, phase2_steps=T2, phase1_blocks=blocks[0], phase2_blocks=blocks[1],
        phase2_fraction=fraction, shuffle=order is not None, **options,
    )  # fmt: skip
    np.testing.assert_allclose(fit.coef, path[-1], rtol=0, atol=1e-8)
    if T1:
        np.testing.assert_allclose(fit.phase1_coef, path[T1 - 1], rtol=0, atol=1e-8)
    assert fit.history.phase.tolist() == [1] * T1 + [2] * T2
    for theta, support in zip(path, fit.history.support, strict=True):
        assert support.tolist() == np.flatnonzero(theta).tolist()
    return fit


@pytest.mark.parametrize("splitting", SPLITTINGS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("size", [2.0, 0.05])
def test_equals_the_reference(splitting, loss, size, client, tmp_path):
    X, y, _ = heavy_tailed(size=size, logistic=loss == "logistic")
    assert_literal(X, X, y, splitting, loss=loss)
    assert_literal(as_zarr(tmp_path, X, (70, 110), compressors=None), X, y, splitting, loss=loss, client=client)


@pytest.mark.parametrize("seed", range(24))
def test_any_chunking_budget_and_order(seed, tmp_path):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(300, 500), rng.integers(150, 400)
    loss = ["squared", "logistic"][seed % 2]
    X, y, _ = heavy_tailed(n, p, size=rng.choice([0, 0.1, 1]), seed=seed, logistic=loss == "logistic")
    chunks = (int(rng.choice([37, 128, n])), int(rng.choice([53, 200, p])))
    source = as_zarr(tmp_path, X, chunks, compressors=rng.choice([None, "auto"]))
    budget = max(int(rng.choice([150_000, 10**8])), 16 * chunks[0] * chunks[1])
    order = np.random.default_rng(7).permutation(n) if seed % 3 == 0 else None
    blocks = (int(rng.integers(1, 15)), int(rng.integers(1, 6)))
    splitting = list(SPLITTINGS)[seed // 8]
    eta = rng.choice([0.005, 0.02]) if loss == "squared" else 1.5
    assert_literal(
        source, X, y, splitting, eta=eta, blocks=blocks, order=order, loss=loss, memory_budget=budget, random_state=7
    )


def test_a_support_that_keeps_changing_forces_refreshes():
    X, y, _ = heavy_tailed(300, 500, size=0, seed=3)
    fit = assert_literal(X, X, y, s=10, eta=0.1, memory_budget="100kB")
    assert len(np.unique(np.concatenate(fit.history.support))) > 28  # the working set at this budget


LAYOUTS = {
    "v2": {"zarr_format": 2},
    "v2 plain": {"zarr_format": 2, "compressors": None},
    "v2 column-major": {"zarr_format": 2, "compressors": None, "order": "F"},
    "v2 slashes": {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "v3 zstd": {},
    "v3 checksums": {"compressors": zarr.codecs.Crc32cCodec()},
    "v3 big-endian": {"compressors": None, "serializer": zarr.codecs.BytesCodec(endian="big")},
    "v3 transposed": {"compressors": None, "filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
    "v3 dots": {"compressors": None, "chunk_key_encoding": {"name": "default", "separator": "."}},
    "sharded": {"shards": (256, 256)},
    "sharded plain": {"shards": (256, 256), "compressors": None},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("ignore:1 missing chunk")
def test_zarr_layouts(layout, tmp_path):
    X, y, _ = heavy_tailed()
    X[128:256, :128] = 0  # a chunk that Zarr leaves unwritten
    assert_literal(as_zarr(tmp_path, X, (128, 128), **LAYOUTS[layout]), X, y)


CONTAINERS = {
    "numpy": lambda X: X,
    "column-major": np.asfortranarray,
    "pandas": pd.DataFrame,
    "mixed pandas": lambda X: pd.DataFrame(X).astype({0: "Float64"}),
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "dask": lambda X: da.from_array(X / 2, chunks=((100, 0, 333, 167), 170)) * 2,
    "xarray": lambda X: xr.DataArray(X.T, dims=("features", "samples")).chunk(samples=250),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("on_cluster", [False, True])
def test_containers(container, on_cluster, client):
    X, y, _ = heavy_tailed()
    assert_literal(CONTAINERS[container](X), X, y, client=client if on_cluster else None)


def test_persisted_dask_array_and_a_working_set_spread_over_workers(client):
    X, y, _ = heavy_tailed()
    source = client.persist(da.from_array(X, chunks=(50, 100)))
    assert_literal(source + 0, X, y, client=client, memory_budget="100kB")


def test_the_active_client_is_used_whatever_its_size(tmp_path):
    X, y, _ = heavy_tailed()
    with local_cluster(3, threads=2) as cluster, Client(cluster) as client:
        assert_literal(as_zarr(tmp_path, X, (40, 300)), X, y)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


@pytest.mark.parametrize("dtype", [np.float32, np.int8, ">f8", bool])
def test_stored_types(dtype, tmp_path):
    X, y, _ = heavy_tailed()
    X = (X > 1 if dtype is bool else X.clip(-20, 20)).astype(dtype)
    y = y + np.random.default_rng(0).random(len(y))
    assert_literal(as_zarr(tmp_path, X, (100, 300), compressors=None, zarr_format=2), X, y)


def test_a_tie_goes_to_the_lower_index():
    X = np.tile([[1.0], [-1.0]], (40, 500))
    fit = ts_right(X, X[:, 0], 3, 0.125, phase1_steps=5, phase1_blocks=4, phase2_steps=0)
    assert np.flatnonzero(fit.coef).tolist() == [0, 1, 2]


def test_init_and_trimmed_mean():
    X, y, coef = heavy_tailed()
    init = coef + 0.01
    assert_literal(
        X, X, y, init=init, aggregator="trimmed_mean", aggregate=lambda m, axis: scipy.stats.trim_mean(m, 0.2)
    )
    assert (init == coef + 0.01).all()


def test_mean_is_plain_iht_whatever_the_blocks():
    X, y, _ = heavy_tailed()
    fit = ts_right(
        X, y, 6, 0.02, phase1_steps=30, phase1_blocks=7, phase2_steps=0, phase2_fraction=0, aggregator="mean"
    )
    np.testing.assert_allclose(fit.coef, algorithm1(X, y, 6, 0.02, 30, 0, 1, 0, 0)[-1], atol=1e-8)


def test_own_loss_and_aggregator_on_a_cluster(client, tmp_path):
    def huber(prediction, y):
        return np.clip(prediction - y, -2, 2)

    def midhinge(means, axis=0):
        return np.quantile(means, [0.25, 0.75], axis=axis).mean(axis=0)

    X, y, _ = heavy_tailed()
    source = as_zarr(tmp_path, X, (90, 100))
    assert_literal(source, X, y, loss=huber, derivative=huber, aggregator=midhinge, aggregate=midhinge, client=client)


def test_defaults_are_the_papers_and_reach_its_errors():
    errors = []
    for seed in range(41):
        X, y, coef = heavy_tailed(800, 800, size=5, seed=seed)
        fit = ts_right(X, y)
        errors.append([np.linalg.norm(fit.phase1_coef - coef), np.linalg.norm(fit.coef - coef)])
    np.testing.assert_allclose(fit.coef, algorithm1(X, y, 10, 0.02, 150, 8, 34, 5, 0.5)[-1], atol=1e-8)
    np.testing.assert_allclose(np.median(errors, axis=0), [0.428, 0.330], rtol=0.15)


def test_auto_shuffles_sorted_rows_and_says_so(caplog):
    X, y, coef = heavy_tailed(1500, 100)
    assert not ts_right(X, y).shuffled
    order = np.argsort(y)
    with caplog.at_level(logging.INFO, "dtsright"):
        fit = ts_right(X[order], y[order])
    assert fit.shuffled
    assert [record.levelname for record in caplog.records if "shuffle" in record.message] == ["INFO"]
    assert np.linalg.norm(fit.coef - coef) < 0.4


@pytest.mark.parametrize(("loss", "most"), [("squared", 5), ("logistic", 8)])
@pytest.mark.parametrize("chunks", [(400, 1000), (1000, 200), (8000, 50)])
def test_passes_counted_at_the_store_and_memory(loss, most, chunks, tmp_path):
    X, y, _ = heavy_tailed(8000, 1000, logistic=loss == "logistic")
    source, passes = counted(tmp_path / "X", X, chunks)
    tracemalloc.start()
    fit = ts_right(source, y, loss=loss, memory_budget=X.nbytes // 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    read = passes()
    assert read <= most
    assert fit.passes == pytest.approx(read, rel=0.01)
    assert peak < X.nbytes / 4


def spoil(array, index, value):
    array = array.copy()
    array[index] = value
    return array


X0, Y0, _ = heavy_tailed(400, 200)
BAD_INPUT = {
    "Mismatched lengths": ((X0, Y0[1:]), {}),
    "infinite value at row 399, column 150": ((spoil(X0, (399, 150), np.inf), Y0), {}),
    "missing value .NaN. at row 3, column 150": ((spoil(X0, (3, 150), np.nan), Y0), {}),
    "missing value .NaN. at row 399, column 1": ((spoil(X0, (399, 1), np.nan), Y0), {"shuffle": True}),
    "y has an infinite value at row 5": ((X0, spoil(Y0, 5, -np.inf)), {}),
    "y has a missing value": ((X0, spoil(Y0, 5, np.nan)), {}),
    "two classes": ((X0, np.arange(400) % 3), {"loss": "logistic"}),
    "Too few rows.*Phase I has 20": ((X0[:40], Y0[:40]), {"phase1_blocks": 34}),
    "Too few rows.*Phase II has 5": ((X0[:10], Y0[:10]), {}),
    "diverged.*gradient": ((X0, Y0), {"step_size": 5}),
    "diverged.*Lower step_size from 1e": ((X0, Y0), {"step_size": 1e200}),
    "diverged.*loss": ((X0, Y0 > 0), {"step_size": 1e3, "loss": "logistic"}),
    "only 200 features": ((X0, Y0), {"sparsity": 201}),
    "too small for one chunk": ((X0, Y0), {"memory_budget": "1kB"}),
    "a size such as": ((X0, Y0), {"memory_budget": "plenty"}),
    "loss must be one of": ((X0, Y0), {"loss": "hinge"}),
    "each feature on its own": ((X0, Y0), {"aggregator": lambda m: m[np.argsort(m.sum(axis=1))[len(m) // 2]]}),
    "init must hold 200": ((X0, Y0), {"init": [1.0]}),
    "two dimensions": ((Y0, Y0), {}),
    "sample labels": ((pd.DataFrame(X0).rename(index=str), pd.Series(Y0).rename(index=str)[::-1]), {}),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input(message):
    arguments, options = BAD_INPUT[message]
    with pytest.raises(ValueError, match=message):
        ts_right(*arguments, **options)


@pytest.mark.parametrize("unit", [1e-30, 1e-3, 1e25])
def test_the_float32_check_misses_nothing_at_any_scale(unit):
    X, y, _ = heavy_tailed(300, 500, size=0.05, seed=3)
    X[:, 400:] = X[:, :100] * (1 + 1e-7)  # float32 cannot tell these from the others
    expected = algorithm1(X * unit, y, 10, 0.1 / unit**2, 40, 0, 11, 0, 0)[-1]
    fit = ts_right(X * unit, y, 10, 0.1 / unit**2, phase1_steps=40, phase1_blocks=11, phase2_steps=0, phase2_fraction=0)
    np.testing.assert_allclose(fit.coef * unit, expected * unit, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.int8])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.usefixtures("large")
def test_the_compiled_sweeps_are_as_exact(dtype, loss, tmp_path):
    X, y, _ = heavy_tailed(403, 1100, size=0.1, logistic=loss == "logistic")
    X = X.clip(-9, 9).astype(dtype)
    y = y if loss == "logistic" else y + np.random.default_rng(0).random(403)
    assert_literal(as_zarr(tmp_path / "a", X, (90, 1050), compressors=None), X, y, eta=0.0517, loss=loss)
    X[7, 1099] = -127 if dtype == np.int8 else np.nan
    with pytest.raises(ValueError, match="row 7, column 1099"):
        ts_right(as_zarr(tmp_path / "b", X, (90, 1050), attributes={"_FillValue": -127}), y, loss=loss)
