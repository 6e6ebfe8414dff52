"""Starting a local cluster, or joining one."""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

import dask
import psutil
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Security

from dtsright.execute.workers import worker_timeout
from dtsright.machine import cores, memory_limits
from dtsright.messages import logger

SMALLEST_WORKER = 250 * 10**6
DASK_SETTINGS = {
    # The sampling profiler can freeze a process of Python 3.11 before 3.11.9 (python/cpython#116969).
    "distributed.worker.profile.enabled": False,
    # Every scheduler, nanny and worker otherwise wakes 50 times a second, only to warn if it could not.
    "distributed.admin.tick.interval": "500ms",
    # That long after a loss, a local cluster closes the nanny for good if its worker happens to be down again.
    "distributed.deploy.lost-worker-timeout": "365d",
}
MOST_WORKERS = 8  # by default; further cores become threads


def default_workers() -> int:
    return min(cores(), MOST_WORKERS)


def worker_limit(memory_limit: str) -> int:
    try:
        limit = parse_bytes(memory_limit)
    except ValueError:
        raise ValueError(f"--memory-limit must be a size such as 2GB, not {memory_limit!r}.") from None
    if limit < SMALLEST_WORKER:
        raise ValueError(f"--memory-limit {memory_limit} is too small: a worker needs 250MB to start.")
    return limit


@contextmanager
def local_cluster(workers: int | None, memory_limit: str | None) -> Iterator[Client]:
    workers = workers or default_workers()
    # Dask looks for a limit only in the topmost control group.
    limits = [limit for limit in memory_limits() if limit < psutil.virtual_memory().total]
    share = min(limits) // workers if limits else "auto"
    options = {
        "n_workers": workers,
        "threads_per_worker": max(cores() // workers, 1),
        "memory_limit": share if memory_limit is None else worker_limit(memory_limit),
        # The host alone would leave the dashboard on every interface.
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        # Ctrl-C reaches the whole process group, but it is for this process to stop the workers.
        "preload": ["import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"],
        "silence_logs": logging.CRITICAL,  # Dask logs tracebacks for a worker's loss, which a fit survives
    }
    with (
        dask.config.set(DASK_SETTINGS),
        LocalCluster(**options) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        logger.info("Started %d local worker(s).", workers)
        yield client


@contextmanager
def joined(
    address: str | None, file: str | None, ca_file: str | None, cert: str | None, key: str | None
) -> Iterator[Client]:
    security = None
    if ca_file or cert or key:
        if not (ca_file and cert):
            raise ValueError("TLS needs both --tls-ca-file and --tls-cert.")
        security = Security(tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key, require_encryption=True)
    if file and not os.path.exists(file):
        logger.warning("The scheduler file %s is not there. Waiting up to %g s for it.", file, worker_timeout())
        deadline = time.monotonic() + worker_timeout()
        while not os.path.exists(file):
            if time.monotonic() > deadline:
                raise FileNotFoundError(f"There is no scheduler file at {file}. Check the path, and the scheduler.")
            time.sleep(0.1)
    for name in ("distributed", "distributed.client"):  # they log tracebacks for faults that we report in a line
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"scheduler-address": None}):
            client = Client(address, scheduler_file=file, security=security)
    except (OSError, TypeError, RuntimeError) as error:
        raise ConnectionError(
            f"Cannot join the scheduler at {address or file} ({str(error).splitlines()[0]}). Check that it is running; "
            "if it uses TLS, pass --tls-ca-file, --tls-cert and --tls-key."
        ) from None
    with client:
        yield client
