"""The request for more columns in a working set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtsright.design.working_set import STAGE, SpillingSet
from dtsright.matrix.spans import shifted
from dtsright.passes.engine import Engine
from dtsright.passes.regions import Gather
from dtsright.passes.requests import Request, by_owner


@dataclass(frozen=True)
class Fetch(Request):
    """Answered by all the columns that its owner's fits asked for, with their values, unless the set has read those."""

    owner: object  # stands for a working set; it is the set, if that reads its own columns
    columns: np.ndarray
    rows: slice
    packed: bool
    order = 0

    @classmethod
    def answer(cls, engine: Engine, requests: Sequence["Fetch"]) -> list[Any]:
        wanted = {owner: _covering(own) for owner, own in by_owner(requests).items()}
        whole = _covering(list(wanted.values()))
        if isinstance(owner := requests[0].owner, SpillingSet):
            owner.add(whole.columns)
            return [(whole.columns, None)] * len(requests)
        parts, dtype = list(wanted.values()), engine.matrix.dtype
        if engine.executor.remote and engine.matrix.portable:  # then the columns go straight to the workers that asked
            whole.stays = True
            pieces, calls = list(whole.on(engine)), []
            for part in parts:
                own = [piece for piece in pieces if np.isin(whole.columns[piece[0]], part.columns).any()]
                calls.append((partial(_from_futures, whole.columns, part, dtype), own))
            found = engine.executor.submit(calls)
        else:
            found = _dealt_out(
                whole.columns, parts, dtype, ((g, b, piece["values"]) for g, b, piece in whole.on(engine))
            )
        answers = dict(zip(wanted, found, strict=True))
        return [answers[request.owner] for request in requests]


def _covering(parts: Sequence[Fetch] | Sequence[Gather]) -> Gather:
    rows = slice(min(part.rows.start for part in parts), max(part.rows.stop for part in parts))
    return Gather(STAGE, np.unique(np.concatenate([part.columns for part in parts])), rows, parts[0].packed)


def _dealt_out(columns: np.ndarray, parts: list[Gather], dtype: np.dtype, pieces: Iterable[tuple]) -> list[Any]:
    """Each part's columns and values, from the pieces of a gather of all their ``columns``."""
    arrays = [part.empty(dtype) for part in parts]
    for group, band, piece in pieces:
        for part, array in zip(parts, arrays, strict=True):
            own, stored = np.searchsorted(columns, part.columns), part.stored
            run = slice(*np.searchsorted(own, [group.start, group.stop]))
            if (shared := slice(max(band.start, stored.start), min(band.stop, stored.stop))).start < shared.stop:
                array[run, shifted(shared, stored.start)] = piece[own[run] - group.start, shifted(shared, band.start)]
    return [(part.columns, array) for part, array in zip(parts, arrays, strict=True)]


def _from_futures(columns: np.ndarray, part: Gather, dtype: np.dtype, pieces: list[tuple]) -> Any:
    return _dealt_out(columns, [part], dtype, ((group, band, piece["values"][0]) for group, band, piece in pieces))[0]
