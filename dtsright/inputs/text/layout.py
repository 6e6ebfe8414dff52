"""From lines to a header and rows of cells: the delimiter, titles, blank rows and R's short header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, takewhile

from dtsright.inputs.text.cells import is_missing, is_number, is_text
from dtsright.inputs.text.lines import read_lines
from dtsright.messages import logger

MOST_COLUMNS = 5_000_000
DELIMITERS = ("\t", ";", ",", "|", " ")  # a semicolon outranks the commas that may be decimal marks beside it
HEAD_ROWS = 60
HEAD_CELLS = 500_000
MOST_COMMENTS = 1000  # lines above a header
ID_NAME = re.compile(
    r"#?(|f?i?id|ids|index|name|unnamed: 0|eid|barcode|.+[ _.]e?id"
    r"|(sample|subject|patient|individual|cell|cell.?line|participant|person|donor|animal|mouse)s?(.?(id|name))?)",
    re.IGNORECASE,
)

TOTAL = re.compile(r"(grand |sub.?)?(totals?|sum|summe|gesamt|mean|average|median)\s*:?", re.IGNORECASE)
UNIT = re.compile(
    r"[(\[].*[)\]]|units?|[-%°].?|\w+(/[\w^²]+)+|[fpnuµμmcdk]?(g|l|m|mol|s|hz|pa|cal)[23²³]?|mmhg|bp|kb|bpm|iu|u|ppm|au|h|min|d"
    r"|(hour|day|week|month|year|yr|count|piece|point)s?|pcs|eur|usd|log2?.?(tpm|cpm|fc)|tpm|cpm|fpkm|rpkm|score|ratio|z",
    re.IGNORECASE,
)

Row = tuple[int, list[str]]  # line number and cells


@dataclass(frozen=True)
class TextRows:
    header: list[str] | None
    head: list[Row]  # the first rows, to look at
    rows: Iterator[Row]  # all rows, the first too, each as long as the header
    delimiter: str | None = None  # of the text file that they are the cells of


def is_id_name(name: str) -> bool:
    return ID_NAME.fullmatch(name) is not None


def is_comment(line: str) -> bool:
    """A spreadsheet may have quoted it."""
    return line.startswith(("#", '"#'))


def read_table(path: str, encoding: str | None, ragged: bool = False) -> TextRows:
    """If it may be ``ragged``, a short row has left out its last cells, which are empty."""
    delimiter = _delimiter(path, encoding, skip := _comments_above_header(path, encoding))
    rows = read_rows(path, encoding, delimiter, skip)
    return replace(tabulate(_padded(rows) if ragged else rows, path), delimiter=delimiter)


def read_rows(path: str, encoding: str | None, delimiter: str | None = None, skip: int = 0) -> Iterator[Row]:
    """The rows that are not blank. A space as the delimiter stands for any white space."""
    lines = chain([""] * skip, islice(read_lines(path, encoding), skip, None))
    return _split(lines, delimiter or _delimiter(path, encoding, skip), path)


def _comments_above_header(path: str, encoding: str | None) -> int:
    """How many lines those take. Without a header below them, the last may be one, as PLINK's #FID is."""
    lines = islice(read_lines(path, encoding, quiet=True), MOST_COMMENTS)
    above = list(takewhile(lambda line: is_comment(line) or not line.strip(' \t\n,;"'), lines))
    if not (comments := list(filter(is_comment, above))):
        return 0
    delimiter = _delimiter(path, encoding, len(above))
    below = islice(read_lines(path, encoding, quiet=True), len(above), len(above) + 6)
    names, *rows = [cells for _, cells in _split(below, delimiter, path)] or [[]]
    if any(map(is_number, names)) or _is_units(comments[-1].split(delimiter.strip(" ") or None), names, len(names)):
        return 0
    columns = zip(names, zip(*rows, strict=False), strict=False)
    return len(above) * any(is_text(name) and all(map(is_number, cells)) for name, cells in columns)


def _padded(rows: Iterable[Row]) -> Iterator[Row]:
    width = 0
    for number, cells in rows:
        if not (cells[0].startswith("#") and len(cells) != width):
            width = max(width, len(cells))
            cells += [""] * (width - len(cells))
        yield number, cells


def _delimiter(path: str, encoding: str | None, skip: int) -> str:
    sample, size = [], 0
    for line in islice(read_lines(path, encoding, quiet=True), skip, None):
        if line.strip() and not line.startswith("##"):
            sample.append(line)
            size += len(line)
        if len(sample) == HEAD_ROWS or (size > 2**22 and len(sample) > 4) or size > 2**26:
            break
    bare = [re.sub(r'"[^"]*"', "x", line) if '"' in line else line for line in sample]
    unquoted = bare[len(bare) // 3 :]
    common = [mark for mark in DELIMITERS[:-1] if sum(mark in line for line in unquoted) > 0.7 * len(unquoted)]
    first = next(iter(common), " ")
    # A column of lists, such as I10;E11, has its own mark in most rows, but not equally often, and not in the header.
    if first in (" ", "\t") or _splits_evenly([bare[0], *unquoted], first):
        return first
    rival = next((mark for mark in (*common, " ") if _splits_evenly(bare, mark)), first)
    return first if first in bare[0] else rival


def _splits_evenly(lines: list[str], delimiter: str) -> bool:
    widths = {len(line.split(None if delimiter == " " else delimiter)) for line in lines}
    return len(widths) == 1 and widths != {1}


def _split(lines: Iterable[str], delimiter: str, path: str) -> Iterator[Row]:
    def checked(number: int, line: str) -> str:
        if delimiter == " ":
            line = line.strip().replace("\t", " ").replace("\xa0", " ")
        if len(line) > MOST_COLUMNS and line.count(delimiter) >= MOST_COLUMNS:
            raise ValueError(
                f"Line {number} of {path} has more than the limit of {MOST_COLUMNS:,} columns. "
                "Save the table with the longer axis in rows, or as Zarr."
            )
        return line

    reader = csv.reader(map(checked, range(1, 2**62), lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} of {path} cannot be split ({error}). Look for an unclosed quote before it."
        ) from None


def tabulate(rows: Iterator[Row], path: str) -> TextRows:
    head: list[Row] = []
    for row in islice(rows, HEAD_ROWS):
        head.append(row)
        if len(head) > 5 and len(head) * len(row[1]) > HEAD_CELLS:
            break
    if not head:
        raise ValueError(f"{path} is empty.")
    width = Counter(len(cells) for _, cells in head[len(head) // 3 :]).most_common(1)[0][0]
    while len(head) > 1 and _is_title(head, width):
        if _is_units(head[0][1], head[1][1], width):
            logger.warning(
                "Line %d of %s is taken as a row of units, and skipped. If it is data, correct it.",
                head.pop(1)[0],
                path,
            )
            continue
        number, cells = head.pop(0)
        if len(cells) == width > 1 and all(cell.strip() for cell in cells[1:]) and not cells[0].startswith("#"):
            logger.warning(
                "Line %d of %s is taken as a title, as the next line holds text too. "
                "If it is the header, remove that next line.",
                number, path,
            )  # fmt: skip
    names = [cell.strip() for cell in head[0][1]]
    is_header = _is_header(names, head[1:], width) if head[1:] else not (is_text(names[0]) and is_number(names[-1]))
    header = names if is_header else None
    body = head[1:] if header else head
    if not body:
        raise ValueError(f"{path} has a header but no rows of data.")
    # Spreadsheets leave empty columns at the right, and some programs end each row with a delimiter.
    used = width
    while used > 1 and not any(cell.strip() for _, cells in head for cell in cells[used - 1 : used]):
        used -= 1
    if header and len(header) == used - 1:
        header = ["", *header]  # R leaves out the name of its row names
    elif header and (len(header) < used or any(header[used:])):
        raise ValueError(
            f"The header of {path} (line {head[0][0]}) has {len(header)} fields, but its rows have {used}."
        )
    if not (body := list(checked_rows(body, used, path))):
        raise ValueError(f"{path} has no rows of data, only comments.")
    every = _without_totals(chain(body, checked_rows(rows, used, path)), path)
    shown = [row for row in body if not TOTAL.fullmatch(row[1][0].strip())] or body
    return TextRows(header and header[:used], shown, every)


def _without_totals(rows: Iterable[Row], path: str) -> Iterator[Row]:
    """A spreadsheet's last rows may sum up the others. Anywhere else, such a name is just a name."""
    held: list[Row] = []
    count = 0
    for row in rows:
        if TOTAL.fullmatch(row[1][0].strip() or "".join(row[1][1:2]).strip()) and count > 1:
            held.append(row)
            continue
        yield from (*held, row)
        held, count = [], count + 1
    for number, cells in held:
        logger.warning(
            "Line %d of %s, %r, is taken as a row of totals, and skipped. If it is data, rename it.",
            number,
            path,
            cells[0] or cells[1],
        )


def _is_units(names: list[str], following: list[str], width: int) -> bool:
    if len(following) != width or len(names) not in (width, width - 1) or not all(name.strip() for name in names[1:]):
        return False
    cells = [cell.strip() for cell in following[1:] if cell.strip()]
    units = sum(UNIT.fullmatch(cell) is not None for cell in cells)
    # Names of columns do not repeat, and are not left blank.
    unlike_names = len(set(cells)) < width - 1 or not is_id_name(following[0].strip() or "?")
    return 2 * units >= len(cells) > 0 and unlike_names and not any(map(is_number, cells))


def checked_rows(rows: Iterable[Row], width: int, path: str) -> Iterator[Row]:
    for number, cells in rows:
        if len(cells) != width:
            if cells[0].startswith("#") and len(cells) < width:
                continue
            if len(cells) < width or any(cell.strip() for cell in cells[width:]):
                cause = "Is the file truncated?" if len(cells) < width else "Is there a stray delimiter?"
                raise ValueError(f"Line {number} of {path} has {len(cells)} fields where {width} are expected. {cause}")
            cells = cells[:width]
        yield number, cells


def _is_title(head: list[Row], width: int) -> bool:
    cells, following = head[0][1], head[1][1]
    filled = sum(bool(cell.strip()) for cell in cells)
    if cells[0].startswith("##") or (cells[0].startswith("#") and len(cells) != width):
        return True
    if any(map(is_number, cells[1:])) and len(cells) == width:
        return False
    if filled == 1 and cells[0].strip() and (width > 2 or len(cells) == 2):
        return True
    # A longer title gives itself away when the real header, or another title, comes next.
    below = [cells for _, cells in head[2:] if len(cells) == width][-5:]
    numeric = [at for at in range(max(width - 200, 0), width) if below and all(is_number(cells[at]) for cells in below)]
    if len(following) not in (width, width - 1):
        return len(cells) not in (width, width - 1)
    if numeric and _is_units(cells, following, width) and not any(is_number(following[at]) for at in numeric):
        return True
    return bool(numeric) and all(at - width >= -len(following) and is_text(following[at - width]) for at in numeric)


def _is_header(names: list[str], body: list[Row], width: int) -> bool:
    if len(names) != width:
        return True
    columns = list(zip(*(cells[:200] for _, cells in body if len(cells) == width), strict=True))
    if any(
        is_text(name) and not all(is_text(cell) or is_missing(cell) for cell in column)
        for name, column in zip(names, columns, strict=False)
    ):
        return True
    if is_id_name(names[0]) or (
        width > 1
        and all(map(is_text, names))
        and not any(name in column for name, column in zip(names, columns, strict=False))
    ):
        return bool(names[0]) or width > 1
    # Numbered columns, or numeric sample ids, above values that look nothing like them.
    rest = names[1:]
    distinct_integers = len(rest) > 2 and all(name.isdigit() for name in rest) and len(set(rest)) == len(rest)
    return distinct_integers and not all(
        all(cell.strip().isdigit() for cell in cells[1:]) and len(set(cells[1:])) > len(rest) // 2
        for _, cells in body[:5]
    )
