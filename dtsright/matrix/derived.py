"""Dask arrays whose chunks share work, which computing them one at a time would repeat."""

import math
from graphlib import TopologicalSorter
from typing import Any

import dask
import dask.array as da
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from distributed import futures_of

from dtsright.machine import free_memory
from dtsright.messages import logger

SMALL_SHARE, MOST_SMALL_CELLS = 1 / 8, 2**24  # of X's cells: a column's mean, or a few components
WASTEFUL = 2  # times its inputs that reading X chunk by chunk may cost
PERSISTED_SHARE = 1 / 4  # of the free memory


def without_repeats(array: da.Array) -> tuple[da.Array, float, float]:
    """The same values; how many times its inputs are read for one pass over it; and the passes that this took."""
    array, passes = _with_reductions_made(array)
    if (cost := _read_cost(array)) <= WASTEFUL:
        return array, cost, passes
    if array.nbytes <= PERSISTED_SHARE * free_memory():
        return array.persist(scheduler=_scheduler(array)), 1.0, passes + 1
    logger.warning(
        "Each chunk of X needs several chunks of its source, as after a rechunk or a shuffle, so a pass reads that "
        "about %.0f times. Write X with to_zarr, and pass the store.",
        cost,
    )
    return array, cost, passes


def _scheduler(array: da.Array) -> Any:
    return next((future.client for future in futures_of(array)), None)


def _cells(graph: HighLevelGraph) -> dict[str, float]:
    """The number of cells in each layer that says its shape."""
    about = {name: layer.collection_annotations or {} for name, layer in graph.layers.items()}
    return {name: math.prod(own["shape"]) for name, own in about.items() if "shape" in own}


def _with_reductions_made(array: da.Array) -> tuple[da.Array, int]:
    """A reduction is a small layer between large ones. Those that need none of the others are made in one pass."""
    passes, limit = 0, min(SMALL_SHARE * array.size, MOST_SMALL_CELLS)
    while True:
        graph = array.__dask_graph__()
        cells, needs = _cells(graph), graph.dependencies
        large = {name for name, size in cells.items() if size > limit} | {array.name}
        used = {name for user in large for name in needs[user] if name in cells and name not in large}
        after_large: set[str] = set()
        after_reduction: set[str] = set()
        ready = []
        for name in TopologicalSorter(needs).static_order():
            if name in large or needs[name] & after_large:
                after_large.add(name)
            if needs[name] & after_reduction:
                after_reduction.add(name)
            elif name in used and name in after_large:
                after_reduction.add(name)
                ready.append(name)
        if not ready:
            return array, passes
        keys = {name: list(graph.layers[name].get_output_keys()) for name in ready}
        wanted = {name: [Delayed(key, graph, layer=name) for key in own] for name, own in keys.items()}
        (values,) = dask.compute(wanted, scheduler=_scheduler(array))
        made = {name: dict(zip(own, values[name], strict=True)) for name, own in keys.items()}
        graph = HighLevelGraph({**graph.layers, **made}, {**needs, **{name: set() for name in made}})
        array = da.Array(graph.cull_layers([array.name]), array.name, array.chunks, dtype=array.dtype)
        passes += 1


def _read_cost(array: da.Array) -> float:
    """How many times a pass reads the inputs, going by the share of each that the middle chunk needs."""
    graph = array.__dask_graph__()
    inputs = [name for name, size in _cells(graph).items() if size >= array.size / 2 and name != array.name]
    if not inputs:
        return 1.0
    needed = graph.cull({(array.name, *(count // 2 for count in array.numblocks))}).get_all_external_keys()
    own = (graph.layers[name].get_output_keys() for name in inputs)
    return max(1.0, *(array.npartitions * len(needed & keys) / len(keys) for keys in own))
