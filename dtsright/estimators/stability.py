"""Stability selection."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from dtsright.arguments import ClassWeight, Covariates, DaskClient, MatrixLike, PerRow, Seed, Size, VectorLike
from dtsright.estimators.training import FEWEST_ROWS, Training, prepare
from dtsright.families import family_for
from dtsright.files import StrPath
from dtsright.fitting.settings import Descent, Settings
from dtsright.fitting.stability import selection_counts
from dtsright.inputs.variants.names import BOOKKEEPING
from dtsright.passes.context import running
from dtsright.passes.engine import FitRecord
from dtsright.stats.checks import fraction, positive_number, seed_of, whole_number
from dtsright.stats.schedule import should_shuffle


def stability_selection(
    X: MatrixLike,
    y: VectorLike,
    sparsity: int | str = "auto",
    *,
    n_subsamples: int = 50,
    threshold: float = 0.6,
    loss: str = "auto",
    sample_weight: PerRow = None,
    covariates: Covariates = None,
    groups: PerRow = None,
    offset: PerRow = None,
    fit_intercept: bool = True,
    pcs: int | str = 0,
    class_weight: ClassWeight = None,
    step_size: float | None = None,
    drop_spoiled: bool = True,
    shuffle: bool | str = "auto",
    random_state: Seed = 0,
    client: DaskClient = None,
    memory_budget: Size = None,
    checkpoint: StrPath | None = None,
) -> pd.DataFrame:
    """How often each feature is selected in fits to random halves of the rows. The fits share their passes over X.

    Parameters
    ----------
    sparsity : features per fit. "auto" takes those that the half clearly supports, and fills up to the number at
        which about one false feature is expected to be stable: ``sqrt((2 * threshold - 1) * features)``.
    n_subsamples : halves, drawn in complementary pairs, each with its share of cases or events
    threshold : the frequency, above 0.5, from which a feature is stable
    loss : "squared", "logistic", "cox" or "poisson". "auto" is logistic when y has two values, Cox when it has times
        and events, and otherwise squared.
    groups : rows with the same label, such as a family, stay in one half

    The other parameters are those of the estimators and their ``fit``.

    Returns
    -------
    A DataFrame with a row for each column of X, in order: ``feature``, ``frequency``, ``stable``, and
    ``locus_frequency``, which is how often it or a close correlate (r² of 0.5 or more) was selected.
    ``attrs["expected_false"]`` is Meinshausen and Bühlmann's bound on the expected number of false stable features,
    which takes unrelated features to be exchangeable. ``attrs["passes"]`` is the bytes read over the size of X.
    """
    family = family_for(y, loss)
    if class_weight is not None:
        if not family.class_count:
            raise ValueError("class_weight needs a response with two classes.")
        family = replace(family, class_weight=class_weight)  # type: ignore[type-var]
    if fraction("threshold", threshold) <= 0.5:
        raise ValueError(f"threshold must be above 0.5, not {threshold}.")
    whole_number("n_subsamples", n_subsamples, 2)
    seed, step_size = seed_of(random_state), None if step_size is None else positive_number("step_size", step_size)
    with running(client, memory_budget, checkpoint):
        training = prepare(
            X, y, sample_weight, covariates, offset, intercept=bool(fit_intercept), family=family, pcs=pcs
        )
        sample, table = training.sample, training.table
        half, features = len(sample.rows) // 2, table.matrix.shape[1]
        point, _ = training.checked_point(sparsity, 0)
        if half < max(FEWEST_ROWS, (point or 0) + 1) + len(sample.fixed):
            raise ValueError(f"Too few rows: each half has only {half}. Use more rows, or a lower sparsity.")
        descent = Descent(seed if should_shuffle(shuffle, training.numbers) else None, step_size)
        fewest = int(np.clip(np.sqrt((2 * threshold - 1) * features), 1, min(max(half // 10, 1), 50)))
        halves = _halves(training, groups, n_subsamples, seed)
        record = {"fit": "stability_selection", "sparsity": point or fewest, "n_subsamples": n_subsamples, "seed": seed}
        settings = Settings(family, descent, point, drop_spoiled=bool(drop_spoiled))
        fit = partial(selection_counts, subsamples=halves, settings=settings, fewest=fewest)
        (counts, by_locus), passes, _ = training.run(fit, FitRecord(record), pcs == "auto")

    details = pd.DataFrame({"name": [f"x{j}" for j in range(features)]}) if table.names is None else table.features
    result = pd.DataFrame(details).drop(columns=BOOKKEEPING, errors="ignore").rename(columns={"name": "feature"})
    result.insert(1, "frequency", counts / n_subsamples)
    result.insert(2, "stable", result["frequency"] >= threshold)
    result.insert(3, "locus_frequency", by_locus / n_subsamples)
    expected_false = float((counts.sum() / n_subsamples) ** 2 / ((2 * threshold - 1) * features))
    result.attrs.update(threshold=threshold, expected_false=expected_false, passes=passes)
    return result


def _halves(training: Training, groups: PerRow, count: int, seed: int) -> list[np.ndarray]:
    rng, y = np.random.default_rng(seed), training.sample.y
    units = np.arange(len(y)) if groups is None else training.group_codes(groups)
    if not units.any():
        raise ValueError("groups has only one label, so the rows cannot be halved.")
    strata = np.zeros(units.max() + 1)
    if (by_row := training.family.strata(y)) is not None:
        np.maximum.at(strata, units, by_row)
    halves: list[np.ndarray] = []
    while len(halves) < count:
        first = np.zeros(len(strata), bool)
        first[np.lexsort((rng.random(len(strata)), strata))[::2]] = True
        halves += [first[units], ~first[units]]
    return halves[:count]
