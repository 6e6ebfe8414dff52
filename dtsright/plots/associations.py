"""Pictures of association tests. Points that would fall on each other are drawn once, so millions stay quick."""

import numpy as np
import pandas as pd

from dtsright.arguments import Axes, OptionalAxes
from dtsright.extras import special
from dtsright.models.associations import inflation, is_common, threshold
from dtsright.plots.genome_axis import GenomeAxis
from dtsright.plots.style import BLUE, GREY, ORANGE, new_axes

CELLS = (1200, 400)  # across and up, each smaller than a point
QQ_POINTS = 1500
LOGS = "$-\\log_{10}\\,p$"


def manhattan(table: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    """Each test of ``associate`` along the genome, or without places in the table's order. The line is at 5e-8.

    For features that are no variants it is at 0.05 over their number.
    """
    table = _tested(table)
    logs, has_places = table["neg_log10_p"].to_numpy(float), "position" in table and (table["position"] > 0).any()
    ax = new_axes(ax, f"{len(table):,} tests", "Chromosome" if has_places else "Feature", LOGS)
    are_variants = has_places or ("effect_allele" in table and table["effect_allele"].notna().any())
    line = -np.log10(threshold(are_variants, len(table)))
    x, top, axis = np.arange(len(table), dtype=float), 1.12 * max(logs.max(), line), None
    if has_places:
        x = (axis := GenomeAxis(ax, table, table)).x
    latest = np.full(CELLS, -1)  # the last test to fall in each cell
    cells = (
        np.minimum(values / end * count, count - 1).astype(np.int32)
        for values, end, count in zip((x, logs), (x.max() or 1, top), CELLS, strict=True)
    )
    latest[tuple(cells)] = np.arange(len(table))
    shown = np.union1d(latest[latest >= 0], np.argmax(logs))
    for own, colour in ((shown[logs[shown] <= line], GREY), (shown[logs[shown] > line], BLUE)):
        ax.plot(x[own], logs[own], "o", color=colour, markersize=2, markeredgewidth=0, rasterized=True)
    ax.axhline(line, color=ORANGE, linewidth=0.8, linestyle="--")
    if axis and "feature" in table:
        hits = (
            table.iloc[(own := shown[logs[shown] > line])].assign(x=x[own]).sort_values("neg_log10_p", ascending=False)
        )
        leads = hits.drop_duplicates("chromosome")
        axis.name(leads["feature"], leads["x"], leads["neg_log10_p"])
    ax.set_ylim(0, top)
    return ax


def qq(table: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    """The sorted p-values of ``associate`` against uniform ones, with their 95% band and the inflation factor λ."""
    table = _tested(table)
    logs, count = table["neg_log10_p"].to_numpy(float), len(table)
    common = logs[is_common(table["frequency"].to_numpy(float))] if "frequency" in table else logs
    title = f"λ = {inflation(special.ndtri(10 ** -np.median(common) / 2)):.2f}" if len(common) else ""
    ax = new_axes(ax, title, f"Expected {LOGS}", f"Observed {LOGS}")
    ranks = np.unique(np.geomspace(1, count, QQ_POINTS).round().astype(int))
    expected = -np.log10(ranks / (count + 1))
    band = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, share)) for share in (0.025, 0.975))
    ax.fill_between(expected, *band, color=GREY, alpha=0.3, linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=ORANGE, linewidth=0.8)
    ax.plot(expected, np.sort(logs)[count - ranks], "o", color=BLUE, markersize=2.5, markeredgewidth=0)
    ax.set(xlim=0, ylim=0)
    return ax


def _tested(table: pd.DataFrame) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or "neg_log10_p" not in table:
        raise ValueError('This plot needs the table of associate. Read its file with pandas.read_csv(path, sep="\\t").')
    if "response" in table and table["response"].nunique() > 1:
        raise ValueError(
            f"The table has several responses. Choose one: table[table.response == {table['response'].iloc[0]!r}]."
        )
    if not (is_tested := table["neg_log10_p"].notna()).any():
        raise ValueError("No feature was tested, so there is nothing to draw. All are constant, or rarer than min_mac.")
    return table if is_tested.all() else table[is_tested]
