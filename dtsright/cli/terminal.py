"""Progress bars and messages, on standard error, and tables, on standard output."""

import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dtsright.messages import logger
from dtsright.progress import progress_bar


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING and record.getMessage() in self.said:  # as each of many responses does
            return
        self.said.add(record.getMessage())
        print(_printable(record.getMessage()), file=sys.stderr, flush=True)  # a live bar swaps sys.stderr


@contextmanager
def messages() -> Iterator[None]:
    handler, level, propagate = _Handler(), logger.level, logger.propagate
    logger.propagate = False  # some libraries give the root logger a handler, which would repeat every message
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), progress_bar():
            warnings.showwarning = lambda message, *_, **__: logger.warning("Warning: %s", message)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for number, name in enumerate(header):
        table.add_column(Text(name), justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(value)) for value in row))  # as Text, so that a name is never read as markup
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)
