"""Molecular traits, each mapped in its own window."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, DaskClient, MatrixLike, Seed, Size
from dtsright.estimators.association import Association
from dtsright.estimators.components import PrincipalComponents
from dtsright.estimators.response_warnings import warn_of_faults
from dtsright.estimators.training import components_for, prepare, warn_of_unused
from dtsright.families import family_named
from dtsright.files import StrPath
from dtsright.fitting.qtl.mapping import FEWEST_DEGREES, MEMBER, TRAIT, WEIGHT, Neighbourhood, Study, map_traits
from dtsright.fitting.settings import Descent, Settings
from dtsright.inputs.arrays.checks import MISSING_CODES
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.responses import by_name
from dtsright.inputs.arrays.vectors import as_numbers, check_alignment, check_length
from dtsright.inputs.filters import subset
from dtsright.inputs.tables.places import as_places
from dtsright.inputs.variants.chromosomes import plain_chromosomes
from dtsright.inputs.variants.names import listing
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models.covariates import as_frame
from dtsright.models.qtl_tables import sets_table, traits_table, weights_table
from dtsright.passes.context import running
from dtsright.passes.correlations import squared_correlations
from dtsright.passes.engine import Engine, FitRecord
from dtsright.progress import unreported
from dtsright.stats.checks import positive_number, seed_of, whole_number

FEWEST_PERMUTATIONS = 50
# A task takes traits for as long as their windows overlap, up to so many, and so many of their values.
MOST_TRAITS, MOST_VALUES = 64, 2**18


@dataclass(frozen=True)
class QtlResult:
    """What ``map_qtl`` gives.

    Attributes
    ----------
    traits : a row for each trait: its number of tested ``variants``; its ``lead``, with that one's ``beta``,
        ``std_error`` and ``p_value``; ``adjusted_p``, which allows for the whole window; and ``q_value``, which allows
        for all traits too. Then come the number of ``signals``, if that is under 0.05; the lead's site; the variant
        that was ``selected`` for each signal; and a ``note`` if the trait was not mapped.
    sets : as ``credible_sets`` gives, with ``trait``. A signal that is too weak to be resolved has none.
    weights : for the traits with a signal, the variants' weights that predict them
    """

    traits: pd.DataFrame
    sets: pd.DataFrame = field(repr=False)
    weights: pd.DataFrame = field(repr=False)
    _inputs: "_Inputs" = field(repr=False)

    def tests(self, trait: Any) -> pd.DataFrame:
        """The table of ``associate`` for one trait's window, by ``index`` in X, with the ``r2`` with the lead."""
        inputs = self._inputs
        if trait not in inputs.values or not len(columns := np.sort(inputs.window_of(trait))):
            raise ValueError(f"There is no trait {trait!r} with variants in its window. Name one from result.traits.")
        table = subset(inputs.table, np.arange(inputs.table.matrix.shape[0]), columns)
        response = {trait: (inputs.values[trait], family_named("squared"))}
        study = Association(table, response, inputs.covariates, None, 0, False, None, inputs.min_mac, 0)
        with running(), unreported(), warnings.catch_warnings(action="ignore"):  # the run itself has warned
            tests = pd.concat([*study.tables()]).drop(columns="response").set_axis(pd.Index(columns, name="index"))
            lead = np.argmax(tests["feature"] == self.traits.set_index("trait")["lead"][trait])
            return tests.assign(r2=squared_correlations(table.matrix, int(lead), np.arange(len(columns))))


@dataclass(frozen=True)
class _Inputs:
    table: LabelledMatrix
    values: dict[Any, Any]
    covariates: Covariates
    min_mac: float
    order: np.ndarray  # of the columns, by chromosome and position
    windows: np.ndarray  # (traits, 2): each one's run in that order

    def window_of(self, trait: Any) -> np.ndarray:
        return self.order[slice(*self.windows[[*self.values].index(trait)])]


def map_qtl(
    X: MatrixLike,
    Y: "pd.DataFrame | MatrixLike",
    places: "pd.DataFrame | StrPath",
    covariates: Covariates = None,
    *,
    window: int = 1_000_000,
    permutations: int = 1000,
    pcs: int | str = 0,
    min_mac: float = 5,
    random_state: Seed = 0,
    client: DaskClient = None,
    memory_budget: Size = None,
    checkpoint: StrPath | None = None,
) -> QtlResult:
    """Test each molecular trait, such as a gene's expression, against the variants near it: a cis-QTL study.

    Parameters
    ----------
    X : genotypes with positions, from ``open_data``
    Y : a column for each trait, as measured. Each uses the samples in which it is known.
    places : a table or a file with each trait's name, ``chromosome`` and ``position``; or a phenotype BED. With
        ``start`` and ``end`` the window lies around both, and with a ``strand`` too, around the gene's 5' end.
    window : bases on either side
    permutations : from which each trait's ``adjusted_p`` is fitted; ``random_state`` seeds them
    covariates, pcs, min_mac, client, memory_budget, checkpoint : as for ``associate``
    """
    warn_of_unused(X, covariates, None)
    table, values, seed = as_labelled(X), by_name(Y), seed_of(random_state)
    count = whole_number("permutations", permutations, FEWEST_PERMUTATIONS)
    min_mac = positive_number("min_mac, unless 0,", min_mac) if min_mac != 0 else 0
    if (height := table.matrix.shape[0]) < (
        needed := FEWEST_DEGREES + 1 + (0 if covariates is None else as_frame(covariates, table).shape[1])
    ):
        raise ValueError(f"There are {height} samples, and at least {needed} are needed with these covariates.")
    sites = as_places(places, [*values])
    order, windows = _windows(table, sites, whole_number("window", window, 0))
    faults = dict.fromkeys(np.flatnonzero(np.diff(windows).ravel() == 0).tolist(), "No variant is in its window.")
    faults |= dict.fromkeys(np.flatnonzero(sites.isna().any(axis=1)).tolist(), "It has no place.")
    parts = list(_neighbourhoods(table, values, order, windows, faults))
    with running(client, memory_budget, checkpoint):
        components = components_for(pcs, table, None)
        fixed = _fixed_terms(table, covariates, components)
        study = Study(fixed, Settings(family_named("squared"), Descent(None), seed=seed), MISSING_CODES, min_mac, count)
        with Engine(table.matrix, FitRecord({"fit": "map_qtl"}), once=True) as engine:
            pieces = list(map_traits(engine, study, parts))
    traits, members, weights = (
        np.concatenate([np.empty(0, kind), *(piece[name] for piece in pieces)])
        for name, kind in (("traits", TRAIT), ("members", MEMBER), ("weights", WEIGHT))
    )
    names = pd.Index([*values])
    found = traits_table(table, names, sites, traits, members, faults)
    if found["adjusted_p"].isna().all():
        raise ValueError(f"No trait could be mapped. Of {names[0]!r}: {found['note'][0]}")
    warn_of_faults(dict(zip(names[failed := found["note"] != ""], found["note"][failed], strict=True)), "trait")
    if len(coded := names[traits["trait"][traits["coded"] > 0]]):
        warn(f"Values such as -999 look like codes for a missing one, and are left out, in {listing(map(str, coded))}.")
    kept = np.flatnonzero(found["signals"] > 0)
    sets, weights = (own[np.isin(own["trait"], kept)] for own in (members, weights))
    found.attrs["components"] = list(components.scores) if components else []
    inputs = _Inputs(table, values, fixed[1:].T if len(fixed) > 1 else None, min_mac, order, windows)
    return QtlResult(
        found, sets_table(table, names, sets[sets["resolved"]]), weights_table(table, names, weights), inputs
    )


def _windows(table: LabelledMatrix, sites: pd.DataFrame, reach: int) -> tuple[np.ndarray, np.ndarray]:
    if (features := table.features) is None or not {"chromosome", "position"} <= set(features):
        raise ValueError("The windows need each variant's position, so X must come from PLINK, BGEN or VCF.")
    sites, (codes, known) = sites.fillna({"chromosome": ""}), pd.factorize(plain_chromosomes(features))
    own = pd.Index(known).get_indexer(plain_chromosomes(sites, features))
    if (own < 0).all():
        raise ValueError(
            f"The traits are on the chromosomes {listing(map(str, sites['chromosome'].unique()))}, and the variants on "
            f"{listing(features['chromosome'].unique())}. Give them the same names."
        )
    position = features["position"].to_numpy(np.int64)
    places = np.where(position > 0, codes * (span := int(position.max()) + 2) + position, -1)
    ends = np.clip(np.nan_to_num([sites["start"] - reach, sites["end"] + reach + 1]), 0, span - 1).astype(np.int64)
    windows = np.searchsorted(places[order := np.argsort(places, kind="stable")], own * span + ends).T
    return order, windows * (own >= 0)[:, None]


def _neighbourhoods(
    table: LabelledMatrix, values: dict[Any, Any], order: np.ndarray, windows: np.ndarray, faults: dict[int, str]
) -> Iterator[Neighbourhood]:
    """They follow from the data alone, so no result depends on who runs them. It adds to the ``faults``."""
    height, given, numbers = table.matrix.shape[0], [*values.values()], dict[int, np.ndarray]()
    check_length(len(given[0]), "Y", table)
    check_alignment(given[0], "Y", table)
    for trait in np.lexsort(windows.T[::-1]).tolist():
        try:
            numbers |= {} if trait in faults else {trait: as_numbers(np.asarray(given[trait]), "It", table)}
        except ValueError as error:
            faults[trait] = str(error)
    traits, most = np.array([*numbers], np.int64), int(np.clip(MOST_VALUES // height, 1, MOST_TRAITS))
    apart = np.flatnonzero(windows[traits[1:], 0] >= np.maximum.accumulate(windows[traits[:-1], 1])) + 1
    for chain in filter(len, np.split(traits, apart)):
        for own in np.array_split(chain, -(-len(chain) // most)):
            start, stop = windows[own].min(), windows[own].max()
            yield Neighbourhood(own, np.array([numbers.pop(at) for at in own]), order[start:stop], windows[own] - start)


def _fixed_terms(table: LabelledMatrix, covariates: Covariates, pcs: PrincipalComponents | None) -> np.ndarray:
    """The intercept and the covariates, as (terms, rows). They are coded once, as for a trait that has every sample."""
    complete, family = np.sin(np.arange(table.matrix.shape[0])), family_named("squared")
    training = prepare(table, complete, None, covariates, None, intercept=True, family=family, pcs=pcs or 0)
    return (fixed := np.asarray(training.sample.fixed))[fixed.any(axis=1)]
