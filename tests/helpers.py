"""Data and stores for the tests."""

import os
from pathlib import Path

import numpy as np
import pytest
import zarr
from zarr.storage import LocalStore, WrapperStore


def heavy_tailed(n=600, p=300, size=2.0, true=5, seed=0, logistic=False, dtype=np.float64):
    """t(2.5) rows and t(1.5) noise. The true features are spread over the columns."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, p)) / np.sqrt(rng.chisquare(2.5, (n, 1)) / 2.5)).astype(dtype)
    coef = np.zeros(p)
    coef[np.linspace(1, p - 2, true).astype(int)] = size * (-1.0) ** np.arange(true)
    signal = X @ coef
    y = (rng.logistic(size=n) < signal).astype(float) if logistic else signal + rng.standard_t(1.5, n)
    return X, y, coef


def as_zarr(path, X, chunks, **options):
    array = zarr.create_array(str(path), shape=X.shape, dtype=X.dtype, chunks=chunks, **options)
    array[:] = X
    return zarr.open_array(str(path), mode="r")


class CountingStore(WrapperStore):
    """Appends the size of every read to a file, so that reads in worker processes count too."""

    def __init__(self, store, log=None):
        super().__init__(store)
        self.log = log

    async def get(self, key, prototype, byte_range=None):
        value = await super().get(key, prototype, byte_range)
        if value is not None and self.log and not key.endswith(".json"):
            with open(self.log, "a") as file:
                file.write(f"{len(value)}\n")
        return value


def counted(path, X, chunks):
    """X as an uncompressed Zarr array, and a function that gives the passes read from its store since last asked."""
    as_zarr(path, X, chunks, compressors=None)
    log = Path(f"{path}.log")

    def passes():
        total = sum(map(int, log.read_text().split()))
        log.write_text("")
        return total / X.nbytes

    return zarr.open_array(CountingStore(LocalStore(path, read_only=True), log), mode="r"), passes


def real_data(name):
    path = Path(os.environ.get("DTSRIGHT_DATA", "")) / name
    if not os.environ.get("DTSRIGHT_DATA") or not path.exists():
        pytest.skip(f"set DTSRIGHT_DATA to a folder that holds {name}")
    return path
