"""Printing a benchmark's table, and recording it in the docs."""

import argparse
import logging
import os
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
SCRATCH = str(ROOT / "benchmarks" / "scratch")


def quieten() -> None:
    logging.getLogger("dtsright").setLevel(logging.ERROR)


def arguments(description: str | None, **defaults: object) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--record", action="store_true", help="also rewrite the tables in docs/")
    for name, default in defaults.items():
        kind: dict = {"action": "store_true"} if default is False else {"type": type(default), "default": default}
        parser.add_argument(f"--{name}", **kind, help=f"default: {default}")
    quieten()
    return parser.parse_args()


def publish(name: str, header: list[str], rows: list[list], record: bool) -> None:
    """With ``record``, replace what stands between <!-- name --> and <!-- end -->, if the docs have the table."""
    top, *lines = (f"| {' | '.join(map(_cell, row))} |\n" for row in (header, *rows))
    table = "".join([top, "|---" * len(header) + "|\n", *lines])
    print(f"\n{name}\n{table}", flush=True)
    if not record:
        return
    marked = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if marked.search(text := page.read_text()):
            page.write_text(marked.sub(lambda _: table, text, count=1))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else str(value)


def pool() -> ProcessPoolExecutor:
    """One process a core, for independent draws."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", PYTHONWARNINGS="ignore")
    return ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=quieten)
