"""Where each person's score stands among people of their own ancestry."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dtsright.arguments import MatrixLike
from dtsright.estimators.components import components_of
from dtsright.estimators.evaluation import applied_to, running_as
from dtsright.estimators.fitted import SparseLinearModel
from dtsright.inputs.filters import subset
from dtsright.inputs.variants.ploidy import count_columns
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger, warn
from dtsright.models.assessing import genetic_score
from dtsright.models.model import Model, feature_table
from dtsright.models.overlap import MIN_OVERLAP
from dtsright.models.prediction import whose
from dtsright.models.score import Score
from dtsright.models.sums import find
from dtsright.stats.ancestry_adjustment import adjusted

FEWEST_IN_REFERENCE = 100  # with fewer, there is no last percentile
LEAST_CALLED = 0.5  # of the samples. A feature with less mostly stands at one mean, whatever the ancestry.
BEYOND = 0.25  # of the reference's range on a component


def percentiles(
    model: SparseLinearModel | Score,
    X: MatrixLike,
    reference: "MatrixLike | None" = None,
    *,
    min_overlap: float = MIN_OVERLAP,
) -> pd.DataFrame:
    """Each sample's genetic score, adjusted for its ancestry.

    The score's mean and variance are regressed on the principal components of the ``reference``, or else of X itself.
    The reference should hold the ancestries of X, and not the samples of the fit. It uses the features that both have.

    Returns
    -------
    A DataFrame by sample: the ``score``; ``z``, its distance from the mean at that ancestry, in standard deviations;
    and the ``percentile`` of that z in the reference, from 0 to 100.
    """
    fitted, table = applied_to(model, X)
    with running_as(model):
        others = None if reference is None else applied_to(model, reference)[1]
        columns = percentiles_of({"": fitted}, table, others, min_overlap)[""]
    return pd.DataFrame(columns, table.samples)


def percentiles_of(
    models: Mapping[str, Model | Score], table: LabelledMatrix, reference: LabelledMatrix | None, min_overlap: float
) -> dict[str, dict[str, np.ndarray]]:
    if (count := (reference or table).matrix.shape[0]) < FEWEST_IN_REFERENCE:
        raise ValueError(
            f"Percentiles need {FEWEST_IN_REFERENCE} samples to compare with, and there are {count}. Name a larger "
            "cohort, such as 1000 Genomes, with --reference (reference= in Python)."
        )
    if reference:
        table, reference = _in_common(table, reference)
    scores = {name: genetic_score(model, table, min_overlap) for name, model in models.items()}
    found = components_of(reference or table, None, None, as_covariates=False)
    known = pcs = found.scores.to_numpy().T
    if reference:
        _warn_of_strangers(known, pcs := found.project(table).to_numpy().T, table)
    results = {}
    for name, model in models.items():
        if not np.ptp(among := genetic_score(model, reference, 0) if reference else scores[name]):
            raise ValueError(f"{whose(name)}The score is the same for everyone, so it has no percentiles.")
        results[name] = {"score": scores[name]} | adjusted(among, known, scores[name], pcs)
    return results


def _in_common(table: LabelledMatrix, reference: LabelledMatrix) -> tuple[LabelledMatrix, LabelledMatrix]:
    """A variant that only one side has would shift each ancestry's scores there by its own amount."""
    if table.names is None or reference.names is None:
        if (widths := [each.matrix.shape[1] for each in (table, reference)])[0] != widths[1]:
            raise ValueError(f"X has {widths[0]} features and the reference {widths[1]}, with no names to match them.")
        return table, reference
    both, width = (table, reference), reference.matrix.shape[1]
    counts = [count_columns(each.matrix, "Counting the calls") for each in both]
    called = [own["present"] >= LEAST_CALLED * each.matrix.shape[0] for own, each in zip(counts, both, strict=True)]
    means = counts[1]["sum"] / np.maximum(counts[1]["present"], 1)
    pairs = find(feature_table(reference, np.arange(width), means, np.ones(width)), True, width, table, "").pairs
    pairs = pairs[called[0][pairs["column"]] & called[1][pairs["row"]]]
    if not len(pairs):
        raise ValueError("The data and the reference have no feature in common. Check the genome builds.")
    if len(pairs) < table.matrix.shape[1]:
        logger.warning(
            "The reference has %d of the data's %d features. The others count as absent from the data too.",
            len(pairs), table.matrix.shape[1],
        )  # fmt: skip
    return _with_only(table, np.unique(pairs["column"])), _with_only(reference, np.unique(pairs["row"]))


def _with_only(table: LabelledMatrix, columns: np.ndarray) -> LabelledMatrix:
    height, width = table.matrix.shape
    return subset(table, np.arange(height), columns if len(columns) < width else None)


def _warn_of_strangers(known: np.ndarray, pcs: np.ndarray, table: LabelledMatrix) -> None:
    low, high = known.min(axis=1, keepdims=True), known.max(axis=1, keepdims=True)
    if len(rows := np.flatnonzero((np.maximum(low - pcs, pcs - high) > BEYOND * (high - low)).any(axis=0))):
        warn(
            f"{len(rows):,} samples lie far outside the reference on its principal components "
            f"({table.rows_named(rows.tolist(), 3)}), so their percentiles are unsure. Use a reference that has "
            "their ancestry."
        )
