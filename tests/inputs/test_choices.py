"""Which array is X, which column is y, and which are the covariates: nothing is chosen wrongly in silence."""

import gzip
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from genotypes import plink2, small_cohort, table, vcf_zarr
from helpers import command, needs
from scipy import sparse

from dtsright import TSRightRegressor, load, open_data

pytestmark = pytest.mark.usefixtures("here")
C = small_cohort(gaps=0)
IDS = C.samples.IID.tolist()
AGE, PCS = np.linspace(40, 70, 401).round(2), np.random.default_rng(1).normal(size=(3, 401)).round(4)


def cells(X=C.calls, **obs):
    data = anndata.AnnData(X, pd.DataFrame(obs, IDS), pd.DataFrame(index=C.variants.id.tolist()))
    data.layers["scaled"] = (C.calls - 1) / 10
    data.write_h5ad("cells.h5ad")
    return data


def predictions(path="predictions.tsv"):
    return pd.read_csv(path, sep="\t")


def test_a_model_remembers_its_layer():
    data = cells(score=C.y)
    command("convert", "cells.h5ad", "cells.zarr", "--variable", "scaled", "--column", "score")
    command("fit", "cells.zarr")
    expected = load("model.json").predict(data.layers["scaled"])
    command("predict", "model.json", "cells.h5ad")
    np.testing.assert_allclose(predictions().prediction, expected)
    np.testing.assert_allclose(load("model.json").predict(data), expected)
    with pytest.warns(UserWarning, match="fitted on 'scaled'"):
        load("model.json").predict(open_data("cells.h5ad").X)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("backed", [None, "r"])
def test_anndata_as_x(kind, backed):
    cells(kind(C.calls), score=C.y)
    data, expected = anndata.read_h5ad("cells.h5ad", backed), TSRightRegressor().fit(C.calls, C.y)
    model = TSRightRegressor().fit(data, data.obs["score"])
    assert model.summary().feature.tolist() == ["v3", "v50"]
    np.testing.assert_allclose(model.predict(data.X), expected.predict(C.calls))
    np.testing.assert_allclose(model.predict(data[10:20]), expected.predict(C.calls[10:20]))


def test_fields_of_a_vcf():
    two = ["0/1:0.9:0.2,0.7,0.1:3,4", "1/1:1.8:0,0.2,0.8:0,9", "./.:.:.:.", "1:0.7:0.3,0.7:0,2"]
    three = ["1/2:0.7,0.8:0.1,0.1,0.1,0.2,0.4,0.1:0,1,1"] * 4
    records = [("1", 1, "a", "G", "A", two), ("1", 2, "b", "G", "A,T", three)]
    source = vcf_zarr("a.vcz", list("pqrs"), records, "GT:DS:GP:AD")
    for field in ("DS", "GP"):
        expected = [[0.9, 1.8, np.nan, 0.7], [1.5] * 4]
        np.testing.assert_allclose(open_data(source, variable=field).X.T, expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"AD .* not dosages"):
        open_data(source, variable="AD")
    phred = vcf_zarr("b.vcz", ["p"], [("1", 1, "a", "G", "A", ["0/0:0,30,60"])], "GT:GP")
    with pytest.raises(ValueError, match="Phred"):
        open_data(phred, variable="GP").X.compute()


def test_a_ped_file_is_refused_with_the_cure():
    Path("a.ped").write_text("f s 0 0 1 2 1 2 2 2\n" * 9)
    assert "--pedmap" in command("fit", "a.ped", fails=True)


def test_a_coordinate_is_no_response():
    cells(score=C.y, x=PCS[0], y=PCS[1], features=PCS[2])
    assert "no response" in command("fit", "cells.h5ad", fails=True)
    assert "'y'" in command("convert", "cells.h5ad", "a.zarr", "--column", "score", "--covariates", "x,y", fails=True)
    command("convert", "cells.h5ad", "a.zarr", "--column", "score", "--covariates", "features")
    np.testing.assert_allclose(open_data("a.zarr").covariates.values[:, 0], PCS[2])


def test_the_fam_file_never_stands_in_for_a_named_table():
    source = type(C)(C.calls, C.samples.assign(pheno=AGE), C.variants, C.y).write("a.bed")
    both = table("t.tsv", IID=IDS, ldl=C.y)
    arguments = "--response", both, "--covariate-file", both, "--columns", "all", "--out", "models"
    assert "no column left" in command("fit", source, *arguments, fails=True)
    assert "also 'ldl'" in command("fit", source, "--response", table("u.tsv", IID=IDS, ldl=C.y, phenotype=AGE))
    assert "no response" in command("fit", source, "--covariates", "phenotype", "--force", fails=True)


@pytest.mark.parametrize("method", ["refit", "paper"])
def test_a_constant_response_is_refused(method):
    traits = table("t.tsv", id=IDS, ldl=3.5)
    assert "constant, at 3.5" in command("fit", C.write("a.bed"), "--response", traits, "--method", method, fails=True)


@pytest.mark.parametrize("codes", [(-3, -1), (9,), (99,)])
def test_codes_for_unknown_are_named(codes):
    y = (C.y > 0).astype(int)
    y[:20] = np.resize(codes, 20)
    with pytest.warns(UserWarning, match=f"20 rows have {', '.join(map(str, codes))}"):
        TSRightRegressor().fit(C.calls, y)


@pytest.mark.filterwarnings("default")
def test_all_columns_pass_over_text_and_one_sexs_trait_stops_no_prediction():
    sex = np.resize(["F", "M"], 401)
    traits = table(
        "t.tsv", IID=IDS, sex=sex, town=np.resize(list("abc"), 401), ldl=C.y, psa=np.where(sex == "M", C.y, np.nan)
    )
    data = C.write("a.bed"), "--response", traits
    assert "town" in command("fit", *data, "--columns", "all", "--covariates", "sex", "--out", "models")
    assert "201 samples get no prediction" in command("predict", "models", *data)
    assert predictions().ldl.notna().all()
    assert predictions().psa.isna().tolist() == (sex == "F").tolist()


def test_several_covariate_files_and_ranges(caplog):
    source, ages = C.write("a.bed"), table("age.tsv", IID=IDS[5:], age=AGE[5:])
    pd.DataFrame(PCS, pd.Index(["PC1", "PC2", "PC3"], name="id"), IDS).to_csv("across.tsv", sep="\t")
    data = open_data(source, covariate_file=["across.tsv", ages])
    assert data.covariate.values.tolist() == ["PC1", "PC2", "PC3", "age"]
    np.testing.assert_allclose(data.covariates.values[5:].T, [*PCS[:, 5:], AGE[5:]])
    assert "5 samples are not in age.tsv" in caplog.text
    data = open_data(source, covariates="PC2-PC3", covariate_file=["across.tsv", ages])
    assert data.covariate.values.tolist() == ["PC2", "PC3"]
    assert "age.tsv is not used" in caplog.text
    literal = table("d.tsv", IID=IDS, d1=PCS[0], d2=PCS[1], **{"d1-d2": PCS[0] - PCS[1]})
    assert open_data(source, covariates="d1-d2", covariate_file=literal).covariate.values.tolist() == ["d1-d2"]
    with pytest.raises(ValueError, match="both have a column 'age'"):
        open_data(source, covariate_file=[ages, table("other.tsv", IID=IDS, age=AGE + 1)])


def test_no_repeated_option_drops_a_value_in_silence():
    traits = table("t.tsv", IID=IDS, ldl=C.y, hdl=-C.y, age=AGE, PC1=PCS[0])
    lists = [table(f"{n}.txt", header=False, id=IDS[100 * n : 100 * n + 100]) for n in (0, 1)]
    repeated = "--covariates", "age", "--covariates", "PC1", "--column", "hdl", "--column=ldl"
    said = command("fit", C.write("a.bed"), "--response", traits, *repeated, "--keep", lists[0], "--keep", lists[1])
    assert "only the last, ldl" in said
    assert "from 200 samples" in said
    assert load("model.json").covariate_coef_.index.tolist() == ["age", "PC1"]


@needs("plink2")
def test_unknown_sex_and_category_in_plinks_files():
    sex, site = np.resize([1, 2, 0], 401), np.resize(["a", "NONE", "b", "b"], 401)
    expected = np.where(sex, sex, np.nan)
    C.write("a.pgen"), C.write("b.bgen")
    table("a.psam", **{"#IID": IDS, "SEX": sex, "SITE": site})
    rows = "".join(f"{f} {i} 0 {s}\n" for f, i, s in zip(C.samples.FID, IDS, sex, strict=True))
    Path("b.sample").write_text(f"ID_1 ID_2 missing sex\n0 0 0 D\n{rows}")
    for source in ("a.pgen", "b.bgen"):
        np.testing.assert_array_equal(open_data(source, covariates="sex").covariates.values[:, 0], expected)
    assert pd.isna(open_data("a.pgen", covariates="SITE").covariates.values[:, 0]).tolist() == (site == "NONE").tolist()


def test_dates_are_read_when_the_column_settles_their_order():
    dates = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(401), "D"))
    expected = TSRightRegressor().fit(C.calls, C.y, covariates={"day": dates}).covariate_coef_
    for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"):
        model = TSRightRegressor().fit(C.calls, C.y, covariates={"day": dates.dt.strftime(form)})
        pd.testing.assert_series_equal(model.covariate_coef_, expected)
    with pytest.raises(ValueError, match="told apart"):
        model.predict(C.calls[:5], {"day": dates.dt.strftime(form)[:5]})


def test_a_level_of_one_sample_is_named():
    with pytest.warns(UserWarning, match="one or two samples: 'Mael'"):
        TSRightRegressor().fit(C.calls, C.y, covariates={"sex": ["Mael", *["Male", "Female"] * 200]})


@needs("plink2")
def test_files_as_they_come():
    source = C.write("b.bgen")
    Path("b.sample").rename("app.sample")
    assert open_data(source, sample_file="app.sample").samples.values.tolist() == IDS
    plink2("--bfile", "b", "--make-pgen", "--out", "c")
    Path("c.pvar").write_text(Path("c.pvar").read_text().replace("\tG\t", "  G ").replace("\n", " \n"))
    np.testing.assert_array_equal(open_data("c.pgen").X, C.calls)
    assert set(open_data("c.pgen").effect_allele.values) == {"A"}


def test_a_pgen_with_its_header_apart():
    import pgenlib

    with pgenlib.PgenWriter(b"a.pgen", 401, variant_ct=60, nonref_flags=False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(C.calls.T, np.int8))
    whole = Path("a.pgen").read_bytes()
    start = int.from_bytes(whole[12:20], "little")
    Path("a.pgen.pgi").write_bytes(whole[:2] + b"\x30" + whole[3:12] + (3).to_bytes(8, "little") + whole[20:start])
    Path("a.pgen").write_bytes(whole[:2] + b"\x20" + whole[start:])
    C.write("a.bed")
    np.testing.assert_array_equal(open_data("a.pgen").X, C.calls)
    Path("a.pgen.pgi").unlink()
    with pytest.raises(FileNotFoundError, match="pgi is missing"):
        open_data("a.pgen")


def test_files_need_to_share_only_the_kept_samples():
    C.take(columns=slice(30)).write("chr1.bed"), C.take(np.arange(390)[::-1], slice(30, 60)).write("chrX.bed")
    with pytest.raises(ValueError, match="--keep"):
        open_data("chr*.bed")
    np.testing.assert_array_equal(open_data("chr*.bed", keep=IDS[:380]).X, C.calls[:380])


def test_outputs_that_end_in_gz_are_gzipped():
    source = C.write("a.bed")
    command(
        "fit", source, "--response", table("t.tsv", IID=IDS, ldl=C.y), "--out", "m.json.gz", "--summary", "s.csv.gz"
    )
    command("predict", "m.json.gz", source, "--out", "p.tsv.gz")
    assert gzip.decompress(Path("s.csv.gz").read_bytes()).startswith(b"feature,coefficient")
    np.testing.assert_allclose(predictions("p.tsv.gz").prediction, load("m.json.gz").predict(C.calls))


def test_an_output_that_cannot_be_written_is_refused_before_the_fit():
    said = command("fit", "never-opened.bed", "--summary", "x" * 250, fails=True)
    assert "Cannot write" in said
