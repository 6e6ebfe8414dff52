"""Waiting for a cluster's workers, and checking that they have our code."""

import time
from collections.abc import Callable
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from dtsright.messages import logger

WORKER_TIMEOUT = "5 minutes"
ROUTINE_PAUSE = 10  # seconds for which all workers may be paused before we say so


def worker_timeout() -> float:
    return parse_timedelta(dask.config.get("dtsright.worker-timeout", WORKER_TIMEOUT))


def require_scheduler(client: Client) -> None:
    if client.status != "running":
        raise _no_scheduler()


def await_workers(client: Client, done: Callable[[], bool] = lambda: False) -> dict[str, Any]:
    """Waits until a worker takes tasks, or there is no more need. One that Dask has paused stays, but starts none."""
    limit = worker_timeout()
    started, said, demand = time.monotonic(), set(), None
    while True:
        require_scheduler(client)
        try:
            workers = client.scheduler_info(n_workers=-1).get("workers", {})
        except OSError:
            raise _no_scheduler() from None
        states = {worker.get("status", "running") for worker in workers.values()}
        if "running" in states or done():
            return workers
        if not workers and demand is None:  # an adaptive cluster grows only when a task is waiting
            demand = client.submit(abs, 0, pure=False)
        paused, waited = "paused" in states, time.monotonic() - started
        if waited >= limit:
            raise (_all_paused(limit) if paused else _no_workers(limit)) from None
        # Short pauses are routine: they last until a task ends, or Dask has spilled.
        if paused not in said and (not paused or waited >= min(ROUTINE_PAUSE, limit / 2)):
            trouble = "Dask has paused every worker for lack of memory" if paused else "The cluster has no workers"
            logger.warning("%s. Waiting up to %g s for one.", trouble, limit)
            said.add(paused)
        time.sleep(0.2)


def check_versions(client: Client) -> None:
    # A nested function is sent by value, so it runs even where dtsright is absent or has changed. It is quick
    # enough for the event loop, as importing dtsright imports nothing else.
    def installed() -> str:
        try:
            package = __import__("dtsright")
        except ImportError:
            return "no dtsright"
        version = package.version
        codes = {version.LOADED_CODE: 0, version.code_digest(): 0} if hasattr(version, "code_digest") else {}
        return f"dtsright {package.__version__}" + f" (code {', changed since to '.join(codes)})" * bool(codes)

    ours = installed()
    for worker, found in client.run(installed, on_error="ignore").items():
        if found != ours:
            raise other_code(f"The worker {worker} has {found}", ours)


def _no_workers(limit: float) -> TimeoutError:
    return TimeoutError(
        f"Gave up after waiting {limit:g} s for a worker. Start some, or allow longer with --wait "
        "(the Dask setting dtsright.worker-timeout in Python)."
    )


def _all_paused(limit: float) -> TimeoutError:
    return TimeoutError(
        f"Gave up after {limit:g} s in which Dask had paused every worker for lack of memory. Restart the workers "
        "with more (--memory-limit), or lower --memory-budget (memory_budget in Python), and run the fit again; "
        "with a checkpoint, it resumes."
    )


def _no_scheduler() -> ConnectionError:
    return ConnectionError(
        "The connection to the Dask scheduler is lost. Run the fit again; with a checkpoint, it resumes."
    )


def other_code(worker_has: str, client_has: str) -> ValueError:
    return ValueError(
        f"{worker_has}, but the client has {client_has}. Install the same code everywhere, and then restart the "
        "workers and the client."
    )
