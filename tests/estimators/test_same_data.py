"""The same data, given another way, get the same model at a like cost."""

import dask.array as da
import numpy as np
import pytest
import sklearn
from genotypes import small_cohort, table
from helpers import command
from sklearn.metrics import get_scorer, roc_auc_score
from sklearn.model_selection import KFold, cross_val_score

from dtsright import TSRightClassifier, TSRightRegressor, load, open_data, stability_selection

pytestmark = pytest.mark.usefixtures("here")
RNG = np.random.default_rng(0)
A = RNG.normal(3, 2, (800, 300))
Y = A[:, 5] + RNG.normal(size=800)
C = small_cohort()


def test_dosages_get_the_prior_of_calls():
    rng = np.random.default_rng(0)
    frequency = np.geomspace(0.005, 0.5, 256)
    calls = rng.binomial(2, frequency, (1200, 256)).astype(float)
    y = calls @ rng.normal(0, 0.15, 256) + rng.normal(size=1200)
    blurred = np.clip(calls + rng.normal(0, 0.003, calls.shape), 0, 2)
    first, second = (TSRightRegressor(shrinkage="auto").fit(X, y).coef_[frequency < 0.02] for X in (calls, blurred))
    assert np.abs(second).mean() == pytest.approx(np.abs(first).mean(), rel=0.1)


DERIVED = {
    "standardised": lambda X: (X - X.mean(axis=0)) / X.std(axis=0),
    "in two steps": lambda X: (centred := X - X.mean(axis=0)) / abs(centred).max(axis=0),
    "shuffled": lambda X: X[np.random.default_rng(0).permutation(800)],
}


@pytest.mark.parametrize("name", DERIVED)
def test_a_derived_dask_array_is_read_a_few_times_and_says_how_many(name):
    reads = []
    source = da.from_array(A, chunks=(40, 300)).map_blocks(lambda block: reads.append(1) or block, meta=A[:0, :0])
    y = Y[np.random.default_rng(0).permutation(800)] if name == "shuffled" else Y
    model = TSRightRegressor().fit(DERIVED[name](source), y)
    np.testing.assert_allclose(model.coef_, TSRightRegressor().fit(DERIVED[name](A), y).coef_, atol=1e-6)
    assert len(reads) / 20 <= model.passes_ + 0.2 < 7


def test_a_checkpoint_knows_every_chunk_of_a_dask_array(client):
    def fit(values, **settings):
        X = da.from_array(values, chunks=(800, 30), name=False)
        return TSRightRegressor(checkpoint="progress", **settings).fit(X, Y)

    first = fit(A)
    np.testing.assert_array_equal(fit(A, client=client).coef_, first.coef_)
    with pytest.raises(ValueError, match=r"checkpoint .* checksum"):
        fit(np.where(np.arange(300) == 40, Y[:, None], A))


def test_stability_honours_the_fits_options():
    X, y = np.column_stack([np.full(800, 1.0), A[:, :20] - 3]), RNG.normal(5, 1, 800)
    assert stability_selection(X, y, 1, n_subsamples=4, fit_intercept=False).frequency[0] == 1
    assert stability_selection(X, y, 1, n_subsamples=4).frequency[0] == 0
    # Each of two groups has its own feature, so halves that keep them apart select each half of the time.
    group = np.arange(800) % 2
    y = np.where(group, A[:, 1], A[:, 2]) + RNG.normal(size=800)
    assert stability_selection(A, y, 1, n_subsamples=6, groups=group).frequency[1:3].tolist() == [0.5, 0.5]


def test_classes_are_sorted_whichever_is_the_case():
    status = np.where(C.y > 0, "affected", "well")
    traits = table("t.tsv", IID=C.samples.IID, status=status)
    command("fit", C.write("a.bed"), "--response", traits, "--case", "affected")
    model, X = load("model.json"), open_data("a.bed").X
    assert model.classes_.tolist() == ["affected", "well"]
    assert model.coef_[3] > 0
    assert get_scorer("roc_auc")(model, X, status) > 0.8
    assert roc_auc_score(C.y > 0, model.predict_proba(X)[:, 0]) > 0.8
    assert model.score(X, status) > 0.7


@pytest.mark.parametrize("kind", [TSRightRegressor, TSRightClassifier])
def test_covariates_reach_cross_validation(kind):
    age = RNG.normal(size=800)
    y = 3 * age + RNG.normal(size=800)
    with sklearn.config_context(enable_metadata_routing=True):
        model = kind().set_fit_request(covariates=True).set_score_request(covariates=True)
        y = y > 0 if kind is TSRightClassifier else y
        assert cross_val_score(model, A, y, cv=KFold(2), params={"covariates": age}, error_score="raise").min() > 0.8
