"""What the rig cannot show, as it builds no image and limits no memory."""

import re
from pathlib import Path

import pytest
from dask.utils import parse_bytes

import dtsright
from dtsright.kubernetes import adapt, scale

ROOT = Path(__file__).parents[2]
KUBERNETES, DOCKERFILE = ROOT / "deploy" / "kubernetes", (ROOT / "deploy" / "Dockerfile").read_text()


def test_the_image_has_this_version_and_the_pods_user():
    manifests = "".join(path.read_text() for path in KUBERNETES.rglob("*.yaml"))
    assert re.findall(r"newTag: (\S+)", manifests) == [dtsright.__version__]
    assert set(re.findall(r"runAsUser: ([1-9]\d*)", manifests)) == set(re.findall(r"^USER (\d+):", DOCKERFILE, re.M))


def test_the_build_context_is_just_what_the_image_copies():
    first, *rules = (line for line in (ROOT / ".dockerignore").read_text().splitlines() if not line.startswith("#"))
    copied = {name for line in re.findall(r"^COPY (.*)", DOCKERFILE, re.M) for name in line.split()[:-1]}
    assert first == "*"
    assert {rule[1:] for rule in rules if rule.startswith("!")} == copied


@pytest.mark.parametrize("name", ["job/workers.yaml", "cluster/cluster.yaml"])
def test_dask_limits_a_workers_memory_before_kubernetes_does(name):
    found = re.search(r"--memory-limit, (\w+).*?limits: \{memory: (\w+)", (KUBERNETES / name).read_text(), re.S)
    assert parse_bytes(found[1]) < parse_bytes(found[2])


def test_scaling_says_what_is_wrong(monkeypatch, tmp_path):
    monkeypatch.setattr("dtsright.kubernetes.api.ACCOUNT", tmp_path)  # even if the tests run in a pod
    for workers in (-1, 1.5, "2"):
        with pytest.raises(ValueError, match="workers must be a whole number"):
            scale(workers)
    for minimum, maximum in (3, 2), (0, 0):
        with pytest.raises(ValueError, match="maximum must be a whole number of at least"):
            adapt(minimum, maximum)
    with pytest.raises(FileNotFoundError, match="Run it in the pod of deploy/kubernetes/notebook"):
        scale(2)
