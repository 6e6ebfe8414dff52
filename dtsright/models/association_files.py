"""Writing association tests as they come: our own table, or the GWAS Catalog's format, GWAS-SSF."""

import csv
import datetime
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from dtsright.files import StrPath, draft_of, writing
from dtsright.inputs.arrays.transforms import SCALES
from dtsright.inputs.variants.chromosomes import has_own_numbers, plain_chromosomes
from dtsright.inputs.variants.names import SITE
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models.associations import Findings, p_as_text
from dtsright.models.tables import inert_column, separator_of
from dtsright.version import __version__

SMALLEST_P = 1e-300  # below it a float loses digits, so p is written from its logarithm
ROWS_AT_ONCE = 2**15
SSF_CHROMOSOMES = {str(number): number for number in range(1, 23)} | {"X": 23, "Y": 24, "MT": 25}
SSF_ENDINGS = (".tsv", ".tsv.gz")


def write_tests(pieces: Iterable[pd.DataFrame], path: StrPath) -> None:
    with writing(path) as file:
        for number, piece in enumerate(pieces):
            names = {name: inert_column(piece[name]) for name in ("response", "feature") if name in piece}
            _write_rows(piece.assign(**names, p_value=_p_values(piece)), file, not number, separator_of(path), "NA")


def check_for_ssf(table: LabelledMatrix, path: StrPath) -> None:
    if table.features is None or not set(SITE) <= set(table.features):
        raise ValueError("GWAS-SSF needs places and alleles, so the data must come from PLINK, BGEN or VCF.")
    if has_own_numbers(table.features):
        raise ValueError("GWAS-SSF is for people, and these chromosomes are another species'. Use --format table.")
    if not str(path).endswith(SSF_ENDINGS):
        raise ValueError(f"The name of a GWAS-SSF file must end in {' or '.join(SSF_ENDINGS)}, and {path} does not.")


def metadata_path(path: StrPath) -> str:
    return f"{path}-meta.yaml"


def write_ssf(pieces: Iterable[pd.DataFrame], path: StrPath) -> None:
    """The format has no room for a variant that is untested, that has no place, or whose alleles are not bases."""
    unfit = 0
    with writing(path) as file:
        for number, piece in enumerate(pieces):
            piece = piece[piece["beta"].notna()]
            chromosome = pd.Series(plain_chromosomes(piece), piece.index).map(SSF_CHROMOSOMES)
            fits = chromosome.notna() & (piece["position"] > 0)
            for name in ("effect_allele", "other_allele"):
                fits &= piece[name].astype(str).str.fullmatch("[ACGTacgt]+")
            piece, unfit = piece[fits], unfit + int((~fits).sum())
            ids = piece["feature"].astype(str).str.replace(r"#\d+$", "", regex=True)
            rows = {
                "chromosome": chromosome[fits].astype(int),
                "base_pair_location": piece["position"],
                "effect_allele": piece["effect_allele"],
                "other_allele": piece["other_allele"],
                "beta": piece["beta"],
                "standard_error": piece["std_error"],
                "effect_allele_frequency": piece["frequency"].clip(0, 1),
                "p_value": _p_values(piece),
                "rsid": ids.where(ids.str.fullmatch(r"rs\d+")),
                "n": piece["samples"],
            }
            _write_rows(pd.DataFrame(rows), file, not number, "\t", "#NA")
    if unfit:
        warn(
            f"{unfit:,} tested variants are left out of {path}: GWAS-SSF needs a place on a human chromosome, and "
            "alleles of A, C, G and T. --format table has them all."
        )


def write_metadata(path: StrPath, findings: Findings, trait: str, covariates: list[str], build: str) -> None:
    """The YAML file beside a GWAS-SSF table. Its values are written as JSON, which YAML reads."""
    with draft_of(path).open("rb") as table:
        checksum = hashlib.file_digest(table, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    samples: dict[str, int] = {"sample_size": findings.samples}
    if findings.cases is not None:
        controls = findings.samples - findings.cases
        samples |= {"case_control_study": True, "case_count": findings.cases, "control_count": controls}
    facts = {
        "date_metadata_last_modified": datetime.date.today().isoformat(),
        "trait_description": [f"{trait} ({SCALES[findings.transform]})" if findings.transform else trait],
        "genome_assembly": build,
        "coordinate_system": "1-based",
        "samples": [samples],
        "data_file_name": Path(path).name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": checksum,
        "analysis_software": f"dtsright {__version__}",
        "adjusted_covariates": covariates,
        "is_harmonised": False,
    }
    with writing(metadata_path(path)) as file:
        file.writelines(f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in facts.items())


def _p_values(piece: pd.DataFrame) -> pd.Series:
    texts = np.array(_as_text(piece["p_value"], None), object)
    for at in np.flatnonzero(piece["p_value"] < SMALLEST_P):
        texts[at] = p_as_text(piece["neg_log10_p"].iloc[at], 6)
    return pd.Series(texts, piece.index, object)


def _as_text(column: pd.Series, missing: str | None) -> list:
    """Six digits, several times quicker than pandas writes them."""
    cells = column.tolist()
    if column.dtype.kind == "f":
        cells = list(map(("%.0f" if column.name in ("position", "base_pair_location") else "%.6g").__mod__, cells))
    for at in np.flatnonzero(column.isna()).tolist():
        cells[at] = missing
    return cells


def _write_rows(rows: pd.DataFrame, file: IO[str], header: bool, separator: str, missing: str) -> None:
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    writer.writerows([rows.columns] * header)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        columns = (_as_text(column, missing) for _, column in rows.iloc[start : start + ROWS_AT_ONCE].items())
        writer.writerows(zip(*columns, strict=True))
