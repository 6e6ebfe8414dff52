"""A fit says where it runs."""

import logging

import pytest
from helpers import command, heavy_tailed

import dtsright

X, y, _ = heavy_tailed(300, 40)
FITS = {
    "estimator": lambda client: dtsright.TSRightRegressor(client=client).fit(X, y),
    "many": lambda client: dtsright.fit_many(dtsright.TSRightRegressor(client=client), X, {"a": y, "b": -y}),
    "ts_right": lambda client: dtsright.ts_right(X, y, 5, phase1_steps=5, phase2_steps=1, client=client),
    "components": lambda client: dtsright.principal_components(X, 2, client=client),
}


def announcements(caplog, fit, client):
    caplog.clear()
    with caplog.at_level(logging.INFO, "dtsright"):
        FITS[fit](client)
    return {(record.levelname, record.message) for record in caplog.records if record.message.startswith("Fitting on")}


@pytest.mark.parametrize("fit", FITS)
def test_threads_or_cluster(fit, client, caplog):
    ((level, message),) = announcements(caplog, fit, None)
    assert level == "INFO"
    assert message.endswith("thread(s) of this process.")
    message = f"Fitting on the Dask cluster at {client.scheduler.address}, which has 2 worker(s) and 2 thread(s)."
    assert announcements(caplog, fit, client) == {("INFO", message)}


def test_a_cluster_that_is_set_up_and_not_used_is_a_warning(caplog, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tls://127.0.0.1:1")
    ((level, message),) = announcements(caplog, "estimator", None)
    assert level == "WARNING"
    assert "not on the cluster at tls://127.0.0.1:1" in message


def test_the_command_says_it_once_and_first(here):
    command("simulate", "cohort.zarr", "--samples", 400, "--features", 60)
    output = command("fit", "cohort.zarr", "--pcs", 2, "--stability", "stable.tsv")
    assert output.count("Fitting on") == 1
    assert output.index("Fitting on") < output.index("Pass 1")
