"""Lost workers, killed clients, damaged stores and full disks: the same answer, or a clear error."""

import gc
import json
import os
import resource
import shutil
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client
from helpers import (
    as_zarr,
    command,
    eventually,
    heavy_tailed,
    listening_addresses,
    local_cluster,
    program,
    running,
    wait_for_line,
)
from zarr.storage import LocalStore, WrapperStore

import dtsright
from benchmarks import faults
from dtsright import remote
from dtsright.estimators.single import BareFit
from dtsright.execute import launch
from dtsright.matrix import zarr_watch
from dtsright.progress import reporting_to


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return faults.small_store(tmp_path_factory.mktemp("faults") / "store.zarr")


@pytest.fixture(scope="module")
def expected(store):
    return fit(store).coef_


def fit(store, **settings):
    data = dtsright.open_data(store, strict=settings.pop("strict", False))
    return dtsright.TSRightRegressor(**settings).fit(data.X, data.y)


@pytest.fixture(scope="module")
def fragile():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    ("kind", "fault", "when"),
    [
        ("estimator", "kill one worker", 0.1),
        ("ts_right", "kill all workers", 0.5),
        ("spread working set", "kill all workers", 0.6),
        ("scattered X", "kill one worker", 0.4),
        ("ts_right", "retire a worker", 0.2),
        ("estimator", "add a worker", 0.3),
        ("--method paper", "kill one worker", 0.3),
    ],
)
@pytest.mark.system
def test_losing_and_gaining_workers(kind, fault, when, store, fragile):
    run = faults.fits(store)[kind]
    expected, moments = faults.undisturbed(run, fragile)
    coef, _ = faults.disturbed(run, fragile, fault, int(when * moments))
    np.testing.assert_array_equal(coef != 0, expected != 0)
    np.testing.assert_allclose(coef, expected, rtol=0, atol=1e-6)


@pytest.mark.system
def test_workers_that_die_while_an_array_is_spread(fragile, monkeypatch):
    real = fragile.scatter

    def die_on_the_way(*arguments, **options):
        monkeypatch.setattr(fragile, "scatter", real)
        for nanny in fragile.cluster.workers.values():
            os.kill(nanny.pid, signal.SIGSTOP)
        threading.Timer(0.5, faults.kill, (fragile, 2)).start()
        return real(*arguments, **options)

    faults.resize(fragile, 2)
    monkeypatch.setattr(fragile, "scatter", die_on_the_way)
    np.testing.assert_allclose(faults.coefficients(X0, Y0, fragile), faults.coefficients(X0, Y0, None), atol=1e-6)
    assert fragile.scatter == real


def test_without_workers_it_says_that_it_waits_and_then_gives_up(store, caplog):
    with (
        local_cluster(0) as cluster,
        Client(cluster, set_as_default=False) as client,
        dask.config.set({"dtsright.worker-timeout": "0.5s"}),
        pytest.raises(TimeoutError, match=r"0\.5 s"),
    ):
        fit(store, client=client)
    assert "Waiting up to 0.5 s" in caplog.text


class Interrupted(Exception):
    pass


X0, Y0, _ = heavy_tailed(400, 600)
FITS = {
    "ts_right": lambda **options: dtsright.ts_right(X0, Y0, **options).coef,
    "estimator": lambda **options: dtsright.TSRightRegressor(**options).fit(X0, Y0).coef_,
    "cv": lambda **options: (
        dtsright.TSRightRegressorCV(sparsities=["auto", 16], cv=3, **options).fit(X0, Y0).cv_results_.loss
    ),
    "stability": lambda **options: dtsright.stability_selection(X0, Y0, n_subsamples=4, **options).frequency,
}


@pytest.mark.parametrize("kind", FITS)
def test_a_resumed_fit_repeats_only_the_interrupted_sweep(kind, tmp_path):
    def interrupt(progress):
        if progress.sweep == 3:
            raise Interrupted

    with reporting_to(interrupt), pytest.raises(Interrupted):
        FITS[kind](checkpoint=tmp_path)
    sweeps = []
    with reporting_to(lambda progress: sweeps.append(progress.sweep)):
        resumed = FITS[kind](checkpoint=tmp_path)
    assert sweeps[0] == 3
    np.testing.assert_array_equal(resumed, FITS[kind]())
    for path in tmp_path.glob("*.npz"):
        with np.load(path, allow_pickle=False) as arrays:
            assert all(array.dtype.kind in "fi" for array in arrays.values())


@pytest.mark.parametrize("kind", ["cv", "stability"])
@pytest.mark.system
def test_fits_that_share_sweeps_survive_a_killed_worker(kind, fragile):
    def run(client):
        return FITS[kind](client=client)

    expected, moments = faults.undisturbed(run, fragile)
    np.testing.assert_allclose(faults.disturbed(run, fragile, "kill one worker", moments // 2)[0], expected, atol=1e-6)


@pytest.mark.system
def test_workers_that_join_late_get_work(store, fragile):
    tasks = {}

    def grow(progress):
        if not tasks:
            faults.resize(fragile, 3)
        tasks[progress.sweep] = progress.total

    faults.resize(fragile, 1)
    with reporting_to(grow):
        fit(store, client=fragile)
    assert (tasks[1], tasks[max(tasks)]) == (1, 3)


def test_an_output_that_appears_during_the_fit_stays_and_so_does_the_model(store, expected, tmp_path, monkeypatch):
    real = BareFit.fit

    def slower_than_another_job(*arguments, **options):
        (tmp_path / "model.json").write_text("theirs")
        return real(*arguments, **options)

    monkeypatch.setattr(BareFit, "fit", slower_than_another_job)
    output = command("fit", store, "--out", tmp_path / "model.json", fails=True)
    assert (tmp_path / "model.json").read_text() == "theirs"
    (spare,) = tmp_path.glob("unsaved-model-*.json")
    assert spare.name in output
    np.testing.assert_allclose(dtsright.load(spare).coef_, expected)


def test_messages_hide_the_credentials_in_a_url():
    error = OSError("403 for https://me:secret@host/a.zarr/X/c/0?signature=secret (again)")
    assert remote.described(error) == "OSError: 403 for https://host/a.zarr/X/c/0 (again)"


def test_a_checkpoint_of_another_fit_is_refused_and_a_damaged_sweep_repeated(tmp_path, caplog):
    expected = FITS["estimator"](checkpoint=tmp_path)
    changed = X0.copy()
    changed[200, 300] += 1
    for message, settings, X, y in [
        ("sparsity was 'auto' and is 3", {"sparsity": 3}, X0, Y0),
        ("differ in X", {}, changed, Y0),
        ("differ in y", {}, X0, Y0[::-1]),
    ]:
        with pytest.raises(ValueError, match=message):
            dtsright.TSRightRegressor(**settings, checkpoint=tmp_path).fit(X, y)
    flip_a_bit(max(tmp_path.glob("*.npz"), key=os.path.getsize))
    np.testing.assert_array_equal(FITS["estimator"](checkpoint=tmp_path), expected)
    assert "damaged" in caplog.text


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.system
def test_a_stopped_command_leaves_no_worker_and_resumes(stop, store, expected, tmp_path):
    arguments = ["fit", store, "--out", tmp_path / "model.json", "--checkpoint", tmp_path / "checkpoint"]
    # A shell's background job, as CI may be, ignores SIGINT, and its children inherit that.
    interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with running(program(*arguments, "--workers", 1), preexec_fn=interruptible) as process:
        wait_for_line(process, "Pass 2")
        process.send_signal(signal.SIGSTOP)  # so that it cannot finish while we look
        family = psutil.Process(process.pid).children(recursive=True)
        assert listening_addresses([psutil.Process(process.pid), *family]) == {"127.0.0.1"}
        os.killpg(process.pid, stop) if stop == signal.SIGINT else process.send_signal(stop)  # Ctrl-C reaches the group
        process.send_signal(signal.SIGCONT)
        output = process.communicate(timeout=60)[0]
        assert process.returncode != 0
        assert "Traceback" not in output
        eventually(lambda: not any(child.is_running() and child.status() != "zombie" for child in family))
    assert "Pass 1" not in command(*arguments)
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, expected, atol=1e-6)


@pytest.mark.system
def test_a_killed_scheduler_is_a_clear_error_and_the_fit_resumes(store, expected, tmp_path):
    servers = [
        "--scheduler-file",
        tmp_path / "scheduler.json",
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    arguments = ["fit", store, "--out", tmp_path / "model.json", "--checkpoint", tmp_path / "checkpoint"]
    impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "3s"}
    with (
        running([sys.executable, "-m", "dask", "scheduler", *servers, "--port", "0"]) as scheduler,
        running([sys.executable, "-m", "dask", "worker", *servers, "--nthreads", "1"]),
        running(program(*arguments, *servers[:2]), impatient) as process,
    ):
        wait_for_line(process, "Pass 2")
        scheduler.kill()
        output = process.communicate(timeout=60)[0]
    assert "connection to the Dask scheduler is lost" in output
    assert "Traceback" not in output
    assert "Pass 1" not in command(*arguments)
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, expected, atol=1e-6)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {"missing": os.unlink, "truncated": lambda path: os.truncate(path, 100), "flipped": flip_a_bit}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("options", [[], ["--compress"]])
@pytest.mark.parametrize("chunk", ["X/c/1/0", "y/c/0"])
def test_damage_to_our_store_names_the_chunk(damage, options, chunk, tmp_path, client):
    command("simulate", tmp_path / "s", "--samples", 3000, "--features", 800, *options)
    DAMAGE[damage](tmp_path / "s" / chunk)
    with pytest.raises(OSError, match=f"Chunk {chunk} "):
        fit(tmp_path / "s", client=client)
    assert chunk in command("convert", tmp_path / "s", tmp_path / "copy", fails=True)


@pytest.mark.parametrize("compressors", [None, "auto"])
def test_gaps_in_another_store_are_counted_or_refused(compressors, tmp_path, tmp_path_factory, client):
    checkpoint = tmp_path_factory.mktemp("checkpoint")
    group = zarr.create_group(tmp_path)
    group.create_array(
        "X", data=np.where(np.arange(400)[:, None] < 200, 0, X0), chunks=(100, 600), compressors=compressors
    )
    group.create_array("y", data=Y0)
    for _ in ("fresh", "resumed"):
        with pytest.warns(UserWarning, match="2 missing chunk"):
            fit(tmp_path, client=client, checkpoint=checkpoint)
    with pytest.raises(OSError, match=r"X/c/0/0 .* is missing"):
        fit(tmp_path, strict=True)
    with pytest.raises((OSError, ValueError), match=r"is missing|strict was False"):
        fit(tmp_path, strict=True, checkpoint=checkpoint)


def test_a_strict_fit_of_some_samples_refuses_a_lenient_checkpoint(tmp_path):
    group = zarr.create_group(tmp_path / "store")
    group.create_array("X", data=np.where(np.arange(400)[:, None] // 100 == 1, 0, X0), chunks=(100, 600))
    group.create_array("y", data=Y0)
    group.create_array("samples", shape=(400,), dtype=str)[:] = ids = [f"s{row}" for row in range(400)]

    def fit_some(strict):
        data = dtsright.open_data(tmp_path / "store", keep=ids[1:], strict=strict)
        dtsright.TSRightRegressor(checkpoint=tmp_path / "checkpoint").fit(data.X, data.y)

    with pytest.warns(UserWarning, match="1 missing chunk"):
        fit_some(strict=False)
    with pytest.raises(ValueError, match="strict was False"):
        fit_some(strict=True)


@pytest.mark.parametrize("compressors", [None, "auto"])
def test_a_store_that_changes_between_sweeps(compressors, tmp_path):
    source = as_zarr(tmp_path, X0, (100, 600), compressors=compressors)

    def rewrite(progress):
        if (progress.sweep, progress.done) == (2, 0):
            zarr.open_array(tmp_path, mode="r+")[150] = 0

    with reporting_to(rewrite), pytest.raises(OSError, match="changed during the fit"):
        dtsright.TSRightRegressor().fit(source, Y0)


@pytest.mark.parametrize("compressors", [None, "auto"])
def test_a_path_that_the_workers_cannot_see(compressors, tmp_path, client):
    source = as_zarr(tmp_path / "X", X0, (100, 600), compressors=compressors)
    shutil.rmtree(tmp_path / "X")
    with pytest.raises(FileNotFoundError, match="worker cannot see"):
        dtsright.TSRightRegressor(client=client).fit(source, Y0)


def test_a_worker_with_another_version(store, client):
    def pretend(version):
        __import__("dtsright").__version__ = version

    client.run(pretend, "0.0.1", workers=list(client.nthreads())[:1])
    try:
        with pytest.raises(ValueError, match=r"has dtsright 0\.0\.1"):
            fit(store, client=client)
    finally:
        client.run(pretend, dtsright.__version__)


@pytest.mark.parametrize("joins_late", [False, True])
def test_a_worker_with_other_code_of_the_same_version(joins_late, store, tmp_path, monkeypatch):
    package = shutil.copytree(os.path.dirname(dtsright.__file__), tmp_path / "other" / "dtsright")
    with open(package / "stats" / "threshold.py", "a") as file:
        file.write("# edited\n")
    if joins_late:
        monkeypatch.setattr("dtsright.execute.cluster.check_versions", lambda client: None)
    monkeypatch.syspath_prepend(package.parent)  # which a spawned worker inherits
    with local_cluster(1) as cluster, Client(cluster) as client, pytest.raises(ValueError, match="the same code"):
        fit(store, client=client)


class FlakyStore(WrapperStore):
    failures = 0

    async def get(self, key, prototype, byte_range=None):
        if key == "c/1/0" and FlakyStore.failures:
            FlakyStore.failures -= 1
            raise OSError("503 Slow Down")
        return await super().get(key, prototype, byte_range)


def test_passing_errors_are_retried_and_lasting_ones_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_watch, "PAUSES", (0, 0, 0))
    as_zarr(tmp_path, X0, (100, 600))
    source = zarr.open_array(FlakyStore(LocalStore(tmp_path, read_only=True)), mode="r")
    FlakyStore.failures = 3
    np.testing.assert_allclose(dtsright.TSRightRegressor().fit(source, Y0).coef_, FITS["estimator"](), atol=1e-8)
    FlakyStore.failures = 4
    with pytest.raises(OSError, match=r"c/1/0 .* keeps failing.*Slow Down"):
        dtsright.TSRightRegressor().fit(source, Y0)


def test_s3_on_workers_and_no_credential_is_kept(tmp_path):
    import boto3
    from moto.server import ThreadedMotoServer

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server, secret = ThreadedMotoServer("127.0.0.1", port, verbose=False), "not-a-real-secret"
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    command("simulate", tmp_path / "s", "--samples", 3000, "--features", 800)
    server.start()
    try:
        s3 = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=environment["AWS_ENDPOINT_URL"],
            aws_access_key_id="test",
            aws_secret_access_key=secret,
        )
        s3.create_bucket(Bucket="bucket")
        for file in filter(os.path.isfile, (tmp_path / "s").rglob("*")):
            s3.put_object(Bucket="bucket", Key=str(file.relative_to(tmp_path)), Body=file.read_bytes())
        arguments = ["fit", "s3://bucket/s", "--out", tmp_path / "model.json", "--force"]
        with running(
            program(*arguments, "--workers", 1, "--checkpoint", tmp_path / "checkpoint"), environment
        ) as process:
            output = process.communicate(timeout=120)[0]
        assert process.returncode == 0, output
        s3.put_object(Bucket="bucket", Key="s/X/c/1/0", Body=(tmp_path / "s/X/c/0/0").read_bytes())
        with running(program(*arguments, "--checkpoint", tmp_path / "checkpoint"), environment) as process:
            assert "X (its ETags)" in process.communicate(timeout=120)[0]
        s3.delete_object(Bucket="bucket", Key="s/X/c/1/0")
        with running(program(*arguments), environment) as process:
            assert "X/c/1/0 of the Zarr store is missing" in process.communicate(timeout=120)[0]
    finally:
        server.stop()
    np.testing.assert_allclose(dtsright.load(tmp_path / "model.json").coef_, fit(tmp_path / "s").coef_, atol=1e-6)
    kept = [
        output.encode(),
        *(file.read_bytes() for file in [tmp_path / "model.json", *(tmp_path / "checkpoint").iterdir()]),
    ]
    assert not any(secret.encode() in content for content in kept)


@pytest.mark.parametrize("arguments", [["fit", "s", "--out", "model.json"], ["simulate", "s", "--samples", 500]])
def test_a_full_disk_loses_no_earlier_output(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("simulate", "s", "--samples", 300, "--features", 50)
    (tmp_path / "model.json").write_text(json.dumps({"earlier": True}))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (900, limits[1]))  # writes beyond this fail, as on a full disk
    try:
        output = command(*arguments, "--force", fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Could not write" in output
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.system
def test_fits_share_a_cluster_and_fifty_leave_nothing_behind(store, expected, client, tmp_path):
    source = as_zarr(tmp_path, X0, (100, 600))

    def other():
        return dtsright.TSRightRegressor(client=client).fit(source, Y0).coef_

    def memory():
        client.run(gc.collect)
        return np.array(list(client.run(lambda: psutil.Process().memory_info().rss).values()))

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.submit(fit, store, client=client), pool.submit(other)
    np.testing.assert_allclose(first.result().coef_, expected, atol=1e-6)
    np.testing.assert_allclose(second.result(), FITS["estimator"](), atol=1e-8)
    before = memory()
    for _ in range(50):
        other()
    assert (memory() - before).max() < 30e6
    eventually(lambda: not any(client.has_what().values()))


def test_the_local_cluster_and_its_dashboard_listen_on_loopback_only():
    with launch.local_cluster(1, None) as client:
        (nanny,) = client.cluster.workers.values()
        assert listening_addresses([psutil.Process(), psutil.Process(nanny.pid)]) == {"127.0.0.1"}
        assert client.dashboard_link.startswith("http://127.0.0.1")
