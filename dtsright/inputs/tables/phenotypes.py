"""Phenotype tables: the response and covariates, with samples in rows or in columns."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np

from dtsright.extras import require
from dtsright.files import readable
from dtsright.inputs.formats.request import FileRequest, spelled_as
from dtsright.inputs.tables import phenotype_bed
from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.text.cells import is_missing, is_text, without_apostrophe
from dtsright.inputs.text.columns import ColumnReader
from dtsright.inputs.text.layout import Row, TextRows, checked_rows, is_id_name, read_rows, read_table, tabulate
from dtsright.inputs.text.lines import read_lines
from dtsright.messages import logger
from dtsright.remote import on_disk

BOTH = "FID and IID"
FAM_COLUMNS = ["FID", "IID", "father", "mother", "sex", "phenotype"]
NOT_VALUES = ("FID", "SID", "PAT", "MAT")  # PLINK's further ids
SPREADSHEETS = (".xlsx", ".xlsm", ".xls", ".ods")
KNOWN_SHARE = 0.5  # of a column's first values: so many different ones among the sample ids are ids
ID_COLUMNS = 50  # how far to the right ids are looked for


@dataclass(frozen=True)
class PhenotypeFile:
    path: str
    keys: dict[str, np.ndarray]  # candidates for the sample ids, the likeliest first
    places: Sequence[int]  # of each sample, in ``unit``
    unit: str
    columns: dict[str, np.ndarray]  # those of the wanted ones that the table has
    names: list[str]  # of all that it has
    plink: bool  # whether it has a column IID
    pairs: tuple[np.ndarray, np.ndarray] | None = None  # FID and IID; without a header, perhaps so

    def is_plink(self, key: str | None) -> bool:
        """Without a header, PLINK's tables show themselves by their ids, which stand second."""
        return self.plink or (key in ("2", "FID_IID", BOTH) and self.pairs is not None)


def read_phenotypes(
    path: str, wanted: Sequence[str] | None, request: FileRequest, head: bool = False, prefix: str = ""
) -> PhenotypeFile:
    """Keeps only the ``wanted`` columns; None is every one. Without a header, they are the ``prefix`` and 1, 2, ...

    ``head`` reads only the first rows.
    """
    table = open_table(path, request.encoding)
    if phenotype_bed.label_count(table):
        return _from_bed(path, table, wanted, request, head)
    names = table.header or [f"{prefix}{at + 1}" for at in range(len(table.head[0][1]))]
    names = spelled_as(wanted or (), names)
    upper = [name.lstrip("#").upper() for name in names]
    pair = [upper.index(name) for name in ("FID", "IID")] if {"FID", "IID"} <= set(upper) else []
    ids = pair[1:] or _id_columns(table, names, upper, wanted, request.known_samples)
    if not table.header and ids[:1] == [1]:
        pair = [0, 1]
    if wanted is None:
        wanted = [name for at, name in enumerate(names) if at not in (*ids[:1], *pair) and upper[at] not in NOT_VALUES]
    counts, positions = Counter(names), {name: at for at, name in enumerate(names)}
    if repeated := [name for name in wanted if counts[name] > 1]:
        raise ValueError(f"{path} has several columns called {repeated[0]!r}. Rename one.")
    chosen = {name: positions[name] for name in wanted if name in positions}

    reader = ColumnReader(
        path,
        replace(table, rows=iter(table.head), delimiter=None) if head else table,
        request.encoding,
        request.decimal,
    )
    as_rows: dict[str, Row] = {}
    if not chosen:
        rows = _noting_rows(path, reader.table.rows, wanted, as_rows)
        reader = replace(reader, table=replace(table, rows=rows, delimiter=None))
    lines, kept = reader.cells({0, *pair, *ids}, chosen.values())

    def parse(name: str, cells: Any, where: str, places: Sequence[int]) -> np.ndarray:
        try:
            return reader.parsed(cells, where, places, levels=name in request.categorical)
        except ValueError as error:
            if name not in request.lenient:
                raise
            logger.warning("%s", error)
            return np.array([None if is_missing(cell) else cell.strip() for cell in cells], dtype=object)

    if as_rows and table.header:
        places = list(range(2, len(names) + 1))
        columns = {
            name: parse(name, cells, f"{path}, line {line}, column", places) for name, (line, cells) in as_rows.items()
        }
        return PhenotypeFile(path, {"header": as_text(names[1:])}, places, "columns", columns, list(kept[0]), False)
    keys = {
        names[at].removeprefix(prefix) if counts[names[at]] == 1 else f"column {at + 1}": _as_ids(kept[at])
        for at in ids
    }
    pairs = (_as_ids(kept[pair[0]]), _as_ids(kept[pair[1]])) if pair else None
    if pairs:
        keys["FID_IID"] = pairs[0] + "_" + pairs[1]
    columns = {name: parse(name, kept[at], f"{path}, column {name!r}, line", lines) for name, at in chosen.items()}
    plink = "IID" in upper[:2] or bool(pair and table.header)
    return PhenotypeFile(path, keys, lines, "lines", columns, names + (kept[0] if not chosen else []), plink, pairs)


def _from_bed(
    path: str, table: TextRows, wanted: Sequence[str] | None, request: FileRequest, head: bool
) -> PhenotypeFile:
    count, header = phenotype_bed.label_count(table), table.header or []
    traits = phenotype_bed.read_labels(table, path).index.tolist()
    chosen = set(traits if wanted is None else wanted)
    columns = (
        {name: np.empty(0) for name in traits if name in chosen}
        if head
        else phenotype_bed.read_values(open_table(path, request.encoding), path, chosen, request.decimal)
    )
    keys, places = {"header": as_text(header[count:])}, range(count + 1, len(header) + 1)
    return PhenotypeFile(path, keys, places, "columns", columns, traits, False)


def _noting_rows(path: str, rows: Iterable[Row], labels: Sequence[str], found: dict[str, Row]) -> Iterator[Row]:
    """Puts those that start with one of the ``labels`` in ``found``, as the samples may be in columns."""
    by_case = {name.casefold(): name for name in labels}
    for line, cells in rows:
        if label := by_case.get(cells[0].strip().casefold()):
            if label in found:
                raise ValueError(
                    f"{path} has several rows called {label!r}, at lines {found[label][0]} and {line}. Rename one."
                )
            found[label] = line, cells[1:]
        yield line, cells


def _as_ids(cells: Any) -> np.ndarray:
    ids = as_text(cells)
    return as_text([*map(without_apostrophe, ids)]) if "'" in "".join(ids) else ids


def _id_columns(
    table: TextRows, names: list[str], upper: list[str], wanted: Sequence[str] | None, known: Collection[str]
) -> list[int]:
    """The columns that may hold sample ids, the likeliest first."""
    if "IID" in upper or len(names) == 1:
        return [at for at, name in enumerate(upper) if name == "IID"]
    early = [at for at in range(min(len(names), ID_COLUMNS)) if upper[at] != "FID"]
    ids = [at for at in early if table.header and names[at] and is_id_name(names[at])]
    ids += [at for at in early if all(is_text(cells[at]) for _, cells in table.head)]
    ids = [at for at in (*ids, 0) if names[at] not in (wanted or ())]
    if not table.header and len(names) > 2:  # PLINK's FID and IID need no header
        second = [cells[1].strip() for _, cells in table.head]
        distinct = len({(cells[0], cells[1]) for _, cells in table.head}) == len(second)
        repeats = len({cells[0] for _, cells in table.head}) < len(second)
        alike = all(map(is_text, second)) or second == [cells[0].strip() for _, cells in table.head]
        alike |= len(set(second).intersection(known)) > KNOWN_SHARE * len(second)
        if names[1] not in wanted if wanted is not None else distinct and (repeats or alike):
            ids = [1, *ids]
    return list(dict.fromkeys(ids))


def row_labels_if_wide(path: str, encoding: str | None) -> list[str] | None:
    """The rows' labels, if the table has a header, and more columns than rows."""
    table = open_table(path, encoding)
    width = len(table.head[0][1]) - 1
    labels = [cells[0].strip() for _, cells in islice(table.rows, width)]
    is_plink = any(name.lstrip("#").upper() == "IID" for name in (table.header or [])[:2])
    return labels if table.header and len(labels) < width and not is_plink else None


class NoSuchColumn(ValueError):
    column = ""


def no_such_column(name: str, choices: Sequence[str], where: str) -> NoSuchColumn:
    spelled = {choice.casefold(): choice for choice in list(choices)[:5000]}
    near = [spelled[found] for found in get_close_matches(name.casefold(), spelled, 5, 0.5)] or list(choices)[:10]
    cure = f"Perhaps one of {', '.join(map(repr, near))}" if near else "Name a phenotype table with --response"
    error = NoSuchColumn(f"There is no column {name!r} in {where}. {cure}.")
    error.column = name
    return error


def open_table(path: str, encoding: str | None, ragged: bool = False) -> TextRows:
    path = readable(path, "phenotype table")
    suffix = os.path.splitext(path)[1].lower()
    if suffix in SPREADSHEETS:
        return tabulate(_spreadsheet_rows(path), path)
    has_header = suffix == ".psam" and next(read_lines(path, encoding, quiet=True), "").startswith("#")
    if suffix not in (".fam", ".psam") or has_header:
        return read_table(path, encoding, ragged)
    rows = list(read_rows(path, encoding, " "))
    width = max(len(rows[0][1]) if rows else 0, len(FAM_COLUMNS))
    rows = list(checked_rows(rows or [(1, [""])], width, path))
    for _, cells in rows:
        cells[2:5] = "NA", "NA", cells[4] if cells[4] in ("1", "2") else "NA"  # any other sex is unknown
    return TextRows(FAM_COLUMNS + [f"phenotype{number}" for number in range(2, width - 4)], rows[:1], iter(rows))


def _spreadsheet_rows(path: str) -> Iterator[Row]:
    calamine = require("python_calamine", "excel", "Excel")
    try:
        with calamine.CalamineWorkbook.from_path(on_disk(path)) as book:
            sheet = book.get_sheet_by_index(0)
            top, rows = (sheet.start or (0,))[0], sheet.to_python()
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is damaged, or is not a spreadsheet ({error}).") from None
    for number, values in enumerate(rows, top + 1):
        cells = [str(int(value)) if isinstance(value, float) and value.is_integer() else str(value) for value in values]
        if any(cell.strip() for cell in cells):
            yield number, cells
