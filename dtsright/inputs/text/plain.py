"""The quick way through a table whose layout is known, and whose rows are plain: pandas' parser reads its cells.

Anything else gives None, and is left to the reader of lines, which handles more and says where a fault is.
"""

import csv
import gzip
import io
import zlib
from collections.abc import Collection, Iterable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from dtsright.execute.threads import Threads
from dtsright.inputs.text.cells import COMMON_MISSING, is_text
from dtsright.inputs.text.layout import TOTAL, TextRows
from dtsright.machine import cores
from dtsright.remote import on_disk

MOST_BYTES = 2**29  # that are held at once; the reader of lines keeps only the wanted columns
EXACT_CHARACTERS = 15  # pandas' quick conversion rounds a number of so few digits as Python's does
PART_BYTES, MOST_THREADS = 2**22, 8  # pandas holds five times what it parses at once
NEWLINE = ord("\n")
# From 3.1 on, pandas has only the exact conversion.
EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def plain_columns(
    path: str, table: TextRows, texts: Collection[int], values: Collection[int]
) -> tuple[range, dict[int, np.ndarray]] | None:
    """The line numbers, and by position: the ``texts`` as stripped text, and the ``values`` as that or as floats."""
    if table.delimiter is None or not (body := _body(path, table.head[0][0], table.delimiter)):
        return None
    width, separator = len(table.head[0][1]), table.delimiter
    cuts = [0, *(body.index(b"\n", at) + 1 for at in range(PART_BYTES, len(body), PART_BYTES)), len(body)]
    parts = [memoryview(body)[start:stop] for start, stop in pairwise(cuts) if start < stop]
    threads = Threads(min(cores(), MOST_THREADS))
    measured = threads.submit([(partial(_longest_cells, width, separator), part) for part in parts])
    if any(own is None for own in measured) or (lengths := np.max(measured, axis=0)).max() > csv.field_size_limit():
        return None
    rows = body.count(b"\n")

    def read(columns: Collection[int], **options: object) -> dict[int, np.ndarray]:
        def parse(part: memoryview) -> dict[int, np.ndarray]:
            frame = pd.read_csv(
                io.BytesIO(part), sep=separator, header=None, usecols=list(columns), quoting=csv.QUOTE_NONE,
                keep_default_na=False, skip_blank_lines=False, low_memory=False, **options,
            )  # fmt: skip
            return {at: frame[at].to_numpy() for at in columns}

        return _joined(threads.run([(parse, part) for part in parts], threads.threads), rows)

    numeric = [at for at in values if at not in texts and not any(is_text(cells[at]) for _, cells in table.head)]
    numeric = [at for at in numeric if at]  # the first column shows rows that are blank, or totals
    as_texts = {0, *texts, *values}.difference(numeric)
    short = lengths[numeric].max(initial=0) <= EXACT_CHARACTERS
    options = {"dtype": dict.fromkeys(as_texts, object), "na_values": dict.fromkeys(numeric, COMMON_MISSING)}
    found = read([*as_texts, *numeric], **({} if short else EXACT), **options)
    if short and (extreme := [at for at in numeric if _is_extreme(found[at])]):
        found |= read(extreme, **EXACT, **options)
    if others := [at for at in numeric if found[at].dtype == object or np.isinf(found[at]).any()]:
        found |= read(others, dtype=object)
    for at, column in found.items():
        if column.dtype == object and (not (joined := "".join(column)).isprintable() or " " in joined):
            found[at] = np.array([cell.strip() for cell in column], dtype=object)
    unnamed = np.flatnonzero(found[0] == "")
    blank = np.all([pd.isna(column[unnamed]) | (column[unnamed] == "") for column in found.values()], axis=0)
    last = body[body.rfind(b"\n", 0, -1) + 1 :].decode().split(separator)
    if blank.any() or TOTAL.fullmatch(last[0].strip() or "".join(last[1:2]).strip()):
        return None
    return range(table.head[0][0], table.head[0][0] + rows), found


def _longest_cells(width: int, separator: str, lines: memoryview) -> np.ndarray | None:
    """In each column; None unless every line has so many."""
    characters = np.frombuffer(lines, np.uint8)
    ends = np.flatnonzero((is_newline := characters == NEWLINE) | (characters == ord(separator)))
    if len(ends) != np.count_nonzero(is_newline) * width or not is_newline[ends[width - 1 :: width]].all():
        return None
    return np.diff(ends, prepend=-1).reshape(-1, width).max(axis=0) - 1


def _joined(parts: Iterable[dict[int, np.ndarray]], rows: int) -> dict[int, np.ndarray]:
    """Floats, or objects if any part is not numbers."""
    found, start = dict[int, np.ndarray](), 0
    for part in parts:
        for at, values in part.items():
            kind = float if values.dtype.kind in "fi" else object
            if at not in found:
                found[at] = np.empty(rows, kind)
            elif kind is object:
                found[at] = found[at].astype(object, copy=False)
            found[at][start : start + len(values)] = values
        start += len(values)
    return found


def _is_extreme(column: np.ndarray) -> bool:
    """Whether a number may have needed a power of ten that a float does not hold exactly."""
    sizes = np.abs(column[column != 0]) if column.dtype.kind == "f" else np.ones(0)
    return bool(((sizes > 1e22) | ((sizes < 1e-22 * 10**EXACT_CHARACTERS) & (sizes > 0))).any())


def _body(path: str, first_line: int, delimiter: str) -> bytes | None:
    """The file from this line on, with one delimiter between cells and a newline after each row."""
    if (file := Path(on_disk(path))).stat().st_size > MOST_BYTES:
        return None
    content = file.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        except (EOFError, OSError, zlib.error):
            return None
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n")
    if len(content) > MOST_BYTES or b"\r" in content or b"\0" in content:
        return None
    body = content.split(b"\n", first_line - 1)[-1]
    del content
    if not body.endswith(b"\n") or body.endswith(b"\n\n"):
        body = body.rstrip(b"\n") + b"\n"
    if not body.isascii() or b'"' in body:
        return None
    if delimiter == " ":  # which stands for any white space
        body = b"\n".join([b" ".join(line.split()) for line in body.split(b"\n")])
    return body
