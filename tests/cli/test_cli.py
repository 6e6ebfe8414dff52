import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command, heavy_tailed, program

import dtsright
from dtsright.estimators.loading import estimator_class
from dtsright.estimators.single import BareFit
from dtsright.families import family_named


@pytest.fixture(autouse=True)
def store(here):
    command("simulate", "s.zarr", "--samples", 600, "--features", 250, "--sparsity", 3)


def test_demo():
    output = subprocess.run(program("demo"), capture_output=True, text=True, check=True)
    rows = [line.split() for line in output.stdout.splitlines() if line.strip().startswith("x")]
    assert len(rows) == 8
    assert all(abs(float(true) - float(found)) < 0.05 for _, true, found in rows)
    assert "Traceback" not in output.stderr


def test_simulate_fit_predict():
    data = xr.open_zarr("s.zarr")
    output = command("fit", "s.zarr", "--out", "m.json")
    assert "local worker" not in output
    features = json.loads(open("m.json").read())["features"]  # noqa: SIM115
    assert [feature["index"] for feature in features] == np.flatnonzero(data.true_coef).tolist()
    assert all(feature["name"] in output for feature in features)
    command("predict", "m.json", "s.zarr", "--out", "p.tsv")
    np.testing.assert_allclose(
        pd.read_csv("p.tsv", sep="\t").prediction, dtsright.load("m.json").predict(data.X.values)
    )


def test_simulation_is_seeded_and_converts_unchanged():
    command("simulate", "again.zarr", "--samples", 600, "--features", 250, "--sparsity", 3, "--compress")
    command("convert", "again.zarr", "plain.zarr")
    xr.testing.assert_equal(xr.open_zarr("plain.zarr").reset_coords(), xr.open_zarr("s.zarr"))


def test_inspect():
    output = command("inspect", "s.zarr")
    for fact in ("600", "250", "float32", "Passes", "Memory", "Time", "Converting"):
        assert fact in output
    assert "too small for one chunk" in command("inspect", "s.zarr", "--memory-budget", "100kB", fails=True)


def test_fit_joins_a_named_cluster(client):
    client.write_scheduler_file("scheduler.json")
    for number, way in enumerate([("--scheduler", client.scheduler.address), ("--scheduler-file", "scheduler.json")]):
        before = sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        command("fit", "s.zarr", *way, "--out", f"{number}.json")
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > before


def test_every_method_from_the_command_and_names_stay_text(here):
    X, y, _ = heavy_tailed(400, 30, logistic=True)
    table = pd.DataFrame(X, index=[f"@s{row}" for row in range(400)]).add_prefix("=[/g]")
    table = table.assign(
        status=np.where(y, "ill", "well"), w=1 + np.arange(400) % 2, family=np.arange(400) // 4, site=["a", "b"] * 200
    )
    table.to_csv("t.csv")
    inputs = ["t.csv", "--column", "status", "--covariates", "site", "--weights", "w", "--class-weight", "balanced"]
    output = command(
        "fit", *inputs, "--cv", 3, "--groups", "family", "--summary", "sum.csv", "--stability", "stable.tsv"
    )
    assert "Cross-validation chose" in output
    assert "Stable features: =[/g]1," in output
    assert dtsright.load("model.json").n_features_in_ == 30
    command("predict", "model.json", "t.csv")
    predictions = pd.read_csv("predictions.tsv", sep="\t")
    assert (predictions.prediction == table.status.values).mean() > 0.8
    for names in (predictions["sample"], pd.read_csv("sum.csv").feature, pd.read_csv("stable.tsv", sep="\t").feature):
        assert names[0][:2] in ("'@", "'=")
    assert "no intervals" in command("fit", *inputs, "--no-refit", "--sparsity", 3, "--shuffle", "--force")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("no file or store at typo.zarr", ["fit", "typo.zarr"]),
        ("two classes", ["fit", "s.zarr", "--loss", "logistic"]),
        ("diverged", ["fit", "s.zarr", "--step-size", 100]),
        ("Too few rows", ["fit", "few.csv"]),
        ("infinite value", ["convert", "inf.csv", "new.zarr"]),
        ("Mismatched lengths", ["fit", "short.zarr"]),
        ("no directory", ["fit", "s.zarr", "--out", "nowhere/model.json"]),
        ("Choose one of", ["fit", "s.zarr", "--workers", 1, "--scheduler-file", "s.json"]),
        ("no scheduler file", ["fit", "s.zarr", "--scheduler-file", "s.json", "--wait", 0]),
        ("effect allele", ["fit", "s.zarr", "--score-file", "scores.tsv"]),
        ("no model file", ["predict", "typo.json", "s.zarr"]),
        ("also an input", ["fit", "few.csv", "--out", "few.csv", "--force"]),
        ("an input", ["convert", "s.zarr", "s.zarr", "--force"]),
        ("not a Zarr store", ["simulate", ".", "--force"]),
    ],
)
def test_errors_are_one_clear_line_and_write_nothing(message, arguments, here):
    (here / "few.csv").write_text("a,b,y\n1,2,3\n2,3,5\n3,5,8\n")
    (here / "inf.csv").write_text("a,b,y\n1,2,3\n2,inf,5\n")
    shutil.copytree("s.zarr", "short.zarr")
    metadata = here / "short.zarr/y/zarr.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"shape": [599]}))
    before = sorted(here.rglob("*"))
    assert message in command(*arguments, fails=True)
    assert sorted(here.rglob("*")) == before


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "s.zarr", "--out"],
        ["predict", "model.json", "s.zarr", "--out"],
        ["convert", "s.zarr"],
        ["simulate", "--samples", 9],
    ],
)
def test_nothing_is_overwritten_without_force(arguments, here):
    command("fit", "s.zarr")
    command(*arguments, "output")
    stamp = (here / "output").stat().st_ino
    assert "--force" in command(*arguments, "output", fails=True)
    assert (here / "output").stat().st_ino == stamp
    command(*arguments, "output", "--force")
    assert (here / "output").stat().st_ino != stamp
    assert not list(here.glob(".*"))


def test_progress_counts_passes_through_stability_selection():
    output = command("fit", "s.zarr", "--stability", "stable.tsv")
    numbers = [int(number) for number in re.findall(r"Pass (\d+)", output)]
    data = dtsright.open_data("s.zarr")
    passes = dtsright.load("model.json").passes_ + dtsright.stability_selection(data.X, data.y).attrs["passes"]
    assert numbers == list(range(1, round(passes) + 1))


def test_a_fit_does_without_scikit_learn_which_is_slow_to_import():
    arguments = program("fit", "s.zarr", "--summary", "s.tsv", "--credible-sets", "c.tsv")
    output = subprocess.run([arguments[0], "-X", "importtime", *arguments[1:]], capture_output=True, check=True)
    assert b"pandas" in output.stderr
    assert b"sklearn" not in output.stderr


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "cox"])
def test_such_a_fit_saves_the_parameters_of_its_familys_estimator(loss):
    estimator = estimator_class(family := family_named(loss))(3, pcs=2)
    bare = BareFit(3, pcs=2, family=family)
    assert [*bare._saved_parameters().items()] == [*estimator._saved_parameters().items()]
    assert (bare._names(), bare._call()) == (estimator._names(), estimator._call())
