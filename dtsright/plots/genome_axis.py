"""The chromosomes, end to end along a picture."""

from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Axes
from dtsright.plots.style import GREY

UNPLACED_SHARE, UNPLACED_GAP = 0.1, 0.02  # of the genome's width
LABEL_POINTS, LETTER_POINTS = 8, 5.1  # the type's size, and the width of one of its letters
NAMED_VARIANTS = 5


class GenomeAxis:
    def __init__(self, ax: Axes, every: pd.DataFrame, shown: pd.DataFrame) -> None:
        """Draws the chromosomes of ``every`` variant. ``x`` has the places of those ``shown``, the unplaced last."""
        ends = (
            every["position"].where(every["position"] > 0).groupby(every["chromosome"], sort=False, observed=True).max()
        )
        lengths = ends.dropna().astype(float).groupby(lambda name: str(name), sort=False).max() * 1.05
        self.ax, self.starts, self.width = ax, lengths.cumsum() - lengths, lengths.sum() or 1
        for start, length in zip(self.starts.iloc[1::2], lengths.iloc[1::2], strict=True):
            ax.axvspan(start, start + length, color="#f0f0f0", linewidth=0)
        self.x, ticks = self.places(shown), self.starts + lengths / 2
        self.unplaced = np.isnan(self.x)
        if count := self.unplaced.sum():
            left, room = self.width * (1 + UNPLACED_GAP), self.width * UNPLACED_SHARE
            self.x[self.unplaced] = left + room * (np.arange(count) + 0.5) / count
            ax.axvline(self.width * (1 + UNPLACED_GAP / 2), color=GREY, linestyle=":")
            ticks["no position"], self.width = left + room / 2, left + room
        self.letter = LETTER_POINTS * self.width / (ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 72)
        ticks = ticks.iloc[np.roll(np.arange(len(ticks)), int(count > 0))]  # the first have the right of way
        ticks = ticks[self._apart(ticks.to_numpy(), list(ticks.index))].sort_values()
        ax.set_xticks(ticks, ticks.index, fontsize=LABEL_POINTS, parse_math=False)
        ax.set_xlim(0, self.width)

    def places(self, variants: pd.DataFrame) -> np.ndarray:
        """NaN for a variant without a position."""
        codes, names = pd.factorize(variants["chromosome"], use_na_sentinel=False)
        position = variants["position"].to_numpy(float, na_value=np.nan)
        return np.where(position > 0, position, np.nan) + self.starts.reindex(list(map(str, names))).to_numpy()[codes]

    def name(self, names: pd.Series, x: pd.Series, heights: pd.Series) -> None:
        """Writes the names of the highest few, where there is room."""
        names = names[heights.nlargest(NAMED_VARIANTS).index].astype(str)
        reach = names.str.len() * self.letter / 2
        middles = x[names.index].clip(reach, self.width - reach)
        style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": LABEL_POINTS}
        for row in names.index[self._apart(middles.to_numpy(), names.tolist())]:
            self.ax.annotate(names[row], (middles[row], heights[row]), (0, 5), parse_math=False, **style)

    def _apart(self, middles: np.ndarray, labels: list[str]) -> np.ndarray:
        """Which labels to write, so that none touches an earlier one."""
        reach, kept = (np.array([len(label) for label in labels]) + 0.6) * self.letter / 2, np.zeros(len(labels), bool)
        for at, middle in enumerate(middles):
            kept[at] = (np.abs(middles - middle) >= reach + reach[at])[kept].all()
        return kept
