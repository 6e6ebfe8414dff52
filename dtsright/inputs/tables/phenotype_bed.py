"""Phenotype BED files, with a row for each molecular trait, as QTLtools and tensorQTL write them.

Both start with #chr, start, end and an id. QTLtools then has a group and a strand. The other columns are samples.
"""

import numpy as np
import pandas as pd

from dtsright.inputs.tables.ids import require_unique
from dtsright.inputs.text.cells import Numbers, is_missing, is_text
from dtsright.inputs.text.layout import TextRows

STRANDS = ("+", "-", ".")


def label_count(table: TextRows) -> int:
    """How many columns come before the samples; 0 if it is no phenotype BED."""
    names = [name.lower().lstrip("# ") for name in table.header or ()]
    if len(names) < 5 or not (names[0].startswith("chr") and "start" in names[1] and "end" in names[2]):
        return 0
    strands = {cells[5].strip() for _, cells in table.head} if len(names) > 5 else {""}
    count = 6 if strands <= set(STRANDS) and (names[5].startswith("str") or strands != {"."}) else 4
    # A table of places alone may start in the same way.
    has_samples = len(names) > count and not all(is_text(cells[count]) for _, cells in table.head)
    return count * (has_samples and "strand" not in (names[3], *names[count:]))


def read_labels(table: TextRows, path: str) -> pd.DataFrame:
    """By trait: the chromosome, and the start and end of the site around which its window lies, counting from 1."""
    count = label_count(table)
    lines, rows = zip(*((line, [cell.strip() for cell in cells[:count]]) for line, cells in table.rows), strict=True)
    labels = pd.DataFrame(list(rows), dtype=object)
    require_unique(labels[3].to_numpy(), path, list(lines), "lines")
    start, end = (as_positions(labels[at], path) for at in (1, 2))
    places = pd.DataFrame({"chromosome": labels[0], "start": np.minimum(start + 1, end), "end": end})
    return places.assign(**{"strand": labels[5]} if count == 6 else {}).set_axis(pd.Index(labels[3], name="trait"))


def as_positions(cells: pd.Series, where: str) -> pd.Series:
    """Whole numbers, or NaN. So a mark between groups of three digits can only part the thousands."""
    if not pd.api.types.is_numeric_dtype(cells):
        texts = pd.Series(
            [None if pd.isna(cell) or is_missing(str(cell)) else str(cell) for cell in cells], cells.index, object
        )
        cells = texts.mask(
            texts.str.fullmatch(r"\d{1,3}([,.' ]\d{3})+", na=False), texts.str.replace(r"\D", "", regex=True)
        )
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    if (bad := cells.notna() & (numbers % 1 != 0)).any():
        raise ValueError(f"In {where}, {cells[bad].iloc[0]!r} is no position in bases. Correct it, or write NA.")
    return numbers


def read_values(table: TextRows, path: str, wanted: set[str], decimal: str | None) -> dict[str, np.ndarray]:
    """A row with a cell that is no number stays as text, so that it stops no others."""
    count, numbers, found = label_count(table), Numbers(decimal), {}
    numbers.learn((cell for _, cells in table.head for cell in cells[count:][:2000]), path)
    for _, cells in table.rows:
        if (name := cells[3].strip()) in wanted:
            try:
                found[name] = numbers.parse(cells[count:], str)
            except ValueError:
                found[name] = np.array([cell.strip() for cell in cells[count:]], object)
    return found
