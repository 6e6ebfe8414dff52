"""Saying where a fit runs, so that nobody pays for a cluster and fits beside it unawares."""

import logging
import os

from dtsright.passes.engine import Engine
from dtsright.progress import note_place

logger = logging.getLogger("dtsright")


def announce(engine: Engine) -> None:
    executor, unused = engine.executor, None
    if executor.remote:
        address = engine.cluster.client.scheduler.address
        place = f"the Dask cluster at {address}"
        size = f", which has {executor.workers} worker(s) and {executor.threads} thread(s)"
    else:
        place, size = f"{executor.threads} thread(s) of this process", ""
        unused = os.environ.get("DASK_SCHEDULER_ADDRESS")
    if not note_place(place):
        return
    if unused:
        logger.warning(
            "Fitting on %s, not on the cluster at %s. To use that from Python, create a distributed.Client() first.",
            place,
            unused,
        )
    else:
        logger.info("Fitting on %s%s.", place, size)
