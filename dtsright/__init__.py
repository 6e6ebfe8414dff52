"""Sparse models of numbers, classes, counts and survival times, for heavy-tailed data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtsright.version import __version__ as __version__

if TYPE_CHECKING:
    from dtsright.estimators.association import associate as associate
    from dtsright.estimators.components import principal_components as principal_components
    from dtsright.estimators.counts import TSRightPoisson as TSRightPoisson
    from dtsright.estimators.credible import credible_sets as credible_sets
    from dtsright.estimators.cv import TSRightClassifierCV as TSRightClassifierCV
    from dtsright.estimators.cv import TSRightRegressorCV as TSRightRegressorCV
    from dtsright.estimators.evaluation import evaluate as evaluate
    from dtsright.estimators.linear import TSRightClassifier as TSRightClassifier
    from dtsright.estimators.linear import TSRightRegressor as TSRightRegressor
    from dtsright.estimators.loading import load as load
    from dtsright.estimators.many import fit_many as fit_many
    from dtsright.estimators.percentiles import percentiles as percentiles
    from dtsright.estimators.qtl import map_qtl as map_qtl
    from dtsright.estimators.stability import stability_selection as stability_selection
    from dtsright.estimators.survival import TSRightCox as TSRightCox
    from dtsright.inputs.opening import open_data as open_data
    from dtsright.method.literal import ts_right as ts_right
    from dtsright.models.score_files import load_scores as load_scores

# Imported on first use: workers need none of these, and scikit-learn alone costs each a second and 60 MB.
_HOMES = {
    "TSRightClassifier": "estimators.linear",
    "TSRightClassifierCV": "estimators.cv",
    "TSRightCox": "estimators.survival",
    "TSRightPoisson": "estimators.counts",
    "TSRightRegressor": "estimators.linear",
    "TSRightRegressorCV": "estimators.cv",
    "associate": "estimators.association",
    "credible_sets": "estimators.credible",
    "evaluate": "estimators.evaluation",
    "fit_many": "estimators.many",
    "load": "estimators.loading",
    "load_scores": "models.score_files",
    "map_qtl": "estimators.qtl",
    "open_data": "inputs.opening",
    "percentiles": "estimators.percentiles",
    "principal_components": "estimators.components",
    "stability_selection": "estimators.stability",
    "ts_right": "method.literal",
}
__all__ = sorted(["__version__", *_HOMES])


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("dtsright.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'dtsright' has no attribute {name!r}")
    return getattr(import_module(f"dtsright.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
