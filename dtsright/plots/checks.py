"""Pictures of the data, and of how a fit went."""

from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from dtsright.arguments import Axes, Covariates, MatrixLike, OptionalAxes, PerRow, VectorLike
from dtsright.estimators.components import PrincipalComponents
from dtsright.estimators.diagnostics import Tails, diagnose
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.estimators.loading import estimator_class
from dtsright.extras import require
from dtsright.families import family_for
from dtsright.method.literal import TSRightFit
from dtsright.plots.style import BLUE, GREY, ORANGE, PALETTE, attribute_of, new_axes


def convergence(fit: TSRightFit | SparseLinearModel, ax: OptionalAxes = None) -> Axes:
    """How far each step of TS-RIGHT moved the coefficients, for a ``ts_right`` result or a fitted estimator."""
    history = (
        fit.history
        if hasattr(fit, "history")
        else attribute_of(fit, "history_", "an estimator that was fitted, not loaded")
    )
    sampled = hasattr(fit, "n_effects_")
    ax = new_axes(
        ax, f"Convergence of {'the sampler' if sampled else 'TS-RIGHT'}", "Step", "Change in the coefficients"
    )
    first = "The running average" if sampled else "Phase I: the same rows"
    for phase, label, colour in ((1, first, BLUE), (2, "Phase II: fresh rows", ORANGE)):
        steps = history[history["phase"] == phase]
        if len(steps):
            ax.plot(steps["step"], steps["change"], ".-", color=colour, label=label)
    ax.set_yscale("log" if (history["change"] > 0).any() else "linear")
    ax.locator_params("x", integer=True)
    ax.legend(frameon=False)
    return ax


def cv_surface(model: SparseLinearModel, ax: OptionalAxes = None) -> Axes:
    """Held-out loss against the number of features, a line for each shrinkage."""
    results = attribute_of(model, "cv_results_", "a CV estimator that was fitted, not loaded")
    ax = new_axes(ax, "Cross-validation", "Features", "Held-out loss")
    automatic = results["sparsity"] == "auto"
    for shrinkage, line in results[~automatic].groupby("shrinkage"):
        ax.plot(line["sparsity"].astype(int), line["loss"], ".-", label=f"shrinkage {shrinkage:g}")
    for loss, dense in zip(results["loss"][automatic], results["shrinkage"][automatic] == "auto", strict=True):
        ax.axhline(
            loss, color=GREY, linestyle=":" if dense else "--", label=f'{"shrinkage" if dense else "sparsity"} "auto"'
        )
    best = results.loc[results["loss"].idxmin()]
    size = max(best["features"], 1) if best["sparsity"] == "auto" else best["sparsity"]
    ax.plot(size, best["loss"], "*", color="black", markersize=12, label="chosen")
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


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
        pcs = cast(PrincipalComponents, attribute_of(pcs, "pcs_", "an estimator that was fitted with pcs, not loaded"))
    scores, lone = pcs.scores, pcs.scores.shape[1] == 1 and pair == (1, 2)
    if not (lone or all(1 <= number <= scores.shape[1] for number in pair)):
        raise ValueError(f"There are {scores.shape[1]} component(s), so the pair {pair} cannot be drawn.")
    names = [f"PC{number} ({pcs.variance_share[number - 1]:.1%} of the variance)" for number in pair[: 2 - lone]]
    ax = new_axes(ax, "Principal components", names[0], "Sample" if lone else names[1])
    x, y = scores.to_numpy()[:, pair[0] - 1], np.arange(len(scores)) if lone else scores.to_numpy()[:, pair[1] - 1]
    style: dict[str, Any] = {"s": 8, "linewidths": 0, "alpha": 0.7, "rasterized": True}
    if color is None:
        ax.scatter(x, y, color=BLUE, **style)
        return ax
    if isinstance(color, str):
        raise ValueError(f"color must hold a value for each sample. Pass the column itself, as in table[{color!r}].")
    values = color.to_series() if isinstance(color, xr.DataArray) else pd.Series(color)
    if values.index.is_unique and not isinstance(values.index, pd.RangeIndex) and scores.index.isin(values.index).any():
        values = values.reindex(scores.index)
    if len(values) != len(scores):
        raise ValueError(f"color has {len(values)} values, but there are {len(scores)} samples.")
    if pd.api.types.is_numeric_dtype(values) and values.nunique() > len(PALETTE):
        ax.figure.colorbar(ax.scatter(x, y, c=values, **style), ax=ax, label=values.name)
        return ax
    codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    for code, label in enumerate(labels):
        turn, hue = divmod(code, len(PALETTE))
        own = codes == code
        ax.scatter(x[own], y[own], color=PALETTE[hue], marker="os^Dv"[turn % 5], label=str(label), **style)
    ax.legend(
        title=values.name, frameon=False, fontsize=8, markerscale=2, ncols=1 + len(labels) // 14,
        loc="center left", bbox_to_anchor=(1, 0.5),
    )  # fmt: skip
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
    return draw_tails(diagnose(model, X, y, covariates, offset), ax)


def draw_tails(found: Tails, ax: OptionalAxes = None) -> Axes:
    ax = new_axes(ax, found.verdict, "Size, in robust standard deviations", "Share of values that are larger")
    fewest = 1.0
    for sizes, label, colour in ((found.residuals, "residuals", ORANGE), (found.features, "features", BLUE)):
        if sizes is not None and len(sizes):
            ranks = np.unique(np.geomspace(1, len(sizes), 300).astype(int))
            ax.plot(np.sort(sizes)[-ranks], ranks / len(sizes), color=colour, label=label)
            fewest = min(fewest, 1 / len(sizes))
    normal = np.linspace(0.5, 6)
    ax.plot(normal, 2 * ndtr(-normal), "--", color=GREY, label="normal")
    ax.set(xscale="log", yscale="log", xlim=(0.5, None), ylim=(min(fewest, 0.01) / 2, 1))
    ax.xaxis.set_major_locator(require("matplotlib.ticker", "plots", "Plotting").LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.legend(frameon=False)
    return ax
