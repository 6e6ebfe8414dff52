"""Time and memory as the rows or the columns grow tenfold, and for a store larger than this machine's memory."""

import ctypes
import gc
import os
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import zarr
from distributed import Client

import dtsright
from benchmarks import measure
from benchmarks.report import SCRATCH, arguments, publish
from dtsright.progress import reporting_to

SHAPES = [((100_000, 100), (1_000_000, 100), (10_000_000, 100)), ((1000, 100_000), (1000, 1_000_000))]


def growth(scratch: str, client: Client) -> list[list]:
    rows = []
    for series in SHAPES:
        before = None
        for samples, features in series:
            store = measure.store(scratch, "scale", samples, features, 5)
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)  # or what the simulation and the earlier fits freed would count
            with measure.peak_memory(lambda: [psutil.Process()]) as peak:
                fit = measure.default_fit(store, client, 1 if samples > 10**6 else 3, warm_up=samples <= 10**6)
            shutil.rmtree(store)
            ratio, before = before and fit.seconds / before, fit.seconds
            rows.append(
                [
                    f"{samples:,} x {features:,}",
                    fit.seconds,
                    ratio,
                    fit.worker_gb,
                    max(peak.values()) / 1e9,
                    fit.passes,
                    fit.error,
                ]
            )
            print(rows[-1], flush=True)
    return rows


def beyond_memory(scratch: str, client: Client) -> list[list]:
    samples = int(1.1 * psutil.virtual_memory().total / 20_000)
    if shutil.disk_usage(scratch).free < 1.2 * samples * 20_000:
        return [["no room on the disk", None, None, None, None, None]]
    store = measure.store(scratch, "huge", samples, 5000)
    try:
        os.sync()
        files = sorted(store.glob("X/c/*/*"))
        evict(files)
        sample = files[:: len(files) // 400]
        seconds, _ = measure.timed(
            lambda: client.gather(client.map(read_files, [sample[::2], sample[1::2]])), 1, warm_up=False
        )
        rate = sum(file.stat().st_size for file in sample) / seconds
        evict(files)
        fit = measure.default_fit(store, client, 1, warm_up=False)
    finally:
        shutil.rmtree(store)
    size = samples * 20_000
    return [
        [
            f"{samples:,} x 5,000, {size / 1e9:.1f} GB",
            fit.seconds,
            fit.passes,
            rate / 1e9,
            fit.seconds / (size / rate),
            fit.worker_gb,
        ]
    ]


def evict(files: list[Path]) -> None:
    for path in files:
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def read_files(files: list[Path]) -> None:
    buffer = bytearray(files[0].stat().st_size)
    for path in files:
        with open(path, "rb", buffering=0) as file:
            file.readinto(buffer)


def small_chunks(scratch: str, client: Client) -> list:
    """Chunks of 4 x 100, written as files, which is much quicker than through Zarr."""
    path, rng = Path(scratch) / "chunks.zarr", np.random.default_rng(0)
    X = rng.standard_normal((40_000, 1000), np.float32)
    array = zarr.create_array(
        path, shape=X.shape, chunks=(4, 100), dtype="<f4", compressors=None, zarr_format=2, overwrite=True
    )
    for i, j in np.ndindex(10_000, 10):
        (path / f"{i}.{j}").write_bytes(X[4 * i : 4 * i + 4, 100 * j : 100 * j + 100].tobytes())
    tasks: set[int] = set()
    with reporting_to(lambda progress: tasks.add(progress.total)):
        seconds, _ = measure.timed(
            lambda: dtsright.TSRightRegressor(client=client).fit(array, X[:, 7] + rng.standard_t(2, len(X))), 1, False
        )
    shutil.rmtree(path)
    return [
        "100,000 chunks of 1.6 kB: most tasks in a sweep, and seconds for the fit",
        f"{max(tasks)} tasks, {seconds:.0f} s",
    ]


def slow_worker(scratch: str, client: Client) -> list:
    """One worker is stopped for four fifths of the time."""
    store, slow, done = (
        measure.store(scratch, "tall", 200_000, 5000),
        measure.worker_processes(client)[0],
        threading.Event(),
    )
    normal = measure.default_fit(store, client, 1)

    def hinder() -> None:
        while not done.wait(0.01):
            slow.suspend()
            time.sleep(0.04)
            slow.resume()

    thread = threading.Thread(target=hinder)
    thread.start()
    try:
        hindered = measure.default_fit(store, client, 3, warm_up=False)
    finally:
        done.set()
        thread.join()
    return [
        "One of two workers at a fifth of its speed: time over that at full speed",
        hindered.seconds / normal.seconds,
    ]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, parts="growth,uneven,disk")
    Path(options.scratch).mkdir(exist_ok=True)
    with measure.cluster(2) as client:
        if "growth" in options.parts:
            header = [
                "X, float32",
                "Seconds",
                "Times the row above",
                "Worker peak GB",
                "Client peak GB",
                "Passes",
                "Error",
            ]
            publish("scale", header, growth(options.scratch, client), options.record)
        if "uneven" in options.parts:
            publish(
                "uneven",
                ["Case", "Result"],
                [slow_worker(options.scratch, client), small_chunks(options.scratch, client)],
                options.record,
            )
        if "disk" in options.parts:
            header = ["X, float32", "Seconds", "Passes", "Disk, GB/s", "Times one read of the store", "Worker peak GB"]
            publish("disk", header, beyond_memory(options.scratch, client), options.record)


if __name__ == "__main__":
    main()
