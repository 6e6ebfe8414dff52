"""Covariates, numeric or categorical, as columns of numbers. The same terms serve fitting and prediction."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dtsright.extras import is_a
from dtsright.inputs.arrays.matrices import as_table, row_labels
from dtsright.inputs.arrays.vectors import check_alignment, check_length
from dtsright.inputs.tables.ids import as_label
from dtsright.inputs.variants.names import listing
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn

ISO_DATE = r"\d{4}[-/]\d\d[-/]\d\d([ T][\d:.]+(Z|[-+][\d:]+)?)?"
LOCAL_DATE = r"\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
FEWEST_IN_LEVEL = 3
OTHER_SCALE, SCALE_NOISE = 1.5, 4  # the second, over the root of the rows, allows for luck in the ratio's log
REPEATS = 1e-9  # the share of a term's variance that rounding leaves, once others explain all of it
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
    frame = pd.DataFrame(covariates).infer_objects()
    check_length(len(frame), "covariates", table)
    frame.columns = [name if isinstance(name, str) else f"covariate{name}" for name in frame.columns]
    if frame.columns.has_duplicates:
        raise ValueError(f"The covariate {frame.columns[frame.columns.duplicated()][0]!r} is given twice.")
    return frame.astype({name: "category" for name in levels if name in frame})


def learn(frame: pd.DataFrame) -> list[Covariate]:
    covariates = []
    for name, column in frame.items():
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
        levels = sorted(labels.unique())
        if len(levels) > max(len(labels) // 2, 2):
            raise ValueError(
                f"The covariate {name!r} is text with {len(levels)} different values in {len(labels)} rows, such as "
                f"{levels[-1]!r}: too many for a category. If it should be numeric, correct the values that are not."
            )
        if len({level.casefold() for level in levels}) < len(levels):
            warn(f"Levels of the covariate {name!r} differ only in case: {levels[:10]}. Spell them alike.")
        if rare := sorted(level for level, count in labels.value_counts().items() if count < FEWEST_IN_LEVEL):
            warn(
                f"The covariate {name!r} has levels with only one or two samples: {listing(map(repr, rare))}. "
                "Correct them if they are misspelt, or merge them with others."
            )
        if len(levels) == 1:
            warn(f"The covariate {name!r} has only the level {levels[0]!r}, so it does nothing. Leave it out.")
        covariates.append(Covariate(str(name), [float((labels == level).mean()) for level in levels[1:]], levels))
    return covariates


def encode(frame: pd.DataFrame, covariates: list[Covariate], intercept: bool = False) -> np.ndarray:
    """A (terms, rows) array, which may start with the ``intercept``'s ones."""
    names = [covariate.name for covariate in covariates]
    if list(frame.columns) == [f"covariate{number}" for number in range(len(names))]:
        frame = frame.set_axis(names, axis=1)  # unnamed, so by position
    terms = np.empty((intercept + sum(len(covariate.terms) for covariate in covariates), len(frame)))
    terms[: int(intercept)], unwritten = 1, iter(terms[int(intercept) :])
    for covariate in covariates:
        if covariate.name not in frame:
            raise ValueError(f"The model needs the covariates {names}, but {covariate.name!r} was not given.")
        column = frame[covariate.name]
        if covariate.levels is None:
            values = [_numbers(column)]
            _check_codes(covariate, values[0])
        else:
            labels = _labels(column)
            if len(unseen := labels[labels.notna() & ~labels.isin(covariate.levels)]):
                raise ValueError(
                    f"The covariate {covariate.name!r} has the level {unseen.iloc[0]!r}, which the fit never saw. "
                    f"It knows {covariate.levels}; use one of those, or a missing value for the average. {SOURCE}"
                )
            values = [(labels == level).to_numpy(float) for level in covariate.levels[1:]]
        gaps = column.isna().to_numpy()
        for term, fill in zip(values, covariate.fill, strict=True):
            row = next(unwritten)
            row[:], row[gaps] = term, fill
    return terms


def warn_of_other_scales(terms: np.ndarray, covariates: list[Covariate], whose: str) -> None:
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


def standardise(terms: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> None:
    """Works in place, as a biobank's covariates take hundreds of MB."""
    terms -= centre[:, None]
    terms /= scale[:, None]


def fixed_terms_from(
    rows: np.ndarray, covariates: list[Covariate], scaling: tuple, repeats: np.ndarray, frame: pd.DataFrame
) -> np.ndarray:
    intercept, centre, scale = scaling
    fixed = encode(frame.iloc[rows], covariates, intercept)
    standardise(fixed[int(intercept) :], centre, scale)
    fixed[repeats] = 0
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


def repeated_terms(fixed: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of ``fixed`` follow from earlier ones, and which are tangled with those. It warns of each."""
    products = fixed @ fixed.T
    repeats, tangled = np.zeros((2, len(fixed)), bool)
    for term, name in enumerate(names):
        earlier = np.flatnonzero(~repeats[:term])
        shares = np.linalg.solve(products[np.ix_(earlier, earlier)], products[earlier, term])
        if products[term, term] - shares @ products[earlier, term] <= REPEATS * products[term, term]:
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
