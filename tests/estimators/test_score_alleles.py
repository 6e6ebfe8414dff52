"""A score counts its effect allele, whatever else a site has, and however a file lays that out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from genotypes import plink2, small_cohort, vcf_zarr
from helpers import command, needs

from dtsright import TSRightRegressor, load_scores, open_data

pytestmark = pytest.mark.usefixtures("here")
PEOPLE = [f"s{i}" for i in range(60)]
SITES = [  # the reference first
    ["G", "A"], ["C", "T"], ["A", "T"], ["G"], ["G", "A", "T"], ["C", "G", "A", "T"], ["A", "AT"], ["AT", "A"],
    ["A", "AT", "ATT"], ["AT", "A", "ATT"], ["G", "C", "GA"], ["CTT", "C", "CT"],
]  # fmt: skip
HEADER = "chr_name chr_position effect_allele other_allele effect_weight"


def scored(source, *lines):
    with open("weights.txt", "w") as file:
        file.writelines(f"{line}\n" for line in lines)
    return load_scores("weights.txt").genetic_score(open_data(source).X)


def site(position, name, alleles, calls):
    """``calls`` has two numbers of alleles for each person, or -1."""
    cells = ["./." if a < 0 else f"{a}/{b}" for a, b in calls]
    return "1", position, name, alleles[0], ",".join(alleles[1:]) or ".", cells


def rows_of(position, name, alleles, calls):
    """As bcftools splits a site: in each row, a third allele stands as the reference."""
    return [
        site(position, name, [alleles[0], alleles[number]], np.where(calls < 0, -1, calls == number))
        for number in range(1, len(alleles))
    ] or [site(position, name, alleles, calls)]


@needs("plink2")
@pytest.mark.parametrize("seed", range(3))
def test_sums_equal_plinks_in_every_format(seed):
    rng, drawn, weights = np.random.default_rng(seed), [], []
    for number, alleles in enumerate(SITES * 5):
        calls = rng.integers(len(alleles), size=(60, 2))
        calls[rng.random(60) < 0.05] = -1
        drawn.append((100 * (number + 1), f"rs{number}", alleles, calls))
        effect = rng.integers(len(alleles))
        other = alleles[0] if effect else rng.choice(alleles[1:] or ["T"])
        weights.append((f"rs{number}", 1, drawn[-1][0], alleles[effect], other, round(rng.normal(), 3)))
    table = pd.DataFrame(weights, columns=["rsID", *HEADER.split()])
    table.to_csv("whole.txt", sep="\t", index=False)
    table.drop(columns="rsID").to_csv("placed.txt", sep="\t", index=False)
    table[["rsID", "effect_allele", "effect_weight"]].to_csv("plink.txt", sep="\t", index=False, header=False)
    vcf_zarr("merged.vcz", PEOPLE, [site(*each) for each in drawn])
    vcf_zarr("split.vcz", PEOPLE, [row for each in drawn for row in rows_of(*each)])
    plink2("--vcf", "merged.vcf", "--make-pgen", "--out", "merged")
    plink2("--pfile", "merged", "--score", "plink.txt", "cols=+scoresums", "--out", "expected")
    for output in (["--make-pgen"], ["--make-bed"], ["--export", "bgen-1.2", "bits=8"]):
        plink2("--vcf", "split.vcf", *output, "--out", "split")
    command("convert", "split.vcz", "split.zarr")
    expected = pd.read_csv("expected.sscore", sep="\t")["SCORE1_SUM"]
    for source in ("merged.vcz", "merged.pgen", *(f"split.{each}" for each in ("vcz", "pgen", "bed", "bgen", "zarr"))):
        for name in ("whole.txt", "placed.txt", "plink.txt"):
            with warnings.catch_warnings(action="error", category=UserWarning):
                found = load_scores(name).genetic_score(open_data(source).X)
            np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=f"{name} on {source}")


def test_a_missing_call_at_a_split_site_stands_at_the_files_frequency():
    calls = np.array([[0, 0], [0, 1], [1, 2], [0, 2], [-1, -1]])
    source = vcf_zarr("a.vcz", PEOPLE[:5], rows_of(100, ".", ["G", "A", "T"], calls))
    found = scored(source, f"{HEADER} allelefrequency_effect", "1 100 G A 1 0.2")
    np.testing.assert_allclose(found, [2, 1, 0, 1, 0.4])
    # Weights that were fitted to the rows themselves stay with them.
    np.testing.assert_allclose(scored(source, HEADER, "1 100 G A 1", "1 100 G T 10")[:4], [22, 21, 11, 12])


def test_a_deletion_down_to_the_reference_is_no_third_allele():
    calls = np.array([[0, 0], [0, 1], [1, 1]])
    records = [site(100, ".", ["G", "A"], calls), site(100, ".", ["GT", "G"], calls[::-1])]
    np.testing.assert_allclose(scored(vcf_zarr("a.vcz", PEOPLE[:3], records), HEADER, "1 100 G A 1"), [2, 1, 0])
    with pytest.raises(ValueError, match="several candidates"):
        scored("a.vcz", "chr_name chr_position effect_allele effect_weight", "1 100 G 1")


@pytest.mark.parametrize(("ids", "third"), [(("a", "b"), "T"), ((".", "."), "GT")])
def test_nor_is_another_variant_at_the_same_place(ids, third):
    calls = np.array([[0, 0], [0, 1], [1, 1]])
    records = [site(100, ids[0], ["G", "A"], calls), site(100, ids[1], ["G", third], calls)]
    np.testing.assert_allclose(scored(vcf_zarr("a.vcz", PEOPLE[:3], records), HEADER, "1 100 G A 1"), [2, 1, 0])


def test_an_id_chooses_between_an_insertion_and_a_deletion():
    calls = np.array([[0, 0], [0, 1], [0, 0]])
    records = [site(100, "in", ["A", "AT"], calls), site(100, "del", ["AT", "A"], 0 * calls)]
    source = vcf_zarr("a.vcz", PEOPLE[:3], records)
    np.testing.assert_allclose(scored(source, f"rsID {HEADER}", "in 1 100 A AT 1"), [2, 1, 2])
    with pytest.warns(UserWarning, match="both an insertion and a deletion"):
        np.testing.assert_allclose(scored(source, HEADER, "1 100 A AT 1"), 0)


def test_one_absent_allele_shows_no_strand_and_many_do():
    cohort = small_cohort(gaps=0)
    rows = [f"v{j} A 1" for j in range(59)]
    with pytest.warns(UserWarning, match="v59"):
        found = scored(cohort.write("a.bed"), "ID A1 BETA", *rows, "v59 C 1")
    np.testing.assert_allclose(found, cohort.calls[:, :59].sum(axis=1))
    np.testing.assert_allclose(scored("a.bed", "ID A1 BETA", *(row.replace("A", "T") for row in rows)), found)


def test_a_models_reference_allele_is_not_a_third_one():
    cohort = small_cohort(gaps=0).swapped(np.arange(60) == 3).take(columns=[3])
    model = TSRightRegressor().fit(open_data(cohort.write("a.bed")).X, cohort.y)
    calls = np.array([[0, 0], [0, 1], [1, 2], [0, 2]])
    X = open_data(vcf_zarr("a.vcz", PEOPLE[:4], [site(130, "v3", ["G", "A", "T"], calls)])).X
    np.testing.assert_allclose(model.genetic_score(X), model.coef_ * [2, 1, 0, 1])


def test_cattles_autosomes_keep_their_numbers():
    cohort = small_cohort(gaps=0).changed(slice(None), position=100, id=".")
    cohort = cohort.changed(slice(None), chromosome=[str(1 + j % 29) for j in range(60)]).take(columns=slice(29))
    X = open_data(cohort.write("a.bed"), extract=["23:1-999", "25:1-999"]).X
    model = TSRightRegressor(sparsity=2).fit(X, cohort.y)
    model.save_scores("s.txt", "pgs")
    assert load_scores("s.txt").variants["chromosome"].tolist() == ["23", "25"]
    np.testing.assert_allclose(model.genetic_score(open_data("a.bed").X), cohort.calls[:, [22, 24]] @ model.coef_)
    assert open_data("a.bed", exclude="23:1-999").X.shape[1] == 28
