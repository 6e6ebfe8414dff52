"""Text tables as people save them."""

import gzip
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort
from helpers import command

from dtsright import TSRightRegressor, open_data
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.store import spool
from dtsright.inputs.tables import phenotypes
from dtsright.inputs.text import columns, layout, lines

CLEAN = "id,Müller,TP53,y\n007,1.5,-2.25,10.5\n08,NA,3,11\n9,0.5,1e-3,-12\n"
CALL_VALUES = [[1.5, -2.25], [np.nan, 3], [0.5, 0.001]]

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": f"Study 12\n\n{CLEAN}".encode(),
    "padded title": f"Study 12,,,\n,,,\n{CLEAN},,,\n".encode(),
    "title with commas": f"Study 12, wave 2, final\n{CLEAN}".encode(),
    "comments": f"# made by a script\n## version=2\n{CLEAN}".encode(),
    "excel hint": f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    "blank rows": CLEAN.replace("\n", "\n\n").encode(),
    "r header": CLEAN.replace("id,", "").encode(),
    "r whitespace": CLEAN.replace("id,Müller,TP53,y", '"Müller" "TP53" "y"').replace(",", "  ").encode(),
    "dot": CLEAN.replace("NA", ".").encode(),
    "empty cell": CLEAN.replace("NA", "").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace("y,", "y").encode(),
    "no final newline": CLEAN.strip().encode(),
    "separate accents": CLEAN.replace("ü", "u\u0308").encode(),
    "no-break spaces": CLEAN.replace(",", "\xa0").encode(),
    "true minus": CLEAN.replace(",-", ",\u2212").encode(),
}


def opened(tmp_path, content, name="TABLE.CSV", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_data(tmp_path / name, **options)


@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_the_same(form, tmp_path):
    data = opened(tmp_path, SAVED[form])
    np.testing.assert_array_equal(data.X, CALL_VALUES)
    assert data.y.values.tolist() == [10.5, 11, -12]
    assert data.samples.values.tolist() == ["007", "08", "9"]
    assert data.features.values.tolist() == ["Müller", "TP53"]


@pytest.mark.parametrize("units", ["unit,mg,ml", ",(years),", ",mmol/L,%"])
def test_rows_of_units_and_totals_are_skipped_with_a_word(units, tmp_path, caplog):
    data = opened(tmp_path, f"id,a,b\n{units}\ns,1,2\nt,3,4\nu,5,6\nTotal,9,12\n")
    assert data.X.to_pandas().to_dict("index") == {"s": {"a": 1, "b": 2}, "t": {"a": 3, "b": 4}, "u": {"a": 5, "b": 6}}
    assert "row of units" in caplog.text
    assert "row of totals" in caplog.text


@pytest.mark.parametrize(
    "cells", ["1,234.5;12,000;7", "1.234,5;12.000;7", "1 234,5;12 000;7", "1'234.5;12'000;7", "1,234.50;12,000.00;7.00"]
)
def test_thousands_separators(cells, tmp_path):
    table = "id;trait\n" + "".join(f"{name};{cell}\n" for name, cell in zip("7cd", cells.split(";"), strict=True))
    assert joined(tmp_path, table) == {"7": 1234.5, "c": 12000, "d": 7}


def test_a_name_in_another_case_is_found(tmp_path):
    assert joined(tmp_path, "id,Trait\nc,1.5\nd,2\n", column="trait") == {"c": 1.5, "d": 2}
    data = opened(tmp_path, "id,Sex,a,LDL\ns,F,1,2\nt,M,3,4\n", column="ldl", covariates="sex")
    assert (data.y.values.tolist(), data.features.values.tolist()) == ([2, 4], ["a"])


def test_a_code_page_can_be_named(tmp_path):
    assert opened(tmp_path, "id,ген,b\ns,1,2\nt,3,4\n".encode("cp1251"), encoding="cp1251").features[0] == "ген"


def test_without_ids_or_header(tmp_path):
    assert opened(tmp_path, "a,b,y\n1,2,3\n4,5,6\n").X.values.tolist() == [[1, 2], [4, 5]]
    assert opened(tmp_path, "1.5,2,3\n4,5,6\n").X.shape == (2, 3)
    assert opened(tmp_path, pd.DataFrame(np.eye(4) / 2).to_csv()).X.shape == (4, 4)
    assert opened(tmp_path, pd.DataFrame(np.eye(4) / 2).to_csv(index=False)).X.shape == (4, 4)


def test_named_columns_leave_x_and_repeated_symbols_stay(tmp_path):
    data = opened(tmp_path, "id,sex,age,A,A,trait\ns,F,50,1,2,3\nt,M,60,4,5,6\n", column="trait", covariates="age,sex")
    assert data.features.values.tolist() == ["A", "A#2"]
    assert data.covariates.values.tolist() == [[50, "F"], [60, "M"]]
    assert data.y.values.tolist() == [3, 6]


LONG = "id,a,b\n" + "".join(f"s{row},{row}.5,2\n" for row in range(3000))
BAD = {
    "Duplicate sample id 's1'.*lines 3 and 3002": LONG + "s1,1,2\n",
    "'high' in .*line 3002, column 'b'": LONG + "t,1,high\n",
    "'1_0' in .*line 2, column 'b'": LONG.replace("0.5,2", "0.5,1_0", 1),
    "infinite value.*line 3002": LONG + "t,inf,2\n",
    "Line 3002 .* 2 fields where 3.*truncated": LONG + "t,1",
    "Line 3002 .* 4 fields": LONG + "t,1,2,3\n",
    "truncated or damaged": gzip.compress(LONG.encode())[:-50],
    "decimal comma or a thousands separator": "id;a\ns;1,234\nt;5,678\n",
    "decimal mark": "id;a\ns;1,5\nt;2,25\nu;1.234\n",
    "is empty": "\n",
    "no rows of data": "id,a,b\n",
    "is not text": bytes(range(256)),
}


@pytest.mark.parametrize("message", BAD)
def test_faults_give_their_place(message, tmp_path):
    with pytest.raises(ValueError, match=message):
        opened(tmp_path, BAD[message])


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="limit of 5,000,000 columns"):
        opened(tmp_path, "1," * layout.MOST_COLUMNS)
    monkeypatch.setattr(lines, "LONGEST_LINE", 1000)
    with pytest.raises(ValueError, match=r"Line 2 .* limit of 1,000 characters"):
        opened(tmp_path, "a\n" + "1" * 2000)


@pytest.mark.parametrize("samples_in", ["rows", "columns"])
def test_a_large_table_is_streamed(samples_in, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    monkeypatch.setattr(spool, "CHUNK_BYTES", 2**16)
    values = np.random.default_rng(0).integers(0, 3, (3000, 200)).astype(float)
    values[2000, 7] = 0.5  # so they are not genotypes after all
    pd.DataFrame(values).add_prefix("c").rename(index="r{}".format).to_csv(tmp_path / "big.csv")
    tracemalloc.start()
    data = open_data(tmp_path / "big.csv", samples_in=samples_in)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(data.X, values if samples_in == "rows" else values.T)
    assert peak < 2 * values.nbytes


SAMPLES = "id,g1,g2\n007,1,2\n7,3,4\nc,5,6\nd,7,8\n"


def joined(tmp_path, table, source=SAMPLES, **options):
    (tmp_path / "pheno.txt").write_text(table)
    data = opened(tmp_path, source, response=tmp_path / "pheno.txt", **options)
    return dict(zip(data.samples.values, data.y.values, strict=True))


@pytest.mark.parametrize(
    "table",
    [
        "id,trait\nc,3\n7,2\nd,NA\n007,1\nz,9\n",
        ",z,007,c,7\nother,0,0,0,0\ntrait,9,1,3,2\n",
        "FID IID trait\nf  c 3\nf\t7 2\nf d -9\nf 007 1\n",
        '"","subject","trait"\n"7","c",3\n"2","7",2\n"3","007",1\n',
    ],
)
@pytest.mark.parametrize("source", [SAMPLES, "x,007,7,c,d\ng1,1,3,5,7\ng2,2,4,6,8\n"])
def test_join_on_text_ids_in_any_orientation(table, source, tmp_path, caplog):
    assert joined(tmp_path, table, source, column="trait") == {"007": 1, "7": 2, "c": 3}
    assert "leaves 3" in caplog.text


def test_plink_codes_cases_as_two(tmp_path):
    assert joined(tmp_path, "FID IID status\nf 007 1\nf 7 2\nf c 0\nf d -9\n") == {"007": 0, "7": 1}
    assert joined(tmp_path, "id,status\n007,1\n7,2\nc,0\n") == {"007": 1, "7": 2, "c": 0}


def test_never_silently_by_position(tmp_path):
    table = "0.1\t5\n0.2\tNA\n0.3\t7\n0.4\t8\n"
    with pytest.raises(ValueError, match="--by-position"):
        joined(tmp_path, table, column=2)
    assert joined(tmp_path, table, column=2, by_position=True) == {"007": 5, "c": 7, "d": 8}
    with pytest.raises(ValueError, match="Mismatched lengths"):
        joined(tmp_path, table + "1\t2\n", column=2, by_position=True)


@pytest.mark.parametrize(
    ("message", "table", "source"),
    [
        ("Duplicate sample id 'c'.*lines 2 and 4", "id,trait\nc,1\nd,2\nc,3\n", SAMPLES),
        ("'oops'.*line 4", "id,trait\nc,1.5\nd,2.5\n7,oops\n007,3.5\n", SAMPLES),
        ("no column 'trait'.*'traits'", "id,traits\nc,1\nd,2\n", SAMPLES),
        ("both the rows and the columns.*--samples-in", "id,trait\na,1\nb,2\n", "id,a,b\na,1,2\nb,3,4\n"),
    ],
)
def test_join_faults(message, table, source, tmp_path):
    with pytest.raises(ValueError, match=message):
        joined(tmp_path, table, source, column="trait")


NUMBERED = "id,g1,g2\n1,1,2\n2,3,4\n3,5,6\n4,7,8\n"


def test_row_numbers_never_beat_a_column_of_ids(tmp_path):
    table = '"",id,trait\n1,4,10.5\n2,3,11.5\n3,9,12.5\n'
    assert joined(tmp_path, table, NUMBERED, column="trait") == {"3": 11.5, "4": 10.5}
    source = ",id,g1,g2\n0,2,1,2\n1,8,3,4\n2,9,5,6\n"
    (tmp_path / "traits.csv").write_text("id,trait\n0,1.5\n1,2.5\n2,3.5\n")
    assert opened(tmp_path, source, response=tmp_path / "traits.csv").X.values.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="both match the ids, and disagree"):
        joined(tmp_path, "sample_id,patient_id,trait\n1,2,0.5\n2,3,1.5\n3,1,2.5\n", NUMBERED, column="trait")


def test_a_plink_table_needs_no_header(tmp_path):
    assert joined(tmp_path, "1 1 2\n1 2 1\n2 3 0\n2 4 1\n", NUMBERED, column=3) == {"1": 1, "2": 0, "4": 0}


def test_covariates_read_alike_in_the_source_and_beside_it(tmp_path):
    table = "id,drug,g,y\na,None,1,2\nb,Statin,3,4\nc,NA,5,6\n"
    (tmp_path / "traits.csv").write_text(table)
    for response in (None, tmp_path / "traits.csv"):
        drug = opened(tmp_path, table, response=response, column="y", covariates="drug").covariates.to_pandas().drug
        assert drug.fillna("unknown").tolist() == ["None", "Statin", "unknown"]


def test_gct_rows_that_describe_the_samples(tmp_path):
    gct = "#1.3\n2\t3\t1\t1\nid\tabout\ta\tb\tc\nage\tna\t50\tNA\t61.5\ng1\tx\t1\t2\t3\ng2\tx\t4\t5\t6\n"
    data = opened(tmp_path, gct, "a.gct", covariates="age")
    np.testing.assert_array_equal(data.covariates[:, 0], [50, np.nan, 61.5])
    assert data.X.values.tolist() == [[1, 4], [2, 5], [3, 6]]


def test_a_store_converted_the_wrong_way_round_follows_the_ids(tmp_path):
    (tmp_path / "genes.csv").write_text(",a,b,c\ng1,1.5,2,3\ng2,4,5,6\n")
    (tmp_path / "traits.csv").write_text("id,trait\nc,3.5\na,1.5\n")
    command("convert", tmp_path / "genes.csv", tmp_path / "store")
    data = open_data(tmp_path / "store", tmp_path / "traits.csv")
    assert data.X.to_pandas().to_dict("index") == {"a": {"g1": 1.5, "g2": 4}, "c": {"g1": 3, "g2": 6}}


@pytest.mark.parametrize("ids", [[9, 8, 7], pd.RangeIndex(9, 6, -1)])
def test_ids_that_pandas_made_numbers_of_are_still_checked(ids, tmp_path):
    with pytest.raises(ValueError, match="Align them first"):
        TSRightRegressor().fit(opened(tmp_path, CLEAN).X, pd.Series([1.0, 2, 3], pd.Index(ids, name="eid")))


def test_ids_that_contradict_by_position_and_unused_covariates_get_a_warning(tmp_path, caplog):
    joined(tmp_path, "id,trait\nd,1\nc,2\n7,3\n007,4\n", column="trait", by_position=True)
    assert "in another order" in caplog.text
    data = opened(tmp_path, LONG, column="a")
    TSRightRegressor().fit(data.X, data.y)
    assert "covariates=data.covariates" not in caplog.text
    data = opened(tmp_path, LONG.replace("\n", ",1\n").replace("b,1", "b,c"), column="a", covariates="c")
    TSRightRegressor().fit(data.X, data.y)
    assert "covariates=data.covariates" in caplog.text


@pytest.mark.parametrize("seed", range(60))
def test_the_quick_way_through_a_table_gives_the_same_values_and_errors(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    numbers = rng.standard_normal((3, 200)) * 10.0 ** rng.integers(-30, 30, (3, 200)) ** (seed % 3 == 0)
    cells = [
        [f"s{i}", f"{a:.5g}", repr(b) if seed % 2 else f"{c:.0f}", "MF"[i % 2]]
        for i, (a, b, c) in enumerate(numbers.T.tolist())
    ]
    oddities = [
        "NA",
        ".",
        "",
        "nan",
        "n/a",
        "inf",
        "True",
        "1,5",
        "1_0",
        " 7",
        "x y",
        "1e400",
        "#",
        "Total",
        "é",
        '"3"',
        "0x1",
        "1d3",
        "+.5",
        "a\tb",
    ]
    for _ in range(seed % 4):
        cells[rng.choice([rng.integers(200), 199])][rng.integers(4)] = rng.choice(oddities)
    delimiter, ending = ["\t", ",", " ", ";", "  "][seed % 5], ["\n", "\r\n"][seed % 7 == 0]
    path = tmp_path / "table.txt"
    path.write_bytes(ending.join(delimiter.join(row) for row in [["id", "a", "b", "sex"], *cells]).encode())

    def read():
        try:
            found = phenotypes.read_phenotypes(str(path), None, FileRequest(""))
        except ValueError as error:
            return str(error)
        return list(found.places), {
            name: list(map(str, (v + 0 if v.dtype != object else v).tolist()))
            for name, v in (found.keys | found.columns).items()
        }

    monkeypatch.setattr("dtsright.inputs.text.plain.PART_BYTES", [10**6, 700, 25][seed % 3])
    taken, real = [], columns.plain_columns
    monkeypatch.setattr(columns, "plain_columns", lambda *given: taken.append(real(*given)) or taken[0])
    quick = read()
    assert seed % 4 or taken[0]
    monkeypatch.setattr(columns, "plain_columns", lambda *given: None)
    assert quick == read()


@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_fam_file_is_read_in_parts(ending, here, monkeypatch):
    monkeypatch.setattr("dtsright.inputs.formats.plink_labels.FAM_PART", 40)
    bed = small_cohort(30).write("a.bed")
    Path("a.fam").write_text("\n".join(f"s{i - i % 2} s{i} 0 0 {i % 3} {i / 4}" for i in range(30)) + ending)
    data = open_data(bed)
    assert data.samples.values.tolist() == [f"s{i}" for i in range(30)]
    assert data.FID.values.tolist() == [f"s{i - i % 2}" for i in range(30)]
    np.testing.assert_array_equal(data.sex, [i % 3 or np.nan for i in range(30)])
    np.testing.assert_array_equal(data.y, np.arange(30) / 4)


def test_a_table_of_nothing_but_comments(tmp_path):
    (tmp_path / "t.tsv").write_text("\n#\t2\n\n#")
    with pytest.raises(ValueError, match="only comments"):
        open_data(tmp_path / "t.tsv")
