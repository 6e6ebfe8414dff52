"""The text files beside PLINK's genotypes: .bim and .pvar for the variants, .fam and .psam for the samples."""

import io
import os
import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from dtsright.files import StrPath
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import require_unique, sample_ids
from dtsright.inputs.tables.phenotypes import read_phenotypes
from dtsright.inputs.tables.plink_codes import known_sex, without_minus_nine, without_none
from dtsright.inputs.text.cells import plain_numbers
from dtsright.inputs.text.lines import read_utf8
from dtsright.inputs.variants.names import variants
from dtsright.remote import Url

LONGEST_FIRST_LINE = 2**20
FAM_PART = 2**18  # characters at a time, as Python keeps the memory of the fields that are dropped
PVAR_COLUMNS = ["ID", "#CHROM", "POS", "ALT", "REF"]


def sibling(path: StrPath, *suffixes: str) -> str:
    """The file with the first of these suffixes that there is."""
    if isinstance(path, Url):
        return path.with_suffix(suffixes[0].upper() if path[-1].isupper() else suffixes[0])
    stem = re.sub(r"\.\w+(\.zst)?$", "", os.fspath(path))
    for suffix in suffixes:
        for found in (stem + suffix, stem + suffix.upper()):
            if os.path.exists(found):
                return found
    raise FileNotFoundError(f"{stem}{suffixes[0]} is missing. The files of a PLINK fileset must be side by side.")


def read_variants(path: str, encoding: str | None) -> pd.DataFrame:
    content = read_utf8(path, encoding)
    header = re.search(rb"^#CHROM", content, re.MULTILINE)
    options: dict[str, Any] = {"sep": r"\s+", "na_filter": False, "quoting": 3, "low_memory": False}
    try:
        if header:
            table = pd.read_csv(
                io.BytesIO(content[header.start() :]),
                usecols=PVAR_COLUMNS,
                index_col=False,  # INFO may hold spaces, and so give a line more fields than the header has
                dtype=dict.fromkeys(set(PVAR_COLUMNS) - {"POS"}, object),
                **options,
            )[PVAR_COLUMNS]
        else:
            width = len(content[:LONGEST_FIRST_LINE].lstrip().partition(b"\n")[0].split())
            table = pd.read_csv(
                io.BytesIO(content), header=None, dtype=dict.fromkeys([0, 1, width - 2, width - 1], object), **options
            )
            if table.shape[1] not in (5, 6):
                raise ValueError(f"it has {table.shape[1]}")
            table = table.iloc[:, [1, 0, -3, -2, -1]]
        name, chromosome, position, effect, other = (column.to_numpy() for _, column in table.items())
        if (short := (other == "") | (effect == "")).any():
            raise ValueError(f"variant {np.argmax(short) + 1} is short")
        if position.dtype.kind == "f" and (broken := position % 1 != 0).any():
            raise ValueError(f"variant {np.argmax(broken) + 1} has the position {position[broken][0]}")
        return variants(name, chromosome, position.astype(np.int64), effect, other)
    except ValueError as error:
        fields = "#CHROM, POS, ID, REF and ALT" if header else "five or six fields, with a position before the alleles,"
        raise ValueError(f"{path} should have {fields} in each line ({error}). Is it truncated?") from None


def default_phenotype(annotations: dict[str, np.ndarray]) -> str | None:
    """The first, as in PLINK."""
    name = next((name for name in annotations if name not in ("FID", "IID", "sex")), None)
    return name if name and pd.notna(annotations[name]).any() else None


def read_samples(path: str, request: FileRequest) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The ids in one of PLINK's sample files, and its other columns, with -9 as missing."""
    if plain := _plain_fam(path, request.encoding):
        return plain
    table = read_phenotypes(path, None, replace(request, decimal="."))
    if not table.keys:
        raise ValueError(f"{path} has no column of sample ids. Is it truncated?")
    individuals = next(iter(table.keys.values()))
    ids = sample_ids(*table.pairs) if table.pairs else individuals
    require_unique(ids, path, table.places, table.unit)
    columns = sample_columns(table.columns)
    if table.pairs:
        columns = {
            "FID": table.pairs[0],
            **({} if np.array_equal(ids, individuals) else {"IID": individuals}),
            **columns,
        }
    return ids, {name: values for name, values in columns.items() if name not in ("father", "mother")}


def sample_columns(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Applies PLINK's marks for a missing value, by which any sex but male and female is unknown."""
    return {
        "sex" if name.upper() == "SEX" else name: known_sex(values)
        if name.upper() == "SEX"
        else without_none(without_minus_nine(values))
        for name, values in columns.items()
    }


def _plain_fam(path: str, encoding: str | None) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """The quick way, for six fields and a number last. The slow one handles all else, and says where a fault is."""
    text = read_utf8(path, encoding).decode().removesuffix("\n") + "\n"
    if text.startswith("#") or '"' in text:
        return None
    cuts, parts = [0, *(text.index("\n", at) + 1 for at in range(FAM_PART, len(text), FAM_PART)), len(text)], []
    for lines in filter(None, (text[start:stop] for start, stop in pairwise(cuts))):
        fields = np.array(lines.replace("\n", " \x01 ").split(), dtype=object)
        if len(fields) != 7 * lines.count("\n") or (fields[6::7] != "\x01").any():
            return None
        families, individuals, _, _, sex, phenotype, _ = fields.reshape(-1, 7).T
        if (values := plain_numbers(phenotype.tolist(), " ".join(phenotype))) is None:
            return None
        sexes = np.select([sex == "1", sex == "2"], [1.0, 2.0], np.nan)
        parts.append((np.where(families == individuals, individuals, families), individuals.copy(), sexes, values))
    families, individuals, sexes, values = map(np.concatenate, zip(*parts, strict=True))
    if pd.Index(ids := sample_ids(families, individuals)).has_duplicates:
        return None
    both = {"FID": families} | ({} if ids is individuals else {"IID": individuals})
    return ids, both | {"sex": sexes, "phenotype": without_minus_nine(values)}
