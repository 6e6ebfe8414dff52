"""Phenotype tables: the response and covariates, with samples in rows or in columns."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import pandas as pd

from dtsright.extras import require
from dtsright.inputs.ids import as_text, require_unique
from dtsright.inputs.text.cells import is_text, parse_column
from dtsright.inputs.text.layout import Row, TextRows, checked_rows, is_id_name, read_rows, read_table, tabulate

logger = logging.getLogger("dtsright")

FAM_COLUMNS = ["FID", "IID", "father", "mother", "sex", "phenotype"]
PLINK_MISSING = -9


@dataclass(frozen=True)
class PhenotypeFile:
    path: str
    keys: dict[str, np.ndarray]  # candidates for the sample ids, the likeliest first
    places: list[int]  # of each sample, in ``unit``
    unit: str
    columns: dict[str, np.ndarray]  # those of the wanted ones that the table has
    names: list[str]  # of all that it has
    plink: bool  # whether it has a column IID

    def is_plink(self, key: str | None) -> bool:
        """Without a header, PLINK's tables show themselves by their ids, which stand second."""
        return self.plink or (key == "2" and self.names[:2] == ["1", "2"])


def read_phenotypes(
    path: str, wanted: Sequence[str] | None, encoding: str | None, decimal: str | None
) -> PhenotypeFile:
    """Keeps only the ``wanted`` columns; None is every one. Without a header, columns are called 1, 2, ..."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no phenotype table at {path}. Check the path.")
    table = _open(path, encoding)
    names = table.header or [str(at + 1) for at in range(len(table.head[0][1]))]
    upper = [name.lstrip("#").upper() for name in names]
    plink = "IID" in upper[:2]
    ids = [
        at for at, name in enumerate(names[:50]) if table.header and name and is_id_name(name) and upper[at] != "FID"
    ]
    ids += [
        at
        for at in range(min(len(names), 50))
        if all(is_text(cells[at]) for _, cells in table.head) and upper[at] != "FID"
    ]
    ids = [
        at for at in dict.fromkeys([1] if upper[:2] == ["FID", "IID"] else [*ids, 0]) if names[at] not in (wanted or ())
    ]
    if wanted is not None and not table.header and len(names) > 2 and names[1] not in wanted:
        ids = list(dict.fromkeys([1, *ids]))  # PLINK's FID and IID need no header
    if wanted is None:
        wanted = [name for at, name in enumerate(names) if at not in ids[:1] and upper[at] != "FID"]
    if repeated := [name for name in wanted if names.count(name) > 1]:
        raise ValueError(f"{path} has several columns called {repeated[0]!r}. Rename one.")
    chosen = {name: names.index(name) for name in wanted if name in names}

    kept: dict[int, list[str]] = {at: [] for at in (0, *ids, *chosen.values())}
    lines: list[int] = []
    as_rows: dict[str, Row] = {}
    for line, cells in table.rows:
        lines.append(line)
        for at, values in kept.items():
            values.append(cells[at].strip())
        if (label := kept[0][-1]) in wanted and not chosen:
            if label in as_rows:
                raise ValueError(
                    f"{path} has several rows called {label!r}, at lines {as_rows[label][0]} and {line}. Rename one."
                )
            as_rows[label] = line, cells[1:]

    if as_rows and table.header:
        columns = {
            name: parse_column(cells, decimal, f"{path}, line {line}, column", range(2, len(names) + 1))
            for name, (line, cells) in as_rows.items()
        }
        return PhenotypeFile(
            path, {"header": as_text(names[1:])}, list(range(2, len(names) + 1)), "columns", columns, kept[0], False
        )
    keys = {names[at] if names.count(names[at]) == 1 else f"column {at + 1}": as_text(kept[at]) for at in ids}
    if upper[:2] == ["FID", "IID"]:
        keys["FID_IID"] = as_text(kept[0]) + "_" + as_text(kept[1])
    columns = {
        name: parse_column(kept[at], decimal, f"{path}, column {name!r}, line", lines) for name, at in chosen.items()
    }
    return PhenotypeFile(path, keys, lines, "lines", columns, names + (kept[0] if not chosen else []), plink)


def read_fam(path: str, encoding: str | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Sample ids, which are FID_IID where IID alone repeats, and the family, sex and phenotypes."""
    table = read_phenotypes(path, None, encoding, ".")
    ids = table.keys["FID_IID" if pd.Index(table.keys["IID"]).has_duplicates else "IID"]
    require_unique(ids, path, table.places, table.unit)
    columns = {
        name: by_plink_rules(values, name != "sex")
        for name, values in table.columns.items()
        if name not in ("father", "mother")
    }
    families = [both.removesuffix(f"_{own}") for own, both in zip(*table.keys.values(), strict=True)]
    return ids, {"FID": as_text(families), **columns}


def by_plink_rules(values: np.ndarray, response: bool) -> np.ndarray:
    """-9 is missing. A response of 1 and 2 is control and case, which become 0 and 1, and then 0 is missing too."""
    if values.dtype.kind != "f":
        return np.where(values == str(PLINK_MISSING), None, values)  # type: ignore[call-overload]
    values = np.where(values == PLINK_MISSING, np.nan, values)
    if response and (values == 2).any() and np.isin(values[~np.isnan(values)], (0, 1, 2)).all():
        return np.where(values == 0, np.nan, values - 1)
    return values


def no_such_column(name: str, choices: Sequence[str], where: str) -> ValueError:
    spelled = {choice.casefold(): choice for choice in list(choices)[:5000]}
    near = [spelled[found] for found in get_close_matches(name.casefold(), spelled, 5, 0.5)] or list(choices)[:10]
    cure = f"Perhaps one of {', '.join(map(repr, near))}" if near else "Name a phenotype table with --response"
    return ValueError(f"There is no column {name!r} in {where}. {cure}.")


def _open(path: str, encoding: str | None) -> TextRows:
    suffix = os.path.splitext(path)[1].lower()
    if suffix in (".xlsx", ".xlsm", ".xls", ".ods"):
        return tabulate(_spreadsheet_rows(path), path)
    if suffix != ".fam":
        return read_table(path, encoding)
    rows = list(read_rows(path, encoding, " "))
    width = max(len(rows[0][1]) if rows else 0, len(FAM_COLUMNS))
    rows = list(checked_rows(rows or [(1, [""])], width, path))
    for _, cells in rows:
        cells[2:5] = "NA", "NA", cells[4] if cells[4] in ("1", "2") else "NA"  # any other sex is unknown
    return TextRows(FAM_COLUMNS + [f"phenotype{number}" for number in range(2, width - 4)], rows[:1], iter(rows))


def _spreadsheet_rows(path: str) -> Iterator[Row]:
    calamine = require("python_calamine", "excel", "Excel")
    try:
        with calamine.CalamineWorkbook.from_path(path) as book:
            sheet = book.get_sheet_by_index(0)
            top, rows = (sheet.start or (0,))[0], sheet.to_python()
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is damaged, or is not a spreadsheet ({error}).") from None
    for number, values in enumerate(rows, top + 1):
        cells = [str(int(value)) if isinstance(value, float) and value.is_integer() else str(value) for value in values]
        if any(cell.strip() for cell in cells):
            yield number, cells
