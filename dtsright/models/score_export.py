"""Writing score files: a model's weights, for other programs."""

import warnings

import pandas as pd

from dtsright.files import StrPath
from dtsright.inputs.alleles import UNKNOWN
from dtsright.inputs.variants import SITE, listing, may_be_haploid, original_ids, plain_chromosomes
from dtsright.models.model import Model
from dtsright.models.tables import write_table
from dtsright.version import __version__


def require_alleles(features: pd.DataFrame | None) -> None:
    if features is None or "effect_allele" not in features:
        raise ValueError(
            "A scoring file needs each variant's effect allele, so the data must come from PLINK, BGEN or VCF Zarr."
        )


def write_scores(model: Model, path: StrPath, format: str, trait: object) -> None:
    if format not in ("plink", "pgs"):
        raise ValueError(f'format must be "plink" or "pgs", not {format!r}.')
    if format == "pgs":
        return _write_pgs(model, path, trait)
    return _write_plink(model.features, path)


def _write_pgs(model: Model, path: StrPath, trait: object) -> None:
    """The PGS Catalog's scoring file, version 2.0. What a model cannot know is NR, for "not reported"."""
    if len(model.features):
        require_alleles(model.features)
    features = model.features.reindex(columns=model.features.columns.union([*SITE, "copies"]))
    ids, placed = original_ids(features), features["position"] > 0
    if len(several := features["name"][features["effect_allele"].astype(str).str.contains(",")]):
        raise ValueError(
            f"A scoring file needs one effect allele for each variant, but {listing(several)} count several. "
            "Split multi-allelic sites, then fit again."
        )
    columns = {
        "rsID": ids.where(ids != "."),
        "chr_name": pd.Series(plain_chromosomes(features["chromosome"]), features.index).where(placed),
        "chr_position": features["position"].where(placed).astype("Int64"),
        "effect_allele": features["effect_allele"],
        "other_allele": features["other_allele"].mask(features["other_allele"].isin(UNKNOWN)),
        "effect_weight": features["coef"],
        "allelefrequency_effect": features["fill"] / features["copies"].fillna(2),
    }
    header = {
        "format_version": "2.0",
        "pgs_name": f"dtsright {__version__}",
        "trait_reported": "NR" if trait is None else " ".join(str(trait).split()),
        "genome_build": "NR",
        "variants_number": len(features),
        "weight_type": model.family.weight_type,
    }
    preamble = "###PGS CATALOG SCORING FILE\n" + "".join(f"#{key}={value}\n" for key, value in header.items())
    write_table(pd.DataFrame(columns), path, tabs=True, preamble=preamble)


def _write_plink(features: pd.DataFrame, path: StrPath) -> None:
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
                f"PLINK will not read {path} as meant: {found.sum()} variant(s) ({names}) {fault}.", stacklevel=4
            )
