"""deploy/slurm on a real Slurm, which lives in a network namespace with nothing but loopback."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from dask.utils import parse_bytes
from helpers import eventually, needs, running

import dtsright

pytestmark = [pytest.mark.system, needs("ip", "munged", "slurmctld", "slurmd", "sbatch", "openssl", root=True)]
DEPLOY = Path(__file__).parents[2] / "deploy" / "slurm"


def configuration(home, nodes):
    settings = {
        "ClusterName": "dtsright",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={home}/munge,cred_expire=5",  # a requeued job waits for its credential to expire
        "SlurmUser": "root",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home / "spool-%n",
        "SlurmctldPidFile": home / "controller.pid",
        "SlurmdPidFile": home / "%n.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "ReturnToService": 2,
        "MailProg": "/bin/true",
        "PartitionName": "all Nodes=ALL Default=YES",
    }
    machines = (
        f"NodeName={name} NodeHostname=localhost NodeAddr=127.0.0.1 Port={port} CPUs=4 RealMemory={memory}\n"
        for port, (name, memory) in enumerate(nodes.items(), 7001)
    )
    return "".join([*machines, *(f"{key}={value}\n" for key, value in settings.items())])


@pytest.fixture
def nodes():
    """The memory of each, in MiB."""
    return {"a": 8192}


@pytest.fixture
def slurm(host, nodes, tmp_path):
    """Runs a command beside the Slurm, and gives its output."""
    inside = host("slurm")
    # Name lookups ignore an interface whose only address is 127.0.0.1.
    subprocess.run([*inside, "ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        (home / "slurm.conf").write_text(configuration(home, nodes))
        (home / "key").touch(0o600)
        (home / "key").write_bytes(os.urandom(64))
        environment = {"SLURM_CONF": str(home / "slurm.conf"), "PYTHONPATH": str(DEPLOY)}

        def run(*arguments, check=True):
            with running([*inside, *arguments], environment, cwd=tmp_path) as process:
                output = process.communicate(timeout=240)[0]
            assert process.returncode == 0 or not check, output
            return output.strip()

        def daemon(name, *arguments):
            log = stack.enter_context((tmp_path / f"{name}.log").open("a"))
            stack.enter_context(running([*inside, f"/usr/sbin/{name}", *arguments], environment, stdout=log))

        files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
        daemon("munged", "--foreground", *(f"--{option}={home / name}" for option, name in files.items()))
        eventually((home / "munge").exists)
        daemon("slurmctld", "-D")
        for name in nodes:
            (home / f"spool-{name}").mkdir()
            daemon("slurmd", "-D", "-N", name)
        eventually(lambda: run("sinfo", "--noheader", "--format=%T", check=False) == "idle", 20)
        yield run
        run("scancel", "--partition=all")
        eventually(lambda: not run("squeue", "--noheader"))


def test_the_batch_script_resumes_after_a_requeue(slurm, cohort, tmp_path):
    job = slurm(
        "sbatch",
        "--parsable",
        DEPLOY / "fit.sbatch",
        "cohort.zarr",
        "--cv",
        "2",
        "--sparsity",
        "auto",
        "--out",
        "model.json",
    )
    log = tmp_path / f"slurm-{job}.out"
    eventually(lambda: log.exists() and "Pass 2" in log.read_text(), 120)
    slurm("scancel", "--batch", "--signal=USR1", job)  # what Slurm sends before the time limit
    eventually(
        lambda: "Restarts=1" in slurm("scontrol", "show", "job", job) and "PENDING" in slurm("squeue", "--format=%T")
    )
    eventually(lambda: not slurm("squeue", "--noheader"), 180)
    assert "JobState=COMPLETED" in slurm("scontrol", "show", "job", job), log.read_text()
    assert "Resuming from" in log.read_text()
    assert log.read_text().count("Pass 1") == 1
    assert "tls://127.0.0.1" in log.read_text()
    assert not list(tmp_path.glob("dtsright-*"))
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, cohort, atol=1e-6)


@pytest.mark.parametrize("nodes", [{"a": 3000, "b": 2000}])
def test_a_job_with_all_the_memory_of_unequal_nodes_outlives_one(slurm, nodes, cohort, tmp_path):
    options = ["--parsable", "--nodes=2", "--mem-per-cpu=0", "--export=ALL,DTSRIGHT_INTERFACE=lo"]
    job = slurm("sbatch", *options, DEPLOY / "fit.sbatch", "cohort.zarr")
    log = tmp_path / f"slurm-{job}.out"

    def both_work():
        text = log.read_text() if log.exists() else ""
        assert slurm("squeue", "--noheader"), text
        return text.count("Registered to") == 2

    eventually(both_work, 120)
    assert "MinMemoryNode=0 " in slurm("scontrol", "show", "job", job)  # Slurm has made it --mem=0
    slurm("scontrol", "update", "NodeName=b", "State=DOWN", "Reason=test")
    assert not (tmp_path / "model.json").exists()
    eventually(lambda: slurm("squeue", "--noheader", "--format=%T") != "RUNNING", 180)
    assert (tmp_path / "model.json").exists(), log.read_text()
    eventually(lambda: "JobState=COMPLETED" in slurm("scontrol", "show", "job", job))
    assert "Restarts=0" in slurm("scontrol", "show", "job", job)
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, cohort, atol=1e-6)
    limits = sorted(map(parse_bytes, re.findall(r"Memory: +([\d.]+ \w+)", log.read_text())))
    whole = [min(memory * 2**20, psutil.virtual_memory().total) for memory in sorted(nodes.values())]
    np.testing.assert_allclose(limits, 0.6 * np.array(whole), rtol=0.01)


NOTEBOOK = """
import subprocess
import dtsright
from dtsright.progress import reporting_to
from notebook_cluster import slurm_cluster

with slurm_cluster(2, host="127.0.0.1") as cluster, cluster.get_client() as client:
    assert client.scheduler.address.startswith("tls://")
    client.wait_for_workers(2)

    def cancel_a_job(progress):
        if (progress.sweep, progress.done) == (1, 1):
            subprocess.run(["scancel", next(iter(cluster.workers.values())).job_id], check=True)

    data = dtsright.open_data("cohort.zarr")
    with reporting_to(cancel_a_job):
        dtsright.TSRightRegressor().fit(data.X, data.y).save("model.json")
    assert len(client.nthreads()) == 1
"""


def test_the_notebook_cluster_survives_a_cancelled_job(slurm, cohort, tmp_path):
    slurm(sys.executable, "-c", NOTEBOOK)
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, cohort, atol=1e-6)
