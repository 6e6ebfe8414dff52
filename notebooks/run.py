"""Run notebooks and save them with outputs that are fit to commit: ``python notebooks/run.py OUT [NOTEBOOK ...]``."""

import base64
import io
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

HERE = Path(__file__).resolve().parent
# Python heads a warning with its file, and follows it with the line of source.
WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def tidy(notebook: nbformat.NotebookNode) -> None:
    """Take out what belongs to one run: progress bars, the paths in warnings, and the kernel's version."""
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not is_progress(output)]
            for output in cell.outputs:
                if "text" in output:
                    output.text = WARNING.sub(r"\1", output.text)
                elif "image/png" in output.get("data", {}):
                    output.data["image/png"] = with_palette(output.data["image/png"])


def with_palette(png: str) -> str:
    """A plot has few colours, and so takes a third of the bytes and stays as sharp."""
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(dither=Image.Dither.NONE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def is_progress(output: nbformat.NotebookNode) -> bool:
    html = output.get("data", {}).get("text/html")
    return html is not None and (not html or "<progress" in html)


def run(path: Path, out: Path) -> None:
    notebook = nbformat.read(path, 4)
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(cwd=str(path.parent), env=os.environ | {"PATH": search_path})
    tidy(notebook)
    out.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, out / path.name)


if __name__ == "__main__":
    for path in map(Path, sys.argv[2:] or sorted(HERE.glob("*.ipynb"))):
        print(path.name, flush=True)
        run(path, Path(sys.argv[1]))
