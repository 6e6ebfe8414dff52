"""A polygenic score from a file: weights on variants, and nothing else."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dtsright.arguments import DaskClient, MatrixLike, Size
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.variants.matching import Match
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
    name: str = field(default="", repr=False)  # its file's

    def genetic_score(
        self, X: MatrixLike, min_overlap: float = MIN_OVERLAP, *, client: DaskClient = None, memory_budget: Size = None
    ) -> np.ndarray:
        """Each sample's sum. Variants are matched as in ``predict``, and those that X lacks count against the overlap.

        A missing call stands at the frequency that the file gives, or else at its variant's mean in X.
        """
        with running(client, memory_budget):
            return self.of(as_labelled(X), min_overlap)

    def as_effects(self, match: Match, fill: np.ndarray) -> np.ndarray:
        """The weights on the columns of X, whose means are ``fill``, as near as an additive model can have them."""
        pairs = match.pairs
        rows, columns = pairs["row"].to_numpy(), pairs["column"].to_numpy()
        coef = self.variants["coef"].to_numpy()[rows] * np.where(pairs["swapped"], -1, 1)
        # By Hardy and Weinberg's law, the slope of [x = 1] on x is 1 less the mean of x.
        return np.bincount(columns, coef + self.variants["dominance"].to_numpy()[rows] * (1 - fill[columns]), len(fill))

    def located(self, table: LabelledMatrix) -> Match:
        if table.features is None or not {"name", "effect_allele"} <= set(table.features):
            raise ValueError(
                "A score file needs each variant's alleles, so the data must come from PLINK, BGEN or VCF."
            )
        match, dominance = find(self.variants, True, 0, table, "the score", True), self.variants["dominance"].to_numpy()
        # Who is heterozygous for the shared allele of a split site is no sum over its rows.
        split = match.pairs["row"][match.pairs["further"] & (dominance[match.pairs["row"]] != 0)]
        return match.without(match.pairs["row"].isin(split).to_numpy(), SPLIT)

    def of(self, table: LabelledMatrix, min_overlap: float) -> np.ndarray:
        variants, least = self.variants, fraction("min_overlap", min_overlap)
        match, dominance = self.located(table), variants["dominance"].to_numpy()
        require_overlap(variants, match, least, CURE)
        total = checked_sums({"": Weights(variants, variants["coef"].to_numpy()[None], match)}, table, least, CURE)
        if dominance.any():
            # Either allele's count says who is heterozygous.
            pairs = match.pairs[dominance[match.pairs["row"]] != 0].assign(swapped=False)
            means = variants.assign(fill=variants["fill"] * (1 - variants["fill"] / 2))
            weights = Weights(means, dominance[None], replace(match, pairs=pairs))
            total += weighted_sums([weights], replace(table, matrix=Heterozygous(table.matrix)))[0][0]
        return total[0] + variants["base"].sum()
