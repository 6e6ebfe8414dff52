"""Writing score files: a model's weights, for other programs."""

import re
from pathlib import Path

import pandas as pd

from dtsright.files import StrPath, writing
from dtsright.inputs.arrays.transforms import SCALES
from dtsright.inputs.variants.alleles import UNKNOWN
from dtsright.inputs.variants.chromosomes import OWN_NUMBERS, may_be_haploid, plain_chromosomes
from dtsright.inputs.variants.names import SITE, listing, original_ids
from dtsright.messages import warn
from dtsright.models.model import Model
from dtsright.models.score import Score
from dtsright.version import __version__

BUILDS = {"GRCh38": "hg38", "GRCh37": "hg19", "NCBI36": "hg18", "NCBI35": "hg17"}  # that the Catalog's tools know


def require_alleles(features: pd.DataFrame | None) -> None:
    if features is None or "effect_allele" not in features:
        raise ValueError(
            "A scoring file needs each variant's effect allele, so the data must come from PLINK, BGEN or VCF."
        )


def write_scores(model: Model, path: StrPath, format: str, trait: object, build: str | None) -> None:
    if format not in ("plink", "pgs"):
        raise ValueError(f'format must be "plink" or "pgs", not {format!r}.')
    if format == "pgs":
        return _write_pgs(model, path, trait, genome_build(build))
    if build is not None:
        raise ValueError('Only the PGS Catalog\'s format has a genome build. Use format="pgs", or leave it out.')
    return _write_plink(model.features, path)


def genome_build(name: str | None) -> str:
    """The name of a build, as the Catalog spells it."""
    spellings = {alias.lower(): build for build, ucsc in BUILDS.items() for alias in (build, ucsc, build[-2:])}
    if name is not None and str(name).lower() not in spellings:
        raise ValueError(f"The genome build must be one of {', '.join(BUILDS)}, not {name!r}.")
    return "NR" if name is None else spellings[str(name).lower()]


def warn_of_other_build(score: Score, build: str | None) -> None:
    """``build`` is the data's. A harmonised file is matched by its harmonised positions."""
    stated = {key.lower(): value for key, value in score.metadata.items()}
    theirs = stated.get("hmpos_build") or stated.get("genome_build", "")
    if build and theirs in BUILDS and theirs != genome_build(build):
        warn(
            f"The score {score.name} is on {theirs}, and the data on {genome_build(build)}, so only its ids can match. "
            "Take the file that is harmonised to the data's build."
        )


def _write(table: pd.DataFrame, path: StrPath, preamble: str = "") -> None:
    """Writes without the apostrophes of our other tables, since an id must reach other programs as it is."""
    with writing(path) as file:
        file.write(preamble)
        table.to_csv(file, sep="\t", index=False, lineterminator="\n")


def _write_pgs(model: Model, path: StrPath, trait: object, build: str) -> None:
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
        "chr_name": pd.Series(plain_chromosomes(features), features.index).where(placed),
        "chr_position": features["position"].where(placed).astype("Int64"),
        "effect_allele": features["effect_allele"],
        "other_allele": features["other_allele"].mask(features["other_allele"].isin(UNKNOWN)),
        "effect_weight": features["coef"],
        "allelefrequency_effect": features["fill"] / features["copies"].fillna(2),
    }
    trait = str(trait if trait is not None else model.study.trait if model.study else "")
    trait += f" ({SCALES[model.transform]})" if trait and model.transform else ""
    header = {
        "format_version": "2.0",
        "pgs_id": re.sub(r"\W+", "-", Path(path).name.partition(".")[0], flags=re.ASCII).strip("-") or "score",
        "pgs_name": f"dtsright {__version__}",
        "trait_reported": " ".join(trait.replace("=", " ").split()) or "NR",  # the Catalog's tools split a line at =
        "genome_build": build,
        "variants_number": len(features),
        "weight_type": model.family.weight_type,
    }
    preamble = "###PGS CATALOG SCORING FILE\n" + "".join(f"#{key}={value}\n" for key, value in header.items())
    _write(pd.DataFrame(columns), path, preamble)


def _write_plink(features: pd.DataFrame, path: StrPath) -> None:
    if not len(features):
        return _write(pd.DataFrame(columns=["ID", "A1", "BETA"]), path)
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
    place = features.reindex(columns=[*SITE, "namesakes", "copies", OWN_NUMBERS])
    shared = (ids != ".") & ((place["namesakes"] > 1) | (features["name"] != ids))
    if shared.any():  # PLINK skips these columns, and we need them
        table = table.assign(A2=place["other_allele"], CHR=place["chromosome"], POS=place["position"])
    _write(table, path)
    faults = {
        "have no id in the data, so it skips them. Name them as the score file does, with "
        "`plink2 --set-missing-var-ids '@:#:$1:$2'`": ids == ".",
        "share their ids with other variants, so it stops or scores the wrong one. Make the ids unique with "
        "`plink2 --set-all-var-ids`, and fit again": shared,
        "have negative positions, so PLINK 1.9 drops them. Set those positions to 0": place["position"] < 0,
        "may have haploid calls, such as a male's X, which count 0 or 1 in some programs and 0 or 2 in others. "
        "Score them with `dtsright predict`": may_be_haploid(place) | (place["copies"] < 2),
    }
    for fault, found in faults.items():
        if found.any():
            names = listing(features["name"][found])
            warn(f"PLINK will not read {path} as meant: {found.sum()} variant(s) ({names}) {fault}.")
