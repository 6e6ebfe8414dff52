"""deploy/kubernetes without a cluster: the operator's CRDs and builders, and the containers' commands as processes."""

import re
import socket
import subprocess
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

import jsonschema
import kubernetes_validate
import numpy as np
import pytest
import yaml
from dask.utils import parse_bytes
from dask_kubernetes.operator.controller import controller
from helpers import certificate, needs, running

import dtsright

pytestmark = [pytest.mark.system, needs("kubectl", "openssl")]
DEPLOY = Path(__file__).parents[2] / "deploy"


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


def built(resource):
    """What the operator would create."""
    name, spec = resource["metadata"]["name"], resource["spec"]
    cluster, about = spec.get("cluster", resource)["spec"], {"annotations": {}, "labels": {}}
    objects = {
        "service": controller.build_scheduler_service_spec(name, cluster["scheduler"]["service"], **about),
        "scheduler": controller.build_scheduler_deployment_spec(name, cluster["scheduler"]["spec"], **about),
        "worker": controller.build_worker_deployment_spec(
            f"{name}-default", "default", name, "0", cluster["worker"]["spec"], **about
        ),
    }
    if "job" in spec:
        objects["job"] = controller.build_job_pod_spec(name, name, "default", spec["job"]["spec"], **about)
    return objects


def pods(objects):
    return {role: item["spec"].get("template", item) for role, item in objects.items() if role != "service"}


@pytest.mark.parametrize(("name", "kind"), [("job", "DaskJob"), ("cluster", "DaskCluster")])
def test_manifests(name, kind):
    manifests = rendered(name)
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


def test_the_containers_commands_fit_a_model(cohort, tmp_path):
    manifests = rendered("job")
    certificate(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])

    def local(text):
        """Only the mounts, the service's name and its port differ from a pod's."""
        return re.sub(
            "^/(data|tls)/", f"{tmp_path}/", text.replace("8786", port).replace("dtsright-fit-scheduler", "127.0.0.1")
        )

    with ExitStack() as stack:
        for role, pod in pods(built(manifests["DaskJob"])).items():
            (container,) = pod["spec"]["containers"]
            settings = manifests["ConfigMap"]["data"] | {
                entry["name"]: entry.get("value", "127.0.0.1") for entry in container["env"]
            }
            arguments = [
                re.sub(r"\$\((\w+)\)", lambda found, settings=settings: settings[found[1]], word)
                for word in container["args"]
            ]
            options = {} if role == "job" else {"stdout": subprocess.DEVNULL}
            process = stack.enter_context(
                running(map(local, arguments), {key: local(value) for key, value in settings.items()}, **options)
            )
        output = process.communicate(timeout=180)[0]
    assert process.returncode == 0, output
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, cohort, atol=1e-6)
