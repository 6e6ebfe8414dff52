"""Signs of a mistake in a response or an offset. Whatever takes one, to fit, to predict or to evaluate, looks here."""

import numpy as np
import pandas as pd

from dtsright.families.base import Family
from dtsright.messages import warn

MISSING_CODES = (-9, -99, -999, -9999, -99999, 999, 9999, 99999)
SURVEY_CODES = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 7777, 8888, 9999)  # beside negative numbers
MOST_ANSWERS = 12
WIDE_OFFSET, WIDEST_OFFSET = 10, 50  # exposures seldom differ by a factor of 20,000, and never by 10²¹


def check_response(y: np.ndarray, family: Family) -> None:
    """Checks the responses that a fit will use, of which none is missing."""
    if not family.class_count and y.dtype.kind == "f" and len(y) > 1 and (y == y[0]).all():
        raise ValueError(f"The response is constant, at {y[0]:g}, so there is nothing to fit. Check its column.")
    if family.is_least_squares:
        _warn_of_survey_codes(y, "The response")


def _warn_of_survey_codes(y: np.ndarray, label: str) -> None:
    """Surveys mark "do not know" and "prefer not to say" with numbers beside those of the answers."""
    if len(pd.unique(y[:1000])) > MOST_ANSWERS or (y % 1).any():
        return
    values = np.unique(y)
    is_code = (values < 0) | (
        np.isin(values, SURVEY_CODES) & (values > values[values < min(SURVEY_CODES)].max(initial=0) + 2)
    )
    answers, count = values[~is_code], np.isin(y, values[is_code]).sum()
    is_scale = len(answers) > 1 and answers[0] in (0, 1) and (np.diff(answers) == 1).all()
    if is_scale and len(values) <= MOST_ANSWERS and 0 < count < len(y) / 3:
        warn(
            f"{label} runs from {answers[0]:g} to {answers[-1]:g}, but {count} rows have "
            f"{', '.join(f'{code:g}' for code in values[is_code])}, and it is taken as a quantity. "
            "If those are codes for an unknown answer, write NA instead."
        )


def warn_of_codes(y: np.ndarray, label: str = "The response") -> None:
    """Warns of a code such as -999 among known numbers, for uses that do not set it aside as a fit does."""
    _warn_of_survey_codes(y, label)
    for end in {y.min(initial=0), y.max(initial=0)}.intersection(MISSING_CODES):
        if (count := np.count_nonzero(y == end)) > 1:
            warn(f"{label} is {end:g} in {count} rows. If that marks a missing value, write NA.")


def check_offset(offset: np.ndarray | None, family: Family) -> None:
    if offset is None or family.is_least_squares or np.isnan(offset).all():
        return
    low, high = np.nanquantile(offset, [0.01, 0.99])
    problem = (
        f"The offset runs from {low:g} to {high:g}, but it is added on a logarithmic scale. For an exposure, such as "
        "years or a sequencing depth, pass its logarithm."
    )
    if high - low > WIDEST_OFFSET:
        raise ValueError(problem)
    if high - low > WIDE_OFFSET:
        warn(problem)
