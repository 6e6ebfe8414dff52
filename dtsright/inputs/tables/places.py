"""Where molecular traits lie on the genome."""

import os
from typing import Any

import numpy as np
import pandas as pd

from dtsright.inputs.arrays.matrices import as_table
from dtsright.inputs.tables import phenotype_bed
from dtsright.inputs.tables.ids import as_text
from dtsright.inputs.tables.phenotypes import open_table

# Each column's names, in MatrixEQTL, BioMart, GTF and the BED files too. Of several, the first is taken.
ALIASES = {
    "chromosome": ("chromosome", "chr", "chrom", "seqname", "seqnames", "chromosome/scaffold name", "chromosome_name"),
    "position": ("position", "tss", "pos", "transcription start site (tss)", "transcription_start_site"),
    "start": ("start", "left", "s1", "gene start (bp)", "start_position"),
    "end": ("end", "right", "s2", "gene end (bp)", "end_position"),
    "strand": ("strand",),
}
PLUS, MINUS = ("+", "1", "+1", "plus", "forward"), ("-", "-1", "minus", "reverse")
UNKNOWN = (".", "*", "0", "", "na", "nan", "none", "<na>")
NEEDED = 'each trait\'s name, its "chromosome", and its "position" or its "start" and "end"'


def as_places(places: Any, names: list) -> pd.DataFrame:
    """For these traits in order, the chromosome, start and end of the site around which each one's window lies.

    With a strand, that is where transcription starts. A trait without a place has none of the three.
    """
    table = (
        read_places(os.fspath(places), None)
        if isinstance(places, str | os.PathLike)
        else pd.DataFrame(as_table(places))
    )
    spelled = {str(name).lower().lstrip("# "): name for name in table}
    found = {
        name: table[spelled[own[0]]]
        for name, known in ALIASES.items()
        if (own := [each for each in known if each in spelled])
    }
    if "chromosome" not in found or not {"position", "start"} & set(found):
        raise ValueError(f"The traits' places need {NEEDED}, but the columns are {list(table)[:10]}.")
    start, end = (
        phenotype_bed.as_positions(found.get("position", found.get(name, found.get("start"))), "the traits' places")
        for name in ("start", "end")
    )
    start, end = np.minimum(start, end), np.maximum(start, end)
    if "strand" in found:
        strand = found["strand"].astype(str).str.lower().str.removesuffix(".0")
        if strays := set(strand).difference(PLUS, MINUS, UNKNOWN):
            raise ValueError(f"A trait's strand is {min(strays)!r}. Write + or -, or leave it empty.")
        start, end = start.mask(strand.isin(MINUS), end), end.mask(strand.isin(PLUS), start)
    result = pd.DataFrame({"chromosome": found["chromosome"], "start": start, "end": end})
    wanted, used = pd.Index(as_text(names)), {own.name for own in found.values()}
    labels = [table[name] for name in table if name not in used] + [table.index] * (
        not isinstance(table.index, pd.RangeIndex)
    )
    if not labels and len(table) == len(names):
        return result.set_axis(wanted)
    ids = max(map(pd.Index, map(as_text, labels)), key=lambda own: wanted.isin(own).sum(), default=pd.Index([]))
    if not wanted.isin(ids).any():
        raise ValueError(
            f"None of the traits, such as {names[0]!r}, is among the places, which have {list(ids[:3])}. "
            "Give them the same names, also in a version at the end."
        )
    if (result := result.set_axis(ids)[ids.isin(wanted)]).index.has_duplicates:
        raise ValueError(f"The trait {result.index[result.index.duplicated()][0]!r} has several places. Keep one.")
    return result.reindex(wanted)


def read_places(path: str, encoding: str | None) -> pd.DataFrame:
    table = open_table(path, encoding)
    if phenotype_bed.label_count(table):
        return phenotype_bed.read_labels(table, path)
    names = {str(name).lower().lstrip("# ") for name in table.header or ()}
    if names.isdisjoint(ALIASES["chromosome"]):
        raise ValueError(f"{path} has no chromosomes. It must be a phenotype BED, or --places a table of {NEEDED}.")
    rows = [[cell.strip() for cell in cells] for _, cells in table.rows]
    return pd.DataFrame(rows, columns=table.header, dtype=object)
