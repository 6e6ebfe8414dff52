"""Pictures of a QTL study."""

from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Axes, OptionalAxes
from dtsright.estimators.qtl import QtlResult
from dtsright.plots.associations import LOGS
from dtsright.plots.style import BLUE, GREY, ORANGE, new_axes

R2_BINS = {0.0: GREY, 0.2: "#56b4e9", 0.4: "#009e73", 0.6: "#e69f00", 0.8: ORANGE}
BARS = 20


def qtl(result: QtlResult, trait: Any = None, ax: OptionalAxes = None) -> Axes:
    """Each variant's p-value in one trait's window, coloured by its r² with the lead. By default it is the clearest.

    ``result`` is from ``map_qtl``. The members of credible sets are ringed.
    """
    traits = result.traits.set_index("trait")
    tests = result.tests(trait := traits["adjusted_p"].idxmin() if trait is None else trait).dropna(subset="p_value")
    own, place, logs = traits.loc[trait], tests["position"] / 1e6, tests["neg_log10_p"]
    ax = new_axes(ax, "", f"Position on chromosome {str(own['chromosome']).removeprefix('chr')}, Mb", LOGS)
    ax.set_title(f"{trait}: q = {own['q_value']:.2g}", loc="left", fontsize=10, parse_math=False)
    bins = np.digitize(tests["r2"], [*R2_BINS][1:])
    for number, (least, colour) in enumerate(R2_BINS.items()):
        ax.plot(
            place[bins == number],
            logs[bins == number],
            "o",
            color=colour,
            markersize=3.5,
            markeredgewidth=0,
            label=f"r² {least:g} to {least + 0.2:.1f}",
        )
    sets = result.sets[result.sets["trait"] == trait]
    if (inside := tests.index.isin(sets["index"])).any():
        ax.plot(
            place[inside],
            logs[inside],
            "o",
            color="black",
            fillstyle="none",
            markeredgewidth=0.6,
            label="in a credible set",
        )
    is_lead = tests["feature"] == own["lead"]
    ax.plot(place[is_lead], logs[is_lead], "D", color=BLUE, markersize=6, label="the lead")
    ax.axvline(
        (own["position"] - own["distance"]) / 1e6, color="black", linewidth=0.6, linestyle=":", label="the trait"
    )
    ax.set_ylim(0, None)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    return ax


def draw_p_values(traits: pd.DataFrame) -> Axes:
    ax = new_axes(None, "", "Adjusted p-value", "Traits")
    ax.hist(traits["adjusted_p"].dropna(), BARS, range=(0, 1), color=BLUE, edgecolor="white")
    return ax


def draw_distances(traits: pd.DataFrame) -> Axes:
    ax = new_axes(None, "", "The lead's position less the trait's, kb", "Traits with a signal")
    distances = traits["distance"][traits["signals"] > 0].to_numpy(float) / 1e3
    reach = np.abs(distances).max() or 1
    ax.hist(distances, 2 * BARS + 1, range=(-reach, reach), color=BLUE, edgecolor="white")
    return ax
