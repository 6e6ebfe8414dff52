"""The parts of a report: one HTML page that can be sent on."""

import base64
import io
from html import escape
from typing import Any

import pandas as pd

from dtsright.extras import require
from dtsright.files import writing
from dtsright.models.study import Study
from dtsright.version import __version__

SHOWN_ROWS = 25  # of a table; the others open at a click
SHOWN_COVARIATES = 30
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


def draw_offscreen() -> None:
    require("matplotlib.pyplot", "plots", "The report").switch_backend("agg")


def study(record: Study, components: list[str]) -> str:
    def listed(items: list[str], kind: str) -> str:
        return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>' if items else "None"

    more = len(record.covariates) - SHOWN_COVARIATES
    covariates = [name.rpartition("/")[2] if name.startswith("/") else name for name in record.covariates]
    covariates = covariates[:SHOWN_COVARIATES] + [f"{more:,} more"] * (more > 0)
    covariates += [f"{len(components)} principal component(s)"] * bool(components)
    facts = {
        "Trait": escape(record.trait),
        "Data": escape("; ".join(record.data)),
        "What was kept": listed(record.steps, "steps"),
        "Covariates": escape(", ".join(covariates) or "None"),
        "Warnings": listed(record.warnings, "warnings"),
        "Command": f"<code>{escape(record.command)}</code>",
    }
    return f"<dl>{''.join(f'<dt>{name}</dt><dd>{fact}</dd>' for name, fact in facts.items())}</dl>"


def table(cells: pd.DataFrame) -> str:
    cells = cells.rename(columns=lambda name: name.replace("_", " "))
    first, rest = (
        f"<section>{part.to_html(index=False, border=0)}</section>" for part in (cells[:SHOWN_ROWS], cells[SHOWN_ROWS:])
    )
    more = len(cells) - SHOWN_ROWS
    return first + f"<details><summary>{more:,} more</summary>{rest}</details>" * (more > 0)


def text(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def note(words: str) -> str:
    return f"<p><small>{escape(words)}</small></p>"


def section(title: str, words: str, axes: Any) -> str:
    return f"<h3>{title}</h3>{text(words)}{image(title, axes)}"


def image(name: str, axes: Any) -> str:
    image = io.BytesIO()
    axes.figure.savefig(image, dpi=200, metadata={"Software": None})
    require("matplotlib.pyplot", "plots", "The report").close(axes.figure)
    return f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'


def write(path: str, title: str, about: str, findings: list[str], diagnostics: list[str]) -> None:
    page = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{STYLE}</style><h1>{escape(title)}</h1><h2>The study</h2>{about}"
        f"<h2>Findings</h2>{''.join(findings)}{'<h2>Diagnostics</h2>' * bool(diagnostics)}{''.join(diagnostics)}"
        f"<footer>Made with dtsright {__version__}</footer></html>"
    )
    with writing(path) as file:
        file.write(page)
