"""Genotypes read in place: every format, in one file or several, packed or not."""

import glob
import logging
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import plink2, small_cohort, table
from helpers import command, needs

import dtsright
from dtsright import TSRightRegressor, open_data
from dtsright.inputs.formats.plink import BedMatrix
from dtsright.progress import reporting_to

pytestmark = [pytest.mark.usefixtures("here"), needs("plink2")]
C = small_cohort(p=240)
FORMATS = [".bed", ".pgen", ".bgen", ".vcz"]
EXPECTED = TSRightRegressor().fit(C.calls[::2], C.y[::2])


def by_chromosome(suffix):
    """chr2, chr10 and chr11, each with its samples in an order of its own."""
    rng = np.random.default_rng(0)
    for number, columns in zip((2, 10, 11), np.split(np.arange(240), [30, 130]), strict=True):
        part = C.take(rng.permutation(401) if number > 2 else slice(None), columns)
        part.changed(slice(None), chromosome=str(number)).write(f"chr{number}{suffix}")
        if suffix != ".bed":
            for path in Path().glob(f"chr{number}.[bf][eia][dm]"):
                path.unlink()
    return f"chr*{suffix}"


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("several", [False, True])
@pytest.mark.parametrize("packed", [False, True])
def test_every_format_gives_the_same_model(suffix, several, packed, request, client):
    if packed:
        request.getfixturevalue("large")
    source = by_chromosome(suffix) if several else C.write(f"a{suffix}")
    data = open_data(source, table("t.txt", **C.samples[::2], t=C.y[::2]), min_maf=0.01, max_missing=0.5)
    np.testing.assert_array_equal(data.X, C.calls[::2])
    model = TSRightRegressor(client=None if packed else client).fit(data.X, data.y)
    np.testing.assert_allclose(model.coef_, EXPECTED.coef_, atol=1e-6)
    np.testing.assert_allclose(model.predict(open_data(source).X), EXPECTED.predict(C.calls), atol=1e-6)


@pytest.mark.usefixtures("large")
def test_packed_filters_count_the_kept_samples():
    half = pd.DataFrame(C.calls[::2])
    expected = (half.mean() / 2).between(0.3, 0.7) & (half.isna().mean() <= 0.02)
    data = open_data(C.write("a.bed"), keep=C.samples.IID[::2], min_maf=0.3, max_missing=0.02)
    assert data.features.values.tolist() == C.variants.id[expected].tolist()


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("name", ["d.bgen", "d.pgen", "z.pgen"])
def test_dosages(name):
    from bgen import BgenWriter

    dosages = np.nan_to_num(C.calls)
    dosages[:, 40:60] = np.abs(dosages[:, 40:60] - 0.2)
    dosages[0] = np.nan
    with BgenWriter("d.bgen", 401, list(C.samples.IID)) as writer:
        for v, column in zip(C.variants.itertuples(), dosages.T, strict=True):
            chances = np.column_stack([(column - 1).clip(0), 1 - np.abs(column - 1), (1 - column).clip(0)])
            writer.add_variant(v.id, v.id, v.chromosome, v.position, [v.alt, v.ref], chances, bit_depth=16)
    for stem, options in (("d", []), ("z", ["vzs"])):
        plink2("--bgen", "d.bgen", "ref-last", "--make-pgen", *options, "--out", stem)
    X = open_data(name).X
    np.testing.assert_allclose(X, dosages, atol=1e-3)
    model, expected = (TSRightRegressor().fit(values, C.y) for values in (X, dosages))
    np.testing.assert_allclose(model.predict(X), expected.predict(dosages), atol=1e-3)


def test_a_site_with_several_alleles_counts_all_but_the_reference():
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\tc\n"
    Path("a.vcf").write_text(header + "1\t5\tx\tA\tC,G\t.\t.\t.\tGT\t1/2\t0/2\t./.\n")
    plink2("--vcf", "a.vcf", "--make-pgen", "--out", "a")
    np.testing.assert_array_equal(open_data("a.pgen").X[:, 0], [2, 1, np.nan])


def test_extract_reads_only_the_listed_variants(monkeypatch):
    Path("list.txt").write_text("v50\nv3\nv200\nabsent\n")
    data, read, real = open_data(C.write("a.bed"), extract="list.txt"), set(), BedMatrix.calls
    monkeypatch.setattr(
        BedMatrix, "calls", lambda self, rows, columns: read.update(np.r_[columns]) or real(self, rows, columns)
    )
    assert TSRightRegressor().fit(data.X, C.y).summary().feature.tolist() == ["v3", "v50"]
    assert read == {3, 50, 200}
    with pytest.raises(ValueError, match="None of the features"):
        open_data("a.bed", extract=["absent"])


def test_the_command_takes_a_pattern_or_what_the_shell_made_of_it():
    pattern, traits = by_chromosome(".bed"), table("t.txt", **C.samples, t=C.y)
    for source in ([pattern], ["chr*"], sorted(glob.glob(pattern))):
        command("fit", *source, "--response", traits, "--force")
        assert dtsright.load("model.json").support_.tolist() == [3, 50]
    command("predict", "model.json", "chr2.bed", "chr10.bed")
    assert "also an input" in command("fit", pattern, "--out", "chr10.bim", "--force", fails=True)
    assert "would not speed up" in command("inspect", pattern)


def test_files_that_do_not_go_together():
    by_chromosome(".bed")
    C.take(slice(400)).write("chr12.bed")
    for message, source in {
        "samples of chr12.bed differ.*s400": "chr*.bed",
        "different formats": ["chr2.bed", C.write("other.pgen")],
        "named twice": ["chr2.bed", "chr2.bed"],
        "No file matches": "chrom*.bed",
    }.items():
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            open_data(source)


@pytest.mark.parametrize("name", ["a.bed", "a.bim", "a.pgen", "a.pvar", "a.psam", "a.bgen", "a.sample"])
def test_a_truncated_file_is_named(name):
    source = C.write({"a.bim": "a.bed", "a.pvar": "a.pgen", "a.psam": "a.pgen", "a.sample": "a.bgen"}.get(name, name))
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[:-20] if name == str(source) else content[: content.rindex(b"\n", 0, -2) + 1])
    with pytest.raises((ValueError, OSError), match="truncated") as error:
        open_data(source)
    assert Path(name).suffix in str(error.value)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("suffix", FORMATS[:3])
@pytest.mark.parametrize("replaced", [False, True])
def test_a_file_that_changes_during_a_fit(suffix, replaced):
    X = open_data(path := C.write(f"a{suffix}")).X

    def change(progress):
        if (progress.sweep, progress.done) == (2, 0) and replaced:
            os.replace(shutil.copy2(path, "copy"), path)  # of the same date and size
        elif progress.sweep == 2:
            os.truncate(path, 500)

    with reporting_to(change), pytest.raises(OSError, match="has changed"):
        TSRightRegressor().fit(X, C.y)


@pytest.mark.parametrize("name", ["a.pgen", "a.bgen"])
def test_a_males_x_counts_as_in_plink(name):
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\tc\n"
    Path("a.vcf").write_text(header + "X\t9000000\tx\tA\tC\t.\t.\t.\tGT\t1\t0\t0/1\n")
    Path("sex.txt").write_text("#IID\tSEX\na\t1\nb\t1\nc\t2\n")
    plink2("--vcf", "a.vcf", "--update-sex", "sex.txt", "--make-pgen", "--out", "a")
    plink2("--pfile", "a", "--export", "bgen-1.2", "--out", "a")
    np.testing.assert_array_equal(open_data(name).X[:, 0], [2, 0, 1])


def test_reading_a_bgen_leaves_the_root_logger_alone(monkeypatch):
    path = C.write("a.bgen")
    monkeypatch.setattr(logging.root, "handlers", [])
    np.testing.assert_allclose(open_data(path).X, C.calls, atol=0.01)
    assert logging.root.handlers == []
