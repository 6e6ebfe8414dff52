"""``open_data``: from a genotype or expression file and a phenotype table to one labelled, lazy dataset."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtsright.files import StrPath
from dtsright.inputs.columns import only_column, sample_values
from dtsright.inputs.dataset import as_dataset
from dtsright.inputs.filters import filtered, listed_samples, sample_list
from dtsright.inputs.formats import read_source
from dtsright.inputs.ids import require_unique
from dtsright.inputs.phenotypes import no_such_column, read_phenotypes
from dtsright.inputs.request import Request

logger = logging.getLogger("dtsright")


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
            column = only_column(os.fspath(response), [*names, *request.columns], request)
        table = read_phenotypes(
            os.fspath(response), [*filter(None, [column]), *names, *request.columns], request.encoding, request.decimal
        )
        if column is not None and column not in table.columns:
            raise no_such_column(column, table.names, table.path)
    kept_ids = sample_list(keep, request.encoding)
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

    values, wanted = sample_values(source, table, column, by_position)
    for name in [*filter(None, [column]), *names, *request.columns]:
        if name not in values:
            raise no_such_column(
                name,
                [*(table.names if table else ()), *values],
                "the phenotype table or the data" if table else "the data, and no --response table is named",
            )
    if kept_ids is not None:
        wanted &= listed_samples(source, kept_ids)
    if not wanted.any():
        raise ValueError("No samples are left: none has both data and a response, and is on the list to keep.")
    rows = np.flatnonzero(wanted)
    source = filtered(source, rows, min_maf, max_missing, request.strict)
    return as_dataset(
        source, {name: vector[rows] for name, vector in values.items()}, column, names, len(wanted) - len(rows)
    )
