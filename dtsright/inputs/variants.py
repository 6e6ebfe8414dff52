"""Which variant is which."""

from typing import Any

import numpy as np
import pandas as pd

from dtsright.inputs.ids import as_text


def variants(ids: Any, chromosome: Any, position: Any, effect: Any, other: Any) -> pd.DataFrame:
    """The feature table for genotypes, which count the effect allele. A variant without an id is named by its place."""
    table = pd.DataFrame(
        {
            "name": as_text(ids),
            "chromosome": as_text(chromosome),
            "position": np.asarray(position, np.int64),
            "effect_allele": as_text(effect),
            "other_allele": as_text(other),
        }
    )
    unnamed = table[table["name"].isin([".", ""])]
    # Sorted alleles give a variant the same name whichever of them is counted.
    table.loc[unnamed.index, "name"] = [
        ":".join([row.chromosome, str(row.position), *sorted([row.effect_allele, row.other_allele])])
        for row in unnamed.itertuples()
    ]
    return table
