"""Parquet, streamed in batches. A row group may be as large as the file, so it cannot serve as a chunk."""

import numpy as np

from dtsright.extras import require
from dtsright.inputs.formats.grid import Unoriented, as_source, label_columns
from dtsright.inputs.ids import as_text
from dtsright.inputs.request import Request
from dtsright.inputs.spool import Spool
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.progress import Progress, report

BATCH_CELLS = 2**22


def read(request: Request) -> LabelledMatrix:
    arrow, parquet = (require(module, "parquet", "Parquet") for module in ("pyarrow", "pyarrow.parquet"))
    try:
        file = parquet.ParquetFile(request.path, buffer_size=2**14, pre_buffer=False)
    except arrow.ArrowInvalid as error:
        raise ValueError(f"{request.path} is truncated, or is not Parquet ({error}).") from None
    with file:
        schema, total = file.schema_arrow, file.metadata.num_rows
        if not total:
            raise ValueError(f"{request.path} has no rows.")
        names = schema.names
        index = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)]
        numeric = (
            arrow.types.is_floating,
            arrow.types.is_integer,
            arrow.types.is_boolean,
            arrow.types.is_decimal,
            arrow.types.is_null,
        )
        holds_text = [field.name in index or not any(test(field.type) for test in numeric) for field in schema]
        first = as_text(next(file.iter_batches(60, columns=names[:1])).column(0).to_pylist())
        labelled = label_columns(names, holds_text, list(first), request)
        labelled.sort(key=lambda at: names[at] not in index)
        kept = np.delete(np.arange(len(names)), labelled).tolist()
        if not kept:
            raise ValueError(f"{request.path} has no columns of numbers.")
        dtype = (
            np.float32 if all(schema.field(at).type in (arrow.float32(), arrow.int8()) for at in kept) else np.float64
        )
        spool = Spool(len(kept), dtype)
        labels: dict[int, list] = {at: [] for at in labelled}
        for batch in file.iter_batches(max(BATCH_CELLS // len(names), 16)):
            spool.append(np.array([batch.column(at).to_numpy(zero_copy_only=False) for at in kept], dtype).T)
            for at, values in labels.items():
                values += ["" if value is None else value for value in batch.column(at).to_pylist()]
            report(Progress("Reading Parquet", 0, spool.rows, total))
    by_name = {names[at].replace("__index_level_0__", ""): as_text(values) for at, values in labels.items()}
    return as_source(Unoriented(spool.matrix(), [names[at] for at in kept], by_name), request)
