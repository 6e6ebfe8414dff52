"""The formulas of docs/sizing.md against what one ranking sweep really reads, sends and submits."""

import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

import dtsright
from benchmarks import measure
from benchmarks.report import SCRATCH, arguments, publish
from dtsright.engine.engine import Engine
from dtsright.inputs.arrays import as_labelled

CANDIDATES = 512


def formulas(n: int, p: int, size: int, height: int, width: int, threads: int) -> list[int]:
    """Tasks, bytes to the workers and bytes back, for X of ``size`` bytes."""
    across, down = -(-p // width), -(-n // height)
    tasks = threads * int(np.clip(size // (threads * 2**27), 1, 4))
    if across >= tasks:
        return [tasks, tasks * 5 * n + 10 * across * down, tasks * 32 * CANDIDATES + 20 * across * down]
    return [tasks, 5 * n, tasks * 80 * p + 20 * across * down]


def counts(matrix: Any, client: Any) -> list[int]:
    """Bytes read, then as ``formulas``. Sizes are those of the pickled tasks and results."""
    n, totals = matrix.shape[0], [0, 0, 0]
    with Engine(matrix, client) as engine:
        run = engine.executor.run

        def counting(tasks: list, lanes: int) -> Iterator[Any]:
            totals[0] += len(tasks)
            totals[1] += sum(len(pickle.dumps(task)) for task in tasks)
            for result in run(tasks, lanes):
                totals[2] += len(pickle.dumps(result))
                yield result

        engine.executor.run = counting
        engine.sweep(
            measure.ranking(np.sin(np.arange(n)), CANDIDATES),
            "",
        )
    return [engine.bytes_read, *totals]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH)
    stores = (
        measure.store(options.scratch, "tall", 200_000, 5000),
        measure.store(options.scratch, "wide", 20_000, 200_000, 20, genotypes=True),
    )
    rows = []
    with measure.cluster(1) as client:
        for workers in (1, 2, 4, 8):
            client.cluster.scale(workers)
            client.wait_for_workers(workers)
            for store in stores:
                matrix = as_labelled(dtsright.open_data(store).X).matrix
                (read, tasks, out, back), predicted = (
                    counts(matrix, client),
                    formulas(*matrix.shape, matrix.nbytes, *matrix.chunk_shape, workers),
                )
                pairs = [f"{read / 1e9:g} / {matrix.nbytes / 1e9:g}", f"{tasks} / {predicted[0]}"]
                rows.append(
                    [
                        store.stem,
                        workers,
                        *pairs,
                        *(f"{a / 1e6:.2f} / {b / 1e6:.2f}" for a, b in zip((out, back), predicted[1:], strict=True)),
                    ]
                )
    publish(
        "sizing", ["Store", "Workers", "GB read", "Tasks", "MB to the workers", "MB back"], sorted(rows), options.record
    )


if __name__ == "__main__":
    main()
