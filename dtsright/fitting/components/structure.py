"""Whether a response goes with population structure, judged on a small sketch of the genotypes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from dtsright.extras import special
from dtsright.kernels.columns import DenseColumns
from dtsright.kernels.genotypes import unpacked
from dtsright.matrix.base import Matrix
from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_at, cut_every, span_of
from dtsright.matrix.values import MISSING_CALL, are_genotypes, as_float
from dtsright.passes.engine import Engine, Pass, Results, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader
from dtsright.stats.algebra import solve, without_terms
from dtsright.stats.components import (
    LEAST_UNLINKED,
    Spectrum,
    all_of_ancestry,
    genotype_scale,
    leading_components,
    unlinked,
)
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import Sample, spaced_index, thinned_index
from dtsright.stats.stack import stacked

FEWEST_ROWS, FEWEST_COLUMNS = 100, 200  # fewer show no structure
SKETCH_SHARE, SKETCH_CELLS = 1 / 2000, (2**20, 2**23)  # of X, and its limits: a cell costs about fifty of a fit's
ROWS_PER_COLUMN = 4
MOST_READ = 1 / 8  # of the chunks, where a column cannot be read alone
MOST_CHUNKS = 400  # of a file of variants, as each is opened apart
MOST_TASKS = 8
FEWEST_CHUNKS = 4  # along either axis, since files are sorted by cohort and by chromosome
LEAST_FREQUENCY = 0.05
THINNING_WINDOW, THINNING_ROWS = 64, 500
COMPONENTS, PASSES = 4, 3
LEAST_IN_HALF = 0.15  # of a component's squared loadings: structure shows in both halves of the genome, and LD does not
MOST_ANCESTRY = 0.6  # of the variance, more than lies between breeds: components that hold it are a region's haplotypes
FALSE_ALARMS = 1e-3


@dataclass(frozen=True)
class Structure:
    rows: np.ndarray
    scores: np.ndarray  # (components, rows), of those that stand clear

    def explained_share(self, sample: Sample) -> float:
        """Its share of what the fixed terms leave of y; 0 unless Rao's score test, with a robust variance, finds it.

        Ranks stand for the response, as its tails may be heavy.
        """
        if not len(self.scores):
            return 0.0
        _, ours, theirs = np.intersect1d(self.rows, sample.rows, assume_unique=True, return_indices=True)
        if len(ours) < FEWEST_ROWS + len(sample.fixed):
            return 0.0
        own = sample.take(theirs)
        _, codes, counts = np.unique(own.y, return_inverse=True, return_counts=True)
        values = np.vstack([(np.cumsum(counts) - counts / 2)[codes], self.scores[:, ours]])
        left = without_terms(values, stacked(np.ones(len(ours)), own.fixed), own.weight) * np.sqrt(own.weight)
        residual, scores = left[0], left[1:]
        score, parts = scores @ residual, scores * residual
        if special.chdtrc(len(score), score @ solve(parts @ parts.T, score)) > FALSE_ALARMS:
            return 0.0
        return float(score @ solve(scores @ scores.T, score) / (residual @ residual))


NO_STRUCTURE = Structure(np.empty(0, np.int64), np.empty((0, 0)))


def find_structure(engine: Engine, eligible: np.ndarray, is_one_region: bool) -> Structure:
    matrix = engine.source
    if matrix.shape[0] < FEWEST_ROWS or len(eligible) < FEWEST_COLUMNS or not _may_be_genotypes(matrix):
        return NO_STRUCTURE
    cells = np.clip(SKETCH_SHARE * matrix.shape[0] * matrix.shape[1], *SKETCH_CELLS)
    rows, columns = _places(matrix, eligible, int(cells))
    kept, scaling, has_ld = unlinked_markers(calls := sketch(engine, rows, columns))
    if len(kept) < FEWEST_COLUMNS // 2 or (has_ld and is_one_region):
        return NO_STRUCTURE
    return Structure(
        rows, ancestry_in(DenseColumns(calls[kept], MISSING_CALL).standardised(scaling, np.float32)).scores
    )


def ancestry_in(x: np.ndarray) -> Spectrum:
    """The components of standardised (markers, rows) that stand clear, and are spread over the genome."""

    def multiply(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loadings = block @ x.T
        return loadings.astype(float), loadings @ x

    total = float(np.vdot(x, x)) / x.shape[1]
    find = partial(leading_components, multiply, np.ones(x.shape[1]), total=total, most_passes=PASSES)
    spectrum = all_of_ancestry(find, COMPONENTS)
    if spectrum.variances[spectrum.clear].sum() > MOST_ANCESTRY * total:
        return spectrum.take(slice(0))
    in_first_half = np.square(spectrum.loadings[:, : len(x) // 2]).sum(axis=1)
    return spectrum.take(spectrum.clear & (np.abs(in_first_half - 0.5) < 0.5 - LEAST_IN_HALF) & ~spectrum.is_regional)


def sketch(engine: Engine, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The (columns, rows) calls at these sorted places; see ``_calls``."""
    (found,) = engine.run(_Sketch(rows, columns))
    return found["values"]


def _may_be_genotypes(matrix: Matrix) -> bool:
    if matrix.packs or matrix.portable:
        return matrix.packs or matrix.dtype.itemsize == 1
    rows, columns = (slice(0, min(edges[1], FEWEST_ROWS)) for edges in matrix.edges)
    return bool(are_genotypes(as_float(matrix.read(rows, columns), matrix.missing).T).all())


def _places(matrix: Matrix, eligible: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns from all over X, or from few of its chunks if reading a part of one costs the whole."""
    rows = np.arange(matrix.shape[0])
    height = min(len(rows), max(int(np.sqrt(ROWS_PER_COLUMN * cells)), cells // len(eligible)))
    across = np.searchsorted(matrix.edges[1], eligible, "right")
    if matrix.by_column:
        eligible, _ = _in_some_chunks(eligible, across, MOST_CHUNKS / (len(matrix.edges[1]) - 1))
    elif matrix.portable:
        eligible, share = _in_some_chunks(eligible, across, MOST_READ)
        down = np.searchsorted(matrix.edges[0], rows, "right")
        rows, _ = _in_some_chunks(rows, down, MOST_READ / share if share > 2 * MOST_READ else 1)
    rows = rows[thinned_index(len(rows), height)]
    return rows, eligible[spaced_index(len(eligible), cells // len(rows))]


def _in_some_chunks(index: np.ndarray, chunks: np.ndarray, share: float) -> tuple[np.ndarray, float]:
    every = np.unique(chunks)
    count = min(max(int(share * len(every)), FEWEST_CHUNKS), len(every))
    return index[np.isin(chunks, every[(2 * np.arange(count) + 1) * len(every) // (2 * count)])], count / len(every)


@dataclass
class _Sketch(Pass):
    rows: np.ndarray
    columns: np.ndarray
    stage = "Looking for population structure"

    def extent(self, matrix: Matrix) -> tuple[slice, np.ndarray]:
        return span_of(self.rows), self.columns

    def key(self) -> Any:
        return "sketch", self.rows, self.columns

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        count, columns = min(engine.executor.threads, MOST_TASKS, len(engine.matrix.edges[1]) - 1), self.columns
        groups = cut_every(slice(0, len(columns)), -(-len(columns) // count))
        return [Task(partial(_calls, self.rows, columns[own]), span_of(self.rows), columns[own]) for own in groups]

    def finish(self, results: Results) -> Iterator[Arrays]:
        yield {"values": np.concatenate([values for _, values in results])}


def _calls(rows: np.ndarray, columns: np.ndarray, reader: Reader) -> np.ndarray:
    """The (columns, rows) values, rounded to whole calls. Columns of anything else are missing throughout."""
    matrix, result = reader.matrix, np.full((len(columns), len(rows)), MISSING_CALL, np.int8)
    for run in cut_at(slice(0, len(rows)), np.unique(np.searchsorted(rows, matrix.edges[0]))):
        band, own = span_of(rows[run]), rows[run] - rows[run.start]
        for group in reader.groups(columns):
            if matrix.only_calls:
                tile = cast(Calls, reader.calls(band, columns[group], always=True)).of_rows(own)
                result[group, run] = unpacked(tile) if matrix.is_large else tile.unpacked().T
                continue
            width = max(reader.tile_bytes // (8 * (band.stop - band.start)), 1)
            for part in cut_every(group, width) if matrix.divisible else [group]:
                if are_genotypes(values := as_float(reader.read(band, columns[part])[own].T, matrix.missing)).all():
                    result[part, run] = np.where(np.isnan(values), MISSING_CALL, values.round())
    return result


def unlinked_markers(calls: np.ndarray) -> tuple[np.ndarray, Scaling, bool]:
    """The places of the common variants, thinned by LD; their standardisation; and whether there was any LD."""
    present = calls != MISSING_CALL
    mean = (calls.sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1)).astype(np.float32)
    scale, few = genotype_scale(mean, LEAST_FREQUENCY), calls[:, thinned_index(calls.shape[1], THINNING_ROWS)]
    few = DenseColumns(few, MISSING_CALL).standardised(Scaling.about(mean), np.float32)
    windows = cut_every(slice(0, len(few)), THINNING_WINDOW)
    kept = np.flatnonzero(np.concatenate([unlinked(few[own] @ few[own].T, scale[own] > 0) for own in windows]))
    return (
        kept,
        Scaling(mean[kept], scale[kept], mean[kept]),
        bool(len(kept) < LEAST_UNLINKED * np.count_nonzero(scale)),
    )
