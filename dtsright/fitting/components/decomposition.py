"""Principal components of X, in a few passes over a thinned set of its columns."""

import os
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtsright.fitting.components.passes import LEAST_FREQUENCY, Survey, multiply
from dtsright.matrix.base import Matrix
from dtsright.matrix.views import part_of
from dtsright.passes.engine import Engine, FitRecord
from dtsright.stats.components import (
    LEAST_UNLINKED,
    SPARE,
    Spectrum,
    all_of_ancestry,
    genotype_scale,
    leading_components,
)
from dtsright.stats.sample import spaced_index

MOST_CANDIDATES = 2**18  # a window of them then spans megabases of a human genome, as LD does
MOST_COLUMNS = 30_000  # more add little to a component, and each costs time and room in the model file
FIRST_AUTOMATIC = 20  # components; only ancestry can ask for more
WILD_ROW = 3  # times the median size


@dataclass(frozen=True)
class Decomposition:
    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    spectrum: Spectrum
    shrinkage: np.ndarray
    call_rate: float
    passes: float
    of_genotypes: bool
    has_ld: bool  # before the thinning
    is_cut_short: bool  # whether there is more ancestry than "auto" can keep


def decompose(
    matrix: Matrix, rows: np.ndarray | None, eligible: np.ndarray, count: int | None, folder: str
) -> Decomposition:
    """``count`` components of these rows, from ``eligible`` columns; for None, those that stand clear of the noise.

    ``folder`` is their place within the context's checkpoint.
    """

    def engine_for(columns: np.ndarray, name: str) -> Engine:
        part = part_of(matrix, rows, columns if len(columns) < matrix.shape[1] else None)
        record = FitRecord({"fit": "principal_components"}, folder=os.path.join(folder, name))
        return Engine(part, record, matrix)

    candidates = eligible[spaced_index(len(eligible), MOST_CANDIDATES)]
    with engine_for(candidates, "thinning") as thinning:
        (found,) = thinning.run(Survey())
    if not len(kept := np.flatnonzero(found["scale"])):
        raise ValueError("No feature can serve for principal components: all are constant, rare or mostly missing.")
    weight, is_genotype = _row_weights(found["row_squares"]), found["is_genotype"][kept]
    # The survey summed over all of the columns, of which only a share may be used.
    total = (found["variance"][kept] / found["scale"][kept] ** 2)[is_genotype].sum()
    total += np.average(found["row_squares"], weights=weight)
    share = min(MOST_COLUMNS / len(kept), 1)
    kept = kept[spaced_index(len(kept), MOST_COLUMNS)]
    centre, scale = found["centre"][kept], found["scale"][kept]
    with engine_for(candidates[kept], "krylov") as engine:
        if not is_genotype.all():  # any other centre than the weighted mean would become a component
            centre = centre + scale * multiply(engine, centre, scale, (weight / weight.sum())[None])[0][0]
        find = partial(leading_components, partial(multiply, engine, centre, scale), weight, total=share * total)
        grows = count is None and is_genotype.all()
        spectrum = all_of_ancestry(find, FIRST_AUTOMATIC) if grows else find(count or FIRST_AUTOMATIC)
    passes = thinning.passes + engine.passes
    regional = spectrum.is_regional & is_genotype.all()
    if count is None:
        chosen = np.flatnonzero(spectrum.clear & ~regional)[: max(len(spectrum.variances) - SPARE, FIRST_AUTOMATIC)]
    else:
        chosen = np.sort(np.argsort(regional, kind="stable")[:count])
    common = np.count_nonzero(genotype_scale(found["centre"], LEAST_FREQUENCY))
    has_ld = bool(len(is_genotype) < LEAST_UNLINKED * common)
    call_rate = 1 - np.average(found["gaps"][kept], weights=np.square(spectrum.loadings[chosen]).sum(axis=0) + 1e-300)
    return Decomposition(
        candidates[kept], centre, scale, spectrum.take(chosen), spectrum.shrinkage[chosen], float(call_rate), passes,
        bool(is_genotype.all()), has_ld, bool(grows and spectrum.is_cut_short),
    )  # fmt: skip


def _row_weights(squares: np.ndarray) -> np.ndarray:
    """A row larger than the others would be a component by itself. So none counts as more than the median one."""
    if not (typical := np.median(squares)):
        return np.ones(len(squares))
    return np.where(squares > WILD_ROW**2 * typical, 0, typical / np.maximum(squares, typical))
