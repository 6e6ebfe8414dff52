"""From cells of text to numbers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np

MISSING = frozenset(["", ".", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "#nv", "<na>"])
MISSING_LABEL = MISSING - {"none", "null"}  # which are levels of a treatment, or of a genotype
COMMON_MISSING = frozenset(["", ".", "NA"])
NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
# Forms that can only have thousands separators, by their decimal mark. A lone 1,234 or 1.234 could be either.
SPACED = r"[1-9]\d{0,2}(?:[ '\u2019\xa0\u202f\u2009]\d{3})+"
GROUPED = {
    ".": re.compile(
        rf"[-+\u2212]?(?:[1-9]\d{{0,2}}(?:(?:,\d{{2,3}})*,\d{{3}}\.\d+|(?:,\d{{2,3}})+,\d{{3}})|{SPACED}\.\d+)"
    ),
    ",": re.compile(rf"[-+\u2212]?(?:[1-9]\d{{0,2}}(?:(?:\.\d{{3}})+,\d+|(?:\.\d{{3}}){{2,}})|{SPACED},\d+)"),
    "": re.compile(rf"[-+\u2212]?{SPACED}"),
}
THOUSANDS = {mark: re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}
FEWEST_MEASURES = 5  # different ones
CODES = ("777", "888", "997", "998", "999")  # for a missing value
FORMULA = re.compile(r"\s*[=+\-@].|[\t\r]", re.DOTALL)  # as a spreadsheet would take it


def without_apostrophe(name: str) -> str:
    """Which our tables put before a name that a spreadsheet would run."""
    return name[1:] if name.startswith("'") and FORMULA.match(name, 1) else name


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    cell = cell.strip()
    return NUMBER.fullmatch(cell) is not None or _grouped(cell) is not None


def _grouped(cell: str) -> str | None:
    """The decimal mark that a number with thousands separators implies; None for any other cell."""
    return next((mark for mark, form in GROUPED.items() if form.fullmatch(cell)), None) if cell[-1:].isdigit() else None


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def shown_decimal(cells: Sequence[str]) -> str | None:
    """The decimal mark of a column of measurements. Lists of codes, such as 1,2, have it in few or alike cells."""
    present = [cell for cell in map(str.strip, cells) if not is_missing(cell)]
    for mark in ".," if all(map(NUMBER.fullmatch, present)) else ():
        marked = [cell for cell in present if mark in cell]
        is_measured = 2 * len(marked) > len(present) and len(set(marked)) > min(len(present) // 2, FEWEST_MEASURES)
        if is_measured and not in_thousands(marked, mark):
            return mark
    return None


def in_thousands(cells: Iterable[str], mark: str) -> str | None:
    """The first cell with this mark, if each of them could be a whole number with that as its separator."""
    marked = [cell for cell in map(str.strip, cells) if mark in cell and is_number(cell)]
    return marked[0] if marked and all(map(THOUSANDS[mark].fullmatch, marked)) else None


def has_doubtful_points(cells: Sequence[str], may_have_commas: bool) -> bool:
    """Whether points may separate thousands, as in 3.570 beside 812, which a decimal format would write as 812.000."""
    whole = {cell for cell in cells if len(cell) == 3 and cell.isdigit()}.difference(CODES)
    is_padded = any(cell.endswith("0") for cell in cells if "." in cell)
    return bool(whole and (may_have_commas or is_padded) and in_thousands(cells, "."))


class Numbers:
    """Parses a file's numbers, all with one decimal mark: the one given, or else the first that the file shows."""

    def __init__(self, decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
        self.decimal = decimal
        self.grouped = decimal is not None  # whether the other mark may separate thousands

    def learn(self, cells: Iterable[str], where: str) -> None:
        if self.decimal:
            return
        marked = [cell.strip() for cell in cells if ("." in cell or "," in cell) and is_number(cell)]
        if mark := next(filter(None, map(_grouped, marked)), None):
            self.decimal, self.grouped = mark, True
            return
        commas = [cell for cell in marked if "," in cell]
        if commas and len(commas) >= len(marked) / 2 and all(THOUSANDS[","].fullmatch(cell) for cell in commas):
            raise ValueError(
                f"In {where}, {commas[0]!r} could have a decimal comma or a thousands separator. "
                "Pass --decimal , for the first, or --decimal . for the second."
            )
        if marked:
            self.decimal = "," if len(commas) >= len(marked) / 2 else "."

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """``place`` names a cell, given its position, for an error."""
        joined = "\t".join(cells)
        if self.decimal is None and ("." in joined or "," in joined):
            self.learn(cells, place(0))
        quick = cells
        if self.decimal == "," and "." not in joined:
            quick = (joined := joined.replace(",", ".")).split("\t")
        usable = (self.decimal != "," or quick is not cells) and len(quick) == len(cells)
        if usable and (values := plain_numbers(quick, joined)) is not None:
            return values
        return np.array([self._one(cell.strip(), place, at) for at, cell in enumerate(cells)])

    def _one(self, cell: str, place: Callable[[int], str], at: int) -> float:
        if is_missing(cell):
            return np.nan
        if not is_number(cell):
            raise ValueError(
                f"Text where a number should be: {cell[:40]!r} in {place(at)}. "
                "Correct it, or write NA if it is missing."
            )
        other = "." if self.decimal == "," else ","
        if _grouped(cell) in ("", self.decimal or "") or (self.grouped and THOUSANDS[other].fullmatch(cell)):
            cell = re.sub(rf"[^-+\u2212\d{self.decimal or ''}]", "", cell)
        if other in cell:
            raise ValueError(
                f"{cell!r} in {place(at)} does not have the decimal mark {self.decimal!r} of the rest. "
                "Correct it, or pass --decimal."
            )
        value = float(cell.replace(",", ".").replace("\u2212", "-"))
        if np.isinf(value):
            raise ValueError(f"An infinite value, {cell!r}, in {place(at)}. Replace it with a number, or with NA.")
        return value


def plain_numbers(cells: Sequence[str], joined: str) -> np.ndarray | None:
    """The quick way. Python's float is laxer than a table should be, so anything unusual gives None."""
    if joined.isascii() and "_" not in joined and "," not in joined:
        with suppress(ValueError):
            values = np.array(["nan" if cell in COMMON_MISSING else cell for cell in cells], np.float64)
            return None if np.isinf(values).any() else values
    return None


def parse_column(
    cells: Sequence[str], decimal: str | None, where: str, places: Sequence[int], levels: bool = False
) -> np.ndarray:
    """Numbers, if most of the values are, or for ``levels`` all; otherwise labels. Missing values are NaN or None."""
    if decimal != "," and (plain := plain_numbers(cells, "\t".join(cells))) is not None:
        return plain
    present = {cell: count for cell, count in Counter(map(str.strip, cells)).items() if not is_missing(cell)}
    numbers = [cell for cell in present if is_number(cell)]
    measured = len(numbers) > 10 or any("." in cell or "," in cell for cell in numbers)  # not just codes
    if sum(present[cell] for cell in numbers) < (1 if levels else 0.5 if measured else 0.9) * sum(present.values()):
        labels = (cell.strip() for cell in cells)
        return np.array([None if label.lower() in MISSING_LABEL else label for label in labels], dtype=object)
    return Numbers(decimal).parse(list(cells), lambda at: f"{where} {places[at]}")
