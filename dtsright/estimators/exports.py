"""Tables for other programs: predictions, summaries, and weights for PLINK."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dtsright.estimators.model import Model
from dtsright.files import StrPath, replacing
from dtsright.inputs.ids import family_ids
from dtsright.inputs.variants import listing, may_be_haploid, original_ids
from dtsright.matrix.labelled import LabelledMatrix

MOST_LISTED_EFFECTS = 1000
FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)
PLAIN_NUMBER = re.compile(r"[-+]\d+\.?\d*")


def write_table(table: pd.DataFrame, path: StrPath, tabs: bool = False) -> None:
    """CSV if the name says so and ``tabs`` does not insist, and otherwise TSV."""
    commas = str(path).lower().endswith(".csv") and not tabs
    table = pd.DataFrame(
        {
            _inert(name): column if pd.api.types.is_numeric_dtype(column) else _inert_column(column)
            for name, column in table.items()
        }
    )
    with replacing(path) as draft:
        table.to_csv(draft, sep="," if commas else "\t", index=False, lineterminator="\n")


def _inert_column(column: pd.Series) -> pd.Series:
    starts = {value[:1] for value in column.tolist() if isinstance(value, str)}
    return column if all(start.isalnum() for start in starts) else column.map(_inert)


def _inert(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return (
        f"'{value}" if isinstance(value, str) and FORMULA.match(value) and not PLAIN_NUMBER.fullmatch(value) else value
    )


def prediction_table(model: Model, source: LabelledMatrix, linear: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(
        {"sample": np.arange(len(linear)) if source.samples is None else source.samples, "prediction": linear}
    )
    if model.classes is not None:
        labels = model.classes[(linear > 0).astype(int)]
        table["prediction"] = (
            labels.astype(np.int64) if labels.dtype.kind == "f" and (labels % 1 == 0).all() else labels
        )
        table["probability"] = np.exp(-np.logaddexp(0, -linear))
    if ids := family_ids(source):
        table["FID"], table["IID"] = ids
    return table


def predictions_by_response(models: dict[str, Model], source: LabelledMatrix, linear: np.ndarray) -> pd.DataFrame:
    """A column for each model: its prediction, or for a classifier its probability."""
    tables = [prediction_table(model, source, own) for model, own in zip(models.values(), linear, strict=True)]
    ids = tables[0].drop(columns=["prediction", "probability"], errors="ignore")
    names = [f"{name} (predicted)" if name in ids else name for name in models]
    values = pd.concat([table.get("probability", table["prediction"]) for table in tables], axis=1, keys=names)
    return pd.concat([ids.iloc[:, :1], values, ids.iloc[:, 1:]], axis=1)


def require_alleles(features: pd.DataFrame | None) -> None:
    if features is None or "effect_allele" not in features:
        raise ValueError(
            "A scoring file needs each variant's effect allele, so the data must come from PLINK, BGEN or VCF Zarr."
        )


def write_scores(model: Model, path: StrPath) -> None:
    features = model.features
    if not len(features):
        return write_table(pd.DataFrame(columns=["ID", "A1", "BETA"]), path, tabs=True)
    require_alleles(features)
    ids = original_ids(features)
    table = pd.DataFrame(
        {"ID": ids.where(ids != ".", features["name"]), "A1": features["effect_allele"], "BETA": features["coef"]}
    )
    if len(bad := table[table["A1"].str.contains(",") | table["ID"].str.contains(r"\s")]):
        raise ValueError(
            f"PLINK cannot score the variant {bad['ID'].iloc[0]!r} (allele {bad['A1'].iloc[0]}): it needs one effect "
            "allele and an id without spaces. Split multi-allelic sites and rename such ids, then fit again."
        )
    write_table(table, path, tabs=True)
    place = features.reindex(columns=["chromosome", "position", "namesakes", "copies"])
    faults = {
        "have no id in the data, so it skips them. Name them as the score file does, with "
        "`plink2 --set-missing-var-ids '@:#:$1:$2'`": ids == ".",
        "share their ids with other variants, so it stops or scores the wrong one. Make the ids unique with "
        "`plink2 --set-all-var-ids`, and fit again": (ids != ".")
        & ((place["namesakes"] > 1) | (ids != features["name"])),
        "have negative positions, so PLINK 1.9 drops them. Set those positions to 0": place["position"] < 0,
        "may have haploid calls, such as a male's X, which count 0 or 1 in some programs and 0 or 2 in others. "
        "Score them with `dtsright predict`": may_be_haploid(place["chromosome"]) | (place["copies"] < 2),
    }
    for fault, found in faults.items():
        if found.any():
            names = listing(features["name"][found])
            warnings.warn(
                f"PLINK will not read {path} as meant: {found.sum()} variant(s) ({names}) {fault}.", stacklevel=3
            )


def features_by_response(models: Mapping[Any, Any]) -> pd.DataFrame:
    """Every model's summary of its features, in one table. Of a model with an effect for each, only the largest."""
    parts = []
    for response, model in models.items():
        table = pd.DataFrame(model.summary()[: len(model.support_)])
        parts.append(table.loc[table["coefficient"].abs().nlargest(MOST_LISTED_EFFECTS).index].sort_index())
        parts[-1].insert(0, "response", response)
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
