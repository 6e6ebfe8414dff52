"""Workers as Slurm jobs, for a notebook on a login or compute node. Needs the extra dtsright[slurm].

from notebook_cluster import slurm_cluster

with slurm_cluster(jobs=8, queue="short") as cluster, cluster.get_client():
    data = dtsright.open_data("cohort.zarr")
    model = dtsright.TSRightRegressor(checkpoint="checkpoint").fit(data.X, data.y)
"""

from pathlib import Path
from typing import Any

from dask_jobqueue import SLURMCluster


def slurm_cluster(jobs: int, host: str | None = None, **options: Any) -> SLURMCluster:
    """``host`` is where the scheduler listens; by default, on this node's network. ``options`` go to SLURMCluster.

    A job that is cancelled or runs out of time is not replaced until ``cluster.scale`` is called again. The fit
    carries on with the other workers, and waits if there are none.
    """
    keys = Path.cwd() / ".dask-tls"  # the nodes must see it
    keys.mkdir(mode=0o700, exist_ok=True)
    # Dask serves plain HTTP even without a dashboard, so that stays on loopback.
    scheduler = {"dashboard_address": "127.0.0.1:0"} | ({"host": host} if host else {})
    worker = ["--dashboard-address", "127.0.0.1:0"] + (["--host", host] if host == "127.0.0.1" else [])
    defaults = {
        "cores": 1,
        "processes": 1,
        "memory": "2GB",
        "walltime": "01:00:00",
        "job_extra_directives": ["--requeue"],
    }
    cluster = SLURMCluster(
        security=True,
        shared_temp_directory=str(keys),
        scheduler_options=scheduler,
        worker_extra_args=worker,
        **defaults | options,
    )
    cluster.scale(jobs=jobs)
    return cluster
