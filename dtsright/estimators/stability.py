"""Stability selection."""

from functools import partial

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, DaskClient, MatrixLike, PerRow, Seed, Size, VectorLike
from dtsright.estimators.training import FEWEST_ROWS, prepare
from dtsright.families import family_for
from dtsright.files import StrPath
from dtsright.fitting.settings import Descent, Settings
from dtsright.fitting.stability import selection_counts
from dtsright.inputs.variants import BOOKKEEPING
from dtsright.stats.checks import fraction, seed_of, whole_number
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
    n_subsamples : halves, drawn in complementary pairs, and by class for the logistic loss
    threshold : the frequency, above 0.5, from which a feature is stable
    loss : "squared", "logistic", or "auto" for logistic when y has two values

    The other parameters are those of TSRightRegressor and its ``fit``.

    Returns
    -------
    A DataFrame with a row for each column of X, in order: ``feature``, ``frequency``, ``stable``, and
    ``locus_frequency``, which is how often it or a close correlate (r² of 0.5 or more) was selected.
    ``attrs["expected_false"]`` is Meinshausen and Bühlmann's bound on the expected number of false stable features,
    which takes unrelated features to be exchangeable. ``attrs["passes"]`` is the bytes read over the size of X.
    """
    family = family_for(y, loss)
    if fraction("threshold", threshold) <= 0.5:
        raise ValueError(f"threshold must be above 0.5, not {threshold}.")
    whole_number("n_subsamples", n_subsamples, 2)
    training = prepare(X, y, sample_weight, covariates, intercept=True, family=family)
    sample, table = training.sample, training.table
    half, features = len(sample.rows) // 2, table.matrix.shape[1]
    point, _ = training.checked_point(sparsity, 0)
    if half < max(FEWEST_ROWS, (point or 0) + 1) + len(sample.fixed):
        raise ValueError(f"Too few rows: each half has only {half}. Use more rows, or a lower sparsity.")

    seed = seed_of(random_state)
    descent = Descent(seed if should_shuffle("auto", sample.y) else None)
    fewest = int(np.clip(np.sqrt((2 * threshold - 1) * features), 1, min(max(half // 10, 1), 50)))
    strata = family.strata(sample.y)
    halves = _halves(np.zeros(len(sample.y)) if strata is None else strata, n_subsamples, seed)
    settings = {"fit": "stability_selection", "sparsity": point or fewest, "n_subsamples": n_subsamples, "seed": seed}
    fit = partial(selection_counts, subsamples=halves, settings=Settings(family, descent, point), fewest=fewest)
    (counts, by_locus), passes = training.run(fit, client, memory_budget, checkpoint, settings, {})

    details = pd.DataFrame({"name": [f"x{j}" for j in range(features)]}) if table.names is None else table.features
    result = pd.DataFrame(details).drop(columns=BOOKKEEPING, errors="ignore").rename(columns={"name": "feature"})
    result.insert(1, "frequency", counts / n_subsamples)
    result.insert(2, "stable", result["frequency"] >= threshold)
    result.insert(3, "locus_frequency", by_locus / n_subsamples)
    expected_false = float((counts.sum() / n_subsamples) ** 2 / ((2 * threshold - 1) * features))
    result.attrs.update(threshold=threshold, expected_false=expected_false, passes=passes)
    return result


def _halves(strata: np.ndarray, count: int, seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    halves: list[np.ndarray] = []
    while len(halves) < count:
        first = np.zeros(len(strata), bool)
        first[np.lexsort((rng.random(len(strata)), strata))[::2]] = True
        halves += [first, ~first]
    return halves[:count]
