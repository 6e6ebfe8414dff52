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
    "trait": ("trait", "phenotype_id", "pid", "gene_id", "geneid", "gene stable id", "gene", "id", "name", "feature"),
    "chromosome": ("chromosome", "chr", "chrom", "seqname", "seqnames", "chromosome/scaffold name"),
    "position": ("position", "tss", "pos", "transcription start site (tss)"),
    "start": ("start", "left", "s1", "gene start (bp)"),
    "end": ("end", "right", "s2", "gene end (bp)"),
    "strand": ("strand",),
}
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
        pd.to_numeric(found.get("position", found.get(name, found.get("start"))), errors="coerce")
        for name in ("start", "end")
    )
    start, end = np.fmin(start, end), np.fmax(start, end)
    if "strand" in found:
        start = end = start.mask(found["strand"].astype(str).isin(["-", "-1"]), end)
    result = pd.DataFrame({"chromosome": found["chromosome"], "start": start, "end": end})
    wanted = pd.Index(as_text(names))
    unnamed = [table[name] for name in table.columns[:1] if not any(table[name].equals(own) for own in found.values())]
    for ids in [*([found["trait"]] if "trait" in found else []), table.index, *unnamed]:
        if not isinstance(ids, pd.RangeIndex) and (index := pd.Index(as_text(ids))).isin(wanted).any():
            result = result.set_axis(index)[index.isin(wanted)]
            if result.index.has_duplicates:
                raise ValueError(
                    f"The trait {result.index[result.index.duplicated()][0]!r} has several places. Keep one."
                )
            return result.reindex(wanted)
    if isinstance(table.index, pd.RangeIndex) and "trait" not in found and not unnamed and len(table) == len(names):
        return result.set_axis(wanted)
    raise ValueError(f"None of the traits, such as {names[0]!r}, is among the places. They need {NEEDED}.")


def read_places(path: str, encoding: str | None) -> pd.DataFrame:
    table = open_table(path, encoding)
    if phenotype_bed.label_count(table):
        return phenotype_bed.read_labels(table, path)
    names = {str(name).lower().lstrip("# ") for name in table.header or ()}
    if names.isdisjoint(ALIASES["chromosome"]):
        raise ValueError(f"{path} is no phenotype BED. Give a table with {NEEDED} (--places in the command).")
    rows = [[cell.strip() for cell in cells] for _, cells in table.rows]
    return pd.DataFrame(rows, columns=table.header, dtype=object)
