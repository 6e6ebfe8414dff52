"""A preload for the job's scheduler, which removes the workers and the scheduler once the job has ended.

The runner cannot do that: it is not there when Kubernetes gives up on it, or when an ended job is applied again.
"""

import threading
import time
from http.client import HTTPException
from typing import Any

from dtsright.kubernetes.api import request
from dtsright.messages import logger

JOB = "dtsright-fit"
INTERVAL = 2  # seconds between looks at the job
LOOKS_FOR_ABSENT_JOB = 30  # kubectl creates the job after the scheduler, so a short absence means nothing


def dask_setup(scheduler: Any) -> None:
    threading.Thread(target=remove_cluster_after_job, daemon=True).start()


def remove_cluster_after_job() -> None:
    absences = 0
    while True:
        try:
            job = request("GET", "batch", f"jobs/{JOB}")
            absences = absences + 1 if job is None else 0
            if absences >= LOOKS_FOR_ABSENT_JOB or (job and _has_ended(job)):
                for part in ("workers", "scheduler"):  # itself last, so that it can try again
                    request("DELETE", "apps", f"deployments/{JOB}-{part}")
                return
        except (OSError, HTTPException) as error:
            logger.warning("Cannot yet remove the cluster after the job: %s", error)
        time.sleep(INTERVAL)


def _has_ended(job: dict[str, Any]) -> bool:
    conditions = job["status"].get("conditions", [])
    return any(each["type"] in ("Complete", "Failed") and each["status"] == "True" for each in conditions)
