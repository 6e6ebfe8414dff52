"""A pod's one container, as process 1 of its own namespaces, with its own user and root folder.

Every image is this Python environment, with the ENV and WORKDIR of deploy/Dockerfile.
"""

import base64
import os
import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from urllib.error import HTTPError

from api import LOGS, STATE, api

DOCKERFILE = (Path(__file__).parents[3] / "deploy" / "Dockerfile").read_text()
ENTRYPOINTS = {"dask-kubernetes-operator": ["kopf", "run", "-m", "dask_kubernetes.operator.controller"]}
SYSTEM = filter(os.path.exists, ["/usr", "/bin", "/lib", "/lib64"])
IMAGE = [*SYSTEM, sys.base_prefix, sys.prefix, os.path.dirname(find_spec("dtsright").origin)]
NOBODY = 65534


def start(pod):
    """Gives a shell, whose one child is the container's process 1."""
    env, root = environment(pod), pod.folder / "root"
    security = pod.spec.get("securityContext", {}) | pod.container.get("securityContext", {})
    command = pod.container.get("command") or ENTRYPOINTS.get(pod.container["image"].split(":")[0], [])
    command = [
        re.sub(r"\$\((\w+)\)", lambda found: env.get(found[1], found[0]), word)
        for word in command + pod.container.get("args", [])
    ]
    folder = pod.container.get("workingDir") or re.findall(r"^WORKDIR (.*)", DOCKERFILE, re.M)[-1]
    capabilities = "".join(f",+{name.lower()}" for name in security.get("capabilities", {}).get("add", []))
    user = ["--reuid", security.get("runAsUser", NOBODY), "--regid", security.get("runAsGroup", 0)]
    user += ["--groups", security.get("fsGroup", 0), "--no-new-privs", f"--bounding-set=-all{capabilities}"]
    steps = [["hostname", pod.name[:63]], *mounting(pod, root)]
    if security.get("readOnlyRootFilesystem"):
        steps.append(["mount", "-o", "remount,bind,ro", root])
    steps.append(["exec", "unshare", "--root", root, "--wd", folder, "setpriv", *user, *command])
    script = "\n".join(shlex.join(map(str, step)) for step in steps)
    isolate = ["nsenter", f"--net=/run/netns/{pod.net}", "unshare", "--mount", "--uts", "--ipc", "--pid"]
    with (LOGS / f"{pod.namespace}.{pod.name}.log").open("a" if pod.starts else "w") as log:
        arguments = [*isolate, "sh", "-c", 'sh -ec "$0"; exit $?', script]
        return subprocess.Popen(arguments, env=env, stdout=log, stderr=log, start_new_session=True)


def mounting(pod, root):
    """The commands that make its root folder."""
    binds = [
        (volume(pod, mount), mount["mountPath"], "ro" if mount.get("readOnly") else "rw")
        for mount in pod.container.get("volumeMounts", [])
    ]
    binds += [(path, path, "ro") for path in [*IMAGE, "/etc/resolv.conf"]]  # after /tmp, as they may be in it
    binds += [(STATE / f"hosts.{pod.namespace}", "/etc/hosts", "ro"), (STATE / "passwd", "/etc/passwd", "ro")]
    binds += [(f"/dev/{name}", f"/dev/{name}", "rw") for name in ("null", "zero", "random", "urandom")]
    yield ["mount", "--mkdir", "-t", "tmpfs", "-o", "mode=755", "root", root]
    for kind, path, mode in ("proc", "proc", "rw"), ("sysfs", "sys", "ro"), ("tmpfs", "dev/shm", "size=64m"):
        yield ["mount", "--mkdir", "-t", kind, "-o", mode, kind, root / path]
    yield ["install", "-d", "-m", "1777", root / "tmp"]
    for source, path, mode in binds:
        yield [*(["mkdir", "-p"] if os.path.isdir(source) else ["install", "-D", os.devnull]), f"{root}{path}"]
        yield ["mount", "--bind", "-o", mode, source, f"{root}{path}"]


def volume(pod, mount):
    (source,) = (each for each in pod.spec["volumes"] if each["name"] == mount["name"])
    if claim := source.get("persistentVolumeClaim"):  # fsGroup does not apply, as on NFS
        bound = api(f"{pod.scope}/persistentvolumeclaims/{claim['claimName']}")["spec"]["volumeName"]
        folder = Path(api(f"/api/v1/persistentvolumes/{bound}")["spec"]["hostPath"]["path"], mount.get("subPath", ""))
        folder.mkdir(exist_ok=True)  # as the kubelet does, for root
        return folder
    folder = pod.folder / "volumes" / mount["name"]
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o777)
    for name, data in contents(pod, source).items():
        (folder / name).write_bytes(data)
    return folder


def environment(pod):
    env = {"PATH": f"{os.path.dirname(sys.executable)}:/usr/bin:/bin", "HOSTNAME": pod.name}
    env |= {"KUBERNETES_SERVICE_HOST": "10.96.0.1", "KUBERNETES_SERVICE_PORT": "443"}
    env |= {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}  # of this processor
    for line in re.findall(r"^ENV (.*)", DOCKERFILE, re.M):
        env |= dict(word.split("=", 1) for word in shlex.split(line))
    for source in pod.container.get("envFrom", []):
        env |= {name: value.decode() for name, value in contents(pod, source).items()}
    for entry in pod.container.get("env", []):
        env[entry["name"]] = field(pod, entry["valueFrom"]) if "valueFrom" in entry else entry.get("value", "")
    return env


def field(pod, reference):
    fields = {"status.podIP": pod.ip, "metadata.name": pod.name, "metadata.namespace": pod.namespace}
    fields |= {f"metadata.labels['{name}']": value for name, value in pod.labels.items()}
    return fields[reference["fieldRef"]["fieldPath"]]


def contents(pod, source):
    """Of a volume, a part of a projected volume, or an entry of envFrom, as bytes by name."""
    if "projected" in source:
        return {name: data for part in source["projected"]["sources"] for name, data in contents(pod, part).items()}
    if "downwardAPI" in source:
        return {item["path"]: field(pod, item).encode() for item in source["downwardAPI"]["items"]}
    if "serviceAccountToken" in source:
        issued = api(f"{pod.scope}/serviceaccounts/{pod.spec['serviceAccountName']}/token", "POST", {"spec": {}})
        return {source["serviceAccountToken"]["path"]: issued["status"]["token"].encode()}
    for kind, decode in ("configMap", str.encode), ("secret", base64.b64decode):
        if named := source.get(kind) or source.get(f"{kind}Ref"):
            try:
                found = api(f"{pod.scope}/{kind.lower()}s/{named.get('name') or named['secretName']}")
            except HTTPError:
                if named.get("optional"):
                    return {}
                raise
            return {name: decode(value) for name, value in found.get("data", {}).items()}
    return {}
