"""Pictures of a fit. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from dtsright.arguments import Axes, Covariates, MatrixLike, OptionalAxes, PerRow, VectorLike
from dtsright.estimators.base import SparseLinearModel
from dtsright.estimators.components import PrincipalComponents
from dtsright.estimators.diagnostics import diagnose
from dtsright.estimators.evaluation import accuracy_of
from dtsright.estimators.loading import estimator_class
from dtsright.extras import require
from dtsright.families import family_for
from dtsright.inputs.arrays import as_labelled
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.method.literal import TSRightFit
from dtsright.models.accuracy import Accuracy
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.models.score import Score
from dtsright.models.tables import features_by_response
from dtsright.stats.survival import kaplan_meier

__all__ = [
    "accuracy",
    "coefficients",
    "components",
    "convergence",
    "cv_surface",
    "genome",
    "responses",
    "stability",
    "tails",
]

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#999999"  # told apart by colour-blind eyes too
_PALETTE = (_BLUE, _ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black")  # Okabe and Ito's
_FEWEST_IN_QUANTILE = 10
_MOST_NAMES, _MOST_RESPONSES, _MOST_VARIANTS = 25, 40, 2000


def convergence(fit: TSRightFit | SparseLinearModel, ax: OptionalAxes = None) -> Axes:
    """How far each step of TS-RIGHT moved the coefficients, for a ``ts_right`` result or a fitted estimator."""
    history = (
        fit.history
        if hasattr(fit, "history")
        else _attribute(fit, "history_", "an estimator that was fitted, not loaded")
    )
    sampled = hasattr(fit, "n_effects_")
    ax = _axes(ax, f"Convergence of {'the sampler' if sampled else 'TS-RIGHT'}", "Step", "Change in the coefficients")
    first = "The average over the passes" if sampled else "Phase I: the same rows"
    for phase, label, colour in ((1, first, _BLUE), (2, "Phase II: fresh rows", _ORANGE)):
        steps = history[history["phase"] == phase]
        if len(steps):
            ax.plot(steps["step"], steps["change"], ".-", color=colour, label=label)
    ax.set_yscale("log" if (history["change"] > 0).any() else "linear")
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


def coefficients(model: SparseLinearModel, ax: OptionalAxes = None) -> Axes:
    """The largest coefficients, with their 95% intervals where there are any."""
    table = pd.DataFrame(model.summary()[: len(model.support_)])
    shown = table.loc[table["coefficient"].abs().nlargest(_MOST_NAMES).index].sort_values(
        "coefficient", ascending=False
    )
    title = f"The {len(shown)} largest of {len(table):,} coefficients" if len(shown) < len(table) else "Coefficients"
    ax = _axes(
        ax,
        title + ", with 95% intervals" * bool(shown["lower"].notna().any()),
        "Effect of one unit of the feature",
        "",
        len(shown),
    )
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.hlines(range(len(shown)), shown["lower"], shown["upper"], color=_BLUE)
    ax.plot(shown["coefficient"], range(len(shown)), "o", color=_BLUE, markersize=4)
    return _named_rows(ax, shown["feature"])


def genome(
    model: SparseLinearModel,
    data: "xr.Dataset | LabelledMatrix | None" = None,
    ax: OptionalAxes = None,
    *,
    sets: pd.DataFrame | None = None,
) -> Axes:
    """The selected variants along the genome. ``data``, from ``open_data``, adds the chromosomes that have none.

    ``sets``, from ``credible_sets``, adds each set's members, at their share of its height.
    """
    table = pd.DataFrame(model.summary()[: len(model.support_)])
    features = None if data is None else as_labelled(data if isinstance(data, LabelledMatrix) else data["X"]).features
    if not {"chromosome", "position"} <= set(table if data is None else pd.DataFrame(features)):
        raise ValueError(
            "The genome plot needs chromosomes and positions, so the data must come from PLINK, BGEN or VCF Zarr."
        )
    table = table.reindex(columns=table.columns.union(["chromosome", "position"]))
    placed = table[table["position"] > 0]
    every = placed if features is None else features
    lengths = every[every["position"] > 0].groupby("chromosome", sort=False)["position"].max().astype(float) * 1.05
    starts = lengths.cumsum() - lengths
    unplaced = len(table) - len(placed)
    placed = placed.loc[placed["coefficient"].abs().nlargest(_MOST_VARIANTS).index].sort_index()
    tested = placed["std_error"].notna().all()
    height = (placed["coefficient"] / (placed["std_error"] if tested else 1)).abs().astype(float)
    title = f"The {len(placed):,} largest effects" if len(placed) + unplaced < len(table) else "Selected variants"
    title += f" ({unplaced:,} without a position are not shown)" * bool(unplaced)
    ax = _axes(ax, title, "Chromosome", "Size of effect" + " / standard error" * bool(tested))
    for start, length in zip(starts.iloc[1::2], lengths.iloc[1::2], strict=True):
        ax.axvspan(start, start + length, color="#f0f0f0", linewidth=0)
    x = placed["position"].astype(float) + placed["chromosome"].map(starts)
    ax.vlines(x, 0, height, color=_BLUE, linewidth=0.8)
    ax.plot(x, height, "o", color=_BLUE, markersize=4)
    if sets is not None and len(members := sets[sets["set"].isin(placed.index) & (sets["position"] > 0)]):
        where = members["position"].astype(float) + members["chromosome"].map(starts)
        share = members["probability"] * members["set"].map(height)
        ax.plot(where, share, "_", color=_ORANGE, markersize=7, label="credible set, by probability")
        ax.legend(frameon=False, fontsize=8)
    labelled: list[float] = []
    for row in height.nlargest(5).index:
        if all(abs(x[row] - other) > lengths.sum() / 7 for other in labelled):
            labelled.append(x[row])
            ax.annotate(
                placed["feature"][row],
                (x[row], height[row]),
                (0, 5),
                textcoords="offset points",
                ha="center",
                fontsize=8,
                parse_math=False,
            )
    ax.set_xticks(starts + lengths / 2, lengths.index, fontsize=8, parse_math=False)
    ax.set(xlim=(0, lengths.sum() or 1), ylim=(0, 1.12 * np.max(height.to_numpy(), initial=1e-9)))
    return ax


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
    ax = _axes(ax, f"{len(features)} features by {len(shown)} of {len(models):,} responses", "", "", len(features) + 5)
    if len(features):
        limit = np.nanquantile(grid.abs(), 0.95)
        image = ax.imshow(grid.to_numpy(float), "RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
        ax.figure.colorbar(
            image, ax=ax, label="Effect / standard error" if tested else "Effect / the response's largest"
        )
    ax.set_xticks(range(len(shown)), [str(name)[:20] for name in shown], rotation=90, fontsize=8, parse_math=False)
    return _named_rows(ax, pd.Series(features))


def cv_surface(model: SparseLinearModel, ax: OptionalAxes = None) -> Axes:
    """Held-out loss against the number of features, a line for each shrinkage."""
    results = _attribute(model, "cv_results_", "a CV estimator that was fitted, not loaded")
    ax = _axes(ax, "Cross-validation", "Features", "Held-out loss")
    automatic = results["sparsity"] == "auto"
    for shrinkage, line in results[~automatic].groupby("shrinkage"):
        ax.plot(line["sparsity"].astype(int), line["loss"], ".-", label=f"shrinkage {shrinkage:g}")
    for loss, dense in zip(results["loss"][automatic], results["shrinkage"][automatic] == "auto", strict=True):
        ax.axhline(
            loss, color=_GREY, linestyle=":" if dense else "--", label=f'{"shrinkage" if dense else "sparsity"} "auto"'
        )
    best = results.loc[results["loss"].idxmin()]
    size = max(best["features"], 1) if best["sparsity"] == "auto" else best["sparsity"]
    ax.plot(size, best["loss"], "*", color="black", markersize=12, label="chosen")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def stability(frequencies: pd.DataFrame, ax: OptionalAxes = None) -> Axes:
    """The most often selected features and their loci, from ``stability_selection``."""
    table = frequencies.assign(locus_frequency=frequencies.get("locus_frequency", frequencies["frequency"]))
    shown = (
        table[table["frequency"] > 0]
        .nlargest(_MOST_NAMES, "frequency")
        .sort_values("locus_frequency", ascending=False, kind="stable")
    )
    threshold = frequencies.attrs["threshold"]
    ax = _axes(
        ax, f"Stability: a locus is stable from {threshold:.0%} of halves", "Share of random halves", "", len(shown)
    )
    colours = [_BLUE if share >= threshold else _GREY for share in shown["locus_frequency"]]
    ax.barh(range(len(shown)), shown["locus_frequency"], color=colours, alpha=0.35, label="it, or a close correlate")
    ax.barh(range(len(shown)), shown["frequency"], color=colours, label="the feature itself")
    ax.axvline(threshold, color=_ORANGE, linestyle="--")
    ax.set_xlim(0, 1)
    if len(shown):
        ax.legend(frameon=False, loc="lower right", fontsize=8)
    return _named_rows(ax, shown["feature"])


def components(
    pcs: PrincipalComponents | SparseLinearModel,
    color: PerRow = None,
    ax: OptionalAxes = None,
    *,
    pair: tuple[int, int] = (1, 2),
) -> Axes:
    """The samples on a ``pair`` of components, from ``principal_components`` or from a model fitted with ``pcs``.

    ``color`` has a label or a number for each sample. A Series is matched by sample id, if it has those.
    """
    if not isinstance(pcs, PrincipalComponents):
        pcs = cast(PrincipalComponents, _attribute(pcs, "pcs_", "an estimator that was fitted with pcs, not loaded"))
    scores, lone = pcs.scores, pcs.scores.shape[1] == 1 and pair == (1, 2)
    if not (lone or all(1 <= number <= scores.shape[1] for number in pair)):
        raise ValueError(f"There are {scores.shape[1]} component(s), so the pair {pair} cannot be drawn.")
    names = [f"PC{number} ({pcs.variance_share[number - 1]:.1%} of the variance)" for number in pair[: 2 - lone]]
    ax = _axes(ax, "Principal components", names[0], "Sample" if lone else names[1])
    x, y = scores.to_numpy()[:, pair[0] - 1], np.arange(len(scores)) if lone else scores.to_numpy()[:, pair[1] - 1]
    style: dict[str, Any] = {"s": 8, "linewidths": 0, "alpha": 0.7, "rasterized": True}
    if color is None:
        ax.scatter(x, y, color=_BLUE, **style)
        return ax
    if isinstance(color, str):
        raise ValueError(f"color must hold a value for each sample. Pass the column itself, as in table[{color!r}].")
    values = color.to_series() if isinstance(color, xr.DataArray) else pd.Series(color)
    if values.index.is_unique and not isinstance(values.index, pd.RangeIndex) and scores.index.isin(values.index).any():
        values = values.reindex(scores.index)
    if len(values) != len(scores):
        raise ValueError(f"color has {len(values)} values, but there are {len(scores)} samples.")
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > len(_PALETTE):
        ax.figure.colorbar(ax.scatter(x, y, c=values, **style), ax=ax, label=values.name)
        return ax
    codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    for code, label in enumerate(labels):
        turn, hue = divmod(code, len(_PALETTE))
        own = codes == code
        ax.scatter(x[own], y[own], color=_PALETTE[hue], marker="os^Dv"[turn % 5], label=str(label), **style)
    ax.legend(
        title=values.name, frameon=False, fontsize=8, markerscale=2, ncols=1 + len(labels) // 14,
        loc="center left", bbox_to_anchor=(1, 0.5),
    )  # fmt: skip
    return ax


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
    """The mean outcome in each tenth of the predictions, beside the predicted one: for cases, the calibration.

    For times it is the Kaplan-Meier curve of each third.
    """
    return draw_accuracy(accuracy_of(model, X, y, covariates, offset, min_overlap), ax)


def draw_accuracy(found: Accuracy, ax: OptionalAxes = None) -> Axes:
    if found.family.is_censored:
        return _survival_by_risk(found, ax)
    shares = bool(found.family.class_count)
    ax = _axes(ax, found.headline(), "Percentile of the prediction", "Share of cases" if shares else "Mean outcome")
    table = pd.DataFrame({"y": found.y, "predicted": found.family.mean(found.prediction)})
    table["percentile"] = 100 * (table["predicted"].rank() - 0.5) / len(table)  # equal predictions stay together
    groups = table.groupby(table["percentile"] * np.clip(len(table) // _FEWEST_IN_QUANTILE, 1, 10) // 100)
    means, size, z = groups.mean(), groups.size(), ndtri(0.975)
    middle, margin = means["y"], z * groups["y"].sem()
    if shares:  # Wilson's interval, which holds with no cases too
        margin = z * np.sqrt(size * middle * (1 - middle) + z**2 / 4) / (size + z**2)
        middle = (size * middle + z**2 / 2) / (size + z**2)
    ax.vlines(means["percentile"], middle - margin, middle + margin, color=_BLUE)
    ax.plot(means["percentile"], means["y"], "o", color=_BLUE, label="observed, with a 95% interval")
    ax.plot(means["percentile"], means["predicted"], ".--", color=_ORANGE, label="predicted")
    ax.set_xlim(0, 100)
    ax.legend(frameon=False, loc="upper left")
    return ax


def _survival_by_risk(found: Accuracy, ax: OptionalAxes) -> Axes:
    ax = _axes(ax, found.headline(), "Time", "Share without an event")
    thirds = 3 * (pd.Series(found.prediction).rank() - 0.5).to_numpy() // len(found.y)
    for third, (name, colour) in enumerate((("low", _BLUE), ("middle", _GREY), ("high", _ORANGE))):
        if len(y := found.y[thirds == third]):
            times, shares = kaplan_meier(y)
            shares = np.r_[1, shares]
            ax.step(np.r_[0, times, y["time"].max()], np.r_[shares, shares[-1]], where="post", color=colour, label=name)
    ax.legend(title="predicted risk", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def tails(
    X: MatrixLike,
    y: VectorLike,
    model: SparseLinearModel | None = None,
    covariates: Covariates = None,
    ax: OptionalAxes = None,
    *,
    offset: PerRow = None,
) -> Axes:
    """The tails of the features and of the residuals against a normal's, and whether a robust fit is needed.

    Residuals are those of ``model``, or of a default fit.
    """
    if model is None:
        model = estimator_class(family_for(y))().fit(X, y, covariates=covariates, offset=offset)
    found = diagnose(model, X, y, covariates, offset)
    ax = _axes(ax, found.verdict, "Size, in robust standard deviations", "Share of values that are larger")
    fewest = 1.0
    for sizes, label, colour in ((found.residuals, "residuals", _ORANGE), (found.features, "features", _BLUE)):
        if sizes is not None and len(sizes):
            ranks = np.unique(np.geomspace(1, len(sizes), 300).astype(int))
            ax.plot(np.sort(sizes)[-ranks], ranks / len(sizes), color=colour, label=label)
            fewest = min(fewest, 1 / len(sizes))
    normal = np.linspace(0.5, 6)
    ax.plot(normal, 2 * ndtr(-normal), "--", color=_GREY, label="normal")
    ax.set(xscale="log", yscale="log", xlim=(0.5, None), ylim=(min(fewest, 0.01) / 2, 1))
    ax.xaxis.set_major_locator(require("matplotlib.ticker", "plots", "Plotting").LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.legend(frameon=False)
    return ax


def _attribute(model: object, name: str, needed: str) -> Any:
    if not hasattr(model, name):
        raise ValueError(f"This plot needs {needed}.")
    return getattr(model, name)


def _axes(ax: OptionalAxes, title: str, across: str, up: str, rows: int | None = None) -> Axes:
    if ax is None:
        size = (7.5, 3.6 if rows is None else max(1.2 + 0.2 * rows, 2))
        ax = require("matplotlib.pyplot", "plots", "Plotting").figure(figsize=size, layout="constrained").add_subplot()
    ax.set_title(title, loc="left", fontsize=10)
    ax.set(xlabel=across, ylabel=up)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _named_rows(ax: Axes, names: pd.Series) -> Axes:
    ax.set_yticks(
        range(len(names)),
        [name if len(name) <= 36 else f"{name[:35]}…" for name in names],
        fontsize=8,
        parse_math=False,
    )
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    if not len(names):
        ax.text(0.5, 0.5, "No feature was selected", ha="center", transform=ax.transAxes, backgroundcolor="white")
    return ax
