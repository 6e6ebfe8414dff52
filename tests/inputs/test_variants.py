"""Which feature is which."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from genotypes import plink2, small_cohort, vcf_zarr
from helpers import command, needs

from dtsright import TSRightRegressor, open_data
from dtsright.inputs.arrays.matrices import as_labelled

pytestmark = pytest.mark.usefixtures("here")
C = small_cohort()
FORMATS = [".bed", ".pgen", ".bgen", ".vcz", ".zarr"]


def fitted(cohort, name="fit.bed", **options):
    return TSRightRegressor().fit(open_data(cohort.write(name, **options)).X, cohort.y)


def predicted(model, cohort, name="new.bed", **options):
    return model.predict(open_data(cohort.write(name, **options)).X)


@needs("plink2")
@pytest.mark.parametrize(("seed", "formats"), list(enumerate(product(FORMATS, FORMATS))))
def test_rearranged_cohorts_get_the_same_predictions_or_an_error(seed, formats):
    rng = np.random.default_rng(seed)
    cohort = (
        C.changed(rng.random(60) < 0.3, id=".")
        .changed(rng.random(60) < 0.2, id="twice")
        .changed(4, position=130, alt="T")
    )
    model = fitted(cohort, f"fit{formats[0]}")
    assert model.support_.tolist() == [3, 50]
    expected = model.intercept_ + np.where(np.isnan(C.calls), np.nanmean(C.calls, axis=0), C.calls) @ model.coef_
    rows, columns = rng.permutation(401)[:300], np.union1d(rng.choice(60, 40), [3, 50])
    other = cohort.swapped(rng.random(60) < 0.5).changed(rng.random(60) < 0.5, id="renamed")
    other = other.changed(slice(None), chromosome="chr" + other.variants.chromosome)
    order = rng.permutation(columns) if formats[1] in (".bed", ".zarr") else columns  # the others must be sorted
    np.testing.assert_allclose(predicted(model, other.take(rows, order), f"new{formats[1]}"), expected[rows])
    with pytest.raises(ValueError, match="lack 1 of"):
        predicted(model, other.take(rows, columns[columns != 3]), f"lacking{formats[1]}")


@pytest.mark.parametrize("placed", [True, False])
def test_a_namesake_never_stands_in(placed):
    cohort = C.changed([3, 20], id="twice").changed(slice(None), position=C.variants.position * placed)
    with pytest.raises(ValueError, match="twice"):
        predicted(fitted(cohort), cohort.take(columns=np.arange(60) != 3))


def test_one_moved_variant_is_refused_and_another_build_is_named():
    model = fitted(C)
    with pytest.raises(ValueError, match=r"v3 .*another position, 1:135"):
        predicted(model, C.changed(3, position=135))
    with pytest.warns(UserWarning, match="genome build"):
        np.testing.assert_allclose(
            predicted(model, C.changed(slice(None), position=C.variants.position + 10)), model.predict(C.calls)
        )


@pytest.mark.parametrize(("suffix", "name"), [(".vcz", "."), (".vcz", "rs1"), (".bed", ".")])
def test_an_insertion_is_not_a_swapped_deletion(suffix, name):
    cohort = C.changed(3, id=name, ref="A", alt="AT")
    model = fitted(cohort, f"fit{suffix}")
    both = cohort.changed(2, id=name, position=130, ref="AT", alt="A")
    np.testing.assert_allclose(predicted(model, both, f"both{suffix}"), model.predict(C.calls))
    with pytest.raises(ValueError, match="insertion"):
        predicted(model, both.take(columns=np.arange(60) != 3), f"deletion{suffix}")


def test_an_unknown_allele_matches():
    model, calls = fitted(C), C.calls.copy()
    calls[:, 3] = 2
    alike = replace(C, calls=calls).swapped(np.arange(60) == 3).changed(3, alt="0")
    np.testing.assert_allclose(predicted(model, alike), model.predict(calls))


@pytest.mark.parametrize("spelling", ["01", "chr01", "Chr1", "NC_000001.11"])
def test_spellings_of_a_chromosome(spelling):
    model = fitted(C)
    np.testing.assert_allclose(predicted(model, C.changed(slice(0, 29), chromosome=spelling)), model.predict(C.calls))


def test_a_build_in_which_some_variants_stay_put():
    model = TSRightRegressor(shrinkage="auto").fit(open_data(C.write("fit.bed")).X, C.y)
    moved = C.changed(slice(None), position=C.variants.position + 10 * (np.arange(60) > 40))  # onto their neighbours
    with pytest.warns(UserWarning, match=r"19 of .* genome build"):
        np.testing.assert_allclose(predicted(model, moved), model.predict(C.calls))


def test_two_probes_of_one_site():
    calls = C.calls.copy()
    calls[:, 4] = calls[:, 3]
    twice = replace(C, calls=calls).changed(4, position=130)
    once = twice.take(columns=np.arange(60) != 4)
    of_both = TSRightRegressor(shrinkage="auto").fit(open_data(twice.write("fit.bed")).X, C.y)
    np.testing.assert_allclose(predicted(of_both, once), of_both.predict(calls))
    of_one = fitted(once, "once.bed")
    np.testing.assert_allclose(predicted(of_one, twice.changed([3, 4], id=["a", "b"])), of_one.predict(once.calls))


TRIALLELIC = np.random.default_rng(1).choice(list("GAT"), (401, 2))


def with_third_allele(name, reference, alternates, suffix=""):
    """v3, and v50 as it is."""
    index = {allele: number for number, allele in enumerate([reference, *alternates])}
    third = [f"{index[a]}/{index[b]}" for a, b in TRIALLELIC]
    plain = np.array(["0/0", "0/1", "1/1", "./."])[np.nan_to_num(C.calls[:, 50], nan=3).astype(int)]
    listed = ",".join(each if each.startswith("<") else each + suffix for each in alternates)
    records = [("1", 130, "v3", reference + suffix, listed, third), ("1", 600, "v50", "G", "A,<NON_REF>", plain)]
    return vcf_zarr(name, C.samples.IID, records)


@needs("plink2")
@pytest.mark.parametrize("site", [("G", "AT"), ("G", "TA"), ("T", "GA"), ("G", "TA", "CC")], ids=str)
@pytest.mark.parametrize("as_pgen", [False, True])
def test_a_further_allele_is_not_counted(site, as_pgen):
    model, calls = fitted(C.changed(50, chromosome="1")), C.calls.copy()
    calls[:, 3] = (TRIALLELIC == "A").sum(axis=1)
    source = with_third_allele("new.vcz", *site)
    if as_pgen:
        plink2("--vcf", "new.vcf", "--make-pgen", "--out", "new")
    np.testing.assert_allclose(model.predict(open_data("new.pgen" if as_pgen else source).X), model.predict(calls))


def test_a_multi_allelic_site_of_the_fit_is_found_reordered_or_split():
    X = open_data(with_third_allele("fit.vcz", "G", "AT")).X
    model = TSRightRegressor().fit(X, C.y + 2 * X.values[:, 0])
    np.testing.assert_allclose(model.predict(open_data(with_third_allele("new.vcz", "G", "TA")).X), model.predict(X))
    calls = C.calls.copy()
    calls[:, 3:5] = np.transpose([(allele == TRIALLELIC).sum(axis=1) for allele in "AT"])
    split = replace(C, calls=calls).changed(4, position=130, alt="T").changed(50, chromosome="1")
    np.testing.assert_allclose(predicted(model, split), model.predict(X))


@needs("plink2")
@pytest.mark.parametrize("export", [["A"], ["A", "include-alt"], ["AD"], ["A-transpose"]], ids=str)
def test_plinks_text_exports_name_the_counted_allele(export):
    model = fitted(C)
    plink2("--bfile", "fit", "--export", *export, "--out", "text")
    data = open_data("text.traw" if export == ["A-transpose"] else "text.raw")
    assert data.samples.values.tolist() == C.samples.IID.tolist()
    assert data.X.shape == (401, 120 if export == ["AD"] else 60)
    np.testing.assert_allclose(model.predict(data.X), model.predict(C.calls))
    back = TSRightRegressor().fit(data.X, C.y)
    np.testing.assert_allclose(predicted(back, C), model.predict(C.calls), atol=1e-4)


MALE = np.arange(401) < 300
HAPLOID = MALE[:, None] & (np.arange(60) >= 30)
SEXED = replace(C, calls=np.where(HAPLOID & (C.calls == 1), 0, C.calls), samples=C.samples.assign(sex=2 - MALE))
SEXED = SEXED.changed(slice(30, None), chromosome="X")


@pytest.mark.parametrize("name", ["a.bed", "a.vcz", "converted"])
def test_frequencies_count_a_haploid_call_once(name):
    source = SEXED.write("a.vcz" if name == "converted" else name, HAPLOID)
    if name == "converted":
        command("convert", source, source := "store.zarr")
    copies = np.where(np.isnan(C.calls), 0, 2 - HAPLOID)
    frequency = np.nansum(SEXED.calls / 2 * copies, axis=0) / copies.sum(axis=0)
    expected = C.variants.id[np.minimum(frequency, 1 - frequency) >= 0.25]
    assert open_data(source, min_maf=0.25).features.values.tolist() == expected.tolist()


def test_a_males_x_from_the_other_kind_of_file_is_named():
    model = fitted(SEXED)
    with pytest.warns(UserWarning, match="v50 have haploid"):
        predicted(model, SEXED, "new.vcz", haploid=HAPLOID)
    with pytest.raises(ValueError, match="haploid"):
        predicted(model, SEXED.swapped(np.arange(60) == 50), "swapped.vcz", haploid=HAPLOID)


@pytest.mark.parametrize(
    ("message", "cohort"),
    [
        (r"1:130:A:G.*set-missing-var-ids", C.changed(3, id=".")),
        (r"\(twice\) share", C.changed([3, 9], id="twice")),
        (r"\(v3\) have negative", C.changed(3, position=-9)),
        (r"\(v50\) may have haploid", SEXED),
    ],
)
def test_a_score_file_that_plink_would_misread_comes_with_a_warning(message, cohort):
    with pytest.warns(UserWarning, match=message):
        fitted(cohort).save_scores("scores.tsv")


@pytest.mark.parametrize("library", ["dask", "polars"])
def test_frames_keep_their_names(library):
    import dask.dataframe as dd
    import polars

    frame = pd.DataFrame(C.calls, columns=C.variants.id.values)
    X = dd.from_pandas(frame, npartitions=3) if library == "dask" else polars.from_pandas(frame)
    model = TSRightRegressor().fit(X, C.y)
    assert model.summary().feature.tolist() == ["v3", "v50"]
    np.testing.assert_allclose(model.predict(X[frame.columns[::-1].tolist()]), model.predict(frame))
    assert len(as_labelled(X).matrix.edges[0]) == (4 if library == "dask" else 2)
