"""Which of the significant tests are independent of each other."""

import numpy as np
import pandas as pd

from dtsright.extras import special
from dtsright.kernels.columns import DenseColumns
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import part_of
from dtsright.models.associations import Findings
from dtsright.passes.engine import Engine
from dtsright.passes.regions import Gather
from dtsright.stats.regression import Scaling
from dtsright.stats.sample import thinned_index

LINKED_R2 = 0.1  # as in the usual clumping
MOST_CELLS, FEWEST_ROWS, MOST_ROWS = 2**22, 4000, 20_000  # from which the correlations come
MOST_CANDIDATES = 20_000  # on one chromosome


def independent_hits(table: LabelledMatrix, findings: Findings) -> pd.DataFrame:
    """The rows of the lead variants, the clearest first."""
    if not findings.candidates:
        return pd.DataFrame()
    candidates, height, leads = pd.concat(findings.candidates), table.matrix.shape[0], []
    limit = -special.ndtri(findings.threshold / 2)
    for _, own in candidates.groupby("chromosome", sort=False, dropna=False):
        own = own.nlargest(MOST_CANDIDATES, "neg_log10_p").sort_index()
        rows = thinned_index(height, int(np.clip(MOST_CELLS // len(own), FEWEST_ROWS, MOST_ROWS)))
        with Engine(part_of(table.matrix, rows if len(rows) < height else None, None), once=True) as engine:
            values = Gather("Finding the independent hits", own.index.to_numpy(), slice(0, len(rows))).array(engine)
        columns = DenseColumns(values, table.matrix.missing, compiled=values.dtype == np.int8)
        x = columns.standardised(Scaling.about(columns.moments().mean), np.float32)
        leads.append(own.iloc[_leads(x, (own["beta"] / own["std_error"]).to_numpy(), limit)])
    return pd.concat(leads).sort_values("neg_log10_p", ascending=False, kind="stable")


def _leads(x: np.ndarray, z: np.ndarray, limit: float) -> list[int]:
    """Takes the centred columns in order of |z|. A lead has little LD with the earlier ones, and passes given them.

    Given leads whose correlations with it are r, after Gram and Schmidt, its z is (z - r'u) / √(1 - r'r).
    """
    x = x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-30)
    given, left, is_open, leads = z, np.ones(len(z)), np.ones(len(z), bool), list[int]()
    links = np.empty((len(z), 0))  # r, with a column for each lead
    for lead in np.argsort(-np.abs(z), kind="stable").tolist():
        if is_open[lead] and given[lead] ** 2 >= limit**2 * left[lead]:
            leads.append(lead)
            plain = x @ x[lead]
            r = (plain - links @ links[lead]) / np.sqrt(left[lead])
            given, left, links = given - r * given[lead] / np.sqrt(left[lead]), left - r**2, np.c_[links, r]
            is_open &= (plain**2 < LINKED_R2) & (left > LINKED_R2)
    return leads
