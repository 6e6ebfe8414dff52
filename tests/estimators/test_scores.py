"""Scores in other cohorts: absent variants, the other strand, and score files."""

import gzip
import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import plink2, small_cohort, table
from helpers import command, needs, real_data

from dtsright import TSRightRegressor, load_scores, open_data

C = small_cohort(gaps=0)
GAPS = replace(C, calls=small_cohort().calls)
MODEL_Y = C.calls @ np.random.default_rng(0).standard_normal(60) + C.y
HEADER = "rsID\tchr_name\tchr_position\teffect_allele\tother_allele\teffect_weight"


pytestmark = pytest.mark.usefixtures("here")


def opened(cohort, name="other.bed"):
    return open_data(cohort.write(name)).X


def fitted(cohort=C):
    return TSRightRegressor(shrinkage="auto").fit(opened(cohort, "fit.bed"), MODEL_Y, covariates={"age": C.y})


def score_file(*rows, columns="", above="", name="score.txt"):
    Path(name).write_text(above + "\n".join([HEADER + columns, *("\t".join(row.split(" ")) for row in rows)]) + "\n")
    return name


def test_absent_variants_stand_at_their_mean_and_are_counted_by_cause():
    model, calls = fitted(), C.calls.copy()
    calls[:, 2] = np.nan
    other = replace(C, calls=calls).changed(1, alt="C").take(columns=slice(1, None))
    with pytest.warns(UserWarning, match=r"lack 3 of the model's 60 .*% of the score's variance") as caught:
        found = model.genetic_score(opened(other))
    assert len(caught) == 1
    assert all(
        f"1 {cause}" in str(caught[0].message) for cause in ("not in", "with other alleles", "with only missing")
    )
    calls[:, :3] = C.calls[:, :3].mean(axis=0)
    np.testing.assert_allclose(found, calls @ model.coef_)
    parts = model.coef_**2 * C.calls.var(axis=0)
    with pytest.raises(ValueError, match=rf"largest losses are v{parts[:40].argmax()} .*--extract"):
        model.genetic_score(opened(C.take(columns=slice(40, None))))


def test_the_other_strand_is_matched_and_ambiguous_variants_follow_the_evidence():
    frequencies = C.calls.mean(axis=0) / 2
    clear, unclear = frequencies.argmin(), np.abs(frequencies - 0.5).argmin()
    cohort = C.changed([clear, unclear], ref="T", alt="A")
    model = fitted(cohort)
    np.testing.assert_allclose(model.genetic_score(opened(cohort)), C.calls @ model.coef_)
    flipped = C.changed(slice(None), ref="C", alt="T").changed([clear, unclear], ref="A", alt="T")
    with pytest.warns(UserWarning, match="1 A/T or C/G.* 59 are on the other strand"):
        found = model.genetic_score(opened(flipped))
    np.testing.assert_allclose(found, np.where(np.arange(60) == unclear, 2 * frequencies, C.calls) @ model.coef_)


@pytest.mark.parametrize("suffix", [".bed", ".zarr"])
def test_both_formats_read_back_as_the_model(suffix):
    model, X = fitted(), opened(GAPS.swapped(np.arange(60) % 3 == 0), f"other{suffix}")
    model.save_scores("pgs.txt.gz", format="pgs")
    model.save_scores("plink.tsv")
    assert gzip.decompress(Path("pgs.txt.gz").read_bytes()).startswith(
        b"###PGS CATALOG SCORING FILE\n#format_version=2"
    )
    np.testing.assert_allclose(load_scores("pgs.txt.gz").genetic_score(X), model.genetic_score(X))
    own_means = np.where(np.isnan(GAPS.calls), np.nanmean(GAPS.calls, axis=0), GAPS.calls)
    np.testing.assert_allclose(load_scores("plink.tsv").genetic_score(X), own_means @ model.coef_)


@needs("plink2")
def test_the_manuals_plink_line_gives_our_sums():
    manual = (Path(__file__).parents[2] / "docs" / "scores.md").read_text()
    (line,) = re.findall(r"^plink2 (.*--score .*)$", manual, re.MULTILINE)
    table("y.tsv", **C.samples, y=MODEL_Y), GAPS.write("others.bed")
    command("fit", C.write("a.bed"), "--response", "y.tsv", "--shrinkage", "auto", "--score-file", "score.tsv")
    plink2(*shlex.split(line))
    command("predict", "score.tsv", "others.bed")
    ours, theirs = (pd.read_csv(name, sep="\t") for name in ("predictions.tsv", "others.sscore"))
    np.testing.assert_allclose(ours.score, theirs.SCORE1_SUM, rtol=1e-5, atol=1e-4)
    command("predict", "model.json", "a.bed", "--genetic-score", "--force")
    np.testing.assert_allclose(
        pd.read_csv("predictions.tsv", sep="\t").score, C.calls @ pd.read_csv("score.tsv", sep="\t").BETA
    )


@needs("plink2")
def test_a_file_from_the_catalog_gives_plinks_sums():
    path = real_data("pgs/PGS000001_hmPOS_GRCh37.txt")
    rows, cohort = pd.read_csv(path, sep="\t", comment="#"), small_cohort(p=77, gaps=0)
    sites = {"chromosome": rows.hm_chr.astype(str), "position": rows.hm_pos, "id": rows.rsID}
    variants = pd.DataFrame(sites | {"ref": rows.other_allele, "alt": rows.effect_allele})
    order = rows.sort_values(["hm_chr", "hm_pos"]).index
    X = opened(replace(cohort, variants=variants).take(columns=order).swapped(np.arange(77) % 2 == 0))
    rows[["rsID", "effect_allele", "effect_weight"]].to_csv("weights", sep="\t", index=False, header=False)
    plink2("--bfile", "other", "--score", "weights", "cols=+scoresums", "--out", "p")
    score = load_scores(path)
    assert score.metadata["pgs_id"] == "PGS000001"
    np.testing.assert_allclose(score.genetic_score(X), pd.read_csv("p.sscore", sep="\t").SCORE1_SUM, atol=1e-5)


def test_rows_that_are_not_additive():
    path = score_file(
        "v0 1 100 A G 1 TRUE FALSE   ", "v1 1 110 G A 10 FALSE TRUE   ", "v2 1 120 G A    1 300 700",
        "v3 1 130 A G 0.5     ",
        columns="\tis_dominant\tis_recessive\tdosage_0_weight\tdosage_1_weight\tdosage_2_weight",
    )  # fmt: skip
    x = C.calls.astype(int).T
    expected = (x[0] > 0) + 10 * (x[1] == 0) + np.array([700, 300, 1])[x[2]] + x[3] / 2
    np.testing.assert_allclose(load_scores(path).genetic_score(opened(C)), expected)


@pytest.mark.parametrize(
    "text",
    [
        "rsID,effect_allele,effect_weight\r\nv0,a,2\r\nv1,G,1\r\n",
        "chr_name chr_position effect_allele effect_weight\nchr1 100 A 2\n1 110 G 1",
        "#genome_build=GRCh37\n" + HEADER + "\thm_chr\thm_pos\n\t1\t110\tA\tG\t2\t1\t100\nv1\t1\t120\tG\t\t1\t\t\n",
    ],
    ids=["ids alone", "positions alone", "harmonised"],
)
def test_the_ways_to_name_a_variant(text):
    Path("score.txt").write_text(text, "utf-16")
    np.testing.assert_allclose(load_scores("score.txt").genetic_score(opened(C)), C.calls[:, :2] @ [2, -1] + 2)


@pytest.mark.parametrize(
    ("row", "columns", "message"),
    [
        ("v7 1 170 A G 1 TRUE", "\tis_haplotype", "haplotypes.*: v7"),
        ("v7 1 170 A G 1 True", "\tis_interaction", "interactions.*: v7"),
        ("v7 1 170 A G 1 maybe", "\tis_dominant", "not TRUE or FALSE"),
        ("v7 1 170 A G", "", "lack a weight: v7"),
        ("v7 1 170 A G one", "", "'one' in .* effect_weight"),
        ("v7 1 170 A G 1\nv7 1 170 A G 2", "", "v7 more than once"),
        ("v7 1 170", "", "no effect allele"),
        ("v7 1 170 A G 1 2 3", "", "8 fields where 6"),
    ],
)
def test_rows_that_cannot_be_honoured_are_named(row, columns, message):
    with pytest.raises(ValueError, match=message):
        load_scores(score_file(row, columns=columns))


def test_doubtful_files_and_data():
    with pytest.warns(UserWarning, match="says it has 2 variants"):
        score = load_scores(score_file("v7 1 170 A G 1", above="#variants_number=2\n"))
    with pytest.raises(ValueError, match="needs each variant's alleles"):
        score.genetic_score(C.calls)
    assert "neither a model nor a score file" in command("predict", table("t", x=[1]), C.write("a.bed"), fails=True)


def test_a_model_with_components_scores_hapmap_on_another_build():
    folder = real_data("humans")
    source, other = folder / "1000g_phase3" / "chr*.bed", folder / "hapmap3" / "hm3.bed"
    people = pd.read_csv(folder / "1000g_phase3" / "samples.tsv", sep="\t")
    noise = np.random.default_rng(0).normal(0, 0.3, len(people))
    table("y.tsv", FID=people.FID, IID=people.IID, y=(people.superpop == "AFR") + noise)
    command("fit", source, "--response", "y.tsv", "--pcs", 4, "--extract", other.with_suffix(".bim"))
    assert "another genome build" in command("predict", "model.json", other)
    both = pd.read_csv("predictions.tsv", sep="\t").merge(people, on="IID")
    assert both.prediction.groupby(both.superpop == "AFR").mean().tolist() == pytest.approx([0, 1], abs=0.08)
