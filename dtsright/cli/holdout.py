"""``fit --holdout``: samples that nothing learns from, not even the filters."""

from typing import TYPE_CHECKING, Any

from dtsright.arguments import DaskClient
from dtsright.cli import options as shared
from dtsright.cli.choosing import named_columns

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix
    from dtsright.models.accuracy import Accuracy


def opened(options: dict[str, Any]) -> tuple["LabelledMatrix", "LabelledMatrix | None"]:
    """The data to fit, and those that are held out."""
    if not options["holdout"]:
        return shared.opened(options, named_columns(options)), None
    from dtsright.inputs.filters import Filters
    from dtsright.inputs.holdout import split

    data = shared.opened(options | dict.fromkeys(shared.COUNTING_FILTERS), named_columns(options))
    filters = Filters(**{name: options[name] for name in shared.COUNTING_FILTERS})
    return split(data, options["holdout"], options["groups"], options["seed"], filters)


def assess(
    options: dict[str, Any], estimators: dict[str, Any], data: "LabelledMatrix", client: DaskClient
) -> dict[str, "Accuracy"]:
    from dtsright.models.accuracy import assess_models
    from dtsright.models.prediction import Scoring

    models = {name: estimator._model for name, estimator in estimators.items()}
    responses = {name: data.annotations[name] if name else data.y for name in models}
    scoring = Scoring(client, options["memory_budget"], min_overlap=0)
    return assess_models(models, data, responses, data.covariate_frame(), scoring)
