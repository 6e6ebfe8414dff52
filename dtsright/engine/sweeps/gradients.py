"""The sweep behind Algorithm 1: per-block gradient means, aggregated or checked against a limit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from dtsright.engine.tasks import Arrays, Reader, bad_value
from dtsright.matrix.spans import cut_every, shifted
from dtsright.matrix.values import as_float
from dtsright.stats.aggregators import Aggregator, median
from dtsright.stats.losses import SQUARED, Loss

PIECE_ROWS = 128
PIECE_CELLS = 2**15  # a piece is widened to float64 only once it is small enough for the cache


@dataclass(frozen=True)
class Probe:
    """The gradient on one batch, at one or more iterates."""

    blocks: range
    coefs: np.ndarray  # (iterates, active columns)
    limits: np.ndarray | None = None  # per iterate; given these, report only which columns exceed them


@dataclass
class _Sums:
    """Of one block, over the columns of one chunk."""

    products: np.ndarray  # (products, columns)
    loss: float = 0.0
    rows: int = 0


@dataclass
class _State:
    slab: slice
    sums: dict[tuple[int, int], _Sums] = field(default_factory=dict)  # by block and first column
    votes: dict[int, np.ndarray] = field(default_factory=dict)  # by probe: (above or below, iterates, columns)


@dataclass(frozen=True)
class BlockGradients:
    """Either one probe without limits, giving ``gradient`` and ``loss``, or probes with limits.

    The latter give, per column, ``first``: the first iterate, counted through all probes, at which the size of the
    aggregate may exceed the limit; and ``closeness``, which ranks the columns by how near they came.
    """

    probes: tuple[Probe, ...]
    loss: Loss
    aggregator: Aggregator
    sizes: np.ndarray  # of every block
    active: np.ndarray  # the columns that have a coefficient
    rows: slice
    block: np.ndarray  # this and the rest have one entry for each of ``rows``
    y: np.ndarray
    values: np.ndarray | None  # (active, rows); None where every chunk spans all columns, and so holds them

    @property
    def column_bytes(self) -> int:
        scattered = (np.diff(self.block) < 0).any()
        sums = [8 * self._products(probe) for probe in self.probes]
        votes = sum(2 * len(probe.coefs) for probe in self.probes)
        if not scattered and self._votes(self.probes[0]):
            return votes + 2 * max(sums)  # only the blocks at either end of a task's rows are incomplete
        return votes + sum((size + 16) * len(probe.blocks) for size, probe in zip(sums, self.probes, strict=True))

    def for_rows(self, rows: slice) -> Self:
        own = shifted(rows, self.rows.start)
        values = None if self.values is None else self.values[:, own]
        return replace(self, rows=rows, block=self.block[own], y=self.y[own], values=values)

    def start(self, slab: slice) -> _State:
        return _State(slab)

    def add(self, state: _State, reader: Reader, rows: slice) -> None:
        own = shifted(rows, self.rows.start)
        if self.values is None:
            whole = reader.read(rows, slice(0, reader.matrix.shape[1]))
            values, tiles = whole[:, self.active].T, [(state.slab, whole[:, state.slab])]
        else:
            values, tiles = self.values[:, own], reader.tiles(rows, state.slab)  # type: ignore[assignment]
        members = list(self._members(self.block[own]))
        y = self.y[own]
        for columns, tile in tiles:
            for block, index in members:
                probe = self.probes[self._probe_of[block]]
                weights = self._weights(probe, values[:, index], y[index])
                key = block, columns.start
                if key not in state.sums:
                    state.sums[key] = _Sums(np.zeros((len(weights), tile.shape[1])))
                sums = state.sums[key]
                for across in cut_every(slice(0, tile.shape[1]), max(PIECE_CELLS // max(weights.shape), 1)):
                    piece = as_float(tile[index, across], reader.matrix.missing)
                    if not np.isfinite(piece).all():
                        row, column = np.argwhere(~np.isfinite(piece))[0]
                        raise bad_value(
                            piece[row, column], rows.start + index[row], columns.start + across.start + column
                        )
                    sums.products[:, across] += weights @ piece
                if probe.limits is None:
                    value = self.loss.value
                    sums.loss += value(probe.coefs[0] @ values[:, index], y[index]).sum() if value else np.nan
                sums.rows += len(index)
                self._vote_if_complete(state, key)

    def merge(self, state: _State, later: _State) -> None:
        for number, votes in later.votes.items():
            state.votes[number] = state.votes.get(number, 0) + votes
        while later.sums:
            key, sums = later.sums.popitem()
            if earlier := state.sums.get(key):
                sums.products += earlier.products
                sums.loss += earlier.loss
                sums.rows += earlier.rows
            state.sums[key] = sums
            self._vote_if_complete(state, key)

    def finish(self, state: _State) -> Arrays:
        if self.probes[0].limits is None:
            blocks = self.probes[0].blocks
            losses = np.array([[state.sums[block, state.slab.start].loss / self.sizes[block]] for block in blocks])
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
            if self._votes(probe):
                share = state.votes[number][:, iterate].max(axis=0) / len(probe.blocks)
                yield share >= 0.5, share
            else:
                size = np.abs(self._aggregate(state, probe, iterate))
                yield ~(size <= limit), size / (size + limit + np.finfo(float).tiny)

    def _aggregate(self, state: _State, probe: Probe, iterate: int) -> np.ndarray:
        parts = []
        for start in sorted(start for block, start in state.sums if block == probe.blocks[0]):
            means = [self._means(probe, state.sums[block, start].products, block, iterate) for block in probe.blocks]
            parts.append(self.aggregator(np.array(means)))
        return np.concatenate(parts)

    def _vote_if_complete(self, state: _State, key: tuple[int, int]) -> None:
        """A median exceeds a limit only if half the blocks do, so a complete block shrinks to its votes."""
        block, start = key
        number = self._probe_of[block]
        probe = self.probes[number]
        if state.sums[key].rows < self.sizes[block] or not self._votes(probe):
            return
        assert probe.limits is not None
        products = state.sums.pop(key).products
        if number not in state.votes:
            shape = 2, len(probe.coefs), state.slab.stop - state.slab.start
            state.votes[number] = np.zeros(shape, np.min_scalar_type(len(probe.blocks)))
        above, below = state.votes[number][:, :, start - state.slab.start :]
        for across in cut_every(slice(0, products.shape[1]), max(PIECE_CELLS // len(probe.coefs), 1)):
            means = self._means(probe, products[:, across], block, slice(None))
            above[:, across] += means > probe.limits[:, None]
            below[:, across] += means < -probe.limits[:, None]

    def _votes(self, probe: Probe) -> bool:
        return probe.limits is not None and self.aggregator is median

    def _linear(self, probe: Probe) -> bool:
        """With squared loss every iterate's sums follow from those against the active columns and y."""
        return self.loss == SQUARED and len(self.active) + 1 < len(probe.coefs)

    def _products(self, probe: Probe) -> int:
        return len(self.active) + 1 if self._linear(probe) else len(probe.coefs)

    def _weights(self, probe: Probe, values: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self._linear(probe):
            return np.vstack([values, y])
        predictions = probe.coefs @ values
        return self.loss.derivative(predictions.ravel(), np.tile(y, len(predictions))).reshape(predictions.shape)

    def _means(self, probe: Probe, sums: np.ndarray, block: int, iterates: int | slice) -> np.ndarray:
        totals = probe.coefs[iterates] @ sums[:-1] - sums[-1] if self._linear(probe) else sums[iterates]
        return totals / self.sizes[block]

    @cached_property
    def _probe_of(self) -> dict[int, int]:
        return {block: number for number, probe in enumerate(self.probes) for block in probe.blocks}

    def _members(self, labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each wanted block's rows within a tile, a piece at a time."""
        order = np.argsort(labels, kind="stable")
        for index in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            if (block := int(labels[index[0]])) in self._probe_of:
                yield from ((block, index[piece]) for piece in cut_every(slice(0, len(index)), PIECE_ROWS))
