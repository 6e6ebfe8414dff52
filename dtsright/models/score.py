"""A polygenic score from a file: weights on variants, and nothing else."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dtsright.arguments import DaskClient, MatrixLike, Size
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import Heterozygous
from dtsright.models.overlap import MIN_OVERLAP, require_overlap
from dtsright.models.prediction import checked_sums
from dtsright.models.sums import Weights, find, weighted_sums
from dtsright.passes.context import running
from dtsright.stats.checks import fraction

SPLIT, CURE = "not additive, at a site that is split into rows", "Impute the genotypes"


@dataclass(frozen=True)
class Score:
    """What ``load_scores`` gives. For x copies of a variant's effect allele, it adds base + coef x + dominance [x = 1].

    Attributes
    ----------
    variants : DataFrame of those three, with the ids, sites and alleles, and the mean x as ``fill`` if the file has it
    metadata : the file's #key=value lines
    """

    variants: pd.DataFrame = field(repr=False)
    metadata: dict[str, str]

    def genetic_score(
        self, X: MatrixLike, min_overlap: float = MIN_OVERLAP, *, client: DaskClient = None, memory_budget: Size = None
    ) -> np.ndarray:
        """Each sample's sum. Variants are matched as in ``predict``, and those that X lacks count against the overlap.

        A missing call stands at the frequency that the file gives, or else at its variant's mean in X.
        """
        with running(client, memory_budget):
            return self.of(as_labelled(X), min_overlap)

    def of(self, table: LabelledMatrix, min_overlap: float) -> np.ndarray:
        if table.features is None or not {"name", "effect_allele"} <= set(table.features):
            raise ValueError(
                "A score file needs each variant's alleles, so the data must come from PLINK, BGEN or VCF Zarr."
            )
        variants, least = self.variants, fraction("min_overlap", min_overlap)
        match, dominance = find(variants, True, 0, table, "the score", is_score=True), variants["dominance"].to_numpy()
        # Who is heterozygous for the shared allele of a split site is no sum over its rows.
        split = match.pairs["row"][match.pairs["further"] & (dominance[match.pairs["row"]] != 0)]
        match = match.without(match.pairs["row"].isin(split).to_numpy(), SPLIT)
        require_overlap(variants, match, least, CURE)
        total = checked_sums({"": Weights(variants, variants["coef"].to_numpy()[None], match)}, table, least, CURE)
        if dominance.any():
            # Either allele's count says who is heterozygous.
            pairs = match.pairs[dominance[match.pairs["row"]] != 0].assign(swapped=False)
            means = variants.assign(fill=variants["fill"] * (1 - variants["fill"] / 2))
            weights = Weights(means, dominance[None], replace(match, pairs=pairs))
            total += weighted_sums([weights], replace(table, matrix=Heterozygous(table.matrix)))[0][0]
        return total[0] + variants["base"].sum()
