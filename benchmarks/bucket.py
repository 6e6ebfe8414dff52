"""The bytes that an S3 server sends for a polygenic fit with principal components, counted at its network interface.

The server (SeaweedFS), the scheduler and each worker have a host of their own. It needs root, and `weed` on the PATH.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dtsright
from benchmarks.cohort import cohort, trait, write_traits
from benchmarks.hosts import NETWORK, Host, hosts, ip, link
from benchmarks.measure import DTSRIGHT
from benchmarks.report import SCRATCH, arguments, publish

HUB, STORE = f"{NETWORK}.1", f"{NETWORK}.2"
FIT = ("--pcs", "auto", "--shrinkage", "auto")
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": f"http://{STORE}:8333",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "not-a-real-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
UPLOAD = """
import os, sys, time, s3fs
files = s3fs.S3FileSystem()
for attempt in range(200):  # until the server is up
    try:
        files.makedirs("cohort", exist_ok=True)
        for path in sys.argv[1:]:
            files.put_file(path, f"cohort/{os.path.basename(path)}")
        break
    except Exception as error:
        print(repr(error))
        time.sleep(0.3)
else:
    sys.exit(1)
"""


@dataclass(frozen=True)
class Served:
    share: float  # of the .bed's bytes
    seconds: float
    coef: np.ndarray
    output: str


@dataclass(frozen=True)
class Site:
    hub: Host
    store: Host
    nodes: dict[int, Host]
    folder: Path
    bed: Path
    traits: Path

    def sent(self) -> int:
        return json.loads(ip(self.store, "-json -stats link show eth0"))[0]["stats64"]["tx"]["bytes"]

    @contextmanager
    def started(self, host: Host, *words: object, piped: bool = False) -> Iterator[subprocess.Popen]:
        """A process with an empty folder of its own, in a group that is ended on leaving."""
        home = tempfile.mkdtemp(dir=self.folder)
        environment = os.environ | ENVIRONMENT | {"TMPDIR": home}
        with (
            open(Path(home, "log"), "w") as log,
            subprocess.Popen(
                [*host, *map(str, words)], cwd=home, env=environment, start_new_session=True, text=True,
                stdout=subprocess.PIPE if piped else log, stderr=subprocess.STDOUT,
            ) as process,
        ):  # fmt: skip
            try:
                yield process
            finally:
                _end(process)

    def fit(self, workers: int, lose_at: str | None = None, options: Sequence[str] = FIT) -> Served:
        """On so many workers, or on threads. One is killed when the command prints ``lose_at``."""
        with ExitStack() as stack:
            processes, model = self._cluster(stack, workers) if workers else [], self.folder / "model.json"
            files = [f"s3://cohort/{self.bed.name}", "--response", f"s3://cohort/{self.traits.name}", "--out", model]
            place = ["--scheduler", f"{HUB}:8786"] if workers else ["--workers", 0]
            before, begun, output = self.sent(), time.perf_counter(), ""
            with self.started(self.hub, *DTSRIGHT, "fit", *files, *options, *place, "--force", piped=True) as command:
                for line in command.stdout:
                    output += line
                    if lose_at and lose_at in line:
                        _end(processes[-1])
                        lose_at = None
                if command.wait() or lose_at:
                    raise RuntimeError(output)
            share, seconds = (self.sent() - before) / self.bed.stat().st_size, time.perf_counter() - begun
        return Served(share, seconds, dtsright.load(model).coef_, output)

    def _cluster(self, stack: ExitStack, count: int) -> list[subprocess.Popen]:
        dask, quiet = (sys.executable, "-m", "dask"), ("--dashboard-address", "127.0.0.1:0", "--no-dashboard")
        scheduler = stack.enter_context(self.started(self.hub, *dask, "scheduler", *quiet, "--host", HUB))
        worker = (*dask, "worker", f"{HUB}:8786", *quiet, "--nthreads", 1, "--memory-limit", "2GB", "--host")
        nodes = list(self.nodes.items())[:count]
        workers = [stack.enter_context(self.started(node, *worker, f"{NETWORK}.{number}")) for number, node in nodes]
        log, deadline = Path(f"/proc/{scheduler.pid}/cwd/log"), time.monotonic() + 120
        while log.read_text().count("Starting worker compute stream") < count:
            if time.monotonic() > deadline:
                raise TimeoutError(log.read_text())
            time.sleep(0.1)
        return workers


def _end(process: subprocess.Popen) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def site(bed: Path, traits: Path, workers: int) -> Iterator[Site]:
    """Hosts for so many workers, and a server whose bucket holds the files."""
    with hosts() as host, tempfile.TemporaryDirectory() as folder:
        nodes = {3 + number: host(f"worker{number}") for number in range(workers)}
        made = Site(host("hub"), host("store"), nodes, Path(folder), bed, traits)
        link(made.hub, {2: made.store, **nodes})
        keys = {"accessKey": ENVIRONMENT["AWS_ACCESS_KEY_ID"], "secretKey": ENVIRONMENT["AWS_SECRET_ACCESS_KEY"]}
        users = {"identities": [{"name": "test", "credentials": [keys], "actions": ["Admin"]}]}
        Path(folder, "users.json").write_text(json.dumps(users))
        server = (
            "weed", "server", "-dir=.", f"-ip={STORE}", "-master.telemetry=false", "-master.electionTimeout=1s",
            "-master.volumeSizeLimitMB=1024", "-volume.max=16", "-volume.minFreeSpace=0",
            "-s3", f"-s3.config={folder}/users.json", "-s3.port.iceberg=0",
            "-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock",
        )  # fmt: skip
        files = [path.absolute() for path in (traits, *map(bed.with_suffix, (".bed", ".bim", ".fam")))]
        with made.started(made.store, *server):
            with made.started(made.store, sys.executable, "-c", UPLOAD, *files, piped=True) as upload:
                output = upload.communicate()[0]
            if upload.returncode:
                raise RuntimeError(output)
            yield made


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, effects=3000)
    bed, rows = cohort(options.scratch) / "train.bed", []
    with tempfile.TemporaryDirectory() as folder:
        traits = write_traits(Path(folder, "traits.tsv"), y=trait(bed.parent, options.effects).y)
        with site(bed, traits, 3) as made:
            runs = {"Threads": (0, None), "Three workers": (3, None), "One of the three is killed": (3, "Pass 5")}
            for name, (workers, lose_at) in runs.items():
                served = made.fit(workers, lose_at)
                print(served.output, flush=True)
                rows.append([name, served.share, served.seconds])
    publish("bucket", ["Where", "Bytes served, over the file's", "Seconds"], rows, options.record)


if __name__ == "__main__":
    main()
