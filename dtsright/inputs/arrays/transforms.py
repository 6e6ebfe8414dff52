"""Responses on another scale: their logarithms, or their normal ranks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dtsright.inputs.arrays.checks import warn_of_codes
from dtsright.inputs.arrays.vectors import as_numbers
from dtsright.matrix.labelled import LabelledMatrix, Transform
from dtsright.stats.ranks import normal_ranks

LOG, RANKS = "log", "ranks"
SCALES = {LOG: "natural logarithm", RANKS: "normal ranks"}


def check_transform(name: str | None) -> None:
    if name not in (None, *SCALES):
        raise ValueError(f'transform must be "{LOG}", "{RANKS}" or None, not {name!r}.')


def with_transform(source: LabelledMatrix, name: str) -> LabelledMatrix:
    """Transforms each response, among the samples that are kept."""
    if source.event:
        raise ValueError("Cox's model uses only the order of the times, so they take no transform. Leave that out.")
    if not (responses := source.responses or [source.response] * (source.response is not None)):
        raise ValueError("There is no response to transform. Name one with --column (column= in Python).")
    changed = {}
    for response in map(str, responses):
        label, values = f"The response {response!r}", source.annotations[response]
        if len(pd.unique(values[pd.notna(values)])) == 2:
            raise ValueError(f"{label} has two classes, and a transform is for quantities. Leave out one or the other.")
        changed[response] = _transformed(as_numbers(values, label, source), name, label, source)
    ends = [end(values) for values in changed.values() for end in (np.fmin.reduce, np.fmax.reduce)]
    transform = Transform(name, float(np.fmin.reduce(ends)), float(np.fmax.reduce(ends)))
    return replace(source, annotations=source.annotations | changed, transform=transform)


def _transformed(values: np.ndarray, name: str, label: str, table: LabelledMatrix) -> np.ndarray:
    if name == LOG:
        if len(rows := np.flatnonzero(values <= 0)):
            raise ValueError(
                f"{label} has no logarithm in {len(rows)} row(s), where it is zero or negative "
                f"({table.rows_named(rows.tolist(), 3)}). If that marks a missing value, write NA. Otherwise use ranks."
            )
        return np.log(values)
    result = values.copy()
    if (known := ~np.isnan(values)).any():
        result[known] = normal_ranks(values[known])
        warn_of_codes(values[known], label)  # as ranks, they would no longer stand out
    return result


def transform_of(y: Any, table: LabelledMatrix) -> str | None:
    """The transform that ``open_data`` has applied to y.

    Arithmetic may keep y's mark, and a plain array has only X's. So the values must lie where the mark says.
    """
    if (mark := Transform.marked_on(y) or table.transform) is None:
        return None
    values = np.asarray(y)
    return mark.name if values.dtype.kind == "f" and not ((values < mark.low) | (values > mark.high)).any() else None


def on_scale_of_fit(name: str | None, y: Any, table: LabelledMatrix) -> Any:
    """y with a model's transform, unless it has that already."""
    if name is None or (applied := transform_of(y, table)) == name:
        return y
    if applied == RANKS:
        raise ValueError(f"The model is of the response's logarithm, but y holds ranks. Use transform={name!r}.")
    return _transformed(as_numbers(y, "y", table), name, "The response", table)
