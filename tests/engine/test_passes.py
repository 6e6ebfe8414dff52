"""What every pass gets from the engine and its context, on threads and on workers."""

import gc
import json
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from bed_reader import to_bed
from distributed import Client
from genotypes import small_cohort, table
from helpers import as_zarr, command, counted, heavy_tailed, local_cluster, needs

import dtsright
from dtsright import TSRightRegressor
from dtsright.fitting.polygenic.chain import Chain
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.remembered import DecodedChunks, remembered
from dtsright.matrix.spans import cut_at
from dtsright.matrix.views import Subset
from dtsright.passes.context import running
from dtsright.passes.counts import column_counts
from dtsright.passes.engine import Engine, FitRecord
from dtsright.passes.windows import WindowPass
from dtsright.progress import reporting_to

X = np.random.default_rng(0).standard_normal((50, 20 * 256))


@pytest.fixture(params=["threads", "workers"])
def either(request):
    return request.getfixturevalue("client") if request.param == "workers" else None


def means_pass():
    @dataclass
    class Means(WindowPass):  # local, so that it reaches the workers by value
        stage = "Taking means"

        def key(self):
            return self.stage

        def task_count(self, rows, columns):
            return 20

        def window(self, columns, values):
            return {"mean": values.moments().mean}

    return Means()


def test_results_stream_in_order_and_few_are_held(either, tmp_path):
    matrix, pieces, found, seen = as_labelled(as_zarr(tmp_path, X, (50, 256))).matrix, [], [], []
    with running(either), reporting_to(seen.append), Engine(matrix, FitRecord({})) as engine:
        for piece in engine.run(means_pass()):
            pieces.append(weakref.ref(piece["mean"]))
            found.append(piece["mean"].copy())
            assert seen[-1].done == len(pieces)
            gc.collect()
            assert sum(each() is not None for each in pieces) <= 3
    np.testing.assert_allclose(np.concatenate(found), X.mean(axis=0))
    assert (len(found), seen[-1].total, seen[-1].label, engine.passes) == (20, 20, "Pass 1: Taking means", 1)


def test_only_a_finished_pass_is_kept_and_then_reads_nothing(either, tmp_path):
    array = as_zarr(tmp_path / "X", X, (50, 256))

    def means(most):
        with running(either, None, tmp_path / "kept"), Engine(as_labelled(array).matrix, FitRecord({})) as engine:
            found = [piece["mean"] for _, piece in zip(range(most), engine.run(means_pass()), strict=False)]
        return np.concatenate(found), engine.passes

    means(3)
    assert not list((tmp_path / "kept").glob("*sweep*"))
    (first, read), (again, read_again) = means(99), means(99)
    np.testing.assert_array_equal(first, again)
    assert (read, read_again) == (1, 0)


def test_a_context_counts_each_column_once(tmp_path):
    array, passes = counted(tmp_path / "X", X, (50, 256))
    matrix = as_labelled(array).matrix
    with running():
        for columns, share in (np.arange(5 * 256), 0.25), (None, 0.75), (np.arange(7), 0):
            with Engine(matrix) as engine:
                found = column_counts(engine, "Counting", columns)
            assert passes() == pytest.approx(share)
    np.testing.assert_allclose(found["sum"], X[:, :7].sum(axis=0))


@needs("plink2")
@pytest.mark.usefixtures("here", "large")
def test_a_command_decodes_each_variant_once(monkeypatch):
    from dtsright.inputs.formats.pgen import PgenMatrix

    cohort, decoded, real = small_cohort(600, 600), [], PgenMatrix._decoded
    table("t.tsv", **cohort.samples, y=cohort.y)
    monkeypatch.setattr(
        PgenMatrix, "_decoded", lambda self, columns: decoded.extend(np.r_[columns]) or real(self, columns)
    )
    flags = ["--min-maf", 0.05, "--pcs", 2, "--holdout", 0.2, "--credible-sets", "s.tsv"]
    command("fit", cohort.write("a.pgen"), "--response", "t.tsv", *flags)
    assert 600 <= len(decoded) < 1.1 * 600


@needs("plink2")
@pytest.mark.usefixtures("here", "large")
def test_a_filters_chunks_give_way_to_the_fits_when_room_is_short():
    cohort = small_cohort(600, 600, gaps=0)
    matrix, chunks = as_labelled(dtsright.open_data(cohort.write("a.pgen")).X).matrix, DecodedChunks()
    kept = np.arange(0, 600, 4)
    for view, expected in (matrix, cohort.calls), (Subset(matrix, None, kept), cohort.calls[:, kept]):
        reader = remembered(view, chunks, room=600 * 200 // 4)
        for columns in cut_at(slice(0, view.shape[1]), view.edges[1]):
            np.testing.assert_array_equal(reader.calls(slice(0, 600), columns).unpacked(), expected[:, columns])
        assert sum(chunk.tile.stored.nbytes for chunk in chunks.kept.values()) <= 600 * 200 // 4
    assert max(chunk.columns.max() for chunk in chunks.kept.values()) == kept[-1]


@pytest.mark.usefixtures("here")
def test_a_filter_resumes_from_the_checkpoint_but_not_on_other_data(monkeypatch):
    cohort = small_cohort()
    table("t.tsv", **cohort.samples, y=cohort.y)
    fit = ["fit", cohort.write("a.bed"), "--response", "t.tsv", "--min-maf", 0.2, "--checkpoint", "kept", "--force"]
    assert "Filtering the features" in command(*fit)
    first = json.loads(Path("model.json").read_text())
    assert "Filtering the features" not in command(*fit)
    assert json.loads(Path("model.json").read_text())["features"] == first["features"]
    cohort.calls[:, :50] = 0
    cohort.write("a.bed")
    said = command(*fit, fails=True)
    assert "Filtering the features" in said
    assert "is of another fit" in said


@pytest.mark.usefixtures("here")
def test_a_checkpoint_notices_that_the_samples_of_one_file_were_renamed():
    rng = np.random.default_rng(0)
    calls, names = rng.integers(0, 3, (200, 50)).astype(float), np.array([f"s{at}" for at in range(200)])
    for at in range(5):
        order = rng.permutation(200) if at == 1 else np.arange(200)
        properties = {"iid": names[order], "sid": [f"v{at}_{each}" for each in range(10)], "chromosome": [at + 1] * 10}
        to_bed(f"c{at}.bed", calls[order, at * 10 : at * 10 + 10], properties)
    table("t.tsv", IID=names, y=calls[:, 12] + rng.standard_normal(200))
    fit = ["fit", "c?.bed", "--response", "t.tsv", "--checkpoint", "kept", "--force"]
    command(*fit)
    assert "Resuming" in command(*fit)
    Path("c1.fam").write_text("".join(Path("c1.fam").read_text().splitlines(keepends=True)[::-1]))
    assert "differ in the order of the samples" in command(*fit, fails=True)


@pytest.mark.usefixtures("here")
def test_a_filter_may_put_its_checkpoint_in_the_directory_of_models():
    cohort = small_cohort()
    table("t.tsv", **cohort.samples, y=cohort.y, z=-cohort.y)
    fit = ["fit", cohort.write("a.bed"), "--response", "t.tsv", "--columns", "y,z", "--min-maf", 0.2, "--out", "m"]
    assert "Fitted 2 of 2" in command(*fit, "--checkpoint", "m/kept")
    assert "already exists" in command(*fit, fails=True)


def test_many_chains_keep_no_earlier_pass(tmp_path, monkeypatch):
    for name in ("EXACT_CELLS", "EXACT_ROWS"):
        monkeypatch.setattr(f"dtsright.fitting.polygenic.fit.{name}", 0)
    monkeypatch.setattr("dtsright.fitting.many.HELD_SHARE", 0)
    results, alive, take = [], [], Chain.take

    def noting(chain, result):
        results.append(weakref.ref(result["change"]))
        alive.append(sum(each() is not None for each in results))
        take(chain, result)

    monkeypatch.setattr(Chain, "take", noting)
    cohort = small_cohort(1200, 600)
    Y = cohort.y[:, None] + np.random.default_rng(0).standard_normal((1200, 3))
    dtsright.fit_many(TSRightRegressor(shrinkage="auto"), as_zarr(tmp_path, cohort.calls, (1200, 256)), Y)
    assert len(results) >= 3 * 9
    assert max(alive) <= 2 * 3


@pytest.mark.system
def test_the_number_of_workers_changes_only_the_rounding(client, tmp_path):
    X, y, _ = heavy_tailed(3000, 600)
    source = as_zarr(tmp_path, X, (250, 300))
    with local_cluster(3) as cluster, Client(cluster, set_as_default=False) as three:
        for shrinkage in (0, "auto"):
            a, b = (TSRightRegressor(shrinkage=shrinkage, client=each).fit(source, y) for each in (client, three))
            np.testing.assert_array_equal(a.support_, b.support_)
            np.testing.assert_allclose(a.coef_, b.coef_, atol=1e-9)


def test_a_warning_points_at_the_callers_line():
    X, y, _ = heavy_tailed()
    with pytest.warns(UserWarning, match="is constant") as caught:
        TSRightRegressor().fit(X, y, covariates={"age": np.ones(len(y))})
    assert {each.filename for each in caught} == {__file__}
