"""Lists of samples and features, and the filter on allele counts, against plink2's."""

from pathlib import Path

import pandas as pd
import pytest
from genotypes import plink2, small_cohort
from helpers import command, needs

from dtsright import open_data

C = small_cohort()


@pytest.fixture(autouse=True)
def files(here):
    C.write("a.bed")
    C.samples[5:300:2].to_csv("samples", sep="\t", index=False)
    Path("ids").write_text("v3\nv40 v41\n")
    Path("ranges").write_text("1 110 130 first\nchr2 500 520 second\n2 510 600 third\n")
    Path("ranges.bed").write_text("chr1\t110\t130\n")


@needs("plink2")
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"remove": "samples", "min_mac": 170}, "--remove samples --mac 170"),
        ({"exclude": "ids"}, "--exclude ids"),
        ({"exclude": "ranges"}, "--exclude bed1 ranges"),
        ({"extract": "ranges", "exclude": ["v3", "v40", "v41"]}, "--extract bed1 ranges --exclude ids"),
        ({"extract": "ranges.bed"}, "--extract bed0 ranges.bed"),
        ({"extract": "chr1:1.1e+02-130"}, "--chr 1 --from-bp 110 --to-bp 130"),
    ],
)
def test_filters_keep_what_plink_keeps(ours, theirs):
    plink2("--bfile", "a", *theirs.split(), "--make-bed", "--out", "b")
    found, expected = open_data("a.bed", **ours), open_data("b.bed")
    assert found.X.size < C.calls.size
    pd.testing.assert_frame_equal(found.X.to_pandas(), expected.X.to_pandas())


def test_another_cohorts_variants_are_those_that_predict_would_find():
    other = C.take(columns=slice(10, 20)).changed(0, id="renamed").changed(1, ref="C", alt="T").changed(2, alt="C")
    other.write("b.bed")
    assert open_data("a.bed", extract="b*.bim").features.values.tolist() == [f"v{j}" for j in range(10, 20) if j != 12]


@pytest.mark.parametrize("text", ["IID FID\ns5 f1\n", "#IID SEX\ns5 1\n"])
def test_a_header_says_where_the_ids_are(text):
    Path("samples").write_text(text)
    assert set(C.samples.IID) - set(open_data("a.bed", remove="samples").samples.values) == {"s5"}


def test_lists_that_do_nothing_or_too_much():
    said = command("convert", "a.bed", "s", "--exclude", "7:1-9", "--exclude", "8:1-9", "--remove", "ids")
    assert "None of the features to exclude" in said
    assert "to remove has 0 of the 401" in said
    with pytest.raises(ValueError, match="No feature is left"):
        open_data("a.bed", exclude=["1:1-999", "2:1-999"])
    with pytest.raises(ValueError, match="ends before it starts"):
        open_data("a.bed", exclude="1:900-100")
    Path("ranges").write_text("CHR FROM TO\n1 110 130\n2 500 1.700\n")
    with pytest.raises(ValueError, match=r"'2 500 1\.700' is not one"):
        open_data("a.bed", exclude="ranges")
    pd.DataFrame(C.calls).add_prefix("v").rename(index="s{}".format).to_csv("t.csv")
    with pytest.raises(ValueError, match="no positions"):
        open_data("t.csv", exclude="ranges")
