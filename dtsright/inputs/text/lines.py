"""From bytes to lines of text: compression, encoding and line ends."""

import codecs
import gzip
import io
import os
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dtsright.messages import logger
from dtsright.progress import Progress, report
from dtsright.remote import on_disk

LONGEST_LINE = 2**27  # characters
ZSTD = b"\x28\xb5\x2f\xfd"
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: str, encoding: str | None, quiet: bool = False) -> Iterator[str]:
    with open(on_disk(path), "rb") as stored:
        size, done = max(os.fstat(stored.fileno()).st_size, 1), 0
        content: Any = gzip.GzipFile(fileobj=stored) if stored.peek(2).startswith(b"\x1f\x8b") else stored
        if stored.peek(4).startswith(ZSTD):
            content = io.BufferedReader(io.BytesIO(_from_zstd(stored.read(), path)))
        number, warned = 0, quiet
        try:
            chosen = _encoding(content.peek(4096)[:4096], encoding, path)
            text = io.TextIOWrapper(content, chosen or "utf-8", "strict" if chosen else "surrogateescape")
            while line := text.readline(LONGEST_LINE + 1):
                number += 1
                if len(line) > LONGEST_LINE:
                    raise ValueError(
                        f"Line {number} of {path} is longer than the limit of {LONGEST_LINE:,} characters. "
                        "If this is a table, save it with the longer axis in rows, or as Zarr."
                    )
                if not (chosen or line.isascii() or _is_unicode(line)):
                    line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
                    if not warned:
                        logger.warning(
                            "Line %d of %s is not UTF-8; reading it as Windows-1252. "
                            "If names look wrong, pass --encoding.",
                            number,
                            path,
                        )
                    warned = True
                if not quiet and (number % 1024 == 0 or len(line) > 2**16) and 200 * stored.tell() // size > done:
                    done = 200 * stored.tell() // size
                    report(Progress(f"Reading {os.path.basename(path)}", 0, done, 200))
                yield line if line.isascii() else unicodedata.normalize("NFC", line)  # an accent has two spellings
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is truncated or damaged after line {number} ({error}). Copy it again.") from None
        except UnicodeError as error:
            raise ValueError(
                f"{path} is truncated, or is not in the expected encoding, after line {number} ({error}). "
                "Check it, or pass --encoding."
            ) from None


def _from_zstd(content: bytes, path: str) -> bytes:
    from numcodecs import Zstd

    try:
        return bytes(Zstd().decode(content))
    except RuntimeError as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from None


def read_utf8(path: str, encoding: str | None) -> bytes:
    """A whole file, for a parser that is quicker than a line at a time."""
    content = Path(on_disk(path)).read_bytes()
    if content.startswith(ZSTD):
        return _from_zstd(content, path)
    if encoding is None and content.isascii() and b"\0" not in content:
        return content
    return "".join(read_lines(path, encoding)).encode()


def _encoding(start: bytes, given: str | None, path: str) -> str | None:
    """The encoding that the file or the user names; None where nothing says."""
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        try:
            return codecs.lookup(given).name
        except LookupError:
            raise ValueError(f"There is no encoding called {given!r}. Try utf-8, cp1252 or cp1251.") from None
    if b"\0" not in start:
        return None
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise ValueError(
        f"{path} is not text, nor another format that dtsright reads. See `dtsright fit --help` for those."
    )


def _is_unicode(line: str) -> bool:
    try:
        line.encode()
    except UnicodeEncodeError:
        return False
    return True
