"""Pictures of variants by their place on the genome."""

from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Axes, OptionalAxes
from dtsright.estimators.credible import neighbours_of
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.extras import is_a
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.summary import clearest_first, features_of
from dtsright.passes.context import running
from dtsright.passes.correlations import squared_correlations
from dtsright.plots.genome_axis import LABEL_POINTS, GenomeAxis
from dtsright.plots.style import BLUE, GREY, ORANGE, new_axes

MOST_VARIANTS, MOST_NEIGHBOURS = 2000, 600


def genome(
    model: SparseLinearModel, data: Any = None, ax: OptionalAxes = None, *, sets: pd.DataFrame | None = None
) -> Axes:
    """The selected variants along the genome. ``data``, from ``open_data``, adds the chromosomes that have none.

    ``sets``, from ``credible_sets``, colours each by the probability that it is the causal one of its set; one
    that is in no resolved set of its own stays grey. Variants without a position stand apart, on the right.
    """
    table = features_of(model)
    every = _placed_features(table if data is None else _labelled(data).features, "genome")
    table = table.reindex(columns=table.columns.union(["chromosome", "position"]))
    shown = table.loc[table["coefficient"].abs().nlargest(MOST_VARIANTS).index].sort_index()
    tested = shown["std_error"].notna().all()
    height = (shown["coefficient"] / (shown["std_error"] if tested else 1)).abs().astype(float)
    title = f"The {len(shown):,} largest effects" if len(shown) < len(table) else "Selected variants"
    ax = new_axes(ax, title, "Chromosome", "Size of effect" + " / standard error" * bool(tested))
    axis = GenomeAxis(ax, every, shown)
    for own, colour in ((~axis.unplaced, BLUE if sets is None else GREY), (axis.unplaced, GREY)):
        ax.vlines(axis.x[own], 0, height[own], color=colour, linewidth=0.8 if len(shown) < 200 else 0.2)
        ax.plot(axis.x[own], height[own], "o", color=colour, markersize=4 if len(shown) < 200 else 2)
    if sets is not None and len(shown):
        leads = sets[(sets["feature"] == sets["selected"]) & sets["resolved"]]
        chance = shown["feature"].map(leads.groupby("feature")["probability"].max()).to_numpy(float)
        style: dict[str, Any] = {"s": 30 if len(shown) < 200 else 6, "vmin": 0, "vmax": 1, "linewidths": 0, "zorder": 3}
        dots = ax.scatter(axis.x, height, c=chance, cmap="viridis_r", **style)
        ax.figure.colorbar(dots, ax=ax, label="Probability that it is the causal one", pad=0.01)
    axis.name(shown["feature"], pd.Series(axis.x, shown.index), height)
    ax.set_ylim(0, 1.12 * np.max(height.to_numpy(), initial=1e-9))
    return ax


def locus(
    model: SparseLinearModel,
    data: Any,
    feature: str | None = None,
    ax: OptionalAxes = None,
    *,
    sets: pd.DataFrame | None = None,
) -> Axes:
    """One variant's neighbours by position, with their r² with it. By default it is the strongest that has a position.

    ``data`` is from ``open_data``, or its X. ``sets``, from ``credible_sets``, marks the variant's set.
    """
    table = _labelled(data)
    features = _placed_features(table.features, "locus")
    if feature is None and (feature := next(iter(strongest_placed(model)), None)) is None:
        raise ValueError("The model has no selected variant with a position, so there is no locus to show.")
    if not len(found := np.flatnonzero((features["name"] == feature) & (features["position"] > 0))):
        raise ValueError(f"The data have no variant {feature!r} with a position. Name one from model.summary().")
    lead, place = int(found[0]), features["position"].to_numpy() / 1e6
    (near,) = neighbours_of(table, found[:1])
    near = near[place[near] > 0]
    members = (
        pd.Series(dtype=float)
        if sets is None
        else sets[sets["selected"] == feature].set_index("feature")["probability"]
    )
    chance = features["name"].iloc[near].map(members).to_numpy(float)
    nearest = np.sort(np.argsort(np.where(chance > 0, 0, np.abs(place[near] - place[lead])))[:MOST_NEIGHBOURS])
    near, chance = near[nearest], chance[nearest]
    with running(model.client, model.memory_budget):
        r2 = squared_correlations(table.matrix, lead, near)

    ax = new_axes(ax, "", f"Position on chromosome {features['chromosome'].iloc[lead]}, Mb", "r² with the variant")
    ax.set_title(f"Around {feature}", loc="left", fontsize=10, parse_math=False)
    ax.plot(place[near], r2, "o", color=GREY, markersize=3, label="neighbours")
    if (inside := chance > 0).any():
        sizes = 20 + 180 * chance[inside]
        ax.scatter(
            place[near][inside], r2[inside], sizes, ORANGE, alpha=0.7, zorder=3, label="credible set, by probability"
        )
    ax.plot(place[lead], 1, "D", color=BLUE, markersize=5, zorder=4, label="the variant")
    ax.set_ylim(-0.04, 1.1)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.legend(frameon=False, fontsize=LABEL_POINTS, loc="center left", bbox_to_anchor=(1, 0.5), borderaxespad=0)
    return ax


def strongest_placed(model: SparseLinearModel) -> list[str]:
    """The names of the selected variants that have a position, the clearest first."""
    table = clearest_first(features_of(model))
    return table["feature"][table["position"].astype(float) > 0].tolist() if "position" in table else []


def _labelled(data: Any) -> LabelledMatrix:
    return as_labelled(data["X"] if is_a(data, "xarray", "Dataset") else data)


def _placed_features(features: pd.DataFrame | None, plot: str) -> pd.DataFrame:
    if features is None or not {"chromosome", "position"} <= set(features):
        raise ValueError(
            f"The {plot} plot needs chromosomes and positions, so the data must come from PLINK, BGEN or VCF."
        )
    return features
