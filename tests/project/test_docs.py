"""The examples in the README and docs/ run, and the reference is complete.

A page's ``python`` and ``sh`` blocks run in order, in one directory. Blocks that need a cluster or the reader's own
files are fenced as ``py`` or ``console``.
"""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from helpers import command

import dtsright
from dtsright import plots
from dtsright.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            assert program == "dtsright"
            command(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option_and_parameter():
    names = {
        name for sub in main.commands.values() for option in sub.params for name in option.opts if name.startswith("--")
    }
    public = [getattr(dtsright, name) for name in dtsright.__all__] + [getattr(plots, name) for name in plots.__all__]
    for item in filter(callable, public):
        names |= {item.__name__, *inspect.signature(item).parameters}
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert sorted(name for name in names if not re.search(rf"(?<![\w-]){name}\b", reference)) == []
