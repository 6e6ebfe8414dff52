"""The three tables of a QTL study, from what its tasks gave."""

import numpy as np
import pandas as pd

from dtsright.inputs.variants.names import SITE
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.associations import neg_log10_p
from dtsright.models.view import as_cell

FALSE_DISCOVERIES = 0.05  # the rate up to which a trait counts as found


def traits_table(
    table: LabelledMatrix,
    names: pd.Index,
    sites: pd.DataFrame,
    traits: np.ndarray,
    members: np.ndarray,
    faults: dict[int, str],
) -> pd.DataFrame:
    own = pd.DataFrame(traits).set_index("trait")
    mapped = own[own["column"] >= 0]
    logs, leads = (
        neg_log10_p(mapped["z"].to_numpy()),
        _variants(table, mapped["column"].to_numpy()).set_axis(mapped.index),
    )
    # The permutations' fit is rough far out in its tail. The truth lies between the lead's p and Bonferroni's bound.
    adjusted = mapped["adjusted_p"].clip(10**-logs, 10**-logs * mapped["variants"])
    q_values = q_values_of(adjusted)
    signals = pd.DataFrame(members).drop_duplicates(["trait", "set"])
    signals = signals[signals["trait"].isin(q_values.index[q_values < FALSE_DISCOVERIES])]
    signals = _variants(table, signals["selected"].to_numpy())["feature"].groupby(signals["trait"].to_numpy())
    found = pd.DataFrame(
        {
            "variants": own["variants"],
            "lead": leads["feature"],
            "beta": mapped["z"] * mapped["error"],
            "std_error": mapped["error"],
            "p_value": pd.Series(10**-logs, mapped.index),
            "adjusted_p": adjusted,
            "q_value": q_values,
            "signals": signals.size(),
            **{name: leads[name] for name in leads if name != "feature"},
            "frequency": mapped["frequency"],
            "samples": own["samples"],
        }
    ).reindex(range(len(names)))
    start, end = (sites[name].to_numpy(float) for name in ("start", "end"))
    found.insert(len(found.columns) - 2, "distance", found["position"] - found["position"].clip(start, end))
    found.insert(0, "trait", names)
    found = found.fillna(dict.fromkeys(["variants", "signals", "samples"], 0))
    found["selected"] = signals.agg(",".join)
    found["note"] = pd.Series(faults | own["fault"].to_dict(), dtype=object)
    return found.astype({"variants": int, "signals": int, "samples": int, "position": "Int64", "distance": "Int64"})


def q_values_of(p: pd.Series) -> pd.Series:
    """Benjamini and Hochberg's: the least false discovery rate at which each is found."""
    falling = p.sort_values(ascending=False)
    return (falling * len(p) / np.arange(len(p), 0, -1)).cummin().reindex(p.index)


def sets_table(table: LabelledMatrix, names: pd.Index, members: np.ndarray) -> pd.DataFrame:
    members = members[np.argsort(members["trait"], kind="stable")]
    own = _variants(table, members["column"])
    return pd.DataFrame(
        {"trait": names[members["trait"]], "set": members["set"], "feature": own["feature"], "index": members["column"]}
        | {name: members[name] for name in ("probability", "r2")}
        | {"selected": _variants(table, members["selected"])["feature"]}
        | {"chromosome": own["chromosome"], "position": own["position"], "resolved": members["resolved"]}
    )


def weights_table(table: LabelledMatrix, names: pd.Index, weights: np.ndarray) -> pd.DataFrame:
    """One trait's rows are a score file."""
    weights = weights[np.argsort(weights["trait"], kind="stable")]
    own = _variants(table, weights["column"])
    own.insert(0, "trait", names[weights["trait"]])
    return own.assign(weight=weights["weight"])


def _variants(table: LabelledMatrix, columns: np.ndarray) -> pd.DataFrame:
    assert table.features is not None
    own = table.features.iloc[columns].reset_index(drop=True)
    names = own["name"] if "name" in own else pd.Series([f"x{column}" for column in columns], dtype=object)
    return pd.concat([names.rename("feature"), own[[name for name in SITE if name in own]]], axis=1)


def sentences(traits: pd.DataFrame) -> list[str]:
    mapped, found = traits[traits["adjusted_p"].notna()], traits[traits["signals"] > 0]
    return [
        f"Mapped {len(mapped):,} of {len(traits):,} traits, in up to {traits['samples'].max():,} samples, with a "
        f"median of {mapped['variants'].median():,.0f} variants in a window.",
        f"At a false discovery rate of {FALSE_DISCOVERIES:.0%}, {len(found):,} have a QTL. They have "
        f"{found['signals'].sum():,} independent signals, and {(found['signals'] > 1).sum():,} have several.",
    ]


def clearest_cells(traits: pd.DataFrame, most: int) -> pd.DataFrame:
    """The traits with the least p-values, as text for people."""
    shown = [
        "trait",
        "lead",
        "effect_allele",
        "distance",
        "beta",
        "std_error",
        "p_value",
        "adjusted_p",
        "q_value",
        "signals",
    ]
    table = traits.dropna(subset="adjusted_p").sort_values("adjusted_p", kind="stable")[:most]
    return table[[name for name in shown if name in table]].astype(object).map(as_cell)
