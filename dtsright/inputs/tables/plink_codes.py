"""The codes by which PLINK's files mark a missing value, a sex, and cases and controls."""

import numpy as np
import pandas as pd

from dtsright.messages import logger

PLINK_MISSING = -9
SEXES = ("1", "2", "m", "f", "male", "female")


def without_minus_nine(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return np.where(values == str(PLINK_MISSING), None, values)  # type: ignore[call-overload]
    return np.where(is_code, np.nan, values) if (is_code := values == PLINK_MISSING).any() else values


def without_none(values: np.ndarray) -> np.ndarray:
    """NONE is PLINK 2's missing category."""
    return np.where(values == "NONE", None, values) if values.dtype == object else values  # type: ignore[call-overload]


def known_sex(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return np.where(np.isin(values, (1, 2)), values, np.nan)
    return np.where(pd.Series(values).str.lower().isin(SEXES), values, None)  # type: ignore[call-overload]


def as_in_plink_table(name: str, values: np.ndarray) -> np.ndarray:
    """Reads a column that people wrote, whose sex may also be 0 and 1, with a few 2s for another answer."""
    if name.lower() != "sex" or (codes := case_control(values)) is None:
        return without_none(values)
    zeros, twos = ((values == code).sum() for code in (0, 2))
    if zeros > twos:
        logger.warning(
            "%r has %d zeros and only %d twos, so it is not taken for PLINK's code, and is read as a number. "
            "If one of them means unknown, write NA instead.", name, zeros, twos,
        )  # fmt: skip
        return values
    if zeros:
        logger.warning("By PLINK's rule, the %d zeros in %r are unknown. If they are a sex, rename it.", zeros, name)
    return codes


def case_control(values: np.ndarray) -> np.ndarray | None:
    """If these are PLINK's 1 for a control and 2 for a case, the same with its 0 as missing."""
    if values.dtype.kind == "f" and (values == 2).any() and np.isin(values[~np.isnan(values)], (0, 1, 2)).all():
        return np.where(values == 0, np.nan, values)
    return None
