"""Follows docs/deployment.md on the rig, in a namespace and with a volume of its own."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote

import psutil

ROOT = Path(__file__).parents[2]
RIG = Path(__file__).parent / "rig"
BLOCKS = re.findall(r"^```(?:console|py)\n(.*?)^```", (ROOT / "docs" / "deployment.md").read_text(), re.M | re.S)
PATIENCE = 400  # seconds; only a hang takes so long, even with every test at once on two busy cores
GROUPS = {"jobs": "apis/batch", "deployments": "apis/apps", "daskautoscalers": "apis/kubernetes.dask.org"}


def block(words):
    """The first of the manual's code blocks that has these words."""
    return next(text for text in BLOCKS if words in text)


class Reader:
    def __init__(self, folder):
        self.folder, self.volume = folder, folder / "volume"
        self.namespace = re.sub(r"[^a-z0-9]+", "-", f"{folder.parent.name}-{folder.name}")
        self.volume.mkdir()
        shutil.copytree(ROOT / "deploy", folder / "deploy")
        self.environment = os.environ | {"KUBECONFIG": shutil.copy(os.environ["KUBECONFIG"], str(folder / "config"))}

    def set_up(self):
        spec = {
            "capacity": {"storage": "1Ti"},
            "accessModes": ["ReadWriteMany"],
            "hostPath": {"path": str(self.volume)},
            "claimRef": {"namespace": self.namespace, "name": "dtsright-data"},
        }
        volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": self.namespace}, "spec": spec}
        self.run("kubectl create -f -", json.dumps(volume))
        self.follow("kubectl create namespace")

    def edit(self, file, old, new):
        path = self.folder / "deploy" / "kubernetes" / file
        assert path.read_text().count(old) == 1
        path.write_text(path.read_text().replace(old, new))

    def follow(self, words):
        script = re.sub(r"(?<=namespace[ =])dtsright\b", self.namespace, block(words))
        return self.run(re.sub(r"--timeout=\w+", f"--timeout={PATIENCE}s", script))

    def run(self, script, text=""):
        options = {"cwd": self.folder, "env": self.environment, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(["bash", "-ec", script], input=text, text=True, timeout=PATIENCE, **options)
        assert done.returncode == 0, done.stdout
        assert "would violate PodSecurity" not in done.stdout
        return done.stdout

    def python(self, pod, code):
        return self.run(f"{sys.executable} {RIG}/exec.py {self.namespace} {pod} python -", code)

    def freeze(self, pod):
        """Then it cannot act on SIGTERM, and is killed."""
        shell = Path(os.environ["DTSRIGHT_RIG"], f"{self.namespace}.{pod}.pid").read_text()
        (first,) = psutil.Process(int(shell)).children()
        first.suspend()

    def evict(self, pod):
        """As `kubectl drain` does, but with a second's grace."""
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
        body = json.dumps(eviction | {"deleteOptions": {"gracePeriodSeconds": 1}})
        self.run(f"kubectl create --raw /api/v1/namespaces/{self.namespace}/pods/{pod}/eviction -f -", body)

    def get(self, resource, labels=""):
        """KIND/NAME, or all of a kind. It asks the server itself, as polling with kubectl would take half a core."""
        from rig.api import api  # which can be imported only on the rig

        group = GROUPS.get(resource.partition("/")[0], "api")
        found = api(f"/{group}/v1/namespaces/{self.namespace}/{resource}?labelSelector={quote(labels)}")
        return found.get("items", found)

    def pods(self, labels):
        return {pod["metadata"]["name"]: pod for pod in self.get("pods", labels)}

    def until(self, condition):
        """Gives its first true value."""
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            assert time.monotonic() < deadline, self.run("kubectl get all; kubectl events | tail -n 20")
            time.sleep(1)
        return value
