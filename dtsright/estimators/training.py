"""From the arguments of ``fit`` to a standardised sample, and from standardised coefficients back."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from dtsright.arguments import ClassWeight, Covariates, DaskClient, MatrixLike, PerRow, Size, VectorLike
from dtsright.engine.design import Sample
from dtsright.engine.engine import Engine
from dtsright.estimators import covariates as coding
from dtsright.files import StrPath
from dtsright.inputs.arrays import as_labelled, row_labels
from dtsright.inputs.vectors import as_numbers, as_vector
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.refit.validation import GridPoint
from dtsright.refit.workspace import Workspace
from dtsright.stats.checks import positive_number, whole_number
from dtsright.stats.scaling import winsorised_moments

logger = logging.getLogger("dtsright")

FEWEST_ROWS = 8
MISSING_CODES = (-9, -99, -999, -9999, -99999, 999, 9999, 99999)
CONTROL = re.compile(
    r"(healthy.?)?(control|ctrl|ctl)s?|healthy|normal|unaffected|well|neg(ative)?|no|none|no[nt].+|benign|wild.?type|wt|false"
    r"|placebo|untreated",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Training:
    table: LabelledMatrix
    sample: Sample
    intercept: bool
    classes: np.ndarray | None
    y_centre: float
    y_scale: float
    covariates: list[coding.Covariate]
    term_centre: np.ndarray
    term_scale: np.ndarray
    dropped: int  # rows without a response
    tangled: np.ndarray  # the fixed terms that repeat each other

    @property
    def codes(self) -> tuple[float, ...]:
        """The numbers that often stand for a missing response, standardised as it is."""
        return tuple((code - self.y_centre) / self.y_scale for code in MISSING_CODES)

    @contextmanager
    def workspace(
        self,
        client: DaskClient,
        memory_budget: Size,
        checkpoint: StrPath | None,
        settings: dict[str, Any],
        data: dict[str, np.ndarray],
    ) -> Iterator[Workspace]:
        """``settings`` and ``data`` complete the description of the fit, for its checkpoint."""
        sample = self.sample
        inputs = {
            "y": sample.y,
            "the rows used": sample.rows,
            "the weights": sample.weight,
            "the covariates": sample.fixed,
        }
        with Engine(self.table.matrix, client, memory_budget) as engine:
            engine.checkpoint_to(checkpoint, inputs | data, settings)
            yield Workspace(engine, sample, self.intercept)

    def checked_point(self, sparsity: Any, shrinkage: Any) -> GridPoint:
        amount = 0.0 if shrinkage == 0 else positive_number("shrinkage, unless 0,", shrinkage)
        if isinstance(sparsity, str) and sparsity == "auto":
            return None, amount
        count = whole_number('sparsity, unless "auto",', sparsity, 1)
        rows, features = len(self.sample.rows), self.table.matrix.shape[1]
        if count > features:
            raise ValueError(f"sparsity is {count}, but X has only {features} feature(s).")
        if count + len(self.sample.fixed) >= rows and not amount:
            raise ValueError(f"Too few rows: {rows} cannot determine {count} coefficients. Lower sparsity.")
        return count, amount

    def to_data_units(self, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The matrix that maps standardised coefficients, on columns with this scaling, to the data's units."""
        lead = int(self.intercept)
        centre = np.concatenate([np.zeros(lead), self.term_centre, centre])
        transform = np.diag(self.y_scale / np.concatenate([np.ones(lead), self.term_scale, scale]))
        if self.intercept:
            transform[0] -= centre * np.diag(transform)
        return transform


def prepare(
    X: MatrixLike,
    y: VectorLike,
    sample_weight: PerRow,
    covariates: Covariates,
    *,
    intercept: bool,
    classify: bool,
    class_weight: ClassWeight = None,
) -> Training:
    table = as_labelled(X)
    if covariates is None and getattr(X, "attrs", {}).get("has_covariates"):
        logger.warning("The data have covariates, but this fit has none. To use them, pass covariates=data.covariates.")
    if y is None:
        raise ValueError("The fit requires y to be passed, but the target y is None.")
    if tuple(getattr(y, "shape", ()))[1:] == (1,):
        column_or_1d(np.zeros((2, 1)), warn=True)  # scikit-learn's own warning about column vectors
    response = as_vector(y, "y", table) if classify else as_numbers(y, "y", table)
    if table.samples is None:  # the other inputs must then at least agree with y
        table = replace(table, samples=row_labels(y))
    weight = np.ones(len(response)) if sample_weight is None else _weights(sample_weight, table)
    known = ~pd.isna(response)
    if dropped := int((~known).sum()):
        logger.warning("Dropped %d of %d rows, which have no response.", dropped, len(known))
    rows = np.flatnonzero(known & (weight > 0))
    response, weight = response[rows], weight[rows]
    classes = _two_classes(response) if classify and len(rows) > 1 else None
    _require_rows(len(rows), 0)

    y_centre, y_scale = 0.0, 1.0
    if classes is not None:
        target = (response == classes[1]).astype(np.float64)
        if table.classes:  # a case was chosen when the data were opened
            classes = np.array(table.classes, dtype=object)
            response = classes[target.astype(int)]
        elif CONTROL.fullmatch(str(classes[1])) and not CONTROL.fullmatch(str(classes[0])):
            warnings.warn(
                f"The model is of the odds of '{classes[1]}', the later label, which looks like a control. To model "
                f"'{classes[0]}', pass --case {classes[0]} (case= in open_data, or y == '{classes[0]}').",
                stacklevel=4,
            )
        if class_weight is not None:
            weight = weight * _class_weights(class_weight, classes, response, weight)[target.astype(int)]
    else:
        centre, scale = winsorised_moments(response[None, :: 1 + len(rows) // 20_000], intercept)
        y_centre, y_scale = float(centre[0]), float(scale[0] or response.std() or 1)
        target = (response - y_centre) / y_scale

    coded, terms = [], np.empty((0, len(rows)))
    if covariates is not None:
        frame = coding.as_frame(covariates, table).iloc[rows]
        coded = coding.learn(frame)
        terms = coding.encode(frame, coded)
        _require_rows(len(rows), len(terms))
    term_centre, term_scale = winsorised_moments(terms, intercept)
    term_scale[term_scale == 0] = 1
    fixed = np.vstack([np.ones((int(intercept), len(rows))), (terms - term_centre[:, None]) / term_scale[:, None]])
    repeats, tangled = coding.repeated_terms(fixed, [""] * intercept + [term for each in coded for term in each.terms])
    fixed[repeats] = 0
    sample = Sample(rows, target, weight / weight.max(), fixed).normalised()
    return Training(
        table, sample, intercept, classes, y_centre, y_scale, coded, term_centre, term_scale, dropped, tangled
    )


def looks_like_classes(y: VectorLike) -> bool:
    values = pd.Series(np.asarray(y).ravel()).dropna()
    return values.nunique() == 2 or pd.api.types.infer_dtype(values) == "string"


def _require_rows(rows: int, terms: int) -> None:
    if rows < FEWEST_ROWS + terms:
        raise ValueError(
            f"Too few rows for the blocks: {rows} sample(s) have a response and a weight above zero, "
            f"and at least {FEWEST_ROWS + terms} are needed{f' with {terms} covariate terms' if terms else ''}."
        )


def _weights(sample_weight: PerRow, table: LabelledMatrix) -> np.ndarray:
    weight = as_numbers(sample_weight, "sample_weight", table)
    if not (weight >= 0).all():
        raise ValueError(
            f"sample_weight is negative or missing at row {np.argmin(weight >= 0)}. Use 0 to leave a row out."
        )
    if not weight.any():
        raise ValueError("sample_weight is zero in every row; at least one weight must be non-zero.")
    return weight


def _two_classes(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported as class labels.")
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise ValueError("y has an infinite value. Replace it with a label, or with NaN if it is unknown.")
    try:
        classes = np.unique(
            np.array(labels.tolist()) if labels.dtype == object and not isinstance(labels[0], str) else labels
        )
    except TypeError:
        raise ValueError("y mixes labels of different types. Use only text, or only numbers.") from None
    if len(classes) == 1:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}; the classifier needs two.")
    if len(classes) > 2:
        continuous = labels.dtype.kind == "f" and (classes % 1 != 0).any()
        cure = "These look continuous: use the regressor" if continuous else "Merge or drop classes until two are left"
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes, where two classes are needed: "
            f"{', '.join(map(repr, classes[:5].tolist()))}{', ...' if len(classes) > 5 else ''}. {cure}."
        )
    return classes


def _class_weights(
    class_weight: ClassWeight, classes: np.ndarray, labels: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return 1 / np.array([weight[labels == label].sum() for label in classes])
    if not isinstance(class_weight, dict):
        raise ValueError(f'class_weight must be None, "balanced" or a dict from label to weight, not {class_weight!r}.')
    if unknown := set(class_weight) - set(classes.tolist()):
        raise ValueError(f"class_weight names {sorted(unknown)}, but the classes are {classes.tolist()}.")
    weights = np.array([class_weight.get(label, 1) for label in classes.tolist()], dtype=float)
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"class_weight must be positive for both classes, not {class_weight!r}.")
    return weights
