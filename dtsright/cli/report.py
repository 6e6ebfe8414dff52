"""The report of a fit, with the study first, then the findings, and the diagnostics last."""

from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from dtsright import plots
from dtsright.cli import page
from dtsright.estimators.diagnostics import diagnose
from dtsright.inputs.arrays.responses import as_times
from dtsright.models.directory import FEATURES
from dtsright.models.study import Study, trait_name
from dtsright.models.summary import clearest_first
from dtsright.models.view import accuracy_cells, as_cell, describe, tally_sentence
from dtsright.plots.checks import draw_tails
from dtsright.plots.findings import draw_accuracy
from dtsright.plots.positions import strongest_placed
from dtsright.stats.survival import values_of

FOLDED_ROWS, FOLDED_EFFECTS = 5000, 200  # of a table, which open at a click
SHOWN_MEMBERS, SHOWN_LOCI = 3, 3


def write_report(path: str, model: Any, data: Any, stable: Any, sets: Any, accuracy: Any) -> None:
    page.draw_offscreen()
    fitted, polygenic = model._model, hasattr(model, "n_effects_")
    findings = [
        page.text(" ".join([*describe(model), *_tally(model, data)])),
        *_accuracy(accuracy),
        *_left_out(model),
        *_shares(model),
    ]
    findings += _features(model, data, sets, polygenic)
    if stable is not None:
        text = "How often each feature, or a close correlate of it, is selected from a random half of the samples."
        findings.append(page.section("How stable the selection is", text, plots.stability(stable)))
    trait = f"Time to {trait_name(data.event)}" if data.event else trait_name(data.response or "y")
    title = f"{trait}: a {'polygenic' if polygenic else 'sparse'} {fitted.family.title} model"
    components = fitted.components.names if fitted.components else []
    page.write(path, title, page.study(fitted.study, components), findings, _diagnostics(model, data, polygenic))


def write_overview(path: str, study: Study, models: dict[str, Any], overview: pd.DataFrame, opening: str) -> None:
    page.draw_offscreen()
    findings = [page.text(opening), "<h3>Responses</h3>", page.table(overview.loc[:, (overview != "").any()])]
    if any(len(model.support_) for model in models.values()):
        text = f"The features that most responses share. {FEATURES}, beside the models, has them all."
        findings.append(page.section("Features by responses", text, plots.responses(models)))
    components = next(iter(models.values()))._model.components
    page.write(
        path, f"Models of {study.trait}", page.study(study, components.names if components else []), findings, []
    )


def _tally(model: Any, data: Any) -> list[str]:
    family = model._model.family
    if not family.has_events:
        return []
    y = as_times(data.y, data) if family.is_censored else family.observed(data.y, model._model.labels)
    y = y[~np.isnan(values_of(y))]
    return [tally_sentence(family, sum(family.tally(y).values()), len(y))]


def _accuracy(accuracy: Any) -> list[str]:
    if not accuracy:
        return []
    table, text = accuracy.table(), f"On {len(accuracy.y):,} samples that were held out of the fit."
    picture = page.section("How well it predicts", text, draw_accuracy(accuracy))
    return [picture, page.table(accuracy_cells(table)), page.note(table.attrs["note"])]


def _left_out(model: Any) -> list[str]:
    if (table := getattr(model, "loo_accuracy_", None)) is None:
        return []
    text = (
        "Each sample is predicted as if it had been left out of the fit. That estimates the accuracy in new samples "
        "like these. Relatives stay in each other's predictions, so in unrelated people it may be lower."
    )
    return [
        "<h3>Leave-one-out accuracy</h3>",
        page.text(text),
        page.table(accuracy_cells(table)),
        page.note(table.attrs["note"]),
    ]


def _shares(model: Any) -> list[str]:
    if not hasattr(model, "shares_"):
        return []
    text = "Each source's effects are multiplied by its weight, and added. Its share is of the variance of that sum."
    return ["<h3>What it borrows</h3>", page.text(text), page.table(_cells(model.shares_))]


def _features(model: Any, data: Any, sets: Any, polygenic: bool) -> list[str]:
    summary, count = model.summary(intercept=model.fit_intercept), len(model.support_)
    features, terms, parts = pd.DataFrame(summary[:count]), pd.DataFrame(summary[count:]), []
    if not count:
        parts.append(
            page.text("No feature is clearly supported. Smaller effects may exist: --shrinkage auto adds them up.")
        )
    elif "position" in features and "chromosome" in features:
        text = "A variant may stand in for others that are correlated with it."
        text += " A grey one is in no resolved credible set of its own." * (sets is not None)
        parts.append(page.section("Where the effects are", text, plots.genome(model, data, sets=sets)))
    else:
        parts.append(
            page.section("The largest effects", "They are in the data's own units.", plots.coefficients(model))
        )
    if count:
        order = clearest_first(features).index[: FOLDED_EFFECTS if polygenic else FOLDED_ROWS]
        rest = f" The {len(order):,} largest of {count:,} are here; --summary writes them all." * (len(order) < count)
        text = f"The {'clearest' if features['std_error'].notna().all() else 'largest'} come first.{rest}"
        parts += ["<h3>The features</h3>", page.text(text), page.table(_cells(features.loc[order]))]
        parts.append(page.note(summary.attrs["note"]))
    if sets is not None and count:
        text = "Each credible set holds the true feature with 95% probability, if its selected feature stands for one."
        text += " An unresolved one would need features from all over, so it shows only its own." * (
            not sets["resolved"].all()
        )
        parts += ["<h3>Which feature it is</h3>", page.text(text), page.table(_sets_table(sets).loc[order])]
        parts += [
            page.image(name, plots.locus(model, data, name, sets=sets)) for name in strongest_placed(model)[:SHOWN_LOCI]
        ]
    if len(terms):
        parts += ["<h3>The other terms</h3>", page.table(_cells(terms).rename(columns={"feature": "term"}))]
    return parts


def _diagnostics(model: Any, data: Any, polygenic: bool) -> list[str]:
    parts = []
    if model._model.components:
        text = "Each point is a sample. The components are covariates of the fit."
        parts.append(page.section("The structure that it is adjusted for", text, plots.components(model)))
    if hasattr(model, "cv_results_"):
        parts.append(page.section("How the setting was chosen", "Lower is better.", plots.cv_surface(model)))
    tails = diagnose(model, data, data.y, data.covariate_frame(), data.offsets())
    if tails.residuals is not None or len(tails.features):
        text = "A curve that stays above the normal one is a heavy tail."
        parts.append(page.section("Was a robust fit needed?", text, draw_tails(tails)))
    title = "The two phases" if hasattr(model, "ts_right_") else "How the search began"
    text = "Phase I should settle; it jumps when a feature enters. Phase II keeps moving, as each step sees new rows."
    if polygenic:
        title, text = "How the effects settled", "Each step should change them less."
    return [*parts, page.section(title, text, plots.convergence(model))]


def _sets_table(sets: pd.DataFrame) -> pd.DataFrame:
    def described(members: pd.DataFrame) -> list[object]:
        likeliest = (f"{row.feature} ({row.probability:.2f}, r² {row.r2:.2f})" for row in members.itertuples())
        names = ", ".join(islice(likeliest, SHOWN_MEMBERS)) + ", ..." * (len(members) > SHOWN_MEMBERS)
        resolved = members["resolved"].all()
        return [members["selected"].iloc[0], len(members) if resolved else "unresolved", names]

    rows = {number: described(members) for number, members in sets.groupby("set")}
    return pd.DataFrame.from_dict(rows, "index", columns=["selected", "members", "the likeliest (probability, r²)"])


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    """Where there are ratios, they stand for the coefficients' intervals."""
    table = table.drop(columns=["lower", "upper"] * any(name.endswith("_ratio_lower") for name in table))
    return table.dropna(axis=1, how="all").astype(object).map(as_cell)
