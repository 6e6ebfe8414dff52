"""What a fit can ask of its workspace. A fit is a generator, which yields these and is sent the answers."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from dtsright.fitting.polygenic.slabs import Visitor


@dataclass(frozen=True)
class Rank:
    """Answered by a ``Ranking`` for each residual vector."""

    rows: np.ndarray
    residuals: np.ndarray  # (vectors, rows)
    count: int
    by_deviation: bool = False  # see Scores
    clear: float = np.inf  # columns with a higher score are all given, even beyond the count


@dataclass(frozen=True)
class Ranking:
    columns: np.ndarray  # best first
    scores: np.ndarray
    inflated: np.ndarray  # columns whose scores a few wild cells may have masked, the likeliest first

    def without(self, columns: np.ndarray) -> "Ranking":
        others = ~np.isin(self.columns, columns)
        return Ranking(self.columns[others], self.scores[others], self.inflated[~np.isin(self.inflated, columns)])


@dataclass(frozen=True)
class Fetch:
    """Answered by those of the columns that are not constant and do not repeat an earlier one, sorted."""

    columns: np.ndarray


@dataclass(frozen=True)
class Hold:
    """Brings columns into the working set as they are. Nothing answers it."""

    columns: np.ndarray


@dataclass(frozen=True)
class Visit:
    """Answered by the merged result of a pass over every window."""

    visitor: "Visitor"


Need = Rank | Fetch | Hold | Visit
Result = TypeVar("Result")
Search = Generator[Need, Any, Result]
