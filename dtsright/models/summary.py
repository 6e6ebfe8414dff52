"""The table of coefficients, with intervals that say what they assume."""

import html
from typing import Any

import numpy as np
import pandas as pd

from dtsright.extras import special
from dtsright.inputs.variants.names import BOOKKEEPING
from dtsright.models.model import Model
from dtsright.stats.algebra import bounded_exp

ASSUMPTION = (
    "The {level:g}% intervals treat the selected features as if they had been chosen in advance, and so do the "
    "p-values. That holds where signals are clear. A feature that was only just selected has an inflated coefficient "
    "and too narrow an interval, and may stand in for a correlated one."
)
NO_INTERVALS = (
    "There are no intervals: they need a refit without shrinkage, as other estimates are biased by selection."
)


class Summary(pd.DataFrame):
    """A DataFrame that shows ``attrs["note"]`` beneath itself."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs['note']}"

    def _repr_html_(self) -> str:
        return f"{self.to_html(max_rows=60)}<p>{html.escape(self.attrs['note'])}</p>"


def features_of(estimator: Any, most: int | None = None) -> pd.DataFrame:
    """The features in an estimator's summary; or in their order, only the ``most`` with the largest coefficients."""
    table = pd.DataFrame(estimator.summary()[: len(estimator.support_)])
    return table.loc[table["coefficient"].abs().nlargest(most).index].sort_index() if most else table


def clearest_first(features: pd.DataFrame) -> pd.DataFrame:
    """Sorts rows of a summary by the coefficient's size, in standard errors where there are any."""
    strength = (features["coefficient"] / features["std_error"].fillna(1)).abs()
    return features.loc[strength.sort_values(ascending=False, kind="stable").index]


def summarise(model: Model, level: float, intercept: bool) -> Summary:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    parts = [model.features.drop(columns=["index", "fill", *BOOKKEEPING], errors="ignore"), model.terms]
    if intercept and model.baseline is None:
        parts.append(
            pd.DataFrame({"name": ["(intercept)"], "coef": model.intercept, "std_error": model.intercept_error})
        )
    parts = [
        part.astype({name: "Int64" for name in part if part[name].dtype.kind == "i"}) for part in parts if len(part)
    ] or parts[:1]
    table = pd.concat(parts, ignore_index=True).rename(columns={"name": "feature", "coef": "coefficient"})
    spare = max(model.n_samples - len(model.features) - len(model.terms) - 1, 1)
    margin = special.stdtrit(spare, (1 + level) / 2) * table["std_error"]
    table.insert(3, "lower", table["coefficient"] - margin)
    table.insert(4, "upper", table["coefficient"] + margin)
    if ratio := model.family.ratio:
        for at, name in enumerate(("coefficient", "lower", "upper")):
            table.insert(5 + at, f"{ratio}_{name}" if at else ratio, bounded_exp(table[name].to_numpy(float)))
    table["p_value"] = 2 * special.stdtr(spare, -np.abs((table["coefficient"] / table["std_error"]).to_numpy(float)))
    if "effect_allele" in model.features:
        table["frequency"] = (model.features["fill"] / model.features.get("copies", 2)).reset_index(drop=True)
    if model.classes is not None:
        table["odds_ratio"] = bounded_exp(table["coefficient"].to_numpy(float))
    summary = Summary(table)
    absent = len(table) > 0 and np.isnan(margin.to_numpy(float)).all()
    summary.attrs["note"] = NO_INTERVALS if absent else ASSUMPTION.format(level=100 * level)
    return summary
