"""From cells of text to numbers."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

MISSING = frozenset(["", ".", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "#nv", "<na>"])
MISSING_LABEL = MISSING - {"none", "null"}  # which are levels of a treatment, or of a genotype
COMMON_MISSING = frozenset(["", ".", "NA"])
NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell.strip()) is not None


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


class Numbers:
    """Parses a file's numbers, all with one decimal mark: the one given, or else the first that the file shows."""

    def __init__(self, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
        self.decimal = decimal

    def learn(self, cells: Iterable[str], where: str) -> None:
        if self.decimal:
            return
        marked = [cell.strip() for cell in cells if ("." in cell or "," in cell) and is_number(cell)]
        commas = [cell for cell in marked if "," in cell]
        if commas and len(commas) >= len(marked) / 2 and all(THOUSANDS.fullmatch(cell) for cell in commas):
            raise ValueError(
                f"In {where}, {commas[0]!r} could have a decimal comma or a thousands separator. "
                "Pass --decimal , for the first, or save the file without separators."
            )
        if marked:
            self.decimal = "," if len(commas) >= len(marked) / 2 else "."

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """``place`` names a cell, given its position, for an error."""
        joined = "\t".join(cells)
        if self.decimal is None and ("." in joined or "," in joined):
            self.learn(cells, place(0))
        # Python's float is laxer than a table should be, so anything unusual takes the slow path.
        if joined.isascii() and "_" not in joined and ("." if self.decimal == "," else ",") not in joined:
            quick = joined.replace(",", ".").split("\t") if self.decimal == "," else cells
            try:
                values = np.array(["nan" if cell in COMMON_MISSING else cell for cell in quick], np.float64)
                if len(values) == len(cells) and not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        return np.array([self._one(cell.strip(), place, at) for at, cell in enumerate(cells)])

    def _one(self, cell: str, place: Callable[[int], str], at: int) -> float:
        if is_missing(cell):
            return np.nan
        if not is_number(cell):
            raise ValueError(
                f"Text where a number should be: {cell[:40]!r} in {place(at)}. "
                "Correct it, or write NA if it is missing."
            )
        if ("." if self.decimal == "," else ",") in cell:
            raise ValueError(
                f"{cell!r} in {place(at)} does not have the decimal mark {self.decimal!r} of the rest. "
                "Correct it, or pass --decimal."
            )
        value = float(cell.replace(",", ".").replace("\u2212", "-"))
        if np.isinf(value):
            raise ValueError(f"An infinite value, {cell!r}, in {place(at)}. Replace it with a number, or with NA.")
        return value


def parse_column(cells: Sequence[str], decimal: str | None, where: str, places: Sequence[int]) -> np.ndarray:
    """Numbers, if most of the values are; otherwise labels. Missing values are NaN or None."""
    present = [cell.strip() for cell in cells if not is_missing(cell)]
    numbers = [cell for cell in present if is_number(cell)]
    measured = len(set(numbers)) > 10 or any("." in cell or "," in cell for cell in numbers)  # not just codes
    if len(numbers) < (0.5 if measured else 0.9) * len(present):
        labels = (cell.strip() for cell in cells)
        return np.array([None if label.lower() in MISSING_LABEL else label for label in labels], dtype=object)
    return Numbers(decimal).parse(list(cells), lambda at: f"{where} {places[at]}")
