"""fit --method paper, against the line-by-line algorithm."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import command, heavy_tailed
from reference import algorithm1, logistic
from scipy.special import expit

import dtsright

pytestmark = pytest.mark.usefixtures("here")
FLAGS = "--sparsity 6 --phase1-steps 30 --phase2-steps 3 --phase1-blocks 7 --phase2-blocks 4 --phase2-fraction 0.4"


@pytest.mark.parametrize("classify", [False, True])
def test_it_is_the_algorithm_and_its_model_predicts(classify, client):
    X, y, _ = heavy_tailed(logistic=classify)
    pd.DataFrame(X).add_prefix("g").assign(y=np.where(y, "yes", "no") if classify else y).to_csv("a.csv", index=False)
    command("convert", "a.csv", "a.zarr")
    inputs = [
        "a.zarr",
        "--method",
        "paper",
        *FLAGS.split(),
        "--no-shuffle",
        "--step-size",
        0.05,
        "--scheduler",
        client.scheduler.address,
        "--checkpoint",
        "kept",
    ]
    command("fit", *inputs, "--report", "report.html", "--summary", "summary.tsv")
    expected = algorithm1(X, y, 6, 0.05, 30, 3, 7, 4, 0.4, *[logistic] * classify)[-1]
    np.testing.assert_allclose(dtsright.load("model.json").coef_, expected, atol=1e-8)
    assert "The two phases" in Path("report.html").read_text()
    command("predict", "model.json", "a.csv")
    found = pd.read_csv("predictions.tsv", sep="\t")
    np.testing.assert_allclose(found.iloc[:, -1], expit(X @ expected) if classify else X @ expected, atol=1e-6)
    assert "in 0.0 passes" in command("fit", *inputs, "--force")


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("without --method paper", ["gaps.zarr", "--method", "paper"]),
        ("--step-size", ["s.zarr", "--method", "paper", "--step-size", 50]),
        ("--cv does not apply", ["s.zarr", "--method", "paper", "--cv", 3]),
        ("--intercept does not apply", ["s.zarr", "--method", "paper", "--intercept"]),
        ("--sparsity auto does not apply", ["s.zarr", "--method", "paper", "--sparsity", "auto"]),
        ("Add --method paper", ["s.zarr", "--phase2-steps", 0]),
    ],
)
def test_errors_say_what_to_use_instead(message, arguments):
    command("simulate", arguments[0], "--samples", 600, "--features", 50, *["--genotypes"] * ("gaps" in arguments[0]))
    assert message in command("fit", *arguments, fails=True)
    assert not Path("model.json").exists()


@pytest.mark.parametrize("shift", [0, 5])
def test_it_says_when_the_data_need_an_intercept(shift):
    X, y, _ = heavy_tailed()
    pd.DataFrame(X + shift).add_prefix("g").assign(y=y).to_csv("a.csv", index=False)
    assert ("not centred" in command("fit", "a.csv", "--method", "paper", "--step-size", 0.001)) == bool(shift)
