"""Choosing the response and covariates, and laying them beside the samples."""

import logging

import numpy as np
import pandas as pd

from dtsright.inputs.join import match
from dtsright.inputs.phenotypes import PLINK_MISSING, PhenotypeFile, by_plink_rules, read_phenotypes
from dtsright.inputs.request import Request
from dtsright.matrix.labelled import LabelledMatrix

logger = logging.getLogger("dtsright")


def only_column(path: str, covariates: list[str], request: Request) -> str:
    choices = [
        name
        for name in read_phenotypes(path, None, request.encoding, request.decimal).columns
        if name not in covariates
    ]
    if len(choices) != 1 and "phenotype" not in choices:
        raise ValueError(f"Name the response with --column (column= in Python). {path} has {', '.join(choices[:10])}.")
    return choices[0] if len(choices) == 1 else "phenotype"


def sample_values(
    source: LabelledMatrix, table: PhenotypeFile | None, column: str | None, by_position: bool
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Every per-sample column, in the source's order, and which samples the table keeps."""
    count = source.matrix.shape[0]
    values = dict(source.annotations)
    for name, vector in values.items():
        if vector.dtype == object:
            values[name] = np.where(vector == "", None, vector)  # type: ignore[call-overload]
    if table is None:
        return values, np.ones(count, bool)
    places, key = match(source, table, by_position)
    plink = table.is_plink(key)
    for name, vector in table.columns.items():
        if plink or source.plink:
            had_twos, vector = (vector == 2).any(), by_plink_rules(vector, plink and name == column)
            if had_twos and not (vector == 2).any():
                logger.info("In %r, PLINK's 1 (control) becomes 0, and 2 (case) becomes 1.", name)
        elif (vector == PLINK_MISSING).sum() > 1 and not ((vector < -5) & (vector != PLINK_MISSING)).any():
            logger.warning("-9 in %r is being read as a number. If it marks a missing value, write NA instead.", name)
        values[name] = vector[places]
        values[name][places < 0] = None if vector.dtype == object else np.nan
    matched = places >= 0
    if column is None:  # for prediction
        if table.columns and not matched.all():
            logger.warning(
                "%d of %d samples are not in %s, so their covariates stand at the average.",
                (~matched).sum(), count, table.path,
            )  # fmt: skip
        return values, np.ones(count, bool)
    wanted = pd.notna(values[column])
    logger.log(
        logging.INFO if wanted.all() else logging.WARNING,
        "Matched %d of %d samples%s. Dropped %d that are not in the table and %d without a response, which leaves %d; "
        "%d of the table's samples have no data.",
        matched.sum(), count, " by position" if key is None else f" on {key!r}" * (len(table.keys) > 1),
        (~matched).sum(), (matched & ~wanted).sum(), wanted.sum(), len(table.places) - matched.sum(),
    )  # fmt: skip
    return values, wanted
