"""A .bed and its tables on a web server, on S3 and on Google's storage, against the same files on disk."""

import hashlib
import json
import pickle
import re
import socket
import sys
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pandas as pd
import pytest
from genotypes import small_cohort, table
from helpers import command, needs, running

import dtsright
from dtsright import TSRightRegressor, open_data, remote
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.progress import reporting_to

C = small_cohort()
SECRET = "not-a%2Freal-secret"


class Files(BaseHTTPRequestHandler):
    """Serves the working directory by ranges, at the paths of a web server and of Google's storage."""

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        name = unquote(url.path).rpartition("/")[2]
        if url.query != server.query and "/storage/" not in url.path:
            return self.send_error(403)
        if not Path(name).is_file():
            return self.send_error(404)
        fault = server.faults[self.command, name].pop() if server.faults.get((self.command, name)) else None
        if isinstance(fault, int):
            return self.send_error(fault)
        body = Path(name).read_bytes()
        tag = hashlib.md5(body).hexdigest()
        if url.path.startswith("/storage/"):
            body = json.dumps({"name": name, "bucket": "bucket", "size": len(body), "etag": tag}).encode()
        if span := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            body = body[int(span[1]) : int(span[2]) + (fault != "short")]
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", len(body))
        if server.has_tags:
            self.send_header("ETag", tag)
        self.end_headers()
        if self.command == "GET":
            server.sent.append((name, len(body)))
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving():
    with ThreadingHTTPServer(("127.0.0.1", 0), Files) as server:
        vars(server).update(url=f"http://127.0.0.1:{server.server_port}", query="", faults={}, sent=[], has_tags=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def web(here, monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0, 0))
    C.write("a.bed")
    table("y.tsv", IID=C.samples.IID, y=C.y)
    with serving() as server:
        yield server


def test_a_fit_is_the_same_on_threads_and_on_workers(web, client):
    expected = TSRightRegressor().fit(C.calls, C.y).coef_
    data = open_data(f"{web.url}/a.bed", f"{web.url}/y.tsv", remove=["nobody"], exclude=["nothing"])
    np.testing.assert_array_equal(data.X, C.calls)
    for place in (None, client):
        np.testing.assert_allclose(TSRightRegressor(client=place).fit(data.X, data.y).coef_, expected, atol=1e-6)


def test_views_of_a_remote_file_are_remote(web):
    C.take(columns=slice(30)).write("b.bed")
    assert as_labelled(open_data([f"{web.url}/a.bed", "b.bed"], keep=["s1", "s2"]).X).matrix.is_remote
    assert not as_labelled(open_data(["a.bed", "b.bed"]).X).matrix.is_remote


def test_every_command_takes_remote_files_and_keeps_no_credential(web, here):
    web.query = f"token={SECRET}"
    table("age.tsv.gz", IID=C.samples.IID, age=np.arange(len(C.y)) % 37)
    pd.read_table("y.tsv").to_excel("y.xlsx", index=False)
    table("keep.txt", False, id=C.samples.IID[:380])
    table("bad.txt", False, id=["v7", "v8"])

    def run(line, prefix="", suffix="", **options):
        return command(*(prefix + word[1:] + suffix if word[0] == "@" else word for word in line.split()), **options)

    data = "@a.bed --response @y.xlsx --keep @keep.txt --extract @a.bim --exclude @bad.txt --covariate-file @age.tsv.gz"
    far, said = (web.url.replace("//", f"//me:{SECRET}@") + "/", f"?{web.query}"), []
    for line, out in {
        f"fit {data} --score-file score.tsv --report page.html --checkpoint fit{{}} --force": "score.tsv",
        f"associate {data} --model-source @a.bed --out tests.tsv --force": "tests.tsv",
        f"predict @model.json {data} --out predicted.tsv --force": "predicted.tsv",
        "predict @score.tsv @a.bed --out scored.tsv --force": "scored.tsv",
        "pca @a.bed --out pcs.tsv --force": "pcs.tsv",
    }.items():
        run(line.format("-near"))
        expected = Path(out).read_text()
        said.append(run(line.format("-far"), *far))
        assert Path(out).read_text() == expected
    web.sent.clear()
    said.append(run(f"inspect {data}", *far))
    assert [Counter(name for name, _ in web.sent)[name] for name in ("y.xlsx", "age.tsv.gz", "a.fam")] == [1, 1, 1]
    said += [run(line, *far) for line in (f"evaluate model.json {data}", "convert @a.bed --response @y.tsv a.zarr")]
    for line in ("@b.bed", "@a.bed --response @bad.txt --column z", "@a.bed --keep @y --keep @z", "@a.pgen", "@a"):
        said.append(run(f"inspect {line}", *far, fails=True))
    said.append(run("job jobs 1 @a.bed --response @y.tsv --response @y.tsv --out job.json", *far))
    assert "real-secret" not in "".join(said)
    assert not [file for file in here.rglob("*") if file.is_file() and b"real-secret" in file.read_bytes()]


@pytest.mark.parametrize(
    ("address", "shown", "beside"),
    [
        ("https://me:pw@a.org/v1.2/a.b.bed?sig=x.y/z.w", "https://a.org/v1.2/a.b.bed", None),
        ("https://a.org?to=me@b.org/a.bed", "https://a.org", ""),
        ("s3://my.bucket/at@home/chr?.bed", "s3://my.bucket/at@home/chr?.bed", None),
    ],
)
def test_how_an_address_is_shown(address, shown, beside):
    url = pickle.loads(pickle.dumps(remote.Url(address)))
    assert (url, url.address) == (shown, address)
    assert beside == "" or url.with_suffix(".fam").address == address.replace(".bed", ".fam")


@pytest.mark.parametrize(
    ("columns", "requests"), [([0, 1, 3], [4]), ([5, 20, 22, 59], [1, 3, 1]), (range(60), [25, 25, 10])]
)
def test_only_near_columns_share_a_request(columns, requests, web, monkeypatch):
    width = -(-len(C.y) // 4)
    monkeypatch.setattr("dtsright.inputs.formats.plink.GAP_BYTES", width)
    monkeypatch.setattr("dtsright.inputs.formats.plink.REQUEST_BYTES", 25 * width)
    matrix = as_labelled(open_data(f"{web.url}/a.bed").X).matrix
    web.sent.clear()
    found = matrix.take(slice(0, len(C.y)), np.array(columns))
    np.testing.assert_array_equal(found, np.nan_to_num(C.calls[:, columns], nan=matrix.missing))
    assert sorted(size / width for _, size in web.sent) == sorted(requests)


def test_passing_faults_are_retried_and_lasting_ones_reported(web):
    web.faults = {("GET", "a.fam"): ["cut", 503, 500], ("HEAD", "a.fam"): [503, 503], ("GET", "a.bed"): [429]}
    X = open_data(f"{web.url}/a.bed").X
    web.faults = {("GET", "a.bed"): ["short", "cut", 503]}
    np.testing.assert_array_equal(X, C.calls)
    web.faults = {("GET", "a.bed"): ["short"] * 4}
    with pytest.raises(OSError, match=r"a\.bed keeps failing.*were asked for"):
        X.compute()
    web.faults = {(method, "a.fam"): [503] * 4 for method in ("GET", "HEAD")}
    with pytest.raises(OSError, match=r"a\.fam keeps failing.*503"):
        open_data(f"{web.url}/a.bed")


def test_what_another_try_would_not_mend_is_named(web):
    with pytest.raises(PermissionError, match="Check the credentials"):
        open_data(f"{web.url}/a.bed?token=stale")
    for length, words in ((100, "truncated"), (0, "not a variant-major")):
        Path("a.bed").write_bytes(Path("a.bed").read_bytes()[:length])
        with pytest.raises(ValueError, match=words):
            open_data(f"{web.url}/a.bed")
    Path("a.bim").unlink()
    with pytest.raises(FileNotFoundError, match=r"no file at http.*a\.bim"):
        open_data(f"{web.url}/a.bed")


def test_a_file_that_is_replaced_in_mid_fit(web):
    X = open_data(f"{web.url}/a.bed").X
    with reporting_to(lambda _: small_cohort(seed=1).write("a.bed")), pytest.raises(OSError, match="has changed since"):
        TSRightRegressor().fit(X, C.y)


@pytest.mark.parametrize("has_tags", [True, False])
def test_a_checkpoint_knows_the_file(has_tags, web):
    web.has_tags = has_tags
    arguments = ["fit", f"{web.url}/a.bed", "--response", "y.tsv", "--checkpoint", "progress", "--force"]
    command(*arguments)
    assert "Resuming" in command(*arguments)
    small_cohort(seed=1).write("a.bed")
    assert "is of another fit" in command(*arguments, fails=True)


@pytest.mark.system
def test_a_pattern_on_s3_with_options(here, client, monkeypatch):
    import boto3
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name, columns in {"chr2": slice(30), "chr10": slice(30, 60)}.items():
        C.take(columns=columns).write(f"{name}.bed")
    table("y.tsv", IID=C.samples.IID, y=C.y)
    table("remove.txt", False, id=["s0"])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    options = {"endpoint_url": f"http://127.0.0.1:{port}", "key": "test", "secret": SECRET}
    server.start()
    try:
        keys = {"aws_access_key_id": "test", "aws_secret_access_key": SECRET}
        s3 = boto3.client("s3", "us-east-1", endpoint_url=options["endpoint_url"], **keys)
        s3.create_bucket(Bucket="cohort")
        for file in here.iterdir():
            s3.put_object(Bucket="cohort", Key=file.name, Body=file.read_bytes())
        at = "s3://cohort/{}".format
        data = open_data(at("chr*"), at("y.tsv"), remove=at("remove.txt"), extract=at("*.bim"), storage_options=options)
        np.testing.assert_array_equal(data.X, C.calls[1:])
        model = TSRightRegressor(client=client).fit(data.X, data.y)
        with pytest.raises(FileNotFoundError, match="No file matches"):
            open_data(at("chr?.pgen"), storage_options=options)
        s3.put_object(Bucket="cohort", Key="chr2.bed", Body=Path("chr10.bed").read_bytes())
        with pytest.raises(OSError, match=r"chr2\.bed has changed"):
            model.predict(data.X)
    finally:
        server.stop()
    np.testing.assert_allclose(model.coef_, TSRightRegressor().fit(C.calls[1:], C.y[1:]).coef_, atol=1e-6)
    assert SECRET.encode() not in pickle.dumps(model)


@pytest.mark.system
@needs("ip", root=True)
def test_googles_storage(host, here):
    """On a host with no network, and without the parts of gcsfs that would ask Google or its metadata server."""
    C.write("a.bed")
    quiet = {"GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false", "GCSFS_NO_TELEMETRY": "true"}
    path = {"PYTHONPATH": ":".join([str(Path(dtsright.__file__).parents[1]), str(Path(__file__).parents[1])])}
    with running([*host("google"), sys.executable, __file__], quiet | path) as process:
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 0, output


if __name__ == "__main__":
    with serving() as google:
        far = open_data("gs://bucket/a.bed", storage_options={"token": "anon", "endpoint_url": google.url})
        np.testing.assert_array_equal(far.X, C.calls)
