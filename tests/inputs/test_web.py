"""Stores on a web server, which gives files and lists no folder."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import xarray as xr
from genotypes import small_cohort
from helpers import command

from dtsright import TSRightRegressor, open_data

C = small_cohort()


class Files(SimpleHTTPRequestHandler):
    def list_directory(self, path):
        self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(here):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=here)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("name", ["a.zarr", "a.vcz"])
def test_a_store_is_fitted_over_http(name, web, client):
    X = open_data(f"{web}/{C.write(name)}").X
    np.testing.assert_array_equal(X, C.calls)
    assert TSRightRegressor(client=client, checkpoint="progress").fit(X, C.y).support_.tolist() == [3, 50]


def test_what_cannot_be_read_from_afar_says_why(web):
    xr.Dataset({"X": (("samples", "features"), C.calls)}).to_zarr("bare.zarr", consolidated=False)
    assert "consolidate" in command("inspect", f"{web}/bare.zarr", fails=True)
    assert "sends only whole files. Download" in command("inspect", f"{web}/{C.write('a.bed')}", fails=True)
    assert "Download" in command("inspect", f"{web}/a.h5ad", fails=True)
    assert "plink2 --pfile a --make-bed" in command("inspect", f"{web}/a.pgen", fails=True)
    assert "mount the bucket" in command("inspect", f"{web}/a.bgen", fails=True)
    assert "Name each file" in command("inspect", f"{web}/chr*.bed", fails=True)
    assert "with its suffix" in command("inspect", f"{web}/a", fails=True)
