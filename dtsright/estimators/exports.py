"""Tables for other programs: predictions, summaries, and weights for PLINK."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtsright.estimators.model import Model
from dtsright.files import StrPath, replacing

FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)
PLAIN_NUMBER = re.compile(r"[-+]\d+\.?\d*")


def write_table(table: pd.DataFrame, path: StrPath, tabs: bool = False) -> None:
    """CSV if the name says so and ``tabs`` does not insist, and otherwise TSV."""
    commas = str(path).lower().endswith(".csv") and not tabs
    table = pd.DataFrame(
        {
            _inert(name): column if pd.api.types.is_numeric_dtype(column) else column.map(_inert)
            for name, column in table.items()
        }
    )
    with replacing(path) as draft:
        table.to_csv(draft, sep="," if commas else "\t", index=False, lineterminator="\n")


def _inert(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return (
        f"'{value}" if isinstance(value, str) and FORMULA.match(value) and not PLAIN_NUMBER.fullmatch(value) else value
    )


def prediction_table(estimator: Any, data: xr.Dataset) -> pd.DataFrame:
    samples, covariates = data["samples"].values, data.get("covariates")
    if not hasattr(estimator, "classes_"):
        return pd.DataFrame({"sample": samples, "prediction": estimator.predict(data["X"], covariates)})
    probability = estimator.predict_proba(data["X"], covariates)[:, 1]
    labels = estimator.classes_[(probability > 0.5).astype(int)]
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    return pd.DataFrame({"sample": samples, "prediction": labels, "probability": probability})


def require_alleles(features: pd.DataFrame | None) -> None:
    if features is None or "effect_allele" not in features:
        raise ValueError(
            "A scoring file needs each variant's effect allele, so the data must come from PLINK or VCF Zarr."
        )


def write_scores(model: Model, path: StrPath) -> None:
    features = model.features
    if len(features):
        require_alleles(features)
    table = features.reindex(columns=["name", "effect_allele", "coef"]).set_axis(["ID", "A1", "BETA"], axis=1)
    for name, allele in zip(table["ID"], table["A1"], strict=True):
        if "," in allele or re.search(r"\s|#\d+$", name):
            raise ValueError(
                f"PLINK cannot score the variant {name!r} (allele {allele}): it needs one effect allele and an id of "
                "its own, without spaces. Split multi-allelic sites and make ids unique, then fit again."
            )
    write_table(table, path, tabs=True)
