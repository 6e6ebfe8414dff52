"""A fitted model in words, and as HTML."""

import html
from typing import Any

import pandas as pd


def describe(model: Any) -> list[str]:
    """Sentences on how the fit went."""
    fitted = model._model
    sentences = [
        f"Selected {len(model.support_)} of {fitted.n_features:,} features from {fitted.n_samples:,} samples, "
        f"in {model.passes_:.1f} passes over X."
    ]
    if hasattr(model, "ts_right_"):
        sentences.append("This is the paper's estimate: no scaling, no intercept and no refit.")
    if fitted.classes is not None:
        first, second = map(as_cell, fitted.classes)
        sentences.append(f"Coefficients are log odds of {second} against {first}.")
    if hasattr(model, "sparsity_"):
        sentences.append(f"Cross-validation chose sparsity {model.sparsity_} and shrinkage {model.shrinkage_:g}.")
    if model.n_dropped_:
        sentences.append(f"{model.n_dropped_:,} rows had no response.")
    if model.n_spoiled_:
        sentences.append(f"{model.n_spoiled_:,} rows were set aside as spoiled.")
    if not model.converged_:
        sentences.append("The fit did not converge.")
    return sentences


def as_html(model: Any) -> str:
    return f"<p><b>{type(model).__name__}.</b> {html.escape(' '.join(describe(model)))}</p>{html_table(model, 30)}"


def html_table(model: Any, most_rows: int | None) -> str:
    summary = model.summary(intercept=model.fit_intercept)
    table = (
        pd.DataFrame(summary)
        .dropna(axis=1, how="all")
        .astype(object)
        .map(as_cell)
        .to_html(index=False, max_rows=most_rows, border=0)
    )
    return f"{table}<p><small>{html.escape(summary.attrs['note'])}</small></p>"


def as_cell(value: Any) -> str:
    if str(value) in ("nan", "<NA>", "None"):
        return ""
    return f"{value:.4g}" if isinstance(value, float) else str(value)
