"""What follows a fit cannot lose its model, or leave the outputs of two runs side by side."""

import os
from pathlib import Path

import numpy as np
import pytest
from genotypes import small_cohort, table
from helpers import command

import dtsright
from dtsright.passes.checkpoint import locked
from dtsright.passes.engine import Engine

C = small_cohort()
OUTPUTS = {"--summary": "summary.tsv", "--score-file": "scores.tsv", "--report": "r.html", "--out": "model.json"}
FIT = ["fit", "a.bed", "--response", "t.tsv", "--force", *(word for pair in OUTPUTS.items() for word in pair)]


@pytest.fixture(autouse=True)
def files(here):
    C.write("a.bed")
    table("t.tsv", **C.samples, y=C.y)
    for name in OUTPUTS.values():
        Path(name).write_text("earlier")


def assert_only_the_spare_is_new(output):
    (spare,) = Path().glob("unsaved-model-*.json")
    assert spare.name in output
    assert dtsright.load(spare).support_.tolist() == [3, 50]
    assert [Path(name).read_text() for name in OUTPUTS.values()] == ["earlier"] * len(OUTPUTS)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError, RuntimeError, PermissionError])
@pytest.mark.parametrize("step", ["dtsright.cli.report.write_report", "dtsright.estimators.credible.neighbours_of"])
def test_a_fault_after_the_fit(step, fault, monkeypatch):
    def fail(*_):
        raise fault

    monkeypatch.setattr(step, fail)
    assert_only_the_spare_is_new(command(*FIT, "--credible-sets", "sets.tsv", fails=True))
    assert not Path("sets.tsv").exists()


def test_a_fault_as_the_last_output_takes_its_place(monkeypatch):
    replace = Path.replace

    def fail_for_the_model(draft, target):
        if target.name == "model.json":
            raise KeyboardInterrupt
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", fail_for_the_model)
    assert_only_the_spare_is_new(command(*FIT, fails=True))


def test_a_checkpoint_serves_one_run_at_a_time():
    command(*FIT, "--checkpoint", "kept")
    with locked("kept"):
        assert "Another run is using the checkpoint kept" in command(*FIT, "--checkpoint", "kept", fails=True)
    assert "Resuming" in command(*FIT, "--checkpoint", "kept")


def test_every_pass_of_a_command_keeps_to_its_budget(monkeypatch):
    budgets, enter = [], Engine.__enter__
    monkeypatch.setattr(Engine, "__enter__", lambda self: budgets.append(self.budget) or enter(self))
    command(*FIT, "--min-maf", 0.1, "--credible-sets", "sets.tsv", "--holdout", 0.2, "--memory-budget", "50MB")
    dtsright.open_data("a.bed", min_maf=0.1, memory_budget="50MB")
    assert len(budgets) > 5
    assert max(budgets) <= 50e6


def test_a_fit_needs_none_of_the_calls_that_windows_lacks(monkeypatch):
    from dtsright import compiling

    monkeypatch.delattr(os, "preadv")
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    assert compiling._root().is_dir()
    X = np.random.default_rng(0).standard_normal((20_000, 100), np.float32)
    model = dtsright.TSRightRegressor(memory_budget="4MB").fit(X[:, 1:], X[:, :41].sum(axis=1))
    assert model.support_.tolist() == list(range(40))
