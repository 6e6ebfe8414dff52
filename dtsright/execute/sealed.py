"""Values that pass through the scheduler unopened.

Dask would unpickle each task there, measure it and pickle it again, which costs more than scheduling it.
"""

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from distributed import Future

from dtsright.matrix.dask_array import DaskMatrix

APART_BYTES = 2**18  # larger arrays travel beside the pickle, which spares several copies


@dataclass(frozen=True, repr=False, eq=False)
class Sealed:
    pickled: bytes
    buffers: list[np.ndarray]
    arrays: list[DaskMatrix]  # left to Dask, which can send sources that pickle cannot, such as HDF5's

    def opened(self, inputs: Sequence[Any] = ()) -> Any:
        """``inputs`` are the results of its futures."""
        return _Unpickler(self, inputs).load()

    def __sizeof__(self) -> int:
        return len(self.pickled) + sum(buffer.nbytes for buffer in self.buffers)


def seal(value: Any) -> tuple[Sealed, list[Any]]:
    """Gives the sealed value, and the futures that are within it."""
    file, buffers = io.BytesIO(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (small := buffer.raw().nbytes < APART_BYTES):
            buffers.append(np.frombuffer(buffer.raw(), np.uint8))
        return small

    pickler = _Pickler(file, 5, stays_inside)
    pickler.futures, pickler.arrays = [], []
    pickler.dump(value)
    return Sealed(file.getvalue(), buffers, pickler.arrays), pickler.futures


class _Pickler(cloudpickle.Pickler):
    futures: list[Any]
    arrays: list[DaskMatrix]

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, Future | DaskMatrix):
            return super().reducer_override(item)
        others = self.futures if (is_future := isinstance(item, Future)) else self.arrays
        others.append(item)
        return _left_out, (is_future, len(others) - 1)


def _left_out(is_future: bool, number: int) -> Any:
    """Stands in a pickle for a future or a Dask array."""
    raise pickle.UnpicklingError("Only Sealed.opened can read this.")


class _Unpickler(pickle.Unpickler):
    def __init__(self, sealed: Sealed, inputs: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(sealed.pickled), buffers=sealed.buffers)
        self.inputs, self.arrays = inputs, sealed.arrays

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) != (__name__, _left_out.__name__):
            return super().find_class(module, name)
        inputs, arrays = self.inputs, self.arrays  # and not self, as a cycle would keep the inputs in memory
        return lambda is_future, number: (inputs if is_future else arrays)[number]
