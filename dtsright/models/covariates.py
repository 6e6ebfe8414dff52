"""Covariates, numeric or categorical, as columns of numbers. The same terms serve fitting and prediction."""

from dataclasses import dataclass, replace
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from dtsright.extras import is_a, linalg
from dtsright.inputs.arrays.matrices import as_table, row_labels, with_inferred_types
from dtsright.inputs.arrays.vectors import check_alignment, check_length
from dtsright.inputs.tables.ids import as_label
from dtsright.inputs.variants.names import listing
from dtsright.matrix.labelled import LabelledMatrix, with_categories
from dtsright.messages import warn
from dtsright.stats.algebra import gram
from dtsright.stats.levels import Levels
from dtsright.stats.scaling import winsorised_moments
from dtsright.stats.stack import Stack, Stacked, placed, stacked

ISO_DATE = r"\d{4}[-/]\d\d[-/]\d\d([ T][\d:.]+(Z|[-+][\d:]+)?)?"
LOCAL_DATE = r"\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
FEWEST_IN_LEVEL = 3
MANY_LEVELS = 64  # with fewer, products with a category's terms are as quick as sums by level
OTHER_SCALE, SCALE_NOISE = 1.5, 4  # the second, over the root of the rows, allows for luck in the ratio's log
REPEATS = 1e-9  # the share of a term's variance that rounding leaves, once others explain all of it
ALL = slice(None)
SOURCE = "The command looks in --covariate-file, then the --response table, then the data or its .fam file."


@dataclass(frozen=True)
class Covariate:
    name: str
    fill: list[float]  # for a missing value, one per term: the mean, or the share of each level
    levels: list[str] | None = None  # the first is the reference, and has no term
    codes: list[float] | None = None  # its values, if they are two neighbouring whole numbers
    deviation: float | None = None  # the mean distance of its numbers from their mean

    @property
    def terms(self) -> list[str]:
        return [self.name] if self.levels is None else [f"{self.name}={level}" for level in self.levels[1:]]


def as_frame(covariates: Any, table: LabelledMatrix) -> pd.DataFrame:
    covariates = covariates() if isinstance(covariates, MethodType) else covariates  # as the command passes them
    levels = getattr(covariates, "attrs", {}).get("categorical", ())
    if is_a(covariates, "xarray", "Dataset"):
        covariates = dict(covariates.data_vars)
    elif is_a(covariates, "polars", "DataFrame"):
        levels = [name for name, dtype in covariates.schema.items() if str(dtype).startswith(("Categorical", "Enum"))]
        covariates = as_table(covariates)
    elif is_a(covariates, "dask.dataframe", "DataFrame"):
        covariates = covariates.compute()
    for part in covariates.values() if isinstance(covariates, dict) else [covariates]:
        check_alignment(part, "covariates", table)
        table = table if table.samples is not None else replace(table, samples=row_labels(part))
    if isinstance(covariates, dict):  # pandas would sort them by their labels
        covariates = {name: getattr(part, "values", part) for name, part in covariates.items()}
    elif is_a(covariates, "xarray", "DataArray"):
        covariates = covariates.to_series() if covariates.ndim == 1 else covariates.to_pandas()
    elif not isinstance(covariates, pd.DataFrame | pd.Series | list):
        covariates = np.asarray(covariates)
    frame = with_inferred_types(pd.DataFrame(covariates, copy=False))
    check_length(len(frame), "covariates", table)
    frame.columns = [name if isinstance(name, str) else f"covariate{name}" for name in frame.columns]
    if frame.columns.has_duplicates:
        raise ValueError(f"The covariate {frame.columns[frame.columns.duplicated()][0]!r} is given twice.")
    return with_categories(frame, [name for name in levels if name in frame])


def learn(frame: pd.DataFrame, rows: np.ndarray | slice = ALL) -> list[Covariate]:
    covariates = []
    for name, whole in frame.items():
        column = _of_rows(whole, rows)
        if column.isna().all():
            raise ValueError(f"The covariate {name!r} has no values in the rows that have a response. Leave it out.")
        if _is_numeric(column):
            known = (values := _numbers(column))[~np.isnan(values)]
            codes = [float(np.floor(known.min())) + step for step in (0, 1)]
            coded = known.max() == codes[1] and np.array_equal(np.unique(known), codes) and _days(column) is None
            mean = float(known.mean())
            deviation = None if coded else float(np.abs(known - mean).mean())
            covariates.append(Covariate(str(name), [mean], None, codes if coded else None, deviation))
            continue
        labels = _labels(column).dropna()
        counts = labels.value_counts().to_dict()
        levels = sorted(counts)
        if len(levels) > max(len(labels) // 2, 2):
            raise ValueError(
                f"The covariate {name!r} is text with {len(levels)} different values in {len(labels)} rows, such as "
                f"{levels[-1]!r}: too many for a category. If it should be numeric, correct the values that are not."
            )
        if len({level.casefold() for level in levels}) < len(levels):
            warn(f"Levels of the covariate {name!r} differ only in case: {levels[:10]}. Spell them alike.")
        if rare := sorted(level for level, count in counts.items() if count < FEWEST_IN_LEVEL):
            warn(
                f"The covariate {name!r} has levels with only one or two samples: {listing(map(repr, rare))}. "
                "Correct them if they are misspelt, or merge them with others."
            )
        if len(levels) == 1:
            warn(f"The covariate {name!r} has only the level {levels[0]!r}, so it does nothing. Leave it out.")
        covariates.append(Covariate(str(name), [counts[level] / len(labels) for level in levels[1:]], levels))
    return covariates


def encode(frame: pd.DataFrame, covariates: list[Covariate], rows: np.ndarray | slice = ALL) -> Stacked:
    """The (terms, rows). The category with the most levels stays as codes, if they are many."""
    return _encoded(frame, covariates, rows, 0, _widest(covariates))


def encode_for_fit(frame: pd.DataFrame, covariates: list[Covariate], intercept: bool, rows: np.ndarray) -> Stacked:
    """They start with the ``intercept``'s ones. A fit needs those beside codes, as it then centres within levels."""
    return _encoded(frame, covariates, rows, int(intercept), _widest(covariates) if intercept else None)


def _widest(covariates: list[Covariate]) -> Covariate | None:
    return max((each for each in covariates if len(each.levels or ()) >= MANY_LEVELS), key=_width, default=None)


def _width(covariate: Covariate) -> int:
    return len(covariate.fill)


def _encoded(
    frame: pd.DataFrame, covariates: list[Covariate], rows: np.ndarray | slice, ones: int, coded: Covariate | None
) -> Stacked:
    names = [covariate.name for covariate in covariates]
    if list(frame.columns) == [f"covariate{number}" for number in range(len(names))]:
        frame = frame.set_axis(names, axis=1)  # unnamed, so by position
    count = len(np.arange(len(frame))[rows])
    terms = np.empty((ones + sum(_width(each) for each in covariates if each is not coded), count))
    terms[:ones], at, place = 1, ones, None
    for covariate in covariates:
        if covariate.name not in frame:
            raise ValueError(f"The model needs the covariates {names}, but {covariate.name!r} was not given.")
        column = _of_rows(frame[covariate.name], rows)
        if covariate is coded:
            place = at, _levels(covariate, column)
            continue
        if covariate.levels is None:
            terms[at] = _numbers(column)
            _check_codes(covariate, terms[at])
            terms[at, column.isna().to_numpy()] = covariate.fill[0]
        else:
            terms[at : at + _width(covariate)] = _levels(covariate, column).dense(np.arange(_width(covariate)))
        at += _width(covariate)
    return terms if place is None else stacked(terms[: place[0]], Stack((place[1],)), terms[place[0] :])


def _levels(covariate: Covariate, column: pd.Series) -> Levels:
    labels, known, fill = _labels(column), covariate.levels or [], np.array(covariate.fill, float)
    codes, gaps = pd.Index([*known[1:], *known[:1]], dtype=object).get_indexer(labels), labels.isna().to_numpy()
    if len(unseen := labels[(codes < 0) & ~gaps]):
        raise ValueError(
            f"The covariate {covariate.name!r} has the level {unseen.iloc[0]!r}, which the fit never saw. "
            f"It knows {covariate.levels}; use one of those, or a missing value for the average. {SOURCE}"
        )
    return Levels(np.where(gaps, len(known), codes), np.array([np.ones(len(fill)), np.zeros(len(fill)), fill]))


def warn_of_other_scales(terms: Stacked, covariates: list[Covariate], whose: str) -> None:
    """Other units, or another run's principal components, pass under the same names. ``terms`` are from ``encode``."""
    places, found = np.cumsum([0, *(len(covariate.terms) for covariate in covariates)]), []
    for covariate, at in zip(covariates, places, strict=False):
        if covariate.deviation and len(
            distances := np.abs((own := terms[at])[own != covariate.fill[0]] - covariate.fill[0])
        ):
            ratio = distances.mean() / covariate.deviation
            if abs(np.log(ratio)) > np.log(OTHER_SCALE) + SCALE_NOISE / np.sqrt(len(distances)):
                found.append(f"{covariate.name!r} ({ratio:.2g} times as far)")
    if found:
        warn(
            f"{whose}Some covariates lie on another scale than in the fit, by their distance from its mean: "
            f"{listing(found)}. Unless these samples really differ so, the predictions are wrong. Use the fit's units. "
            "Principal components must be projected, not computed anew: a model fitted with --pcs does that itself."
        )


def has_other_level(frame: pd.DataFrame, covariates: list[Covariate], others: list[Covariate]) -> np.ndarray:
    """The rows with a level that only ``others`` know, as when a trait was measured in one sex."""
    found = np.zeros(len(frame), bool)
    for covariate in covariates:
        if covariate.levels is not None and covariate.name in frame:
            known = {level for other in others if other.name == covariate.name for level in other.levels or ()}
            if unseen := known.difference(covariate.levels):
                found |= _labels(frame[covariate.name]).isin(unseen).to_numpy()
    return found


def term_moments(terms: Stacked, centred: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each term's centre and scale. Levels with as many rows have the same, so only one of them is written out."""
    moments = np.empty((2, len(terms)))
    for own, part in placed(terms):
        if isinstance(part, Levels):
            _, first, alike = np.unique(part.counts()[: len(part)], return_index=True, return_inverse=True)
            found = np.hstack([winsorised_moments(part.dense(term), centred) for term in first[:, None]])
            moments[:, own] = found[:, alike]
        else:
            moments[:, own] = winsorised_moments(part, centred)
    return moments[0], np.where(moments[1] == 0, 1, moments[1])


def standardise(fixed: Stacked, centre: np.ndarray, scale: np.ndarray) -> None:
    """All terms but an intercept. It works in place, as a biobank's covariates take hundreds of MB."""
    for own, values in _values(fixed[len(fixed) - len(centre) :]):
        values -= centre[own, None]
        values /= scale[own, None]


def leave_out(fixed: Stacked, repeats: np.ndarray) -> None:
    for own, values in _values(fixed):
        values[repeats[own]] = 0


def _values(terms: Stacked) -> list[tuple[slice, np.ndarray]]:
    """Runs of the terms, each with a view that has a row for each, and all the values that it takes."""
    return [(own, part.values.T if isinstance(part, Levels) else part) for own, part in placed(terms)]


def fixed_terms_from(
    rows: np.ndarray, covariates: list[Covariate], scaling: tuple, repeats: np.ndarray, frame: pd.DataFrame
) -> Stacked:
    intercept, centre, scale = scaling
    fixed = encode_for_fit(frame, covariates, intercept, rows)
    standardise(fixed, centre, scale)
    leave_out(fixed, repeats)
    return fixed


def _check_codes(covariate: Covariate, values: np.ndarray) -> None:
    """Sex, for one, is 0 and 1 in some files and 1 and 2 in others."""
    if covariate.codes:
        low, high = covariate.codes
        if len(strays := values[(values < low) | (values > high)]):
            raise ValueError(
                f"The covariate {covariate.name!r} was coded {low:g} and {high:g} in the fit, but has {strays[0]:g} "
                f"here. Code it the same way. {SOURCE}"
            )


def _of_rows(column: pd.Series, rows: np.ndarray | slice) -> pd.Series:
    """Without its labels, which would take longer than its values."""
    return column.reset_index(drop=True).iloc[rows]


def _is_numeric(column: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    return kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal") or _days(column) is not None


def _days(column: pd.Series) -> pd.Series | None:
    """Dates as days since 1970, and durations as days; None for anything else."""
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind.startswith("timedelta"):
        return pd.to_timedelta(column) / pd.Timedelta(days=1)
    if kind == "string" and column.dropna().str.fullmatch(LOCAL_DATE).all():
        dates = _local_dates(column)
    elif kind.startswith("date") or (kind == "string" and column.dropna().str.fullmatch(ISO_DATE).all()):
        dates = pd.to_datetime(column, utc=True, format="ISO8601" if kind == "string" else None)
    else:
        return None
    return (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)


def _local_dates(column: pd.Series) -> pd.Series:
    """Day first or month first, whichever alone makes dates of them all."""
    text = column.str.replace(r"[-.]", "/", regex=True)
    readings = [pd.to_datetime(text, utc=True, format=form, errors="coerce") for form in ("%d/%m/%Y", "%m/%d/%Y")]
    whole = [dates for dates in readings if dates.count() == column.count()]
    if not whole or not whole[0].equals(whole[-1]):
        raise ValueError(
            f"The covariate {column.name!r} has dates such as {column.dropna().iloc[0]!r}, in which day, month and "
            "year cannot be told apart. Write them as 2024-01-31, or name it as categorical if each is a batch."
        )
    return whole[0]


def _numbers(column: pd.Series) -> np.ndarray:
    days = _days(column)
    try:
        values = (column if days is None else days).to_numpy(np.float64, na_value=np.nan)
    except (ValueError, TypeError) as error:
        raise ValueError(f"The covariate {column.name!r} must hold numbers, as it did in the fit: {error}.") from None
    if np.isinf(values).any():
        raise ValueError(f"The covariate {column.name!r} has an infinite value. Use a number, or NaN if it is unknown.")
    return values


def _labels(column: pd.Series) -> pd.Series:
    return column.astype(object).map(as_label, na_action="ignore").astype(object)


def repeated_terms(fixed: Stacked, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which terms follow from earlier ones, and which are tangled with those. It warns of each.

    It is Cholesky's factorisation of their Gram matrix, which passes over a term that has nothing left.
    """
    products = gram(fixed, np.ones(fixed.shape[1]))
    factor, (repeats, tangled) = np.zeros(products.shape), np.zeros((2, len(fixed)), bool)
    for term, name in enumerate(names):
        left = products[term, term:] - factor[:term, term] @ factor[:term, term:]
        if left[0] > REPEATS * products[term, term]:
            factor[term, term:] = left / np.sqrt(left[0])
        else:
            earlier, factor[term, term] = np.arange(term), 1  # so that it gets no share of a later one
            shares = linalg.solve_triangular(factor[:term, :term], factor[:term, term]) if term else np.empty(0)
            partners = earlier[shares**2 * np.diag(products)[earlier] > REPEATS * products[term, term]]
            repeats[term] = tangled[term] = True
            others = [names[at] for at in partners if names[at]]
            tangled[partners] |= bool(others)
            cause = f"follows from {', '.join(map(repr, others))}" if others else "is constant"
            warn(
                f"The covariate {name!r} {cause}, so it is left out, and its effect cannot be told from "
                f"{'theirs' if others else 'the intercept'}. They get no standard errors; remove one of them."
            )
    return repeats, tangled
