"""From the arguments of ``fit`` to a standardised sample."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, MatrixLike, PerRow, VectorLike
from dtsright.estimators.components import PrincipalComponents, checked_count, components_of
from dtsright.extras import LazyModule
from dtsright.families.base import Family
from dtsright.fitting.components.structure import Structure, find_structure
from dtsright.fitting.outliers import check_undetermined
from dtsright.fitting.validation import POLYGENIC, GridPoint
from dtsright.fitting.workspace import Workspace, run
from dtsright.inputs.arrays.checks import MISSING_CODES, check_offset, check_response
from dtsright.inputs.arrays.matrices import as_labelled, row_labels
from dtsright.inputs.arrays.responses import as_offset, as_response
from dtsright.inputs.arrays.transforms import transform_of
from dtsright.inputs.arrays.vectors import as_numbers, as_vector
from dtsright.inputs.variants.chromosomes import autosomal, is_one_region
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import logger, warn
from dtsright.models import covariates as coding
from dtsright.models.components import Components
from dtsright.models.model import response_digest
from dtsright.passes.engine import Engine, FitRecord
from dtsright.passes.requests import Reads, Result
from dtsright.stats.checks import positive_number, whole_number
from dtsright.stats.sample import Sample, compact
from dtsright.stats.stack import Stacked, coded_terms, stacked
from dtsright.stats.survival import values_of

validation = LazyModule("sklearn.utils.validation")  # associate does without scikit-learn, which takes a second

FEWEST_ROWS = 8


@dataclass(frozen=True)
class Training:
    table: LabelledMatrix
    family: Family
    sample: Sample
    intercept: bool
    classes: np.ndarray | None
    y_centre: float
    y_scale: float
    covariates: list[coding.Covariate]
    term_centre: np.ndarray
    term_scale: np.ndarray
    dropped: int  # rows without a response
    tangled: np.ndarray  # the fixed terms that repeat each other
    repeats: np.ndarray  # those of them that are left out
    response_digest: str
    pcs: PrincipalComponents | None  # the last of the covariates
    offset: np.ndarray | None  # of the sample's rows, as it was given. Least squares has taken it off y.
    offset_centre: float  # taken off the sample's offset
    transform: str | None  # that y has had

    @cached_property
    def numbers(self) -> np.ndarray:
        """The response as one number for each row, for tests that use only its ranks."""
        return self.family.residuals(np.zeros(len(self.sample.y)), self.sample.y)

    @property
    def components(self) -> Components | None:
        return self.pcs._components if self.pcs else None

    def detached(self) -> tuple["Training", Callable[[pd.DataFrame], Stacked]]:
        """A copy that holds no fixed terms, and a function that makes them again from the covariates of all rows."""
        sample, scaling = self.sample, (self.intercept, self.term_centre, self.term_scale)
        bare = replace(sample, fixed=np.broadcast_to(0.0, sample.fixed.shape))
        return replace(self, sample=bare), partial(
            coding.fixed_terms_from, sample.rows, self.covariates, scaling, self.repeats
        )

    @property
    def codes(self) -> tuple[float, ...]:
        """The numbers that often stand for a missing response, standardised as it is."""
        return tuple((code - self.y_centre) / self.y_scale for code in MISSING_CODES)

    def run(
        self, fit: Callable[[Workspace], Reads[Result]], record: FitRecord, is_automatic: bool
    ) -> tuple[Result, float, str]:
        """The result, the passes, and its warning of population structure, if any."""
        return self.on_engine(lambda engine: run(engine, self.sample, self.intercept, fit), record, is_automatic)

    def on_engine(
        self, work: Callable[[Engine], Result], record: FitRecord, is_automatic: bool
    ) -> tuple[Result, float, str]:
        sample = self.sample
        inputs: dict[str, Any] = {
            "y": sample.y,
            "the rows used": sample.rows,
            "the weights": sample.weight,
            # Older checkpoints have a digest of the levels written out, which this one must not be compared with.
            "the covariates" + " or their levels" * bool(coded_terms(sample.fixed)): sample.fixed,
            "the offset": np.empty(0) if sample.offset is None else sample.offset,
        }
        with Engine(self.table.matrix, replace(record, data=inputs | record.data)) as engine:
            confounded = self.warn_of_structure(structure_of(engine, self.table), is_automatic)
            result = work(engine)
        return result, engine.passes + (self.pcs.passes if self.pcs else 0), confounded

    def warn_of_structure(self, structure: Structure, is_automatic: bool) -> str:
        """Gives the warning, or "". If the number of components ``is_automatic``, it is only of further dimensions."""
        if is_automatic and self.pcs and len(structure.scores) <= len(self.pcs.variance):
            return ""
        if not (share := len(structure.scores) and structure.explained_share(self._ranked_sample())):
            return ""
        count = len(structure.scores) if is_automatic else "auto"
        text = (
            f"The response goes with population structure, which explains about {share:.0%} of what the covariates "
            "leave. Variants that only differ between ancestries will pass for loci. Adjust for it with "
            f"{'more components: ' * bool(self.pcs)}--pcs {count} (pcs={json.dumps(count)} in Python)."
        )
        warn(text)
        return text

    def _ranked_sample(self) -> Sample:
        """Ranks cannot be offset, so there a polynomial in the offset stands among the covariates."""
        sample = replace(self.sample, y=self.numbers)
        if sample.offset is None:
            return sample
        return replace(sample, fixed=stacked(sample.fixed, *(sample.offset**power for power in (1, 2, 3))))

    def check_signal(self) -> None:
        sample = self.sample
        try:
            self.family.check_signal(sample.y)
        except ValueError as error:
            raise ValueError(str(error).replace("It has", "The response has")) from None
        if not self.family.is_censored:
            check_undetermined(sample)

    def group_codes(self, groups: PerRow) -> np.ndarray:
        """0, 1, ... for the sample's rows."""
        labels = as_vector(groups, "groups", self.table)[self.sample.rows]
        if pd.isna(labels).any():
            raise ValueError("groups has missing labels. Give every row with a response a group, if only its own.")
        return pd.factorize(labels)[0]

    def checked_point(self, sparsity: Any, shrinkage: Any) -> GridPoint:
        if isinstance(shrinkage, str) and shrinkage == "auto":
            if not (isinstance(sparsity, str) and sparsity == "auto"):
                raise ValueError(
                    'shrinkage="auto" gives every feature an effect, so it cannot go with a sparsity. Leave that out.'
                )
            return POLYGENIC
        amount = 0.0 if shrinkage == 0 else positive_number('shrinkage, unless 0 or "auto",', shrinkage)
        if isinstance(sparsity, str) and sparsity == "auto":
            return None, amount
        count = whole_number('sparsity, unless "auto",', sparsity, 1)
        rows, features = len(self.sample.rows), self.table.matrix.shape[1]
        if count > features:
            raise ValueError(f"sparsity is {count}, but X has only {features} feature(s).")
        if count + len(self.sample.fixed) >= rows and not amount:
            raise ValueError(f"Too few rows: {rows} cannot determine {count} coefficients. Lower sparsity.")
        return count, amount


def structure_of(engine: Engine, table: LabelledMatrix) -> Structure:
    return find_structure(engine, autosomal(table.features, table.matrix.shape[1]), is_one_region(table.features))


def components_for(pcs: Any, table: LabelledMatrix, sample_weight: PerRow) -> PrincipalComponents | None:
    """The components that an estimator's ``pcs`` asks for, or None."""
    if (count := checked_count("pcs", pcs, 0)) == 0:
        return None
    return components_of(table, _weighted_rows(sample_weight, table), count, as_covariates=True)


def _weighted_rows(sample_weight: PerRow, table: LabelledMatrix) -> np.ndarray | None:
    """The rows from which the components come, whether or not they have a response. None stands for all."""
    return None if sample_weight is None or (weight := _weights(sample_weight, table)).all() else np.flatnonzero(weight)


def with_components(
    frame: pd.DataFrame | None, pcs: PrincipalComponents, table: LabelledMatrix, sample_weight: PerRow
) -> pd.DataFrame:
    """The covariates of all rows, and after them the scores, which only rows with a weight have."""
    rows, count = _weighted_rows(sample_weight, table), table.matrix.shape[0]
    scores = pcs.scores.set_axis(np.arange(count) if rows is None else rows).reindex(range(count))
    if frame is None:
        return scores
    if taken := [name for name in scores if name in frame]:
        raise ValueError(
            f"The covariates already have {taken[0]!r}, and pcs would add its own. Leave out those covariates, or pcs."
        )
    return pd.concat([frame.reset_index(drop=True), scores], axis=1)


def prepare(
    X: MatrixLike,
    y: VectorLike,
    sample_weight: PerRow,
    covariates: Covariates,
    offset: PerRow,
    *,
    intercept: bool,
    family: Family,
    pcs: Any = 0,
    quiet: bool = False,
) -> Training:
    """``pcs`` is as for the estimators, or the components themselves."""
    table, intercept = as_labelled(X), intercept or family.is_censored  # there it stands for the baseline's level
    warn_of_unused(X, covariates, offset)
    if y is None:
        raise ValueError("The fit requires y to be passed, but the target y is None.")
    if tuple(getattr(y, "shape", ()))[1:] == (1,):
        validation.column_or_1d(np.zeros((2, 1)), warn=True)  # scikit-learn's own warning about column vectors
    response = as_response(y, family, table)
    if (transform := transform_of(y, table)) and not family.is_least_squares:
        raise ValueError(f"The {family.title} model needs the response as it is. Leave out the transform, {transform}.")
    name = getattr(y, "attrs", {}).get("long_name") or getattr(y, "name", None)
    table = replace(table, response=table.response or (name if isinstance(name, str) else None))
    if table.samples is None:  # the other inputs must then at least agree with y
        table = replace(table, samples=row_labels(y))
    weight = compact(np.ones(len(response))) if sample_weight is None else _weights(sample_weight, table)
    known = ~pd.isna(values_of(response))
    if (dropped := int((~known).sum())) and not quiet:
        logger.warning(
            "Dropped %d of %d rows, which have no response. If that is unexpected, check y.", dropped, len(known)
        )
    rows = np.flatnonzero(known & (weight > 0))
    if len(rows) < len(known):
        response, weight = response[rows], weight[rows]
    if len(rows) < 2:
        _require_rows(len(rows), 0)
    check_response(response, family)
    shift = given = None if offset is None else as_offset(offset, table, rows)
    check_offset(shift, family)
    shift_centre = 0.0
    if shift is not None and family.is_least_squares:
        encoded, shift = family.encode(response - shift, weight, intercept, table.labels), None
    else:
        encoded = family.encode(response, weight, intercept, table.labels)
    if shift is not None:
        shift_centre = float(np.median(shift)) * intercept
        shift = shift - shift_centre
    digest = response_digest(encoded.y if family.class_count else response, transform)
    del response
    _require_rows(len(rows), 0)

    coded: list[coding.Covariate] = []
    frame = None if covariates is None else coding.as_frame(covariates, table)
    if frame is not None:
        coded = coding.learn(frame, rows)  # before the components, so that bad input fails early
    if pcs := pcs if isinstance(pcs, PrincipalComponents) else components_for(pcs, table, sample_weight):
        frame = with_components(frame, pcs, table, sample_weight)
        coded += coding.learn(frame[pcs.scores.columns], rows)
    names = [term for each in coded for term in each.terms]
    _require_rows(len(rows), len(names))
    fixed = (
        np.ones((int(intercept), len(rows))) if frame is None else coding.encode_for_fit(frame, coded, intercept, rows)
    )
    del frame  # the command's is a copy
    term_centre, term_scale = coding.term_moments(fixed[int(intercept) :], intercept)
    coding.standardise(fixed, term_centre, term_scale)
    repeats, tangled = coding.repeated_terms(fixed, [""] * intercept + names)
    coding.leave_out(fixed, repeats)
    fixed = compact(fixed) if isinstance(fixed, np.ndarray) else fixed
    sample = Sample(rows, encoded.y, compact(encoded.weight / encoded.weight.max()), fixed, offset=shift).normalised()
    return Training(
        table, family, sample, intercept, encoded.classes, encoded.centre, encoded.scale,
        coded, term_centre, term_scale, dropped, tangled, repeats, digest, pcs, given, shift_centre, transform,
    )  # fmt: skip


def warn_of_unused(X: MatrixLike, covariates: Covariates, offset: PerRow) -> None:
    if covariates is None and getattr(X, "attrs", {}).get("has_covariates"):
        logger.warning("The data have covariates, but this fit has none. To use them, pass covariates=data.covariates.")
    if offset is None and getattr(X, "attrs", {}).get("has_offset"):
        logger.warning("The data have an offset, but this fit has none. To use it, pass offset=data.offset.")


def _require_rows(rows: int, terms: int) -> None:
    if rows < FEWEST_ROWS + terms:
        raise ValueError(
            f"Too few rows for the blocks: {rows} sample(s) have a response and a weight above zero, "
            f"and at least {FEWEST_ROWS + terms} are needed{f' with {terms} covariate terms' if terms else ''}."
        )


def _weights(sample_weight: PerRow, table: LabelledMatrix) -> np.ndarray:
    weight = as_numbers(sample_weight, "sample_weight", table)
    if not (weight >= 0).all():
        raise ValueError(
            f"sample_weight is negative or missing at row {np.argmin(weight >= 0)}. Use 0 to leave a row out."
        )
    if not weight.any():
        raise ValueError("sample_weight is zero in every row; at least one weight must be non-zero.")
    return weight
