"""Requests to the Kubernetes API from inside a pod, as its service account."""

import json
import os
import ssl
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPSConnection
from pathlib import Path
from typing import Any

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
TIMEOUT = 30  # seconds; a healthy server answers in a fraction of one


def request(method: str, group: str, resource: str, body: Any = None, patch: str = "merge-patch+json") -> Any:
    """Asks for a ``resource`` of the pod's namespace, such as jobs/NAME. Gives None if there is no such thing."""
    if not (ACCOUNT / "token").exists():
        raise FileNotFoundError(
            "This process has no Kubernetes service account. Run it in the pod of deploy/kubernetes/notebook."
        )
    path = f"/apis/{group}/v1/namespaces/{(ACCOUNT / 'namespace').read_text()}/{resource}"
    headers = {"Authorization": f"Bearer {(ACCOUNT / 'token').read_text()}"}  # read each time, as it is renewed
    if body is not None:
        headers["Content-Type"] = f"application/{patch}"
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], int(os.environ["KUBERNETES_SERVICE_PORT"])
    trust = ssl.create_default_context(cafile=ACCOUNT / "ca.crt")
    trust.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13's default, which older clusters' certificates fail
    with closing(HTTPSConnection(host, port, timeout=TIMEOUT, context=trust)) as connection:
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        answer = response.read().decode()
    if response.status == HTTPStatus.NOT_FOUND:
        return None
    if response.status >= HTTPStatus.BAD_REQUEST:
        raise OSError(f"Kubernetes refused to {method} {resource}: {answer.strip()}")
    return json.loads(answer)
