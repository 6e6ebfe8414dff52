"""Setting the number of workers of the cluster in deploy/kubernetes/cluster, from the notebook's pod."""

import time

from dtsright.kubernetes.api import request
from dtsright.stats.checks import whole_number

GROUP, CLUSTER = "kubernetes.dask.org", "dtsright"
AUTOSCALER, WORKERS = f"daskautoscalers/{CLUSTER}", f"daskworkergroups/{CLUSTER}-default/scale"
PATIENCE = 60  # seconds for the operator to give up an autoscaler, which takes it one or two


def scale(workers: int) -> None:
    """Ask for a fixed number of workers, and stop adapting. It does not wait for them."""
    workers = whole_number("workers", workers, 0)
    _require_cluster()
    _stop_adapting()
    request("PATCH", GROUP, WORKERS, {"spec": {"replicas": workers}})


def adapt(minimum: int, maximum: int) -> None:
    """Let the number of workers follow the waiting tasks. With a ``minimum`` of 0, an idle cluster has none."""
    minimum = whole_number("minimum", minimum, 0)
    spec = {"cluster": CLUSTER, "minimum": minimum, "maximum": whole_number("maximum", maximum, max(minimum, 1))}
    _require_cluster()
    autoscaler = {"apiVersion": f"{GROUP}/v1", "kind": "DaskAutoscaler", "metadata": {"name": CLUSTER}, "spec": spec}
    # A server-side apply creates or changes it, and a Role can confine that to one name.
    request("PATCH", GROUP, f"{AUTOSCALER}?fieldManager=dtsright&force=true", autoscaler, "apply-patch+yaml")


def _stop_adapting() -> None:
    """The operator keeps a deleted autoscaler until its last turn has ended, and that turn could undo a new number."""
    request("DELETE", GROUP, AUTOSCALER)
    deadline = time.monotonic() + PATIENCE
    while request("GET", GROUP, AUTOSCALER):
        if time.monotonic() > deadline:
            raise TimeoutError("The cluster has not stopped adapting. Check that the Dask operator is running.")
        time.sleep(0.5)


def _require_cluster() -> None:
    if request("GET", GROUP, f"daskworkergroups/{CLUSTER}-default") is None:
        raise ConnectionError("There is no cluster. Start it with `kubectl apply -k deploy/kubernetes/cluster`.")
