"""Principal components: on their own, as covariates, and the warning that asks for them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from genotypes import plink2, populations, table
from helpers import as_zarr, command, local_cluster, needs, real_data

import dtsright
from dtsright import TSRightClassifier, TSRightRegressor, TSRightRegressorCV, open_data, plots, principal_components

EVERYONE, ORIGINS = populations(1200)
C, NEW, ORIGIN = EVERYONE.take(slice(900)), EVERYONE.take(slice(900, None)), ORIGINS[:900]


def exact(calls, count):
    mean = np.nanmean(calls, axis=0)
    left, sizes, _ = np.linalg.svd(np.nan_to_num((calls - mean) / np.sqrt(mean * (1 - mean / 2))), full_matrices=False)
    return left[:, :count] * sizes[:count]


def agreement(ours, theirs):
    return [abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(np.asarray(ours).T, np.asarray(theirs).T, strict=False)]


def messages(fit, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(*arguments, **options)
    return " ".join(str(each.message) for each in caught)


def test_components_are_the_singular_vectors():
    found, expected = principal_components(C.calls, 4), exact(C.calls, 2)
    assert list(found.scores) == ["PC1", "PC2", "PC3", "PC4"]
    assert min(agreement(found.scores, expected)) > 0.9999
    np.testing.assert_allclose(found.variance[:2], expected.var(axis=0), rtol=1e-3)
    np.testing.assert_allclose(found.scores.cov(ddof=0), np.diag(found.variance), atol=0.01)
    np.testing.assert_allclose(found.project(C.calls), found.scores, atol=0.03)


@pytest.mark.filterwarnings("ignore:The principal components would come from only", "error::FutureWarning")
@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("gaps", [0, 0.02, 0.3])
def test_many_passes_over_few_variants_with_missing_calls(tmp_path, monkeypatch, gaps):
    """The passes' loadings then nearly depend on each other, which magnifies any error in their products."""
    monkeypatch.setattr("dtsright.stats.components.FEWEST_PASSES", 10)
    cohort = populations(3000, 300, gaps=gaps)[0]
    found, expected = principal_components(open_data(cohort.write(tmp_path / "a.bed")).X, 20), exact(cohort.calls, 20)
    np.testing.assert_allclose(found.variance, expected.var(axis=0), rtol=2e-3)
    assert min(agreement(found.scores, expected[:, :2])) > 0.9999


@pytest.mark.parametrize("count", [1, 2, 4])
def test_auto_keeps_one_fewer_than_the_populations(count):
    assert principal_components(populations(count=count)[0].calls, "auto").scores.shape == (900, count - 1)


@pytest.mark.parametrize("spacing", [1, 300])
def test_a_region_of_ld_is_no_component(spacing):
    """Copies of a variant that are next to each other are thinned. Weaker LD over a long region is passed over."""
    rng, calls = np.random.default_rng(0), populations(p=8000, count=2, gaps=0)[0].calls
    copied = rng.random((900, 300)) < (0.95 if spacing == 1 else 0.55)
    calls[:, 1000:1300] = np.where(copied, calls[:, [1000]], calls[:, 1000:1300])
    assert principal_components(calls, "auto").scores.shape[1] == 1
    assert max(agreement(principal_components(calls, 3).scores, np.tile(calls[:, [1000]], 3))[1:]) < 0.3


def test_sex_is_no_component(tmp_path):
    cohort = populations(count=1, gaps=0)[0].changed(slice(750, None), chromosome="X")
    cohort.calls[::2, 750:] = 2 * (cohort.calls[::2, 750:] > 0)
    assert not len(principal_components(open_data(cohort.write(tmp_path / "a.bed")).X, "auto").variance)


def test_wild_rows_of_expression_are_no_components():
    rng = np.random.default_rng(0)
    batch = rng.standard_normal(300)
    X = np.exp(0.15 * np.outer(batch, rng.standard_normal(2000)) + 0.5 * rng.standard_normal((300, 2000)))
    X[:3] *= 50
    X[3:6] = 9999
    X[6, 7], X[8, :5] = 1e6, np.nan
    found = principal_components(X, "auto").scores[7:]
    assert found.shape[1] <= 2  # the batch, and perhaps its square
    assert agreement(found, batch[7:, None])[0] > 0.97


def test_new_samples_land_among_their_own_even_without_some_variants():
    cohort, origin = populations(1000, 6000, fst=0.003, gaps=0)
    frame = pd.DataFrame(cohort.calls).add_prefix("v")
    found = principal_components(frame[:500], 2)
    centres = found.scores.groupby(origin[:500]).mean().to_numpy()
    two_arrays = frame[500:].mask(np.add.outer(np.arange(500), np.arange(6000)) % 2 == 0)
    for new in (frame[500:], frame.iloc[500:, np.arange(6000) % 5 > 0], two_arrays):
        theirs = found.project(new).groupby(origin[500:]).mean().to_numpy()
        assert np.vdot(theirs, centres) / np.vdot(centres, centres) == pytest.approx(1, abs=0.08)
    assert (found._components.shrinkage < 0.6).all()  # so the correction is what was tested
    with pytest.raises(ValueError, match=r"only 100 of the .* cannot be projected"):
        found.project(frame.iloc[500:, :100])


def test_the_same_components_from_any_format_worker_or_checkpoint(tmp_path):
    expected = principal_components(C.calls, 3).scores.to_numpy()
    bed, store = open_data(C.write(tmp_path / "a.bed")).X, as_zarr(tmp_path / "z", C.calls, (200, 400))
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        for X in (bed, store, C.calls):
            np.testing.assert_allclose(principal_components(X, 3, client=client).scores, expected, atol=1e-9)
    assert principal_components(bed, 3, checkpoint=tmp_path / "c", memory_budget="4MB").passes > 4
    resumed = principal_components(bed, 3, checkpoint=tmp_path / "c")
    np.testing.assert_allclose(resumed.scores, expected, atol=1e-9)
    assert resumed.passes == 0


@needs("plink2")
def test_1000_genomes_against_plink(tmp_path):
    source = real_data("humans/1000g_phase3") / "chr1.bed"
    found = principal_components(open_data(source).X, 4)
    np.savetxt(tmp_path / "used", found.loadings.index, "%s")
    plink2("--bfile", source.with_suffix(""), "--extract", tmp_path / "used", "--pca", "4", "--out", tmp_path / "p")
    assert min(agreement(found.scores, pd.read_csv(tmp_path / "p.eigenvec", sep="\t").filter(like="PC"))) > 0.999


@pytest.mark.parametrize(
    ("X", "count", "message"),
    [(C.calls, 0, "at least 1"), (C.calls[:5], 5, "Ask for fewer"), (C.calls[:, :3], 5, "only 3"),
     (np.ones((50, 9)), 1, "all are constant"), (C.calls, "all", "whole number")],
)  # fmt: skip
def test_impossible_requests(X, count, message):
    with pytest.raises(ValueError, match=message):
        principal_components(X, count)


def test_structure_is_named_instead_of_the_advice_to_shrink():
    assert "--pcs" in (said := messages(TSRightRegressor().fit, C.calls, C.y))
    assert "shrinkage" not in said
    assert "--pcs" in messages(TSRightClassifier().fit, C.calls, C.y > 2)
    assert "'y': The response goes with" in messages(dtsright.fit_many, TSRightRegressor(), C.calls, {"y": C.y})
    assert "more components" in messages(TSRightRegressor(pcs=1).fit, C.calls, C.y + 2 * (ORIGIN == 2))
    assert messages(TSRightRegressor().fit, C.calls, C.y, covariates={"origin": ORIGIN.astype(str)}) == ""
    assert messages(TSRightRegressor().fit, C.calls, C.y - 1.5 * (ORIGIN == 1)) == ""


def test_many_effects_in_one_population_with_ld_are_not_structure():
    rng, calls = np.random.default_rng(0), populations(count=1, gaps=0)[0].calls
    calls[:, :100] = np.where(rng.random((900, 100)) < 0.6, calls[:, [0]], calls[:, :100])
    said = messages(TSRightRegressor().fit, calls, calls @ rng.standard_normal(1500) + 30 * calls[:, 0])
    assert "structure" not in said


@pytest.mark.parametrize(
    "model", [TSRightRegressor(pcs="auto"), TSRightRegressorCV(sparsities=["auto"], pcs=2)], ids=repr
)
def test_a_model_with_components_is_one_with_their_scores_and_projects_by_itself(model, tmp_path):
    age, new_age = ({"age": np.linspace(0, 1, len(each.y))} for each in (C, NEW))
    X, others = (open_data(each.write(tmp_path / name)).X for each, name in ((C, "a.bed"), (NEW, "b.bed")))
    assert messages(model.fit, X, C.y, covariates=age) == ""
    pcs = model.pcs_
    by_hand = TSRightRegressor().fit(X, C.y, covariates=pcs.scores.assign(**age))
    assert model.summary().feature.tolist() == ["v3", "age", "PC1", "PC2"]
    np.testing.assert_allclose(model.coef_, by_hand.coef_, atol=1e-5)
    np.testing.assert_allclose(model.predict(X, age), by_hand.predict(X, pcs.scores.assign(**age)), atol=2e-3)
    model.save(tmp_path / "model.json")
    swapped = open_data(NEW.swapped(np.arange(1500) % 2 == 0).write(tmp_path / "c.bed")).X
    expected = by_hand.predict(others, pcs.project(others).assign(**new_age))
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").predict(swapped, new_age), expected, atol=1e-4)
    assert np.corrcoef(expected, NEW.y)[0, 1] ** 2 > 0.4


def test_components_go_with_everything_else():
    weight = np.r_[np.zeros(100), np.ones(800)]
    spoilt = np.where(weight[:, None] > 0, C.calls, 0)
    model = TSRightRegressor(pcs=2).fit(spoilt, C.y, weight)
    np.testing.assert_allclose(model.coef_, TSRightRegressor(pcs=2).fit(C.calls[100:], C.y[100:]).coef_, atol=1e-6)
    assert dtsright.credible_sets(model, spoilt, C.y, sample_weight=weight)["index"].tolist() == [3]
    assert dtsright.stability_selection(C.calls, C.y, n_subsamples=10, pcs=2).query("stable").index.tolist() == [3]
    polygenic = TSRightRegressor(shrinkage="auto", pcs=2).fit(C.calls, C.y)
    assert polygenic.score(NEW.calls, NEW.y) > 0.4
    gaps = np.where(weight > 0, C.y, np.nan)
    with local_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:
        many = dtsright.fit_many(TSRightRegressor(pcs=2, client=client), C.calls, {"all": C.y, "some": gaps})
    assert many["all"].pcs_ is many["some"].pcs_
    np.testing.assert_allclose(many["some"].coef_, TSRightRegressor(pcs=2).fit(C.calls, gaps).coef_, atol=1e-6)
    with pytest.raises(ValueError, match="already have 'PC1'"):
        TSRightRegressor(pcs=2).fit(C.calls, C.y, covariates={"PC1": C.y})


@pytest.mark.parametrize("fst", [0.03, 0.1])
def test_forty_populations(fst):
    cohort, origin = populations(3000, 3000, 40, fst)
    y = cohort.y + np.random.default_rng(0).standard_normal(40)[origin]
    model = TSRightRegressor(pcs="auto").fit(cohort.calls, y)
    assert 37 <= len(model.covariate_coef_) <= 39
    assert model.support_.tolist() == [3]
    assert fst < 0.1 or "more components" in messages(TSRightRegressor(pcs=10).fit, cohort.calls, y)


def test_a_few_chosen_variants_give_no_components_to_a_fit(tmp_path):
    for count, pcs in ((16, 10), (300, 2), (16, "auto")):
        X = open_data(C.write(tmp_path / "a.bed"), extract=[f"v{j}" for j in range(count)]).X
        with pytest.raises(ValueError, match=f"only {count} variants.*dtsright pca"):
            TSRightRegressor(pcs=pcs).fit(X, C.y)
    assert "cannot show ancestry" in messages(principal_components, X, 2)


def test_one_region_is_not_ancestry(tmp_path):
    rng, cohort = np.random.default_rng(0), populations(500, 3000)[0].changed(slice(None), chromosome="1")
    haplotypes = rng.random((6, 3000)) < 0.4
    cohort.calls[:] = sum(haplotypes[rng.integers(6, size=500)] ^ (rng.random((500, 3000)) < 0.02) for _ in range(2))
    y = cohort.calls[:, cohort.calls.var(axis=0).argmax()] + rng.standard_normal(500)
    X = open_data(cohort.write(tmp_path / "a.bed")).X
    assert all("structure" not in messages(TSRightRegressor().fit, each, y) for each in (X, cohort.calls))
    with pytest.raises(ValueError, match="one region"):
        TSRightRegressor(pcs="auto").fit(X, y)


def test_a_model_without_clear_components_needs_none(tmp_path):
    cohort = populations(count=1)[0]
    TSRightRegressor(pcs="auto").fit(cohort.calls, cohort.y).save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 1
    assert "none is used" in dtsright.load(tmp_path / "model.json")._repr_html_()


def test_covariates_on_another_scale_are_named(tmp_path):
    pcs = principal_components(C.calls, 2)
    TSRightRegressor().fit(C.calls, C.y, covariates=pcs.scores).save(tmp_path / "model.json")
    model, projected = dtsright.load(tmp_path / "model.json"), pcs.project(NEW.calls)
    assert messages(model.predict, NEW.calls, projected) == ""
    for factor in (2.2, 0.02):
        assert "'PC2'" in messages(model.predict, NEW.calls, projected * [1, factor])


def test_the_commands(here):
    C.write("a.bed"), NEW.write("b.bed"), table("y.tsv", **C.samples, y=C.y, z=-C.y)
    assert "Wrote 2 component(s)" in command("pca", "a.bed", "--count", "auto")
    fit = ["fit", "a.bed", "--response", "y.tsv", "--force"]
    command(*fit, "--column", "y", "--covariate-file", "pcs.tsv", "--out", "by_hand.json")
    said = command(*fit, "--column", "y", "--pcs", "auto", "--report", "r.html", "--checkpoint", "c")
    assert "adjusted for 2 principal" in said
    np.testing.assert_allclose(dtsright.load("model.json").coef_, dtsright.load("by_hand.json").coef_, atol=1e-6)
    command(*fit, "--columns", "all", "--pcs", 2, "--out", "models")
    command("predict", "models", "b.bed")
    found = pd.read_csv("predictions.tsv", sep="\t")
    np.testing.assert_allclose(found.y, dtsright.load("model.json").predict(open_data("b.bed").X), atol=0.01)
    np.testing.assert_allclose(found.z, -found.y, atol=1e-4)
    assert "--pcs does not apply" in command(*fit, "--pcs", 2, "--method", "paper", fails=True)


def test_the_plot_follows_sample_ids():
    pcs = principal_components(pd.DataFrame(C.calls, C.samples.IID), 2)
    ax = plots.components(pcs, pd.Series(ORIGIN, C.samples.IID, name="origin")[::-1])
    np.testing.assert_allclose(ax.collections[1].get_offsets(), pcs.scores[ORIGIN == 1])
    assert len(plots.components(pcs, C.y).figure.axes) == 2
    with pytest.raises(ValueError, match="2 component"):
        plots.components(pcs, pair=(1, 3))
