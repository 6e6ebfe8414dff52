"""Phenotype BED files, with a row for each molecular trait, as QTLtools and tensorQTL write them.

Both start with #chr, start, end and an id. QTLtools then has a group and a strand. The other columns are samples.
"""

import numpy as np
import pandas as pd

from dtsright.inputs.tables.ids import require_unique
from dtsright.inputs.text.cells import Numbers
from dtsright.inputs.text.layout import TextRows

STRANDS = ("+", "-", ".")


def label_count(table: TextRows) -> int:
    """How many columns come before the samples; 0 if it is no phenotype BED."""
    names = [name.lower().lstrip("# ") for name in table.header or ()]
    if len(names) < 5 or not (names[0].startswith("chr") and "start" in names[1] and "end" in names[2]):
        return 0
    has_strands = len(names) > 5 and all(cells[5].strip() in STRANDS for _, cells in table.head)
    return (
        6
        if has_strands and (names[5].startswith("str") or any(cells[5].strip() != "." for _, cells in table.head))
        else 4
    )


def read_labels(table: TextRows, path: str) -> pd.DataFrame:
    """By trait: the chromosome, and the start and end of the site around which its window lies, counting from 1."""
    count = label_count(table)
    lines, rows = zip(*((line, [cell.strip() for cell in cells[:count]]) for line, cells in table.rows), strict=True)
    labels = pd.DataFrame(list(rows), dtype=object)
    require_unique(labels[3].to_numpy(), path, list(lines), "lines")
    ends = labels[[1, 2]].apply(pd.to_numeric, errors="coerce")
    if (bad := ends.isna().any(axis=1)).any():
        raise ValueError(f"Line {lines[bad.argmax()]} of {path} has a start or an end that is no number. Correct it.")
    places = pd.DataFrame({"chromosome": labels[0], "start": np.minimum(ends[1] + 1, ends[2]), "end": ends[2]})
    return places.assign(**{"strand": labels[5]} if count == 6 else {}).set_axis(pd.Index(labels[3], name="trait"))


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
