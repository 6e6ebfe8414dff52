"""Score files: a model's weights, for other programs."""

import warnings

import pandas as pd

from dtsright.files import StrPath
from dtsright.inputs.variants import listing, may_be_haploid, original_ids
from dtsright.models.model import Model
from dtsright.models.tables import write_table


def require_alleles(features: pd.DataFrame | None) -> None:
    if features is None or "effect_allele" not in features:
        raise ValueError(
            "A scoring file needs each variant's effect allele, so the data must come from PLINK, BGEN or VCF Zarr."
        )


def write_scores(model: Model, path: StrPath) -> None:
    features = model.features
    if not len(features):
        return write_table(pd.DataFrame(columns=["ID", "A1", "BETA"]), path, tabs=True)
    require_alleles(features)
    ids = original_ids(features)
    table = pd.DataFrame(
        {"ID": ids.where(ids != ".", features["name"]), "A1": features["effect_allele"], "BETA": features["coef"]}
    )
    if len(bad := table[table["A1"].str.contains(",") | table["ID"].str.contains(r"\s")]):
        raise ValueError(
            f"PLINK cannot score the variant {bad['ID'].iloc[0]!r} (allele {bad['A1'].iloc[0]}): it needs one effect "
            "allele and an id without spaces. Split multi-allelic sites and rename such ids, then fit again."
        )
    write_table(table, path, tabs=True)
    place = features.reindex(columns=["chromosome", "position", "namesakes", "copies"])
    faults = {
        "have no id in the data, so it skips them. Name them as the score file does, with "
        "`plink2 --set-missing-var-ids '@:#:$1:$2'`": ids == ".",
        "share their ids with other variants, so it stops or scores the wrong one. Make the ids unique with "
        "`plink2 --set-all-var-ids`, and fit again": (ids != ".")
        & ((place["namesakes"] > 1) | features["name"].str.contains(r"#\d+$")),
        "have negative positions, so PLINK 1.9 drops them. Set those positions to 0": place["position"] < 0,
        "may have haploid calls, such as a male's X, which count 0 or 1 in some programs and 0 or 2 in others. "
        "Score them with `dtsright predict`": may_be_haploid(place["chromosome"]) | (place["copies"] < 2),
    }
    for fault, found in faults.items():
        if found.any():
            names = listing(features["name"][found])
            warnings.warn(
                f"PLINK will not read {path} as meant: {found.sum()} variant(s) ({names}) {fault}.", stacklevel=3
            )
