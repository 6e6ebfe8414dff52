"""A fit makes its own copy of the covariates, so a biobank's wait in a temporary file instead of in memory."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from dtsright.design.spill import Shelf
from dtsright.matrix.labelled import LabelledMatrix

HELD_BYTES = 2**25  # so few stay in memory


class _Shelved(Mapping[str, np.ndarray]):
    def __init__(self, readers: dict[str, Callable[[], np.ndarray]]) -> None:
        self._readers = readers

    def __getitem__(self, name: str) -> np.ndarray:
        return self._readers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


def shelved(data: LabelledMatrix) -> LabelledMatrix:
    if 8 * len(data.covariates) * data.matrix.shape[0] <= HELD_BYTES:
        return data
    shelf = Shelf(0)
    try:
        readers = {
            name: shelf.put(values, values.nbytes * (name in data.covariates and values.dtype != object))
            for name, values in data.annotations.items()
        }
    except OSError:  # there is no room for the file
        return data
    return replace(data, annotations=_Shelved(readers))  # type: ignore[arg-type]
