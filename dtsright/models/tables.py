"""Tables for other programs: predictions and summaries."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dtsright.files import StrPath, writing
from dtsright.inputs.tables.ids import family_ids
from dtsright.inputs.text.cells import FORMULA
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.model import Model
from dtsright.models.summary import features_of

MOST_LISTED_EFFECTS = 1000
PLAIN_NUMBER = re.compile(r"[-+]\d+\.?\d*")


def separator_of(path: StrPath) -> str:
    """CSV if the name says so, and otherwise TSV."""
    return "," if str(path).lower().endswith((".csv", ".csv.gz")) else "\t"


def write_table(table: pd.DataFrame, path: StrPath) -> None:
    table = pd.DataFrame(
        {
            _inert(name): column if pd.api.types.is_numeric_dtype(column) else inert_column(column)
            for name, column in table.items()
        }
    )
    with writing(path) as file:
        table.to_csv(file, sep=separator_of(path), index=False, lineterminator="\n")


def inert_column(column: pd.Series) -> pd.Series:
    starts = {value[:1] for value in column.tolist() if isinstance(value, str)}
    return column if all(start.isalnum() for start in starts) else column.map(_inert)


def _inert(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return (
        f"'{value}" if isinstance(value, str) and FORMULA.match(value) and not PLAIN_NUMBER.fullmatch(value) else value
    )


def prediction_table(model: Model, source: LabelledMatrix, linear: np.ndarray, times: list[float]) -> pd.DataFrame:
    curves = {f"survival_{time:g}": model.survival(linear, np.array([time]))[:, 0] for time in times}
    return _with_ids(source, model.family.outputs(linear, model.classes) | curves)


def predictions_by_response(models: dict[str, Model], source: LabelledMatrix, linear: np.ndarray) -> pd.DataFrame:
    """A column for each model: its prediction, or for a classifier its probability."""
    outputs = (model.family.outputs(own, model.classes) for model, own in zip(models.values(), linear, strict=True))
    return by_response(source, {name: [*own.values()][-1] for name, own in zip(models, outputs, strict=True)})


def by_response(source: LabelledMatrix, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    taken = _with_ids(source, {})
    return _with_ids(source, {f"{name} (predicted)" if name in taken else name: own for name, own in columns.items()})


def sample_table(source: LabelledMatrix, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A table with the ids first, as PLINK's tables of covariates have them, if there are family ids."""
    table = _with_ids(source, columns)
    return table[["FID", "IID", *columns]] if "IID" in table else table


def _with_ids(source: LabelledMatrix, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    samples = np.arange(source.matrix.shape[0]) if source.samples is None else source.samples
    return pd.DataFrame(
        {"sample": samples} | columns | dict(zip(("FID", "IID"), family_ids(source) or (), strict=False))
    )


def features_by_response(models: Mapping[Any, Any]) -> pd.DataFrame:
    """Every model's summary of its features, in one table. Of a model with an effect for each, only the largest."""
    parts = [features_of(model, MOST_LISTED_EFFECTS) for model in models.values()]
    for response, part in zip(models, parts, strict=True):
        part.insert(0, "response", response)
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
