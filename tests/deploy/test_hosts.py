"""A scheduler and two workers on three hosts, which are network namespaces."""

import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import certificate, eventually, needs, program, running, wait_for_line

import dtsright
from benchmarks.hosts import ip, link

IMPATIENT = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "4s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "15s",
}


@pytest.mark.system
@needs("ip", "openssl", root=True)
def test_a_worker_is_cut_off_and_a_stranger_is_refused(host, cohort, tmp_path):
    hub, nodes = host("hub"), {2: host("a"), 3: host("b")}
    link(hub, nodes)
    certificate(tmp_path)
    tls = ["--tls-ca-file", "ca.crt", "--tls-cert", "tls.crt", "--tls-key", "tls.key"]
    dask, address = [sys.executable, "-m", "dask"], "tls://10.77.0.1:8786"
    fit = program("fit", "cohort.zarr", "--scheduler")
    log = tmp_path / "scheduler.log"

    with ExitStack() as stack:

        def start(arguments, environment=IMPATIENT, **options):
            return stack.enter_context(running(arguments, environment, cwd=tmp_path, **options))

        server = [*tls, "--dashboard-address", "127.0.0.1:0", "--host"]
        start([*hub, *dask, "scheduler", *server, "10.77.0.1"], stdout=stack.enter_context(log.open("w")))
        for number, node in nodes.items():
            start(
                [*node, *dask, "worker", address, "--nthreads", 1, *server, f"10.77.0.{number}"],
                {},
                stdout=subprocess.DEVNULL,
            )
        eventually(lambda: log.read_text().count("Starting worker compute stream") == 2)

        client = start([*hub, *fit, address, *tls])
        wait_for_line(client, "Pass 2")
        ip(hub, "link set port3 down")
        output = client.communicate(timeout=180)[0]
        assert client.returncode == 0, output
        assert "Remove worker addr: tls://10.77.0.3" in log.read_text()
        np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, cohort, atol=1e-6)

        # It trusts the scheduler, but has no certificate of its own.
        stranger = start(
            [*nodes[2], *fit, address, "--out", "other.json"],
            IMPATIENT | {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": "ca.crt"},
        )
        assert "Cannot join the scheduler" in stranger.communicate(timeout=60)[0]
