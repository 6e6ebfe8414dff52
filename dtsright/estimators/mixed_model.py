"""What the association tests learn from the whole genome: ancestry, relatives, and each response's polygenic fit."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dtsright.estimators.response_warnings import ResponseWarnings
from dtsright.execute.process import release_memory
from dtsright.fitting.association.background import backgrounds
from dtsright.fitting.association.exact import MOST_ROWS, MOST_VARIANTS, Kinship
from dtsright.fitting.association.relatives import find_relatives
from dtsright.fitting.association.response import UNKNOWN, Tester, with_new_terms
from dtsright.fitting.components.structure import sketch
from dtsright.fitting.many import ResponseFit, group_size, run_all
from dtsright.fitting.validation import POLYGENIC, fit_one
from dtsright.inputs.variants.layout import Layout, has_chromosomes
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.views import part_of
from dtsright.messages import warn
from dtsright.models.associations import Findings
from dtsright.passes.engine import Engine, FitRecord
from dtsright.stats.sample import spaced_index

EXACT_BYTES = 8  # that a response of the exact model holds for each pair of rows


class MixedModel:
    def __init__(self, engine: Engine, chromosomes: np.ndarray) -> None:
        """The engine has the autosomes, and ``chromosomes`` numbers those of its columns."""
        self.engine, self.chromosomes = engine, chromosomes
        self.relatives, self.kinship = find_relatives(engine), None
        release_memory()
        if not self.relatives:
            warn(
                "There are too few common variants to find relatives and ancestry, so the tests make no allowance for "
                "them. If these are a part of a genome, name the whole with --model-source (model_X=)."
            )
        if not (self.relatives and self.relatives.are_everywhere):
            return
        if (height := engine.matrix.shape[0]) <= MOST_ROWS:
            columns = spaced_index(len(chromosomes), MOST_VARIANTS)
            self.kinship = Kinship(sketch(engine, np.arange(height), columns), chromosomes[columns])
        else:
            warn(
                f"Nearly everyone here has several close relatives, and {height:,} samples are too many for the exact "
                f"mixed model, which takes {MOST_ROWS:,}. The p-values may be too small: check the inflation factor, "
                "or test parts of the cohort with --keep."
            )

    def at_once(self, most: int) -> int:
        """How many responses can share their passes."""
        if not self.kinship:
            return min(most, group_size(self.engine, 1, sampled=True))
        room = min(self.engine.budget, self.engine.local_budget) // 2
        return int(np.clip(room // (EXACT_BYTES * self.engine.matrix.shape[0] ** 2), 1, most))

    def equip(
        self, testers: dict[Any, Tester], findings: dict[Any, Findings], said: ResponseWarnings
    ) -> list[tuple[Any, ValueError]]:
        """Gives each tester its part of the model. Returns the responses that could not be fitted."""
        for name, tester in testers.items():
            findings[name].method = "the exact mixed model" if self.kinship else "a mixed model"
            if self.relatives:
                findings[name].relatives = self.relatives.pairs_among(tester.sample.rows)
                tester.kinship, tester.relatives, terms = self.kinship, self.relatives, len(tester.sample.fixed)
                if not self.kinship:
                    tester.sample = with_new_terms(tester.sample, self.relatives.ancestry)
                    findings[name].ancestry = len(tester.sample.fixed) - terms
        return [] if self.kinship else list(self._fit(testers, said))

    def _fit(self, testers: dict[Any, Tester], said: ResponseWarnings) -> Iterator[tuple[Any, ValueError]]:
        fits, jobs = (
            {},
            {
                name: ResponseFit(each.sample, True, partial(fit_one, each.settings, POLYGENIC))
                for name, each in testers.items()
            },
        )
        for name, fit in run_all(self.engine, jobs, len(jobs)):
            if isinstance(fit, ValueError):
                yield name, fit
                continue
            fits[name] = testers[name].sample, fit
            if fit.unsettled:
                with said.about(name):
                    warn("The polygenic fit did not converge, which may cost power. Compare with --no-mixed.")
        if not fits:
            return
        for name, each in zip(fits, backgrounds(self.engine, self.chromosomes, [*fits.values()]), strict=True):
            testers[name].background = each


def mixed_model(stack: ExitStack, model: LabelledMatrix, layout: Layout, record: FitRecord) -> MixedModel | None:
    """None without two autosomes. Its engine lasts as long as the ``stack``."""
    if len(np.unique(layout.of_fitted)) < 2:
        if has_chromosomes(model):
            warn(
                "The mixed model needs variants on two autosomes, so this is a plain test, with no allowance for "
                "relatives. Name the whole genome with --model-source (model_X=), or pass --no-mixed (mixed=False)."
            )
        return None
    if unknown := np.count_nonzero(layout.of_tested == UNKNOWN):
        warn(
            f"{unknown:,} variants are on no chromosome that the mixed model knows, so they are tested without its "
            "polygenic fit, and with less power. If both sources have chromosomes, give them the same names."
        )
    matrix = part_of(model.matrix, None, layout.fitted if len(layout.fitted) < model.matrix.shape[1] else None)
    return MixedModel(stack.enter_context(Engine(matrix, replace(record, folder="model"))), layout.of_fitted)
