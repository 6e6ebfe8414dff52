"""Laying the response and covariates beside the samples, as what they mean."""

import logging
import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from dtsright.inputs.ids import as_label, as_labels
from dtsright.inputs.join import match
from dtsright.inputs.phenotypes import PLINK_MISSING, PhenotypeFile, no_such_column, without_minus_nine
from dtsright.inputs.request import Request, spelled_as
from dtsright.inputs.tables import ALL, Columns, Tables
from dtsright.matrix.labelled import LabelledMatrix

logger = logging.getLogger("dtsright")

NOT_RESPONSES = ("", "FID", "IID", "sex")
PLINK_PHENOTYPE = re.compile(r"phenotype\d*|PHENO\d+")


def with_columns(source: LabelledMatrix, tables: Tables, request: Request) -> tuple[LabelledMatrix, np.ndarray]:
    """The source with every per-sample column among its annotations, and which samples the response's table keeps."""
    asked, many = tables.asked, tables.asked.columns is not None
    names = list(source.covariates) if tables.covariates is None else tables.covariates
    responses = tables.responses or [*filter(None, [source.response] * asked.need_response)]
    if asked.columns == ALL and asked.response is None:
        responses = [name for name in source.annotations if name not in (*NOT_RESPONSES, *names, *request.columns)]
    if not responses and (many or (asked.case is not None and asked.need_response)):
        raise ValueError("The data have no response. Name its table with --response, and the column with --column.")
    values, coded, matches = _joined(source, tables, request, responses)
    for name in (*responses, *names, *request.columns):
        if name not in values:
            where = "the tables or the data" if tables.files else "the data, and no --response table is named"
            raise no_such_column(name, [*(name for file in tables.files for name in file.names), *values], where)
    for name in coded.difference(responses):
        values[name] = values[name] if (codes := _case_control(values[name])) is None else codes - 1
    classes = {}
    for name in responses:
        values[name], classes[name] = _response(name, values[name], name in coded, asked)
    if many and asked.case is not None and not any(classes.values()):
        raise ValueError(
            f"No response has two labels of which {asked.case!r} is one. Correct --case (case= in Python)."
        )
    used = (
        reduce(np.logical_or, (pd.notna(values[name]) for name in responses))
        if responses
        else np.ones(source.matrix.shape[0], bool)
    )
    kept = np.ones(source.matrix.shape[0], bool)
    for file, matched, key in matches:
        if any(name in file.columns for name in responses):
            _log_matches(file, matched, key, kept := used)
        elif file.columns and (absent := (used & ~matched).sum()):
            logger.warning("%d samples are not in %s, so their covariates stand at the average.", absent, file.path)
    if strays := [name for name in request.categorical if name not in names]:
        raise ValueError(
            f"{strays[0]!r} is called categorical, but is not among the covariates {names}. Add it to them."
        )
    levels = [name for name in names if name in (*request.categorical, *source.categorical)]
    return replace(
        source,
        annotations=values | {name: as_labels(values[name]) for name in levels},
        response=None if many else next(iter(responses), None),
        responses=tuple(responses) * many,
        covariates=tuple(names),
        categorical=tuple(levels),
        classes={name: labels for name, labels in classes.items() if labels},
    ), kept


def _joined(
    source: LabelledMatrix, tables: Tables, request: Request, responses: list[str]
) -> tuple[dict[str, np.ndarray], set[str], list[tuple[PhenotypeFile, np.ndarray, str | None]]]:
    """All columns in the source's order; those that PLINK would read as phenotypes; and how each table matched."""
    names = spelled_as(tables.lacking(request.columns), source.annotations)
    values = {
        name: np.where(own == "", None, own) if own.dtype == object else own  # type: ignore[call-overload]
        for name, own in zip(names, source.annotations.values(), strict=True)
    }
    coded = {
        name
        for name in values
        if source.plink and name != "sex" and (name in responses or PLINK_PHENOTYPE.fullmatch(name))
    }
    matches = []
    for file in tables.files:
        places, key = match(source, file, tables.asked.by_position)
        for name, own in file.columns.items():
            values[name] = _laid_out(name, own, places, file.is_plink(key) or source.plink)
        coded = coded.difference(file.columns) | (
            set(responses).intersection(file.columns) if file.is_plink(key) else set()
        )
        matches.append((file, places >= 0, key))
    return values, coded, matches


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
        if asked.columns is not None:  # it is for the other responses
            return _response(name, values, plink, replace(asked, case=None))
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
