"""A VCF reads as its VCF Zarr does."""

import gc
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import plink2, small_cohort, vcf_zarr

import dtsright
from dtsright import open_data
from dtsright.inputs.arrays.matrices import as_labelled

RECORDS = [
    ("1", 5, "a", "A", "C", ["0/1:0.9:0.1,0.9,0", "1|1:1.8:0,0.2,0.8", "./.:.:."]),
    ("1", 9, ".", "AT", "A", ["0/.:0.2:0.8,0.2,0", "0/0:0:1,0,0", "1/0:1:0,1,0"]),
    ("1", 12, "haploid", "G", "T", ["1:1:0,1", "0:0:1,0", "0/1:1:0,1,0"]),
]


@pytest.mark.parametrize("variable", [None, "DS", "GP"])
def test_each_field(here, variable):
    three = [("1", 20, "three", "A", "C,G", ["1/2:1,0.9:.", "0/2:0,1:.", "0/0:0,0:."])] * (variable != "GP")
    vcf_zarr("a.vcz", ["x", "y", "z"], [*RECORDS, *three], "GT:DS:GP")
    Path("b.vcf.gz").write_bytes(gzip.compress(Path("a.vcf").read_bytes().replace(b"\n", b"\r\n")))
    expected = open_data("a.vcz", variable=variable)
    for name in ("a.vcf", "b.vcf.gz"):
        found = open_data(name, variable=variable)
        np.testing.assert_allclose(found.X.values, expected.X.values, atol=1e-6)
        pd.testing.assert_frame_equal(*(as_labelled(each.X).features for each in (found, expected)))
        assert (found.samples.values.tolist(), found.X.attrs) == (["x", "y", "z"], expected.X.attrs)


def test_variants_without_the_field_are_counted(here):
    vcf_zarr("a.vcz", ["x", "y", "z"], RECORDS, "GT:DS:GP")
    Path("b.vcf").write_text(Path("a.vcf").read_text() + "1\t30\timputed\tA\tC\t.\t.\t.\tDS\t0.5\t1\t2\n")
    with pytest.warns(UserWarning, match="1 of the 4 variants in b.vcf lack the field GT"):
        assert np.isnan(open_data("b.vcf").X.values[:, 3]).all()


def test_a_fit_on_workers_resumes_and_leaves_no_copy(here, client, monkeypatch):
    monkeypatch.setattr("dtsright.inputs.formats.vcf.CHUNK_CALLS", 10_000)
    monkeypatch.setattr("tempfile.tempdir", str(copies := here / "copies"))
    copies.mkdir()
    (cohort := small_cohort()).write("a.bed")
    plink2("--bfile", "a", "--export", "vcf", "bgz", "--out", "a")
    plink2("--bfile", "a", "--export", "bcf", "--out", "a")
    np.testing.assert_array_equal(open_data("a.bcf").X.values, cohort.calls)
    estimator = dtsright.TSRightRegressor(client=client, checkpoint="kept")
    assert estimator.fit(open_data("a.vcf.gz").X, cohort.y).support_.tolist() == [3, 50]
    assert estimator.fit(open_data("a.vcf.gz").X, cohort.y).passes_ == 0
    gc.collect()
    assert list(copies.iterdir()) == []
    Path("cut.vcf.gz").write_bytes(Path("a.vcf.gz").read_bytes()[:-28])
    Path("cut.vcf").write_bytes(gzip.decompress(Path("a.vcf.gz").read_bytes())[:-300])
    Path("other.vcf").write_text("a,b\n1,2\n")
    for name, text in {
        "cut.vcf.gz": "last block",
        "cut.vcf": "the line after 2:680",
        "other.vcf": "is not VCF",
    }.items():
        with pytest.raises(ValueError, match=text):
            open_data(name)
    with pytest.raises(ValueError, match="has the fields GT, and DS is wanted"):
        open_data("a.vcf.gz", variable="DS")
    assert list(copies.iterdir()) == []
