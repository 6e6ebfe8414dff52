"""What text and Parquet tables have in common: labelled numbers, with samples along either axis."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dtsright.inputs.formats.request import FileRequest, samples_are_rows, spelled_as
from dtsright.inputs.tables.ids import as_labels, as_text, is_row_numbers, matching_column, require_unique, sample_ids
from dtsright.inputs.text.cells import parse_column
from dtsright.inputs.text.layout import is_id_name
from dtsright.matrix.base import Matrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.values import as_float
from dtsright.matrix.views import Subset, Transposed
from dtsright.messages import logger

FEATURE_NAME = re.compile(
    r"(gene|probe|probeset|feature|transcript|snp|rs|variant|marker|protein|symbol|ensembl|cpg|hugo)s?(.?(id|name|symbol))?|id_ref",
    re.IGNORECASE,
)

GENE_LIKE = re.compile(r"(?!F?I?ID$)[A-Z]+")  # CELL and EID are names of genes as well as of ids


@dataclass(frozen=True)
class Unoriented:
    matrix: Matrix
    column_names: list[str] | None
    labels: dict[str, np.ndarray]  # the columns that hold text or ids, by name
    lines: Sequence[int] | None = None  # of each row, for messages
    column_labels: dict[str, np.ndarray] = field(default_factory=dict)  # rows that describe the columns
    categorical: tuple[str, ...] = ()  # the labels that the file declares to be levels


def label_columns(
    names: list[str], holds_text: list[bool], head: Callable[[int], list[str]], request: FileRequest
) -> list[int]:
    """Positions of the columns that are not data. Ids may be numeric, so a name or a match can tell as well.

    ``head`` gives a column's first values.
    """
    known, first = {*request.known_samples, *request.known_features}, head(0)
    first_is_id = bool(FEATURE_NAME.fullmatch(names[0])) or any(re.fullmatch(r"0\d+", value) for value in first)
    first_is_id |= len(set(first)) == len(first) > 1 and sum(value in known for value in first) > len(first) / 2

    has_ids = any(holds_text) or ((first_is_id or is_id_name(names[0])) and not is_row_numbers(names[0], first))

    def is_id(at: int, name: str) -> bool:
        if at == 0 and (first_is_id or not name):
            return True
        if not is_id_name(name) or name.lstrip("#").upper() in ("", "FID", "IID"):
            return is_id_name(name) and (at < 2 or bool(name))
        values = head(at)
        if known and sum(value in known for value in values) > len(values) / 2 and len(set(values)) == len(values):
            return True
        if at and has_ids and GENE_LIKE.fullmatch(name):
            return False
        whole = {value for value in values if value.removesuffix(".0").isdigit()}
        return len(whole) > len(values) / 2 if at < 2 else len(whole) == len(values) > 2

    return [
        at
        for at, (name, text) in enumerate(zip(names, holds_text, strict=True))
        if name not in request.known_features and (text or is_id(at, name))
    ]


def as_source(grid: Unoriented, request: FileRequest) -> LabelledMatrix:
    spelled = spelled_as(request.columns, [*grid.labels, *(grid.column_names or ())])
    levels = tuple(new for new, old in zip(spelled, grid.labels, strict=False) if old in grid.categorical)
    grid = replace(
        grid,
        labels=dict(zip(spelled, grid.labels.values(), strict=False)),
        column_names=grid.column_names and spelled[len(grid.labels) :],
    )
    labels = {name: values for name, values in grid.labels.items() if name not in request.columns}
    key = _key_column(labels, request)
    down, across = (None if key is None else labels[key]), grid.column_names
    if samples_are_rows(request, down, across, not FEATURE_NAME.fullmatch(key or "")):
        annotations = {name: values for name, values in grid.labels.items() if name != key}
        plink = {name.lstrip("#").upper(): as_text(values) for name, values in grid.labels.items()}
        if "FID" in plink and "IID" in plink and key and key.lstrip("#").upper() in ("FID", "IID"):
            down = sample_ids(plink["FID"], plink["IID"])
            annotations = annotations | {name: plink[name] for name in ("FID", "IID")}
        if down is not None:
            require_unique(down, request.path, grid.lines, "lines" if grid.lines else "rows")
        if unused := [name for name in labels if name != key and name]:
            logger.warning(
                "Left out of X, as they hold text or ids: %s. To use one, name it with --covariates.",
                ", ".join(unused[:10]),
            )
        if key and GENE_LIKE.fullmatch(key) and not request.known_samples and all(map(str.isdigit, labels[key])):
            logger.warning("The numbers in %r are taken for sample ids. If it is a feature, put ids before it.", key)
        source = _without_annotations(grid.matrix, down, across, annotations, request)
        # A category keeps its own spelling, such as 01, unless it is the response, for which digits are numbers.
        own = [name for name in levels if name in annotations and name not in ("y", *request.responses)]
        as_levels = {
            name: as_labels(np.array([cell or None for cell in annotations[name]], dtype=object)) for name in own
        }
        return replace(source, annotations=source.annotations | as_levels, categorical=tuple(as_levels))
    if across is not None:
        require_unique(across, f"the header of {request.path}", unit="data columns")
    return _without_annotations(Transposed(grid.matrix), across, down, grid.column_labels, request)


def _key_column(labels: dict[str, np.ndarray], request: FileRequest) -> str | None:
    """The column of ids: the one that matches best, and then one that is named as ids are."""

    def merit(name: str) -> tuple[bool, bool]:
        named = bool(name) and is_id_name(name) and name.lstrip("#").upper() != "FID"
        return named and not pd.Index(labels[name]).has_duplicates, named

    ranked = {name: labels[name] for name in sorted(labels, key=merit, reverse=True)}
    key = matching_column(ranked, {*request.known_samples, *request.known_features}, request.path)
    if key is None:
        key = next(iter(ranked), None)
    # A few labels, repeated, are a category such as sex, and no ids at all.
    if key is None or (not is_id_name(key) and len(set(labels[key])) < len(labels[key]) / 2):
        return None
    return key


def _without_annotations(
    matrix: Matrix,
    samples: Sequence[str] | np.ndarray | None,
    names: Sequence[str] | np.ndarray | None,
    annotations: dict[str, np.ndarray],
    request: FileRequest,
) -> LabelledMatrix:
    """Take the response and covariates out of X. A column called y is never a feature."""
    annotations, features = {name: _typed(name, cells, request) for name, cells in annotations.items()}, None
    if names is not None:
        names = as_text(spelled_as([name for name in request.columns if name not in annotations], names))
        aside = np.flatnonzero(pd.Index(names).isin([*request.columns, "y"]))
        if len(aside) == len(names):
            raise ValueError(f"{request.path} has no columns left to use as features.")
        if pd.Index(names[aside]).has_duplicates:
            raise ValueError(
                f"{request.path} has several columns with one of the names {sorted(set(names[aside]))}. Rename them."
            )
        if "y" in names[aside] and "y" not in request.columns and request.responses:
            logger.warning("The column 'y' is left out of X, as a likely response. To make it a feature, rename it.")
        if "y" in names[aside] and "x" in names and not request.responses:
            logger.warning(
                "The column 'y' is taken as the response, by its name. If it is not, name that with --column."
            )
        if len(aside):
            values = as_float(
                Subset(matrix, None, aside).read_region(slice(0, matrix.shape[0]), slice(0, len(aside))), matrix.missing
            )
            annotations.update(zip(names[aside], values.T, strict=True))
            kept = np.delete(np.arange(len(names)), aside)
            matrix, names = Subset(matrix, None, kept), names[kept]
        features = pd.DataFrame({"name": names})
    ids = None if samples is None else as_text(samples)
    return LabelledMatrix(matrix, ids, features, annotations, "y" if "y" in annotations else None)


def _typed(name: str, cells: np.ndarray, request: FileRequest) -> np.ndarray:
    """Parses a column as in a phenotype table. A fault matters only in a column that was asked for."""
    if is_id_name(name):
        return cells
    try:
        return parse_column(
            list(cells),
            request.decimal,
            f"{request.path}, {name!r}, sample",
            range(1, len(cells) + 1),
            name in request.categorical,
        )
    except ValueError:
        if name in request.columns:
            raise
        return cells
