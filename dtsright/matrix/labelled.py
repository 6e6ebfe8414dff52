"""A matrix with its labels: what every format gives, and every fit takes."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dtsright.matrix.base import Matrix


@dataclass(frozen=True)
class LabelledMatrix:
    matrix: Matrix
    samples: pd.Index | None = None
    features: pd.DataFrame | None = None  # "name" if they have names, and whatever else is known of each
    annotations: dict[str, np.ndarray] = field(default_factory=dict)  # further values for each sample
    response: str | None = None  # the annotation to use when none is named
    covariates: tuple[str, ...] = ()  # likewise
    plink: bool = False  # whether PLINK's codes hold for tables beside it

    @property
    def names(self) -> np.ndarray | None:
        return None if self.features is None or "name" not in self.features else self.features["name"].to_numpy(object)
