"""A fitted model in words, and as HTML."""

import html
from typing import Any

import numpy as np
import pandas as pd

from dtsright.families.base import Family
from dtsright.inputs.arrays.transforms import SCALES

NORMAL_DF = 30
SHOWN_FEATURES = 30


def describe(model: Any) -> list[str]:
    """Sentences on how the fit went."""
    fitted = model._model
    count = (
        f"Gave effects to {len(model.support_):,}"
        if hasattr(model, "n_effects_")
        else f"Selected {len(model.support_)}"
    )
    sentences = [
        f"{count} of {fitted.n_features:,} features from {fitted.n_samples:,} samples, "
        f"in {model.passes_:.1f} passes over the data."
    ]
    if hasattr(model, "ts_right_"):
        sentences.append("This is the paper's estimate: no scaling, no intercept and no refit.")
    sentences += filter(None, [fitted.family.coefficient_note.format(*map(as_cell, fitted.labels))])
    if fitted.transform:
        sentences.append(f"Coefficients and predictions are for the response's {SCALES[fitted.transform]}.")
    if fitted.components:
        sentences.append(f"It is adjusted for {len(fitted.components.names)} principal component(s).")
    elif model.pcs:
        sentences.append("No principal component stands clear of the noise, so none is used.")
    if hasattr(model, "sparsity_"):
        sentences.append(
            f"Cross-validation chose sparsity {model.sparsity_} and shrinkage {as_cell(model.shrinkage_)}."
        )
    if hasattr(model, "n_effects_"):
        share, effects = model.variance_explained_, float(f"{model.n_effects_:.2g}")
        scale = getattr(model, "variance_scale_", "values")  # earlier releases did not name it
        scale = "" if scale == "values" else f" on the scale of the {scale}"
        sentences.append(
            f"The features explain about {share:.0%} of the variance{scale}, through roughly {effects:,.0f} effects."
        )
        if model.noise_df_:
            tail = (
                "near normal"
                if model.noise_df_ >= NORMAL_DF
                else f"like Student's t with {model.noise_df_:g} degrees of freedom"
            )
            sentences.append(f"The noise is {tail}{' on that scale' * bool(scale)}.")
    if len(getattr(model, "shares_", ())) > 1:
        own, *others = model.shares_.itertuples()
        parts = ", ".join(f"{each.source} {each.share:.0%}" for each in others)
        sentences.append(f"Of the score's variance, the response's own fit gives {own.share:.0%}; and {parts}.")
    if hasattr(model, "loo_accuracy_"):
        first = model.loo_accuracy_.iloc[0]
        alone = f", where the covariates alone give {first['baseline']:.3f}" * bool(len(fitted.terms))
        sentences.append(
            f"Leaving each sample out in turn estimates the {first['metric']} in new samples at {first['value']:.3f} "
            f"({first['lower']:.3f} to {first['upper']:.3f}){alone}."
        )
    if model.n_dropped_:
        sentences.append(f"{model.n_dropped_:,} rows had no response.")
    if model.n_spoiled_:
        sentences.append(f"{model.n_spoiled_:,} rows were set aside as spoiled.")
    if not model.converged_:
        sentences.append("The fit did not converge.")
    return sentences


def tally_sentence(family: Family, cases: int, samples: int) -> str:
    if family.is_censored:
        return f"{cases:,} of the samples have an event."
    return f"There are {cases:,} cases and {samples - cases:,} controls."


def as_html(model: Any) -> str:
    table, note = shortened(model, SHOWN_FEATURES)
    return (
        f"<p><b>{type(model).__name__}.</b> {html.escape(' '.join(describe(model)))}</p>"
        f"{table.to_html(index=False, border=0)}<p><small>{html.escape(note)}</small></p>"
    )


def shortened(model: Any, most: int) -> tuple[pd.DataFrame, str]:
    """The summary as text, with only the ``most`` largest features; and what to say beneath it."""
    summary, count = model.summary(intercept=model.fit_intercept), len(model.support_)
    shown = np.sort(summary["coefficient"][:count].abs().nlargest(most).index)
    table = pd.DataFrame(summary).iloc[np.r_[shown, count : len(summary)]].dropna(axis=1, how="all")
    hidden = (
        f"{count - most:,} features with smaller coefficients are not shown; summary() and --summary have them all. "
    )
    return table.astype(object).map(as_cell), hidden * (count > most) + summary.attrs["note"]


def accuracy_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The table of ``evaluate``, as text. In each group, what the score adds comes first."""
    keys = [table[name] for name in ("response", "group") if name in table]
    is_later = ~(table["metric"] == "added_r2").groupby(keys, sort=False).cummax()
    cells = pd.DataFrame(table).iloc[np.lexsort([is_later, table.groupby(keys, sort=False).ngroup()])]
    cells = cells.drop(columns=["group"] * (table["group"].nunique() == 1))
    return cells.astype(object).map(lambda value: as_cell(round(value, 9) + 0 if isinstance(value, float) else value))


def as_cell(value: Any) -> str:
    if str(value) in ("nan", "<NA>", "None"):
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
