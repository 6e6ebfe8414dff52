"""The table in a score file, under the PGS Catalog's names, whichever tool wrote it."""

import os
import re
from collections.abc import Sequence
from contextlib import closing
from itertools import islice

import numpy as np
import pandas as pd

from dtsright.inputs.tables.phenotypes import SPREADSHEETS, open_table
from dtsright.inputs.text.cells import Numbers, is_missing, is_number, without_apostrophe
from dtsright.inputs.text.columns import ColumnReader
from dtsright.inputs.text.layout import MOST_COMMENTS, TextRows
from dtsright.inputs.text.lines import read_lines
from dtsright.inputs.variants.names import listing
from dtsright.messages import warn
from dtsright.remote import on_disk

# Each column's other names, in PLINK, PRS-CS, bigsnpr, LDpred, GCTB and GWAS-SSF. Of several, the first is taken.
ALIASES = {
    "rsid": ("snp", "marker.id", "sid", "variant_id", "snpid", "markerid", "id", "name"),
    "chr_name": ("chr", "chrom", "chromosome"),
    "chr_position": ("pos", "bp", "position", "physical.pos", "base_pair_location"),
    "effect_allele": ("a1", "allele1", "nt1", "ea"),
    "other_allele": ("a2", "a0", "allele2", "allele0", "nt2", "oa"),
    "effect_weight": ("ldpred_beta", "a1effect", "beta", "weight"),
    "allelefrequency_effect": ("a1frq",),
    "accession": ("trait",),
}
DIALECTS = {  # by a column that shows them
    "a1effect": {"name": "rsid"},  # GCTB's Id is a row number
    "af_allele2": {"allele2": "effect_allele", "allele1": "other_allele"},  # SAIGE's effect is of the second
}
BY_DOSAGE = ["dosage_0_weight", "dosage_1_weight", "dosage_2_weight"]
UNHONOURED = {"is_haplotype": "haplotypes", "is_diplotype": "diplotypes", "is_interaction": "interactions"}
NUMBERS = ["effect_weight", "allelefrequency_effect", "chr_position", "hm_pos", *BY_DOSAGE]
KINDS = ["is_dominant", "is_recessive", "effect_type", "weight_type", *UNHONOURED]
KNOWN = sorted({*ALIASES, *NUMBERS, *KINDS, "hm_rsid", "hm_chr", "hm_inferotherallele"})
WITHOUT_HEADER = {
    3: ["rsid", "effect_allele", "effect_weight"],  # PLINK's
    6: ["chr_name", "rsid", "chr_position", "effect_allele", "other_allele", "effect_weight"],  # PRS-CS's
}
WEIGHTS = re.compile(r"(?!(se|sd|var)[\W_])(.*[\W_])?(beta|weight|score|pgs\d+)(?![\W_]*(se|sd|type|var)$)([\W_\d].*)?")
HEADER_WORD = re.compile(rf"\b({'|'.join(ALIASES['effect_allele'])}|effect_allele)\b", re.IGNORECASE)
ALLELE = re.compile(r"[ACGTDI]+|[-.*0]|<.+>", re.IGNORECASE)
SETTING = re.compile(r'"?#(\w+)=(.*)')
CURE = "Name its columns rsID, effect_allele and effect_weight, or ID, A1 and BETA."


def is_score_file(path: str, encoding: str | None) -> bool:
    """Tells a score file from a model file, which is JSON."""
    if not os.path.isfile(on_disk(path)):
        return False
    try:
        with closing(read_lines(path, encoding, quiet=True)) as lines:  # type: ignore[type-var]
            start = next((line.lstrip() for line in lines if line.strip()), "{")
    except ValueError:
        return path.lower().endswith(SPREADSHEETS)
    return not start.startswith(("{", "["))


def read_settings(path: str, encoding: str | None) -> dict[str, str]:
    """The #key=value lines."""
    lines = () if path.lower().endswith(SPREADSHEETS) else islice(read_lines(path, encoding, True), MOST_COMMENTS)
    return {found[1]: found[2].strip('\t ,;"\r') for found in map(SETTING.match, lines) if found}


def read_score_table(path: str, encoding: str | None, decimal: str | None) -> pd.DataFrame:
    """Gives all of the KNOWN columns, with NaN for what is missing. The index has the line numbers."""
    table = open_table(path, encoding, ragged=True)
    header = table.header or []
    is_comment = "".join(header).startswith("#") and not HEADER_WORD.search(" ".join(header))
    places = _by_header(header, path) if header and not is_comment else _by_shape(table, path)
    numeric = {name: at for name, at in places.items() if name in NUMBERS}
    reader = ColumnReader(path, table, encoding, decimal)
    lines, cells = reader.cells(set(places.values()).difference(numeric.values()), numeric.values())
    found = {name: _texts(cells[at], name == "rsid") for name, at in places.items() if name not in numeric}
    for name, at in numeric.items():
        found[name] = _numbers(reader, cells[at], name, lines)
    return pd.DataFrame(found, lines).reindex(columns=KNOWN).dropna(how="all")


def _by_header(header: list[str], path: str) -> dict[str, int]:
    names, places = [name.strip("# ").lower() for name in header], {}
    for sign, renamed in DIALECTS.items():
        names = [renamed.get(name, name) for name in names] if sign in names else names
    for known in KNOWN:
        if name := next((name for name in (known, *ALIASES.get(known, ())) if name in names), None):
            if names.count(name) > 1:
                raise ValueError(f"{path} has several columns called {header[names.index(name)]!r}. Keep one.")
            places[known] = names.index(name)
    if "effect_allele" not in places:
        raise ValueError(f"{path} is neither a model nor a score file, as it has no effect allele. {CURE}")
    weights = [header[at] for at, name in enumerate(names) if WEIGHTS.fullmatch(name) and at not in places.values()]
    if not places.keys() & {"effect_weight", *BY_DOSAGE}:
        if len(weights) != 1:
            several = f"It may hold several scores, in {listing(weights)}; keep one. " * bool(weights)
            raise ValueError(f"{path} has no column effect_weight. {several}{CURE} An odds ratio must become its log.")
        places["effect_weight"] = header.index(weights.pop())
    if weights and "effect_weight" in places:
        warn(
            f"{path} may hold several scores. The weights are taken from {header[places['effect_weight']]!r}, and not "
            f"from {listing(weights)}. To use one of those, call it effect_weight."
        )
    if not places.keys() & {"rsid", "hm_rsid", "chr_position", "hm_pos"}:
        raise ValueError(f"{path} has no column rsid, and none of positions. {CURE}")
    return places


def _by_shape(table: TextRows, path: str) -> dict[str, int]:
    rows = [[cell.strip() for cell in cells] for _, cells in table.head]
    places = {name: at for at, name in enumerate(WITHOUT_HEADER.get(len(rows[0]), ()))}
    alleles = [at for name, at in places.items() if name.endswith("allele")]
    if not (places and all(ALLELE.fullmatch(row[at]) for row in rows for at in alleles) and is_number(rows[0][-1])):
        raise ValueError(
            f"{path} is neither a model nor a score file. Without a header, that has PLINK's three columns or "
            f"PRS-CS's six, and so one score. {CURE}"
        )
    return places


def _texts(cells: np.ndarray | list[str], are_ids: bool) -> np.ndarray:
    """Any word can be an id, though one that repeats, as NA would, marks a gap."""
    codes, words = pd.factorize(np.asarray(cells, object))
    gaps = np.array([len(word) < 6 and (is_missing(word) or word == "NR") for word in words], bool)
    if are_ids:
        gaps &= (np.bincount(codes) > 1) | np.isin(words, ["", "."])
        words = np.array([*map(without_apostrophe, words)], object)
    return np.where(gaps, np.nan, words)[codes]


def _numbers(reader: ColumnReader, cells: np.ndarray | list[str], name: str, lines: Sequence[int]) -> np.ndarray:
    if not (isinstance(cells, np.ndarray) and cells.dtype.kind == "f"):
        cells = ["" if cell == "NR" else cell for cell in cells]  # the Catalog's "not reported"
    where = f"{reader.path}, column {name}, line"
    if (values := reader.parsed(cells, where, lines)).dtype == object:
        return Numbers(reader.decimal).parse(list(cells), lambda at: f"{where} {lines[at]}")  # which names the text
    return values
