"""The report of a QTL study."""

from dtsright import plots
from dtsright.cli import page
from dtsright.estimators.qtl import QtlResult
from dtsright.models.qtl_tables import clearest_cells, sentences
from dtsright.models.study import Study
from dtsright.plots.molecular import draw_distances, draw_p_values

FOLDED_TRAITS, DRAWN_TRAITS, FEWEST_FOR_HISTOGRAM = 2000, 6, 20


def write_report(path: str, study: Study, result: QtlResult) -> None:
    page.draw_offscreen()
    traits, cells = result.traits, clearest_cells(result.traits, FOLDED_TRAITS)
    text = (
        "adjusted p allows for all the variants in a trait's window, and q for all the traits too. beta is the change "
        "in the trait for each copy of the lead's effect allele. traits.tsv has every trait."
    )
    findings = [
        page.text(" ".join(sentences(traits))),
        "<h3>The clearest traits</h3>",
        page.text(text),
        page.table(cells),
    ]
    findings += [
        "<h3>Their loci</h3>",
        page.text("Each variant is tested alone. To draw other traits, name them with --columns."),
    ]
    findings += [page.image(name, plots.qtl(result, name)) for name in cells["trait"][:DRAWN_TRAITS]]
    checks = []
    if traits["adjusted_p"].count() >= FEWEST_FOR_HISTOGRAM:
        text = "Traits without a signal spread evenly, so all but the first bars should be about level."
        checks.append(page.section("The traits' p-values", text, draw_p_values(traits)))
    if (traits["signals"] > 0).sum() >= FEWEST_FOR_HISTOGRAM:
        text = "Real leads gather at their traits. If they do not, check that both files are on one genome build."
        checks.append(page.section("Where the leads lie", text, draw_distances(traits)))
    page.write(path, f"QTLs of {study.trait}", page.study(study, result.traits.attrs["components"]), findings, checks)
