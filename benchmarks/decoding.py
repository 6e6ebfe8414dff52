"""How many times a polygenic fit on workers decodes a BGEN, with room for it, with too little, and losing a worker."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from distributed import Client, WorkerPlugin

import dtsright
from benchmarks import faults, measure
from benchmarks.cohort import cohort, converted, planted
from benchmarks.report import SCRATCH, arguments, publish
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.passes.engine import READER_CHUNKS


@contextmanager
def counted_decoding(client: Client) -> Iterator[Callable[[], int]]:
    """Gives a function that says how many variants of a BGEN the workers have decoded since it was last called."""

    class Counting(WorkerPlugin):  # local, so that it reaches the workers by value
        name = "counting"

        def setup(self, worker: object) -> None:
            from dtsright.inputs.formats.bgen import BgenMatrix

            def each(matrix: BgenMatrix, columns: object) -> np.ndarray:
                with open(log, "ab") as file:
                    file.write(bytes(len(np.r_[columns])))
                return real(matrix, columns)

            self.real = real = BgenMatrix._each
            BgenMatrix._each = each

        def teardown(self, worker: object) -> None:
            from dtsright.inputs.formats.bgen import BgenMatrix

            BgenMatrix._each = self.real

    def taken() -> int:
        count = log.stat().st_size
        log.write_bytes(b"")
        return count

    with tempfile.TemporaryDirectory() as place:
        (log := Path(place, "decoded")).touch()
        client.register_plugin(Counting())
        yield taken
        client.unregister_worker_plugin(Counting.name)


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH)
    folder, rows = cohort(options.scratch), []
    y = planted(dtsright.open_data(folder / "train.bed").X, 300)
    X = dtsright.open_data(converted(folder, "train.bgen")).X
    for_reading = READER_CHUNKS * as_labelled(X).matrix.chunk_memory  # of a budget, before any slab is kept
    with measure.cluster(2, "4GB") as client, counted_decoding(client) as decoded:

        def fit(client: Client, budget: int | None = None) -> np.ndarray:
            return faults.coefficients(X, y, client, shrinkage="auto", memory_budget=budget)

        expected, moments = faults.undisturbed(fit, client)
        rows.append(["With room", decoded() / X.shape[1], 0.0])
        for name, work in {
            "With room, and one of two workers killed": lambda: faults.disturbed(
                fit, client, "kill one worker", moments // 2
            )[0],
            "With room for about half": lambda: fit(client, for_reading + X.size // 16),
        }.items():
            change = np.abs(work() - expected).max()
            rows.append([name, decoded() / X.shape[1], change])
    publish("decoding", ["Two workers", "Times decoded", "Largest change in a coefficient"], rows, options.record)


if __name__ == "__main__":
    main()
