"""Run the manual's notebooks, and store their new outputs in them. The site shows those outputs.

Run as: python -m benchmarks.notebooks [FILE ...]
Without a file it runs them all. Each runs in an empty temporary folder, so nothing is resumed from an earlier run.
"""

import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted((Path(__file__).parents[1] / "docs" / "notebooks").glob("*.ipynb"))
"""The manual's notebooks, in the order in which they are read."""
CELL_TIMEOUT_SECONDS = 1200
"""A cell that takes longer than this fails."""
_PROGRESS_NOTICE = "sim-downlink: "
"""The start of the notices that kernels are compiled or that work goes on. They are not stored."""


def executed(file: Path, folder: Path, variables: Mapping[str, str] | None = None) -> nbformat.NotebookNode:
    """Run a notebook in a new kernel, and return it with its outputs. The file is left as it is.

    Args:
        file: The notebook.
        folder: The kernel's working directory.
        variables: Environment variables to set for the kernel.

    Raises:
        nbclient.exceptions.CellExecutionError: If a cell raises an error.
    """
    notebook = nbformat.read(file, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=CELL_TIMEOUT_SECONDS, record_timing=False)
    client.execute(cwd=str(folder), env={**os.environ, **(variables or {})})
    return notebook


def renew(file: Path) -> None:
    """Replace the outputs that a notebook holds by those of a new run."""
    with tempfile.TemporaryDirectory() as folder:
        notebook = executed(file, Path(folder))
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if not each.get("text", "").startswith(_PROGRESS_NOTICE)]
    nbformat.write(notebook, file)


if __name__ == "__main__":
    for notebook_file in [Path(name) for name in sys.argv[1:]] or NOTEBOOKS:
        print(f"Running {notebook_file.name}", flush=True)
        renew(notebook_file)
