"""What a fit can ask of X, and answering many fits' requests in one sweep."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dtsright.design.working_set import STAGE
from dtsright.fitting.ranking.scores import FACTS, Scores
from dtsright.matrix.packed import packed_span
from dtsright.matrix.spans import shifted
from dtsright.passes.engine import Engine
from dtsright.passes.predictions import predict

if TYPE_CHECKING:
    from dtsright.fitting.polygenic.slabs import Slabs, Visitor


@dataclass(frozen=True)
class Gather:
    """Answered by the (columns, rows) values, or by nothing if they went straight into the working set."""

    columns: np.ndarray  # sorted
    rows: slice
    packed: bool  # whether they are bytes of calls, of all rows

    @property
    def stored(self) -> slice:
        return packed_span(self.rows) if self.packed else self.rows

    def empty(self, dtype: np.dtype) -> np.ndarray:
        return np.empty((len(self.columns), self.stored.stop - self.stored.start), np.uint8 if self.packed else dtype)

    def fill(self, values: np.ndarray, columns: np.ndarray, group: slice, band: slice, piece: np.ndarray) -> None:
        own, stored = np.searchsorted(columns, self.columns), self.stored
        run = slice(*np.searchsorted(own, [group.start, group.stop]))
        if (shared := slice(max(band.start, stored.start), min(band.stop, stored.stop))).start < shared.stop:
            values[run, shifted(shared, stored.start)] = piece[own[run] - group.start, shifted(shared, band.start)]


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
            by_vector, by_mask = (
                np.cumsum([len(getattr(read, name)) for read in reads])[:-1] for name in ("residuals", "used")
            )
            parts = (np.split(part, by_mask if name == FACTS else by_vector) for name, part in found.items())
            return [dict(zip(found, own, strict=True)) for own in zip(*parts, strict=True)]
        if isinstance(reads[0], Visits):
            results = iter(self.slabs.run([visitor for read in reads for visitor in read.visitors]))
            return [list(islice(results, len(read.visitors))) for read in reads]
        coefs, fills = (np.vstack([getattr(read, name) for read in reads]) for name in ("coefs", "fills"))
        totals, _ = predict(self.engine, np.arange(coefs.shape[1]), coefs, fills)
        return np.split(totals, np.cumsum([len(read.coefs) for read in reads])[:-1])

    @cached_property
    def slabs(self) -> "Slabs":
        from dtsright.fitting.polygenic.slabs import Slabs  # it needs Numba

        return Slabs(self.engine)

    def _gather(self, reads: Sequence[Gather]) -> list[Any]:
        """On a cluster they are futures, so the columns go straight to the workers that asked."""
        engine, columns = self.engine, np.unique(np.concatenate([read.columns for read in reads]))
        request, dtype = (columns, _covering(reads), STAGE, reads[0].packed), engine.matrix.dtype
        if engine.executor.remote and engine.matrix.portable:
            pieces, tasks = engine.gather_on_workers(*request), []
            for read in reads:
                own = [piece for piece in pieces if np.isin(columns[piece[0]], read.columns).any()]
                tasks.append(
                    (
                        partial(_assembled, read, columns, dtype, [piece[:2] for piece in own]),
                        [piece[2] for piece in own],
                    )
                )
            return engine.cluster.submit(tasks)
        answers = [read.empty(dtype) for read in reads]
        for piece in engine.gather(*request):
            for read, values in zip(reads, answers, strict=True):
                read.fill(values, columns, *piece)
        return answers


def _assembled(
    read: Gather, columns: np.ndarray, dtype: np.dtype, places: list[tuple], kept: list[tuple]
) -> np.ndarray:
    values = read.empty(dtype)
    for (group, band), (piece, _) in zip(places, kept, strict=True):
        read.fill(values, columns, group, band, piece)
    return values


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
    return Scores(
        rows,
        used,
        residuals,
        masks,
        by_deviation,
        max(read.count for read in reads),
        reads[0].centre,
        min(read.clear for read in reads),
        tuple(probe for read in reads for probe in read.probes),
        tuple(facts for read in reads for facts in read.known) * all(read.known for read in reads),
    )
