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

APART_BYTES = 2**18  # larger arrays travel beside the pickle, which spares several copies


@dataclass(frozen=True, repr=False, eq=False)
class Sealed:
    pickled: bytes
    buffers: list[np.ndarray]

    def opened(self, inputs: Sequence[Any] = ()) -> Any:
        """``inputs`` are the results of its futures."""
        return _Unpickler(self, inputs).load()

    def __sizeof__(self) -> int:
        return len(self.pickled) + sum(buffer.nbytes for buffer in self.buffers)


def seal(value: Any) -> tuple[Sealed, list[Any]]:
    """And the futures that are within it."""
    file, buffers = io.BytesIO(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (small := buffer.raw().nbytes < APART_BYTES):
            buffers.append(np.frombuffer(buffer.raw(), np.uint8))
        return small

    pickler = _Pickler(file, 5, stays_inside)
    pickler.futures = []
    pickler.dump(value)
    return Sealed(file.getvalue(), buffers), pickler.futures


class _Pickler(cloudpickle.Pickler):
    futures: list[Any]

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, Future):
            return super().reducer_override(item)
        self.futures.append(item)
        return _input, (len(self.futures) - 1,)


def _input(number: int) -> Any:
    """Stands in a pickle for a future."""
    raise pickle.UnpicklingError("A sealed value must be opened with its inputs.")


class _Unpickler(pickle.Unpickler):
    def __init__(self, sealed: Sealed, inputs: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(sealed.pickled), buffers=sealed.buffers)
        self.inputs = inputs

    def find_class(self, module: str, name: str) -> Any:
        return self.inputs.__getitem__ if (module, name) == (__name__, "_input") else super().find_class(module, name)
