"""A matrix with its labels: what every format gives, and every fit takes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dtsright.matrix.base import Matrix

RESERVED = ("", "X", "y", "samples", "features", "covariates", "covariate")


@dataclass(frozen=True)
class Transform:
    """The transform that the responses have had, and the range of the results."""

    name: str
    low: float
    high: float

    @property
    def attrs(self) -> dict[str, Any]:
        return {"transform": self.name, "transformed_range": [self.low, self.high]}

    @staticmethod
    def marked_on(array: Any) -> "Transform | None":
        attrs = getattr(array, "attrs", {})
        return Transform(attrs["transform"], *attrs["transformed_range"]) if "transformed_range" in attrs else None


@dataclass(frozen=True)
class LabelledMatrix:
    matrix: Matrix
    samples: pd.Index | None = None
    features: pd.DataFrame | None = None  # "name" if they have names, and whatever else is known of each
    annotations: dict[str, np.ndarray] = field(default_factory=dict)  # further values for each sample
    response: str | None = None  # the annotation to use when none is named
    covariates: tuple[str, ...] = ()  # likewise
    categorical: tuple[str, ...] = ()  # annotations that are levels, whatever they look like
    plink: bool = False  # whether PLINK's codes hold for its annotations, and for tables beside it
    responses: tuple[str, ...] = ()  # instead of ``response``, where there are many
    classes: dict[str, tuple[str, str]] = field(default_factory=dict)  # what 0 and 1 stand for, where a case was chosen
    dropped: int = 0  # samples of the source that were left out
    variable: str | None = None  # the layer, array or field that X is, where the source has a choice
    event: str | None = None  # the annotation that says whether the response is the time of an event, or censored
    entry: str | None = None  # that of the time from which a sample was followed
    offset: str | None = None  # that of a known part of the linear prediction
    transform: Transform | None = None
    files: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())  # that it was opened from: those of X, and the tables
    steps: tuple[str, ...] = ()  # what each join and filter kept

    @property
    def names(self) -> np.ndarray | None:
        return None if self.features is None or "name" not in self.features else self.features["name"].to_numpy(object)

    @property
    def y(self) -> np.ndarray | None:
        """With an event, it has a field for each of time, event and perhaps entry."""
        if self.response is None or self.event is None:
            return None if self.response is None else self.annotations[self.response]
        names = {"time": self.response, "event": self.event, "entry": self.entry}
        parts = {part: self.annotations[name] for part, name in names.items() if name}
        return np.asarray(np.rec.fromarrays(list(parts.values()), names=list(parts)))  # type: ignore[call-overload]

    def offsets(self) -> np.ndarray | None:
        return None if self.offset is None else self.annotations[self.offset]

    @property
    def labels(self) -> tuple[str, str] | None:
        """What 0 and 1 stand for in ``y``, where a case was chosen."""
        return None if self.response is None else self.classes.get(self.response)

    def rows_named(self, rows: Sequence[int], most: int = 20) -> str:
        """Names rows for a message. Joins and filters renumber the rows, so their ids follow."""
        shown, rest, plural = list(rows[:most]), ", ..." * (len(rows) > most), "s" * (len(rows) > 1)
        text = f"row{plural} {', '.join(map(str, shown))}{rest}, counting from 0"
        if self.samples is None or isinstance(self.samples, pd.RangeIndex):
            return text
        return f"{text}; sample{plural} {', '.join(repr(str(name)) for name in self.samples[shown])}{rest}"

    def covariate_frame(self) -> pd.DataFrame | None:
        frame = pd.DataFrame({name: self.annotations[name] for name in self.covariates}, copy=False)
        return with_categories(frame, self.categorical) if self.covariates else None

    @property
    def displaced(self) -> list[str]:
        """The annotations that ``vectors`` leaves out, as their names are taken."""
        taken = {*RESERVED, *(() if self.features is None else self.features.columns.drop("name", errors="ignore"))}
        return [name for name in self.annotations if name in taken and name not in ("", self.response, *self.responses)]

    def vectors(self) -> Iterator[tuple[str, str, np.ndarray]]:
        """The name, axis and values of each array that stands beside X in a Dataset or a store."""
        details = pd.DataFrame(self.features).rename(columns={"name": "features"})
        if self.response is not None:
            yield "y", "samples", self.annotations[self.response]
        for name, values in self.annotations.items():
            if name not in (*RESERVED, *details, self.response, *self.responses):
                yield name, "samples", values
        if self.samples is not None:
            yield "samples", "samples", np.asarray(self.samples)
        yield from ((str(name), "features", np.asarray(values)) for name, values in details.items())


def with_categories(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """It shares the other columns, where ``astype`` would copy them."""
    frame = frame.copy(deep=False)
    for name in names:
        frame[name] = frame[name].astype("category")
    return frame
