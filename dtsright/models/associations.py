"""The table of association tests, and what is kept of it while it streams past."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dtsright.extras import special
from dtsright.families.base import Family
from dtsright.inputs.arrays.transforms import SCALES
from dtsright.inputs.variants.names import SITE
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.models.view import as_cell, tally_sentence

GENOME_WIDE, FAMILY_WISE = 5e-8, 0.05  # the second is shared among the tests of features that are no variants
COMMON = 0.01  # the inflation factor leaves rarer variants out, as their p takes few values
MEDIAN_EDGES = np.linspace(0, 4, 8001)  # of |z|
CANDIDATE_BASES = 10_000  # a hit's lead is sought among the best variants of such stretches


def results_table(table: LabelledMatrix, run: slice, names: list, found: dict[str, np.ndarray]) -> pd.DataFrame:
    """From (responses, columns) arrays. A variant's responses follow each other; a lone one's name is None."""
    own = pd.DataFrame(index=range(run.start, run.stop)) if table.features is None else table.features.iloc[run]
    labels = own.reindex(columns=SITE).reset_index(drop=True)
    labels.insert(
        0, "feature", own["name"].to_numpy() if "name" in own else [f"x{j}" for j in range(run.start, run.stop)]
    )
    frequency, samples, z, error = (found[name].T.ravel() for name in ("frequency", "samples", "z", "error"))
    logs = neg_log10_p(z)
    rows = labels.iloc[np.repeat(np.arange(len(labels)), len(names))].reset_index(drop=True)
    rows = rows.assign(frequency=frequency, samples=samples.astype(np.int64), beta=z * error, std_error=error)
    if names != [None]:
        rows.insert(0, "response", np.tile(pd.Series(names).to_numpy(), len(labels)))
    return rows.assign(p_value=10**-logs, neg_log10_p=logs)


def neg_log10_p(z: np.ndarray) -> np.ndarray:
    return np.maximum(-(special.log_ndtr(-np.abs(z)) + np.log(2)) / np.log(10), 0) + 0.0


def threshold(are_variants: bool, tests: int) -> float:
    """The p below which a test is a hit."""
    return GENOME_WIDE if are_variants else FAMILY_WISE / max(tests, 1)


def inflation(median_z: float) -> float:
    """λ: the median χ² over that of the null."""
    return float((median_z / special.ndtri(0.75)) ** 2)


def is_common(frequency: np.ndarray) -> np.ndarray:
    """Features without a frequency count as common."""
    return ~(np.minimum(frequency, 1 - frequency) < COMMON)


@dataclass
class Findings:
    """One response's study, in numbers."""

    family: Family
    samples: int
    cases: int | None  # or events
    labels: list  # of the classes
    threshold: float
    transform: str | None  # that the response has had
    relatives: int | None = None  # pairs, if they were sought
    ancestry: int = 0  # components that were added to the covariates
    method: str = "a plain test"
    is_ranked: bool = False
    tested: int = 0
    significant: int = 0
    candidates: list[pd.DataFrame] = field(default_factory=list)  # rows of the table, by the numbers of their columns
    _sizes: np.ndarray = field(default_factory=lambda: np.zeros(len(MEDIAN_EDGES) - 1, np.int64))

    def add(self, rows: pd.DataFrame, run: slice) -> None:
        z = (rows["beta"] / rows["std_error"]).to_numpy()
        self.tested += int((known := ~np.isnan(z)).sum())
        sizes = np.minimum(np.abs(z[known & is_common(rows["frequency"].to_numpy())]), MEDIAN_EDGES[-1])
        self._sizes += np.histogram(sizes, len(self._sizes), (0, MEDIAN_EDGES[-1]))[0]
        if (is_hit := rows["p_value"].to_numpy() < self.threshold).any():
            hits = rows[is_hit].set_axis(np.r_[run][is_hit]).sort_values("neg_log10_p", ascending=False, kind="stable")
            stretch = pd.DataFrame({"chromosome": hits["chromosome"], "at": hits["position"] // CANDIDATE_BASES})
            self.significant += len(hits)
            self.candidates.append(hits[~(stretch.duplicated() & (hits["position"] > 0))])

    @property
    def inflation(self) -> float:
        sums = np.r_[0, np.cumsum(self._sizes)]
        return inflation(float(np.interp(sums[-1] / 2, sums, MEDIAN_EDGES))) if sums[-1] else np.nan

    def facts(self) -> dict[str, float | str | None]:
        facts = {name: getattr(self, name) for name in ("method", "samples", "cases", "relatives", "inflation")}
        return facts | ({"case": self.labels[1]} if self.labels else {})

    def sentences(self, hits: int) -> list[str]:
        said = [f"Tested {self.tested:,} features in {self.samples:,} samples, by {self.method}."]
        if self.cases is not None:
            said.append(tally_sentence(self.family, self.cases, self.samples))
        if self.relatives is not None:
            said.append(f"It found {self.relatives:,} pair(s) of close relatives.")
        if self.ancestry:
            said.append(f"It is also adjusted for {self.ancestry} component(s) of ancestry that the covariates lack.")
        if self.is_ranked:
            said.append("The response was tested on its ranks, for more power. The effects are in its own units.")
        if self.transform:
            said.append(f"The effects are on the response's {SCALES[self.transform]}.")
        note = self.family.coefficient_note.format(*map(as_cell, self.labels))
        said += [note.replace("Coefficients", "The effects")] * bool(note)
        said += [f"The inflation factor is {self.inflation:.2f}."] * bool(self._sizes.any())
        passing = f"Of the tests, {self.significant:,} have p < {self.threshold:.2g}, in {hits:,} independent hit(s)."
        return [*said, passing if hits else f"None has p < {self.threshold:.2g}."]


def hit_cells(hits: pd.DataFrame) -> pd.DataFrame:
    """Rows of the table, as text for people."""
    if hits.empty:
        return hits
    cells = hits.drop(columns=["response", "neg_log10_p"], errors="ignore").dropna(axis=1, how="all")
    return cells.astype(object).map(as_cell).assign(p_value=[p_as_text(log, 2) for log in hits["neg_log10_p"]])


def overview(findings: dict[Any, Findings], hits: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """A row of text for each response."""
    rows = [
        {"response": name, "model": own.family.title} | own.facts() | {"hits": len(hits[name])}
        for name, own in findings.items()
    ]
    return (
        pd.DataFrame(rows, dtype=object)
        .drop(columns=["method", "case"], errors="ignore")
        .dropna(axis=1, how="all")
        .map(as_cell)
    )


def p_as_text(neg_log10: float, digits: int) -> str:
    """A small p, even below the range of floats."""
    power, rest = divmod(-neg_log10, 1)
    mantissa, carry = f"{10**rest:.{digits - 1}e}".split("e")
    return f"{mantissa}e{power + int(carry):.0f}"
