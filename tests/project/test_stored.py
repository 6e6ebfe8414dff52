"""What users keep: model files, stores and checkpoints. tests/fixtures holds one of each format version."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import command, heavy_tailed

import dtsright
from dtsright.passes.checkpoint import Checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_version_1_store_and_model():
    data, model = dtsright.open_data(FIXTURES / "store-v1.zarr"), dtsright.load(FIXTURES / "model-v1.json")
    table = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
    np.testing.assert_array_equal(data.X, table.filter(like="rs"))
    assert data.samples.values.tolist() == table.index.tolist()
    assert data.covariates.values[:, 0].tolist() == table.sex.tolist()
    document = json.loads((FIXTURES / "model-v1.json").read_text())
    (feature,), (term,) = document["features"], document["covariate_terms"]
    expected = (
        document["intercept"] + feature["coef"] * table.rs2.fillna(feature["fill"]) + term["coef"] * (table.sex == "M")
    )
    np.testing.assert_allclose(model.predict(data.X, data.covariates), expected)


def test_version_2_model():
    table = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
    document = json.loads((FIXTURES / "model-v2.json").read_text())
    features, (term,) = pd.DataFrame(document["features"]).set_index("name"), document["covariate_terms"]
    expected = table[features.index].fillna(features.fill) @ features.coef + term["coef"] * (table.sex == "M")
    found = dtsright.load(FIXTURES / "model-v2.json").predict(table.filter(like="rs"), table[["sex"]])
    assert document["format_version"] == 2
    np.testing.assert_allclose(found, document["intercept"] + expected)


def test_version_3_model():
    table = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
    document = json.loads((FIXTURES / "model-v3.json").read_text())
    (feature,), (sex, pc) = document["features"], document["covariate_terms"]
    loadings = pd.DataFrame(document["loadings"]).set_index("name")
    standardised = ((table[loadings.index] - loadings.fill) / loadings.scale).fillna(0)
    expected = feature["coef"] * table.rs2.fillna(feature["fill"]) + sex["coef"] * (table.sex == "M")
    facts, called = document["components"], table[loadings.index].notna().astype(float) @ loadings.PC1**2
    expected += pc["coef"] * standardised @ loadings.PC1 / facts["shrinkage"][0] * facts["call_rate"] / called
    found = dtsright.load(FIXTURES / "model-v3.json").predict(table.filter(like="rs")[1:], table[["sex"]][1:])
    assert document["format_version"] == 3
    np.testing.assert_allclose(found, document["intercept"] + expected[1:], atol=1e-6)


def test_version_4_model():
    table = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
    document = json.loads((FIXTURES / "model-v4.json").read_text())
    (feature,), baseline, offset = document["features"], document["baseline"], np.linspace(0, 1, len(table))
    linear = feature["coef"] * table.rs2.fillna(feature["fill"]) + offset
    model = dtsright.load(FIXTURES / "model-v4.json")
    found = model.predict_survival(table.filter(like="rs"), baseline["time"][5:6], offset=offset)
    assert (document["format_version"], document["offset"]) == (4, "exposure")
    np.testing.assert_allclose(found.iloc[:, 0], np.exp(-np.exp(linear + baseline["log_cumulative_hazard"][5])), 1e-5)


def test_version_5_model():
    table = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
    document = json.loads((FIXTURES / "model-v5.json").read_text())
    (feature,), model = document["features"], dtsright.load(FIXTURES / "model-v5.json")
    linear = document["intercept"] + feature["coef"] * table.rs2.fillna(feature["fill"])
    assert (document["format_version"], document["transform"]) == (5, "log")
    np.testing.assert_allclose(model.predict(table.filter(like="rs")), linear)
    assert model.score(table.filter(like="rs"), np.exp(linear)) == pytest.approx(1)


def test_version_1_directory_of_models(tmp_path):
    command("predict", FIXTURES / "models-v1", FIXTURES / "store-v1.zarr", "--out", tmp_path / "found.tsv")
    found, X = pd.read_csv(tmp_path / "found.tsv", sep="\t"), dtsright.open_data(FIXTURES / "store-v1.zarr").X
    for response, name in {"a/b": "a_b.json", "minus": "minus.json"}.items():
        np.testing.assert_allclose(found[response], dtsright.load(FIXTURES / "models-v1" / name).predict(X), atol=1e-6)


def test_version_1_checkpoint(tmp_path):
    directory = shutil.copytree(FIXTURES / "checkpoint-v1", tmp_path / "checkpoint")
    manifest = json.loads((directory / "checkpoint.json").read_text())
    (sweep,) = directory.glob("sweep-*.npz")
    checkpoint = Checkpoint(directory, manifest["data"], manifest["settings"])
    (piece,) = checkpoint.saved(sweep.stem.removeprefix("sweep-"))
    table = pd.read_csv(FIXTURES / "table.csv", index_col=0, dtype={"id": str})
    np.testing.assert_array_equal(piece["values"].T, table.filter(like="rs"))
    resumed = dtsright.TSRightRegressor(checkpoint=directory).fit(dtsright.open_data(FIXTURES / "table.csv").X, table.y)
    assert resumed.passes_ == 0


@pytest.mark.parametrize(
    "model",
    [
        dtsright.TSRightRegressor(np.int64(3), refit=False),
        dtsright.TSRightClassifier(class_weight={0: 2.0}),
        dtsright.TSRightRegressorCV(sparsities=[4], shrinkages=[1.0]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("size", [0, 2])
def test_a_saved_model_is_the_same_model(model, size, tmp_path):
    X, y, _ = heavy_tailed(300, 40, size=size, logistic=True)
    X[0] = np.nan
    model.fit(X, y.astype(int)).save(tmp_path / "model.json")
    loaded = dtsright.load(tmp_path / "model.json")
    assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary(), check_dtype=False)


@pytest.mark.parametrize(
    ("message", "damage"),
    [
        ("damaged", lambda text: text[:-40]),
        ("damaged", lambda text: "[]"),
        ("damaged.*recursion", lambda text: "[" * 200_000),
        ("no 'intercept'", lambda text: text.replace('"intercept"', '"i"')),
        ("out of range", lambda text: text.replace('"index": 2', '"index": 200')),
        ("not a number", lambda text: json.dumps(json.loads(text) | {"intercept": None})),
        ("newer dtsright", lambda text: '{"format_version": 6}'),
    ],
)
def test_damaged_and_newer_models(message, damage, tmp_path):
    (tmp_path / "model.json").write_text(damage((FIXTURES / "model-v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        dtsright.load(tmp_path / "model.json")


def test_a_newer_store(tmp_path):
    metadata = shutil.copytree(FIXTURES / "store-v1.zarr", tmp_path / "store") / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"dtsright_format": 1', '"dtsright_format": 2'))
    with pytest.raises(ValueError, match="Upgrade"):
        dtsright.open_data(tmp_path / "store")
