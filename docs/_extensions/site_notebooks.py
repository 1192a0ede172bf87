"""Run each notebook in a temporary folder, and hand it to MyST as Markdown with its outputs."""

import html
import logging
import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sphinx.application import Sphinx

if TYPE_CHECKING:
    from nbformat import NotebookNode

CELL_TIMEOUT_S = 120


def executed_cells(text: str) -> list["NotebookNode"]:
    # These are slow to import, and a site without a notebook does not need them.
    import nbformat
    from nbclient import NotebookClient

    logging.getLogger("traitlets").setLevel(logging.WARNING)  # The theme turns on INFO for all.
    notebook = nbformat.reads(text, as_version=4)
    with TemporaryDirectory() as folder:
        environment = dict(os.environ, IPYTHONDIR=folder)
        environment.pop("MPLBACKEND", None)  # Or the plots might not come back as outputs.
        client = NotebookClient(notebook, timeout=CELL_TIMEOUT_S)
        if os.name == "posix":  # Over TCP, the kernel warns that it does not encrypt.
            client.config.KernelManager.transport = "ipc"
            client.config.KernelManager.ip = str(Path(folder) / "kernel")
        client.execute(cwd=folder, env=environment)
    return notebook.cells


def output_html(output: "NotebookNode") -> str:
    """Return the richest form of a cell's output."""
    data = output.get("data", {})
    if "image/png" in data:
        return f'<img alt="The plot of this cell" src="data:image/png;base64,{data["image/png"]}">'
    if "text/html" in data:
        return data["text/html"]
    text = data.get("text/plain") or output.get("text", "")
    return f"<pre>{html.escape(text)}</pre>"


def fenced(language: str, text: str) -> str:
    fence = "`" * 8  # Longer than any fence within a cell.
    return f"{fence}{language}\n{text}\n{fence}"


def convert_notebook(app: Sphinx, page: str, source: list[str]) -> None:
    path = Path(app.env.doc2path(page))
    if path.suffix != ".ipynb":
        return
    blocks = []
    for cell in executed_cells(source[0]):
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
        elif cell.cell_type == "code":
            blocks.append(fenced("python", cell.source))
            for output in cell.outputs:
                shown = f'<div class="cell-output">{output_html(output)}</div>'
                blocks.append(fenced("{raw} html", shown))

    copy = app.outdir / f"{page}.ipynb"
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(path, copy)
    blocks.append(f'<p><a href="{path.name}" download>Download this notebook</a></p>')
    source[0] = "\n\n".join(blocks)


def setup(app: Sphinx) -> None:
    app.connect("source-read", convert_notebook)
