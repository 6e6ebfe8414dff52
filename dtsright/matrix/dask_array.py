"""Dask arrays. A task computes the chunks that it needs, one at a time, from its own part of the graph."""

import copy
from typing import Any

import dask
import numpy as np
from dask.optimization import cull
from distributed import futures_of

from dtsright.matrix.base import Matrix
from dtsright.matrix.derived import without_repeats
from dtsright.matrix.spans import chunk_index, cut_at, shifted


class DaskMatrix(Matrix):
    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes() first.")
        array, self.read_cost, self.passes_spent = without_repeats(array)
        self.futures = {future.key: future for future in futures_of(array)}
        (array,) = dask.optimize(array)
        self.name = array.name
        self.dtype = array.dtype
        self.edges = (np.cumsum([0, *array.chunks[0]]), np.cumsum([0, *array.chunks[1]]))
        # Placeholders let culling find which persisted chunks a region depends on.
        self.graph = {**array.__dask_graph__(), **dict.fromkeys(self.futures)}

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        key = self._key(rows, columns)
        graph, _ = cull(self.graph, [key])
        graph.update({name: self.futures[name].result() for name in graph.keys() & self.futures.keys()})
        chunk = dask.get(graph, key)
        if np.ma.isMaskedArray(chunk):
            raise ValueError("X is a masked Dask array. Pass dask.array.ma.filled(X.astype('float32'), numpy.nan).")
        chunk = chunk.toarray() if hasattr(chunk, "toarray") else np.asarray(chunk)
        return chunk[shifted(rows, self.edges[0][key[1]]), shifted(columns, self.edges[1][key[2]])]

    def tags(self) -> None:
        """Its token will not do: it may be new in each process, and stays the same when a store is rewritten."""

    def part(self, rows: slice, columns: slice) -> tuple[Matrix, dict[Any, Any]]:
        keys = [
            self._key(down, across) for down in cut_at(rows, self.edges[0]) for across in cut_at(columns, self.edges[1])
        ]
        part = copy.copy(self)
        part.graph, _ = cull(self.graph, keys)
        part.futures = {}
        return part, {key: self.futures[key] for key in part.graph.keys() & self.futures.keys()}

    def bind(self, inputs: dict[Any, Any]) -> Matrix:
        bound = copy.copy(self)
        bound.graph = {**self.graph, **inputs}
        return bound

    def _key(self, rows: slice, columns: slice) -> tuple[str, int, int]:
        return self.name, chunk_index(self.edges[0], rows.start), chunk_index(self.edges[1], columns.start)
