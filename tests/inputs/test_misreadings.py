"""Ordinary tables and lists that could be read as something else, and the checks that every command shares."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command

import dtsright
from dtsright import TSRightCox, TSRightPoisson, TSRightRegressor, open_data

C = small_cohort(gaps=0)
RNG = np.random.default_rng(0)
PCS, DAYS, DIED = RNG.normal(size=(401, 3)).round(4), RNG.integers(100, 4000, 401), RNG.integers(2, size=401)
IDS = C.samples.IID


@pytest.fixture(autouse=True)
def files(here):
    C.write("a.bed")


def headless(name, *columns, samples=C.samples):
    return table(name, header=False, **samples, **{f"c{at}": column for at, column in enumerate(columns)})


def written(text, name="list.txt"):
    Path(name).write_text(text)
    return name


def test_tables_without_headers_keep_all_their_columns_from_the_fit_to_its_use():
    covariates = [headless("first", *PCS.T[:2]), headless("second", PCS[:, 2])]
    data = open_data("a.bed", headless("times", DAYS, DIED), 3, event="4", covariate_file=covariates)
    np.testing.assert_array_equal(data.covariates, PCS)
    np.testing.assert_array_equal(data.y, np.c_[DAYS, DIED])
    files = ["--covariate-file", "first", "--covariate-file", "second"]
    command("fit", "a.bed", "--response", headless("trait", C.y + PCS @ [1, 2, 3]), *files)
    model = dtsright.load("model.json")
    assert model.covariate_coef_.to_dict() == pytest.approx({"c1:3": 1, "c1:4": 2, "c2:3": 3}, abs=0.15)
    command("predict", "model.json", "a.bed", *files)
    np.testing.assert_allclose(pd.read_csv("predictions.tsv", sep="\t").prediction, model.predict(C.calls, PCS))


def test_numeric_family_ids_without_a_header():
    samples = pd.DataFrame({"FID": np.roll(np.arange(1, 402), 1), "IID": np.arange(1, 402)}).astype(str)
    source = type(C)(C.calls, samples, C.variants, C.y).write("b.bed")
    data = open_data(source, covariate_file=headless("pcs", *PCS.T, samples=samples))
    np.testing.assert_array_equal(data.covariates, PCS)


def test_our_own_tables_give_their_ids_back():
    samples = C.samples.assign(IID=["@1", *IDS[1:]])
    command("pca", type(C)(C.calls, samples, C.variants, C.y).write("b.bed"), "--count", 1)
    assert not open_data("b.bed", covariate_file="pcs.tsv").covariates.isnull().any()


@pytest.mark.parametrize(
    "text",
    [
        '"","chr","start","end"\n"1",1,110,130\n"2",2,500,520\n',
        '"chr" "start" "end"\n"7" 1 110 130\n"9" 2 500 520\n',
        "gene\tstart_position\tend_position\tchromosome_name\na\t110\t130\t1\nb\t500\t520\t2\n",
        "# chr start end\n1 110 130\n2 500 520\n",
        "# columns: chr start end\n1 110 130\n2 500 520\n",
        "chr start end\n1 110 130 7\n2 500 520 8\n",
        "Gene start (bp),Gene end (bp),Chromosome/scaffold name\n110,130,1\n500,520,2\n",
        "SNP chr start end\n" + "".join(f"v{j} 1 1 9999\n" for j in (1, 2, 3, 40, 41, 42)),
        "0 1 110 130\n1 2 500 520\n",
        "4 chr1 110 130\n9 chr2 500 520\n",
    ],
)
def test_ranges_beside_other_columns(text):
    found = open_data("a.bed", extract=written(text)).features.values.tolist()
    assert found == ["v1", "v2", "v3", "v40", "v41", "v42"]


def test_positions_with_separators_and_a_table_without_one_range():
    assert open_data("a.bed", extract=written("chr;start;end\n1;110;1.000.000\n")).X.shape[1] == 29
    with pytest.raises(ValueError, match="'1 25Mb 35Mb' is not one"):
        open_data("a.bed", exclude=written("chr,start,end\n1,25Mb,35Mb\n"))


def test_a_first_column_that_could_be_either_is_refused():
    with pytest.raises(ValueError, match="chromosome or a row number"):
        open_data("a.bed", extract=written("4 1 110 130\n9 2 500 520\n"))


@pytest.mark.parametrize(
    "text",
    [
        "eid,date\ns1,2023-04-25\ns7,2023-04-25\n",
        "s1 25/04/2023\ns7 25/04/2023\n",
        "reason,sample\nmoved,s1\nasked,s7\n",
        '"","x"\n"5","s1"\n"8","s7"\n',
        '"IID"\n"1" "s1"\n"2" "s7"\n',
        "s1,\ns7,\n",
        "s1\ns7\t2024-01-05\n",
    ],
)
def test_a_list_of_samples_with_more_columns(text):
    assert set(IDS) - set(open_data("a.bed", remove=written(text)).samples.values) == {"s1", "s7"}


def test_each_list_has_its_own_layout():
    lists = [Path(written("reason,eid\nmoved,s1\n", "first")), Path(written("f1 s7\nf2 s8\nf2 s9\n", "second"))]
    assert set(IDS) - set(open_data("a.bed", remove=lists).samples.values) == {"s1", "s7", "s8", "s9"}


def test_lists_of_codes_and_a_missing_code_show_no_decimal_mark():
    y = np.r_[999, 1 + np.arange(400) / 100]
    cells = ["999", *(f"{value:.3f}" for value in y[1:])]
    traits = table("t.tsv", id=IDS, y=cells, visits=RNG.choice(["1,2", "1", "2,3"], 401))
    np.testing.assert_allclose(open_data("a.bed", traits, "y").y, y)


def test_a_list_whose_first_column_alone_matches_stops_the_run():
    with pytest.raises(ValueError, match="column 1 alone has 2"):
        open_data("a.bed", remove=written("s1 moved\ns7 asked\n"))


def test_a_sex_of_0_and_1_keeps_its_zeros_and_plinks_loses_them(caplog):
    for codes, zeros_are_known in (([0, 1], True), ([1, 2], False)):
        sex = np.r_[0, 2, RNG.choice(codes, 399)]
        data = open_data("a.bed", table("t.tsv", **C.samples, y=C.y, sex=sex), "y", "sex")
        np.testing.assert_array_equal(data.covariates.values[:, 0], np.where((sex > 0) | zeros_are_known, sex, np.nan))
        assert "zeros" in caplog.text
        caplog.clear()


def test_the_rest_of_a_table_shows_what_a_point_is(caplog):
    days = [f"{day:,}".replace(",", ".") for day in DAYS]
    frame = pd.DataFrame({"id": IDS, "days": days, "bmi": [f"{26 + z:.1f}".replace(".", ",") for z in PCS[:, 0]]})
    frame.to_csv("t.csv", sep=";", index=False)
    np.testing.assert_array_equal(open_data("a.bed", "t.csv", "days").y, DAYS)
    assert "decimal mark" in caplog.text
    frame.drop(columns="bmi").to_csv("t.csv", sep=";", index=False)
    with pytest.raises(ValueError, match="decimal point or a thousands separator"):
        open_data("a.bed", "t.csv", "days")
    np.testing.assert_array_equal(open_data("a.bed", "t.csv", "days", decimal=",").y, DAYS)


def test_comments_as_wide_as_the_header():
    rows = "".join(f"{name}\t{days}\n" for name, days in zip(IDS, DAYS, strict=True))
    traits = written(f"#Who\tWhen\n#STRING\tNUMBER\n#1\t1\nPATIENT_ID\tDAYS\n{rows}")
    np.testing.assert_array_equal(open_data("a.bed", traits, "DAYS").y, DAYS)


@pytest.mark.parametrize("blank", ["time", "event"])
def test_losing_the_censored_samples_is_named(blank):
    y = pd.DataFrame({"time": DAYS, "event": DIED})
    y[blank] = y[blank].where(DIED == 1)
    with pytest.warns(UserWarning, match="censored"):
        open_data("a.bed", table("t.tsv", id=IDS, **y), "time", event="event")
    with pytest.warns(UserWarning, match="censored"):
        TSRightCox().fit(C.calls, y)


def test_a_column_called_alive_is_questioned_and_an_array_of_scikit_survival_is_not():
    with pytest.raises(ValueError, match="'alive' may mark"):
        open_data("a.bed", table("t.tsv", id=IDS, days=DAYS, alive=1 - DIED), "days", event="alive")
    y = np.rec.fromarrays([DIED == 1, DAYS / np.exp(C.calls[:, 3])], names=["cens", "time"])
    assert TSRightCox().fit(C.calls, y).coef_[3] > 0.5


@pytest.mark.parametrize("code", [-3, -999])
def test_evaluation_names_codes(code):
    y, X = np.where(np.arange(401) % 12, C.y > 0, code), open_data("a.bed").X
    model, score = TSRightRegressor().fit(X, C.y), dtsright.load_scores(written("ID A1 BETA\nv3 A 1\n"))
    for use in (
        lambda: dtsright.evaluate(model, X, y),
        lambda: dtsright.evaluate(score, X, y),
        lambda: model.score(X, y),
    ):
        with pytest.warns(UserWarning, match=str(code)):
            use()


def test_an_exposure_without_its_logarithm_is_refused_everywhere():
    y, X = RNG.poisson(DAYS / 500), open_data("a.bed").X
    model = TSRightPoisson().fit(X, y, offset=np.log(DAYS))
    score = dtsright.load_scores(written("ID A1 BETA\nv3 A 1\n"))
    for use in (
        model.predict,
        *(lambda X, offset, own=own: dtsright.evaluate(own, X, y, offset=offset) for own in (model, score)),
    ):
        with pytest.raises(ValueError, match="pass its logarithm"):
            use(X, offset=DAYS)
