"""The notebooks run without the real data, and are committed with outputs that can be read anywhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
ON_REAL_DATA = {"2-human-genotypes", "3-mouse-genotypes", "4-drug-response", "5-lymphoma-survival", "7-geuvadis-eqtls"}
LOCAL = re.compile(r"(?<![\w.<])/(home|Users|root|tmp|var|work|opt|usr|mnt)/|site-packages|ipykernel_")
# The ids of the real cell lines, mice and people, which would head any row of their data.
SAMPLE_ID = re.compile(r"ACH-\d{6}|\bA0\d{8}|\b(HG|NA)\d{5}")
each_notebook = pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def text_of(notebook):
    parts = [output.get("data", {"text": output.get("text")}) for output in outputs_of(notebook)]
    return "\n".join(value for part in parts for kind, value in part.items() if kind.startswith("text"))


def check_readable(path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert not any(cell.metadata for cell in notebook.cells)
    assert not any(output.output_type == "error" for output in outputs_of(notebook))
    assert any("image/png" in output.get("data", {}) for output in outputs_of(notebook))
    assert path.stat().st_size < 300_000
    text = text_of(notebook)
    assert "Selected" in text
    assert "<progress" not in text
    assert not LOCAL.search(text + "\n".join(cell.source for cell in notebook.cells))
    assert not re.search(r"\d\d:\d\d:\d\d", text)
    assert not SAMPLE_ID.search(text)
    return notebook


@each_notebook
def test_committed_outputs(path):
    notebook = check_readable(path)
    if path.stem in ON_REAL_DATA:
        assert text_of(notebook).startswith("Real data")
        assert all(words in notebook.cells[0].source for words in ("simulated stand-in", "DTSRIGHT_DATA", "https://"))


@pytest.mark.system
@each_notebook
def test_runs_without_the_data(path, tmp_path, monkeypatch):
    monkeypatch.delenv("DTSRIGHT_DATA", raising=False)
    monkeypatch.setenv("DTSRIGHT_QUICK", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # on small data, BLAS threads only wait for each other
    copy = shutil.copy(path, tmp_path)
    subprocess.run([sys.executable, NOTEBOOKS / "run.py", tmp_path / "out", copy], check=True)
    notebook = check_readable(tmp_path / "out" / path.name)
    assert text_of(notebook).startswith("SIMULATED STAND-IN") == (path.stem in ON_REAL_DATA)


def execute(notebook, directory):
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    NotebookClient(notebook, timeout=300).execute(cwd=str(directory), env=os.environ | {"PATH": path})
    return outputs_of(notebook)


BAR = """
import numpy as np, dtsright, dtsright.progress as progress, IPython
progress.PATIENCE = progress.REFRESH = 0
shown = []
get_ipython().display_pub.register_hook(lambda sent: shown.append(sent["content"]["data"]["text/html"]) or sent)
X = np.random.default_rng(0).standard_normal((200, 500))
dtsright.TSRightRegressor().fit(X, X[:, 0])
print(*shown, sep="\\n")
"""


@pytest.mark.system
def test_a_fit_shows_a_live_bar(tmp_path):
    outputs = execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(BAR)]), tmp_path)
    shown = "".join(output.get("text", "") for output in outputs)
    assert '<progress value="1" max="1"></progress> Pass 2: Reading the working set, 0 s left' in shown
    assert "thread(s) of this process" in shown
