"""PLINK's text exports, .raw and .traw. Each has six columns of labels, and names the allele that it counts."""

import re

import numpy as np
import pandas as pd

from dtsright.inputs.formats.grid import Unoriented
from dtsright.inputs.formats.plink_labels import default_phenotype, sample_columns
from dtsright.inputs.formats.request import FileRequest
from dtsright.inputs.tables.ids import as_text, require_unique, sample_ids
from dtsright.inputs.text.cells import parse_column
from dtsright.inputs.variants.names import variants
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import Transposed

BY_SAMPLE = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
BY_VARIANT = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT"]
COUNTED = re.compile(r"(?P<id>.*)_(?P<effect>(?!HET$)[^_(]+)(?:\(/(?P<other>[^)]+)\))?")  # rs1_A, or rs1_A(/G)


def recognises(header: list[str]) -> bool:
    return header[: len(BY_SAMPLE)] in (BY_SAMPLE, BY_VARIANT)


def as_source(grid: Unoriented, request: FileRequest) -> LabelledMatrix:
    return (_by_sample if "IID" in grid.labels else _by_variant)(grid, grid.column_names or [], request)


def _by_sample(grid: Unoriented, names: list[str], request: FileRequest) -> LabelledMatrix:
    labels, lines = grid.labels, grid.lines or ()
    ids = sample_ids(labels["FID"], labels["IID"])
    require_unique(ids, request.path, lines, "lines")
    annotations = {"FID": labels["FID"], "IID": labels["IID"]} | sample_columns(
        {
            name.lower(): parse_column(list(labels[name]), ".", f"{request.path}, column {name}, line", lines)
            for name in ("SEX", "PHENOTYPE")
        }
    )
    parts = [found.groups("0") if (found := COUNTED.fullmatch(name)) else (name, "0", "0") for name in names]
    features = pd.DataFrame(parts, columns=["original_id", "effect_allele", "other_allele"], dtype=object)
    features.insert(0, "name", as_text(names))
    return LabelledMatrix(grid.matrix, ids, features, annotations, default_phenotype(annotations), plink=True)


def _by_variant(grid: Unoriented, names: list[str], request: FileRequest) -> LabelledMatrix:
    labels = grid.labels
    position = parse_column(list(labels["POS"]), ".", f"{request.path}, column POS, line", grid.lines or ())
    if position.dtype == object or not (np.abs(position) < 2**62).all():
        raise ValueError(f"{request.path} has a variant without a position. Export it again.")
    features = variants(labels["SNP"], labels["CHR"], position, labels["COUNTED"], labels["ALT"])
    ids, annotations = as_text(names), {}
    pairs = list(map(_family_and_individual, names))
    if all(pairs) and set(names).isdisjoint(request.known_samples):
        families, individuals = (as_text(list(part)) for part in zip(*pairs, strict=True))
        ids, annotations = sample_ids(families, individuals), {"FID": families, "IID": individuals}
    require_unique(ids, f"the header of {request.path}", unit="data columns")
    return LabelledMatrix(Transposed(grid.matrix), ids, features, annotations, plink=True)


def _family_and_individual(name: str) -> tuple[str, ...]:
    """PLINK joins them with an underscore, which either may hold too. Empty if that leaves a choice."""
    half = len(name) // 2
    if name == f"{name[:half]}_{name[:half]}":
        return name[:half], name[:half]
    return tuple(name.split("_", 1)) if name.count("_") == 1 or name.startswith("0_") else ()
