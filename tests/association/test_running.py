"""Formats, workers, many responses, checkpoints, the command and its files."""

import gzip
import hashlib
import re
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import yaml
from genotypes import small_cohort, table
from helpers import as_zarr, command, counted

import dtsright
from dtsright import associate, plots
from dtsright.design.spill import Shelf
from dtsright.progress import reporting_to

plt.switch_backend("agg")
COLUMNS = "feature chromosome position effect_allele other_allele frequency samples beta std_error p_value neg_log10_p"
NUMBERS = COLUMNS.split()[5:]


@pytest.fixture
def study(here):
    """Variant 3 has a close copy beside it, and variant 7 is constant."""
    cohort = small_cohort(401, 600)
    cohort.calls[20:, 4], cohort.calls[:, 7] = cohort.calls[20:, 3], 0
    cohort = replace(cohort, variants=cohort.variants.assign(position=1 + 20_000 * np.arange(600))).changed(3, id="rs3")
    case = np.where(cohort.y > np.median(cohort.y), "ill", "well")
    table("t.tsv", **cohort.samples, y=cohort.y, case=case, flat=1.5, age=np.arange(401) % 7)
    cohort.write(here / "c.bed")
    return cohort


@pytest.mark.parametrize("suffix", [".pgen", ".bgen", ".vcz", ".zarr"])
@pytest.mark.usefixtures("large")
def test_formats_give_the_same_table(suffix, study):
    ours, theirs = (
        associate(dtsright.open_data(study.write(f"c{each}")).X, study.y, mixed=False) for each in (suffix, ".bed")
    )
    assert list(ours.columns) == COLUMNS.split()
    flipped = np.where(ours.effect_allele == theirs.effect_allele, 1, -1)
    assert np.allclose(ours.beta * flipped, theirs.beta, equal_nan=True, atol=1e-4)
    assert (ours.samples == theirs.samples).all()


def test_dosages_are_not_rounded(tmp_path):
    rng = np.random.default_rng(0)
    X = np.abs(rng.binomial(2, 0.2, (500, 30)) - 0.006 * rng.random((500, 30))).astype(np.float32)
    X[:40, 0], y = np.nan, rng.standard_normal(500)
    tests = associate(as_zarr(tmp_path / "x.zarr", X, (200, 7)), y)
    assert np.allclose(tests.frequency, np.nanmean(X, axis=0) / 2)
    assert tests.samples[:2].tolist() == [460, 500]
    assert np.allclose(tests.beta[1:], [np.polyfit(x, y, 1)[0] for x in X.T[1:]], atol=1e-5)


def test_workers_give_the_table_of_threads(study, client):
    X, Y = dtsright.open_data("c.bed").X, {"y": np.exp(study.y), "case": study.y > 0}
    threads, workers = associate(X, Y), associate(X, Y, client=client)
    assert np.allclose(threads[NUMBERS], workers[NUMBERS], equal_nan=True, rtol=1e-3, atol=1e-5)


def test_many_responses_share_a_pass_and_get_their_own_tests(tmp_path):
    cohort = small_cohort(gaps=0)
    X, passes = counted(tmp_path / "x.zarr", cohort.calls, (401, 20))
    Y = pd.DataFrame({"y": cohort.y, "some": np.where(np.arange(401) % 3, cohort.y, np.nan), "case": cohort.y > 0})
    with pytest.warns(UserWarning, match="response 'flat' is left out: The response is constant"):
        tests = associate(X, Y.assign(flat=2.0))
    assert passes() == pytest.approx(1, abs=0.05)
    assert tests.response[:4].tolist() == ["y", "some", "case", "y"]
    assert tests.attrs["some"]["samples"] == 267
    in_turns = associate(cohort.calls, Y, memory_budget="400kB")
    for name, own in Y.items():
        for found in (tests, in_turns):
            assert np.allclose(found[found.response == name][NUMBERS], associate(X, own)[NUMBERS])


def test_a_stopped_run_resumes_and_leaves_no_half_table(study, here):
    X, stages = dtsright.open_data("c.bed").X, []

    def stop(progress):
        if progress.stage == "Testing chromosome 2":
            raise KeyboardInterrupt

    with reporting_to(stop), pytest.raises(KeyboardInterrupt):
        associate(X, study.y, out="t.csv", checkpoint="kept")
    assert not [*here.glob("*t.csv*")]
    with reporting_to(lambda progress: stages.append(progress.stage)):
        assert associate(X, study.y, out="t.csv", checkpoint="kept") is None
    assert {stage for stage in stages if "Testing" in stage} == {"Testing chromosome 2"}
    assert np.allclose(pd.read_csv("t.csv")[NUMBERS], associate(X, study.y)[NUMBERS], rtol=1e-5, equal_nan=True)
    other = associate(X, -study.y[::-1], mixed=True, checkpoint="kept")
    assert np.allclose(other[NUMBERS], associate(X, -study.y[::-1])[NUMBERS], equal_nan=True)
    with pytest.raises(ValueError, match=r"min_mac was 5.0 and is 9"):
        associate(X, study.y, checkpoint="kept", min_mac=9)
    with pytest.raises(ValueError, match="kept is of another fit: the data differ in model_X"):
        associate(X, study.y, checkpoint="kept", model_X=X)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda y: (y, y), "covariates determine the response"),
        (lambda y: (np.where(np.arange(401) < 20, -9, y > 0), None), "otherwise has two classes"),
        (lambda y: ((np.exp(y), y > 0), None), "Pass times as"),
        (lambda y: (np.arange(401) < 3, None), "The response has too few cases"),
    ],
)
def test_bad_responses_are_refused(change, words):
    cohort = small_cohort()
    with pytest.raises(ValueError, match=words):
        associate(cohort.calls, *change(cohort.y))


def test_a_p_below_the_range_of_floats_is_written_as_text(here):
    x = np.random.default_rng(0).standard_normal((5000, 2))
    associate(x, x[:, 0] + np.random.default_rng(1).standard_normal(5000), out="t.tsv")
    row = pd.read_csv("t.tsv", sep="\t", dtype=str).iloc[0]
    mantissa, power = map(float, row.p_value.split("e"))
    assert -np.log10(mantissa) - power == pytest.approx(float(row.neg_log10_p), abs=0.01)
    assert power < -700


def test_the_command_writes_the_table_and_a_report_with_the_independent_hits(study, here):
    inputs = ["c.bed", "--response", "t.tsv", "--column", "case", "--case", "ill", "--covariates", "age"]
    printed = command("associate", *inputs, "--report", "r.html")
    tests, page = pd.read_csv("tests.tsv.gz", sep="\t"), (here / "r.html").read_text()
    assert (list(tests.columns), len(tests), tests.p_value.isna().sum()) == (COLUMNS.split(), 600, 1)
    assert tests.beta[3] > 0 > tests.beta[50]
    for text in (printed, re.sub('src="[^"]*"', "", page)):
        assert "200 cases and 201 controls" in text
        assert "log odds of ill against well" in text
        assert "3 have p" in text
        assert len(re.findall(r"\b(rs3|v4|v50)\b", text)) == 2
    assert page.count("<img") == 2
    assert "dtsright associate c.bed" in page
    assert "already exists" in command("associate", *inputs, fails=True)


def test_the_command_tests_many_responses_and_names_a_bad_one(study, here):
    inputs = ["c.bed", "--response", "t.tsv", "--columns", "y,case,flat", "--no-mixed", "--report", "r.html"]
    assert "'flat' is left out" in command("associate", *inputs, fails=True)
    assert pd.read_csv("tests.tsv.gz", sep="\t").response.value_counts().to_dict() == {"y": 600, "case": 600}
    assert (here / "r.html").read_text().count("<img") == 4


def test_the_command_takes_the_model_from_other_files(study):
    study.take(columns=slice(300)).write("one.pgen")
    traits = ["--response", "t.tsv", "--column", "y"]
    command("associate", "c.bed", *traits, "--out", "all.tsv")
    command("associate", "one.pgen", *traits, "--model-source", "c.bed", "--out", "one.tsv")
    whole, part = (pd.read_csv(name, sep="\t")[:300] for name in ("all.tsv", "one.tsv"))
    assert np.allclose(part.neg_log10_p, whole.neg_log10_p, equal_nan=True, atol=1e-3)
    refused = command(
        "associate", "one.pgen", *traits, "--model-source", "c.bed", "--out", "c.bim", "--force", fails=True
    )
    assert "also an input" in refused


def test_gwas_ssf_has_the_catalogs_columns_and_metadata(study, here):
    study.changed(9, alt="I").changed(599, chromosome="X").write("c.bed")
    inputs = ["c.bed", "--response", "t.tsv", "--format", "gwas-ssf", "--no-mixed"]
    printed = command("associate", *inputs, "--column", "case", "--build", "hg38", "--out", "s.tsv.gz")
    assert "1 tested variants are left out" in printed
    header, *rows = (
        line.split("\t") for line in gzip.decompress((here / "s.tsv.gz").read_bytes()).decode().splitlines()
    )
    assert header == [
        "chromosome", "base_pair_location", "effect_allele", "other_allele", "beta", "standard_error",
        "effect_allele_frequency", "p_value", "rsid", "n",
    ]  # fmt: skip
    assert (len(rows), rows[0][8], rows[3][8], rows[-1][0]) == (598, "#NA", "rs3", "23")
    facts = yaml.safe_load((here / "s.tsv.gz-meta.yaml").read_text())
    assert facts["data_file_md5sum"] == hashlib.md5((here / "s.tsv.gz").read_bytes()).hexdigest()
    assert (facts["genome_assembly"], facts["samples"][0]["sample_size"]) == ("GRCh38", 401)
    assert "one trait" in command("associate", *inputs, "--columns", "y,case", fails=True)
    assert "must end in .tsv" in command("associate", *inputs, "--column", "y", "--out", "s.csv", fails=True)


def test_the_plots_of_a_million_tests_draw_few_points_and_keep_the_highest():
    rng = np.random.default_rng(0)
    tests = pd.DataFrame({"chromosome": np.repeat([1, 2], 500_000), "position": np.tile(np.arange(500_000), 2)})
    tests = tests.assign(neg_log10_p=-np.log10(rng.random(10**6)), feature="v")
    tests.loc[[5, 600_000], "neg_log10_p"] = np.nan, 400
    for plot, most in ((plots.manhattan, 10_000), (plots.qq, 1500)):
        ax = plot(tests)
        heights = np.concatenate([line.get_ydata() for line in ax.lines])
        assert len(heights) < most
        assert heights.max() == 400
    assert float(ax.get_title("left").split()[-1]) == pytest.approx(1, abs=0.01)
    assert plots.manhattan(tests[["neg_log10_p"]]).get_xlabel() == "Feature"
    with pytest.raises(ValueError, match="several responses"):
        plots.qq(tests.assign(response=tests.chromosome))
    plt.close("all")


@pytest.mark.parametrize("words", [["associate"], ["fit", "--credible-sets", "sets.tsv", "--report", "r.html"]])
def test_covariates_that_wait_on_disk_give_the_same_results(words, study, here, monkeypatch):
    def written():
        command(*words, "c.bed", *flags, "--out", "out.txt", "--force")
        return [path.read_text() for name in ("out.txt", "sets.tsv") for path in here.glob(name)]

    flags = ["--response", "t.tsv", "--column", "y", "--covariates", "age,case"]
    in_memory, reads, load = written(), [], Shelf._load
    monkeypatch.setattr("dtsright.cli.shelving.HELD_BYTES", 0)
    monkeypatch.setattr(Shelf, "_load", lambda *given: reads.append(1) or load(*given))
    assert written() == in_memory
    assert reads
    reads.clear()
    monkeypatch.setattr("dtsright.design.spill.tempfile", Mock(TemporaryFile=partial(open, "/dev/full", "w+b")))
    assert written() == in_memory  # on a full disk they stay in memory
    assert not reads
