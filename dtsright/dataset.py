"""``open_data``: from a genotype or expression file and a phenotype table to one labelled, lazy dataset."""

import logging
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtsright.data.formats import read_source
from dtsright.data.join import match
from dtsright.data.phenotypes import PLINK_MISSING, Phenotypes, by_plink_rules, no_such_column, read_phenotypes
from dtsright.data.source import Request, Source, as_text, require_unique
from dtsright.data.store import copy_matrix, new_store, write_vector
from dtsright.data.table import as_table, lazy_array, mark_missing_calls
from dtsright.data.text.layout import read_rows
from dtsright.data.views import Subset
from dtsright.data.zarr_watch import warn_of_gaps
from dtsright.engine.counts import ColumnCounts
from dtsright.engine.sweep import Engine
from dtsright.files import StrPath
from dtsright.stats.checks import fraction

logger = logging.getLogger("dtsright")

RESERVED = ("X", "y", "samples", "features", "covariates", "covariate")


def open_data(
    source: StrPath,
    response: StrPath | None = None,
    column: str | int | None = None,
    covariates: Sequence[str] | str | None = None,
    *,
    keep: StrPath | Sequence[str] | None = None,
    min_maf: float | None = None,
    max_missing: float | None = None,
    variable: str | None = None,
    samples_in: str | None = None,
    by_position: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    strict: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Open data as ``X(samples, features)``, ``y(samples)`` and, if asked for, ``covariates(samples, covariate)``.

    X stays on disk. Pass ``data.X`` to a fit as it is: it then reads the file directly, where slicing or arithmetic
    would send it through a slower Dask graph. The attributes ``matched`` and ``dropped`` count the samples.

    Parameters
    ----------
    source : a Zarr store (ours, anyone's, VCF Zarr or AnnData; local or s3://), .bed, .h5ad, Parquet, CSV, TSV or GCT
    response : a phenotype table, joined on sample id. Samples without a response in it are left out.
    column : the response's name, in that table or else in the source; its number if the table has no header
    covariates : names, likewise
    keep : sample ids to keep, or a file with one per line (or FID and IID)
    min_maf, max_missing : leave out features with a lower minor allele frequency, or a higher share of missing values,
        among the kept samples. This takes one pass.
    variable : the Zarr array, AnnData layer or VCF field (such as "call_DS") to use as X
    samples_in : "rows" or "columns", where the ids do not show it
    by_position : pair the phenotype table's rows with the samples in order, without ids
    encoding, decimal : of text files, where they do not show it
    strict : treat a missing chunk in someone else's Zarr store as damage, rather than as its fill value
    storage_options : for fsspec. They travel to the workers, so keep credentials in the environment instead.
    """
    request = Request(os.fspath(source), variable, samples_in, (), (), (), encoding, decimal, strict, storage_options)
    return assemble(request, response, column, covariates, keep, min_maf, max_missing, by_position)


def assemble(
    request: Request,
    response: StrPath | None,
    column: str | int | None,
    covariates: Sequence[str] | str | None,
    keep: StrPath | Sequence[str] | None,
    min_maf: float | None,
    max_missing: float | None,
    by_position: bool,
    need_response: bool = True,
) -> xr.Dataset:
    """``open_data``, for callers that know more of the request. Prediction does not ``need_response``."""
    if request.samples_in not in (None, "rows", "columns"):
        raise ValueError(f'samples_in must be "rows" or "columns", not {request.samples_in!r}.')
    column = None if column is None else str(column)
    names = (
        [name.strip() for name in covariates.split(",")]
        if isinstance(covariates, str)
        else [*map(str, covariates or ())]
    )
    if column in names:
        raise ValueError(f"{column!r} is the response, so it cannot be a covariate too.")
    table = None
    if response is not None:
        if column is None and need_response:
            column = _only_column(os.fspath(response), [*names, *request.columns], request)
        table = read_phenotypes(
            os.fspath(response), [*filter(None, [column]), *names, *request.columns], request.encoding, request.decimal
        )
        if column is not None and column not in table.columns:
            raise no_such_column(column, table.names, table.path)
    kept_ids = _sample_list(keep, request.encoding)
    known = {*(kept_ids or ()), *(np.concatenate([[], *table.keys.values()]) if table and not by_position else ())}
    own = tuple(
        name for name in [*filter(None, [column]), *names, *request.columns] if not (table and name in table.columns)
    )
    source = read_source(replace(request, columns=own, known_samples=known))
    if by_position and source.samples is not None and pd.Index(source.samples).has_duplicates:
        logger.warning("The data's sample ids repeat, so they are not used.")
        source = replace(source, samples=None)
    if source.samples is not None:
        require_unique(source.samples, "the data")
    if covariates is None:
        names = list(source.covariates)
    column = column or (source.response if need_response else None)

    values, wanted = _sample_values(source, table, column, by_position)
    for name in [*filter(None, [column]), *names, *request.columns]:
        if name not in values:
            raise no_such_column(
                name,
                [*(table.names if table else ()), *values],
                "the phenotype table or the data" if table else "the data, and no --response table is named",
            )
    if kept_ids is not None:
        wanted &= _listed(source, kept_ids)
    if not wanted.any():
        raise ValueError("No samples are left: none has both data and a response, and is on the list to keep.")
    rows = np.flatnonzero(wanted)
    source = _filtered(source, rows, min_maf, max_missing, request.strict)
    return _dataset(
        source, {name: vector[rows] for name, vector in values.items()}, column, names, len(wanted) - len(rows)
    )


def _only_column(path: str, covariates: list[str], request: Request) -> str:
    choices = [
        name
        for name in read_phenotypes(path, None, request.encoding, request.decimal).columns
        if name not in covariates
    ]
    if len(choices) != 1 and "phenotype" not in choices:
        raise ValueError(f"Name the response with --column (column= in Python). {path} has {', '.join(choices[:10])}.")
    return choices[0] if len(choices) == 1 else "phenotype"


def _sample_values(
    source: Source, table: Phenotypes | None, column: str | None, by_position: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Every per-sample column, in the source's order, and which samples the table keeps."""
    count = source.matrix.shape[0]
    values = dict(source.annotations)
    for name, vector in values.items():
        if vector.dtype == object:
            values[name] = np.where(vector == "", None, vector)  # type: ignore[call-overload]
    if table is None:
        return values, np.ones(count, bool)
    places, key = match(source, table, by_position)
    plink = table.is_plink(key)
    for name, vector in table.columns.items():
        if plink or source.plink:
            had_twos, vector = (vector == 2).any(), by_plink_rules(vector, plink and name == column)
            if had_twos and not (vector == 2).any():
                logger.info("In %r, PLINK's 1 (control) becomes 0, and 2 (case) becomes 1.", name)
        elif (vector == PLINK_MISSING).sum() > 1 and not ((vector < -5) & (vector != PLINK_MISSING)).any():
            logger.warning("-9 in %r is being read as a number. If it marks a missing value, write NA instead.", name)
        values[name] = vector[places]
        values[name][places < 0] = None if vector.dtype == object else np.nan
    matched = places >= 0
    if column is None:  # for prediction
        if table.columns and not matched.all():
            logger.warning(
                "%d of %d samples are not in %s, so their covariates stand at the average.",
                (~matched).sum(), count, table.path,
            )  # fmt: skip
        return values, np.ones(count, bool)
    wanted = pd.notna(values[column])
    logger.log(
        logging.INFO if wanted.all() else logging.WARNING,
        "Matched %d of %d samples%s. Dropped %d that are not in the table and %d without a response, which leaves %d; "
        "%d of the table's samples have no data.",
        matched.sum(), count, " by position" if key is None else f" on {key!r}" * (len(table.keys) > 1),
        (~matched).sum(), (matched & ~wanted).sum(), wanted.sum(), len(table.places) - matched.sum(),
    )  # fmt: skip
    return values, wanted


def _sample_list(keep: StrPath | Sequence[str] | None, encoding: str | None) -> Collection[str] | None:
    if not isinstance(keep, str | os.PathLike):
        return None if keep is None else set(as_text(list(keep)))
    rows = [[cell.strip() for cell in cells] for _, cells in read_rows(os.fspath(keep), encoding)]
    # Two fields are PLINK's FID and IID, or one id with a space in it.
    return {name for cells in rows for name in (cells[:2][-1], "_".join(cells[:2]), " ".join(cells))}


def _listed(source: Source, ids: Collection[str]) -> np.ndarray:
    if source.samples is None:
        raise ValueError("The data have no sample ids, so a list of samples to keep cannot apply.")
    listed = pd.Index(source.samples).isin(list(ids))
    logger.info("The list keeps %d of %d samples.", listed.sum(), len(listed))
    return listed


def _filtered(
    source: Source, rows: np.ndarray, min_maf: float | None, max_missing: float | None, strict: bool
) -> Source:
    matrix, features = mark_missing_calls(source.matrix), source.features
    matrix.strict |= strict
    some_rows = rows if len(rows) < matrix.shape[0] else None
    columns = None
    if min_maf is not None or max_missing is not None:
        least, most = (
            fraction("min_maf", min_maf or 0),
            fraction("max_missing", 1 if max_missing is None else max_missing),
        )
        with Engine(Subset(matrix, some_rows, None), here=not matrix.portable) as engine:
            counts = engine.sweep(ColumnCounts(slice(0, len(rows))), "Filtering the features")
        if least and counts["outside"].any():
            raise ValueError("min_maf needs genotypes or dosages from 0 to 2, but X has other values.")
        frequency = counts["sum"] / (2 * np.maximum(counts["present"], 1))
        common = np.minimum(frequency, 1 - frequency) >= least - 1e-12 if least else True
        columns = np.flatnonzero(common & (1 - counts["present"] / len(rows) <= most + 1e-12))
        logger.info("The filters keep %d of %d features.", len(columns), matrix.shape[1])
        if not len(columns):
            raise ValueError("No feature passes the filters. Lower min_maf, or raise max_missing.")
        if features is None or "name" not in features:  # names keep the original positions in sight
            features = pd.DataFrame(features).assign(name=[f"x{column}" for column in range(matrix.shape[1])])
    if features is not None:
        features = _with_distinct_names(features).iloc[slice(None) if columns is None else columns]
    if some_rows is not None or columns is not None:
        matrix = Subset(matrix, some_rows, columns)
    return replace(
        source, matrix=matrix, features=features, samples=None if source.samples is None else source.samples[rows]
    )


def _with_distinct_names(features: pd.DataFrame) -> pd.DataFrame:
    if "name" not in features or not (repeats := features["name"].duplicated()).any():
        return features
    logger.info("%d feature names repeat; the later ones get #2, #3 and so on.", repeats.sum())
    turn = features.groupby("name", sort=False).cumcount() + 1
    return features.assign(name=features["name"].where(~repeats, features["name"] + "#" + turn.astype(str)))


def _dataset(
    source: Source, values: dict[str, np.ndarray], column: str | None, covariates: list[str], dropped: int
) -> xr.Dataset:
    attrs = {"has_covariates": 1} if covariates else {}
    variables: dict[str, Any] = {"X": (("samples", "features"), lazy_array(source.matrix), attrs)}
    coords: dict[str, Any] = {} if source.samples is None else {"samples": source.samples}
    if source.features is not None:
        details = source.features.rename(columns={"name": "features"})
        coords |= {name: ("features", np.asarray(detail)) for name, detail in details.items()}
    if column is not None:
        variables["y"] = ("samples", values[column])
    if covariates:
        table = np.array([values[name] for name in covariates], np.result_type(*(values[name] for name in covariates)))
        variables["covariates"], coords["covariate"] = (("samples", "covariate"), table.T), covariates
    variables |= {
        name: ("samples", vector)
        for name, vector in values.items()
        if name and name not in (*RESERVED, *coords, column)
    }
    return xr.Dataset(variables, coords, {"matched": source.matrix.shape[0], "dropped": dropped})


def write_store(
    data: xr.Dataset, path: StrPath, compress: bool = False, single: bool = False, force: bool = False
) -> None:
    """Copy what ``open_data`` gave into one of our stores. ``single`` rounds float64 to float32."""
    matrix = as_table(data["X"]).matrix
    covariates = data["covariate"].values.tolist() if "covariates" in data else []
    with new_store(path, force, covariates=covariates) as group:
        copy_matrix(
            group, matrix, compress, np.dtype(np.float32) if single and matrix.dtype == np.float64 else matrix.dtype
        )
        for name, vector in data.variables.items():
            if vector.dims in (("samples",), ("features",)):
                write_vector(group, str(name), str(vector.dims[0]), vector.values)
    warn_of_gaps(matrix.gaps)
