"""Properties that hold for any table, format or coding of alleles."""

import os
import tempfile
from contextlib import chdir, contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
from genotypes import small_cohort, table
from helpers import as_zarr, needs
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dtsright import TSRightRegressor, open_data
from dtsright.inputs.text.layout import is_id_name

MORE = int(os.environ.get("DTSRIGHT_EXAMPLES", "1"))  # times the examples, for a longer search


def seeded(examples):
    return settings(
        max_examples=examples * MORE,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@contextmanager
def empty_directory():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


GENES = [
    "CELL",
    "EID",
    "ID1",
    "NAME",
    "SAMPLE",
    "MOUSE",
    "TOTAL",
    "MARCH1",
    "HLA-A",
    "p53 level",
    "a.b",
    "a;b",
    "é",
]
NAMES = st.sampled_from(GENES) | st.from_regex(r"[A-Za-z][A-Za-z0-9_]{0,6}", fullmatch=True).filter(
    lambda name: name != "y" and not is_id_name(name)
)
ID_FORMS = st.sampled_from(["s{}", "{}", "{:04}", "TCGA-{:02}-A", "{}_1", "mouse {}"])


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    names, rows = draw(st.lists(NAMES, min_size=2, max_size=6, unique_by=str.casefold)), draw(st.integers(8, 70))
    kinds = {
        "measured": lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-8, 9),
        "calls": lambda: rng.integers(0, 3, rows),
        "counts": lambda: rng.poisson(3000, rows),
        "gaps": lambda: np.where(rng.random(rows) < 0.2, np.nan, rng.random(rows)),
    }
    form = draw(ID_FORMS)
    index = pd.Index(
        [form.format(101 + row) for row in range(rows)], name=draw(st.sampled_from([None, "id", "sample"]))
    )
    return pd.DataFrame({name: kinds[draw(st.sampled_from(sorted(kinds)))]() for name in names}, index)


DIALECTS = st.sampled_from(
    [{"sep": ","}, {"sep": "\t"}, {"sep": ";", "decimal": ","}, {"sep": " ", "na_rep": "NA"}, {"quoting": 2}]
)


@seeded(150)
@given(frames(), DIALECTS, st.sampled_from(["t.csv", "t.txt.gz"]))
def test_a_table_from_pandas_reads_back_the_same(frame, dialect, name):
    if dialect.get("sep") == " ":
        frame.index.name = "id"
    with empty_directory():
        frame.to_csv(name, **dialect)
        data = open_data(name)
        assert data.features.values.tolist() == frame.columns.tolist()
        assert data.samples.values.tolist() == frame.index.tolist()
        np.testing.assert_array_equal(data.X, frame)
        beside = frame.iloc[::-1, :1].set_axis(["g"], axis=1).rename_axis("id")
        beside.to_csv("X.csv")
        joined = open_data("X.csv", covariate_file=name, covariates=frame.columns.tolist())
        np.testing.assert_array_equal(joined.covariates.values, frame[::-1])


C = small_cohort(203, 60)
EXPECTED = TSRightRegressor().fit(C.calls, C.y)


@needs("plink2")
@seeded(20)
@given(st.sampled_from([".bed", ".pgen", ".bgen", ".vcz", ".zarr", ".csv"]), st.integers(0, 2**16), st.integers(1, 59))
def test_one_cohort_gives_one_model(suffix, seed, cut):
    rng = np.random.default_rng(seed)
    with empty_directory():
        for number, columns in enumerate([slice(cut), slice(cut, None)]):
            part = C.take(rng.permutation(203), columns)
            if suffix == ".csv":
                pd.DataFrame(part.calls, part.samples.IID, part.variants.id).to_csv(f"part{number}.csv")
            else:
                part.write(f"part{number}{suffix}")
        order = rng.permutation(203)
        data = open_data(f"part*{suffix}", table("t.tsv", IID=C.samples.IID.values[order], trait=C.y[order]))
        np.testing.assert_allclose(TSRightRegressor().fit(data.X, data.y).coef_, EXPECTED.coef_, atol=1e-4)


@seeded(15)
@given(st.tuples(st.integers(20, 203), st.integers(5, 60)), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_every_chunking_gives_one_model(chunks, dtype, compressed):
    with empty_directory():
        X = as_zarr("X.zarr", C.calls.astype(dtype), chunks, compressors="auto" if compressed else None)
        np.testing.assert_allclose(TSRightRegressor().fit(X, C.y).coef_, EXPECTED.coef_, atol=1e-5)


SUBSETS = st.lists(st.booleans(), min_size=60, max_size=60).map(np.array)
ALLELES = st.lists(st.sampled_from(["AG", "GA", "CT", "TG", "AC", "CA"]), min_size=60, max_size=60)


@seeded(30)
@given(ALLELES, SUBSETS, SUBSETS, SUBSETS, st.booleans())
def test_any_recoding_of_alleles_gives_the_same_prediction(alleles, swapped, flipped, renamed, lower):
    cohort = C.changed(slice(None), ref=[pair[0] for pair in alleles], alt=[pair[1] for pair in alleles])
    other = cohort.swapped(swapped).changed(renamed, id=".")
    recoded = {
        name: other.variants[name].mask(flipped, other.variants[name].str.translate(str.maketrans("ACGT", "TGCA")))
        for name in ("ref", "alt")
    }
    other = replace(
        other,
        variants=other.variants.assign(**{name: each.str.lower() if lower else each for name, each in recoded.items()}),
    )
    with empty_directory():
        model = TSRightRegressor(40, shrinkage=0.5).fit(open_data(cohort.write("fit.bed")).X, C.y)
        np.testing.assert_allclose(
            model.predict(open_data(other.write("new.bed")).X), model.predict(C.calls), atol=1e-9
        )
