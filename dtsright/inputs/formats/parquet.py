"""Parquet, as one file or a directory of them, streamed in batches. A row group may be as large as the file."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from dtsright.extras import require
from dtsright.files import natural_order
from dtsright.inputs.formats.grid import Unoriented, as_source, label_columns
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.store.spool import Spool
from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.text.layout import HEAD_ROWS
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.progress import Progress, report

BATCH_CELLS = 2**22
UNNAMED_INDEX = re.compile(r"__index_level_0__|__null_dask_index__")
SUFFIXES = (".parquet", ".pq", ".parq")


def parts(path: Path) -> list[Path]:
    """The files of a directory, in natural order, without the bookkeeping that Spark and Dask leave."""
    if not path.is_dir():
        return [path]
    found = (file for file in path.rglob("*") if file.suffix.lower() in SUFFIXES and file.is_file())
    shown = (file for file in found if not any(part[0] in "._" for part in file.relative_to(path).parts))
    return sorted(shown, key=natural_order)


def read(request: FileRequest) -> LabelledMatrix:
    arrow = require("pyarrow", "parquet", "Parquet")
    files = parts(Path(request.path))
    total = sum(_opened(file).metadata.num_rows for file in files)
    if not total:
        raise ValueError(f"{request.path} has no rows.")
    first = next(file for file in map(_opened, files) if file.metadata.num_rows)
    schema = first.schema_arrow
    names, about = schema.names, schema.pandas_metadata or {}
    index = [name for name in about.get("index_columns", []) if isinstance(name, str)]
    levels = {column["field_name"] for column in about.get("columns", []) if column["pandas_type"] == "categorical"}
    levels |= {field.name for field in schema if arrow.types.is_dictionary(field.type)}
    numeric = [getattr(arrow.types, f"is_{kind}") for kind in ("floating", "integer", "boolean", "decimal", "null")]
    holds_text = [field.name in (*index, *levels) or not any(test(field.type) for test in numeric) for field in schema]

    def head(at: int) -> list[str]:
        return list(as_text(next(first.iter_batches(HEAD_ROWS, columns=names[at : at + 1])).column(0).to_pylist()))

    labelled = sorted(label_columns(names, holds_text, head, request), key=lambda at: names[at] not in index)
    kept = np.delete(np.arange(len(names)), labelled).tolist()
    if not kept:
        raise ValueError(f"{request.path} has no columns of numbers.")
    dtype = np.float32 if all(schema.field(at).type in (arrow.float32(), arrow.int8()) for at in kept) else np.float64
    spool = Spool(len(kept), dtype)
    labels: dict[str, list] = defaultdict(list)
    for path in files:
        with _opened(path) as file:
            if sorted(file.schema_arrow.names) != sorted(names):
                raise ValueError(f"{path} has other columns than {files[0]}. The files of one table need the same.")
            in_folders = _from_folders(path.relative_to(request.path), file.metadata.num_rows)
            for name, values in (_range_index(file) | in_folders).items():
                labels[name] += values
            order = (
                range(len(names)) if file.schema_arrow.names == names else [*map(file.schema_arrow.names.index, names)]
            )
            for batch in file.iter_batches(max(BATCH_CELLS // len(names), 16)):
                spool.append(np.array([batch.column(order[at]).to_numpy(zero_copy_only=False) for at in kept], dtype).T)
                for at in labelled:
                    labels[names[at]] += [
                        "" if value is None else value for value in batch.column(order[at]).to_pylist()
                    ]
                report(Progress("Reading Parquet", 0, spool.rows, total))
            levels |= set(in_folders)
    if "" in labels and (len(labels[""]) != total or len(set(labels[""])) < total):
        del labels[""]  # row numbers that start again in each file
    if uneven := [name for name, values in labels.items() if len(values) != total]:
        raise ValueError(f"Only some files of {request.path} have {uneven[0]!r}. Write them all alike.")
    by_name = {UNNAMED_INDEX.sub("", name): as_text(values) for name, values in labels.items()}
    grid = Unoriented(spool.matrix(), [names[at] for at in kept], by_name, categorical=tuple(levels))
    return as_source(grid, request)


def _opened(path: Path) -> Any:
    arrow, parquet = (require(module, "parquet", "Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    try:
        return parquet.ParquetFile(path, buffer_size=2**14, pre_buffer=False)
    except arrow.ArrowInvalid as error:
        raise ValueError(f"{path} is truncated, or is not Parquet ({error}).") from None


def _range_index(file: Any) -> dict[str, list]:
    """pandas keeps consecutive ids in the metadata alone. Unnamed ones from 0 are only row numbers."""
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and (index["name"] or (index["start"], index["step"]) != (0, 1)):
            ids = range(index["start"], index["stop"], index["step"])
            if len(ids) == file.metadata.num_rows:
                return {str(index["name"] or ""): list(ids)}
    return {}


def _from_folders(path: Path, rows: int) -> dict[str, list]:
    """Hive's partitions: a folder called site=3 stands for a column."""
    pairs = (unquote(folder).split("=", 1) for folder in path.parts[:-1] if "=" in folder)
    return {name: ["" if value == "__HIVE_DEFAULT_PARTITION__" else value] * rows for name, value in pairs}
