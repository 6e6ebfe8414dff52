"""Choosing the response and covariates, and reading them from the tables beside a source."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtsright.files import StrPath
from dtsright.inputs.phenotypes import PhenotypeFile, no_such_column, open_table, read_phenotypes
from dtsright.inputs.request import Request
from dtsright.matrix.labelled import LabelledMatrix

Names = Sequence[str] | str | None  # as a list, or separated by commas
ALL = "all"


@dataclass(frozen=True)
class Columns:
    """What the user asked for; see ``open_data``."""

    response: StrPath | None = None
    column: str | int | None = None
    covariates: Names = None
    covariate_file: StrPath | None = None
    case: str | float | None = None
    quantitative: bool = False
    by_position: bool = False
    columns: Names = None  # many responses, or "all"
    need_response: bool = True  # prediction does not


@dataclass(frozen=True)
class Tables:
    """The tables beside a source, and the names that were settled by reading them."""

    asked: Columns
    responses: list[str]
    covariates: list[str] | None
    files: list[PhenotypeFile]  # the response's first, if there is one

    @property
    def samples(self) -> list[str]:
        """Every id that the tables may hold, some of them twice."""
        keys = [] if self.asked.by_position else [key for file in self.files for key in file.keys.values()]
        across = self.files[0].names if keys and self.asked.columns == ALL else []  # the table may lie either way
        return [*np.concatenate([[], *keys]).tolist(), *across]

    def lacking(self, more: Sequence[str]) -> tuple[str, ...]:
        """The columns that the source itself must supply."""
        names = [*self.responses, *(self.covariates or ()), *more]
        return tuple(name for name in names if not any(name in file.columns for file in self.files))


def as_names(names: Names) -> list[str]:
    return (
        [name.strip() for name in names.split(",")]
        if isinstance(names, str)
        else [*map(str, () if names is None else names)]
    )


def read_tables(asked: Columns, request: Request) -> Tables:
    if asked.column is not None and asked.columns is not None:
        raise ValueError("Name one response with --column, or several with --columns, but not both.")
    every = isinstance(asked.columns, str) and asked.columns == ALL
    responses = [str(asked.column)] if asked.column is not None else [] if every else as_names(asked.columns)
    if asked.columns is not None and not every and (not responses or len(set(responses)) < len(responses)):
        raise ValueError(f'columns must be "all", or name each response once, not {asked.columns!r}.')
    asked = replace(asked, columns=asked.columns if every or asked.columns is None else responses)
    names = None if asked.covariates is None else as_names(asked.covariates)
    if both := [name for name in responses if name in (names or ())]:
        raise ValueError(f"{both[0]!r} is the response, so it cannot be a covariate too.")
    files = []
    if asked.covariate_file is not None:
        file = read_phenotypes(
            os.fspath(asked.covariate_file), None if names is None else [*names, *request.columns], request
        )
        if names is None:
            names = [name for name in file.columns if name not in (*responses, *request.columns)]
            if not names:
                raise ValueError(f"{file.path} has no columns beside its ids, so it gives no covariates.")
        files.append(
            replace(file, columns={name: values for name, values in file.columns.items() if name not in responses})
        )
    if asked.response is not None:
        path, supplied = os.fspath(asked.response), [name for file in files for name in file.columns]
        further = [*(names or ()), *request.columns]
        if every or (not responses and asked.need_response):
            responses = [
                name for name in read_phenotypes(path, None, request, head=True).columns if name not in further
            ]
            responses = responses if every else [_only_column(path, responses)]
        wanted = [*responses, *(name for name in further if name not in supplied)]
        files.insert(
            0,
            read_phenotypes(path, wanted, replace(request, lenient=() if asked.columns is None else tuple(responses))),
        )
        if absent := [name for name in responses if name not in files[0].columns]:
            raise no_such_column(absent[0], files[0].names, path)
    return Tables(asked, responses, names, files)


def _only_column(path: str, choices: list[str]) -> str:
    if len(choices) != 1 and "phenotype" not in choices:
        raise ValueError(f"Name the response with --column (column= in Python). {path} has {', '.join(choices[:10])}.")
    return choices[0] if len(choices) == 1 else "phenotype"


def facing(source: LabelledMatrix, tables: Tables, request: Request) -> Tables:
    """With all columns as responses, only the ids can show that the table has a response in each row instead."""
    if (
        tables.asked.columns != ALL
        or tables.asked.response is None
        or source.samples is None
        or tables.asked.by_position
    ):
        return tables
    file, samples = tables.files[0], set(source.samples)
    if len(samples & set(file.names)) <= max((len(samples & set(key)) for key in file.keys.values()), default=0):
        return tables
    labels = [cells[0].strip() for _, cells in open_table(file.path, request.encoding).rows]
    further = [*(tables.covariates or ()), *request.columns]
    return read_tables(replace(tables.asked, columns=[label for label in labels if label not in further]), request)
