"""CSV, TSV and whitespace tables, streamed row by row."""

from array import array
from collections.abc import Iterable

import numpy as np

from dtsright.inputs.formats import plink_export
from dtsright.inputs.formats.grid import Unoriented, as_source, label_columns
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.store.spool import Spool
from dtsright.inputs.text.cells import Numbers, is_missing, is_number, is_text
from dtsright.inputs.text.layout import Row, read_table
from dtsright.matrix.labelled import LabelledMatrix


def read(request: FileRequest) -> LabelledMatrix:
    table = read_table(request.path, request.encoding)
    width = len(table.head[0][1])
    names = table.header or [f"column {at + 1}" for at in range(width)]
    if plink_export.recognises(names):
        labelled = list(range(len(plink_export.BY_SAMPLE)))
        return plink_export.as_source(spool_rows(table.rows, table.head, names, labelled, True, request), request)
    holds_text = [False] * width
    for at in range(width):
        first = next((cells[at] for _, cells in table.head if not is_missing(cells[at])), "")
        if is_text(first):
            holds_text[at] = not any(is_number(cells[at]) for _, cells in table.head)
    # Ids may be a mixture, such as 17 and 17b; one stray word among numbers is an error instead.
    holds_text[0] = sum(is_text(cells[0]) for _, cells in table.head) > len(table.head) / 3
    labelled = label_columns(names, holds_text, lambda at: [cells[at].strip() for _, cells in table.head], request)
    return as_source(spool_rows(table.rows, table.head, names, labelled, bool(table.header), request), request)


def spool_rows(
    rows: Iterable[Row], head: list[Row], names: list[str], labelled: list[int], named: bool, request: FileRequest
) -> Unoriented:
    kept = np.delete(np.arange(len(names)), labelled)
    if not len(kept):
        raise ValueError(
            f"{request.path} has no columns of numbers. Check that it is a table, with one delimiter throughout."
        )

    def data_cells(cells: list[str]) -> list[str]:
        cells = cells.copy()
        for at in reversed(labelled):
            del cells[at]
        return cells

    numbers, spool, lines = Numbers(request.decimal), Spool(len(kept)), array("q")
    numbers.learn((cell for _, cells in head for cell in data_cells(cells)[:2000]), request.path)
    labels: list[list[str]] = [[] for _ in labelled]
    pending: list[str] = []

    def flush() -> None:
        first = len(lines) - len(pending) // len(kept)

        def place(at: int) -> str:
            return f"{request.path}, line {lines[first + at // len(kept)]}, column {names[kept[at % len(kept)]]!r}"

        spool.append(numbers.parse(pending, place))
        pending.clear()

    for line, cells in rows:
        lines.append(line)
        for values, at in zip(labels, labelled, strict=True):
            values.append(cells[at].strip())
        pending.extend(data_cells(cells))
        if len(pending) >= 4096:
            flush()
    if pending:
        flush()
    by_name = {names[at]: np.array(values, dtype=object) for at, values in zip(labelled, labels, strict=True)}
    return Unoriented(spool.matrix(), [names[at] for at in kept] if named else None, by_name, lines)
