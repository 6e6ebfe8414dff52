"""What a model was fitted on, and how: for a reader who was not there."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Study:
    """It holds no folder's name, and no sample's id."""

    trait: str
    data: list[str]  # the files
    steps: list[str]  # what each join and filter kept
    covariates: list[str]
    warnings: list[str]
    command: str
