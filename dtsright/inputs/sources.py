"""From a path, a pattern or a list of them to one labelled matrix."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from dtsright.files import StrPath, natural_order
from dtsright.inputs.arrays.matrices import mark_missing_calls
from dtsright.inputs.arrays.vectors import check_length
from dtsright.inputs.filters import subset
from dtsright.inputs.formats import identify, read_file
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.id_lists import Entries, listed_samples
from dtsright.inputs.tables.ids import family_ids, require_unique, with_real_ids
from dtsright.inputs.variants.names import listing
from dtsright.matrix.base import Matrix
from dtsright.matrix.joined import Joined, Reordered
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import part_of
from dtsright.remote import Options, Url, named

Sources = StrPath | Sequence[StrPath]
COMPANIONS = (".log", ".nosex", ".hh", ".sample", ".bgi", ".pgi", ".tbi", ".csi")


def expand(source: Sources, options: Options = None) -> list[str]:
    """The paths, in natural order."""
    paths: list[str] = []
    for name in (named(one, options) for one in ([source] if isinstance(source, str | os.PathLike) else source)):
        if isinstance(name, Url):
            matches = name.matches()
        else:
            is_pattern = glob.has_magic(name) and not os.path.exists(name)
            matches = glob.glob(os.path.expanduser(name)) if is_pattern else [name]
        if not matches:
            raise FileNotFoundError(f"No file matches the pattern {name}. Check it, and the working directory.")
        paths += matches
    if not paths:
        raise ValueError("The list of sources is empty. Name at least one file.")
    return sorted(paths, key=natural_order)


def read_sources(source: Sources, request: FileRequest, keep: list[Entries] | None = None) -> LabelledMatrix:
    """Files need to agree only in the samples on the list to ``keep``."""
    paths = expand(source, request.storage_options)
    if len(paths) > 1:
        paths = _one_for_each_set(paths)
    parts = [with_real_ids(read_file(replace(request, path=path))) for path in paths]
    for part in parts:
        mark_missing_calls(part.matrix).strict |= request.strict
    first = parts[0]
    if len(parts) == 1:
        return first
    samples = [part.samples for part in parts if part.samples is not None]
    if keep is not None and len(samples) == len(parts) and len(set(map(frozenset, samples))) > 1:
        parts = [subset(part, np.flatnonzero(listed_samples(part, keep, "keep")), None) for part in parts]
        first = parts[0]
    matrices = [_in_order_of(first, part, paths[0], path) for part, path in zip(parts, paths, strict=True)]
    features = None
    if all(part.names is not None for part in parts):
        tables = [cast(pd.DataFrame, part.features) for part in parts]
        for name, default in (("original_id", lambda table: table["name"]), ("copies", 2.0)):
            if any(name in table for table in tables):
                tables = [table if name in table else table.assign(**{name: default}) for table in tables]
        features = pd.concat(tables, join="inner", ignore_index=True)
    return replace(first, matrix=Joined(matrices), features=features)


def _one_for_each_set(names: list[str]) -> list[str]:
    """A pattern such as chr* matches each .bed, .bim and .fam, and the logs and indexes beside them."""
    found = [identify(name) for name in names if not name.lower().endswith(COMPANIONS)]
    if not found:
        raise ValueError(f"{listing(names)} hold no genotypes. Name the .bed, .pgen or .bgen files.")
    if other := next((path for path, kind in found if kind != found[0][1]), None):
        raise ValueError(
            f"{found[0][0]} and {other} are in different formats, so they cannot be one matrix. "
            "Narrow the pattern, or convert them to one format."
        )
    sets: dict[str, str] = {}
    for path, kind in found:
        stem = re.sub(r"\.\w+(\.zst)?$", "", path) if kind in ("plink", "pgen") else path
        if sets.setdefault(os.path.realpath(stem), path) == path and names.count(path) > 1:
            raise ValueError(f"{path} is named twice. Name each file once.")
    return list(sets.values())


def with_samples_of(first: LabelledMatrix, other: LabelledMatrix, name: str) -> LabelledMatrix:
    """The features of the ``other``, whose ``name`` is for messages, in the samples of the ``first``."""
    matrix, count = other.matrix, first.matrix.shape[0]
    if first.samples is None or other.samples is None:
        check_length(matrix.shape[0], name, first)
    elif not (ids := _comparable_ids(first, other))[0].equals(ids[1]):
        require_unique(ids[1], name)
        if lacking := np.count_nonzero((places := ids[1].get_indexer(ids[0])) < 0):
            raise ValueError(
                f"{lacking} of the {count} samples are not in {name}, such as '{first.samples[np.argmin(places)]}'. "
                "List the samples that both have with --keep (keep= in open_data)."
            )
        matrix = part_of(matrix, np.sort(places) if count < matrix.shape[0] else None, None)
        matrix = matrix if (np.diff(places) > 0).all() else Reordered(matrix, np.argsort(np.argsort(places)))
    return LabelledMatrix(matrix, first.samples, other.features)


def _comparable_ids(first: LabelledMatrix, other: LabelledMatrix) -> list[pd.Index]:
    families = family_ids(first), family_ids(other)
    return [
        pd.Index(ids[0] + " " + ids[1] if ids and all(families) else source.samples)
        for ids, source in zip(families, (first, other), strict=True)
    ]


def _in_order_of(first: LabelledMatrix, part: LabelledMatrix, first_path: str, path: str) -> Matrix:
    if first.samples is None or part.samples is None:
        raise ValueError(
            f"{first_path if first.samples is None else path} has no sample ids, so it cannot be joined to other files."
        )
    ours, theirs = _comparable_ids(first, part)
    if ours.equals(theirs):
        return part.matrix
    require_unique(theirs, path)
    order = theirs.get_indexer(ours)
    if len(ours) != len(theirs) or (order < 0).any():
        lacking, extra = ours.difference(theirs), theirs.difference(ours)
        raise ValueError(
            f"The samples of {path} differ from those of {first_path}: it lacks {len(lacking)} and has {len(extra)} "
            f"others, such as {[*lacking, *extra][0]!r}. List the samples that all files have with --keep."
        )
    return Reordered(part.matrix, order)
