"""Sparse linear and logistic models for heavy-tailed data larger than memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtsright.version import __version__

if TYPE_CHECKING:
    from dtsright.data.dataset import open_data
    from dtsright.estimators.linear import TSRightClassifier, TSRightRegressor
    from dtsright.estimators.model_file import load
    from dtsright.method.literal import ts_right

__all__ = ["TSRightClassifier", "TSRightRegressor", "__version__", "load", "open_data", "ts_right"]

# Imported on first use: workers need none of these, and scikit-learn alone costs each a second and 60 MB.
_HOMES = {
    "TSRightClassifier": "estimators.linear",
    "TSRightRegressor": "estimators.linear",
    "load": "estimators.model_file",
    "open_data": "data.dataset",
    "ts_right": "method.literal",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dtsright' has no attribute {name!r}")
    return getattr(import_module(f"dtsright.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
