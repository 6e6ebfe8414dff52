"""Laying the response and covariates beside the samples, as what they mean."""

import re
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from dtsright.inputs.arrays.responses import require_event_name, warn_of_lopsided_gaps
from dtsright.inputs.formats.request import FileRequest, spelled_as
from dtsright.inputs.tables.choice import ALL, Choice, Tables, as_names, related_columns, spelled_out, warn_of_choice
from dtsright.inputs.tables.ids import as_label, as_labels, as_text
from dtsright.inputs.tables.join import match
from dtsright.inputs.tables.phenotypes import PhenotypeFile, no_such_column
from dtsright.inputs.tables.plink_codes import (
    PLINK_MISSING,
    as_in_plink_table,
    case_control,
    without_minus_nine,
    without_none,
)
from dtsright.inputs.text.cells import is_number
from dtsright.inputs.variants.names import listing
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger
from dtsright.passes.context import note_step

NOT_RESPONSES = ("", "FID", "IID", "sex")
PLINK_PHENOTYPE = re.compile(r"phenotype\d*|PHENO\d+")


def with_columns(source: LabelledMatrix, tables: Tables, request: FileRequest) -> tuple[LabelledMatrix, np.ndarray]:
    """The source with every per-sample column among its annotations, and which samples the response's table keeps."""
    asked, many = tables.asked, tables.asked.columns is not None
    stored = [name for name in source.covariates if name not in asked.further]
    names = stored if tables.covariates is None else tables.covariates
    responses = _responses(source, tables, [*names, *request.columns])
    if not responses and (many or (asked.case is not None and asked.need_response)):
        raise ValueError("The data have no response. Name its table with --response, and the column with --column.")
    related = related_columns(asked.related).values()
    outcomes = [*([asked.event] if asked.event else responses), *(own[0] for own in related)]
    values, coded, matches = _joined(source, tables, request, outcomes)
    if asked.covariates is not None:
        names = list(dict.fromkeys(spelled_out(as_names(asked.covariates), values)))
    if asked.columns == ALL:
        responses = _without_text(responses, values)
    categorical = spelled_out(request.categorical, values)
    for name in (*responses, *names, *request.columns):
        if name not in values:
            where = "the tables or the data" if tables.files else "the data, and no --response table is named"
            raise no_such_column(name, [*(name for file in tables.files for name in file.names), *values], where)
    for name in coded.difference(responses, outcomes):
        values[name] = values[name] if (codes := case_control(values[name])) is None else codes - 1
    classes = {}
    if asked.event:
        values[asked.event] = _event(asked.event, values[asked.event], asked.event in coded, asked.case)
        for name in responses:
            warn_of_lopsided_gaps(values[name], values[asked.event])
    for name in () if asked.event else responses:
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
    for name in filter(None, (asked.event, asked.entry)):
        used &= pd.notna(values[name])
    for name, *time in related:
        is_coded, plain = name in coded, replace(asked, case=None, quantitative=False)
        values[name] = (
            _event(name, values[name], is_coded, None) if time else _response(name, values[name], is_coded, plain)[0]
        )
        used = used | pd.notna(values[name])
    kept = np.ones(source.matrix.shape[0], bool)
    for file, matched, key in matches:
        if any(name in file.columns for name in responses):
            _note_matches(file, matched, key, kept := used)
        elif absent := (used & ~matched & np.all([pd.isna(values[name]) for name in file.columns], axis=0)).sum():
            logger.warning(
                "%d samples are not in %s, so their covariates stand at the average. Add them, or use --remove.",
                absent, file.path,
            )  # fmt: skip
        else:
            note_step(f"{file.path} has {(used & matched).sum()} of the {used.sum()} samples.")
    if strays := [name for name in categorical if name not in names]:
        raise ValueError(
            f"{strays[0]!r} is called categorical, but is not among the covariates {names}. Add it to them."
        )
    levels = [name for name in names if name in (*categorical, *source.categorical)]
    return replace(
        source,
        annotations=values | {name: as_labels(values[name]) for name in levels},
        response=None if many else next(iter(responses), None),
        responses=tuple(responses) * many,
        covariates=tuple(names),
        categorical=tuple(levels),
        classes={name: labels for name, labels in classes.items() if labels},
        event=asked.event,
        entry=asked.entry,
        offset=asked.offset,
    ), kept


def _responses(source: LabelledMatrix, tables: Tables, taken: list[str]) -> list[str]:
    """The responses that were named, or else the source's own."""
    asked = tables.asked
    if tables.responses or asked.response is not None or not asked.need_response:
        return tables.responses
    others = [name for name in source.annotations if name not in (*NOT_RESPONSES, *taken)]
    if asked.columns == ALL or source.response is None:
        return others * (asked.columns == ALL)
    if source.response in taken:
        logger.warning(
            "%r is not taken as the response, as it has another use here. Name one with --column.", source.response
        )
        return []
    if source.plink:
        warn_of_choice(source.response, [name for name in others if name != source.response])
    return [source.response]


def _without_text(responses: list[str], values: dict[str, np.ndarray]) -> list[str]:
    """Two labels are classes, and numbers with a few words among them are a fault. Other text is no response."""

    def is_text(column: np.ndarray) -> bool:
        labels = as_text(column[pd.notna(column)]).tolist() if column.dtype == object else []
        return len(set(labels)) not in (0, 2) and 2 * sum(map(is_number, labels)) < len(labels)

    if texts := [name for name in responses if name in values and is_text(values[name])]:
        if texts == responses:
            raise ValueError(f"No column can be a response: {listing(texts)} hold text, and not two labels.")
        logger.warning("Passed over, as they hold text and not two labels: %s. To fit one, recode it.", listing(texts))
    return [name for name in responses if name not in texts]


def _joined(
    source: LabelledMatrix, tables: Tables, request: FileRequest, responses: list[str]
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
    matches: list[tuple[PhenotypeFile, np.ndarray, str | None]] = []
    for file in (file for file in tables.files if file.columns):
        places, key = match(source, file, tables.asked.by_position)
        for name, own in file.columns.items():
            if file.is_plink(key):
                own = without_none(own) if name in responses else as_in_plink_table(name, own)
            laid_out = _laid_out(name, own, places, file.is_plink(key) or source.plink)
            earlier = [other.path for other, _, _ in matches if name in other.columns]
            values[name] = _merged(name, values[name], laid_out, earlier[0], file.path) if earlier else laid_out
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
    if len(places) == len(values) and (places == np.arange(len(places))).all():
        return values
    values = values[places]
    values[places < 0] = None if values.dtype == object else np.nan
    return values


def _merged(name: str, first: np.ndarray, second: np.ndarray, *paths: str) -> np.ndarray:
    """Two tables may share a column, or each have it for some of the samples."""
    both = pd.notna(first) & pd.notna(second)
    if (first[both] != second[both]).any():
        raise ValueError(f"{' and '.join(paths)} both have a column {name!r}, with different values. Rename one.")
    return np.where(pd.notna(first), first, second)


def _response(name: str, values: np.ndarray, plink: bool, asked: Choice) -> tuple[np.ndarray, tuple[str, str] | None]:
    """The response, and what 0 and 1 stand for if a case was named."""
    codes = case_control(values) if plink else None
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
            note_step(f"In {name!r}, PLINK's 1 (control) becomes 0, and 2 (case) becomes 1.")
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


def _event(name: str, values: np.ndarray, plink: bool, case: str | float | None) -> np.ndarray:
    """With zeros beside 1 and 2, PLINK's rule would drop what may be the censored times, so it is not applied."""
    if case is None:
        require_event_name(name, "Name the event's label with --case (case= in Python)")
        if not plink or case_control(values) is None or (values == 0).any():
            return values
        note_step(f"In {name!r}, PLINK's 2 is the event, and 1 is a censored time.")
        return values - 1
    labels, event = as_labels(values), as_label(case).strip()
    if event not in (found := sorted(set(labels) - {None})):
        raise ValueError(f"{name!r} has the labels {found[:10]}, and not {event!r}. Correct --case (case= in Python).")
    if len(found) > 2:
        logger.warning(
            "In %r, %r is the event, and all of %s count as censored. If one of them means unknown, write NA instead.",
            name, event, [label for label in found if label != event][:10],
        )  # fmt: skip
    return np.where(pd.isna(labels), np.nan, labels == event).astype(float)


def _note_matches(file: PhenotypeFile, matched: np.ndarray, key: str | None, kept: np.ndarray) -> None:
    how = " by position" if key is None else f" on {key!r}" * (len(file.keys) > 1)
    text = (
        f"Matched {matched.sum()} of {len(kept)} samples{how}. Dropped {(~matched).sum()} that are not in the table "
        f"and {(matched & ~kept).sum()} without a response, which leaves {kept.sum()}; "
        f"{len(file.places) - matched.sum()} of the table's samples have no data."
    )
    note_step(text + " If that leaves fewer than you expect, check the ids." * (not matched.all()), not kept.all())
