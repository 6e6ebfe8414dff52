"""Principal components, on their own and as covariates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import DaskClient, MatrixLike, Size
from dtsright.files import StrPath
from dtsright.fitting.components.decomposition import Decomposition, decompose
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.variants.chromosomes import autosomal, is_one_region
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import Subset
from dtsright.messages import logger, warn
from dtsright.models.components import Components
from dtsright.models.model import feature_table
from dtsright.passes.context import running
from dtsright.stats.checks import whole_number

MOST_COMPONENTS = 200
VARIANTS_PER_COMPONENT = (5, 20)  # with fewer, components are refused as covariates; and come with a warning
CHOSEN_SHARE, FEWEST_CHOSEN = 0.25, 500  # of a source: a list that keeps less must keep so many unlinked variants
SAME_SCORE = 0.02  # standard deviations; the kernels round what stands for a missing call, or a dosage
LOADING_DIGITS = 8  # decimals, which keeps a model file short


@dataclass(frozen=True)
class PrincipalComponents:
    """What ``principal_components`` gives.

    Attributes
    ----------
    scores : DataFrame of PC1, PC2, ... by sample
    variance : of each component's scores, where a standardised feature has about 1
    variance_share : the same, as a share of that of all the features that were used
    loadings : DataFrame of PC1, PC2, ... by the features that were used
    passes : bytes read over the size of X
    """

    scores: pd.DataFrame = field(repr=False)
    variance_share: np.ndarray
    passes: float
    _components: Components = field(repr=False)

    @property
    def variance(self) -> np.ndarray:
        return self._components.variance

    @property
    def loadings(self) -> pd.DataFrame:
        fitted = self._components
        return pd.DataFrame(fitted.loadings.T, pd.Index(fitted.features["name"], name="feature"), fitted.names)

    def project(self, X: MatrixLike, *, client: DaskClient = None, memory_budget: Size = None) -> pd.DataFrame:
        """The scores of other samples, on the scale of ``scores``. Features match as in ``predict``; some may lack.

        New samples' scores fall short when features outnumber samples, or calls are missing, and are corrected.
        A sample that has the id and the values of one in ``scores`` gets no correction.
        """
        table, fitted = as_labelled(X), self._components
        with running(client, memory_budget):
            plain, corrected = fitted.placed(table)
        found = _frame(plain, table, None, fitted)
        own = self.scores[~self.scores.index.duplicated()].reindex(found.index).to_numpy()
        is_own = (np.abs(found.to_numpy() - own) < SAME_SCORE * np.sqrt(fitted.variance)).all(axis=1)
        return _frame(np.where(is_own, plain, corrected), table, None, fitted)


def principal_components(
    X: MatrixLike,
    count: int | str = 10,
    *,
    client: DaskClient = None,
    memory_budget: Size = None,
    checkpoint: StrPath | None = None,
) -> PrincipalComponents:
    """The leading principal components of the standardised X, in a few passes. A missing value stands at its mean.

    Genotypes are first thinned to common variants that are not in LD, off the sex chromosomes. In other data, a row
    that is larger than most counts for less, and a wild one for nothing.

    Parameters
    ----------
    count : how many; or "auto" for those that stand clear of the noise, which may be none
    client, memory_budget, checkpoint : as for the estimators

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> frequencies = rng.uniform(0.2, 0.8, (3, 500))  # of three populations
    >>> list(principal_components(rng.binomial(2, frequencies[np.arange(300) % 3]), "auto").scores)
    ['PC1', 'PC2']
    """
    with running(client, memory_budget, checkpoint):
        return components_of(as_labelled(X), None, checked_count("count", count, 1), as_covariates=False)


def checked_count(name: str, count: Any, least: int) -> int | None:
    """The number of components as it was given, or None for "auto"."""
    if isinstance(count, str) and count == "auto":
        return None
    if (count := whole_number(f'{name}, unless "auto",', count, least)) > MOST_COMPONENTS:
        raise ValueError(f"{name} is {count}, but at most {MOST_COMPONENTS} principal components can be found.")
    return count


def components_of(
    table: LabelledMatrix, rows: np.ndarray | None, count: int | None, as_covariates: bool
) -> PrincipalComponents:
    if (samples := table.matrix.shape[0] if rows is None else len(rows)) <= (count or 1):
        raise ValueError(f"{samples} sample(s) cannot give {count or 1} principal component(s). Ask for fewer.")
    found = decompose(
        table.matrix, rows, autosomal(table.features, table.matrix.shape[1]), count, "components" * as_covariates
    )
    _check_ancestry(table, found, as_covariates)
    spectrum = found.spectrum
    if len(spectrum.variances) < (count or 0):
        raise ValueError(
            f"The data have only {len(spectrum.variances)} principal components, not {count}. Ask for fewer."
        )
    features = feature_table(table, found.columns, found.centre, found.scale).assign(scale=found.scale)
    fitted = Components(
        features, spectrum.loadings.round(LOADING_DIGITS), spectrum.variances, found.shrinkage,
        samples, found.call_rate, table.names is not None, table.matrix.shape[1],
    )  # fmt: skip
    logger.info("Found %d principal component(s), from %d features.", len(fitted.loadings), len(features))
    return PrincipalComponents(
        _frame(spectrum.scores, table, rows, fitted), spectrum.variances / spectrum.total, found.passes, fitted
    )


def _check_ancestry(table: LabelledMatrix, found: Decomposition, as_covariates: bool) -> None:
    """Components of a few variants are mixtures of those, and as covariates would take their effects away."""
    if not found.of_genotypes:
        return
    matrix, used, count = table.matrix, len(found.columns), len(found.spectrum.variances)
    is_chosen = isinstance(matrix, Subset) and matrix.shape[1] < CHOSEN_SHARE * matrix.base.shape[1]
    is_region = found.has_ld and is_one_region(table.features)
    hopeless = is_region or used < (FEWEST_CHOSEN if is_chosen else VARIANTS_PER_COMPONENT[0] * count)
    if hopeless or used < VARIANTS_PER_COMPONENT[1] * count:
        problem = (
            f"The principal components would come from {'one region' if is_region else f'only {used} variants'}, "
            "which cannot show ancestry, and as covariates they would take the variants' own effects away. Run "
            "`dtsright pca` (principal_components in Python) on the whole genome, without --extract, and pass the "
            "result as --covariate-file (covariates=)."
        )
        if hopeless and as_covariates:
            raise ValueError(problem)
        warn(problem)
    elif found.is_cut_short:
        warn(
            f"The data have more population structure than these {count} components hold, so some loci may be false. "
            "Add the populations or families as a covariate, or name a larger number of components."
        )


def _frame(scores: np.ndarray, table: LabelledMatrix, rows: np.ndarray | None, fitted: Components) -> pd.DataFrame:
    index = pd.RangeIndex(table.matrix.shape[0]) if table.samples is None else pd.Index(table.samples)
    return pd.DataFrame(scores.T, index if rows is None else index[rows], fitted.names)
