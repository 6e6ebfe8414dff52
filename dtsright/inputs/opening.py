"""``open_data``: from a genotype or expression file and a phenotype table to one labelled, lazy dataset."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dtsright.arguments import Size
from dtsright.execute.process import release_memory
from dtsright.files import StrPath
from dtsright.inputs.arrays.transforms import check_transform, with_transform
from dtsright.inputs.filters import Filters, passing_columns, subset
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.sources import Sources, expand, read_sources
from dtsright.inputs.tables.choice import Choice, Names, Paths, as_names, as_paths, facing, read_tables
from dtsright.inputs.tables.columns import with_columns
from dtsright.inputs.tables.id_lists import IdList, listed_samples, read_lists, spellings
from dtsright.inputs.tables.ids import require_unique
from dtsright.inputs.variants.chromosomes import with_species_mark
from dtsright.inputs.variants.feature_lists import listed_columns, read_feature_list
from dtsright.inputs.variants.names import with_distinct_names
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger
from dtsright.passes.context import current, note_step, running
from dtsright.remote import named

if TYPE_CHECKING:
    import xarray as xr


def open_data(
    source: Sources,
    response: StrPath | None = None,
    column: str | int | None = None,
    covariates: Names = None,
    *,
    columns: Names = None,
    covariate_file: Paths = None,
    sample_file: StrPath | None = None,
    event: str | None = None,
    entry: str | None = None,
    offset: str | None = None,
    categorical: Names = None,
    case: str | float | None = None,
    quantitative: bool = False,
    transform: str | None = None,
    keep: IdList = None,
    remove: IdList = None,
    extract: IdList = None,
    exclude: IdList = None,
    min_maf: float | None = None,
    min_mac: float | None = None,
    max_missing: float | None = None,
    variable: str | None = None,
    samples_in: str | None = None,
    by_position: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    strict: bool = False,
    storage_options: dict[str, Any] | None = None,
    memory_budget: Size = None,
) -> "xr.Dataset":
    """Open data as ``X(samples, features)``, ``y(samples)`` and, if asked for, ``covariates(samples, covariate)``.

    X stays on disk. Pass ``data.X`` to a fit as it is: it then reads the file directly, where slicing or arithmetic
    would send it through a slower Dask graph. The attributes ``matched`` and ``dropped`` count the samples.

    Parameters
    ----------
    source : a Zarr store (ours, anyone's, VCF Zarr or AnnData), .bed, .pgen, .bgen, VCF, .h5ad, Parquet, CSV, TSV or
        GCT. A list or a pattern of files is one matrix, with their features in natural order. A Zarr store, a .bed
        and the tables below may be at s3://, gs:// or https://.
    response : a phenotype table, joined on sample id. Samples without a response in it are left out.
    column : the response's name, in that table or else in the source; its number if the table has no header
    covariates : names, likewise. "PC1-PC10" is a range.
    columns : instead of ``column``, several names or "all", which give ``Y(samples, response)`` for ``fit_many``
    covariate_file : tables of covariates, joined on sample id: all their columns, unless ``covariates`` names some
    sample_file : the .sample file that has a BGEN's ids
    event : the column that is 1 where ``column`` is the time of an event, and 0 where it is censored. ``y`` then has
        the time and the event, for ``TSRightCox``.
    entry : with ``event``, the column of times from which the samples were followed
    offset : a column that becomes ``offset(samples)``, such as the logarithm of an exposure
    categorical : covariates whose numbers or dates are levels
    case : the response's or the event's label that becomes 1; its other label becomes 0
    quantitative : 0, 1 and 2 in one of PLINK's tables are a score, and not missing, control and case
    transform : "log" or "ranks" (normal ranks), of each response, for effects on that scale. The model remembers it.
    keep, remove : sample ids to keep or to leave out, or (FID, IID) pairs, or a file with one to a line
    extract, exclude : features to keep or to leave out: ids, ranges such as "6:25000000-35000000", a file of those, or
        another cohort's .bim or .pvar
    min_maf, min_mac, max_missing : leave out features with a lower minor allele frequency or count, or a higher share
        of missing values, among the kept samples. This takes one pass.
    variable : the Zarr array, AnnData layer or VCF field (such as "call_DS") to use as X
    samples_in : "rows" or "columns", where the ids do not show it
    by_position : pair the phenotype table's rows with the samples in order, without ids
    encoding, decimal : of text files, where they do not show it
    strict : treat a missing chunk in someone else's Zarr store as damage, rather than as its fill value
    storage_options : for fsspec. They travel to the workers, so keep credentials in the environment instead.
    memory_budget : for the filters' pass, as for the estimators
    """
    request = FileRequest("", variable, samples_in, (), (), (), encoding, decimal, strict, storage_options)
    asked = Choice(response, column, covariates, covariate_file, case, quantitative, by_position, columns)
    asked = replace(asked, event=event, entry=entry, offset=offset, transform=transform)
    filters = Filters(keep, extract, remove, exclude, min_maf, max_missing, min_mac)
    request = replace(request, sample_file=None if sample_file is None else os.fspath(sample_file))
    from dtsright.inputs.dataset import as_dataset  # the command does without it, and so without Dask and xarray

    with running(memory_budget=memory_budget):
        return as_dataset(assemble(source, replace(request, categorical=tuple(as_names(categorical))), asked, filters))


def assemble(paths: Sources, request: FileRequest, columns: Choice, filters: Filters) -> LabelledMatrix:
    """``open_data``, before it becomes a Dataset."""
    if request.samples_in not in (None, "rows", "columns"):
        raise ValueError(f'samples_in must be "rows" or "columns", not {request.samples_in!r}.')
    check_transform(columns.transform)
    request, columns, filters = _with_urls(request, columns, filters)
    request = replace(request, columns=(*request.columns, *columns.further))
    tables, keep = read_tables(columns, request), read_lists(filters.keep, request.encoding)
    extract, exclude = (read_feature_list(given, request.encoding) for given in (filters.extract, filters.exclude))
    remove = read_lists(filters.remove, request.encoding)
    known = [*tables.samples, *(name for entries in keep or () for name in spellings(entries))]
    own = tables.lacking(request.columns)
    source = read_sources(
        paths, replace(request, columns=own, responses=tuple(tables.responses), known_samples=known), keep
    )
    if columns.by_position and source.samples is not None and pd.Index(source.samples).has_duplicates:
        logger.warning(
            "The data's sample ids repeat, so they are not used. To see them in the output, make them unique."
        )
        source = replace(source, samples=None)
    if source.samples is not None:
        require_unique(source.samples, "the data")
    source, wanted = with_columns(source, facing(source, tables, request), request)
    del tables, known  # a biobank's ids and covariates take hundreds of MB
    release_memory()
    if keep is not None:
        wanted &= (listed := listed_samples(source, keep, "keep"))
        note_step(f"The list keeps {listed.sum()} of {len(listed) + source.dropped} samples.")
    if remove is not None:
        wanted &= ~(listed := listed_samples(source, remove, "remove"))
        is_doubtful = any(remove) and not listed.any()
        text = f"The list of {sum(map(len, remove))} to remove has {listed.sum()} of the {len(listed)} samples."
        note_step(text + " Check its ids." * is_doubtful, is_doubtful)
    if not wanted.any():
        raise ValueError("No samples are left: none has both data and a response, and passes the lists of samples.")
    source = replace(source, features=with_species_mark(with_distinct_names(source.features)))
    source = subset(source, np.flatnonzero(wanted), listed_columns(source.features, extract, exclude))
    source = with_transform(source, columns.transform) if columns.transform else source
    source = subset(source, np.arange(source.matrix.shape[0]), passing_columns(source, filters))
    release_memory()
    beside = [*as_paths(columns.response), *as_paths(columns.covariate_file)]
    files = tuple(map(str, expand(paths, request.storage_options))), tuple(map(str, beside))  # without credentials
    return replace(source, files=files, steps=tuple(current().steps))


def _with_urls(request: FileRequest, columns: Choice, filters: Filters) -> tuple[FileRequest, Choice, Filters]:
    """Each remote table becomes one ``Url``, which is fetched once, however often it is read."""

    def marked(holder: Any, *names: str) -> Any:
        given = {name: value for name in names if isinstance(value := getattr(holder, name), str)}
        return replace(holder, **{name: named(value, request.storage_options) for name, value in given.items()})

    columns = replace(columns, covariate_file=as_paths(columns.covariate_file, request.storage_options) or None)
    lists = "keep", "remove", "extract", "exclude"
    return marked(request, "sample_file"), marked(columns, "response"), marked(filters, *lists)
