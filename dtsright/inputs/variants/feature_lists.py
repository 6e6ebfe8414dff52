"""Lists of features to extract or exclude: ids, ranges on the genome, or another cohort's variants."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import cast

import numpy as np
import pandas as pd

from dtsright.files import readable
from dtsright.inputs.formats.plink_labels import read_variants
from dtsright.inputs.sources import expand
from dtsright.inputs.tables.id_lists import Entries, IdList, read_list
from dtsright.inputs.tables.ids import is_row_numbers
from dtsright.inputs.variants.chromosomes import plain_chromosomes
from dtsright.inputs.variants.matching import locate
from dtsright.inputs.variants.names import listing, original_ids, with_distinct_names
from dtsright.messages import logger
from dtsright.passes.context import note_step

GROUPED = r"[0-9]{1,3}((,[0-9]{3}){1,4}|([. '\xa0\u202f][0-9]{3}){2,4})"  # a lone point could be a decimal one
POSITION = re.compile(rf"[0-9]{{1,15}}(\.0)?|{GROUPED}|[0-9]{{1,3}}(\.[0-9]{{1,15}})?[eE]\+?0?[0-9]")  # R's 2.5e+07
RANGE = re.compile(r"([\w.]+):(\d[\d,.e+]*)-(\d[\d,.e+]*)")
RANGE_NAMES = [
    re.compile(rf"#?\s*({names})", re.IGNORECASE)
    for names in (
        r"chr[\w /]*(?<!start)(?<!end)(?<!position)(?<!pos)|seqnames?|contig",
        r"(\w*[\W_]?)(start|begin|from|first)([\W_]*(bp\)?|pos\w*))?|bp1|pos1",
        r"(\w*[\W_]|chrom|tx)?(end|stop|to|last)([\W_]*(bp\)?|pos\w*))?|bp2|pos2",
    )
]
CHROMOSOME = re.compile(r"[1-9]\d?(\.0)?|.*[^\d.,e+].*")  # and so not a position
MOST_ABOVE_HEADER = 20  # lines
VARIANT_FILE = re.compile(r".*\.(bim|pvar)(\.zst|\.gz)?", re.IGNORECASE)
UCSC_FILE = re.compile(r".*\.bed(\.gz)?", re.IGNORECASE)  # whose ranges count from 0, and stop before their end

Range = tuple[str, int, int]  # a chromosome, and both ends


@dataclass
class FeatureList:
    entries: list[list[str]] = field(default_factory=list)  # the fields of each line
    ranges: list[Range] = field(default_factory=list)
    faults: list[list[str]] = field(default_factory=list)  # lines among ranges that are not one, nor a header
    cohorts: list[pd.DataFrame] = field(default_factory=list)
    tables: list[tuple["FeatureList", "FeatureList"]] = field(default_factory=list)  # as ids; or else, as ranges

    def marks(self, features: pd.DataFrame | None, purpose: str) -> np.ndarray:
        """As in PLINK, a line may have several ids, and an id picks every variant that has it."""
        if features is None or "name" not in features:
            raise ValueError(f"The data have no feature ids, so a list of features to {purpose} cannot apply.")
        ids = list({name for cells in self.entries for name in (*cells, " ".join(cells))} - {"."})
        listed = (features["name"].isin(ids) | original_ids(features).isin(ids)).to_numpy(copy=True)
        if self.ranges and {"chromosome", "position"} <= set(features):
            if self.faults and not listed.any():  # otherwise they are ids, of which some look like numbers
                raise _no_range(self.faults[0])
            listed |= _in_ranges(features, self.ranges)
        elif self.ranges and not listed.any():
            raise ValueError(f"The data have no positions, so ranges to {purpose} cannot apply. List ids instead.")
        for as_ids, as_ranges in self.tables:
            listed |= named if (named := as_ids.marks(features, purpose)).any() else as_ranges.marks(features, purpose)
        with warnings.catch_warnings():  # they speak of a model, and predict will give them
            warnings.simplefilter("ignore")
            for cohort in self.cohorts:
                listed[locate(features.assign(index=np.arange(len(features))), cohort).pairs["row"]] = True
        return listed

    @property
    def id_count(self) -> int:
        return len(self.entries) - len(self.ranges)


def read_feature_list(given: IdList, encoding: str | None) -> FeatureList | None:
    if given is None:
        return None
    found, parts = FeatureList(), [given]
    if isinstance(given, list | tuple) and given and all(isinstance(entry, os.PathLike) for entry in given):
        parts = list(given)
    for part in parts:
        name = os.fspath(part) if isinstance(part, str | os.PathLike) else ""
        if VARIANT_FILE.fullmatch(name):
            paths = [readable(path, "list of variants") for path in expand(name)]
            found.cohorts.append(
                with_distinct_names(pd.concat([read_variants(path, encoding) for path in paths], ignore_index=True))
            )
            continue
        entries = read_list([name] if RANGE.fullmatch(name) and not os.path.exists(name) else part, encoding)
        from_zero = bool(UCSC_FILE.fullmatch(name))
        if located := _ranges_by_header(entries, from_zero):
            found.tables.append((FeatureList(entries), FeatureList(ranges=located)))
            continue
        entries = _without_row_numbers(entries, name)
        ranges = [_range(cells, from_zero) for cells in entries]
        found.entries += entries
        found.ranges += filter(None, ranges)
        if any(ranges):
            found.faults += [
                cells
                for cells, own in zip(entries, ranges, strict=True)
                if not own
                and len(cells) > 1
                and not cells[0].startswith(("#", "track", "browser"))
                and any(map(str.isdigit, "".join(cells)))
            ]
    return found


def _ranges_by_header(entries: Entries, from_zero: bool) -> list[Range]:
    """The ranges in a table whose header names their columns, unless those are the first three."""
    for start, names in enumerate(entries[:MOST_ABOVE_HEADER]):
        header = names[names[0] == "#" :]
        places = [next((at for at, name in enumerate(header) if form.fullmatch(name)), None) for form in RANGE_NAMES]
        rows = [cells for cells in entries[start + 1 :] if not cells[0].startswith("#")] if None not in places else []
        if not rows or len(rows[0]) < len(header):
            continue
        at = [cast(int, place) for place in places]
        if len(rows[0]) == len(header) + 1 and all(CHROMOSOME.fullmatch("".join(row[at[0] + 1 :][:1])) for row in rows):
            at = [place + 1 for place in at]  # R leaves out the name of its row names
        fields = [[*itemgetter(*at)(cells + [""] * (len(header) + 1))] for cells in rows]
        ranges = [_range(cells, from_zero) for cells in fields]
        if at == [0, 1, 2] and any(ranges):
            return []
        if not all(ranges):
            raise _no_range(fields[ranges.index(None)])
        return cast(list[Range], ranges)
    return []


def _no_range(cells: list[str]) -> ValueError:
    return ValueError(
        f"Among the ranges, {' '.join(cells)!r} is not one. Write the chromosome, and the first and the last position "
        "as whole numbers."
    )


def _without_row_numbers(entries: Entries, path: str) -> Entries:
    rows = [cells for cells in entries if any(map(str.isdigit, cells[:1]))]
    if not rows or not all(_range(cells[1:], False) and CHROMOSOME.fullmatch(cells[1]) for cells in rows):
        return entries
    if is_row_numbers("", [cells[0] for cells in rows]) or not any(_range(cells, False) for cells in rows):
        return [cells[1:] for cells in entries]
    raise ValueError(
        f"In {path}, the first column of {' '.join(rows[0])!r} may be a chromosome or a row number. Add a header with "
        "chr, start and end, or remove the row numbers."
    )


def _range(cells: Sequence[str], from_zero: bool) -> Range | None:
    """Parses 6:25000000-35000000, or PLINK's fields: chromosome, first and last position, and perhaps a name."""
    if cells and (match := RANGE.fullmatch(cells[0])):
        cells = match.groups()
    if len(cells) < 3 or not cells[0] or not all(POSITION.fullmatch(cell) for cell in cells[1:3]):
        return None
    ends = (re.sub(r"\D", "", cell) if re.fullmatch(GROUPED, cell) else cell for cell in cells[1:3])
    first, last = (round(float(end)) for end in ends)
    return cells[0].removesuffix(".0"), first + from_zero, last


def _in_ranges(features: pd.DataFrame, ranges: list[Range]) -> np.ndarray:
    table = pd.DataFrame(ranges, columns=["chromosome", "first", "last"])
    if len(backward := table[table["first"] > table["last"] + 1]):
        raise ValueError("The range {}:{}-{} ends before it starts. Correct it.".format(*backward.iloc[0]))
    chromosomes, inside = pd.Index(plain_chromosomes(features, table)), np.zeros(len(features), bool)
    names = plain_chromosomes(table, features)
    if strays := sorted(set(names) - set(chromosomes.unique())):
        logger.warning("Some ranges are on chromosomes that the data lack: %s. Check their spelling.", listing(strays))
    for chromosome, own in table.groupby(names):
        positions = features["position"].to_numpy()[here := chromosomes == chromosome]
        begun = np.searchsorted(np.sort(own["first"]), positions, "right")
        inside[here] = begun > np.searchsorted(np.sort(own["last"]), positions, "left")
    return inside


def listed_columns(
    features: pd.DataFrame | None, extract: FeatureList | None, exclude: FeatureList | None
) -> np.ndarray | None:
    """The columns that the lists keep, or None for all."""
    kept = None
    if extract is not None:
        if not (kept := extract.marks(features, "extract")).any():
            raise ValueError(f"None of the features to extract is in the data, whose ids are like {_some(features)}.")
        size = len(extract.entries) + sum(map(len, extract.cohorts)) + sum(len(own.ranges) for _, own in extract.tables)
        note_step(f"The list of {size} keeps {kept.sum()} of {len(kept)} features.", kept.sum() < extract.id_count)
    if exclude is not None:
        if (listed := exclude.marks(features, "exclude")).any():
            note_step(f"The list excludes {listed.sum()} of {len(listed)} features.")
        else:
            logger.warning(
                "None of the features to exclude is in the data, whose ids are like %s. Check the list.",
                _some(features),
            )
        if not (kept := ~listed if kept is None else kept & ~listed).any():
            raise ValueError("No feature is left after the list to exclude.")
    return None if kept is None else np.flatnonzero(kept)


def _some(features: pd.DataFrame | None) -> list[str]:
    return pd.DataFrame(features)["name"][:3].tolist()
