"""A test of every variant."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from dtsright.arguments import Covariates, DaskClient, MatrixLike, PerRow, Seed, Size
from dtsright.estimators.components import checked_count
from dtsright.estimators.mixed_model import MixedModel, mixed_model
from dtsright.estimators.response_warnings import ResponseWarnings, warn_of_faults
from dtsright.estimators.training import Training, components_for, prepare, structure_of, warn_of_unused
from dtsright.families import family_for, family_named
from dtsright.families.base import Family
from dtsright.files import StrPath, check_output
from dtsright.fitting.association.response import Tester
from dtsright.fitting.association.scan import Scan
from dtsright.fitting.outliers import coded_rows
from dtsright.fitting.settings import Descent, Settings
from dtsright.inputs.arrays.checks import MISSING_CODES, warn_of_codes
from dtsright.inputs.arrays.matrices import as_labelled
from dtsright.inputs.arrays.responses import as_response, by_name, has_times
from dtsright.inputs.sources import with_samples_of
from dtsright.inputs.variants.layout import Layout, has_chromosomes, layout_of
from dtsright.matrix.base import Matrix
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.messages import warn
from dtsright.models.association_files import write_tests
from dtsright.models.associations import Findings, results_table, threshold
from dtsright.models.covariates import as_frame
from dtsright.passes.checkpoint import digest
from dtsright.passes.context import current, running
from dtsright.passes.engine import Engine, FitRecord
from dtsright.passes.reader import Arrays, joined
from dtsright.passes.windows import WINDOW_COLUMNS
from dtsright.stats.checks import positive_number, seed_of

RUN_ROWS, RUN_CELLS = 2**17, 2**35  # of the table that is held at a time; and of X between two checkpoints
STATE_SHARE = 0.4  # of the budget, for the responses that share a pass
ROW_BYTES, TERM_BYTES = 250, 20  # that a response holds for each row; and for each of its covariates


def associate(
    X: MatrixLike,
    y: Any,
    covariates: Covariates = None,
    *,
    loss: str = "auto",
    pcs: int | str = 0,
    mixed: bool = True,
    model_X: "MatrixLike | None" = None,
    offset: PerRow = None,
    min_mac: float = 5,
    out: StrPath | None = None,
    random_state: Seed = 0,
    client: DaskClient = None,
    memory_budget: Size = None,
    checkpoint: StrPath | None = None,
) -> pd.DataFrame | None:
    """Test every column of X for association with y, as in a GWAS.

    Parameters
    ----------
    X : (samples, features), as for the estimators. A missing value stands at its column's mean.
    y : numbers, two classes, counts, or times with events; or a table or a dict of many, which share their passes
    covariates, pcs, offset : as for the estimators
    loss : "squared", "logistic", "poisson" or "cox". "auto" is logistic for text or two values, and Cox for times.
    mixed : whether to allow for ancestry, for relatives, and for the other chromosomes' effects, which adds power.
        Without chromosomes the test is plain in any case.
    model_X : the variants from which the mixed model and ``pcs`` are made, if not X's. Samples are matched by id.
    min_mac : a variant with fewer copies of its rarer allele is not tested
    out : a file to which the rows go as they come, instead of being returned: TSV, or CSV by its name, gzipped or not
    random_state : seeds the polygenic fit
    client, memory_budget, checkpoint : as for the estimators

    Returns
    -------
    A row for each column of X, in order: feature, chromosome, position, effect_allele, other_allele, frequency,
    samples, beta, std_error, p_value and neg_log10_p. The last four are NaN where a column is not tested. ``beta`` is
    in the units of y, or is a log odds, rate or hazard ratio. Many responses add the column ``response``. ``attrs`` has
    the method, the inflation factor, and the numbers of samples, cases and pairs of relatives; for many, by response.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.binomial(2, 0.3, (2000, 500))
    >>> table = associate(X, 0.5 * X[:, 7] + rng.standard_t(1.5, 2000))
    >>> table.loc[table["p_value"] < 5e-8, "feature"].tolist()
    ['x7']
    """
    if out is not None:
        check_output(out, force=True)
    warn_of_unused(X, covariates, offset)
    table, model = as_labelled(X), None if model_X is None else as_labelled(model_X)
    study = Association(table, _responses(y, loss), covariates, offset, pcs, mixed, model, min_mac, random_state)
    with running(client, memory_budget, checkpoint):
        if out is not None:
            write_tests(study.tables(), out)
            return None
        found = pd.concat([*study.tables()], ignore_index=True)
    facts = {name: each.facts() for name, each in study.findings.items()}
    found.attrs = facts.get(None, facts)
    return found


def _responses(y: Any, loss: str) -> dict[Any, tuple[Any, Family]]:
    """Each with its family. A lone one has the name None."""
    if isinstance(y, tuple) and len(y) in (2, 3) and np.ndim(y) == 2:
        raise ValueError(
            'y is a tuple of arrays. Pass times as {"time": ..., "event": ...}, and responses by name too.'
        )
    is_named = isinstance(y, Mapping) and not has_times(y)
    if not is_named and (has_times(y) or (loss != "auto" and family_named(loss).is_censored)):
        return {None: (y, family_named("cox" if loss == "auto" else loss))}
    if not is_named and (np.ndim(y) < 2 or (isinstance(y, np.ndarray) and y.shape[1] == 1)):
        return {None: (y, family_for(y, loss))}
    return {name: (own, family_for(own, loss)) for name, own in by_name(y).items()}


@dataclass
class Association:
    """The arguments are those of ``associate``. ``findings`` fill as the tables are taken."""

    table: LabelledMatrix
    responses: dict[Any, tuple[Any, Family]]
    covariates: Covariates
    offset: PerRow
    pcs: int | str
    mixed: bool
    model: LabelledMatrix | None
    min_mac: float
    random_state: Seed
    findings: dict[Any, Findings] = field(default_factory=dict)
    components: list[str] = field(default_factory=list)  # the names of the ``pcs``
    faults: dict[Any, str] = field(default_factory=dict)
    said: ResponseWarnings = field(default_factory=ResponseWarnings)

    def tables(self) -> Iterator[pd.DataFrame]:
        """The table, a run of columns at a time. Responses that do not fit the budget together take turns."""
        table, seed = self.table, seed_of(self.random_state)
        model = self._model_source()
        layout, record = layout_of(table, model), self._record(model.matrix, seed)
        frame = None if self.covariates is None else as_frame(self.covariates, table)
        terms = 0 if frame is None else frame.shape[1]
        frame = self.covariates if callable(self.covariates) else frame  # the command's are then not held meanwhile
        with ExitStack() as stack:
            pcs = components_for(self.pcs, model, None)
            self.components = list(pcs.scores.columns) if pcs else []
            engine = stack.enter_context(Engine(table.matrix, record, once=True))
            mixed = mixed_model(stack, model, layout, record) if self.mixed else None
            prepared = self._prepared(frame, pcs, None if mixed else structure_of(engine, table))
            terms += len(self.components)
            room = STATE_SHARE * min(engine.budget, engine.local_budget)
            at_once = max(int(room // (table.matrix.shape[0] * (ROW_BYTES + TERM_BYTES * terms))), 1)
            while group := dict(islice(prepared, mixed.at_once(at_once) if mixed else at_once)):
                yield from self._tested(engine, layout, group, self._testers(group, mixed, seed))
        self.said.give()
        warn_of_faults(self.faults)
        if not self.findings:
            raise ValueError(f"No response could be tested. {next(iter(self.faults.values()))}")

    def _model_source(self) -> LabelledMatrix:
        checked_count("pcs", self.pcs, 0)
        self.min_mac = positive_number("min_mac, unless 0,", self.min_mac) if self.min_mac != 0 else 0
        if self.model is None:
            return self.table
        if not (self.mixed or self.pcs):
            raise ValueError("A plain test has no use for the model's variants. Leave out model_X (--model-source).")
        if self.mixed and not (has_chromosomes(self.table) and has_chromosomes(self.model)):
            raise ValueError(
                "The mixed model leaves out each variant's own chromosome, so both X and model_X need chromosomes. "
                "Open them from PLINK, BGEN or VCF, or leave out model_X (--model-source)."
            )
        return with_samples_of(self.table, self.model, "model_X (--model-source)")

    def _record(self, model: Matrix, seed: int) -> FitRecord:
        """Each pass of tests is filed under its responses' own data, so they may differ between runs."""
        settings = {"fit": "associate", "mixed": bool(self.mixed), "min_mac": self.min_mac, "random_state": seed}
        is_other = self.model is not None and current().checkpoint is not None
        return FitRecord(settings, {"model_X": np.array(digest(model.identity(), *model.orders()) if is_other else "")})

    def _prepared(self, frame: pd.DataFrame | None, pcs: Any, structure: Any) -> Iterator[tuple[Any, Training]]:
        for name, (y, family) in self.responses.items():
            table = self.table if name is None else replace(self.table, response=name)
            try:
                with self.said.about(name):
                    given = table, y, _uncoded(y, family, table), frame, self.offset
                    training = prepare(*given, intercept=True, family=family, pcs=pcs or 0, quiet=name is not None)
                    training.check_signal()
                    if structure:
                        training.warn_of_structure(structure, self.pcs == "auto")
            except ValueError as error:
                self._fail(name, error)
            else:
                yield name, training

    def _testers(self, group: dict[Any, Training], mixed: MixedModel | None, seed: int) -> dict[Any, Tester]:
        height, bases, testers = self.table.matrix.shape[0], dict[str, Any](), {}
        for name, training in group.items():
            settings = Settings(training.family, Descent(None), drop_spoiled=False, seed=seed, for_tests=True)
            testers[name] = Tester(training.sample, settings, height, bases)
            strata = training.family.strata(training.sample.y)
            labels = [] if training.classes is None else training.classes.tolist()
            limit = threshold(self._are_variants, self.table.matrix.shape[1])
            cases = None if strata is None else int(strata.sum())
            self.findings[name] = Findings(
                training.family, len(training.sample.rows), cases, labels, limit, training.transform
            )
        for name, error in mixed.equip(testers, self.findings, self.said) if mixed else ():
            del testers[name], self.findings[name]
            self._fail(name, error)
        return testers

    def _tested(
        self, engine: Engine, layout: Layout, group: dict[Any, Training], testers: dict[Any, Tester]
    ) -> Iterator[pd.DataFrame]:
        names, units = list(testers), np.array([[group[name].y_scale] for name in testers])
        width = max(min(RUN_ROWS // max(len(names), 1), RUN_CELLS // engine.matrix.shape[0]), WINDOW_COLUMNS)
        sent = WeakKeyDictionary[Any, Any]()
        for run, chromosomes in layout.runs(width) if testers else ():
            found: Arrays = {}
            for chromosome in chromosomes:
                single = layout.haploid.get(chromosome)
                males = single.rows if single and not single.rows.all() else None
                nulls = [each.null(chromosome, males) for each in testers.values()]
                haploid = single and replace(single, columns=single.columns[run])
                key = chromosome, *(each.key for each in testers.values() if current().checkpoint is not None)
                scan = Scan(self._stage(run), run, key, nulls, self.min_mac, self._are_variants, haploid, sent)
                its, is_own = joined(engine.run(scan)), layout.of_tested[run] == chromosome
                found = {name: np.where(is_own, values, found.get(name, values)) for name, values in its.items()}
            rows = results_table(self.table, run, names, found | {"error": found["error"] * units})
            for number, name in enumerate(names):
                self.findings[name].is_ranked = nulls[number].is_ranked
                self.findings[name].add(rows.iloc[number :: len(names)], run)
            yield rows

    @property
    def _are_variants(self) -> bool:
        return self.table.features is not None and "effect_allele" in self.table.features

    def _stage(self, run: slice) -> str:
        features = self.table.features
        if features is None or "chromosome" not in features or features["chromosome"].iloc[run].nunique() > 1:
            return "Testing the features"
        return f"Testing chromosome {features['chromosome'].iloc[run.start]}"

    def _fail(self, name: Any, error: ValueError) -> None:
        if name is None:
            raise error
        self.faults[name] = str(error)


def _uncoded(y: Any, family: Family, table: LabelledMatrix) -> np.ndarray | None:
    """Weights that leave out the rows with a code such as -999, which would pass for skew."""
    if not family.is_least_squares or y is None:
        return None
    values = as_response(y, family, table)
    known, coded = ~np.isnan(values), np.zeros(len(values), bool)
    if known.any() and np.ptp(values[known]):
        coded[known] = coded_rows(values[known], MISSING_CODES)
        warn_of_codes(values[known & ~coded])
    if not coded.any():
        return None
    codes = ", ".join(f"{code:g}" for code in np.unique(values[coded]))
    if len(np.unique(values[known & ~coded])) == 2:
        raise ValueError(
            f"The response is {codes} in {coded.sum()} rows, and otherwise has two classes. Write NA there."
        )
    warn(f"{coded.sum()} rows are left out, as their response of {codes} looks like a code for a missing value.")
    return ~coded
