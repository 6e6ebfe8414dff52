"""``map_qtl`` and its command."""

import shutil
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import command
from molecular import PEOPLE, study, write_bed
from scipy import stats

import dtsright
from dtsright import map_qtl, plots
from dtsright.fitting.credible.joint import LEAST_SIZE, TEMPER, Signal, joints
from dtsright.fitting.credible.sets import probabilities
from dtsright.inputs.tables.places import as_places
from dtsright.progress import reporting_to

COHORT, Y, PLACES, COVARIATES = study()
FILLED, WINDOW = np.where(np.isnan(COHORT.calls), np.nanmean(COHORT.calls, axis=0), COHORT.calls), {"window": 30_000}


@pytest.fixture(scope="module")
def X(tmp_path_factory):
    return dtsright.open_data(COHORT.write(tmp_path_factory.mktemp("qtl") / "a.bed")).X


@pytest.fixture(scope="module")
def result(X):
    return map_qtl(X, Y, PLACES, COVARIATES, **WINDOW)


def near(name, reach=30_000):
    variants, own = COHORT.variants, PLACES.loc[name]
    return np.flatnonzero((variants.chromosome == own.chromosome) & ((variants.position - own.position).abs() <= reach))


def test_the_leads_agree_with_least_squares_and_the_sets_hold_the_causal_variants(result):
    traits, planted = result.traits.set_index("trait"), Y.columns[::3]
    assert " ".join(result.traits.columns[:8]) == "trait variants lead beta std_error p_value adjusted_p q_value"
    assert traits.index[traits.q_value < 0.01].tolist() == planted.tolist()
    assert traits.variants.tolist() == [len(near(name)) for name in Y]
    np.testing.assert_allclose(traits.q_value, stats.false_discovery_control(traits.adjusted_p))
    for name in planted:
        own, lead = traits.loc[name], FILLED[:, int(traits.lead[name][1:])]
        fit = sm.OLS(Y[name].to_numpy(), sm.add_constant(np.c_[COVARIATES, lead])).fit()
        assert (own.beta, np.log(own.p_value)) == pytest.approx((fit.params[-1], np.log(fit.pvalues[-1])), rel=0.1)
        assert PLACES.causal[name] in result.sets.feature[result.sets.trait == name].tolist()
        weights = result.weights[result.weights.trait == name]
        score, truth = (
            FILLED[:, weights.feature.str[1:].astype(int)] @ weights.weight,
            FILLED[:, int(PLACES.causal[name][1:])],
        )
        assert stats.linregress(score, truth).slope == pytest.approx(1, abs=0.3)
        tests = result.tests(name).set_index("feature")
        assert (tests.p_value[own.lead], tests.r2[own.lead]) == pytest.approx((own.p_value, 1), rel=0.02)


@pytest.mark.parametrize("shape", [np.asarray, lambda y: np.maximum(y, np.quantile(y, 0.8))], ids=["normal", "zeros"])
def test_the_adjusted_p_is_that_of_plain_permutations(X, shape):
    rng, names = np.random.default_rng(0), Y.columns[1::3]
    traits = pd.DataFrame(
        {name: shape(0.25 * FILLED[:, near(name)[20]] + rng.standard_normal(PEOPLE)) for name in names}
    )
    found = map_qtl(X, traits, PLACES, **WINDOW).traits.set_index("trait").adjusted_p
    expected = []
    for name in names:
        x, y = stats.zscore(FILLED[:, near(name)]), stats.norm.ppf((stats.rankdata(traits[name]) - 0.5) / PEOPLE)
        largest = np.abs(np.vstack([y, rng.permuted(np.tile(y, (20_000, 1)), axis=1)]) @ x).max(axis=1)
        expected.append((largest >= largest[0]).mean())
    assert np.median(np.abs(np.log(found / expected))) < 0.2


def test_without_effects_the_p_values_are_uniform_whatever_is_wild(X):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((PEOPLE, 400)) + 1e3 * (rng.random((PEOPLE, 400)) < 0.01)
    places = PLACES.sample(400, replace=True, random_state=0).reset_index(drop=True)[["chromosome", "position"]]
    p = map_qtl(X, noise, places, COVARIATES, permutations=300, **WINDOW).traits.adjusted_p
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_two_signals_and_a_bad_trait_among_others(X, result):
    two = Y.gene1 + FILLED[:, near("gene1")[5]] - FILLED[:, near("gene1")[50]]
    coded = Y.gene3.mask(Y.index < 4, -999)
    traits = Y.assign(gene1=two, gene2=1.0, gene3=coded, gene4=np.nan, gene5="text", gene7=COVARIATES.a, lost=Y.gene0)
    traits.loc[::3, "gene6"] = np.nan
    with pytest.warns(UserWarning, match="left out") as caught:
        found = map_qtl(
            X,
            traits,
            PLACES.assign(position=PLACES.position.mask(PLACES.index == "gene8", 10**8)),
            COVARIATES,
            **WINDOW,
        )
    assert "codes for a missing one, and are left out, in gene3" in str(caught[-1].message)
    table = found.traits.set_index("trait")
    assert table.index[table.note != ""].tolist() == ["gene2", "gene4", "gene5", "gene7", "gene8", "lost"]
    assert (table.samples[["gene3", "gene6"]].tolist(), table.signals[["gene1", "gene3", "gene6"]].tolist()) == (
        [296, 200],
        [2, 1, 1],
    )
    sets = found.sets[found.sets.trait == "gene1"].groupby("set")["index"].agg(set)
    assert sorted(len(own & {*near("gene1")[[5, 50]]}) for own in sets) == [1, 1]
    np.testing.assert_allclose(table.adjusted_p[9:24], result.traits.adjusted_p[9:], rtol=1e-3)


def test_two_signals_get_the_exact_posterior(monkeypatch):
    """A candidate has the best of its odds: with the other signal free, at its lead, and with its effect held."""
    monkeypatch.setattr("dtsright.fitting.credible.joint.MOST_UNSEEN", 1e-300)
    rng = np.random.default_rng(3)
    factors = rng.standard_normal((5, 2000))
    x = factors[0] + factors[1 + np.arange(12) // 6] + 0.3 * rng.standard_normal((12, 2)) @ factors[3:]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    gram, leads = x @ x.T, [2, 9]
    z = gram[:, leads] @ [7, 9] + x @ rng.standard_normal(2000)
    effects = np.linalg.solve(gram[np.ix_(leads, leads)], z[leads])
    left, sizes = z - gram[:, leads] @ effects, np.maximum(effects**2, LEAST_SIZE)
    signals = [
        Signal(lead, effect, np.arange(12), (left + gram[lead] * effect) ** 2 / 2, gram[lead] ** 2, left, 2000)
        for lead, effect in zip(leads, effects, strict=True)
    ]
    factors = np.zeros((12, 12))
    for pair in map(list, product(range(6), range(6, 12))):
        precision = gram[np.ix_(pair, pair)] + np.diag(1 / sizes)
        factors[*pair] = np.exp(z[pair] @ np.linalg.solve(precision, z[pair]) / 2) / np.sqrt(np.linalg.det(precision))
    free, held = (own[:6] / own[2] for own in (factors.sum(axis=1), factors[:, 9]))
    first = joints(signals)[0]
    ours = probabilities(first.evidence(gram[np.ix_(first.columns, first.columns)]) / TEMPER)
    assert (free / held).max() > 1.1
    np.testing.assert_allclose(
        ours[:6] / ours[2],
        np.max([free, held, np.exp(first.own.evidence[:6] - first.own.evidence[2])], axis=0),
        rtol=0.08,
    )


def test_workers_a_small_budget_and_a_stopped_run_give_the_same(X, result, client, tmp_path):
    def stop(progress):
        if progress.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), reporting_to(stop):
        map_qtl(X, Y, PLACES, COVARIATES, checkpoint=tmp_path, **WINDOW)
    totals = []
    with reporting_to(lambda progress: totals.append(progress.total)):
        resumed = map_qtl(X, Y, PLACES, COVARIATES, checkpoint=tmp_path, **WINDOW)
    assert max(totals) == 1
    on_workers = map_qtl(X, Y, PLACES, COVARIATES, client=client, **WINDOW)
    for other, name in product(
        (resumed, on_workers, map_qtl(X, Y, PLACES, COVARIATES, memory_budget="1.6MB", **WINDOW)),
        ("traits", "sets", "weights"),
    ):
        pd.testing.assert_frame_equal(getattr(other, name), getattr(result, name))


def test_bad_arguments_are_refused(X):
    for changed, text in (
        ({"X": FILLED}, "need each variant's position"),
        ({"places": PLACES.assign(chromosome="5")}, "Give them the same names"),
        ({"places": PLACES[["position"]]}, 'its "chromosome"'),
        ({"places": PLACES.rename(index=str.upper)}, "None of the traits"),
        ({"places": pd.concat([PLACES, PLACES])}, "several places"),
        ({"Y": Y[:10]}, "Mismatched lengths"),
        ({"permutations": 3}, "permutations"),
    ):
        with pytest.raises(ValueError, match=text):
            map_qtl(**{"X": X, "Y": Y, "places": PLACES} | changed)


@pytest.mark.parametrize(
    "text",
    [
        "chr,start,end,gene_id,strand\n1,100,2500,a.1,+\n2,3000,45000,b.1,-\n3,5,9,c.1,.",
        "chr,start,end,strand,gene_id\n1,100,2500,1.0,a.1\n2,3000,45000,-1.0,b.1\n3,5,9,,c.1",
        "Gene stable ID\tGene stable ID version\tchromosome_name\tstart_position\tend_position\tStrand\n"
        "c\tc.1\t3\t5\t9\tNA\nb\tb.1\t2\t3,000\t45,000\t-1\na\ta.1\t1\t100\t2,500\t1",
    ],
)
def test_tables_of_places(text, tmp_path):
    (path := tmp_path / "places.txt").write_text(text + "\n")
    found = as_places(path, ["a.1", "b.1", "c.1"])
    assert found.to_numpy().tolist() == [["1", 100, 100], ["2", 45000, 45000], ["3", 5, 9]]
    path.write_text(text.replace("100", "about 100") + "\n")
    with pytest.raises(ValueError, match="'about 100' is no position"):
        as_places(path, ["a.1"])


def test_the_command_reads_each_layout(result, here):
    ids, order = COHORT.samples.IID, np.random.default_rng(0).permutation(PEOPLE)
    COHORT.write("a.vcz")
    write_bed("tensor.bed.gz", Y.iloc[order], PLACES, ids[order])
    write_bed("tools.bed", Y, PLACES, ids, ["+", "-"] * 12, length=7000)
    Y.set_axis(ids).T.to_csv("genes.tsv", sep="\t", index_label="gene_id")
    Y.set_axis(ids).to_csv("samples.csv")
    PLACES[["chromosome", "position"]].iloc[::-1].to_csv("places.csv", index_label="gene")
    COVARIATES.set_axis(ids).T.to_csv("covariates.txt", sep=" ", index_label="SampleID")
    start = ["qtl", "a.*.vcf", "--covariate-file", "covariates.txt", "--window", "30kb", "--out", "out", "--response"]
    for given in (
        ["tensor.bed.gz"],
        ["tools.bed"],
        *([name, "--places", "places.csv"] for name in ("genes.tsv", "samples.csv")),
    ):
        assert "have a QTL" in command(*start, *given, "--force")
        traits = pd.read_csv("out/traits.tsv", sep="\t")
        assert traits.lead.tolist() == result.traits.lead.tolist()
        np.testing.assert_allclose(np.log(traits.adjusted_p), np.log(result.traits.adjusted_p), rtol=1e-3, atol=1e-3)
    assert sorted(path.name for path in Path("out").iterdir()) == ["sets.tsv", "traits.tsv", "weights.tsv"]
    assert "already exists" in command(*start, "tools.bed", fails=True)
    assert "--places" in command(*start, "genes.tsv", "--force", fails=True)
    weights = pd.read_csv("out/weights.tsv", sep="\t").query("trait == 'gene0'")
    weights.to_csv("score.tsv", sep="\t", index=False)
    score = dtsright.load_scores("score.tsv").genetic_score(dtsright.open_data("a.vcz").X)
    np.testing.assert_allclose(score, FILLED[:, weights.feature.str[1:].astype(int)] @ weights.weight)
    assert "several scores" in command("predict", "out/weights.tsv", "a.vcz", fails=True)
    shutil.rmtree("out")
    command(*start, "tools.bed", "--columns", "gene0,gene1", "--report", "out/report.html")
    assert Path("out/report.html").read_text().count("<img") == 2


def test_the_locus_plot_has_each_variant_in_the_colour_of_its_r2(result):
    lead = int(result.traits.lead[3][1:])
    r2 = np.corrcoef(FILLED.T)[lead, near("gene3")] ** 2
    lines = plots.qtl(result, "gene3").lines
    assert [len(line.get_xdata()) for line in lines[:5]] == np.histogram(r2, 5, (0, 1 + 1e-9))[0].tolist()
    assert lines[-2].get_ydata() == pytest.approx(-np.log10(result.traits.p_value[3]), rel=0.01)
