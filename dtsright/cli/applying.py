"""What ``predict`` and ``evaluate`` share: the models or the score that they are given, and the data for those."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dtsright.cli import options as shared
from dtsright.messages import logger
from dtsright.remote import named

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix
    from dtsright.models.model import Model
    from dtsright.models.score import Score


@dataclass(frozen=True)
class Applied:
    models: dict[str, "Model"]  # one alone has the name ""
    score: "Score | None" = None

    @property
    def is_directory(self) -> bool:
        return bool(self.models) and "" not in self.models

    @property
    def each(self) -> "Mapping[str, Model | Score]":
        return {"": self.score} if self.score else self.models

    @property
    def covariates(self) -> list[str]:
        return list({covariate.name: None for model in self.models.values() for covariate in model.covariates})

    def opened(
        self,
        options: dict[str, Any],
        covariates: list[str] | None,
        more: Collection[str] = (),
        need_response: bool = False,
    ) -> "LabelledMatrix":
        """A model's data have these ``covariates``, and its offset; with None, neither."""
        models = self.models.values()
        if self.score:
            return shared.opened(options, more, need_response=need_response)
        tables = (table for model in models if model.named for table in (model, model.components) if table)
        features = {name for table in tables for name in table.features["name"].tolist()}
        options = options | {"covariates": covariates or []}
        if covariates is None:
            options |= {"covariate_file": None, "offset": None}
        elif not options["offset"]:
            options["offset"] = next((model.offset for model in models if model.offset), None)
        return shared.opened(options, more, features, need_response, next(iter(models)).variable)


def read_applied(options: dict[str, Any], name: str = "model") -> Applied:
    from dtsright.inputs.variants.score_tables import is_score_file
    from dtsright.models.directory import ModelDirectory
    from dtsright.models.model_file import read_model
    from dtsright.models.score_files import load_scores

    if is_score_file(path := named(options[name]), options["encoding"]):
        return Applied({}, load_scores(path, encoding=options["encoding"], decimal=options["decimal"]))
    if not os.path.isdir(path):
        return Applied({"": read_model(path)[0]})
    directory = ModelDirectory.read(path)
    if not (paths := directory.model_paths()):
        raise ValueError(f"{path} holds no models. Fit them first.")
    if absent := [name for name in directory.files if name not in paths]:
        logger.warning(
            "%d response(s), such as %r, have no model there, and are left out. Fit them first.", len(absent), absent[0]
        )
    return Applied({name: read_model(own)[0] for name, own in paths.items()})
