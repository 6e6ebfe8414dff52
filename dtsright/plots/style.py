"""What all pictures share."""

from typing import Any

import pandas as pd

from dtsright.arguments import Axes, OptionalAxes
from dtsright.extras import require

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#999999"  # told apart by colour-blind eyes too
PALETTE = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "black")  # Okabe and Ito's


def attribute_of(model: object, name: str, needed: str) -> Any:
    if not hasattr(model, name):
        raise ValueError(f"This plot needs {needed}.")
    return getattr(model, name)


def new_axes(ax: OptionalAxes, title: str, across: str, up: str, rows: int | None = None) -> Axes:
    if ax is None:
        size = (7.5, 3.6 if rows is None else max(1.2 + 0.2 * rows, 2))
        ax = require("matplotlib.pyplot", "plots", "Plotting").figure(figsize=size, layout="constrained").add_subplot()
    ax.set_title(title, loc="left", fontsize=10)
    ax.set(xlabel=across, ylabel=up)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def named_rows(ax: Axes, names: pd.Series) -> Axes:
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
