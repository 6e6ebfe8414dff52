"""``dtsright job``, which the Kubernetes runner calls for each try. These tests need no cluster."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import command

import dtsright
from dtsright.cli import main
from dtsright.cli.job import BAD_INPUT, INTERRUPTED
from dtsright.kubernetes.job_folder import JobFolder
from dtsright.passes.engine import Engine

FIXTURES = Path(__file__).parents[1] / "fixtures"
ONE = ["cohort.csv", "--column", "y", "--summary", "summary.tsv"]
MANY = ["cohort.csv", "--columns", "y,z", "--out", "models"]
STOPPED = 130


@pytest.fixture(autouse=True)
def table(here):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((200, 30))).add_prefix("x")
    noise = rng.standard_normal((2, 200))
    X.assign(y=3 * X.x1 + noise[0], z=3 * X.x2 + noise[1]).to_csv("cohort.csv", index_label="id")


def attempt(job_id, arguments, status=0):
    result = CliRunner().invoke(main, ["job", "jobs", job_id, *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def broken(owner, method, error, job_id, arguments, status):
    """A try in which ``method`` raises ``error``."""

    def failing(*_):
        raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, failing)
        return attempt(job_id, arguments, status)


def stop_after_writing(arguments):
    broken(JobFolder, "finish", KeyboardInterrupt, "a", arguments, STOPPED)


def test_success_is_remembered_by_its_own_job_alone():
    shown = attempt("a", ONE)
    assert "Wrote model.json" in shown
    assert Path("jobs/log").read_text() == shown
    assert [path.name for path in Path("jobs").glob("*/*")] == ["job.json"]
    written = Path("model.json").stat().st_mtime_ns
    assert "An earlier try of this job has written the model" in attempt("a", ONE)
    assert "model.json already exists" in attempt("b", ONE, BAD_INPUT)
    assert Path("model.json").stat().st_mtime_ns == written
    assert "Resuming" not in attempt("c", [*ONE, "--force"])


@pytest.mark.parametrize("job_id", ["a", "b"])
@pytest.mark.parametrize(("arguments", "model"), [(ONE, "model.json"), (MANY, "models/y.json")])
def test_a_try_that_stops_after_writing_does_not_block_the_next(arguments, model, job_id):
    stop_after_writing(arguments)
    before = dtsright.load(model).coef_
    assert "told to stop" in Path("jobs/log").read_text()
    assert "Resuming from" in attempt(job_id, arguments)
    np.testing.assert_allclose(dtsright.load(model).coef_, before)
    assert "already exists" in attempt("c", arguments, BAD_INPUT)


@pytest.mark.parametrize(
    ("arguments", "other", "model"),
    [
        (ONE, ["cohort.csv", "--column", "z"], "model.json"),
        (MANY, [*MANY, "--sparsity", "3"], "models/y.json"),
        (MANY, ["cohort.csv", "--column", "z", "--out", "models/y.json"], "models/y.json"),
    ],
)
def test_what_another_run_wrote_between_tries_is_kept(arguments, other, model):
    stop_after_writing(arguments)
    command("fit", *other, "--force")
    theirs = Path(model).read_bytes()
    assert "already exists" in attempt("a", arguments, BAD_INPUT)
    assert Path(model).read_bytes() == theirs


def test_a_later_job_keeps_the_model_of_one_that_stopped_while_clearing_up():
    broken(JobFolder, "_clear", KeyboardInterrupt, "a", ONE, STOPPED)
    for job_id in "bc":
        assert "already exists" in attempt(job_id, ONE, BAD_INPUT)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.zarr"], "absent.zarr"),
        (["cohort.csv", "--column", "absent"], "absent"),
        ([*ONE, "--typo"], "--typo"),
        ([*ONE, "--out", "absent/model.json"], "no directory absent"),
    ],
)
def test_bad_input_is_final(arguments, cause):
    attempt("a", arguments, BAD_INPUT)
    assert cause in Path("jobs/log").read_text().partition("Error: ")[2]


def test_a_volume_that_cannot_be_written_is_final():
    Path("jobs").touch()
    assert "Let user" in attempt("a", ONE, BAD_INPUT)


@pytest.mark.parametrize("error", [ConnectionError("lost"), TimeoutError("no worker"), MemoryError()], ids=repr)
def test_a_passing_fault_counts_unless_the_try_got_further(error):
    assert "Another try may get past" in broken(Engine, "_results", error, "a", ONE, 1)
    broken(JobFolder, "finish", error, "a", ONE, INTERRUPTED)
    broken(JobFolder, "finish", error, "a", ONE, 1)
    assert "Resuming from" in attempt("a", ONE)


def test_version_1_folder():
    """Its try was stopped after it wrote the model."""
    shutil.copytree(FIXTURES / "job-v1", ".", dirs_exist_ok=True)
    shutil.copy(FIXTURES / "table.csv", ".")
    (manifest,) = Path("jobs").glob("*/job.json")
    document = json.loads(manifest.read_text())
    assert "Wrote model.json" in attempt("a", document["arguments"])
    assert json.loads(manifest.read_text())["succeeded"] == "a"
    for text, message in ('{"format_version": 2}', "newer dtsright"), ("{", "damaged"):
        manifest.write_text(text)
        assert message in attempt("a", document["arguments"], BAD_INPUT)
