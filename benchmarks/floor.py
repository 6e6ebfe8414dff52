"""The floor: map each chunk file and multiply it by one vector, with no checks and nothing else."""

import mmap
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from distributed import Client


@cache
def _int8_product() -> Any:
    import numba  # NumPy would have to widen the chunk first, which is slower

    @numba.njit(nogil=True, fastmath=True)
    def product(vector: np.ndarray, chunk: np.ndarray) -> np.ndarray:
        total = np.zeros(chunk.shape[1], np.float32)
        for i in range(0, len(chunk) - 3, 4):
            a, b, c, d = chunk[i], chunk[i + 1], chunk[i + 2], chunk[i + 3]
            p, q, r, s = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
            for j in range(len(total)):
                total[j] += np.float32(a[j]) * p + np.float32(b[j]) * q + np.float32(c[j]) * r + np.float32(d[j]) * s
        return total

    return product


def _multiply(files: list[Path], dtype: np.dtype, shape: tuple[int, int]) -> None:
    vector = np.ones(shape[0], np.float32)
    product = _int8_product() if dtype == np.int8 else np.matmul
    for path in files:
        with open(path, "rb") as file:
            product(vector, np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)))


def bare_sweep(store: Path, client: Client) -> None:
    array = zarr.open_array(store / "X", mode="r")
    files, workers = sorted(store.glob("X/c/*/*")), list(client.nthreads())
    tasks = [
        client.submit(_multiply, files[number :: len(workers)], array.dtype, array.chunks, workers=worker, pure=False)
        for number, worker in enumerate(workers)
    ]
    client.gather(tasks)
