"""From a model file back to an estimator."""

from dtsright.estimators.base import SAVED_FACTS, SparseLinearModel
from dtsright.estimators.cv import TSRightClassifierCV, TSRightRegressorCV
from dtsright.estimators.linear import TSRightClassifier, TSRightRegressor
from dtsright.estimators.model_file import read_model
from dtsright.files import StrPath

ESTIMATORS = {
    kind.__name__: kind for kind in (TSRightRegressor, TSRightClassifier, TSRightRegressorCV, TSRightClassifierCV)
}


def load(path: StrPath) -> SparseLinearModel:
    """The estimator that ``save`` or ``dtsright fit`` wrote, ready for ``predict`` and ``summary``."""
    model, name, parameters, facts = read_model(path)
    if name not in ESTIMATORS:
        raise ValueError(f"{path} holds a {name}, which this dtsright does not have. Upgrade it, or restore the file.")
    estimator = ESTIMATORS[name]()
    if isinstance(parameters.get("class_weight"), list):
        parameters["class_weight"] = dict(parameters["class_weight"])
    estimator.set_params(**{key: value for key, value in parameters.items() if key in estimator.get_params()})
    estimator._adopt(model)
    for fact in SAVED_FACTS:
        if fact.rstrip("_") in facts:
            setattr(estimator, fact, facts[fact.rstrip("_")])
    return estimator
