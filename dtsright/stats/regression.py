"""The small types of a regression on a few columns of X."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dtsright.stats.sample import Sample


@dataclass(frozen=True)
class Scaling:
    """Each column enters as (x - centre) / scale, with ``fill`` for a missing x."""

    centre: np.ndarray
    scale: np.ndarray
    fill: np.ndarray


@dataclass(frozen=True)
class Piece:
    """A run of a design's rows, small enough for the cache."""

    x: np.ndarray  # (fixed terms + columns, rows); float64, but a large X that is used as it is keeps its type
    y: np.ndarray
    weight: np.ndarray
    block: np.ndarray | None  # sorted: rows with blocks are reordered to make it so


class Rows(Protocol):
    """A design matrix, wherever its rows are held. It is seen one ``Piece`` at a time."""

    sample: Sample

    def sum(self, function: Callable[[Piece], tuple[Any, ...]]) -> list[Any]:
        """Each of the function's results, added up over the pieces."""

    def collect(self, function: Callable[[Piece], np.ndarray]) -> np.ndarray:
        """Its results, which have one entry per row on their last axis, joined."""


@dataclass(frozen=True)
class Coefficients:
    columns: np.ndarray  # sorted
    coef: np.ndarray  # standardised: the fixed terms, then one for each column

    @property
    def fixed(self) -> int:
        return len(self.coef) - len(self.columns)

    def coef_on(self, columns: np.ndarray) -> np.ndarray:
        """Laid out for other sorted columns: zero for new ones, without those that left."""
        coef = np.concatenate([self.coef[: self.fixed], np.zeros(len(columns))])
        _, mine, theirs = np.intersect1d(self.columns, columns, assume_unique=True, return_indices=True)
        coef[self.fixed + theirs] = self.coef[self.fixed + mine]
        return coef

    def nonzero(self) -> "Coefficients":
        kept = np.flatnonzero(self.coef[self.fixed :])
        return Coefficients(self.columns[kept], self.coef_on(self.columns[kept]))


def predictions(coef: np.ndarray, piece: Piece) -> np.ndarray:
    return coef @ piece.x


def residuals(coef: np.ndarray, piece: Piece) -> np.ndarray:
    return piece.y - coef @ piece.x
