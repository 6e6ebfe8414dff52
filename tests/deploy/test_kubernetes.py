"""deploy/kubernetes without a cluster: the operator's CRDs and builders, and the containers' commands as processes."""

import asyncio
import logging
import re
import socket
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import kubernetes_validate
import numpy as np
import psutil
import pytest
import yaml
from dask.utils import parse_bytes
from dask_kubernetes.operator import networking
from dask_kubernetes.operator.controller import controller
from helpers import certificate, eventually, listening_addresses, needs, running

import dtsright

pytestmark = [pytest.mark.system, needs("kubectl", "openssl")]
DEPLOY = Path(__file__).parents[2] / "deploy"
KINDS = [("job", "DaskJob"), ("cluster", "DaskCluster")]


def rendered(name):
    output = subprocess.run(
        ["kubectl", "kustomize", DEPLOY / "kubernetes" / name], capture_output=True, check=True
    ).stdout
    return {item["kind"]: item for item in yaml.safe_load_all(output)}


def forbid_unknown_fields(schema):
    if isinstance(schema, dict):
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
        for child in schema.values():
            forbid_unknown_fields(child)
    return schema


def crd_schema(kind):
    (path,) = Path(files("dask_kubernetes")).rglob(f"crds/{kind.lower()}.yaml")
    return forbid_unknown_fields(
        yaml.safe_load(path.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    )


def built(resource, worker="0"):
    """What the operator would create."""
    name, spec = resource["metadata"]["name"], resource["spec"]
    cluster, about = spec.get("cluster", resource)["spec"], {"annotations": {}, "labels": {}}
    objects = {
        "service": controller.build_scheduler_service_spec(name, cluster["scheduler"]["service"], **about),
        "scheduler": controller.build_scheduler_deployment_spec(name, cluster["scheduler"]["spec"], **about),
        "worker": controller.build_worker_deployment_spec(
            f"{name}-default", "default", name, worker, cluster["worker"]["spec"], **about
        ),
    }
    if "job" in spec:
        objects["job"] = controller.build_job_pod_spec(name, name, "default", spec["job"]["spec"], **about)
    return objects


def pods(objects):
    return {role: item["spec"].get("template", item) for role, item in objects.items() if role != "service"}


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_manifests(name, kind):
    manifests = rendered("common") | rendered(name)
    resource = manifests.pop(kind)
    jsonschema.validate(resource["spec"], crd_schema(kind))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(resource["spec"] | {"typo": 1}, crd_schema(kind))
    objects = built(resource)
    for item in (*manifests.values(), *objects.values()):
        kubernetes_validate.validate(item, kubernetes_validate.utils.latest_version(), strict=True)

    # What the schemas let through.
    assert "Secret" not in manifests
    (guarded,) = manifests["NetworkPolicy"]["spec"]["podSelector"]["matchExpressions"]
    assert objects["service"]["spec"]["selector"].items() <= pods(objects)["scheduler"]["metadata"]["labels"].items()
    for role, pod in pods(objects).items():
        (container,) = pod["spec"]["containers"]
        assert pod["metadata"]["labels"][guarded["key"]] in guarded["values"]
        assert container["image"] == f"dtsright:{dtsright.__version__}"
        assert all(
            re.fullmatch(r"\d+(m|Mi|Gi)?", size) for sizes in container["resources"].values() for size in sizes.values()
        )
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert f"USER {pod['spec']['securityContext']['runAsUser']}:" in (DEPLOY / "Dockerfile").read_text()
        assert pod["spec"].get("restartPolicy") == ("Never" if role == "job" else None)
        if role != "scheduler":
            addresses = [entry["value"] for entry in container["env"] if entry["name"] == "DASK_SCHEDULER_ADDRESS"]
            assert addresses == [f"tls://{objects['service']['metadata']['name']}:8786"]
        if role == "worker":
            limit = container["args"][container["args"].index("--memory-limit") + 1]
            assert parse_bytes(limit) < parse_bytes(container["resources"]["limits"]["memory"])


def test_deleting_a_job_or_a_cluster_removes_nothing_else():
    assert set(rendered("job")) == {"DaskJob"}
    assert set(rendered("cluster")) == {"DaskCluster"}
    assert set(rendered("common")) == {"ConfigMap", "NetworkPolicy"}
    claim = yaml.safe_load((DEPLOY / "kubernetes" / "volume.yaml").read_text())
    kubernetes_validate.validate(claim, kubernetes_validate.utils.latest_version(), strict=True)
    for name, kind in KINDS:
        for pod in pods(built(rendered(name)[kind])).values():
            assert {"claimName": claim["metadata"]["name"]} in [
                volume.get("persistentVolumeClaim") for volume in pod["spec"]["volumes"]
            ]


def admitted(policy, namespace, labels):
    """The ports that a pod may reach. The policy is in the namespace called default."""

    def selects(selector, labels):
        return selector.get("matchLabels", {}).items() <= labels.items() and all(
            test["operator"] == "In" and labels.get(test["key"]) in test["values"]
            for test in selector.get("matchExpressions", [])
        )

    name = "kubernetes.io/metadata.name"
    return {
        port["port"]
        for rule in policy["spec"]["ingress"]
        for peer in rule["from"]
        if selects(peer.get("namespaceSelector", {"matchLabels": {name: "default"}}), {name: namespace})
        and selects(peer.get("podSelector", {}), labels)
        for port in rule["ports"]
    }


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_only_the_operator_reaches_the_http_port(name, kind):
    policy, objects = rendered("common")["NetworkPolicy"], built(rendered(name)[kind])
    (chart,) = Path(files("dask_kubernetes")).rglob("Chart.yaml")
    operator = {"app.kubernetes.io/name": yaml.safe_load(chart.read_text())["name"]}
    (scheduler,), (worker,) = (pods(objects)[role]["spec"]["containers"] for role in ("scheduler", "worker"))
    ports = {port["name"]: port["containerPort"] for port in scheduler["ports"]}
    assert {port["name"]: ports[port["targetPort"]] for port in objects["service"]["spec"]["ports"]} == ports
    tls = {int(worker["args"][worker["args"].index(flag) + 1]) for flag in ("--worker-port", "--nanny-port")}

    assert admitted(policy, "dask-operator", operator) == {ports["http-dashboard"]}
    for labels in [{"dtsright-client": "true"}, *(pod["metadata"]["labels"] for pod in pods(objects).values())]:
        assert admitted(policy, "default", labels) == {ports["tcp-comm"], *tls}
        assert not admitted(policy, "dask-operator", labels)
    assert not admitted(policy, "default", operator)


def free_ports(*numbers):
    with ExitStack() as stack:
        probes = {number: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for number in numbers}
        return {number: str(probe.getsockname()[1]) for number, probe in probes.items()}


def as_process(pod, directory, ports, **options):
    """Only the mounts, the service's name and the ports differ from a pod's."""
    ports = ports | free_ports("8788", "8789")

    def local(text):
        text = re.sub(r"\b878\d\b", lambda found: ports[found[0]], text)
        return re.sub("^/(data|tls)/", f"{directory}/", re.sub(r"dtsright(-fit)?-scheduler", "127.0.0.1", text))

    (container,) = pod["spec"]["containers"]
    settings = rendered("common")["ConfigMap"]["data"] | {
        entry["name"]: entry.get("value", "127.0.0.1") for entry in container["env"]
    }
    arguments = [re.sub(r"\$\((\w+)\)", lambda found: settings[found[1]], word) for word in container["args"]]
    return running(map(local, arguments), {key: local(value) for key, value in settings.items()}, **options)


def test_the_containers_commands_fit_a_model(cohort, tmp_path):
    certificate(tmp_path)
    ports = free_ports("8786", "8787")
    with ExitStack() as stack:
        for role, pod in pods(built(rendered("job")["DaskJob"])).items():
            options = {} if role == "job" else {"stdout": subprocess.DEVNULL}
            process = stack.enter_context(as_process(pod, tmp_path, ports, **options))
        output = process.communicate(timeout=180)[0]
    assert process.returncode == 0, output
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, cohort, atol=1e-6)


@pytest.mark.parametrize(("name", "kind"), KINDS)
def test_the_operator_retires_a_worker(name, kind, tmp_path, monkeypatch):
    certificate(tmp_path)
    ports, log = free_ports("8786", "8787"), tmp_path / "scheduler.log"
    first, second = (built(rendered(name)[kind], worker) for worker in "01")

    async def service(*_, **__):
        """In place of the API server. The operator connects to NAME.NAMESPACE, which here spells loopback."""
        served = [
            SimpleNamespace(name=port["name"], port=int(ports[str(port["port"])]))
            for port in first["service"]["spec"]["ports"]
        ]
        return SimpleNamespace(
            metadata=SimpleNamespace(name="127.0", namespace="0.1"), spec=SimpleNamespace(ports=served)
        )

    monkeypatch.setattr(networking, "Service", SimpleNamespace(get=service))
    for fallback in ("rpc", "kr8s"):  # the first cannot pass TLS, and the second deletes workers unannounced
        monkeypatch.setattr(controller, fallback, None)
    with ExitStack() as stack:
        output = stack.enter_context(log.open("w"))
        scheduler = stack.enter_context(as_process(pods(first)["scheduler"], tmp_path, ports, stdout=output))
        for objects in (first, second):
            stack.enter_context(as_process(pods(objects)["worker"], tmp_path, ports, stdout=subprocess.DEVNULL))
        eventually(lambda: log.read_text().count("Starting worker compute stream") == 2)
        assert listening_addresses([psutil.Process(scheduler.pid)]) == {"127.0.0.1"}

        (retired,) = asyncio.run(controller.retire_workers(1, "scheduler", "group", "default", logging.getLogger()))
        # The operator goes on to delete the Deployment of that name.
        assert retired in [objects["worker"]["metadata"]["name"] for objects in (first, second)]
        eventually(lambda: log.read_text().count("Remove worker") == 1)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with pytest.raises(urllib.error.HTTPError, match="404"):
            direct.open(f"http://127.0.0.1:{ports['8787']}/json/identity.json")
