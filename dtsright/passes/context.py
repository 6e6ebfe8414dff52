"""What the passes of one command or one fit have in common, however many matrices and engines they involve."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dtsright.arguments import DaskClient, Size
from dtsright.execute.executor import Executor
from dtsright.files import StrPath
from dtsright.matrix.remembered import DecodedChunks
from dtsright.messages import logger
from dtsright.passes.kept_slabs import KeptSlabs


@dataclass
class Decoded:
    """The genotypes that need not be read again."""

    chunks: DecodedChunks = field(default_factory=DecodedChunks)  # in this process
    slabs: KeptSlabs | None = None  # on workers. A later matrix's take their place.


@dataclass(frozen=True)
class Context:
    client: DaskClient = None
    memory_budget: Size = None
    checkpoint: StrPath | None = None
    decoded: Decoded = field(default_factory=Decoded)
    counts: WeakKeyDictionary[Any, dict[str, np.ndarray]] = field(default_factory=WeakKeyDictionary)  # see counts.py
    shares: list[float] = field(default_factory=list)  # of X, that each of the fits' passes has read
    places: set[str] = field(default_factory=set)  # that have been announced
    steps: list[str] = field(default_factory=list)  # by which the data were joined and filtered

    def number_pass(self, share: float) -> int:
        """Notes that a fit will read this share of X. Gives the number of the pass, or 0 if it is too little."""
        before = round(sum(self.shares))
        self.shares.append(share)
        return after if (after := round(sum(self.shares))) > before else 0

    def announce(self, executor: Executor) -> None:
        """Says where a fit runs, so that nobody pays for a cluster and fits beside it unawares."""
        if (place := executor.place) in self.places:
            return
        self.places.add(place)
        if executor.remote:
            logger.info(
                "Fitting on %s, which has %d worker(s) and %d thread(s).", place, executor.workers, executor.threads
            )
        elif unused := os.environ.get("DASK_SCHEDULER_ADDRESS"):
            cure = "To use that from Python, create a distributed.Client() first."
            logger.warning("Fitting on %s, not on the cluster at %s. %s", place, unused, cure)
        else:
            logger.info("Fitting on %s.", place)


_current: ContextVar[Context | None] = ContextVar("context", default=None)


def current() -> Context:
    return _current.get() or Context()


def note_step(text: str, is_doubtful: bool = False) -> None:
    """Says what a join or a filter did, and keeps that for the record of the study."""
    current().steps.append(text)
    logger.log(logging.WARNING if is_doubtful else logging.INFO, "%s", text)


@contextmanager
def running(client: DaskClient = None, memory_budget: Size = None, checkpoint: StrPath | None = None) -> Iterator[None]:
    """The context of every pass in the block. Within another, it shares all of that one's but the settings given."""
    given: dict[str, Any] = {"client": client, "memory_budget": memory_budget, "checkpoint": checkpoint}
    is_outermost = _current.get() is None
    token = _current.set(replace(current(), **{name: value for name, value in given.items() if value is not None}))
    try:
        yield
    finally:
        if is_outermost:  # at once, as a traceback may hold on to the context
            current().decoded.slabs = None
        _current.reset(token)
