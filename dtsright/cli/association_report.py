"""The report of association tests."""

from html import escape
from typing import Any

import pandas as pd

from dtsright import plots
from dtsright.cli import page
from dtsright.estimators.association import Association
from dtsright.models.associations import hit_cells, overview
from dtsright.models.study import Study

FOLDED_HITS = 2000
INFLATION = (
    "Points above the band are more significant than chance. The inflation factor λ is the median χ² of the common "
    "variants, over that of chance. Many small effects raise it, and so does ancestry that is not adjusted for."
)
INDEPENDENT = (
    "A lead has an r² under 0.1 with each clearer one on its chromosome, and is still significant given them all."
)


def write_report(
    path: str, record: Study, study: Association, hits: dict[Any, pd.DataFrame], drawn: dict[Any, list[pd.DataFrame]]
) -> None:
    """``drawn`` has the pieces of the frequencies and -log10 p, for the responses that get pictures."""
    page.draw_offscreen()
    parts, features = [], pd.DataFrame(study.table.features).rename(columns={"name": "feature"})
    if None not in hits:
        note = f"The first {len(drawn)} responses follow in full." * (len(drawn) < len(hits))
        parts += ["<h3>Responses</h3>", page.table(overview(study.findings, hits)), page.text(note)]
    for name, pieces in drawn.items():
        table = pd.concat(pieces, ignore_index=True).assign(
            **{
                str(each): features[each].array
                for each in features
                if each in ("feature", "chromosome", "position", "effect_allele")
            }
        )
        findings, leads = study.findings[name], hits[name]
        parts += [f"<h2>{escape(str(name))}</h2>"] * (name is not None)
        parts.append(page.text(" ".join(findings.sentences(len(leads)))))
        if findings.tested:
            parts.append(
                page.section("Manhattan plot", f"The line is at p = {findings.threshold:.2g}.", plots.manhattan(table))
            )
            parts.append(page.section("QQ plot", INFLATION, plots.qq(table)))
        if len(leads):
            rest = f" The {FOLDED_HITS:,} clearest are here." * (len(leads) > FOLDED_HITS)
            parts += [
                "<h3>Independent hits</h3>",
                page.text(INDEPENDENT + rest),
                page.table(hit_cells(leads[:FOLDED_HITS])),
            ]
    trait = f"Time to {study.table.event}" if study.table.event else record.trait.partition(", with the ")[0]
    page.write(path, f"{trait}: association tests", page.study(record, study.components), parts, [])
