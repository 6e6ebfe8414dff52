"""The report: one page that can be sent on, with the study first, then the findings, and the diagnostics last."""

import base64
import io
from html import escape
from itertools import islice
from typing import Any

import pandas as pd

from dtsright import plots
from dtsright.estimators.diagnostics import diagnose
from dtsright.extras import require
from dtsright.files import writing
from dtsright.models.directory import FEATURES
from dtsright.models.study import Study, trait_name
from dtsright.models.summary import clearest_first
from dtsright.models.view import accuracy_cells, as_cell, describe
from dtsright.plots.checks import draw_tails
from dtsright.plots.findings import draw_accuracy
from dtsright.plots.positions import strongest_placed
from dtsright.version import __version__

SHOWN_ROWS, FOLDED_ROWS, FOLDED_EFFECTS = 25, 5000, 200  # of a table; the folded ones open at a click
SHOWN_MEMBERS, SHOWN_LOCI = 3, 3
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2.5rem 0 0.5rem; border-bottom: 2px solid #222; } h3 { margin: 1.8rem 0 0.3rem; }
h1, dd, p { overflow-wrap: anywhere; } img { max-width: 100%; margin-top: 0.8rem; }
 small, footer { color: #666; }
footer { margin-top: 2rem; }
dl { display: grid; grid-template-columns: 7rem 1fr; gap: 0.4rem 1rem; } dt { font-weight: 600; } dd { margin: 0; }
ul { margin: 0; padding-left: 1.1rem; } .warnings { background: #fff4e5; padding: 0.3rem 0.5rem 0.3rem 1.6rem; }
section { overflow-x: auto; } table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.4rem; text-align: right; border-bottom: 1px solid #ddd; } td { white-space: nowrap; }
th:first-child, td:first-child { text-align: left; } summary { cursor: pointer; margin: 0.4rem 0; }
"""


def write_report(path: str, model: Any, data: Any, stable: Any, sets: Any, accuracy: Any) -> None:
    require("matplotlib.pyplot", "plots", "The report").switch_backend("agg")
    fitted, polygenic = model._model, hasattr(model, "n_effects_")
    findings = [_text(" ".join(describe(model))), *_accuracy(accuracy), *_left_out(model)]
    findings += _features(model, data, sets, polygenic)
    if stable is not None:
        text = "How often each feature, or a close correlate of it, is selected from a random half of the samples."
        findings.append(_section("How stable the selection is", text, plots.stability(stable)))
    trait = trait_name(data.response or "y")
    title = f"{trait}: a {'polygenic' if polygenic else 'sparse'} {fitted.family.title} model"
    components = fitted.components.names if fitted.components else []
    _write_page(path, title, _study(fitted.study, components), findings, _diagnostics(model, data, polygenic))


def write_overview(path: str, study: Study, models: dict[str, Any], overview: pd.DataFrame, opening: str) -> None:
    require("matplotlib.pyplot", "plots", "The report").switch_backend("agg")
    findings = [_text(opening), "<h3>Responses</h3>", _table(overview.loc[:, (overview != "").any()])]
    if any(len(model.support_) for model in models.values()):
        text = f"The features that most responses share. {FEATURES}, beside the models, has them all."
        findings.append(_section("Features by responses", text, plots.responses(models)))
    components = next(iter(models.values()))._model.components
    _write_page(path, f"Models of {study.trait}", _study(study, components.names if components else []), findings, [])


def _study(study: Study, components: list[str]) -> str:
    def listed(items: list[str], kind: str) -> str:
        return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else "None"

    covariates = study.covariates + [f"{len(components)} principal component(s)"] * bool(components)
    facts = {
        "Trait": escape(study.trait),
        "Data": escape("; ".join(study.data)),
        "What was kept": listed(study.steps, "steps"),
        "Covariates": escape(", ".join(covariates) or "None"),
        "Warnings": listed(study.warnings, "warnings"),
        "Command": f"<code>{escape(study.command)}</code>",
    }
    return f"<dl>{''.join(f'<dt>{name}</dt><dd>{fact}</dd>' for name, fact in facts.items())}</dl>"


def _accuracy(accuracy: Any) -> list[str]:
    if not accuracy:
        return []
    table, text = accuracy.table(), f"On {len(accuracy.y):,} samples that were held out of the fit."
    picture = _section("How well it predicts", text, draw_accuracy(accuracy))
    return [picture, _table(accuracy_cells(table)), _note(table.attrs["note"])]


def _left_out(model: Any) -> list[str]:
    if (table := getattr(model, "loo_accuracy_", None)) is None:
        return []
    text = (
        "Each sample is predicted as if it had been left out of the fit. That estimates the accuracy in new samples "
        "like these. Relatives stay in each other's predictions, so in unrelated people it may be lower."
    )
    return ["<h3>Leave-one-out accuracy</h3>", _text(text), _table(accuracy_cells(table)), _note(table.attrs["note"])]


def _features(model: Any, data: Any, sets: Any, polygenic: bool) -> list[str]:
    summary, count = model.summary(intercept=model.fit_intercept), len(model.support_)
    features, terms, parts = pd.DataFrame(summary[:count]), pd.DataFrame(summary[count:]), []
    if not count:
        parts.append(
            _text("No feature is clearly supported. Smaller effects may exist: --shrinkage auto adds them up.")
        )
    elif "position" in features and "chromosome" in features:
        text = "A variant may stand in for others that are correlated with it."
        parts.append(_section("Where the effects are", text, plots.genome(model, data, sets=sets)))
    else:
        parts.append(_section("The largest effects", "They are in the data's own units.", plots.coefficients(model)))
    if count:
        order = clearest_first(features).index[: FOLDED_EFFECTS if polygenic else FOLDED_ROWS]
        rest = f" The {len(order):,} largest of {count:,} are here; --summary writes them all." * (len(order) < count)
        text = f"The {'clearest' if features['std_error'].notna().all() else 'largest'} come first.{rest}"
        parts += ["<h3>The features</h3>", _text(text), _table(_cells(features.loc[order]))]
        parts.append(_note(summary.attrs["note"]))
    if sets is not None and count:
        text = "Each credible set holds the true feature with 95% probability, if its selected feature stands for one."
        text += " An unresolved one would need features from all over, so it shows only its own." * (
            not sets["resolved"].all()
        )
        parts += ["<h3>Which feature it is</h3>", _text(text), _table(_sets_table(sets).loc[order])]
        parts += [
            _image(name, plots.locus(model, data, name, sets=sets)) for name in strongest_placed(model)[:SHOWN_LOCI]
        ]
    if len(terms):
        parts += ["<h3>The other terms</h3>", _table(_cells(terms).rename(columns={"feature": "term"}))]
    return parts


def _diagnostics(model: Any, data: Any, polygenic: bool) -> list[str]:
    parts = []
    if model._model.components:
        text = "Each point is a sample. The components are covariates of the fit."
        parts.append(_section("The structure that it is adjusted for", text, plots.components(model)))
    if hasattr(model, "cv_results_"):
        parts.append(_section("How the setting was chosen", "Lower is better.", plots.cv_surface(model)))
    tails = diagnose(model, data, data.y, data.covariate_frame(), data.offsets())
    if tails.residuals is not None or len(tails.features):
        text = "A curve that stays above the normal one is a heavy tail."
        parts.append(_section("Was a robust fit needed?", text, draw_tails(tails)))
    title = "The two phases" if hasattr(model, "ts_right_") else "How the search began"
    text = "Phase I should settle; it jumps when a feature enters. Phase II keeps moving, as each step sees new rows."
    if polygenic:
        title, text = "How the effects settled", "Each step should change them less."
    return [*parts, _section(title, text, plots.convergence(model))]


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
    table = table.drop(columns=["lower", "upper"] * any(name.endswith("_ratio") for name in table))
    return table.dropna(axis=1, how="all").astype(object).map(as_cell)


def _table(table: pd.DataFrame) -> str:
    table = table.rename(columns=lambda name: name.replace("_", " "))
    first, rest = (
        f"<section>{part.to_html(index=False, border=0)}</section>" for part in (table[:SHOWN_ROWS], table[SHOWN_ROWS:])
    )
    more = len(table) - SHOWN_ROWS
    return first + f"<details><summary>{more:,} more</summary>{rest}</details>" * (more > 0)


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _note(text: str) -> str:
    return f"<p><small>{escape(text)}</small></p>"


def _section(title: str, text: str, axes: Any) -> str:
    return f"<h3>{title}</h3>{_text(text)}{_image(title, axes)}"


def _image(name: str, axes: Any) -> str:
    image = io.BytesIO()
    axes.figure.savefig(image, dpi=130, metadata={"Software": None})
    require("matplotlib.pyplot", "plots", "The report").close(axes.figure)
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'


def _write_page(path: str, title: str, study: str, findings: list[str], diagnostics: list[str]) -> None:
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{STYLE}</style><h1>{escape(title)}</h1><h2>The study</h2>{study}"
        f"<h2>Findings</h2>{''.join(findings)}{'<h2>Diagnostics</h2>' * bool(diagnostics)}{''.join(diagnostics)}"
        f"<footer>Made with dtsright {__version__}</footer></html>"
    )
    with writing(path) as file:
        file.write(page)
