"""GCT 1.2 and 1.3: features in rows, beneath a version line and a line of sizes."""

from dataclasses import replace
from itertools import islice

import numpy as np

from dtsright.inputs.formats.delimited import spool_rows
from dtsright.inputs.formats.grid import as_source
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.text.layout import checked_rows, read_rows
from dtsright.matrix.labelled import LabelledMatrix


def read(request: FileRequest) -> LabelledMatrix:
    path = request.path
    rows = read_rows(path, request.encoding, "\t")
    top = [[cell.strip() for cell in cells] for _, cells in islice(rows, 3)]
    sizes = [cell for cell in top[1] if cell] if len(top) == 3 else []
    if len(sizes) not in (2, 4) or not all(map(str.isdigit, sizes)) or top[0][0] not in ("#1.2", "#1.3"):
        raise ValueError(f"{path} is not GCT: it should start with a line #1.2 or #1.3, a line of sizes and a header.")
    features, samples, row_labels, column_labels = [*map(int, sizes), 1, 0][:4]
    skip = 1 + row_labels
    names = top[2][: skip + samples]
    if len(names) != skip + samples or any(top[2][skip + samples :]):
        raise ValueError(f"Line 2 of {path} promises {samples} samples, but its header has {len(top[2]) - skip}.")
    rows = checked_rows(rows, len(names), path)
    described = {cells[0].strip(): np.array(cells[skip:], dtype=object) for _, cells in islice(rows, column_labels)}
    grid = spool_rows(rows, [], names, list(range(skip)), True, request)
    if grid.matrix.shape[0] != features:
        raise ValueError(
            f"Line 2 of {path} promises {features} rows, but it has {grid.matrix.shape[0]}. Is it truncated?"
        )
    grid = replace(grid, labels={"gene": grid.labels[names[0]]}, column_labels=described)
    return as_source(grid, request)
