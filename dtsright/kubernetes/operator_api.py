"""A preload for the cluster's scheduler, which serves the Dask operator's HTTP API on the pod's address.

Dask would serve the API and the dashboard together. Apart, the dashboard can stay on loopback, where only
`kubectl port-forward` reaches it.
"""

import os
from typing import Any

from distributed.http.scheduler.api import routes
from tornado.web import Application

PORT = 8787  # the one that the network policy opens to the operator


def dask_setup(scheduler: Any) -> None:
    handlers: list[Any] = [(path, handler, {"dask_server": scheduler}) for path, handler, _ in routes]
    Application(handlers).listen(PORT, os.environ["POD_IP"])
