"""The notebooks, at reduced size. Without DTSRIGHT_DATA, simulated files stand in for the real ones."""

import os
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from nbclient import NotebookClient

pytestmark = pytest.mark.system
NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def stand_in(folder):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(2, 0.3, (150, 40))).add_prefix("f").rename(index="line{}".format)
    y = 2 * X.f3 + rng.standard_t(2, 150)
    for name in ("gdsc", "mouse"):
        (folder / name).mkdir()
    X.to_csv(folder / "gdsc/methylation.csv")
    y.to_frame("GDSC:277").T.to_csv(folder / "gdsc/ic50.csv")
    to_bed(folder / "mouse/mouse_hs1940.bed", np.array(X, float), {"sex": [1, 2] * 75, "bp_position": range(1, 41)})
    np.savetxt(folder / "mouse/mouse_hs1940.pheno.txt", np.column_stack([y, y]), delimiter="\t")
    return folder


def execute(notebook, directory, **environment):
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    NotebookClient(notebook, timeout=300).execute(cwd=str(directory), env=os.environ | environment | {"PATH": path})
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    data = os.path.abspath(os.environ.get("DTSRIGHT_DATA") or stand_in(tmp_path))
    outputs = execute(nbformat.read(path, 4), tmp_path, DTSRIGHT_DATA=data, DTSRIGHT_QUICK="1")
    assert any("Selected" in output.get("data", {}).get("text/html", "") for output in outputs)


BAR = """
import numpy as np, dtsright, dtsright.progress as progress, IPython
progress.PATIENCE = progress.REFRESH = 0
shown = []
get_ipython().display_pub.register_hook(lambda sent: shown.append(sent["content"]["data"]["text/html"]) or sent)
X = np.random.default_rng(0).standard_normal((200, 500))
dtsright.TSRightRegressor().fit(X, X[:, 0])
print(*shown, sep="\\n")
"""


def test_a_fit_shows_a_live_bar(tmp_path):
    outputs = execute(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(BAR)]), tmp_path)
    shown = "".join(output.get("text", "") for output in outputs)
    assert '<progress value="1" max="1"></progress> Pass 2: Reading the working set, 0 s left' in shown
