import os
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("first_audit", ["of 254,654 rows", "takes at least", "<svg"]),
        ("warehouse_audit", ["'west'", "'app'", " matches ", "<svg"]),
    ],
)
def test_a_notebook_runs_top_to_bottom(name, expected, tmp_path):
    notebook = nbformat.read(Path(__file__).parents[2] / "notebooks" / f"{name}.ipynb", as_version=4)
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable}
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = "".join(output.get("text") or output["data"].get("text/html", "") for output in outputs)
    assert all(words in shown for words in expected)
