"""Score files, as other tools and spreadsheets write them, and as we do."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command
from numcodecs import Zstd

from dtsright import TSRightRegressor, load_scores, open_data

C = small_cohort(gaps=0)
TWO = 0.5 * C.calls[:, 0] - 0.25 * C.calls[:, 1]
SITES = "chr_name chr_position effect_allele other_allele effect_weight"


@pytest.fixture(autouse=True)
def files(here):
    C.write("a.bed")


def written(*lines, sep="\t"):
    """A space parts the cells, and ~ is an empty one."""
    Path("s.txt").write_text("".join(line.replace(" ", sep).replace("~", "") + "\n" for line in lines))
    return "s.txt"


def scored(path):
    return load_scores(path).genetic_score(open_data("a.bed").X)


LAYOUTS = {
    "PRS-CS": ["1 v0 100 A G 5.000000e-01", "1 v1 110 A G -2.500000e-01"],
    "PLINK": ["v0 A 0.5", "v1 A -0.25"],
    "PLINK under a comment": ["# weights", "v0 A 0.5", "v1 A -0.25"],
    "SBayesRC": ["SNP A1 BETA SE PIP BETAlast", "v0 A 0.5 0.1 1 9", "v1 A -0.25 0.1 1 9"],
    "SBayesR": ["Id Name Chrom Position A1 A2 A1Frq A1Effect", "1 v0 1 100 A G 0.3 0.5", "2 v1 1 110 A G 0.3 -0.25"],
    "LDpred2": ["chr pos rsid a0 a1 beta", "1 100 rs1 G A 0.5", "1 110 rs2 G A -0.25"],
    "LDpred2-auto": ["chr pos a0 a1 beta_auto beta_se", "1 100 G A 0.5 1", "1 110 G A -0.25 1"],
    "SAIGE": ["MarkerID Allele1 Allele2 AF_Allele2 BETA", "v0 G A 0.3 0.5", "v1 G A 0.3 -0.25"],
    "genes beside ids": ["ID Name A1 BETA", "v0 APOE A 0.5", "v1 APOE A -0.25"],
    "a comment of three words": ["# my score", "v0 A 0.5", "v1 A -0.25"],
    "pandas": [SITES, "1.0 100.0 A G 0.5", "1.0 110.0 A G -0.25"],
    "R": ['"rsid" "a1" "beta"', '"1" "v0" "A" 0.5', '"2" "v1" "A" -0.25'],
    "decimal commas": [SITES, "1 100 A G 0,5", "1 110 A G -0,25"],
    "many comments": [*(f'#key{j}=a "b c d e' for j in range(70)), SITES, "1 100 A G 0.5", "1 110 A G -0.25"],
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sep", ["\t", " ", ";"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, sep):
    np.testing.assert_allclose(scored(written(*LAYOUTS[layout], sep=sep)), TWO)


def test_one_row():
    np.testing.assert_allclose(scored(written("v0 A 2")), 2 * C.calls[:, 0])


def test_other_containers():
    frame = pd.read_csv(written(*LAYOUTS["SBayesRC"]), sep="\t")
    frame.to_excel("s.xlsx", index=False)
    Path("s.zst").write_bytes(Zstd().encode(Path("s.txt").read_bytes()))
    for name in ("s.xlsx", "s.zst"):
        command("predict", name, "a.bed", "--force")
        np.testing.assert_allclose(pd.read_csv("predictions.tsv", sep="\t")["score"], TWO)


def test_rows_that_liftover_could_not_place_are_absent():
    path = written(
        f"{SITES} hm_source hm_rsID hm_chr hm_pos", "1 11 A G 0.5 liftover ~ 1 100", "1 12 A G -0.25 liftover ~ 1 110",
        "1 120 A G 0.01 Unknown ~ ~ ~", "2 99 A G 0.01 Unknown", "~ ~ A G 0.01 Unknown . ~ ~",
    )  # fmt: skip
    with pytest.warns(UserWarning, match=r"3 not in the data.*\(line 4\)"):
        np.testing.assert_allclose(scored(path), TWO)


def test_effect_types_are_honoured():
    path = written(f"{SITES} effect_type", "1 100 A G 1 recessive", "1 110 A G 10 is_dominant", "1 120 A G 100 ~")
    np.testing.assert_allclose(scored(path), (C.calls[:, 0] == 2) + 10 * (C.calls[:, 1] > 0) + 100 * C.calls[:, 2])


@pytest.mark.parametrize(
    ("message", "lines"),
    [
        ("effect_type has 'odd'", [f"{SITES} effect_type", "1 100 A G 1 odd"]),
        ("several scores.*first, second", [f"{SITES} accession", "1 100 A G 1 first", "1 110 A G 1 second"]),
        ("several scores.*PGS1, PGS2", ["ID effect_allele PGS1 PGS2", "v0 A 1 2"]),
        ("so one score", ["v0 A 1 2", "v1 A 1 2"]),
        ("no rows", [SITES]),
        ("must become its log", ["SNP A1 OR", "v0 A 1.2"]),
        ("haplotypes.*line 2", ["rsID effect_allele effect_weight is_haplotype", "~ HLA-C*06 1 TRUE", "v0 A 1 FALSE"]),
    ],
)
def test_refusals(message, lines):
    with pytest.raises(ValueError, match=message):
        load_scores(written(*lines))


@pytest.mark.parametrize(
    ("message", "lines"),
    [
        ("are ratios", ["#weight_type=Odds_Ratio", "ID A1 BETA", "v0 A 1.2"]),
        ("are ratios", ["ID A1 BETA weight_type", "v0 A 1.2 HR", "v1 A -1 log(HR)"]),
        ("not from final_beta_auto", ["rsid a1 beta final_beta_auto", "v0 A 1 2"]),
        ("from 'beta', and not from beta_auto", ["rsid a1 beta beta_auto", "v0 A 1 2"]),
    ],
)
def test_doubts(message, lines):
    with pytest.warns(UserWarning, match=message):
        load_scores(written(*lines))


@pytest.mark.filterwarnings("ignore:PLINK will not")
@pytest.mark.parametrize("format", ["plink", "pgs"])
@pytest.mark.parametrize(
    "name", ["-308G>A", "@1:100", "=x", "NA", "null", "#1", "007", "1e5", "a;b,c", '"q', "v1", "."]
)
@pytest.mark.parametrize("at", [0, 59])
def test_our_files_keep_any_id(at, name, format):
    X = open_data(C.changed(at, id=name).write("b.bed")).X
    model = TSRightRegressor(sparsity=3).fit(X, C.y + C.calls[:, at])
    model.save_scores("s.txt", format)
    with np.testing.assert_no_warnings():
        score = load_scores("s.txt")
    np.testing.assert_allclose(score.genetic_score(X), model.genetic_score(X))


def test_an_apostrophe_from_an_earlier_release_is_dropped():
    assert load_scores(written("ID A1 BETA", "'-308G>A A 1")).variants["name"].tolist() == ["-308G>A"]


def test_the_catalogs_header():
    fit = ["fit", "a.bed", "--response", table("t.tsv", **C.samples, **{"ldl=c": C.y}), "--score-file", "ldl 1.txt"]
    assert "needs --score-format pgs" in command(*fit, "--build", "hg38", fails=True)
    assert "one of GRCh38" in command(*fit, "--score-format", "pgs", "--build", "T2T", fails=True)
    command(*fit, "--score-format", "pgs", "--build", "hg38")
    found = load_scores("ldl 1.txt").metadata
    assert [found[key] for key in ("pgs_id", "trait_reported", "genome_build")] == ["ldl-1", "ldl c", "GRCh38"]
