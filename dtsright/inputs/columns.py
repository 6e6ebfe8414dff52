"""Choosing the response and covariates, and laying them beside the samples."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dtsright.files import StrPath
from dtsright.inputs.ids import as_label, as_labels
from dtsright.inputs.join import match
from dtsright.inputs.phenotypes import PLINK_MISSING, PhenotypeFile, no_such_column, read_phenotypes, without_minus_nine
from dtsright.inputs.request import Request, spelled_as
from dtsright.matrix.labelled import LabelledMatrix

logger = logging.getLogger("dtsright")

Names = Sequence[str] | str | None  # as a list, or separated by commas
PLINK_PHENOTYPE = re.compile(r"phenotype\d*|PHENO\d+")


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
    need_response: bool = True  # prediction does not


@dataclass(frozen=True)
class Tables:
    """The tables beside a source, and the names that were settled by reading them."""

    asked: Columns
    column: str | None
    covariates: list[str] | None
    files: list[PhenotypeFile]  # the response's first, if there is one

    @property
    def samples(self) -> set[str]:
        keys = [] if self.asked.by_position else [key for file in self.files for key in file.keys.values()]
        return set(np.concatenate([[], *keys]))

    def lacking(self, more: Sequence[str]) -> tuple[str, ...]:
        """The columns that the source itself must supply."""
        names = [*filter(None, [self.column]), *(self.covariates or ()), *more]
        return tuple(name for name in names if not any(name in file.columns for file in self.files))


def as_names(names: Names) -> list[str]:
    return (
        [name.strip() for name in names.split(",")]
        if isinstance(names, str)
        else [*map(str, () if names is None else names)]
    )


def read_tables(asked: Columns, request: Request) -> Tables:
    column = None if asked.column is None else str(asked.column)
    names = None if asked.covariates is None else as_names(asked.covariates)
    if column in (names or ()):
        raise ValueError(f"{column!r} is the response, so it cannot be a covariate too.")
    files = []
    if asked.covariate_file is not None:
        file = read_phenotypes(
            os.fspath(asked.covariate_file), None if names is None else [*names, *request.columns], request
        )
        if names is None:
            names = [name for name in file.columns if name not in (column, *request.columns)]
            if not names:
                raise ValueError(f"{file.path} has no columns beside its ids, so it gives no covariates.")
        others = {name: values for name, values in file.columns.items() if name != column or asked.response is None}
        files.append(replace(file, columns=others))
    if asked.response is not None:
        path, supplied = os.fspath(asked.response), [name for file in files for name in file.columns]
        further = [*(names or ()), *request.columns]
        if column is None and asked.need_response:
            column = _only_column(path, further, request)
        wanted = [*filter(None, [column]), *(name for name in further if name not in supplied)]
        files.insert(0, read_phenotypes(path, wanted, request))
        if column is not None and column not in files[0].columns:
            raise no_such_column(column, files[0].names, path)
    return Tables(asked, column, names, files)


def _only_column(path: str, others: list[str], request: Request) -> str:
    choices = [name for name in read_phenotypes(path, None, request, head=True).columns if name not in others]
    if len(choices) != 1 and "phenotype" not in choices:
        raise ValueError(f"Name the response with --column (column= in Python). {path} has {', '.join(choices[:10])}.")
    return choices[0] if len(choices) == 1 else "phenotype"


def with_columns(source: LabelledMatrix, tables: Tables, request: Request) -> tuple[LabelledMatrix, np.ndarray]:
    """The source with every per-sample column among its annotations, and which samples the response's table keeps."""
    asked = tables.asked
    column = tables.column or (source.response if asked.need_response else None)
    names = list(source.covariates) if tables.covariates is None else tables.covariates
    needed = [*filter(None, [column]), *names, *request.columns]
    values = dict(
        zip(spelled_as(tables.lacking(request.columns), source.annotations), source.annotations.values(), strict=True)
    )
    values = {name: np.where(v == "", None, v) if v.dtype == object else v for name, v in values.items()}  # type: ignore[call-overload]
    coded = {
        name
        for name in values
        if source.plink and (name == column or PLINK_PHENOTYPE.fullmatch(name)) and name.lower() != "sex"
    }
    kept = np.ones(source.matrix.shape[0], bool)
    for file in tables.files:
        places, key = match(source, file, asked.by_position)
        for name, vector in file.columns.items():
            values[name] = _laid_out(name, vector, places, file.is_plink(key) or source.plink)
        coded = coded - set(file.columns) | {name for name in file.columns if name == column and file.is_plink(key)}
        if column in file.columns:
            found = file, places >= 0, key
        elif (
            file.columns
            and (absent := (kept if column not in values else pd.notna(values[column])) & (places < 0)).any()
        ):
            logger.warning(
                "%d samples are not in %s, so their covariates stand at the average.", absent.sum(), file.path
            )
    for name in needed:
        if name not in values:
            where = "the tables or the data" if tables.files else "the data, and no --response table is named"
            raise no_such_column(name, [*(name for file in tables.files for name in file.names), *values], where)
    for name in coded - {column}:
        values[name] = values[name] if (codes := _case_control(values[name])) is None else codes - 1
    classes = None
    if column is not None:
        values[column], classes = _response(column, values[column], column in coded, asked)
        if any(column in file.columns for file in tables.files):
            kept = pd.notna(values[column])
            _log_matches(*found, kept)
    elif asked.case is not None and asked.need_response:
        raise ValueError("A case was named, but there is no response. Name one with --column (column= in Python).")
    if strays := [name for name in request.categorical if name not in names]:
        raise ValueError(
            f"{strays[0]!r} is called categorical, but is not among the covariates {names}. Add it to them."
        )
    levels = [name for name in names if name in (*request.categorical, *source.categorical)]
    values |= {name: as_labels(values[name]) for name in levels}
    chosen = {"response": column, "covariates": tuple(names), "categorical": tuple(levels), "classes": classes}
    return replace(source, annotations=values, **chosen), kept  # type: ignore[arg-type]


def _laid_out(name: str, values: np.ndarray, places: np.ndarray, plink: bool) -> np.ndarray:
    if plink:
        values = without_minus_nine(values)
    elif (values == PLINK_MISSING).sum() > 1 and not ((values < PLINK_MISSING / 2) & (values != PLINK_MISSING)).any():
        logger.warning("-9 in %r is being read as a number. If it marks a missing value, write NA instead.", name)
    values = values[places]
    values[places < 0] = None if values.dtype == object else np.nan
    return values


def _case_control(values: np.ndarray) -> np.ndarray | None:
    """If these are PLINK's 1 for a control and 2 for a case, the same with its 0 as missing."""
    if values.dtype.kind == "f" and (values == 2).any() and np.isin(values[~np.isnan(values)], (0, 1, 2)).all():
        return np.where(values == 0, np.nan, values)
    return None


def _response(name: str, values: np.ndarray, plink: bool, asked: Columns) -> tuple[np.ndarray, tuple[str, str] | None]:
    """The response, and what 0 and 1 stand for if a case was named."""
    codes = _case_control(values) if plink else None
    if codes is not None and (zeros := int((values == 0).sum())):
        if asked.quantitative:
            return values, None
        logger.warning(
            "By PLINK's rule, the %d zeros in %r are missing, beside 1 for a control and 2 for a case. "
            "If it is a score, pass --quantitative (quantitative=True in Python).",
            zeros, name,
        )  # fmt: skip
    if asked.case is None:
        if codes is not None:
            logger.info("In %r, PLINK's 1 (control) becomes 0, and 2 (case) becomes 1.", name)
        return values if codes is None else codes - 1, None
    labels, case = as_labels(values if codes is None else codes), as_label(asked.case).strip()
    found = sorted(set(labels) - {None})
    if len(found) != 2 or case not in found:
        raise ValueError(
            f"The case {case!r} must be one of two labels, but {name!r} has {found[:10]}. Correct one of them."
        )
    return np.where(pd.isna(labels), np.nan, labels == case).astype(float), (found[found[0] == case], case)


def _log_matches(file: PhenotypeFile, matched: np.ndarray, key: str | None, kept: np.ndarray) -> None:
    logger.log(
        logging.INFO if kept.all() else logging.WARNING,
        "Matched %d of %d samples%s. Dropped %d that are not in the table and %d without a response, which leaves %d; "
        "%d of the table's samples have no data.",
        matched.sum(), len(kept), " by position" if key is None else f" on {key!r}" * (len(file.keys) > 1),
        (~matched).sum(), (matched & ~kept).sum(), kept.sum(), len(file.places) - matched.sum(),
    )  # fmt: skip
