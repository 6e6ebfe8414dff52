"""What a fit on a local cluster costs its coordinator, and the most that any cluster could gain."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

import dask
import psutil
from distributed import Client, Future, get_task_stream
from tornado.iostream import IOStream

from benchmarks import measure
from dtsright.execute.cluster import Cluster

STARTING_SECONDS = 300


@dataclass
class Cost:
    """Client and scheduler are both in this process."""

    seconds: float = 0
    coordinator: float = 0  # processor seconds
    workers: float = 0
    gigabytes: float = 0  # on the coordinator's sockets, in and out
    client_peak: float = 0  # GB
    worker_peak: float = 0
    work: float = 0  # seconds of all tasks, and of the coordinator
    chain: float = 0  # the longest run of them in which each waits for the one before
    events: list[tuple] = field(default_factory=list, repr=False)


@contextmanager
def cluster_apart(workers: int, limit: str) -> Iterator[Client]:
    """With the nannies in another process, as on a real cluster, so that this one is only the coordinator."""
    with measure.cluster(0) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, "--host", "127.0.0.1"]
        command += ["--nworkers", str(workers), "--nthreads", "1", "--memory-limit", limit, "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        settings = {"DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config)}
        with subprocess.Popen(command, env=os.environ | settings, stderr=subprocess.DEVNULL) as nannies:
            try:
                client.wait_for_workers(workers, STARTING_SECONDS)
                yield client
            finally:
                logging.getLogger("distributed.scheduler").setLevel(logging.CRITICAL)  # it would mourn each worker
                nannies.terminate()


@contextmanager
def traced(client: Client, threads: int | None = None) -> Iterator[Cost]:
    """With ``threads``, tasks are cut as for a cluster with so many."""
    cost, workers = Cost(), [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    nannies = {worker.parent() for worker in workers}
    real = {name: getattr(Cluster, name) for name in ("_send", "_result", "count_workers")}
    real |= {name: getattr(IOStream, name) for name in ("read_from_fd", "write_to_fd")}

    def counted(name: str) -> object:
        def move(stream: IOStream, data: memoryview) -> int | None:
            count = real[name](stream, data)
            cost.gigabytes += (count or 0) / 1e9
            return count

        return move

    def send(cluster: Cluster, steps: list, *more: object) -> list:
        futures = real["_send"](cluster, steps, *more)
        needs = {f.key: [given.key for given in step.inputs] for f, step in zip(futures, steps, strict=True)}
        cost.events.append((time.process_time(), needs))
        return futures

    def result(cluster: Cluster, future: Future, **options: object) -> object:
        cost.events.append((time.process_time(), future.key))
        return real["_result"](cluster, future, **options)

    def count_workers(cluster: Cluster) -> list:
        found = real["count_workers"](cluster)
        cluster.threads = threads or cluster.threads
        return found

    def spent() -> list[float]:
        return [
            time.perf_counter(),
            time.process_time(),
            sum(sum(each.cpu_times()[:2]) for each in [*workers, *nannies]),
        ]

    with (
        get_task_stream(client) as stream,
        measure.peak_memory(lambda: [psutil.Process(), *workers], seconds=0.5) as peaks,
        patch.multiple(Cluster, _send=send, _result=result, count_workers=count_workers),
        patch.multiple(IOStream, **{name: counted(name) for name in ("read_from_fd", "write_to_fd")}),
    ):
        before = spent()
        yield cost
        after = spent()
    cost.seconds, cost.coordinator, cost.workers = (end - start for start, end in zip(before, after, strict=True))
    cost.client_peak, cost.worker_peak = peaks.pop(psutil.Process().pid) / 1e9, max(peaks.values()) / 1e9
    durations = {
        task["key"]: sum(step["stop"] - step["start"] for step in task["startstops"] if step["action"] == "compute")
        for task in stream.data
    }
    cost.work, cost.chain = (
        cost.coordinator + sum(durations.values()),
        _chain(cost.events, durations, before[1], after[1]),
    )


def _chain(events: list[tuple], durations: dict, start: float, end: float) -> float:
    """The time that the fit would take if every task had a worker, and moving data took none."""
    clock, latest, finished = 0.0, start, {}
    for now, event in events:
        clock, latest = clock + now - latest, now
        if isinstance(event, dict):
            for key, needs in event.items():
                finished[key] = max([clock, *(finished[need] for need in needs)]) + durations.get(key, 0)
        else:
            clock = max(clock, finished[event])
    return clock + end - latest
