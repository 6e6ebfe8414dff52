"""Choosing the response and covariates, and reading them from the tables beside a source."""

import os
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtsright.files import StrPath
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import family_ids
from dtsright.inputs.tables.phenotypes import (
    PhenotypeFile,
    no_such_column,
    open_table,
    read_phenotypes,
    row_labels_if_wide,
)
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger
from dtsright.remote import Options, named

Names = Sequence[str] | str | None  # as a list, or separated by commas
Paths = StrPath | Sequence[StrPath] | None
ALL = "all"
RANGE = re.compile(r"(?P<stem>.*\D)(?P<first>\d{1,4})-(?P=stem)(?P<last>\d{1,4})")  # PC1-PC10


@dataclass(frozen=True)
class Choice:
    """What the user asked for; see ``open_data``."""

    response: StrPath | None = None
    column: str | int | None = None
    covariates: Names = None
    covariate_file: Paths = None
    case: str | float | None = None
    quantitative: bool = False
    by_position: bool = False
    columns: Names = None  # many responses, or "all"
    need_response: bool = True  # prediction does not
    event: str | None = None
    entry: str | None = None
    offset: str | None = None
    transform: str | None = None
    related: Names = None  # further traits, whose samples are kept too

    @property
    def further(self) -> tuple[str, ...]:
        related = (name for names in related_columns(self.related).values() for name in names)
        return (*(name for name in (self.event, self.entry, self.offset) if name), *related)


@dataclass(frozen=True)
class Tables:
    """The tables beside a source, and the names that were settled by reading them."""

    asked: Choice
    responses: list[str]
    covariates: list[str] | None  # with each range beside its members, until the source's own columns are known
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
    if isinstance(names, str):
        return [name.strip() for name in names.split(",")]
    return [*map(str, () if names is None else names)]


def related_columns(names: Names) -> dict[str, list[str]]:
    """Each trait's column; or for one that is written EVENT@TIME, those two."""
    return {name: name.split("@", 1) for name in as_names(names)}


def as_paths(paths: Paths, options: Options = None) -> list[str]:
    return [named(path, options) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths or ())]


def spelled_out(names: Sequence[str], literal: Container[str] = ()) -> list[str]:
    """Puts the members in place of each range, unless a column is ``literal``ly called so."""
    found = []
    for name in names:
        members = []
        if name not in literal and (ends := RANGE.fullmatch(name)):
            numbers = range(int(ends["first"]), int(ends["last"]) + 1)
            members = [f"{ends['stem']}{number:0{len(ends['first'])}}" for number in numbers]
        found += members or [name]
    return found


def read_tables(asked: Choice, request: FileRequest) -> Tables:
    responses = _named_responses(asked, request)
    every = isinstance(asked.columns, str) and asked.columns == ALL
    asked = replace(asked, columns=asked.columns if every or asked.columns is None else responses)
    names = None
    if asked.covariates is not None:
        names = list(dict.fromkeys([*as_names(asked.covariates), *spelled_out(as_names(asked.covariates))]))
    if both := [name for name in responses if name in (names or ())]:
        raise ValueError(f"{both[0]!r} is the response, so it cannot be a covariate too.")
    if asked.entry and not asked.event:
        raise ValueError("A time of entry needs the column of events too. Name it with --event (event= in Python).")
    if asked.event and asked.columns is not None:
        raise ValueError("Times with events are fitted one at a time. Name one with --column (column= in Python).")
    roles = [*responses, *asked.further]
    outcomes = [asked.event, *as_names(asked.related)]
    if twice := [name for name in roles if roles.count(name) > 1 or (name in outcomes and name in (names or ()))]:
        raise ValueError(f"The column {twice[0]!r} is named for two uses. Name another for one of them.")
    paths = zip(as_paths(asked.covariate_file), _prefixes(asked, names, responses, request), strict=True)
    # A number, as of the event, counts the columns of the response's table.
    others = [name for name in request.columns if not (name.isdecimal() and asked.response)]
    files = [_covariate_file(path, prefix, names, responses, others, request) for path, prefix in paths]
    supplied = list(dict.fromkeys(name for file in files for name in file.columns))
    if names is None and files:
        names = [name for name in supplied if name not in request.columns]
    if asked.response is not None:
        path, further = os.fspath(asked.response), [*(names or ()), *request.columns]
        if every or (not responses and asked.need_response):
            choices = [name for name in read_phenotypes(path, None, request, head=True).columns if name not in further]
            if not choices:
                raise ValueError(
                    f"{path} has no column left to be the response, beside its ids and the covariates. "
                    "Name the response with --column, or the covariates with --covariates."
                )
            responses = choices if every else [_only_column(path, choices)]
        wanted = [*responses, *(name for name in further if name not in supplied)]
        lenient = () if asked.columns is None else tuple(responses)
        files.insert(0, read_phenotypes(path, wanted, replace(request, lenient=lenient)))
        if absent := [name for name in responses if name not in files[0].columns]:
            raise no_such_column(absent[0], files[0].names, path)
    return Tables(asked, responses, names, files)


def _named_responses(asked: Choice, request: FileRequest) -> list[str]:
    if asked.column is not None and asked.columns is not None:
        raise ValueError("Name one response with --column, or several with --columns, but not both.")
    if asked.columns is None or (isinstance(asked.columns, str) and asked.columns == ALL):
        return [] if asked.column is None else [str(asked.column)]
    names = as_names(asked.columns)
    if asked.response is not None and any(map(RANGE.fullmatch, names)):
        names = spelled_out(names, open_table(os.fspath(asked.response), request.encoding).header or ())
    if not names or len(set(names)) < len(names):
        raise ValueError(f'columns must be "all", or name each response once, not {asked.columns!r}.')
    return names


def _prefixes(asked: Choice, names: list[str] | None, responses: list[str], request: FileRequest) -> list[str]:
    """For each covariate file. Where two tables without a header both give a column 3, the second file's is c2:3."""
    paths = as_paths(asked.covariate_file)
    prefixes = [f"c{number}:" for number in range(1, len(paths) + 1)]
    if names is not None:  # as a model has them
        return [prefix * any(name.startswith(prefix) for name in names) for prefix in prefixes]

    def numbers(path: str) -> list[str]:
        is_headed = open_table(path, request.encoding).header
        return [] if is_headed else list(read_phenotypes(path, None, request, head=True).columns)

    taken = [name for path in paths for name in numbers(path)]
    if taken and asked.response is not None and (own := numbers(os.fspath(asked.response))):
        taken += [*(responses or own), *request.columns]
    return [prefix * (len(set(taken)) < len(taken)) for prefix in prefixes]


def _covariate_file(
    path: str, prefix: str, names: list[str] | None, responses: list[str], further: list[str], request: FileRequest
) -> PhenotypeFile:
    # No fit can have more covariates than samples, so a table of them that is wide has its samples in columns.
    wanted = row_labels_if_wide(path, request.encoding) if names is None else [*names, *further]
    file = read_phenotypes(path, wanted, request, prefix=prefix)
    columns = {name: values for name, values in file.columns.items() if name not in responses}
    if names is None and not set(columns).difference(request.columns):
        raise ValueError(f"{path} has no columns beside its ids, so it gives no covariates.")
    if not columns:
        logger.warning(
            "%s is not used, as it has none of the covariates %s. Add its columns to --covariates, or leave it out.",
            path, names,
        )  # fmt: skip
    return replace(file, columns=columns)


def _only_column(path: str, choices: list[str]) -> str:
    if len(choices) == 1:
        return choices[0]
    if "phenotype" not in choices:
        raise ValueError(f"Name the response with --column (column= in Python). {path} has {', '.join(choices[:10])}.")
    warn_of_choice("phenotype", [name for name in choices if name not in ("phenotype", "father", "mother", "sex")])
    return "phenotype"


def warn_of_choice(chosen: str, others: list[str]) -> None:
    if others:
        logger.warning(
            "%r is taken as the response, though there are also %s. Name the one that you mean with --column.",
            chosen, ", ".join(map(repr, others[:10])),
        )  # fmt: skip


def facing(source: LabelledMatrix, tables: Tables, request: FileRequest) -> Tables:
    """The tables, read again where only the source's ids can show their layout.

    Without a header, numbers in the second column may be IIDs. And with all columns as responses, the table may have
    one in each row instead.
    """
    asked = tables.asked
    if source.samples is not None and any(
        re.fullmatch(r"(c\d+:)?2", name) for file in tables.files for name in file.columns
    ):
        request = replace(request, known_samples=set((family_ids(source) or [source.samples])[-1]))
        tables = read_tables(asked, request)
    if asked.columns != ALL or asked.response is None or source.samples is None or asked.by_position:
        return tables
    file, samples = tables.files[0], set(source.samples)
    if len(samples & set(file.names)) <= max((len(samples & set(key)) for key in file.keys.values()), default=0):
        return tables
    labels = [cells[0].strip() for _, cells in open_table(file.path, request.encoding).rows]
    further = [*(tables.covariates or ()), *request.columns]
    by_row = read_tables(replace(asked, columns=[label for label in labels if label not in further]), request)
    return replace(by_row, asked=asked)
