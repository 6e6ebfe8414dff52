"""A response, in the form that its family takes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dtsright.extras import is_a
from dtsright.families.base import Family
from dtsright.inputs.arrays.matrices import as_table
from dtsright.inputs.arrays.vectors import as_numbers, as_vector, check_alignment, check_length
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.stats.survival import TIMES

PARTS = ("time", "event", "entry")
FORMS = (
    'y must be a table with the columns "time", "event" and perhaps "entry", or an array from scikit-survival. '
    "In the command, name the time with --column and the event with --event"
)
CENSORED = re.compile(r"cens|cnsr|alive|living|surviv(ed|or)", re.IGNORECASE)


def as_response(y: Any, family: Family, table: LabelledMatrix) -> np.ndarray:
    if family.is_censored:
        return as_times(y, table)
    if has_times(y):
        raise ValueError("y has times and events, which only TSRightCox can fit (--loss cox).")
    return as_vector(y, "y", table) if family.class_count else as_numbers(y, "y", table)


def has_times(y: Any) -> bool:
    names = {str(name).lower() for name in _columns(y)}
    return bool(getattr(getattr(y, "dtype", None), "names", None)) or {"time", "event"} <= names


def by_name(Y: Any) -> dict[Any, Any]:
    """The columns of a table of responses."""
    Y = as_table(Y)
    if isinstance(Y, pd.DataFrame) and Y.columns.has_duplicates:
        raise ValueError(f"Y has several columns called {Y.columns[Y.columns.duplicated()][0]!r}. Rename them.")
    if not hasattr(Y, "items") or isinstance(Y, pd.Series):
        if np.ndim(Y) != 2:
            raise ValueError(f"Y must have a column for each response, but has shape {np.shape(Y)}. For one, use fit.")
        Y = dict(enumerate(np.asarray(Y).T))
    if not (columns := dict(Y.items())):
        raise ValueError("Y has no columns.")
    return columns


def as_offset(offset: Any, table: LabelledMatrix, needed: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The offsets of the ``needed`` rows, each of which must have one."""
    values = as_numbers(offset, "offset", table)
    if len(gaps := np.arange(len(values))[needed][np.isnan(values[needed])]):
        raise ValueError(
            f"offset is missing in {len(gaps)} row(s) ({table.rows_named(gaps.tolist(), 3)}). "
            "Fill it in, or leave those samples out."
        )
    return values[needed]


def as_times(y: Any, table: LabelledMatrix) -> np.ndarray:
    """The time is NaN where any part is missing."""
    check_alignment(y, "y", table)
    parts = _parts(_columns(y), isinstance(y, np.ndarray))
    check_length(len(parts["time"]), "y", table)
    times = np.empty(table.matrix.shape[0], TIMES)
    times["entry"], times["event"] = -np.inf, _events(as_vector(parts.pop("event"), "The event", table))
    for name, given in parts.items():
        if np.asarray(given).dtype.kind in "mM":
            raise ValueError(
                f"The {name} must be a number, such as days since diagnosis, and not a date or a duration."
            )
        if name == "entry" and np.asarray(given).dtype.kind == "f" and np.isneginf(given).all():
            continue
        if ((values := as_numbers(given, f"The {name}", table)) < 0).any():
            raise ValueError(
                f"The {name} is negative, such as {np.nanmin(values):g}, in {(values < 0).sum()} row(s) "
                f"({table.rows_named(np.flatnonzero(values < 0).tolist(), 3)}). Correct it, or write NA."
            )
        times[name] = values
    warn_of_lopsided_gaps(times["time"], times["event"])
    times["time"][np.isnan(times["event"]) | np.isnan(times["entry"])] = np.nan
    if len(late := np.flatnonzero(times["entry"] > times["time"])):
        raise ValueError(
            f"The entry comes after the exit in {len(late)} row(s) ({table.rows_named(late.tolist(), 3)}). "
            "Both must be on one scale, such as age, and the entry first."
        )
    if (instant := times["entry"] == times["time"]).any():
        warn(
            f"{instant.sum()} row(s) leave at the time that they enter, so they are never at risk, and are left out. "
            "To keep them, make their entry a little earlier."
        )
        times["time"][instant] = np.nan
    return times


def warn_of_lopsided_gaps(time: np.ndarray, event: np.ndarray) -> None:
    """A table may give a time only where the event happened, or leave the event blank where it did not."""
    timed, censored = pd.notna(time), event == 0
    blank = timed & pd.isna(event)
    if blank.any() and not (censored & timed).any():
        warn(
            f"{blank.sum()} samples have a time but no event, and are left out, and none of the rest is censored. "
            "If a blank means censored, write 0."
        )
    for kind, own, others in (("censored samples", censored, event == 1), ("events", event == 1, censored)):
        lost = (own & ~timed).sum()
        if lost > own.sum() / 2 and (others & ~timed).sum() < others.sum() / 4:
            warn(
                f"{lost} of the {own.sum()} {kind} have no time, and are left out, which biases every estimate. "
                "Give each the time at which its follow-up ended."
            )


def _columns(y: Any) -> dict[Any, Any]:
    if isinstance(y, np.ndarray):
        return {name: y[name] for name in y.dtype.names or ()}
    y = as_table(y)
    return dict(y.items()) if isinstance(y, dict | pd.DataFrame) or is_a(y, "xarray", "Dataset") else {}


def _parts(columns: dict[Any, Any], is_array: bool) -> dict[str, Any]:
    """Finds time and event by name or, as scikit-survival has them, as a column of True and False before the time."""
    named = {str(name).lower(): values for name, values in columns.items()}
    if {"time", "event"} <= set(named):
        if "entry" not in named and (strays := [name for name in named if name not in PARTS]):
            warn(
                f'y also has {strays[:5]}, which are not used. If one is the time of entry, call it "entry". '
                "Otherwise leave them out."
            )
        return {name: named[name] for name in PARTS if name in named}
    if len(named) != 2 or np.asarray(next(iter(named.values()))).dtype != bool:
        raise ValueError(f"{FORMS}.")
    if not is_array:  # whose first field is the event, whatever its name
        require_event_name(next(iter(named)), 'Pass its opposite, or itself if True is the event, as a column "event"')
    return dict(zip(("event", "time"), named.values(), strict=True))


def require_event_name(name: str, cure: str) -> None:
    if CENSORED.search(name):
        raise ValueError(f"The column {name!r} may mark either the censored times or the events. {cure}.")


def _events(values: np.ndarray) -> np.ndarray:
    codes, found = pd.factorize(values)
    words = [str(value).lower().removesuffix(".0") for value in found.tolist()]
    if not set(words) <= {"0", "1", "false", "true"}:
        raise ValueError(
            f"The event must be 1 or True where it happened, and 0 or False where the time is censored, but it has "
            f"{sorted(words)[:5]}. Recode it, or name the event's label with --case (case= in open_data)."
        )
    return np.array([*(word in ("1", "true") for word in words), np.nan])[codes]
