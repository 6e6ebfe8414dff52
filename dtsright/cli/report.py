"""The report: one page, with its pictures inside it."""

import base64
import html
import io
from itertools import islice
from typing import Any

import pandas as pd

from dtsright import plots
from dtsright.extras import require
from dtsright.files import writing
from dtsright.models.directory import FEATURES
from dtsright.models.view import accuracy_cells, describe, html_table
from dtsright.version import __version__

SHOWN_MEMBERS, SHOWN_EFFECTS, SHOWN_FEATURES = 3, 50, 1000
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
img { max-width: 100%; } h2 { margin: 2rem 0 0.3rem; font-size: 1.2rem; } small, footer { color: #666; }
section { overflow-x: auto; } table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.4rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #ddd; }
th:first-child, td:first-child { text-align: left; }
"""


def write_report(path: str, model: Any, data: Any, stable: Any, sets: Any, accuracy: Any) -> None:
    require("matplotlib.pyplot", "plots", "The report").switch_backend("agg")
    parts = [_section("What was selected", "Effects are in the data's own units.", plots.coefficients(model))]
    if {"chromosome", "position"} <= set(() if data.features is None else data.features):
        parts.append(
            _section(
                "Where",
                "A variant may stand in for others that are correlated with it.",
                plots.genome(model, data, sets=sets),
            )
        )
    if sets is not None:
        text = "Each set holds the true feature with 95% probability, if its selected feature stands for just one."
        parts.append(f"<h2>Which feature it is</h2><p>{text}</p><section>{_sets_table(sets)}</section>")
    if accuracy:
        table, text = accuracy.table(), f"On {len(accuracy.y):,} samples that were held out of the fit."
        parts.append(_section("How well it predicts", text, plots.draw_accuracy(accuracy)))
        cells = accuracy_cells(table).to_html(index=False, border=0)
        parts.append(f"<section>{cells}</section><p><small>{html.escape(table.attrs['note'])}</small></p>")
    if model._model.components:
        text = "Each point is a sample. The components are covariates of the fit."
        parts.append(_section("The structure that it is adjusted for", text, plots.components(model)))
    if stable is not None:
        text = "How often each feature, or a close correlate of it, is selected from a random half of the samples."
        parts.append(_section("How stable it is", text, plots.stability(stable)))
    if hasattr(model, "cv_results_"):
        parts.append(_section("How the setting was chosen", "Lower is better.", plots.cv_surface(model)))
    text = "A curve that stays above the normal one is a heavy tail."
    parts.append(
        _section(
            "Was a robust fit needed?",
            text,
            plots.tails(data, data.y, model, data.covariate_frame(), offset=data.offsets()),
        )
    )
    text = "Phase I should settle; it jumps when a feature enters. Phase II keeps moving, as each step sees new rows."
    if hasattr(model, "n_effects_"):
        text = "The average over the passes should settle."
    parts.append(
        _section(
            "The two phases" if hasattr(model, "ts_right_") else "How the search began", text, plots.convergence(model)
        )
    )
    most = SHOWN_EFFECTS if hasattr(model, "n_effects_") else SHOWN_FEATURES
    parts.append(f"<h2>Coefficients</h2><section>{html_table(model, most)}</section>")
    _write_page(path, " ".join(describe(model)), parts)


def write_overview(path: str, models: dict[str, Any], overview: pd.DataFrame, opening: str) -> None:
    require("matplotlib.pyplot", "plots", "The report").switch_backend("agg")
    picture = _section(
        "Features by responses", f"{FEATURES}, beside the models, has them all.", plots.responses(models)
    )
    _write_page(
        path, opening, [picture, f"<h2>Responses</h2><section>{overview.to_html(index=False, border=0)}</section>"]
    )


def _section(title: str, text: str, axes: Any) -> str:
    image = io.BytesIO()
    axes.figure.savefig(image, dpi=130, metadata={"Software": None})
    require("matplotlib.pyplot", "plots", "The report").close(axes.figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<h2>{title}</h2><p>{text}</p><img alt="{title}" src="{source}">'


def _write_page(path: str, opening: str, parts: list[str]) -> None:
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>dtsright fit</title><style>{STYLE}</style><h1>dtsright fit</h1><p>{html.escape(opening)}</p>"
        f"{''.join(parts)}<footer>dtsright {__version__}</footer></html>"
    )
    with writing(path) as file:
        file.write(page)


def _sets_table(sets: pd.DataFrame) -> str:
    def described(members: pd.DataFrame) -> list[object]:
        likeliest = (f"{row.feature} ({row.probability:.2f}, r² {row.r2:.2f})" for row in members.itertuples())
        return [
            members["selected"].iloc[0],
            len(members),
            ", ".join(islice(likeliest, SHOWN_MEMBERS)) + ", ..." * (len(members) > SHOWN_MEMBERS),
        ]

    rows = [described(members) for _, members in sets.groupby("set")]
    return pd.DataFrame(rows, columns=["selected", "members", "the likeliest"]).to_html(index=False, border=0)
