"""Each format, written by its own library."""

import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from bed_reader import to_bed
from helpers import command, needs, real_data
from numcodecs import Delta

from dtsright import TSRightRegressor, open_data
from dtsright.inputs.arrays.matrices import as_labelled

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:.*zarr v2 data")

RNG = np.random.default_rng(0)
GENOTYPES = pd.DataFrame(
    RNG.binomial(2, RNG.uniform(0.1, 0.5, 220), (300, 220)).astype(float),
    index=[f"{number:03}" for number in range(300)],
    columns=[f"rs{number}" for number in range(220)],
)
PHENOTYPES = pd.DataFrame({"sex": RNG.choice(["F", "M"], 300)}, index=GENOTYPES.index.rename("id"))
PHENOTYPES["trait"] = 2 * GENOTYPES.rs5 - 1.5 * GENOTYPES.rs200 + (PHENOTYPES.sex == "M") + RNG.standard_t(2, 300)
GENOTYPES = GENOTYPES.mask(RNG.random(GENOTYPES.shape) < 0.02)


def write_bed(path, table=GENOTYPES, alleles=("T", "C")):
    count = table.shape[1]
    properties = {
        "iid": table.index,
        "sid": table.columns,
        "chromosome": ["2"] * count,
        "bp_position": 100 + np.arange(count),
    }
    to_bed(path, np.array(table), properties | {"allele_1": [alleles[0]] * count, "allele_2": [alleles[1]] * count})


def write_vcf_zarr(path, samples=GENOTYPES.index, records=None):
    calls = {0: "0/0", 1: "0|1", 2: "1/1"}
    records = records or [
        f"2\t{100 + at}\t{name}\tC\tT\t.\t.\t.\tGT\t" + "\t".join(calls.get(call, "./.") for call in column)
        for at, (name, column) in enumerate(GENOTYPES.items())
    ]
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=2>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">',
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *samples]),
    ]
    path.with_suffix(".vcf").write_text("\n".join(header + records) + "\n")
    chunks = ["--variants-chunk-size", "100", "--samples-chunk-size", "128"]
    subprocess.run(
        [sys.executable, "-m", "bio2zarr", "vcf2zarr", "convert", "-Q", *chunks, path.with_suffix(".vcf"), path],
        check=True,
    )


def write_gct(path):
    table = GENOTYPES.T.rename_axis("Name")
    table.insert(0, "Description", "na")
    path.write_text("#1.2\n220\t300\n" + table.to_csv(sep="\t"))


def annotated(make=np.asarray):
    return anndata.AnnData(make(GENOTYPES.to_numpy()), PHENOTYPES.copy(), pd.DataFrame(index=GENOTYPES.columns))


def write_xarray(path, zarr_format, **encoding):
    array = xr.DataArray(GENOTYPES.T, dims=("marker_name", "animal"), name="dosage")
    array.to_dataset().to_zarr(path, zarr_format=zarr_format, encoding={"dosage": {"chunks": (100, 128), **encoding}})


WRITERS = {
    "a.csv": GENOTYPES.to_csv,
    "a.tsv.gz": lambda path: GENOTYPES.T.to_csv(path, sep="\t", na_rep="NA"),
    "a.gct": write_gct,
    "a.parquet": lambda path: GENOTYPES.to_parquet(path, row_group_size=100),
    "b.PARQUET": lambda path: GENOTYPES.T.reset_index().to_parquet(path),
    "a.bed": write_bed,
    "a.vcz": write_vcf_zarr,
    "dense.h5ad": lambda path: annotated().write_h5ad(path, compression="gzip"),
    "csr.h5ad": lambda path: annotated(scipy.sparse.csr_matrix).write_h5ad(path),
    "dense.zarr": lambda path: annotated().write_zarr(path),
    "csc.zarr": lambda path: annotated(scipy.sparse.csc_matrix).write_zarr(path),
    "packed2.zarr": lambda path: write_xarray(path, 2, dtype="int16", scale_factor=0.25, add_offset=1, _FillValue=-99),
    "marked3.zarr": lambda path: write_xarray(path, 3, dtype="int8", _FillValue=-1),
    "float3.zarr": lambda path: write_xarray(path, 3, _FillValue=-9999.0),
}


@pytest.fixture
def phenotypes(tmp_path):
    PHENOTYPES.sample(frac=0.9, random_state=0).to_csv(tmp_path / "phenotypes.csv")
    return tmp_path / "phenotypes.csv"


def fitted(data, **settings):
    return TSRightRegressor(**settings).fit(data.X, data.y, covariates=data.get("covariates"))


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_model(name, phenotypes, tmp_path, client):
    WRITERS[name](tmp_path / name)
    kept = PHENOTYPES.sample(frac=0.9, random_state=0).sort_index()
    expected = TSRightRegressor().fit(GENOTYPES.loc[kept.index], kept.trait, covariates=kept.sex)
    data = open_data(tmp_path / name, phenotypes, "trait", ["sex"])
    np.testing.assert_array_equal(data.X, GENOTYPES.loc[kept.index])
    command(
        "convert",
        tmp_path / name,
        tmp_path / "ours.zarr",
        "--response",
        phenotypes,
        "--column",
        "trait",
        "--covariates",
        "sex",
    )
    for model in (fitted(data, client=client), fitted(open_data(tmp_path / "ours.zarr"))):
        assert model.summary().feature.tolist() == ["rs5", "rs200", "sex=M"]
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    assert zarr.open_array(tmp_path / "ours.zarr" / "X", mode="r").dtype == np.int8
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "ours.zarr").X, data.X)


def test_haploid_multiallelic_partly_missing_and_dosages(tmp_path):
    records = [
        "2\t1\t.\tA\tC,G\t.\t.\t.\tGT:DS\t1/2:0.9,1\t0/2:0,1\t./1:.",
        "2\t2\tx\tA\tT\t.\t.\t.\tGT:DS\t1:0.75\t0:0\t.:.",
    ]
    write_vcf_zarr(tmp_path / "a.vcz", ["a", "b", "c"], records)
    data = open_data(tmp_path / "a.vcz")
    np.testing.assert_array_equal(data.X, [[2, 1], [1, 0], [np.nan, np.nan]])
    assert data.features.values.tolist() == ["2:1:A:C,G", "x"]
    np.testing.assert_allclose(
        open_data(tmp_path / "a.vcz", variable="DS").X, [[1.9, 0.75], [1, 0], [np.nan, np.nan]], rtol=1e-6
    )
    np.testing.assert_array_equal(open_data(tmp_path / "a.vcf").X, data.X)


def test_anndata_layers_and_obs(tmp_path):
    cells = annotated()
    cells.layers["twice"] = scipy.sparse.csr_matrix(2 * cells.X)
    cells.write_h5ad(tmp_path / "a.h5ad")
    once, twice = (
        fitted(open_data(tmp_path / "a.h5ad", column="trait", covariates="sex", variable=name))
        for name in (None, "twice")
    )
    np.testing.assert_allclose(once.coef_, 2 * twice.coef_, atol=1e-8)
    assert once.covariate_coef_["sex=M"] == pytest.approx(1, abs=0.4)


def test_excel_phenotypes(tmp_path):
    write_bed(tmp_path / "a.bed")
    PHENOTYPES.to_excel(tmp_path / "p.XLSX", startrow=2, engine="openpyxl")
    np.testing.assert_allclose(open_data(tmp_path / "a", tmp_path / "p.XLSX", "trait").y, PHENOTYPES.trait)


def test_a_bare_group_and_a_fill_value_of_zero(tmp_path):
    group = zarr.create_group(tmp_path / "a", zarr_format=2)
    group.create_array("X", data=np.eye(4, dtype="i1"), fill_value=0)
    group.create_array("y", data=np.arange(4.0))
    for dims in (None, ["samples", "features"]):
        if dims:
            group["X"].attrs["_ARRAY_DIMENSIONS"], group["y"].attrs["_ARRAY_DIMENSIONS"] = dims, dims[:1]
        data = open_data(tmp_path / "a")
        np.testing.assert_array_equal(data.X, np.eye(4))
        np.testing.assert_array_equal(data.y, np.arange(4))


def test_zeros_that_xarray_has_masked_get_a_warning(tmp_path):
    group = zarr.create_group(tmp_path, zarr_format=2)
    group.create_array("X", data=np.eye(4, dtype="i1"), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["i", "j"]})
    with pytest.warns(UserWarning, match="every 0 in X"):
        as_labelled(xr.open_zarr(tmp_path, consolidated=False).X)


def test_zarr_filters_and_stale_consolidated_metadata(tmp_path):
    values = np.arange(24, dtype="i4").reshape(6, 4)
    group = zarr.create_group(tmp_path, zarr_format=2)
    array = group.create_array("X", data=values[:4], chunks=(2, 4), filters=[Delta("i4")], compressors=None)
    zarr.consolidate_metadata(tmp_path)
    array.append(values[4:])
    np.testing.assert_array_equal(open_data(tmp_path).X, values)


@pytest.mark.parametrize("array", ["X/data", "obs/trait"])
def test_a_missing_chunk_of_sparse_anndata(array, tmp_path, client):
    cells = annotated()
    cells.X = scipy.sparse.csr_matrix(cells.X)
    cells.write_zarr(tmp_path)
    min(path for path in (tmp_path / array).rglob("[0-9]*") if path.is_file()).unlink()

    def fit(strict):
        data = open_data(tmp_path, column="trait", strict=strict)
        return TSRightRegressor(client=client).fit(data.X, np.arange(len(data.y)) % 7)

    with pytest.warns(UserWarning, match=f"1 missing chunk.*{array}"):
        fit(strict=False)
    with pytest.raises(OSError, match=f"{array}.* is missing"):
        fit(strict=True)


def test_the_lazy_array_slices_like_any_other_and_untouched_keeps_its_reader(tmp_path):
    write_bed(tmp_path / "a.bed")
    X = open_data(tmp_path / "a.bed").X
    for key in (np.s_[::7, 3], np.s_[::-1, [9, 2]], np.s_[5:9, 100:]):
        np.testing.assert_array_equal(X[key], GENOTYPES.to_numpy()[key])
    assert as_labelled(X).matrix.dtype == np.int8


def test_filters(tmp_path):
    write_bed(tmp_path / "a.bed")
    (tmp_path / "keep.txt").write_text("".join(f"0 {name}\n" for name in GENOTYPES.index[::2]))
    data = open_data(tmp_path / "a.bed", keep=tmp_path / "keep.txt", min_maf=0.25, max_missing=0.02)
    half = GENOTYPES[::2]
    expected = half.loc[:, (half.mean() / 2).between(0.25, 0.75) & (half.isna().mean() <= 0.02)]
    assert data.features.values.tolist() == expected.columns.tolist()
    np.testing.assert_array_equal(data.X, expected)


def test_prediction_matches_ids_and_alleles(phenotypes, tmp_path):
    write_bed(tmp_path / "a.bed")
    model = fitted(open_data(tmp_path / "a.bed", phenotypes, "trait"))
    assert model.summary().iloc[0][["chromosome", "position", "effect_allele"]].tolist() == ["2", 105, "T"]
    write_bed(tmp_path / "swapped.bed", 2 - GENOTYPES[["rs200", "rs0", "rs5"]], ("C", "T"))
    np.testing.assert_allclose(model.predict(open_data(tmp_path / "swapped.bed").X), model.predict(GENOTYPES))
    write_bed(tmp_path / "strand.bed", GENOTYPES, ("A", "G"))
    np.testing.assert_allclose(model.predict(open_data(tmp_path / "strand.bed").X), model.predict(GENOTYPES))


@needs("plink1.9")
@pytest.mark.parametrize("columns", [[], ["1", "2", "3", "header"]])
def test_plink_computes_the_same_scores(columns, tmp_path):
    write_bed(tmp_path / "a.bed")
    X = open_data(tmp_path / "a.bed").X
    model = TSRightRegressor(6).fit(X, PHENOTYPES.trait)
    model.save_scores(tmp_path / "weights.tsv")
    subprocess.run(
        ["plink1.9", "--bfile", "a", "--score", "weights.tsv", *columns, "sum", "--silent"], cwd=tmp_path, check=True
    )
    assert np.ptp(pd.read_csv(tmp_path / "plink.profile", sep=r"\s+").SCORESUM - model.predict(X)) < 1e-4


@pytest.mark.parametrize("name", ["a.bed", "a.gct", "a.parquet", "dense.h5ad"])
def test_truncated_files(name, tmp_path):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: content.rindex(b"\n", 0, -2) + 1] if name == "a.gct" else content[:-1000])
    with pytest.raises((ValueError, OSError), match="truncated"):
        open_data(tmp_path / name)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    (tmp_path / "a.pgen").touch()
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[pgen\]"'):
        open_data(tmp_path / "a.pgen")


def test_linifanib_by_way_of_a_store_and_two_workers(tmp_path):
    table = ["--response", real_data("gdsc/ic50.csv"), "--column", "GDSC:277"]
    command("convert", real_data("gdsc/methylation.csv"), tmp_path / "a.zarr", *table)
    output = command("fit", tmp_path / "a.zarr", "--workers", 2, "--sparsity", 5, "--out", tmp_path / "model.json")
    assert "5 of 808 features from 524 samples" in output
    assert any(name in output for name in open_data(tmp_path / "a.zarr").features.values)


def test_mouse_cd8_on_chromosome_17_from_plink_and_vcf_zarr(tmp_path):
    bed = real_data("mouse/mouse_hs1940.bed")
    subprocess.run(
        [sys.executable, "-m", "bio2zarr", "plink2zarr", "convert", "-Q", bed.with_suffix(""), tmp_path / "a.vcz"],
        check=True,
    )
    sources = {
        "bed": [bed.parent],
        "position": [bed, "--response", bed.with_suffix(".pheno.txt"), "--column", 1, "--by-position"],
        # The .fam file's extra columns make bio2zarr take the wrong one for ids.
        "vcz": [tmp_path / "a.vcz", "--response", bed.with_suffix(".fam"), "--by-position"],
    }
    tables = []
    for name, source in sources.items():
        command(
            "fit",
            *source,
            "--covariates",
            "sex",
            "--out",
            tmp_path / f"{name}.json",
            "--summary",
            tmp_path / f"{name}.tsv",
        )
        tables.append(pd.read_csv(tmp_path / f"{name}.tsv", sep="\t"))
        np.testing.assert_allclose(tables[-1].coefficient, tables[0].coefficient, atol=1e-4)
    strongest = tables[0].loc[(tables[0].coefficient / tables[0].std_error).abs().idxmax()]
    assert strongest.chromosome == 17
    assert 33e6 < strongest.position < 36e6
