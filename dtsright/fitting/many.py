"""Many responses' fits, which share every read of X. Between reads they work side by side, on threads or on workers."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import attrgetter
from typing import Any

import numpy as np

from dtsright.design.working_set import WorkingSet
from dtsright.execute.executor import Executor
from dtsright.fitting.polygenic import EXACT_CELLS, FEWEST_SLABS
from dtsright.fitting.sparse.screening import batch_size
from dtsright.fitting.workspace import Workspace, run
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import span_of
from dtsright.passes.context import running
from dtsright.passes.engine import Engine
from dtsright.passes.regions import copy_of
from dtsright.passes.requests import Finished, Reads, advance, drive, together
from dtsright.progress import unreported
from dtsright.stats.sample import Sample
from dtsright.stats.stack import Stacked

HELD_SHARE = 0.25  # of the budget: a small X that takes no more is read once, and each fit has it all
ROW_BYTES = 150  # that a fit holds for each row, beside its columns
STATE_SHARE = 0.4  # of the budget, for the fits that are under way; sweeps need the rest
COLUMNS_HELD = 5  # batches, by a typical fit
SAMPLER_COLUMN_BYTES = 150  # and a sampler for each column, or with a Gram matrix of its own, GRAM_BYTES more
GRAM_BYTES = 4 * 128
RANKING_BYTES = 72  # for each column and residual
AHEAD = 16  # whole fits for each thread that are sent off at once


@dataclass(frozen=True)
class ResponseFit:
    sample: Sample
    centred: bool
    fit: Callable[[Workspace], Reads[Any]]
    fixed_terms: Callable[[Any], Stacked] | None = None  # makes the sample's, if it lacks them, from the covariates

    def whole(self, covariates: Any) -> "ResponseFit":
        if self.fixed_terms is None:
            return self
        return replace(self, sample=replace(self.sample, fixed=self.fixed_terms(covariates)), fixed_terms=None)


class _PausedFit:
    """A fit, up to its next request. A generator cannot be pickled, so a copy replays the few answers so far.

    That lets Dask treat it as any other result: move it, spill it, or make it again when its worker dies. The polygenic
    fit's many passes are only one request, as its chain has a state of its own.
    """

    def __init__(self, response: ResponseFit, matrix: MatrixFacts, room: int, answers: tuple = ()) -> None:
        self.response, self.matrix, self.room, self.answers = response, matrix, room, answers
        self.step: Any = None  # what ``advance`` last gave
        self._fit: Reads[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None}

    def __sizeof__(self) -> int:
        fetched = (own[0][1] for own in self.answers[1:] if isinstance(own[0], tuple))
        return sum(values.nbytes for values in fetched) + ROW_BYTES * len(self.response.sample.rows)

    def advanced(self, answers: list[Any] | None) -> "_PausedFit":
        after, sample = (
            _PausedFit(self.response, self.matrix, self.room, (*self.answers, answers)),
            self.response.sample,
        )
        fit, self._fit, pending = self._fit, None, after.answers[-1:]
        if fit is None:
            held = WorkingSet(self.matrix, span_of(sample.rows[[0, -1]]), self.room, self.matrix.stays_packed)
            fit, pending = self.response.fit(Workspace(self.matrix, held, sample, self.response.centred)), after.answers
        try:
            for each in pending:
                after.step, after._fit = advance(fit, each), fit
        except ValueError as error:
            after.step = Finished(error)
        if isinstance(after.step, Finished):
            after.answers = ()
        return after


def group_size(engine: Engine, fits: int, sampled: bool) -> int:
    """How many responses can be under way at once, each with so many ``fits``, which may be ``sampled``."""
    matrix = engine.matrix
    rows, features = matrix.shape
    columns = min(COLUMNS_HELD * batch_size(rows) * fits, features)
    if sampled and rows * features <= EXACT_CELLS:
        columns = features * (1 + fits)
    each = (
        rows * (columns * matrix.dtype.itemsize + ROW_BYTES * fits) + sampled * fits * features * SAMPLER_COLUMN_BYTES
    )
    room = min(engine.budget * engine.executor.workers, engine.local_budget)
    # A ranking must have room for the sums of a whole chunk's columns, and a sampler's task for a slab's Gram matrices.
    in_a_task = fits * max(
        RANKING_BYTES * matrix.chunk_shape[1], sampled * (features // FEWEST_SLABS * GRAM_BYTES + rows * ROW_BYTES)
    )
    return max(
        min(int(STATE_SHARE * room) // each, engine.budget // (4 * engine.executor.threads_per_worker * in_a_task)), 1
    )


def run_many(
    engine: Engine, responses: Iterable[tuple[Hashable, ResponseFit]], at_once: int, covariates: Any
) -> Iterator[tuple[Any, Any]]:
    """Yields each key with its result, or with the error that its data caused."""
    matrix, executor, responses, copy = engine.matrix, engine.executor, iter(responses), None
    covariates, room = executor.share(covariates), engine.budget // executor.threads_per_worker
    is_small = not matrix.is_large and matrix.nbytes <= HELD_SHARE * min(engine.budget, engine.local_budget)
    while group := dict(islice(responses, AHEAD * executor.threads if is_small else at_once)):
        if is_small:
            copy = copy or executor.share(copy_of(engine, np.arange(matrix.shape[1]), "Reading X"))
            # Such fits spend their time in Python, so threads would only hinder each other.
            calls = [(partial(_alone, response, room), [copy, covariates]) for response in group.values()]
            results: Iterable[Any] = (finished.result for finished in executor.run(calls))
        else:
            fits = executor.submit(
                [(partial(_started, each, matrix.facts, room // 2), covariates) for each in group.values()]
            )
            results = drive(engine, together(fits, partial(_advance_all, executor)))
        yield from zip(group, results, strict=True)


def run_all(engine: Engine, responses: Mapping[Any, ResponseFit], at_once: int) -> Iterable[tuple[Any, Any]]:
    """``run_many``, for responses that hold their covariates."""
    if len(responses) > 1 or not engine.matrix.is_large:
        return run_many(engine, responses.items(), at_once, None)
    try:  # a lone one's covariates would only travel to a worker and back
        return [(name, run(engine, each.sample, each.centred, each.fit)) for name, each in responses.items()]
    except ValueError as error:
        return [(name, error) for name in responses]


def _started(response: ResponseFit, matrix: MatrixFacts, room: int, covariates: Any) -> _PausedFit:
    return _PausedFit(response.whole(covariates), matrix, room)


def _advance_all(executor: Executor, fits: list[Any], answers: dict[int, Any]) -> Iterator[Any]:
    moved = executor.submit([(_advanced, [fits[number], own]) for number, own in answers.items()])
    for number, handle in zip(answers, moved, strict=True):
        fits[number] = handle
    return executor.run([(attrgetter("step"), handle) for handle in moved])


def _advanced(inputs: list[Any]) -> _PausedFit:
    return inputs[0].advanced(inputs[1])


def _alone(response: ResponseFit, budget: int, inputs: list[Any]) -> Finished:
    copy, response = inputs[0], response.whole(inputs[1])
    try:
        with unreported(), running(memory_budget=budget), Engine(copy) as engine:
            return Finished(run(engine, response.sample, response.centred, response.fit))
    except ValueError as error:
        return Finished(error)
