"""Peak memory of `dtsright convert` on a 2 GB text table, with samples in rows and in columns."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil

from benchmarks import measure
from benchmarks.report import SCRATCH, arguments, publish

ROWS, COLUMNS = 20_000, 8400


def write_table(path: Path) -> None:
    rng = np.random.default_rng(0)
    lines = [",".join(f"{value:.9f}" for value in rng.lognormal(size=COLUMNS)) for _ in range(100)]
    with open(path, "w") as file:
        file.write(",".join(["id", *(f"c{column}" for column in range(COLUMNS))]) + "\n")
        file.writelines(f"r{row},{lines[row % 100]}\n" for row in range(ROWS))


def convert(table: Path, samples_in: str) -> list:
    store = table.with_suffix(".zarr")
    command = [sys.executable, "-m", "dtsright", "convert", table, store, "--samples-in", samples_in]
    with psutil.Popen(command, stderr=subprocess.DEVNULL) as process, measure.peak_memory(lambda: [process]) as peak:
        seconds, status = measure.timed(process.wait, 1, warm_up=False)
    if status:
        raise RuntimeError(f"dtsright convert ended with {status}")
    shutil.rmtree(store)
    return [samples_in, table.stat().st_size / 1e9, seconds, peak[process.pid] / 1e9]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH)
    table = Path(options.scratch) / "table.csv"
    table.parent.mkdir(exist_ok=True)
    write_table(table)
    rows = [convert(table, samples_in) for samples_in in ("rows", "columns")]
    table.unlink()
    publish("convert", ["Samples in", "Text, GB", "Seconds", "Peak GB"], rows, options.record)


if __name__ == "__main__":
    main()
