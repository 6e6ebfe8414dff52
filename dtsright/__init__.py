"""Sparse models of numbers, classes, counts and survival times, for heavy-tailed data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtsright.version import __version__

if TYPE_CHECKING:
    from dtsright.estimators.components import principal_components
    from dtsright.estimators.counts import TSRightPoisson
    from dtsright.estimators.credible import credible_sets
    from dtsright.estimators.cv import TSRightClassifierCV, TSRightRegressorCV
    from dtsright.estimators.evaluation import evaluate
    from dtsright.estimators.linear import TSRightClassifier, TSRightRegressor
    from dtsright.estimators.loading import load
    from dtsright.estimators.many import fit_many
    from dtsright.estimators.stability import stability_selection
    from dtsright.estimators.survival import TSRightCox
    from dtsright.inputs.opening import open_data
    from dtsright.method.literal import ts_right
    from dtsright.models.score_files import load_scores

__all__ = [
    "TSRightClassifier",
    "TSRightClassifierCV",
    "TSRightCox",
    "TSRightPoisson",
    "TSRightRegressor",
    "TSRightRegressorCV",
    "__version__",
    "credible_sets",
    "evaluate",
    "fit_many",
    "load",
    "load_scores",
    "open_data",
    "principal_components",
    "stability_selection",
    "ts_right",
]

# Imported on first use: workers need none of these, and scikit-learn alone costs each a second and 60 MB.
_HOMES = {
    "TSRightClassifier": "estimators.linear",
    "TSRightClassifierCV": "estimators.cv",
    "TSRightCox": "estimators.survival",
    "TSRightPoisson": "estimators.counts",
    "TSRightRegressor": "estimators.linear",
    "TSRightRegressorCV": "estimators.cv",
    "credible_sets": "estimators.credible",
    "evaluate": "estimators.evaluation",
    "fit_many": "estimators.many",
    "load": "estimators.loading",
    "load_scores": "models.score_files",
    "open_data": "inputs.opening",
    "principal_components": "estimators.components",
    "stability_selection": "estimators.stability",
    "ts_right": "method.literal",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("dtsright.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'dtsright' has no attribute {name!r}")
    return getattr(import_module(f"dtsright.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
