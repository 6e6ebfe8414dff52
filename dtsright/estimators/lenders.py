"""What a polygenic fit borrows from: related traits of the same samples, and published scores."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, PerRow, Related
from dtsright.estimators.response_warnings import ResponseWarnings, warn_of_faults
from dtsright.estimators.training import Training, prepare
from dtsright.extras import is_a
from dtsright.families import family_for
from dtsright.files import StrPath
from dtsright.fitting.estimate import Estimate
from dtsright.fitting.many import ResponseFit, group_size, run_all
from dtsright.fitting.settings import Settings
from dtsright.fitting.validation import POLYGENIC, fit_one
from dtsright.inputs.arrays.responses import PARTS, by_name, has_times
from dtsright.inputs.arrays.vectors import check_alignment, check_length
from dtsright.inputs.variants.matching import Match
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models.overlap import report_overlap
from dtsright.models.score import Score
from dtsright.models.score_files import load_scores
from dtsright.models.sums import UNSPLIT
from dtsright.passes.engine import Engine

Scores: TypeAlias = StrPath | Score | Sequence[StrPath | Score] | None
OWN = object()  # the key of the response itself


@dataclass(frozen=True)
class Lenders:
    traits: dict[Any, Any]
    scores: list[tuple[Score, Match]]

    @classmethod
    def of(cls, table: LabelledMatrix, related: Related, scores: Scores) -> "Lenders":
        """It finds what is wrong with them before X is read."""
        traits = {} if related is None else _traits(related)
        for name, values in traits.items():
            check_alignment(values, label := f"the related trait {name!r}", table)
            check_length(len(next(iter(values.values())) if isinstance(values, dict) else values), label, table)
        given = [scores] if isinstance(scores, str | os.PathLike | Score) else [*(() if scores is None else scores)]
        return cls(traits, [_located(each, table) for each in given])

    def prepared(self, own: Training, weight: PerRow, covariates: Covariates) -> dict[Any, Training]:
        """The traits that can be fitted, each with the response's covariates and weights, and without its offset."""
        found, faults, said = {}, {}, ResponseWarnings()
        for name, y in self.traits.items():
            table = replace(own.table, response=str(name), transform=None, classes={})
            try:
                with said.about(name):
                    family, pcs = family_for(y), own.pcs or 0
                    training = prepare(
                        table, y, weight, covariates, None, intercept=True, family=family, pcs=pcs, quiet=True
                    )
                    training.check_signal()
                found[name] = training
            except ValueError as error:
                faults[name] = re.sub(r", or name .* --case .*", ".", str(error))  # that option is the response's
        said.give()
        warn_of_faults(faults)
        return found

    def fit(
        self, own: Training, traits: dict[Any, Training], settings_of: Callable[[Training], Settings], engine: Engine
    ) -> tuple[Estimate, pd.DataFrame]:
        """All traits share their passes. Gives the combined estimate, and the table of its sources."""
        from dtsright.fitting.borrowing import Source, borrow  # it needs Numba

        jobs = {
            name: ResponseFit(each.sample, each.intercept, partial(fit_one, settings_of(each), POLYGENIC))
            for name, each in {OWN: own, **traits}.items()
        }
        fits = dict(run_all(engine, jobs, group_size(engine, 1, sampled=True)))
        if isinstance(estimate := fits.pop(OWN), ValueError):
            raise estimate
        faults = {name: str(fit) for name, fit in fits.items() if isinstance(fit, ValueError)}
        warn_of_faults(faults)
        fits = {name: fit for name, fit in fits.items() if name not in faults}
        first, *others = (
            Source.of_fit(fit, jobs[name].sample, engine.matrix.shape[1])
            for name, fit in {OWN: estimate, **fits}.items()
        )
        others += [first.with_effects(score.as_effects(match, first.scaling.fill)) for score, match in self.scores]
        found = borrow(engine, estimate, own.sample, own.intercept, settings_of(own), [first, *others])
        names = [own.table.response or "y", *map(str, fits), *(score.name for score, _ in self.scores)]
        for name in np.array(names)[found.seen]:
            warn(
                f"The score {name} fits these samples too well: it seems to have been trained on them, or on their "
                "close relatives. Its share cannot be learnt here, so it is left out. Use a score from other samples, "
                "or leave out those that it has seen with --remove."
            )
        units = [own.y_scale, *(traits[name].y_scale for name in fits), *[1.0] * len(self.scores)]
        table = {
            "source": names,
            "kind": ["response", *["related trait"] * len(fits), *["score"] * len(self.scores)],
            "weight": found.weights * own.y_scale / units,
            "share": found.shares,
        }
        return found.estimate, pd.DataFrame(table)


def _traits(related: Any) -> dict[Any, Any]:
    """Columns called time and event, and perhaps entry, are one trait together."""
    if is_a(related, "xarray", "Dataset"):
        related = dict(related.data_vars)
    if not isinstance(related, dict) and np.ndim(related) == 1:
        name = getattr(related, "coords", {}).get("response", getattr(related, "name", None))
        return {"related" if name is None else str(np.asarray(name)): related}
    if not has_times(traits := by_name(related)):
        return traits
    times = {name: traits.pop(name) for name in list(traits) if str(name).lower() in PARTS}
    return {"event@time": times} | traits


def _located(given: StrPath | Score, table: LabelledMatrix) -> tuple[Score, Match]:
    if not isinstance(given, str | os.PathLike | Score):
        raise ValueError(f"scores must be files, or come from load_scores, not a {type(given)}.")
    score = given if isinstance(given, Score) else load_scores(given)
    match = score.located(table)
    match = match.without(match.pairs["allele"].to_numpy() > 0, UNSPLIT)  # a model has one weight for each column
    if not len(match.pairs):
        raise ValueError(f"The data have none of the variants of the score {score.name}. Check the genome builds.")
    report_overlap(score.variants, match, f"For the score {score.name}: ")
    return score, match
