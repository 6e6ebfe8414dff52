"""Ancestry and close relatives, from a few thousand common variants.

Relatives share more than the polygenic fit can predict, such as a home. That multiplies a score's variance by
s'Φs / s's, for their correlations Φ, which are twice the kinship.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.execute.executor import Executor
from dtsright.execute.threads import Threads
from dtsright.fitting.association import exact
from dtsright.fitting.association.null import Null
from dtsright.fitting.components.structure import ancestry_in, sketch, unlinked_markers
from dtsright.kernels import bytewise
from dtsright.kernels.columns import DenseColumns
from dtsright.machine import cores
from dtsright.matrix.spans import cut_every
from dtsright.matrix.values import MISSING_CALL
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict
from dtsright.stats.algebra import whitening
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import spaced_index, thinned_index

PROBED_VARIANTS, PROBED_ROWS = 8192, 500  # among which the common ones are sought
ANCESTRY_ROWS = 4000  # that give the components, on which all rows are then projected
MARKERS, FEWEST_MARKERS = 2048, 256  # the first shows relatives of the second degree, and the second of the first
MOST_ROWS = 40_000  # whose pairs are compared; they give the inflation to about 1%
SIGNATURE_BITS = 64 * bytewise.SIGNATURE_WORDS
LEVELS = 24  # to a standard deviation, in a byte
SUSPECT, RELATED = 3, 6  # standard deviations of unrelated pairs: in the signatures, and in all markers
LEAST_CORRELATION = 0.09  # below the third degree
CALIBRATING_ROWS = 128  # whose pairs show the spread among the unrelated
ROWS_AT_ONCE, MARKERS_AT_ONCE = 2048, 64
ALL_RELATED = 0.9  # in Σ Φ², to which each sibling adds a quarter
CONTINENTS = 4  # components, which part the large ancestries of people
MOST_TAKEN = 0.9  # which only identical twins come near
MAD_TO_SD = 1.4826


@dataclass(frozen=True)
class Relatives:
    first: np.ndarray  # rows of X
    second: np.ndarray
    correlation: np.ndarray
    scale: float  # the pairs that each stands for, if not all were compared
    ancestry: np.ndarray  # (components, all rows)
    relatedness: float  # Σ Φ² over a row's relatives, on average

    def pairs_among(self, rows: np.ndarray) -> int:
        return round(self.scale * np.count_nonzero(np.isin(self.first, rows) & np.isin(self.second, rows)))

    @property
    def are_everywhere(self) -> bool:
        return self.relatedness > ALL_RELATED

    def inflation(self, null: Null) -> float:
        """Of a score's variance. For events it also mends the likelihood's own variance, beside an imperfect offset."""
        score, total = null.basis.spread(null.score), null.dispersion * null.weight.sum()
        own = score @ score / total if null.family.has_events else 1
        return float(own + self._product(score, score) / total)

    def share_taken(self, null: Null, offset: np.ndarray) -> float:
        """The share of a variant's effect that relatives pass into each other's leave-one-out ``offset``.

        A row's score s moves a relative's offset by h s, so their product shows h.
        """
        moved, score = map(null.basis.spread, (null.basis.efficient(null.weight * offset), null.score))
        return float(np.clip(self._product(moved, score) / (null.dispersion * null.weight.sum()), 0, MOST_TAKEN))

    def _product(self, left: np.ndarray, right: np.ndarray) -> float:
        both = left[self.first] * right[self.second] + left[self.second] * right[self.first]
        return self.scale * float(self.correlation @ both)


def find_relatives(engine: Engine) -> Relatives | None:
    """None if X has too few common variants to tell."""
    height, width = engine.matrix.shape
    columns = spaced_index(width, PROBED_VARIANTS)
    columns = columns[unlinked_markers(sketch(engine, thinned_index(height, PROBED_ROWS), columns))[0]]
    if len(columns) < FEWEST_MARKERS:
        return None
    rows, columns = thinned_index(height, MOST_ROWS), columns[spaced_index(len(columns), MARKERS)]
    calls = sketch(engine, rows, columns)
    kept, scaling, _ = unlinked_markers(some := calls[:, thinned_index(len(rows), ANCESTRY_ROWS)])
    spectrum = ancestry_in(DenseColumns(some[kept], MISSING_CALL).standardised(scaling, np.float32))
    ancestry = np.empty((0, height))
    if len(spectrum.loadings):
        fills = np.broadcast_to(scaling.fill, spectrum.loadings.shape)
        ancestry = predict(engine, columns[kept], spectrum.loadings / scaling.scale, fills)[0]
    terms = np.vstack([np.ones(len(rows)), ancestry[:, rows]])
    scale = height * (height - 1) / (len(rows) * (len(rows) - 1))
    relatedness = None
    if height <= exact.MOST_ROWS:  # there whole families pass for components, and distant relatives add up
        relatedness = _relatedness(_levels(calls, kept, scaling, terms[: 1 + CONTINENTS]))
    levels = _levels(calls, kept, scaling, terms)
    del calls  # as large as the levels, which a scheduler in this process will copy
    first, second, correlation = _close_pairs(engine.executor, levels)
    if relatedness is None:
        relatedness = 2 * scale * float(correlation @ correlation) / height
    return Relatives(rows[first.astype(int)], rows[second.astype(int)], correlation, scale, ancestry, relatedness)


def _relatedness(levels: np.ndarray) -> float:
    """The product of a pair's correlations in the two halves of the genome has the mean Φ², as their errors differ."""
    halves = [half.astype(np.float32) for half in np.array_split(levels, 2, axis=1)]
    left, right = (half / np.maximum(np.linalg.norm(half, axis=1, keepdims=True), 1) for half in halves)
    return float(np.square(left.T @ right).sum(dtype=float) / len(levels) - 1)


def _levels(calls: np.ndarray, kept: np.ndarray, scaling: Scaling, terms: np.ndarray) -> np.ndarray:
    """The standardised markers, free of the ``terms``, as (rows, markers) bytes."""
    basis = (whitening(terms @ terms.T) @ terms).astype(np.float32)
    levels = np.empty((calls.shape[1], len(kept)), np.int8)

    def fill(run: slice) -> None:
        own = Scaling(scaling.centre[run], scaling.scale[run] / LEVELS, scaling.fill[run])
        x = DenseColumns(calls[kept[run]], MISSING_CALL, compiled=True).standardised(own, np.float32)
        x -= (x @ basis.T) @ basis
        levels[:, run] = np.rint(x, out=x).clip(-127, 127, out=x).astype(np.int8).T

    Threads(cores()).submit([(fill, run) for run in cut_every(slice(0, len(kept)), MARKERS_AT_ONCE)])
    return levels


def _close_pairs(executor: Executor, levels: np.ndarray) -> np.ndarray:
    """Rows whose signs agree more often than most, in sums of a few markers, have their correlation taken in full."""
    runs = cut_every(slice(0, len(levels)), ROWS_AT_ONCE)
    signatures = np.concatenate([_signatures(levels[run]) for run in runs])
    lengths = np.sqrt(np.maximum(np.einsum("ij,ij->i", levels, levels, dtype=np.int32), 1))
    some, others = thinned_index(len(levels), CALIBRATING_ROWS), spaced_index(len(levels), ROWS_AT_ONCE)
    distances = np.unpackbits((signatures[some, None] ^ signatures[others[::8]]).view(np.uint8), axis=2).sum(axis=2)
    correlations = levels[some].astype(np.float32) @ levels[others].T / np.outer(lengths[some], lengths[others])
    farthest = np.median(distances) - SUSPECT * _spread(distances.astype(float))
    least = max(RELATED * _spread(correlations), LEAST_CORRELATION)
    shared = executor.share((signatures, levels, lengths, float(farthest), least))
    calls = [(partial(_pairs_in, run), shared) for run in runs]
    return np.concatenate([*executor.run(calls, executor.threads_per_worker, small=True)]).T


def _signatures(levels: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(levels), SIGNATURE_BITS), np.int16)
    for run in cut_every(slice(0, levels.shape[1]), SIGNATURE_BITS):
        sums[:, : run.stop - run.start] += levels[:, run]
    return np.packbits(sums > 0, axis=1).view(np.uint64)


def _pairs_in(run: slice, given: tuple) -> np.ndarray:
    return bytewise.close_pairs(*given, run.start, run.stop).reshape(-1, 3)


def _spread(values: np.ndarray) -> float:
    return MAD_TO_SD * float(np.median(np.abs(values - np.median(values))))
