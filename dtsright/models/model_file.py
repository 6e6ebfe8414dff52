"""Model files: JSON, with coefficients in the data's units. The format is described in docs/formats.md."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from dtsright.families.base import Family
from dtsright.files import StrPath, readable, versioned, writing
from dtsright.inputs.arrays.transforms import check_transform
from dtsright.models.components import Components
from dtsright.models.covariates import Covariate
from dtsright.models.model import Model
from dtsright.models.study import Study
from dtsright.version import __version__

# A model is written in the earliest version that can hold it, so that older releases read as many as they can.
# These brought long lists of features, principal components, offsets and baseline hazards, and transforms.
BY_COLUMN, WITH_COMPONENTS, WITH_OFFSET, FORMAT_VERSION = 2, 3, 4, 5
SHORT_LIST = 5000


def write_model(path: StrPath, model: Model, estimator: str, parameters: dict[str, Any], fit: dict[str, Any]) -> None:
    short = len(model.features) <= SHORT_LIST
    document = {
        "format_version": WITH_COMPONENTS if model.components else 1 if short else BY_COLUMN,
        "dtsright_version": __version__,
        "estimator": estimator,
        "parameters": parameters,
        "n_features": model.n_features,
        "n_samples": model.n_samples,
        "named": model.named,
        "classes": model.classes,
        "intercept": model.intercept,
        "intercept_std_error": model.intercept_error,
        "features": model.features.to_dict("records") if short else None,
        "covariates": [
            {key: value for key, value in asdict(each).items() if key != "deviation"} for each in model.covariates
        ],
        "covariate_deviations": [covariate.deviation for covariate in model.covariates],
        "covariate_terms": model.terms.to_dict("records"),
        "response_digest": model.response_digest,
        "fit": fit,
    } | ({} if model.variable is None else {"variable": model.variable})
    document |= {} if model.study is None else {"study": asdict(model.study)}
    long = {} if short else {"features": model.features}
    if fitted := model.components:
        facts = {name: getattr(fitted, name) for name in ("variance", "shrinkage", "n_samples", "call_rate")}
        document |= {"components": facts, "loadings": None}
        loadings = pd.DataFrame(fitted.loadings.T, fitted.features.index, fitted.names)
        long["loadings"] = pd.concat([fitted.features, loadings], axis=1)
    if model.offset is not None:
        document |= {"format_version": WITH_OFFSET, "offset": model.offset}
    if model.baseline is not None:
        document |= {"format_version": WITH_OFFSET, "baseline": None}
        long["baseline"] = model.baseline
    if model.transform:
        document |= {"format_version": FORMAT_VERSION, "transform": model.transform}
    text = json.dumps(_plain(document), indent=1, allow_nan=False)
    for key, table in long.items():  # a line for each column
        lines = (
            f"  {json.dumps(name)}: {json.dumps(_column(values), separators=(',', ':'))}"
            for name, values in table.items()
        )
        text = text.replace(f'\n "{key}": null', f'\n "{key}": {{\n' + ",\n".join(lines) + "\n }", 1)
    with writing(path) as file:
        file.write(text + "\n")


def _column(values: pd.Series) -> list[Any]:
    if values.dtype.kind in "iub" or pd.api.types.infer_dtype(values, skipna=False) == "string":
        return values.tolist()
    if values.dtype.kind == "f":
        return values.astype(object).where(np.isfinite(values), None).tolist()
    return _plain(values.tolist())


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if pd.isna(value) or value in (np.inf, -np.inf):
        return None
    return value if isinstance(value, str | int | float) else str(value)


def read_model(path: StrPath) -> tuple[Model, str, dict[str, Any], dict[str, Any]]:
    """The inverse of ``write_model``."""
    path = readable(path, "model file")
    with versioned(path, FORMAT_VERSION, "Restore it, or fit again") as document:
        name = str(document["estimator"])
        for family in Family.by_name.values():
            if family.estimator == name.removesuffix("CV"):
                return _model(document, family), name, dict(document["parameters"]), dict(document["fit"])
    raise ValueError(f"{path} holds a {name}, which this dtsright does not have. Upgrade it, or restore the file.")


def _model(document: dict[str, Any], family: type[Family]) -> Model:
    features = _frame(
        document["features"], {"index": np.int64, "name": object, "coef": float, "std_error": float, "fill": float}
    )
    terms = _frame(document["covariate_terms"], {"name": object, "coef": float, "std_error": float})
    deviations = document.get("covariate_deviations") or [None] * len(document["covariates"])
    covariates = [
        Covariate(**covariate, deviation=None if deviation is None else float(deviation))
        for covariate, deviation in zip(document["covariates"], deviations, strict=True)
    ]
    components = _components(document) if "components" in document else None
    classes, width = document["classes"], int(document["n_features"])
    intercept, error = np.array([document["intercept"], document["intercept_std_error"]], dtype=float)
    fills = [fill for covariate in covariates for fill in covariate.fill]
    if not np.isfinite(
        np.r_[intercept, features["coef"], features["fill"], terms["coef"], np.array(fills, float)]
    ).all():
        raise ValueError("a coefficient or fill value is not a number")
    if not (features["index"].between(0, width - 1).all() and features["index"].is_unique):
        raise ValueError("a feature index is repeated or out of range")
    names = [term for covariate in covariates for term in covariate.terms]
    if terms["name"].tolist() != names + (components.names if components else []) or len(fills) != len(names):
        raise ValueError("its covariates and their terms disagree")
    if family.class_count != len(classes or ()):
        raise ValueError("its classes do not suit its estimator")
    check_transform(transform := document.get("transform"))
    classes = None if classes is None else np.array(classes)
    return Model(
        width,
        int(document["n_samples"]),
        bool(document["named"]),
        intercept,
        error,
        features,
        covariates,
        terms,
        classes,
        family.name,
        None if document.get("variable") is None else str(document["variable"]),
        components,
        None if document.get("response_digest") is None else str(document["response_digest"]),
        None if document.get("offset") is None else str(document["offset"]),
        _baseline(document) if family.is_censored else None,
        Study(**document["study"]) if "study" in document else None,
        transform,
    )


def _baseline(document: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame({name: document["baseline"][name] for name in ("time", "log_cumulative_hazard")}, dtype=float)
    if not (len(table) and np.isfinite(values := table.to_numpy()).all() and (np.diff(values, axis=0) >= 0).all()):
        raise ValueError("its baseline hazard is empty, has gaps, or does not rise with time")
    return table


def _components(document: dict[str, Any]) -> Components:
    facts = document["components"]
    variance, shrinkage = np.array([facts[key] for key in ("variance", "shrinkage")], float)
    names, width = [f"PC{number + 1}" for number in range(len(variance))], int(document["n_features"])
    table = _frame(document["loadings"], {"index": np.int64, "name": object, "fill": float, "scale": float})
    loadings = table[names].to_numpy(float).T
    positive = np.r_[table["scale"], variance, shrinkage, call_rate := float(facts["call_rate"])]
    if not (np.isfinite(np.r_[loadings.ravel(), table["fill"], positive]).all() and (positive > 0).all()):
        raise ValueError("a loading, scale or variance of its components is not a number, or not positive")
    if not table["index"].between(0, width - 1).all():
        raise ValueError("a feature index is out of range")
    return Components(
        table.drop(columns=names),
        loadings,
        variance,
        shrinkage,
        int(facts["n_samples"]),
        call_rate,
        bool(document["named"]),
        width,
    )


def _frame(records: list[dict[str, Any]] | dict[str, list[Any]], types: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(records, columns=None if len(records) else list(types)).astype(types)
