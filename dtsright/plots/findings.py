"""Pictures of what a fit found, and of how well it predicts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dtsright.arguments import Axes, Covariates, MatrixLike, OptionalAxes, PerRow, VectorLike
from dtsright.estimators.evaluation import accuracy_of
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.extras import require
from dtsright.models.accuracy import Accuracy
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.models.score import Score
from dtsright.models.summary import features_of
from dtsright.models.tables import features_by_response
from dtsright.plots.style import BLUE, GREY, ORANGE, named_rows, new_axes
from dtsright.stats.survival import at_risk, kaplan_meier, survival_band

_FEWEST_IN_QUANTILE, _FEWEST_AT_RISK = 10, 20
_MOST_NAMES, _MOST_RESPONSES = 25, 40


def coefficients(model: SparseLinearModel, ax: OptionalAxes = None) -> Axes:
    """The largest coefficients, with their 95% intervals where there are any."""
    shown, count = features_of(model, _MOST_NAMES).sort_values("coefficient", ascending=False), len(model.support_)
    title = f"The {len(shown)} largest of {count:,} coefficients" if len(shown) < count else "Coefficients"
    title += ", with 95% intervals" * bool(shown["lower"].notna().any())
    ax = new_axes(ax, title, "Effect of one unit of the feature", "", len(shown))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(range(len(shown)), shown["lower"], shown["upper"], color=BLUE)
    ax.plot(shown["coefficient"], range(len(shown)), "o", color=BLUE, markersize=4)
    return named_rows(ax, shown["feature"])


def responses(models: Mapping[Any, SparseLinearModel], ax: OptionalAxes = None) -> Axes:
    """Features by responses, from ``fit_many``: those that most responses share, and the responses that have most."""
    table = features_by_response(models)
    strength = (table["coefficient"] / table["std_error"]).astype(float)
    tested = strength.notna().all()
    if not tested:
        strength = table["coefficient"] / table["coefficient"].abs().groupby(table["response"]).transform("max")
    table = table.assign(strength=strength, size=strength.abs())
    features = (
        table.groupby("feature", sort=False)["size"].agg(["count", "max"]).nlargest(_MOST_NAMES, ["count", "max"]).index
    )
    table = table[table["feature"].isin(features)]
    shown = table["response"].value_counts(sort=False).nlargest(_MOST_RESPONSES).index
    features = features[features.isin(table["feature"][table["response"].isin(shown)])]
    grid = table.pivot(index="feature", columns="response", values="strength").reindex(index=features, columns=shown)
    ax = new_axes(
        ax, f"{len(features)} features by {len(shown)} of {len(models):,} responses", "", "", len(features) + 5
    )
    if len(features):
        limit = np.nanquantile(grid.abs(), 0.95)
        image = ax.imshow(grid.to_numpy(float), "RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        ax.figure.colorbar(
            image, ax=ax, label="Effect / standard error" if tested else "Effect / the response's largest"
        )
    ax.set_xticks(range(len(shown)), [str(name)[:20] for name in shown], rotation=90, fontsize=8, parse_math=False)
    return named_rows(ax, pd.Series(features))


def stability(frequencies: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    """The most often selected features and their loci, from ``stability_selection``."""
    table = frequencies.assign(locus_frequency=frequencies.get("locus_frequency", frequencies["frequency"]))
    shown = (
        table[table["frequency"] > 0]
        .nlargest(_MOST_NAMES, "frequency")
        .sort_values("locus_frequency", ascending=False, kind="stable")
    )
    threshold = frequencies.attrs["threshold"]
    ax = new_axes(
        ax, f"Stability: a locus is stable from {threshold:.0%} of halves", "Share of random halves", "", len(shown)
    )
    colours = [BLUE if share >= threshold else GREY for share in shown["locus_frequency"]]
    ax.barh(range(len(shown)), shown["locus_frequency"], color=colours, alpha=0.35, label="it, or a close correlate")
    ax.barh(range(len(shown)), shown["frequency"], color=colours, label="the feature itself")
    ax.axvline(threshold, color=ORANGE, linestyle="--")
    ax.set_xlim(0, 1)
    if len(shown):
        ax.legend(frameon=False, loc="lower right", fontsize=8)
    return named_rows(ax, shown["feature"])


def accuracy(
    model: SparseLinearModel | Score,
    X: MatrixLike,
    y: VectorLike,
    covariates: Covariates = None,
    ax: OptionalAxes = None,
    *,
    offset: PerRow = None,
    min_overlap: float = MIN_OVERLAP,
) -> Axes:
    """The mean outcome in each tenth of the genetic score, beside the predicted one.

    For times it is the Kaplan-Meier curve of each third.
    """
    return draw_accuracy(accuracy_of(model, X, y, covariates, offset, min_overlap), ax)


def draw_accuracy(found: Accuracy, ax: OptionalAxes = None) -> Axes:
    if found.family.is_censored:
        return _survival_by_risk(found, ax)
    shares = bool(found.family.class_count)
    ax = new_axes(ax, found.headline(), "Percentile of the score", "Share of cases" if shares else "Mean outcome")
    table = pd.DataFrame({"y": found.y, "predicted": found.family.mean(found.prediction)})
    table["percentile"] = 100 * _rank_of_score(found)
    groups = table.groupby(table["percentile"] * np.clip(len(table) // _FEWEST_IN_QUANTILE, 1, 10) // 100)
    means, size, z = groups.mean(), groups.size(), ndtri(0.975)
    middle, margin = means["y"], z * groups["y"].sem()
    if shares:  # Wilson's interval, which holds with no cases too
        margin = z * np.sqrt(size * middle * (1 - middle) + z**2 / 4) / (size + z**2)
        middle = (size * middle + z**2 / 2) / (size + z**2)
    ax.vlines(means["percentile"], middle - margin, middle + margin, color=BLUE)
    ax.plot(means["percentile"], means["y"], "o", color=BLUE, label="observed, with a 95% interval")
    ax.plot(means["percentile"], means["predicted"], ".--", color=ORANGE, label="predicted")
    ax.set_xlim(0, 100)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _rank_of_score(found: Accuracy) -> np.ndarray:
    """From 0 to 1. Equal scores stay together. The whole prediction would mostly rank people by their age."""
    assert found.scored
    return (pd.Series(found.scored.score).rank() - 0.5).to_numpy() / len(found.y)


def _survival_by_risk(found: Accuracy, ax: OptionalAxes) -> Axes:
    ax = new_axes(ax, found.headline(), "Time", "Share without an event")
    thirds = 3 * _rank_of_score(found) // 1
    groups = {third: found.y[thirds == third] for third in np.unique(thirds).astype(int)}
    # With delayed entry the first risk sets are tiny, and one event there would take a curve to zero.
    start = max(np.sort(y["entry"])[: min(_FEWEST_AT_RISK, len(y) // 2 + 1)][-1] for y in groups.values())
    ticks = [
        tick for tick in _ticks(max(start, 0), found.y["time"].max()) if max(start, 0) <= tick <= found.y["time"].max()
    ]
    for third, y in groups.items():
        if len(y := y[y["time"] > start]):
            (times, shares), (name, colour) = (
                kaplan_meier(y),
                (("low", BLUE), ("middle", GREY), ("high", ORANGE))[third],
            )
            times, curves = (
                np.r_[max(start, 0), times, y["time"].max()],
                np.c_[np.ones(3), np.vstack([shares, survival_band(y)])],
            )
            shares, lower, upper = np.c_[curves, curves[:, -1]]
            ax.step(times, shares, where="post", color=colour, label=name)
            ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
            below: dict[str, Any] = {
                "xycoords": ("data", "axes fraction"),
                "textcoords": "offset points",
                "xytext": (0, -28 - 11 * third),
            }
            for tick, count in zip(ticks, at_risk(y, np.nextafter(ticks, np.inf)), strict=True):
                ax.annotate(f"{count:,}", (tick, 0), ha="center", fontsize=8, color=colour, **below)
    ax.set_xticks(ticks)
    ax.set_xlabel("Time, and the numbers at risk", labelpad=40)
    ax.legend(title="score, with 95% bands", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _ticks(first: float, last: float) -> np.ndarray:
    return require("matplotlib.ticker", "plots", "Plotting").MaxNLocator(6).tick_values(first, last)
