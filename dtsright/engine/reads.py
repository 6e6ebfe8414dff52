"""What a fit can ask of X, and answering many fits' requests in one sweep."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dtsright.engine.engine import Engine
from dtsright.engine.sweeps.predictions import predict
from dtsright.engine.sweeps.scores import Scores
from dtsright.engine.working_set import STAGE
from dtsright.matrix.spans import shifted

if TYPE_CHECKING:
    from dtsright.engine.slabs import Slabs, Visitor


@dataclass(frozen=True)
class Gather:
    """Answered by the (columns, rows) values, or by nothing if they went straight into the working set."""

    columns: np.ndarray  # sorted
    rows: slice


@dataclass(frozen=True)
class Visits:
    """Answered by each visitor's result of a pass over every window."""

    visitors: tuple["Visitor", ...]


@dataclass(frozen=True)
class Predict:
    """Answered by X @ coefs.T, as (models, rows)."""

    coefs: np.ndarray  # (models, all columns)
    fills: np.ndarray


Read = Gather | Scores | Visits | Predict
Outcome = TypeVar("Outcome")
Reads = Generator[Read, Any, Outcome]
ORDER = (Gather, Scores, Visits, Predict)  # gathers go first, so that fits come back into step for the next ranking


class Reading:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def answer(self, reads: Sequence[Any]) -> list[Any]:
        """All are of one kind."""
        if isinstance(reads[0], Gather):
            return self._gather(reads)
        if isinstance(reads[0], Scores):
            found = self.engine.sweep(_merged(reads), "Ranking the features")
            ends = np.cumsum([len(read.residuals) for read in reads])[:-1]
            return [
                dict(zip(found, parts, strict=True))
                for parts in zip(*(np.split(part, ends) for part in found.values()), strict=True)
            ]
        if isinstance(reads[0], Visits):
            results = iter(self.slabs.run([visitor for read in reads for visitor in read.visitors]))
            return [list(islice(results, len(read.visitors))) for read in reads]
        coefs, fills = (np.vstack([getattr(read, name) for read in reads]) for name in ("coefs", "fills"))
        totals = predict(self.engine, np.arange(coefs.shape[1]), coefs, fills)
        return np.split(totals, np.cumsum([len(read.coefs) for read in reads])[:-1])

    @cached_property
    def slabs(self) -> "Slabs":
        from dtsright.engine.slabs import Slabs  # it needs Numba

        return Slabs(self.engine)

    def _gather(self, reads: Sequence[Gather]) -> list[np.ndarray]:
        columns, rows = np.unique(np.concatenate([read.columns for read in reads])), _covering(reads)
        places = [np.searchsorted(columns, read.columns) for read in reads]
        answers = [
            np.empty((len(read.columns), read.rows.stop - read.rows.start), self.engine.matrix.dtype) for read in reads
        ]
        for group, band, piece in self.engine.gather(columns, rows, STAGE):
            for read, own, values in zip(reads, places, answers, strict=True):
                run = slice(*np.searchsorted(own, [group.start, group.stop]))
                shared = slice(max(band.start, read.rows.start), min(band.stop, read.rows.stop))
                if shared.start < shared.stop:
                    values[run, shifted(shared, read.rows.start)] = piece[
                        own[run] - group.start, shifted(shared, band.start)
                    ]
        return answers


def _covering(reads: Sequence[Gather] | Sequence[Scores]) -> slice:
    return slice(min(read.rows.start for read in reads), max(read.rows.stop for read in reads))


def _merged(reads: Sequence[Scores]) -> Scores:
    if len(reads) == 1:
        return reads[0]
    rows = _covering(reads)
    used, residuals = (
        np.vstack(
            [
                np.pad(getattr(read, name), [(0, 0), (read.rows.start - rows.start, rows.stop - read.rows.stop)])
                for read in reads
            ]
        )
        for name in ("used", "residuals")
    )
    firsts = np.cumsum([0, *(len(read.used) for read in reads)])
    masks = np.concatenate([first + read.masks for first, read in zip(firsts, reads, strict=False)])
    by_deviation = np.concatenate([read.by_deviation for read in reads])
    return Scores(rows, used, residuals, masks, by_deviation, max(read.count for read in reads), reads[0].centre)
