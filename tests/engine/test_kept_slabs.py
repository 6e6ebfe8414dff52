"""Workers keep what they have decoded: fewer reads, and the same answers."""

import numpy as np
import pytest
from distributed import Client
from genotypes import plink2, small_cohort
from helpers import eventually, local_cluster, needs

import dtsright
from benchmarks import faults
from benchmarks.decoding import counted_decoding
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.remembered import SLABS, Slab, as_kept, with_slabs
from dtsright.matrix.spans import cut_at
from dtsright.matrix.views import part_of
from dtsright.passes.context import running

pytestmark = needs("plink2")
ROWS, COLUMNS = 5200, 13_000  # just large enough for the polygenic fit to use the workers


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("slabs")
    codes = rng.choice(np.array([0, 1, 2, 3], np.uint8), (100, ROWS * 2), p=[0.09, 0.01, 0.42, 0.48])
    starts = rng.integers(ROWS, size=COLUMNS)
    fours = np.array([codes[j % 100, start : start + ROWS] for j, start in enumerate(starts)]).reshape(COLUMNS, -1, 4)
    (folder / "a.bed").write_bytes(b"\x6c\x1b\x01" + (fours @ np.array([1, 4, 16, 64], np.uint8)).tobytes())
    (folder / "a.bim").write_text("".join(f"{1 + 4 * j // COLUMNS} v{j} 0 {j + 1} A G\n" for j in range(COLUMNS)))
    (folder / "a.fam").write_text("".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(ROWS)))
    plink2("--bfile", folder / "a", "--export", "bgen-1.2", "bits=8", "--out", folder / "a")
    genetic = np.array([2, 0.6, 1, 0])[fours[::130].reshape(100, -1)].T @ rng.standard_normal(100)
    y = genetic / genetic.std() + rng.standard_normal(ROWS)
    X = dtsright.open_data(folder / "a.bgen").X
    return X, y, faults.coefficients(X, y, None, shrinkage="auto")


@pytest.fixture(scope="module")
def counting():
    with (
        local_cluster(2, memory_limit="2GB") as cluster,
        Client(cluster, set_as_default=False) as client,
        counted_decoding(client) as decoded,
    ):
        yield client, lambda: decoded() / COLUMNS


def test_a_fit_decodes_a_bgen_once_and_a_lost_worker_costs_its_share(study, counting):
    (X, y, expected), (client, decoded) = study, counting

    def fit(client):
        return faults.coefficients(X, y, client, shrinkage="auto")

    decoded()
    coef, moments = faults.undisturbed(fit, client)
    assert 1 <= decoded() < 1.02
    np.testing.assert_allclose(coef, expected, atol=1e-9)
    eventually(lambda: not any(client.has_what().values()))
    coef, stage = faults.disturbed(fit, client, "kill one worker", moments * 3 // 4)
    assert stage == "Sampling the effects"
    assert 1.1 < decoded() < 1.7
    np.testing.assert_allclose(coef, expected, atol=1e-9)
    faults.resize(client, 2)


def test_the_steps_of_a_study_share_the_slabs(study, counting):
    (X, y, _), (client, decoded) = study, counting
    decoded()
    with running(client):
        model = dtsright.TSRightRegressor(pcs=2).fit(X, y)
        tests = dtsright.associate(X, y)
        predictions = model.predict(X)
    assert 1 <= decoded() < 1.02
    np.testing.assert_allclose(tests["beta"], dtsright.associate(X, y)["beta"], atol=1e-6)
    np.testing.assert_allclose(predictions, model.predict(X), atol=1e-9)


def test_workers_keep_what_their_budget_allows_and_read_the_rest_again(study, counting):
    (X, y, expected), (client, decoded) = study, counting
    matrix = as_labelled(X).matrix
    budget = 4 * matrix.chunk_memory + ROWS * COLUMNS // 16  # room for half of a worker's share

    def slab_bytes(dask_worker):
        return sum(value.__sizeof__() for value in dask_worker.data.values() if type(value).__name__ == "Slab")

    decoded()
    with running(client, budget):
        model = dtsright.TSRightRegressor(shrinkage="auto").fit(X, y)
        held = client.run(slab_bytes)
    assert 0.3 * model.passes_ < decoded() < 0.8 * model.passes_
    assert 0 < sum(held.values()) < 0.75 * ROWS * COLUMNS / 4
    np.testing.assert_allclose(model.coef_, expected, atol=1e-9)


@pytest.mark.usefixtures("here", "large")
@pytest.mark.parametrize("name", ["a.bed", "a.bgen", "a.vcz"])
def test_slabs_and_their_excerpts_give_the_files_values(name):
    rng = np.random.default_rng(0)
    cohort = small_cohort(301, 200)
    source = as_labelled(dtsright.open_data(cohort.write(name)).X).matrix
    rows, columns = np.flatnonzero(rng.random(301) < 0.8), np.flatnonzero(rng.random(200) < 0.5)
    view = part_of(source, rows, columns)
    kept = as_kept(part_of(source, rows, None))[0]
    slabs = [Slab.decoded(kept, span, 10**9) for span in cut_at(slice(0, 200), kept.call_edges[::2])]
    assert sum(slab.__sizeof__() for slab in slabs) > len(rows) * 200 // 4
    for given in slabs, [slab.excerpt(columns[::2]) for slab in slabs], slabs[1:], []:
        part, inputs = with_slabs(view).part(*(whole := (slice(0, len(rows)), slice(0, len(columns)))))
        np.testing.assert_array_equal(part.bind(inputs | {SLABS: given}).read_region(*whole), view.read_region(*whole))
