"""Reading score files: the PGS Catalog's, and our own for PLINK."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import pandas as pd

from dtsright.files import StrPath, require_local
from dtsright.inputs.alleles import UNKNOWN
from dtsright.inputs.text.lines import read_lines, read_utf8
from dtsright.inputs.variants import SITE, listing, variants
from dtsright.models.score import Score

OUR_COLUMNS = {"id": "rsid", "a1": "effect_allele", "beta": "effect_weight"}
BY_DOSAGE = ["dosage_0_weight", "dosage_1_weight", "dosage_2_weight"]
UNHONOURED = {"is_haplotype": "haplotypes", "is_diplotype": "diplotypes", "is_interaction": "interactions"}
SITES = ["rsid", "hm_rsid", "chr_name", "hm_chr", "chr_position", "hm_pos", "other_allele", "hm_inferotherallele"]
NUMBERS = ["effect_weight", "allelefrequency_effect", "chr_position", "hm_pos", *BY_DOSAGE]
KNOWN = {"effect_allele", "is_dominant", "is_recessive", *UNHONOURED, *SITES, *NUMBERS}
EMPTY = ["", ".", "NA", "N/A", "#N/A", "NR", "nan", "NaN", "None", "null"]
HEADER_WORD = re.compile(r"\b(effect_allele|a1)\b", re.IGNORECASE)
SETTING = re.compile(r'"?#(\w+)=(.*)')
MOST_LINES_ABOVE = 1000
LARGEST_POSITION = 2**40


def load_scores(path: StrPath, *, encoding: str | None = None) -> Score:
    """Read a scoring file of the PGS Catalog, harmonised or not, or one that ``save_scores`` wrote.

    The result has ``genetic_score(X)``, and ``evaluate`` takes it as a model. Dominant and recessive rows, and weights
    by dosage, are honoured. Haplotypes and interactions are refused.
    """
    require_local(path, "score file")
    table, metadata = _read(path := os.fspath(path), encoding)
    found = _variants(table, path)
    if (promised := metadata.get("variants_number", "")).isdecimal() and promised != str(len(found)):
        warnings.warn(f"{path} says it has {promised} variants, but has {len(found)}. Is it truncated?", stacklevel=2)
    if metadata.get("weight_type", "").upper() in ("OR", "HR", "ODDS RATIO") and (table["effect_weight"] > 0).all():
        warnings.warn(f"The weights of {path} are ratios, and are summed as they are. Take their logs.", stacklevel=2)
    found = found.assign(**_weights(table, found["name"], path))
    if len(twice := _repeated(found)):
        raise ValueError(f"{path} lists {listing(twice)} more than once, so they would count twice. Keep one of each.")
    return Score(found, metadata)


def _repeated(found: pd.DataFrame) -> pd.Series:
    """A variant may have one row for each allele, and for each kind of effect."""
    suspects = found[found["name"].duplicated(keep=False)]
    keys = suspects[["name", *SITE]].assign(kind=np.sign(suspects["dominance"] * suspects["coef"]))
    return suspects["name"][keys.duplicated()]


def is_score_file(path: str, encoding: str | None) -> bool:
    """As against a model file, which is JSON."""
    if not os.path.isfile(path):
        return False
    try:
        with closing(read_lines(path, encoding, quiet=True)) as lines:  # type: ignore[type-var]
            start = next((line.lstrip() for line in lines if line.strip()), "{")
    except ValueError:
        return False
    return not start.startswith(("{", "["))


def _lines(content: bytes) -> Iterator[tuple[int, str]]:
    for _, line in zip(range(MOST_LINES_ABOVE), re.finditer(rb"[^\r\n]+", content), strict=False):
        yield line.start(), line[0].decode(errors="replace").strip()


def _read(path: str, encoding: str | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """With the columns that we know, by the Catalog's names in lower case."""
    content, metadata = read_utf8(path, encoding), {}
    for start, line in _lines(content):  # noqa: B007
        if setting := SETTING.match(line):
            metadata[setting[1]] = setting[2].strip('\t ,;"')
        elif HEADER_WORD.search(line) and not line.startswith(("##", "# ")):
            break
    else:
        raise ValueError(
            f"{path} is neither a model nor a score file. That needs a header with effect_allele and effect_weight, as "
            "in the PGS Catalog, or with ID, A1 and BETA."
        )
    separator = next((mark for mark in "\t;," if mark in line), r"\s+")
    options = {"sep": separator, "index_col": False, "skipinitialspace": True, "keep_default_na": False}
    try:
        header = pd.read_csv(io.StringIO(line), header=None, dtype=str, **options).iloc[0].str.strip("# ").str.lower()
        names = {at: own for at, name in header.items() if (own := OUR_COLUMNS.get(name, name)) in KNOWN}
        if len(set(names.values())) < len(names):
            raise ValueError("a column is there twice")
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            table = pd.read_csv(
                io.BytesIO(content[start:]), header=0, names=range(len(header)), na_values=EMPTY, low_memory=False,
                dtype={at: object for at, name in names.items() if name not in NUMBERS},
                decimal="," if separator == ";" and re.search(rb"\d,\d", content[start:]) else ".",
                float_precision="round_trip", **options,
            )  # fmt: skip
    except (ValueError, pd.errors.ParserWarning) as error:
        raise ValueError(f"{path} is not a table that can be read ({str(error).strip()}). Is it damaged?") from None
    for needed in (["effect_weight", *BY_DOSAGE], ["rsid", "hm_rsid", "chr_position", "hm_pos"]):
        if not set(needed) & set(names.values()):
            raise ValueError(
                f"{path} has no column {needed[0]}. Name its columns rsID, effect_allele and effect_weight, or ID, A1 "
                "and BETA. An odds ratio must first become its log."
            )
    table = table[list(names)].rename(columns=names).dropna(how="all").reset_index(drop=True)
    for name in table.columns.intersection(NUMBERS):
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        if len(bad := table[name][table[name].notna() & ~np.isfinite(numbers)]):
            raise ValueError(
                f"In {path}, variant {bad.index[0] + 1} has {str(bad.iloc[0])!r} for {name}, not a number."
            )
        table[name] = numbers
    return table.reindex(columns=sorted(KNOWN)), metadata


def _variants(table: pd.DataFrame, path: str) -> pd.DataFrame:
    """A harmonised file's own positions are of another build, so they never stand in for one that it lacks."""

    def text(*names: str, otherwise: str) -> np.ndarray:
        first, last = (table[name].to_numpy(object) for name in (names[0], names[-1]))
        codes, distinct = pd.factorize(np.where(pd.isna(first), last, first))
        return np.array([*(cell.strip() for cell in distinct), otherwise], dtype=object)[codes]

    chromosome, position = ("hm_chr", "hm_pos") if table["hm_pos"].notna().any() else ("chr_name", "chr_position")
    places = table[position].where(table[chromosome].notna()).fillna(0)
    inferred = table["hm_inferotherallele"].dropna().astype(str)
    table["hm_inferotherallele"] = inferred[~inferred.str.contains("/")]  # several are as good as none
    ids, effect = text("hm_rsid", "rsid", otherwise="."), text("effect_allele", otherwise="")
    faults = {
        "has no effect allele": effect == "",
        "has a position that is not one": (places % 1 != 0) | (places.abs() > LARGEST_POSITION),
        "has neither an id nor a position": (ids == ".") & table["chr_position"].isna() & (places == 0),
    }
    for fault, found in faults.items():
        if found.any():
            raise ValueError(f"In {path}, variant {np.argmax(found) + 1} {fault}. Is the file truncated?")
    other = text("other_allele", "hm_inferotherallele", otherwise=UNKNOWN[0])
    found = variants(ids, text(chromosome, otherwise="0"), places, effect, other)
    frequency = table["allelefrequency_effect"]
    return found.assign(index=np.arange(len(found)), fill=2 * frequency.where(frequency.between(0, 1)))


def _weights(table: pd.DataFrame, names: pd.Series, path: str) -> dict[str, np.ndarray]:
    def marked(column: str) -> np.ndarray:
        codes, words = pd.factorize(table[column])
        meanings = [{"true": True, "1": True, "false": False, "0": False}.get(word.strip().lower()) for word in words]
        if None in meanings:
            raise ValueError(f"In {path}, {column} has {words[meanings.index(None)]!r}, not TRUE or FALSE.")
        return np.array([*meanings, False])[codes]

    dominant, recessive = marked("is_dominant"), marked("is_recessive")
    by_copies = table["effect_weight"].to_numpy(float) * np.where(
        dominant, [[0], [1], [1]], np.where(recessive, [[0], [0], [1]], [[0], [1], [2]])
    )
    given = table[BY_DOSAGE].to_numpy(float).T
    none, one, two = np.where(np.isnan(given).all(axis=0), by_copies, given)
    faults = {f"are {kind}, which dtsright cannot score": marked(column) for column, kind in UNHONOURED.items()}
    faults |= {"are both dominant and recessive": dominant & recessive, "lack a weight": np.isnan(none + one + two)}
    for fault, found in faults.items():
        if found.any():
            raise ValueError(
                f"In {path}, {found.sum()} row(s) {fault}: {listing(names[found])}. Remove them, if the score can do "
                "without."
            )
    return {"base": none, "coef": (two - none) / 2, "dominance": one - (none + two) / 2}
