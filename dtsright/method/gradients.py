"""The sweep behind Algorithm 1: per-block gradient means, aggregated or checked against a limit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import groupby
from typing import Any, cast

import numpy as np

from dtsright.families.base import Family
from dtsright.matrix.packed import Calls
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import MISSING_CALL, as_float
from dtsright.method.run_products import LONGEST_PACKED_RUN, LONGEST_RUN, PIECE_CELLS, ROUNDING, Runs
from dtsright.passes.reader import Arrays, Reader, bad_value
from dtsright.passes.sweep import Sweep
from dtsright.stats.aggregators import Aggregator

BATCH_CELLS = 2**18  # of products: enough that a call is worth its cost, and still within the cache


@dataclass(frozen=True)
class Probe:
    """The gradient on one batch, at one or more iterates."""

    blocks: range
    coefs: np.ndarray  # (iterates, active columns)
    limits: np.ndarray | None = None  # per iterate; given these, report only which columns exceed them
    # (iterates, few), orthonormal. The iterates' derivatives over their limits are close to combinations of a few
    # vectors. Given this, only those are multiplied by X, in float32, and a column in doubt counts as exceeding.
    basis: np.ndarray | None = None


@dataclass
class _Sums:
    """The sums of one block, over the columns of one chunk."""

    products: np.ndarray  # (weights, columns); with a basis, one more row has the sums of squares
    by_iterate: np.ndarray  # the loss; or with a basis, the squares of the derivatives, and of what it misses of them
    rows: int = 0


@dataclass
class _State:
    slab: slice
    sums: dict[tuple[int, int], _Sums] = field(default_factory=dict)  # by block and first column
    votes: dict[int, np.ndarray] = field(default_factory=dict)  # by probe: (above or below, iterates, columns)


@dataclass(frozen=True)
class BlockGradients(Sweep):
    """Either one probe without limits, giving ``gradient`` and ``loss``, or probes with limits.

    The latter give, per column, ``first``: the first iterate, counted through all probes, at which the size of the
    aggregate may exceed the limit; and ``closeness``, which ranks the columns by how near they came.
    """

    probes: tuple[Probe, ...]
    family: Family
    aggregator: Aggregator
    sizes: np.ndarray  # of every block
    active: np.ndarray  # the columns that have a coefficient
    rows: slice
    block: np.ndarray  # this and the rest have one entry for each of ``rows``
    y: np.ndarray
    values: np.ndarray | None  # (active, rows); None where every chunk spans all columns, and so holds them
    stage: str
    by_row = "block", "y", "values"

    def key(self) -> tuple[Any, ...]:
        given = self.rows, self.block, self.y, self.values
        loss = "Loss" if getattr(self.family, "has_value", True) else ("Loss", None)  # the settings tell losses apart
        return type(self).__name__, self.probes, loss, self.sizes, self.active, *given

    @property
    def column_bytes(self) -> int:  # type: ignore[override]
        scattered = (np.diff(self.block) < 0).any()
        sums = [8 * (self._weight_count(probe) + 1) for probe in self.probes]
        votes = sum(2 * len(probe.coefs) for probe in self.probes)
        if not scattered and self.probes[0].basis is not None:
            return votes + 2 * max(sums)  # only the blocks at either end of a task's rows are incomplete
        return votes + sum((size + 8) * len(probe.blocks) for size, probe in zip(sums, self.probes, strict=True))

    def start(self, slab: slice) -> _State:
        return _State(slab)

    def add(self, state: _State, reader: Reader, rows: slice) -> None:
        own, matrix = shifted(rows, self.rows.start), reader.matrix
        tiles: Iterable[tuple[slice, Any]]
        if self.values is None:
            whole = reader.read(rows, slice(0, matrix.shape[1]))
            values, tiles = whole[:, self.active].T, [(state.slab, whole[:, state.slab])]
        else:
            values, tiles = self.values[:, own], ((span, reader.calls(rows, span)) for span in reader.spans(state.slab))
        batches = cache(
            lambda longest: list(self._batches(self.block[own], values, self.y[own], matrix.chunk_shape[1], longest))
        )
        for columns, tile in cast(Iterable[tuple[slice, np.ndarray | Calls]], tiles):
            for runs, members in batches(LONGEST_PACKED_RUN if isinstance(tile, Calls) else LONGEST_RUN):
                products = runs.products(tile, matrix)
                if not np.isfinite(products).all():
                    stored = (tile.unpacked(), MISSING_CALL) if isinstance(tile, Calls) else (tile, matrix.missing)
                    _require_finite(as_float(*stored), runs.rows, rows.start, columns.start)
                for sums, (block, by_iterate, count) in zip(products, members, strict=True):
                    self._add_sums(state, (block, columns.start), _Sums(sums, by_iterate, count))

    def merge(self, state: _State, later: _State) -> None:
        for number, votes in later.votes.items():
            state.votes[number] = state.votes.get(number, 0) + votes
        while later.sums:
            self._add_sums(state, *later.sums.popitem())

    def conclude(self, state: _State) -> Arrays:
        if self.probes[0].limits is None:
            blocks = self.probes[0].blocks
            losses = np.array([state.sums[block, state.slab.start].by_iterate / self.sizes[block] for block in blocks])
            return {"gradient": self._aggregate(state, self.probes[0], 0), "loss": np.asarray(self.aggregator(losses))}
        width = state.slab.stop - state.slab.start
        first, closeness = np.full(width, np.iinfo(np.int64).max), np.zeros(width)
        checks = (check for number in range(len(self.probes)) for check in self._checks(state, number))
        for iterate, (exceeds, nearness) in enumerate(checks):
            first[exceeds & (first > iterate)] = iterate
            np.maximum(closeness, nearness, out=closeness)
        return {"first": first, "closeness": closeness}

    def _checks(self, state: _State, number: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        probe = self.probes[number]
        assert probe.limits is not None
        for iterate, limit in enumerate(probe.limits):
            if probe.basis is not None:
                share = state.votes[number][:, iterate].max(axis=0) / len(probe.blocks)
                yield share >= 0.5, share
            else:
                size = np.abs(self._aggregate(state, probe, iterate))
                yield ~(size <= limit), size / (size + limit + np.finfo(float).tiny)

    def _aggregate(self, state: _State, probe: Probe, iterate: int) -> np.ndarray:
        def mean(block: int, start: int) -> np.ndarray:
            sums = state.sums[block, start].products
            return (probe.coefs[iterate] @ sums[:-1] - sums[-1] if self._linear(probe) else sums[iterate]) / self.sizes[
                block
            ]

        starts = sorted(start for block, start in state.sums if block == probe.blocks[0])
        return np.concatenate(
            [self.aggregator(np.array([mean(block, start) for block in probe.blocks])) for start in starts]
        )

    def _add_sums(self, state: _State, key: tuple[int, int], sums: _Sums) -> None:
        """A median exceeds a limit only if half the blocks do, so a complete block shrinks to its votes."""
        if earlier := state.sums.pop(key, None):
            sums = _Sums(
                earlier.products + sums.products, earlier.by_iterate + sums.by_iterate, earlier.rows + sums.rows
            )
        block, start = key
        number = self._probe_of[block]
        probe = self.probes[number]
        if sums.rows < self.sizes[block] or probe.basis is None:
            state.sums[key] = sums if earlier else replace(sums, products=sums.products.copy())  # frees its batch
            return
        if number not in state.votes:
            shape = 2, len(probe.coefs), state.slab.stop - state.slab.start
            state.votes[number] = np.zeros(shape, np.min_scalar_type(len(probe.blocks)))
        _vote(probe.basis, sums, state.votes[number], start - state.slab.start)

    def _linear(self, probe: Probe) -> bool:
        """With squared loss every iterate's sums follow from those against the active columns and y."""
        return self.family.is_least_squares and len(self.active) + 1 < len(probe.coefs)

    def _weight_count(self, probe: Probe) -> int:
        if probe.basis is not None:
            return probe.basis.shape[1]
        return len(self.active) + 1 if self._linear(probe) else len(probe.coefs)

    def _weights(self, probe: Probe, values: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to multiply these rows of X by, and their sums for each iterate."""
        if probe.basis is None and self._linear(probe):
            return np.vstack([values, y]), np.zeros(0)
        predictions = probe.coefs @ values
        weights = derivatives(self.family, predictions, y)
        if probe.limits is None:
            return weights, np.array([self.family.value(predictions[0], y).sum()])
        if probe.basis is None:
            return weights, np.zeros(0)
        weights = weights / probe.limits[:, None]
        few = probe.basis.T @ weights
        weights -= probe.basis @ few
        sizes = np.abs(probe.basis) @ np.sqrt(np.einsum("ij,ij->i", few, few))
        return few, np.array([sizes**2, np.einsum("ij,ij->i", weights, weights)])

    @cached_property
    def _probe_of(self) -> dict[int, int]:
        return {block: number for number, probe in enumerate(self.probes) for block in probe.blocks}

    def _batches(
        self, labels: np.ndarray, values: np.ndarray, y: np.ndarray, width: int, longest: int
    ) -> Iterator[tuple[Runs, list[tuple[int, np.ndarray, int]]]]:
        """The wanted blocks' rows within a tile, and for each run its block, its sums by iterate and its length."""
        order = np.argsort(labels, kind="stable")
        wanted = (
            (block, index[run])
            for index in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
            if (block := int(labels[index[0]])) in self._probe_of
            for run in cut_every(slice(0, len(index)), longest)
        )
        for number, group in groupby(wanted, lambda run: self._probe_of[run[0]]):
            probe, runs = self.probes[number], list(group)
            for batch in cut_every(
                slice(0, len(runs)), max(BATCH_CELLS // (width * (self._weight_count(probe) + 1)), 1)
            ):
                blocks, indices = zip(*runs[batch], strict=True)
                weights, by_iterate = zip(*(self._weights(probe, values[:, at], y[at]) for at in indices), strict=True)
                counts = list(map(len, indices))
                yield (
                    Runs(np.concatenate(indices), np.cumsum([0, *counts]), np.hstack(weights), probe.basis is not None),
                    list(zip(blocks, by_iterate, counts, strict=True)),
                )


def derivatives(family: Family, predictions: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The loss's derivatives for an (iterates, rows) array. A user's loss is promised two vectors."""
    return family.derivative(predictions.ravel(), np.tile(y, len(predictions))).reshape(predictions.shape)


def _require_finite(tile: np.ndarray, index: np.ndarray, top: int, left: int) -> None:
    if len(bad := np.argwhere(~np.isfinite(tile[index]))):
        row, column = index[bad[0, 0]], bad[0, 1]
        raise bad_value(tile[row, column], top + row, left + column)


def _vote(basis: np.ndarray, sums: _Sums, votes: np.ndarray, start: int) -> None:
    """Add to ``votes`` the columns whose mean in this block may be above each iterate's limit, or below minus it."""
    # By Cauchy and Schwarz, rounding and what the basis misses move a product by at most slack times the column's norm.
    slack = (1 + ROUNDING) * np.sqrt(sums.by_iterate[1]) + ROUNDING * np.sqrt(sums.by_iterate[0])
    terms = sums.products
    np.sqrt(terms[-1], out=terms[-1])
    largest = np.abs(terms).max(axis=1)
    iterates = np.flatnonzero(~(np.abs(basis) @ largest[:-1] + slack * largest[-1] < sums.rows))  # most need no look
    basis, slack = basis.astype(terms.dtype), slack.astype(terms.dtype)
    for across in cut_every(slice(0, terms.shape[1]), max(PIECE_CELLS // max(len(iterates), 1), 1)):
        means, bar = basis[iterates] @ terms[:-1, across], sums.rows - np.outer(slack[iterates], terms[-1, across])
        votes[:, iterates, shifted(across, -start)] += ~(np.array([means, -means]) < bar)
