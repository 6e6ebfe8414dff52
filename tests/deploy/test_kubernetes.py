"""The manual's Kubernetes steps, on the real control plane and operator of rig/with-kubernetes.sh."""

import fcntl
import json
import os
import shutil
from pathlib import Path

import pytest
from helpers import command
from manual import RIG, Reader, block

pytestmark = [
    pytest.mark.system,
    pytest.mark.skipif(
        "DTSRIGHT_RIG" not in os.environ, reason="needs root and Kubernetes' programs: run `make test-kubernetes`"
    ),
]
MID_FIT, MODEL_WRITTEN = "jobs/*/checkpoint/sweep-*", "model.json"
START, START_ANEW = "kubectl apply -k deploy/kubernetes/job", "kubectl delete -k deploy/kubernetes/job"
NOTEBOOK = "dtsright-notebook-0"
SETTINGS = """
data:
  PYTHONPATH: /data/hooks
  # The profiler can freeze a Python before 3.11.9, which the image does not have and this machine may.
  DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED: "False"
  # Dask's watch on itself is costly where forty of its processes share two cores.
  DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL: 1s
  DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL: 10s
  DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL: 5s
"""


@pytest.fixture
def local():
    """A folder with cohort.zarr, and the model.json of a fit on threads. The first test makes it for all processes."""
    folder = Path(os.environ["DTSRIGHT_RIG"], "local")
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            folder.mkdir()
            command("simulate", folder / "cohort.zarr", "--samples", 2000, "--features", 1000)
            command("fit", folder / "cohort.zarr", "--out", folder / "model.json", "--workers", 0)
    return folder


@pytest.fixture
def reader(tmp_path, local):
    reader = Reader(tmp_path)
    reader.edit("job/kustomization.yaml", "count: 4", "count: 1")
    reader.edit("common/settings.yaml", "\ndata:\n", SETTINGS)
    shutil.copytree(RIG / "hold", reader.volume / "hooks")
    shutil.copytree(local / "cohort.zarr", reader.volume / "cohort.zarr")
    reader.set_up()
    yield reader
    reader.run(f"kubectl delete namespace {reader.namespace} --wait=false")


def start_and_hold(reader, moment):
    (reader.volume / "hold").write_text(moment)
    reader.follow(START)
    reader.until(lambda: (reader.volume / "held").exists() or ending(reader))
    assert not ending(reader), log(reader)


def ending(reader):
    conditions = reader.get("jobs/dtsright-fit")["status"].get("conditions", [])
    return next((each["type"] for each in conditions if each["type"] in ("Complete", "Failed")), None)


def outcome(reader):
    """The job's status, once it has ended and nothing of its cluster is left."""
    status = reader.until(lambda: ending(reader))
    reader.until(lambda: not reader.get("deployments") and not reader.pods("app.kubernetes.io/component != runner"))
    return status


def log(reader):
    return (reader.volume / "jobs" / "log").read_text()


def assert_same_model(*folders):
    found, expected = (json.loads((folder / "model.json").read_text()) for folder in folders)
    assert expected["features"]
    assert coefficients(found) == pytest.approx(coefficients(expected), abs=1e-6)


def coefficients(model):
    return {feature["name"]: feature["coef"] for feature in model["features"]} | {"intercept": model["intercept"]}


def test_a_job_ends_and_running_it_again_keeps_its_model(reader, local):
    reader.edit("job/kustomization.yaml", "count: 1", "count: 2")
    reader.follow(START)
    assert outcome(reader) == "Complete", log(reader)
    assert_same_model(reader.volume, local)
    kept = log(reader)
    for shown in (kept, reader.run("kubectl logs job/dtsright-fit")):
        assert "Fitting on the Dask cluster at tls://dtsright-fit-scheduler:8786" in shown
        assert "Wrote /data/model.json" in shown
    written = (reader.volume / "model.json").stat().st_mtime_ns

    reader.follow(START)  # which brings the cluster back, for no job
    assert outcome(reader) == "Complete"
    assert log(reader) == kept

    reader.follow(START_ANEW)
    assert outcome(reader) == "Failed"
    assert "/data/model.json already exists" in log(reader)
    assert (reader.volume / "model.json").stat().st_mtime_ns == written

    reader.run(
        "for part in job cluster notebook common; do kubectl delete -k deploy/kubernetes/$part --ignore-not-found; done"
    )
    assert "deletionTimestamp" not in reader.get("persistentvolumeclaims/dtsright-data")["metadata"]


# If a new scheduler is up before the fit next needs one, Dask joins that, and the first try goes on.
@pytest.mark.parametrize(
    ("part", "retries"),
    [("worker", {0}), ("scheduler", {0, 1}), ("runner", {1})],
    ids=["worker", "scheduler", "runner"],
)
def test_a_pod_is_deleted_in_mid_fit(reader, local, part, retries):
    reader.edit("job/runner.yaml", "backoffLimit: 6", "backoffLimit: 0")  # such losses must not count as failures
    start_and_hold(reader, MID_FIT)
    assert not (reader.volume / "model.json").exists()
    (pod,) = reader.pods(f"app.kubernetes.io/component={part}")
    reader.run(f"kubectl delete pod {pod}")
    (reader.volume / "held").unlink()
    assert outcome(reader) == "Complete", log(reader)
    assert log(reader).count(": dtsright fit ") - 1 == log(reader).count("Resuming from") in retries, log(reader)
    assert_same_model(reader.volume, local)


def test_the_runner_is_evicted_and_killed_just_after_writing_the_model(reader, local):
    reader.edit("job/runner.yaml", "backoffLimit: 6", "backoffLimit: 0")
    start_and_hold(reader, MODEL_WRITTEN)
    (runner,) = reader.pods("app.kubernetes.io/component=runner")
    reader.freeze(runner)
    reader.evict(runner)
    assert outcome(reader) == "Complete", log(reader)
    assert log(reader).count("Wrote /data/model.json") == 2
    assert "told to stop" not in log(reader)
    assert_same_model(reader.volume, local)


def test_delete_and_apply_at_once(reader, local):
    start_and_hold(reader, MID_FIT)
    reader.follow(START_ANEW)
    assert outcome(reader) == "Complete", log(reader)
    assert "Resuming from" in log(reader)
    assert_same_model(reader.volume, local)


def test_bad_input_fails_at_the_first_try(reader):
    reader.edit("job/kustomization.yaml", "/data/cohort.zarr", "/data/cohort.zarr, --column, absent")
    reader.follow(START)
    assert outcome(reader) == "Failed"
    assert "absent" in reader.run("kubectl logs job/dtsright-fit").partition("Error: ")[2]
    assert log(reader).count(": dtsright fit ") == 1
    assert not (reader.volume / "model.json").exists()


PACK = """
def pack():
    import numpy as np
    from dtsright.matrix.packed import pack
    return pack(np.zeros((4, 1), np.int8), -127)
"""
ON_THE_WORKER = f"""{PACK}
import os, psutil
from distributed import Client
with Client() as client:
    client.submit(pack).result()
    assert not client.submit(os.access, "/data", os.W_OK).result()
    listening = {{link.laddr for link in client.submit(psutil.net_connections).result() if link.status == "LISTEN"}}
    assert {{port for address, port in listening if address != "127.0.0.1"}} == {{8788, 8789}}, listening
"""
OPEN_PORTS = """
import socket
print([port for port in (8786, 8787, 8888) if socket.socket().connect_ex(("{}", port)) == 0])
"""
PAGES = """
from http.client import HTTPConnection
for page in ("/status", "/api/v1/get_workers"):
    connection = HTTPConnection("{}", 8787)
    connection.request("GET", page)
    print(connection.getresponse().status)
"""


def test_a_notebook_fits_on_a_cluster_that_adapts_from_zero(reader, local):
    def workers():
        return reader.pods("dask.org/component=worker")

    reader.edit("cluster/cluster.yaml", "replicas: 4", "replicas: 0")
    reader.follow("kubectl apply -k deploy/kubernetes/notebook")
    reader.follow("kubectl apply -k deploy/kubernetes/cluster")
    assert not workers()
    output = reader.python(NOTEBOOK, f"import logging; logging.basicConfig(level='INFO')\n{block('adapt(')}")
    assert "The cluster has no workers" in output
    assert "Fitting on the Dask cluster at tls://dtsright-scheduler:8786" in output
    assert_same_model(reader.volume, local)
    reader.until(lambda: not workers())
    operator = reader.run("kubectl logs -n dask-operator deployment/dask-kubernetes-operator")
    assert f"[{reader.namespace}/dtsright-default] Retired workers" in operator  # and not just deleted

    reader.python(NOTEBOOK, "from dtsright.kubernetes import scale; scale(1)")
    assert not reader.get("daskautoscalers")
    reader.python(NOTEBOOK, ON_THE_WORKER)
    loading = f"import os; os.environ['NUMBA_DEBUG_CACHE'] = '1'\n{PACK}\npack()"
    assert "data loaded from '/data/.kernels/" in reader.python(NOTEBOOK, loading)


def test_who_reaches_a_cluster_and_how_it_is_replaced(reader):
    reader.edit("cluster/cluster.yaml", "replicas: 4", "replicas: 0")
    reader.follow("kubectl apply -k deploy/kubernetes/notebook")
    reader.follow("kubectl apply -k deploy/kubernetes/cluster")
    ((scheduler, pod),) = reader.pods("dask.org/component=scheduler").items()
    address, notebook = pod["status"]["podIP"], reader.get(f"pods/{NOTEBOOK}")
    # The stranger has the operator's label, but not its namespace.
    meta = {"name": "stranger", "labels": {"app.kubernetes.io/name": "dask-kubernetes-operator"}}
    notebook["spec"]["containers"][0]["args"] = ["sleep", "infinity"]
    reader.run("kubectl create -f -", json.dumps(notebook | {"metadata": meta}))
    reader.until(lambda: reader.get("pods/stranger")["status"]["phase"] == "Running")
    reader.until(lambda: "http://127.0.0.1:8888/lab?token=" in reader.run(f"kubectl logs {NOTEBOOK}"))

    # `kubectl port-forward` connects to a pod's loopback.
    assert reader.python(scheduler, PAGES.format("127.0.0.1")).split() == ["200", "404"]
    assert reader.python(scheduler, PAGES.format(address)).split() == ["404", "200"]
    assert reader.python(NOTEBOOK, OPEN_PORTS.format("127.0.0.1")) == "[8888]\n"
    assert reader.python(NOTEBOOK, OPEN_PORTS.format(address)) == "[8786]\n"
    for target in (address, notebook["status"]["podIP"]):
        assert reader.python("stranger", OPEN_PORTS.format(target)) == "[]\n"

    reader.edit("cluster/cluster.yaml", "cpu: 500m", "cpu: 600m")
    reader.follow("kubectl delete -k deploy/kubernetes/cluster")
    (pod,) = reader.until(lambda: reader.pods("dask.org/component=scheduler")).values()
    assert pod["spec"]["containers"][0]["resources"]["requests"]["cpu"] == "600m"
