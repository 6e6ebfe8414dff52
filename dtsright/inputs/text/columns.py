"""Some columns of a table, as text or as numbers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dtsright.inputs.text.cells import has_doubtful_points, in_thousands, parse_column, shown_decimal
from dtsright.inputs.text.layout import TextRows
from dtsright.inputs.text.plain import plain_columns
from dtsright.messages import logger

SHOWN_COLUMNS = 500  # that are looked at for a decimal mark


@dataclass(frozen=True)
class ColumnReader:
    path: str
    table: TextRows
    encoding: str | None
    decimal: str | None  # as the user gave it

    def cells(self, texts: Collection[int], values: Collection[int]) -> tuple[Sequence[int], dict[int, Any]]:
        """The line numbers, and the columns by position. The ``values`` may be floats already; see ``parsed``."""
        head = self.table.head
        doubtful = [at for at in values if has_doubtful_points([cells[at].strip() for _, cells in head], True)]
        texts = {*texts, *(values if "," in ({self.decimal} if self.decimal else self._marks) else doubtful)}
        if self.encoding is None and (plain := plain_columns(self.path, self.table, texts, values)):
            return plain
        lines, kept = [], {at: list[str]() for at in (0, *texts, *values)}
        for line, cells in self.table.rows:
            lines.append(line)
            for at, column in kept.items():
                column.append(cells[at].strip())
        return lines, kept

    def parsed(self, cells: Any, where: str, places: Sequence[int], levels: bool = False) -> np.ndarray:
        """Calls ``parse_column``. In a column of numbers like 3.570, the rest of the table shows what the mark is."""
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            return cells
        cells, decimal = list(cells), self.decimal
        if not (decimal or levels):
            may_have_commas = "," in self._marks or self.table.delimiter == ";"
            if len(self._marks) == 1 and (example := in_thousands(cells, "." if "," in self._marks else ",")):
                (decimal,) = self._marks
                logger.warning(
                    "In %s %d and after, numbers like %r are read as whole ones, as the table's decimal mark is %r. "
                    "If they are not, use one mark throughout.", where, places[0], example, decimal,
                )  # fmt: skip
            elif self._marks != {"."} and has_doubtful_points(cells, may_have_commas):
                raise ValueError(
                    f"In {where} {places[0]} and after, {in_thousands(cells, '.')!r} could have a decimal point or a "
                    "thousands separator. Pass --decimal . for the first, or --decimal , for the second."
                )
        return parse_column(cells, decimal, where, places, levels)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the first rows show."""
        columns = zip(*(cells[:SHOWN_COLUMNS] for _, cells in self.table.head), strict=True)
        return set(filter(None, map(shown_decimal, columns)))
