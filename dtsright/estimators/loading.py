"""From a model file, or a family, to an estimator."""

import pandas as pd

from dtsright.estimators import counts, cv, linear, survival  # noqa: F401 (defining an estimator registers it)
from dtsright.estimators.base import Estimator
from dtsright.estimators.fitted import SAVED_FACTS
from dtsright.families.base import Family
from dtsright.files import StrPath
from dtsright.models.accuracy import FIGURES
from dtsright.models.model_file import read_model
from dtsright.models.summary import Summary


def estimator_class(family: Family, validated: bool = False) -> type[Estimator]:
    if (name := family.estimator + "CV" * validated) not in Estimator.by_name:
        raise ValueError(f"--cv is not offered for the {family.title} model. For prediction, use --shrinkage auto.")
    return Estimator.by_name[name]


def load(path: StrPath) -> Estimator:
    """The estimator that ``save`` or ``dtsright fit`` wrote, ready for ``predict`` and ``summary``."""
    model, name, parameters, facts = read_model(path)
    if name not in Estimator.by_name:
        raise ValueError(f"{path} holds a {name}, which this dtsright does not have. Upgrade it, or restore the file.")
    estimator = Estimator.by_name[name]()
    if isinstance(parameters.get("class_weight"), list):
        parameters["class_weight"] = dict(parameters["class_weight"])
    estimator.set_params(**{key: value for key, value in parameters.items() if key in estimator.get_params()})
    estimator._adopt(model)
    for fact in SAVED_FACTS:
        if fact.rstrip("_") in facts:
            setattr(estimator, fact, facts[fact.rstrip("_")])
    if saved := facts.get("loo_accuracy"):
        estimator.loo_accuracy_ = Summary(saved["rows"]).astype(dict.fromkeys(FIGURES, float))
        estimator.loo_accuracy_.attrs["note"] = saved["note"]
    if saved := facts.get("shares"):
        estimator.shares_ = pd.DataFrame(saved)
    return estimator
