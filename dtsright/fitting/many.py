"""Many responses' fits, which share every read of X. Between reads they work side by side, on threads or on workers."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from dtsright.design.working_set import HeldSet
from dtsright.execute.process import tuned_process
from dtsright.extras import is_a
from dtsright.fitting.workspace import Workspace, run
from dtsright.matrix.base import MatrixFacts
from dtsright.matrix.spans import span_of
from dtsright.passes.engine import Engine
from dtsright.passes.reads import ORDER, Read, Reading, Reads
from dtsright.progress import unreported
from dtsright.stats.sample import Sample

HELD_SHARE = 0.25  # of the budget: a small X that takes no more is read once, and each fit has it all
ROW_BYTES = 150  # that a fit holds for each row, beside its columns
AHEAD = 16  # whole fits for each thread that are sent off at once


@dataclass(frozen=True)
class ResponseFit:
    sample: Sample
    centred: bool
    fit: Callable[[Workspace], Reads[Any]]
    fixed_terms: Callable[[Any], np.ndarray] | None = (
        None  # makes the sample's, which it then lacks, from the covariates
    )

    def whole(self, covariates: Any) -> "ResponseFit":
        if self.fixed_terms is None:
            return self
        return replace(self, sample=replace(self.sample, fixed=self.fixed_terms(covariates)), fixed_terms=None)


class _Run:
    """A fit, up to its next read. It is deterministic, so wherever a copy lands, it replays the answers so far.

    That lets Dask treat it as any other result: move it, spill it, or make it again when its worker dies.
    """

    def __init__(self, response: ResponseFit, matrix: MatrixFacts, room: int, answers: tuple = ()) -> None:
        self.response, self.matrix, self.room, self.answers = response, matrix, room, answers
        self.asked: Any = None  # a read; or, when it is over, a list that holds the result; or an error
        self._reads: Reads[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reads": None}

    def __sizeof__(self) -> int:
        return sum(getattr(answer, "nbytes", 0) for answer in self.answers) + ROW_BYTES * len(self.response.sample.rows)

    def advanced(self, answer: Any) -> "_Run":
        after, sample = _Run(self.response, self.matrix, self.room, (*self.answers, answer)), self.response.sample
        reads, self._reads, pending = self._reads, None, after.answers[-1:]
        if reads is None:
            held = HeldSet(self.matrix, span_of(sample.rows[[0, -1]]), self.room, 1, self.matrix.stays_packed)
            reads, pending = (
                self.response.fit(Workspace(self.matrix, held, sample, self.response.centred)),
                after.answers,
            )
        try:
            with tuned_process(), np.errstate(all="ignore"):
                for each in pending:
                    after.asked = reads.send(each)
            after._reads = reads
        except StopIteration as stop:
            after.asked = [stop.value]
        except ValueError as error:
            after.asked = error
        return after


def run_many(
    engine: Engine, responses: Iterable[tuple[Hashable, ResponseFit]], together: int, covariates: Any
) -> Iterator[tuple[Any, Any]]:
    """Yields each key with its result, or with the error that its data caused, as they finish."""
    matrix, responses = engine.matrix, iter(responses)
    covariates = engine.executor.share(covariates)
    if not matrix.is_large and matrix.nbytes <= HELD_SHARE * min(engine.budget, engine.local_budget):
        yield from _each_alone(engine, responses, covariates)
        return
    reading = Reading(engine)
    while group := dict(islice(responses, together)):
        yield from _side_by_side(engine, reading, group, covariates)
        if "slabs" in vars(reading):
            reading.slabs.forget()


def _side_by_side(
    engine: Engine, reading: Reading, group: dict[Hashable, ResponseFit], covariates: Any
) -> Iterator[tuple[Any, Any]]:
    executor, room = engine.executor, engine.budget // (2 * engine.executor.threads_per_worker)
    starts = [(partial(_started, response, engine.matrix.facts, room), covariates) for response in group.values()]
    runs = dict(zip(group, engine.cluster.submit(starts) if executor.remote else executor.run(starts, 1), strict=True))
    answers: dict[Hashable, Any] = dict.fromkeys(group)
    asked: dict[Hashable, Read] = {}
    while answers:
        tasks = [
            (partial(_advanced, answer), [runs[key]])
            if not is_a(answer, "distributed", "Future")
            else (_advanced_by_future, [runs[key], answer])
            for key, answer in answers.items()
        ]
        if executor.remote:
            moved = engine.cluster.submit(tasks)
            latest: Iterable[Any] = engine.cluster.run([(_asked, future) for future in moved])
        else:
            with ThreadPoolExecutor(executor.threads, "dtsright") as pool:  # all are kept, so none need wait its turn
                moved = list(pool.map(lambda task: task[0](task[1]), tasks))
            latest = map(_asked, moved)
        runs.update(zip(answers, moved, strict=True))
        for key, (step,) in zip(list(answers), latest, strict=True):
            asked[key] = step
            if isinstance(step, list | ValueError):
                del asked[key], runs[key]
                yield key, step[0] if isinstance(step, list) else step
        kind = next((kind for kind in ORDER if kind in map(type, asked.values())), None)
        waiting = [key for key, read in asked.items() if type(read) is kind]
        answers = dict(zip(waiting, reading.answer([asked[key] for key in waiting]), strict=True)) if waiting else {}


def _started(response: ResponseFit, matrix: MatrixFacts, room: int, covariates: Any) -> _Run:
    return _Run(response.whole(covariates), matrix, room)


def _advanced(answer: Any, inputs: list[Any]) -> _Run:
    return inputs[0].advanced(answer)


def _advanced_by_future(inputs: list[Any]) -> _Run:
    return inputs[0].advanced(inputs[1])


def _asked(latest: _Run) -> tuple[Any]:
    return (latest.asked,)  # a bare error would be taken for the task's own


def _each_alone(
    engine: Engine, responses: Iterator[tuple[Hashable, ResponseFit]], covariates: Any
) -> Iterator[tuple[Any, Any]]:
    executor, held = engine.executor, None
    while group := dict(islice(responses, AHEAD * executor.threads)):
        if held is None:
            held = engine.copy_of(np.arange(engine.matrix.shape[1]), "Reading X")
            held = executor.share(held)
        tasks = [
            (partial(_alone, response, engine.budget // executor.threads_per_worker), [held, covariates])
            for response in group.values()
        ]
        # Such fits spend their time in Python, so threads would only hinder each other.
        yield from ((key, result) for key, (result,) in zip(group, executor.run(tasks, 1), strict=True))


def _alone(response: ResponseFit, budget: int, inputs: list[Any]) -> tuple[Any]:
    held, response = inputs[0], response.whole(inputs[1])
    try:
        with unreported(), Engine(held, memory_budget=budget, here=True) as engine:
            return (run(engine, response.sample, response.centred, response.fit),)
    except ValueError as error:
        return (error,)
