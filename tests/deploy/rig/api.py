"""What the node's parts share: where the rig keeps its state, the API server, and a shell."""

import json
import os
import ssl
import subprocess
import time
import urllib.request
from pathlib import Path

STATE, LOGS = Path(os.environ["DTSRIGHT_RIG"]), Path(os.environ["LOGS"])
NODE_ADDRESS = "10.244.0.1"
TOKEN = json.loads((STATE / "config").read_text())["users"][0]["user"]["token"]
TRUST = ssl.create_default_context(cafile=STATE / "tls.crt")
SERVER = urllib.request.build_opener(urllib.request.HTTPSHandler(context=TRUST))


def api(path, method="GET", body=None):
    kind = "application/strategic-merge-patch+json" if method == "PATCH" else "application/json"
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": kind}
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(f"https://{NODE_ADDRESS}:6443{path}", data, headers, method=method)
    with SERVER.open(request, timeout=120) as response:
        return json.load(response)


def sh(script, text=None):
    subprocess.run(["sh", "-ec", script], input=text, text=True, check=True)


def now():
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
