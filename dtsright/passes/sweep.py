"""A pass that keeps running sums for every column, in slabs and bands that are cut to fit the budget."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

from dtsright.matrix.base import Matrix
from dtsright.matrix.spans import shifted
from dtsright.passes.engine import Engine, Pass, Results, Task
from dtsright.passes.plan import Plan
from dtsright.passes.reader import Arrays, Reader


class Sweep(Pass):
    """A reduction: a step per tile, a merge across rows, and a finish per slab of columns.

    ``column_bytes`` is the size of its state, per column.
    """

    rows: slice
    by_row: ClassVar[tuple[str, ...]] = ()  # the dataclass's fields whose last axis runs over ``rows``

    def for_rows(self, rows: slice) -> Self:
        """A copy that carries only what these rows need."""
        own = shifted(rows, self.rows.start)
        parts = {name: values[..., own] for name in self.by_row if (values := getattr(self, name)) is not None}
        return replace(self, rows=rows, **parts)  # type: ignore[type-var]

    def start(self, slab: slice) -> Any:
        raise NotImplementedError

    def add(self, state: Any, reader: Reader, rows: slice) -> None:
        raise NotImplementedError

    def merge(self, state: Any, later: Any) -> None:
        raise NotImplementedError

    def conclude(self, state: Any) -> Arrays:
        """Results for the slab. Those of all slabs are joined along their last axis."""
        raise NotImplementedError

    def extent(self, matrix: Matrix) -> tuple[slice, None]:
        return self.rows, None

    def tasks(self, engine: Engine, plan: Plan) -> list[Task]:
        whole = len(plan.bands) == 1  # then a task sees all rows of its slab, and concludes it inside the cluster
        parts = [self.for_rows(band) for band in plan.bands]
        if len(plan.slabs) > 1:  # each is then for several tasks
            parts = list(map(engine.executor.share, parts))
        return [
            Task(partial(sweep_slab, slab, whole), band, slab, (part,), small=whole)
            for slab in plan.slabs
            for band, part in zip(plan.bands, parts, strict=True)
        ]

    def finish(self, results: Results) -> Iterator[Arrays]:
        for task, state in results:
            whole = task.rows == self.rows
            while task.rows.stop < self.rows.stop:
                task, later = next(results)
                self.merge(state, later)
            yield state if whole else self.conclude(state)


def sweep_slab(slab: slice, whole: bool, reader: Reader, part: Sweep) -> Any:
    state = part.start(slab)
    for rows in reader.matrix.row_tiles(part.rows, reader.tile_bytes):
        part.add(state, reader, rows)
    return part.conclude(state) if whole else state
