"""Data and stores for the tests."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner
from distributed import LocalCluster
from zarr.storage import LocalStore, WrapperStore

from dtsright.cli import main


def heavy_tailed(n=600, p=300, size=2.0, true=5, seed=0, logistic=False, dtype=np.float64):
    """t(2.5) rows and t(1.5) noise. The true features are spread over the columns."""
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((n, p)) / np.sqrt(rng.chisquare(2.5, (n, 1)) / 2.5)).astype(dtype)
    coef = np.zeros(p)
    coef[np.linspace(1, p - 2, true).astype(int)] = size * (-1.0) ** np.arange(true)
    signal = X @ coef
    y = (rng.logistic(size=n) < signal).astype(float) if logistic else signal + rng.standard_t(1.5, n)
    return X, y, coef


def as_zarr(path, X, chunks, **options):
    array = zarr.create_array(str(path), shape=X.shape, dtype=X.dtype, chunks=chunks, **options)
    array[:] = X
    return zarr.open_array(str(path), mode="r")


class CountingStore(WrapperStore):
    """Appends the size of every read to a file, so that reads in worker processes count too."""

    def __init__(self, store, log=None):
        super().__init__(store)
        self.log = log

    async def get(self, key, prototype, byte_range=None):
        value = await super().get(key, prototype, byte_range)
        if value is not None and self.log and not key.endswith(".json"):
            with open(self.log, "a") as file:
                file.write(f"{len(value)}\n")
        return value


def counted(path, X, chunks):
    """X as an uncompressed Zarr array, and a function that gives the passes read from its store since last asked."""
    as_zarr(path, X, chunks, compressors=None)
    log = Path(f"{path}.log")

    def passes():
        total = sum(map(int, log.read_text().split()))
        log.write_text("")
        return total / X.nbytes

    return zarr.open_array(CountingStore(LocalStore(path, read_only=True), log), mode="r"), passes


def real_data(name):
    path = Path(os.environ.get("DTSRIGHT_DATA", "")) / name
    if not os.environ.get("DTSRIGHT_DATA") or not path.exists():
        pytest.skip(f"set DTSRIGHT_DATA to a folder that holds {name}")
    return path


def command(*arguments, fails=False):
    """Run the command in this process, and return all that it printed."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    assert "Traceback" not in result.output
    return result.output


def program(*arguments):
    """The command line that runs the command as a process of its own."""
    return [sys.executable, "-m", "dtsright", *map(str, arguments)]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def running(arguments, environment=None, **options):
    """A process in a group of its own, which is ended on leaving."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    path = {"PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}
    environment = os.environ | path | (environment or {})
    with subprocess.Popen(list(map(str, arguments)), env=environment, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for_line(process, text):
    seen = []
    for line in process.stdout:
        seen.append(line)
        if text in line:
            return
    pytest.fail(f"{text!r} never came:\n{''.join(seen)}")


def listening_addresses(processes):
    return {link.laddr.ip for process in processes for link in process.net_connections() if link.status == "LISTEN"}


def certificate(directory):
    """Makes tls.key and a self-signed tls.crt, which is also ca.crt."""
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    subprocess.run([*request, "-keyout", "tls.key", "-out", "tls.crt"], cwd=directory, check=True, capture_output=True)
    shutil.copy(directory / "tls.crt", directory / "ca.crt")


def needs(*programs, root=False):
    """Skips with a reason, except in CI, where everything must be there."""
    lacking = [name for name in programs if not shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")]
    lacking += ["root"] * (root and os.geteuid() != 0)
    return pytest.mark.skipif(
        bool(lacking) and not os.environ.get("DTSRIGHT_SKIP_NOTHING"), reason=f"needs {', '.join(lacking)}"
    )


def local_cluster(workers, threads=1, **options):
    return LocalCluster(
        n_workers=workers, threads_per_worker=threads, host="127.0.0.1", dashboard_address="127.0.0.1:0", **options
    )
