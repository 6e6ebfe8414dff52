"""From the table in a score file to a score."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dtsright.files import StrPath, readable
from dtsright.inputs.variants.alleles import UNKNOWN
from dtsright.inputs.variants.names import SITE, listing, variants
from dtsright.inputs.variants.score_tables import BY_DOSAGE, UNHONOURED, read_score_table, read_settings
from dtsright.messages import warn
from dtsright.models.score import Score
from dtsright.models.study import file_name

LARGEST_POSITION = 2**40
RATIO = re.compile(r"(?!.*(log|ln|beta))(.*\b(OR|HR|RR)\b|.*(odds|hazard|risk|rate).?ratio|.*relative.?risk)", re.I)
TRUTHS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
EFFECT_TYPES = ("additive", "dominant", "recessive")


def load_scores(path: StrPath, *, encoding: str | None = None, decimal: str | None = None) -> Score:
    """Read a score file: the PGS Catalog's, PLINK's, or the weights of PRS-CS, LDpred2 or SBayesR(C).

    The result has ``genetic_score(X)``, and ``evaluate`` takes it as a model. Dominant and recessive rows, and weights
    by dosage, are honoured. Haplotypes, interactions and several scores in one file are refused.
    """
    path = readable(path, "score file")
    table, metadata = read_score_table(path, encoding, decimal), read_settings(path, encoding)
    if not len(table):
        raise ValueError(f"{path} has no variants. Is it truncated?")
    if len(scores := table["accession"].dropna().unique()) > 1:
        raise ValueError(f"{path} holds several scores, by accession or by trait: {listing(scores)}. Keep one's rows.")
    _refuse(
        table,
        {
            f"are {kind}, which dtsright cannot score": _marked(table, column, path)
            for column, kind in UNHONOURED.items()
        },
        path,
    )
    found = _variants(table, path).assign(**_weights(table, path))
    if (promised := metadata.get("variants_number", "")).isdecimal() and promised != str(len(found)):
        warn(f"{path} says it has {promised} variants, but has {len(found)}. Is it truncated?")
    kinds = table["weight_type"].astype("string").fillna(metadata.get("weight_type", ""))
    for kind in filter(RATIO.match, kinds.unique()):
        if (found["coef"][(kinds == kind).to_numpy()] >= 0).all():
            warn(
                f"The weights of {path} are ratios (its weight_type is {kind}), and are summed as they are. "
                "Take their logs."
            )
    if len(twice := _repeated(found)):
        raise ValueError(f"{path} lists {listing(twice)} more than once, so they would count twice. Keep one of each.")
    return Score(found, metadata, file_name(path))


def _repeated(found: pd.DataFrame) -> pd.Series:
    """A variant may have one row for each allele, and for each kind of effect."""
    suspects = found[found["name"].duplicated(keep=False)]
    keys = suspects[["name", *SITE]].assign(kind=np.sign(suspects["dominance"] * suspects["coef"]))
    return suspects["name"][keys.duplicated()]


def _variants(table: pd.DataFrame, path: str) -> pd.DataFrame:
    """A harmonised file's own positions are of another build, so they never stand in for one that it lacks."""
    chromosome, position = ("hm_chr", "hm_pos") if table["hm_pos"].notna().any() else ("chr_name", "chr_position")
    places = table[position].where(table[chromosome].notna()).fillna(0)
    _refuse(
        table,
        {
            "have no effect allele": table["effect_allele"].isna(),
            "have a position that is not one": (places % 1 != 0) | (places.abs() > LARGEST_POSITION),
        },
        path,
    )
    inferred = table["hm_inferotherallele"].dropna().astype(str)
    other = _first(table["other_allele"], inferred[~inferred.str.contains("/")].reindex(table.index), UNKNOWN[0])
    ids = _first(table["hm_rsid"], table["rsid"], ".")
    # Such as a row that liftover could not place. It is absent from any data, under a name that says where it is.
    nameless = (ids == ".") & (places == 0)
    ids[nameless] = [f"(line {line})" for line in table.index[nameless]]
    found = variants(ids, _first(table[chromosome], table[chromosome], "0"), places, table["effect_allele"], other)
    frequency = table["allelefrequency_effect"]
    return found.assign(index=np.arange(len(found)), fill=2 * frequency.where(frequency.between(0, 1)).to_numpy())


def _first(column: pd.Series, second: pd.Series, otherwise: str) -> np.ndarray:
    first, last = column.to_numpy(object), second.to_numpy(object)
    return np.where(pd.notna(first), first, np.where(pd.notna(last), last, otherwise))


def _coded(table: pd.DataFrame, column: str, meanings: Mapping[str, object], expected: str, path: str) -> np.ndarray:
    """A missing cell has the last of the ``meanings``."""
    codes, words = pd.factorize(table[column])
    if strays := [word for word in words if word.lower() not in meanings]:
        raise ValueError(f"In {path}, {column} has {strays[0]!r}, not {expected}. Correct it, or remove those rows.")
    return np.array([*(meanings[word.lower()] for word in words), [*meanings.values()][-1]])[codes]


def _marked(table: pd.DataFrame, column: str, path: str) -> np.ndarray:
    return _coded(table, column, TRUTHS, "TRUE or FALSE", path)


def _weights(table: pd.DataFrame, path: str) -> dict[str, np.ndarray]:
    spellings = {prefix + kind: kind for kind in EFFECT_TYPES[::-1] for prefix in ("is_", "")}
    kinds = _coded(table, "effect_type", spellings, "additive, dominant or recessive", path)
    dominant, recessive = (_marked(table, f"is_{kind}", path) | (kinds == kind) for kind in EFFECT_TYPES[1:])
    by_copies = table["effect_weight"].to_numpy(float) * np.where(
        dominant, [[0], [1], [1]], np.where(recessive, [[0], [0], [1]], [[0], [1], [2]])
    )
    given = table[BY_DOSAGE].to_numpy(float).T
    none, one, two = np.where(np.isnan(given).all(axis=0), by_copies, given)
    faults = {"are both dominant and recessive": dominant & recessive, "lack a weight": np.isnan(none + one + two)}
    _refuse(table, faults, path)
    return {"base": none, "coef": (two - none) / 2, "dominance": one - (none + two) / 2}


def _refuse(table: pd.DataFrame, faults: dict[str, np.ndarray], path: str) -> None:
    for fault, found in faults.items():
        if found.any():
            names = (f"line {line}" if pd.isna(name) else name for line, name in table["rsid"][found].items())
            raise ValueError(
                f"In {path}, {found.sum()} row(s) {fault}: {listing(names)}. Correct them, or remove them if the score "
                "can do without."
            )
