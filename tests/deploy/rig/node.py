"""Stands in for the kubelet, kube-proxy, DNS and the network plugin. Only for with-kubernetes.sh, which isolates it.

Left out: images, resource limits, seccomp, liveness probes, init containers, streams such as port-forward, and egress
policies.
"""

import itertools
import os
import socket
import ssl
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.error import HTTPError

import network
from api import LOGS, NODE_ADDRESS, STATE, api, now
from pod import Pod

NAME, KUBELET_PORT = "stand-in", 10250
TURN = 0.5  # seconds between looks at the API server; more would slow the tests, and less would take their cores
HEARTBEAT_TURNS = 10


class Logs(BaseHTTPRequestHandler):
    def do_GET(self):
        """/containerLogs/NAMESPACE/POD/CONTAINER, for `kubectl logs`."""
        path = LOGS / "{2}.{3}.log".format(*self.path.split("/"))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(path.read_bytes() if path.exists() else b"")

    def log_message(self, *_):
        pass


def serve_logs():
    server, tls = ThreadingHTTPServer((NODE_ADDRESS, KUBELET_PORT), Logs), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(STATE / "tls.crt", STATE / "tls.key")
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()


def register():
    status = {
        "capacity": {"cpu": "1000", "memory": "4Ti", "pods": "250"},  # untrue, so that requests need no change
        "addresses": [{"type": "InternalIP", "address": NODE_ADDRESS}],
        "daemonEndpoints": {"kubeletEndpoint": {"Port": KUBELET_PORT}},
    }
    api("/api/v1/nodes", "POST", {"metadata": {"name": NAME}, "status": status})


def tend(pods):
    """``pods`` are those that run here, by uid."""
    listed = {
        item["metadata"]["uid"]: item for item in api(f"/api/v1/pods?fieldSelector=spec.nodeName={NAME}")["items"]
    }
    for uid in pods.keys() - listed.keys():
        pods.pop(uid).remove()
    for uid, item in listed.items():
        pods[uid] = pods.get(uid) or Pod(item)
        pods[uid].meta = item["metadata"]
    network.update(list(pods.values()))
    for pod in pods.values():
        try:
            pod.step()
        except HTTPError as error:  # most often, it has gone meanwhile
            print(now(), pod.namespace, pod.name, error, flush=True)


def main():
    if {name for _, name in socket.if_nameindex()} != {"lo", "pods"}:
        sys.exit("Run this through with-kubernetes.sh.")
    os.umask(0o022)
    (STATE / "passwd").write_text("root:x:0:0::/root:\ndask:x:1000:1000::/home/dask:\n")  # kopf needs a user name
    serve_logs()
    register()
    pods = {}
    for turn in itertools.count():
        if turn % HEARTBEAT_TURNS == 0:
            alive = {"type": "Ready", "status": "True", "lastHeartbeatTime": now()}
            api(f"/api/v1/nodes/{NAME}/status", "PATCH", {"status": {"conditions": [alive]}})
        tend(pods)
        time.sleep(TURN)


if __name__ == "__main__":
    main()
