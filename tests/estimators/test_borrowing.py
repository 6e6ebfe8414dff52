"""``related`` and ``scores``."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command

import dtsright
from dtsright import TSRightClassifier, TSRightCox, TSRightPoisson, TSRightRegressor

ROWS, FIT, TEST = 1600, slice(600), slice(600, None)
RNG, COHORT = np.random.default_rng(0), small_cohort(ROWS, 500, gaps=0.01)
X, EFFECTS = COHORT.calls, RNG.standard_normal((2, 500))
GENETIC, OTHER = ((own - own.mean()) / own.std() for own in EFFECTS @ np.nan_to_num(X - np.nanmean(X, axis=0)).T)
NOISE, AGE = RNG.standard_normal((4, ROWS)), pd.DataFrame({"age": RNG.standard_normal(ROWS)})
Y = GENETIC + AGE.age.to_numpy() + 1.5 * NOISE[0]
CLEAR = np.where(RNG.random(ROWS) < 0.2, np.nan, 7 - 3 * (GENETIC + 0.3 * NOISE[1]))
UNRELATED = OTHER + NOISE[0] + 0.3 * NOISE[2]  # it shares the noise


def times(risk):
    time = np.random.default_rng(1).exponential(np.exp(-risk))
    return pd.DataFrame({"time": time.clip(max=2), "event": time < 2})


def accuracy(model, data=X[TEST]):
    return np.corrcoef(model.genetic_score(data), GENETIC[TEST])[0, 1] ** 2


@pytest.mark.parametrize(
    ("kind", "y"),
    [
        (TSRightRegressor, Y),
        (TSRightRegressor, np.exp(Y / 2)),
        (TSRightClassifier, Y > 1),
        (TSRightCox, times(Y / 2)),
        (TSRightPoisson, RNG.poisson(np.exp(Y / 3))),
    ],
    ids=["normal", "skewed", "classes", "times", "counts"],
)
def test_each_kind_of_response_gains_and_stays_calibrated(kind, y):
    related = pd.DataFrame({"clear": CLEAR, "unrelated": UNRELATED})[FIT]
    alone = kind(shrinkage="auto").fit(X[FIT], y[FIT], covariates=AGE[FIT])
    model = kind(shrinkage="auto").fit(X[FIT], y[FIT], covariates=AGE[FIT], related=related)
    assert accuracy(model) > accuracy(alone) + 0.12
    shares = model.shares_.set_index("source")
    assert (shares.share.sum(), shares.weight["clear"] < 0) == (pytest.approx(1), True)
    assert shares.share["clear"] > 0.5 > 0.15 > abs(shares.share["unrelated"])
    found = dtsright.evaluate(model, X[TEST], y[TEST], AGE[TEST]).set_index("metric").value
    slope = found.filter(like="per_sd").item()
    slope = slope if kind is TSRightRegressor else np.log(slope)
    assert slope / model.genetic_score(X[TEST]).std() == pytest.approx(1, abs=0.35)
    assert model.loo_accuracy_.value[0] == pytest.approx(found.iloc[0], abs=0.08)


def test_the_result_is_the_weighted_sum_of_the_single_fits():
    model = TSRightRegressor(shrinkage="auto").fit(X[FIT], Y[FIT], related={"clear": CLEAR[FIT]})
    singles = [TSRightRegressor(shrinkage="auto").fit(X[FIT], y[FIT]).coef_ for y in (Y, CLEAR)]
    np.testing.assert_allclose(model.coef_, model.shares_.weight @ np.array(singles), atol=1e-7)
    assert model.predict(X[FIT]).mean() == pytest.approx(Y[FIT].mean(), abs=0.1)
    assert not hasattr(model.fit(X[FIT], Y[FIT]), "shares_")


def test_any_kind_of_trait_lends_and_rows_without_the_response_count():
    y, alone = np.where(np.arange(ROWS) < 300, Y, np.nan), TSRightRegressor(shrinkage="auto")
    least = np.corrcoef(alone.fit(X, y).genetic_score(X), GENETIC)[0, 1] ** 2 + 0.2
    for related in (np.where(GENETIC + NOISE[1] / 2 > 0, "yes", "no"), times(1.5 * GENETIC)):
        model = TSRightRegressor(shrinkage="auto").fit(X, y, related=related)
        assert accuracy(model) > least


@pytest.mark.parametrize("related", [UNRELATED, Y, Y + 0.05 * NOISE[1], np.c_[UNRELATED, UNRELATED]])
def test_shared_noise_does_not_pass_for_signal(related):
    alone = TSRightRegressor(shrinkage="auto").fit(X[FIT], Y[FIT])
    model = TSRightRegressor(shrinkage="auto").fit(X[FIT], Y[FIT], related=related[FIT])
    assert accuracy(model) > accuracy(alone) - 0.01


def test_a_bad_trait_is_left_out_and_bad_arguments_are_refused():
    with pytest.warns(UserWarning, match="'empty' is left out"):
        model = TSRightRegressor(shrinkage="auto").fit(X[FIT], Y[FIT], related={"empty": np.full(600, np.nan)})
    np.testing.assert_allclose(model.coef_, TSRightRegressor(shrinkage="auto").fit(X[FIT], Y[FIT]).coef_, atol=1e-7)
    related = times(GENETIC).assign(age=AGE.age)[FIT]
    with pytest.warns(UserWarning, match="'age' is left out: The covariates determine"):
        model = TSRightRegressor(shrinkage="auto").fit(X[FIT], Y[FIT], covariates=AGE[FIT], related=related)
    assert model.shares_.source.tolist() == ["y", "event@time"]
    with pytest.raises(ValueError, match='Set shrinkage="auto"'):
        TSRightRegressor().fit(X, Y, related=CLEAR)
    with pytest.raises(ValueError, match="but the related trait 'short' has 600"):
        TSRightRegressor(shrinkage="auto").fit(X, Y, related={"short": CLEAR[FIT]})


@pytest.fixture
def files(here):
    """The published score counts the other allele of every other variant, and has one that the data lack."""
    COHORT.take(FIT).write("a.bed"), COHORT.take(TEST).write("b.bed")
    related = {"clear": CLEAR, "ill": 1 + (GENETIC + NOISE[1] > 0), **times(GENETIC).astype(float)}
    table("y.tsv", **COHORT.samples, y=np.where(np.arange(ROWS) % 6, Y, np.nan), **AGE, **related)
    weights, swapped = EFFECTS[0] + RNG.standard_normal(500), np.arange(500) % 2 == 1
    ids, alleles = [*COHORT.variants.id[:-1], "absent"], np.where(swapped, "G", "A")
    table("published.tsv", ID=ids, A1=alleles, BETA=np.where(swapped, -weights, weights))
    table("random.tsv", ID=COHORT.variants.id, A1=alleles, BETA=RNG.standard_normal(500))
    return dtsright.open_data("a.bed").X, dtsright.open_data("b.bed").X


def test_published_scores(files):
    (ours, theirs), fit = files, TSRightRegressor(shrinkage="auto").fit
    alone = accuracy(fit(ours, Y[FIT]), theirs)
    fit(ours, Y[FIT]).save_scores("leaked.tsv")
    with pytest.warns(UserWarning, match="For the score published.tsv: The data lack 1 "):
        model = fit(ours, Y[FIT], scores=["published.tsv", dtsright.load_scores("random.tsv")])
    assert accuracy(model, theirs) > max(alone, accuracy(dtsright.load_scores("published.tsv"), theirs)) + 0.01
    assert model.shares_.source.tolist() == ["y", "published.tsv", "random.tsv"]
    with pytest.warns(UserWarning, match="leaked.tsv fits these samples too well"):
        assert accuracy(fit(ours, Y[FIT], scores="leaked.tsv"), theirs) == pytest.approx(alone)
    tests = dtsright.associate(ours, Y[FIT], mixed=False)
    for marginal in (tests, tests[tests.p_value < 0.05]):
        table("marginal.tsv", ID=marginal.feature, A1=marginal.effect_allele, BETA=marginal.beta)
        with pytest.warns(UserWarning, match="marginal.tsv fits these samples too well"):
            fit(ours, Y[FIT], scores="marginal.tsv")
    table("other.tsv", ID=["rs1"], A1=["A"], BETA=[1.0])
    with pytest.raises(ValueError, match="none of the variants of the score other"):
        fit(ours, Y[FIT], scores="other.tsv")


def test_a_dominant_weight_lends_its_additive_part(files):
    Path("pgs.txt").write_text("rsID\teffect_allele\teffect_weight\tis_dominant\nv1\tA\t1\tTRUE\nv2\tG\t1\tTRUE\n")
    score, data = dtsright.load_scores("pgs.txt"), dtsright.inputs.arrays.matrices.as_labelled(files[1])
    effects = score.as_effects(score.located(data), np.nanmean(X, axis=0))
    complete = ~np.isnan(X[TEST, 1:3]).any(axis=1)
    slopes = np.linalg.lstsq(np.c_[X[TEST, 1:3], np.ones(1000)][complete], score.genetic_score(files[1])[complete])[0]
    assert effects[1:3] == pytest.approx(slopes[:2], abs=0.06)


def test_the_command(files):
    fit = ["fit", "a.bed", "--response", "y.tsv", "--column", "y", "--covariates", "age", "--shrinkage", "auto"]
    more = ["--related", "clear,ill,event@time", "--scores", "published.tsv", "--scores", "random.tsv"]
    said = command(*fit, *more, "--score-file", "s.tsv", "--report", "r.html", "--holdout", 0.1)
    assert "which leaves 600" in said
    assert re.search(r"own fit gives -?\d+%; and clear \d+%, ill .* event@time .* published.tsv \d+%", said)
    assert "What it borrows" in Path("r.html").read_text()
    model = dtsright.load("model.json")
    assert model.shares_.kind.tolist() == ["response", *["related trait"] * 3, "score", "score"]
    assert accuracy(model, files[1]) > 0.6
    assert accuracy(dtsright.load_scores("s.tsv"), files[1]) == pytest.approx(accuracy(model, files[1]), abs=0.005)
    for extra, text in (
        (["--related", "y"], "two uses"),
        (["--related", "age"], "two uses"),
        (["--related", "clean"], "Perhaps one of 'clear'"),
        (["--related", "clear", "--cv"], "without --cv"),
        (["--scores", "s.tsv", "--score-file", "s.tsv"], "also an input"),
    ):
        assert text in command(*fit, *extra, "--force", fails=True)


def test_on_workers_out_of_core_and_from_a_checkpoint(client, here):
    rng = np.random.default_rng(0)
    cohort = small_cohort(6000, 12_000, gaps=0)
    genetic = cohort.calls[:, ::40] @ rng.standard_normal(300) / 12
    y, related = genetic + 2 * rng.standard_normal(6000), genetic + rng.standard_normal(6000)
    y[::20], related[::25] = np.nan, np.nan
    data = dtsright.open_data(cohort.write("a.bed")).X
    alone = TSRightRegressor(shrinkage="auto").fit(data, y)
    model = TSRightRegressor(shrinkage="auto", checkpoint="kept").fit(data, y, related=related)
    assert 5 < model.passes_ < 1.5 * alone.passes_
    assert model.shares_.share[1] > 0.5
    again = TSRightRegressor(shrinkage="auto", checkpoint="kept").fit(data, y, related=related)
    assert again.passes_ < 1
    on_workers = TSRightRegressor(shrinkage="auto", client=client).fit(data, y, related=related)
    for other in (again, on_workers):
        np.testing.assert_allclose(other.coef_, model.coef_, atol=1e-6)
