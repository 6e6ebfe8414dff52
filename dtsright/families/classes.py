"""The two classes of a response, and their weights."""

import re
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import ClassWeight
from dtsright.messages import warn

CONTROL = re.compile(
    r"(healthy.?)?(control|ctrl|ctl)s?|healthy|normal|unaffected|well|neg(ative)?|no|none|no[nt].+|benign|wild.?type|wt|false"
    r"|placebo|untreated",
    re.IGNORECASE,
)


def two_classes(labels: np.ndarray) -> np.ndarray:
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


def coded_classes(y: np.ndarray, labels: list[Any]) -> np.ndarray:
    """1 for the second of a model's labels, 0 for the first, and NaN where missing. With no labels, y's own count."""
    codes, found = pd.factorize(y)
    labels = labels or named_classes(two_classes(np.asarray(found)), None).tolist()
    ours, theirs = ([_spelling(label) for label in side] for side in (labels, found.tolist()))
    if not set(theirs) <= set(ours):
        if not set(theirs) <= {"0", "1"}:  # open_data's codes, once it knows the case
            raise ValueError(
                f"The model's classes are {labels}, but the response has {found[:5].tolist()}. Use the same labels, or "
                "name the case with --case (case= in open_data)."
            )
        ours = ["0", "1"]
    return np.array([*map(ours.index, theirs), np.nan])[codes]


def _spelling(label: Any) -> str:
    return label if isinstance(label, str) else f"{label:g}"


def class_weights(class_weight: ClassWeight, classes: np.ndarray, target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if isinstance(class_weight, str) and class_weight == "balanced":
        return 1 / np.array([weight[target == code].sum() for code in (0, 1)])
    if not isinstance(class_weight, dict):
        raise ValueError(f'class_weight must be None, "balanced" or a dict from label to weight, not {class_weight!r}.')
    if unknown := set(class_weight) - set(classes.tolist()):
        raise ValueError(f"class_weight names {sorted(unknown)}, but the classes are {classes.tolist()}.")
    weights = np.array([class_weight.get(label, 1) for label in classes.tolist()], dtype=float)
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"class_weight must be positive for both classes, not {class_weight!r}.")
    return weights


def named_classes(classes: np.ndarray, labels: tuple[str, ...] | None) -> np.ndarray:
    """The labels behind 0 and 1, if a case was chosen when the data were opened."""
    if labels:
        return np.array(labels, dtype=object)
    if CONTROL.fullmatch(str(classes[1])) and not CONTROL.fullmatch(str(classes[0])):
        warn(
            f"The model is of the odds of '{classes[1]}', the later label, which looks like a control. To model "
            f"'{classes[0]}', pass --case {classes[0]} (case= in open_data, or y == '{classes[0]}')."
        )
    return classes
