"""``fit --holdout``: samples that nothing learns from, not even the filters."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dtsright.cli import options as shared
from dtsright.cli.choosing import named_columns

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix
    from dtsright.models.accuracy import Accuracy


@dataclass(frozen=True)
class Holdout:
    data: "LabelledMatrix"
    whole: "LabelledMatrix"  # before the split

    def mark(self, estimator: Any, name: str) -> None:
        """Lets ``evaluate`` also know the two parts together, most of which are the fit's samples."""
        import numpy as np

        from dtsright.models.model import response_digest
        from dtsright.stats.survival import values_of

        model = estimator._model
        y = _response(self.whole, name)
        y = values_of(y).astype(float) if model.family.is_censored else model.family.observed(y, model.labels)
        whole = response_digest(y[~np.isnan(y)], model.transform)
        estimator._model = replace(model, response_digest=f"{model.response_digest} {whole}")

    def assess(self, estimators: dict[str, Any]) -> dict[str, "Accuracy"]:
        from dtsright.models.assessing import assess_models

        models = {name: estimator._model for name, estimator in estimators.items()}
        responses = {name: _response(self.data, name) for name in models}
        return assess_models(models, self.data, responses, self.data.covariate_frame(), self.data.offsets(), 0)


def _response(data: "LabelledMatrix", name: str) -> Any:
    return data.annotations[name] if name else data.y


def open_for_fit(options: dict[str, Any]) -> tuple["LabelledMatrix", Holdout | None]:
    if not options["holdout"]:
        return shared.opened(options, named_columns(options), fits=True), None
    from dtsright.inputs.filters import Filters
    from dtsright.inputs.holdout import split

    whole = shared.opened(options | dict.fromkeys(shared.COUNTING_FILTERS), named_columns(options), fits=True)
    filters = Filters(**{name: options[name] for name in shared.COUNTING_FILTERS})
    train, test = split(whole, options["holdout"], options["groups"], options["seed"], filters)
    return train, Holdout(test, whole)
