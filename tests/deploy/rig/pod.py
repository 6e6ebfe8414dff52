"""A pod's life, as the kubelet leads it: its address, its starts, its readiness and its end."""

import itertools
import shutil
import signal
import socket
import time
from contextlib import suppress
from urllib.error import HTTPError

import container
import psutil
from api import STATE, api, now, sh

FIRST_BACKOFF, LONGEST_BACKOFF = 10, 300  # the kubelet's, in seconds
NUMBERS = itertools.count()


class Pod:
    def __init__(self, pod):
        number = next(NUMBERS)
        self.meta, self.spec, (self.container,) = pod["metadata"], pod["spec"], pod["spec"]["containers"]
        self.name, self.namespace, self.labels = self.meta["name"], self.meta["namespace"], self.meta.get("labels", {})
        self.scope, self.folder = f"/api/v1/namespaces/{self.namespace}", STATE / "pods" / self.meta["uid"]
        self.net, self.ip = f"pod{number}", f"10.244.{1 + number // 250}.{1 + number % 250}"
        self.phase, self.state, self.ready = "Pending", {"waiting": {"reason": "ContainerCreating"}}, False
        self.process = self.kill_at = self.reported = None
        self.starts = self.start_at = 0
        sh(f"""ip netns add {self.net}
            ip link add {self.net} master pods up type veth peer name eth0 netns {self.net}
            ip -n {self.net} link set lo up; ip -n {self.net} link set eth0 up
            ip -n {self.net} address add {self.ip}/16 dev eth0; ip -n {self.net} route add 10.96.0.0/16 dev eth0""")

    def step(self):
        deleted = "deletionTimestamp" in self.meta
        if deleted and not self.kill_at:
            self.kill_at = time.time() + self.meta["deletionGracePeriodSeconds"]
            self.signal(signal.SIGTERM)
        elif deleted and time.time() > self.kill_at:
            self.signal(signal.SIGKILL)
        if self.process and self.process.poll() is not None:
            self.note_exit(deleted)
        elif self.process:
            self.ready = self.ready or self.probe()
        elif self.phase in ("Pending", "Running") and not deleted and time.time() > self.start_at:
            self.start()
        self.report()
        if deleted and not self.process:
            options = {"gracePeriodSeconds": 0, "preconditions": {"uid": self.meta["uid"]}}
            api(f"{self.scope}/pods/{self.name}", "DELETE", options)

    def start(self):
        try:
            self.process = container.start(self)
        except HTTPError as error:
            self.state = {"waiting": {"reason": "CreateContainerConfigError", "message": f"{error}: {error.url}"}}
            return
        (STATE / f"{self.namespace}.{self.name}.pid").write_text(str(self.process.pid))  # for exec.py
        self.phase, self.state, self.starts = "Running", {"running": {"startedAt": now()}}, self.starts + 1

    def note_exit(self, deleted):
        code = self.process.returncode
        ended = {"exitCode": code, "reason": "Error" if code else "Completed", "finishedAt": now()}
        self.process, self.ready, self.state = None, False, {"terminated": ended | self.state["running"]}
        if self.starts > 1:
            self.start_at = time.time() + min(FIRST_BACKOFF * 2 ** (self.starts - 2), LONGEST_BACKOFF)
        if deleted or self.spec["restartPolicy"] not in ("Always", "OnFailure" if code else None):
            self.phase = "Failed" if code else "Succeeded"  # the kubelet says so of a deleted pod too

    def probe(self):
        port = self.container.get("readinessProbe", {}).get("tcpSocket", {}).get("port")
        if port is None:
            return True
        named = {entry.get("name"): entry["containerPort"] for entry in self.container.get("ports", [])}
        with suppress(OSError), socket.create_connection((self.ip, named.get(port, port)), 1):
            return True
        return False

    def report(self):
        about = {key: self.container[key] for key in ("name", "image")} | {"imageID": "", "state": self.state}
        status = {
            "phase": self.phase,
            "podIP": self.ip,
            "podIPs": [{"ip": self.ip}],
            "conditions": [{"type": kind, "status": str(self.ready)} for kind in ("ContainersReady", "Ready")],
            "containerStatuses": [about | {"ready": self.ready, "restartCount": max(self.starts - 1, 0)}],
        }
        if status != self.reported:
            api(f"{self.scope}/pods/{self.name}/status", "PATCH", {"status": status})
            self.reported = status
            print(now(), self.namespace, self.name, self.phase, "ready" * self.ready, self.state, flush=True)

    def signal(self, number):
        if self.process and self.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for first in psutil.Process(self.process.pid).children():
                    first.send_signal(number)

    def remove(self):
        while self.process and self.process.poll() is None:  # one that has only just started has no process 1 yet
            self.signal(signal.SIGKILL)
            time.sleep(0.05)
        sh(f"ip link delete {self.net}; ip netns delete {self.net}")
        shutil.rmtree(self.folder, ignore_errors=True)
